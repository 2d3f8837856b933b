"""A report as titled tables of text, which the terminal, the page and the docs each lay out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import floor, log10
from typing import Any

from ecg_edge_bench.device.report import LIVE_SECONDS, PUSH_SECONDS, QUANTILES, STAGES, Report, Run


@dataclass(frozen=True)
class Section:
    """The first row is the header, and the first `words` columns are not numbers. `key` names it to code."""

    key: str
    title: str
    notes: Sequence[str]
    rows: Sequence[Sequence[str]] = ()
    words: int = 1


def figure(value: float) -> str:
    """Three significant digits, and never an exponent."""
    return f"{value:,.{max(0, 2 - floor(log10(abs(value))))}f}" if value else "0"


@dataclass(frozen=True)
class Column:
    key: str
    heading: str
    show: Callable[[float], str] = figure
    factor: float = 1.0

    def cell(self, measures: dict[str, Any]) -> str:
        value = measures.get(self.key)
        return "-" if value is None else self.show(value * self.factor)


def _percent(key: str, heading: str) -> Column:
    return Column(key, heading, lambda value: f"{round(value, 2) + 0.0:.2f}", 100)


_NAMES = {"qrs": "QRS", "v": "V", "s": "S", "af": "AF"}
ACCURACY = [
    *(
        _percent(f"{key}_{ratio}", f"{name} {heading}")
        for key, name in _NAMES.items()
        for ratio, heading in (("se", "Se"), ("ppv", "+P"))
    ),
    _percent("beat_agreement", "Same label"),
    _percent("rhythm_agreement", "Same rhythm"),
]
LOSS = [
    *(_percent(f"{key}_f1_loss", f"{name} F1") for key, name in _NAMES.items()),
    _percent("beat_labels_loss", "Labels changed"),
    _percent("rhythm_labels_loss", "Rhythm changed"),
]
COST = [
    Column("live_speed", "Live, × real time"),
    Column("file_speed", "File, × real time"),
    Column("startup", "Start-up, s"),
    Column("live_megabytes", "Live, MB"),
    Column("file_megabytes", "File, MB"),
    Column("model_kilobytes", "Models, KB"),
]
DELAY = [Column(f"delay_{key}", key) for key in QUANTILES]


def latency_columns(stage: str) -> list[Column]:
    return [Column(f"{stage}_{key}", key, factor=1e6) for key in QUANTILES]


def _rows(runs: Sequence[Run], columns: Sequence[Column]) -> list[list[str]]:
    having = [run for run in runs if any(column.key in run["measures"] for column in columns)]
    body = [[run["name"], *(column.cell(run["measures"]) for column in columns)] for run in having]
    return [["", *(column.heading for column in columns)], *body]


def hardware_text(hardware: dict[str, Any]) -> str:
    governor = hardware["governor"] and f"governor {hardware['governor']}"
    system = f"{hardware['machine']}, {hardware['cores']} cores, {hardware['bits']}-bit Python"
    return ", ".join(filter(None, (hardware["board"], hardware["processor"], system, governor)))


def versions_text(hardware: dict[str, Any]) -> str:
    return ", ".join(f"{name} {number}" for name, number in hardware["versions"].items())


def conditions(runs: Sequence[Run]) -> Iterator[str]:
    """For each machine, its runs, what it is, and how hot and throttled it was."""
    timed = [run for run in runs if "startup" in run["measures"]]
    for number, hardware in enumerate(machines := [run["hardware"] for run in timed]):
        if hardware in machines[:number]:
            continue
        here = [run for run in timed if run["hardware"] == hardware]
        who = "" if len(here) == len(timed) else ", ".join(run["name"] for run in here) + " on "
        threads = " or ".join(dict.fromkeys(str(run["threads"]) for run in here))
        used = [f"{run['accelerator']} for {run['name']}" for run in here if run["accelerator"]]
        line = (
            f"{who}{hardware_text(hardware)}. Threads: {threads}. Accelerator: {', '.join(used) or 'none'}."
        )
        readings = [run["measures"].get(key) for run in here for key in ("celsius_before", "celsius_after")]
        if celsius := [reading for reading in readings if reading is not None]:
            line += f" Temperature: {min(celsius):.0f} to {max(celsius):.0f} °C."
        if known := [run["throttling"] for run in here if run["throttling"] is not None]:
            causes = dict.fromkeys(cause for each in known for cause in each)
            line += f" Throttling: {', '.join(causes) or 'none'}."
        yield line
        yield f"Versions: {versions_text(hardware)}."


def _overview(report: Report) -> Iterator[str]:
    signals, differing = report["signals"], report["core_differs_on"]
    count = len(signals["records"])
    yield (
        f"Input: {signals['title']}; {count} record{'s' * (count != 1)}, {signals['seconds'] / 60:,.0f} "
        f"minutes. Beats are detected from the raw signal, and scored from {signals['start']:g} s."
    )
    yield from conditions(report["runs"])
    if differing:
        yield (
            f"The fixed-point core's output differs from the pack's on {', '.join(differing)}, and the "
            "loss to quantisation includes that: install the same version of ecg-edge on both machines."
        )
    yield from report["notes"]
    yield from (f"{name} failed: {reason}" for name, reason in report["failed"].items())


def _losses(runs: Sequence[Run]) -> Iterator[Section]:
    header, *body = _rows(runs, LOSS)
    if not body:
        return
    causes = ["fixed point", *(f"quantisation, {row[0]}" for row in body[1:])]
    notes = [
        "Points of F1 lost, and % of beats and of time relabelled. Fixed point is the step from the float "
        "filters to the C core; quantisation is the step from float Keras to a bundle, after the C core."
    ]
    if decibels := runs[1]["measures"].get("core_decibels"):
        notes.append(f"The core's clean signal agrees with the float filters' to {decibels:.0f} dB.")
    rows = [[cause, *row[1:]] for cause, row in zip(causes, body, strict=True)]
    yield Section("loss", "Loss by cause", notes, [header, *rows])


def _latencies(runs: Sequence[Run]) -> Section:
    rows = [["Stage", "", *QUANTILES]]
    for stage, title in STAGES.items():
        for number, row in enumerate(_rows(runs, latency_columns(stage))[1:]):
            rows.append(["" if number else title, *row])
    note = (
        f"The first {LIVE_SECONDS / 60:g} minutes, pushed {PUSH_SECONDS:g} s at a time after a warm-up. "
        "A stage counts in the pushes in which it ran."
    )
    return Section("latency", "Latency of each stage, µs", [note], rows, words=2)


def peer_section(peers: list[dict[str, Any]]) -> Section:
    columns = [
        Column("records", "Records", "{:.0f}".format),
        *ACCURACY[:2],
        Column("seconds_per_record", "ms a record", factor=1e3),
        Column("times_ours", "× detect_beats"),
    ]
    rows = [[peer["name"], *(column.cell(peer) for column in columns)] for peer in peers]
    note = (
        "CPU time on one core; Se and +P in %. Where a detector is too slow for all records it runs on an "
        "evenly spaced few, and detect_beats is listed again on those."
    )
    return Section("peers", "Peers", [note], [["", *(column.heading for column in columns)], *rows])


def sections(report: Report) -> Iterator[Section]:
    runs = report["runs"]
    yield Section("overview", "", list(_overview(report)))
    compared = any("beat_agreement" in run["measures"] for run in runs)
    note = (
        "Gross EC57 figures; AF by duration." + " The last two columns are against the reference." * compared
    )
    yield Section("accuracy", "Accuracy, %", [note], _rows(runs, ACCURACY if compared else ACCURACY[:-2]))
    yield from _losses(runs)
    yield _latencies(runs)
    note = "Signal that the pipeline waits for, plus the time of the push that gives the event."
    yield Section("delay", "From R peak to event, s", [note], _rows(runs, DELAY))
    note = "Start-up runs from launching Python to the first sample handled. Memory is the process's peak."
    yield Section("cost", "Speed and size", [note], _rows(runs, COST))
    if "peers" in report:
        yield peer_section(report["peers"])
