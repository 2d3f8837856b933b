"""Two saved runs, side by side."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ecg_edge.errors import InputError
from ecg_edge_bench.device.report import STAGES, Report, Run
from ecg_edge_bench.device.sections import ACCURACY, COST, DELAY, Section, conditions, figure, latency_columns

_COLUMNS = [
    *(replace(column, heading=f"{column.heading}, %") for column in ACCURACY),
    *(
        replace(column, heading=f"{title} {column.heading}, µs")
        for stage, title in STAGES.items()
        for column in latency_columns(stage)
    ),
    *(replace(column, heading=f"R peak to event {column.heading}, s") for column in DELAY),
    *COST,
]
_SHARES = {column.key for column in ACCURACY}


def paired_runs(first: Report, second: Report) -> list[tuple[Run, Run]]:
    """Runs of one name; failing that, those of one precision; failing that, the first of each."""
    ones, others = ([run for run in each["runs"] if "startup" in run["measures"]] for each in (first, second))
    pairs = [(one, other) for one in ones for other in others if one["name"] == other["name"]]
    ones, others = (
        [run for run in runs if not run["name"].startswith("reference")] for runs in (ones, others)
    )
    if not ones or not others:
        raise InputError("a saved run holds no back end's timings: save it again with ecg-edge bench --json")
    if any(one in ones for one, _ in pairs):
        return pairs
    firsts = [{run["name"].rpartition(" ")[2]: run for run in reversed(runs)} for runs in (ones, others)]
    alike = [(one, firsts[1][precision]) for precision, one in firsts[0].items() if precision in firsts[1]]
    return pairs + (alike[::-1] or [(ones[0], others[0])])


def changes(one: Run, other: Run) -> dict[str, dict[str, float | None]]:
    """For each measure that both have: the two values, second less first, and second over first."""
    values = {key: (a, other["measures"].get(key)) for key, a in one["measures"].items()}
    return {
        key: {"first": a, "second": b, "difference": b - a, "ratio": b / a if a else None}
        for key, (a, b) in values.items()
        if a is not None and b is not None
    }


def comparison(first: Report, second: Report) -> dict[str, Any]:
    return {
        "same_signals": first["signals"]["digest"] == second["signals"]["digest"],
        "pairs": [
            {"first": one["name"], "second": other["name"], "measures": changes(one, other)}
            for one, other in paired_runs(first, second)
        ],
    }


def comparison_sections(first: Report, second: Report) -> Iterator[Section]:
    compared = comparison(first, second)
    notes = [
        f"{side}: {line}"
        for side, report in (("A", first), ("B", second))
        for line in (f"{report['signals']['title']}.", *conditions(report["runs"]))
    ]
    if not compared["same_signals"]:
        notes.append("The two ran on different signals, so their accuracy cannot be compared.")
    shared = {pair[side] for pair in compared["pairs"] for side in ("first", "second")}
    for side, report in (("A", first), ("B", second)):
        if alone := [
            r["name"] for r in report["runs"] if "startup" in r["measures"] and r["name"] not in shared
        ]:
            notes.append(f"Only in {side}: {', '.join(alone)}.")
    yield Section("overview", "", notes)
    for pair in compared["pairs"]:
        rows = [["", "A", "B", "Change"]]
        for column in _COLUMNS:
            if entry := pair["measures"].get(column.key):
                scaled = "-" if entry["ratio"] is None else f"× {figure(entry['ratio'])}"
                change = (
                    f"{round(100 * entry['difference'], 2) + 0.0:+.2f}" if column.key in _SHARES else scaled
                )
                cells = (column.cell({column.key: entry[side]}) for side in ("first", "second"))
                rows.append([column.heading, *cells, change])
        yield Section("pair", " against ".join(dict.fromkeys([pair["first"], pair["second"]])), [], rows)
