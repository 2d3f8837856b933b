"""The page's plots, as SVG, so that a base install can draw them."""

from collections.abc import Sequence
from html import escape
from math import ceil, floor, log10

from ecg_edge_bench.device.report import QUANTILES, STAGES, Run
from ecg_edge_bench.device.sections import COST, DELAY, LOSS, Column, latency_columns

_WIDTH, _LEFT, _RIGHT, _ROW = 440, 165, 385, 18
_COLOURS = 8  # classes c0 to c7 in page.css


def _y(row: int) -> float:
    return 14 + _ROW * row


def _plot(title: str, names: Sequence[str], marks: list[str], ticks: Sequence[tuple[float, str]] = ()) -> str:
    bottom = _y(len(names)) - _ROW / 2
    grid = [
        f'<path class="grid" d="M{x:.1f} 4V{bottom}"/>'
        f'<text class="tick" x="{x:.1f}" y="{bottom + 13}">{label}</text>'
        for x, label in ticks
    ]
    labels = [
        f'<text class="name" x="{_LEFT - 8}" y="{_y(row) + 4}">{escape(name)}</text>'
        for row, name in enumerate(names)
    ]
    size = f'viewBox="0 0 {_WIDTH} {bottom + 18}" role="img" aria-label="{escape(title)}"'
    drawing = "".join(grid + labels + marks)
    return f"<figure><figcaption>{escape(title)}</figcaption><svg {size}>{drawing}</svg></figure>"


def _having(runs: Sequence[Run], columns: Sequence[Column]) -> list[tuple[int, Run]]:
    """The runs with these measures, each with its colour."""
    return [
        (number % _COLOURS, run)
        for number, run in enumerate(runs)
        if all(run["measures"].get(column.key) is not None for column in columns)
    ]


def bars(runs: Sequence[Run], column: Column, title: str = "") -> str:
    shown, marks = _having(runs, [column]), []
    longest = max((run["measures"][column.key] for _, run in shown), default=0)
    for row, (colour, run) in enumerate(shown):
        length = max(1, (_RIGHT - _LEFT) * run["measures"][column.key] / longest) if longest > 0 else 1
        marks.append(
            f'<rect class="c{colour}" x="{_LEFT}" y="{_y(row) - 6}" width="{length:.1f}" height="12"/>'
        )
        marks.append(
            f'<text x="{_LEFT + length + 5:.1f}" y="{_y(row) + 4}">{column.cell(run["measures"])}</text>'
        )
    return _plot(title or column.heading, [run["name"] for _, run in shown], marks) if shown else ""


def _duration(exponent: int) -> str:
    """10 to that power of microseconds."""
    thousands = min(max(exponent // 3, 0), 2)
    return f"{10.0 ** (exponent - 3 * thousands):g} {('µs', 'ms', 's')[thousands]}"


def ranges(runs: Sequence[Run], columns: Sequence[Column], title: str, decades: range) -> str:
    """A dot at the median and a line that thins at each higher quantile, on a logarithmic axis."""
    shown, marks = _having(runs, columns), []

    def x(exponent: float) -> float:
        return _LEFT + (_RIGHT + 30 - _LEFT) * (max(exponent, decades[0]) - decades[0]) / (len(decades) - 1)

    for row, (colour, run) in enumerate(shown):
        median, *others = (x(log10(max(run["measures"][each.key] * each.factor, 1e-9))) for each in columns)
        for end, width in zip(others, (7, 3.5, 1), strict=True):
            marks.append(
                f'<path class="c{colour} range" stroke-width="{width}" '
                f'd="M{median:.1f} {_y(row)}H{end:.1f}"/>'
            )
        marks.append(f'<circle class="c{colour}" cx="{median:.1f}" cy="{_y(row)}" r="5"/>')
    ticks = [(x(exponent), _duration(exponent)) for exponent in decades]
    return _plot(title, [run["name"] for _, run in shown], marks, ticks) if shown else ""


def _latency_plots(runs: Sequence[Run]) -> list[str]:
    values = [run["measures"].get(f"{stage}_{key}") for run in runs for stage in STAGES for key in QUANTILES]
    exponents = [log10(1e6 * value) for value in values if value and value > 0] or [0.0]
    decades = range(floor(min(exponents)), max(ceil(max(exponents)), floor(min(exponents)) + 1) + 1)
    return [
        ranges(runs, latency_columns(stage), f"{title}: p50 (dot), p95, p99, max", decades)
        for stage, title in STAGES.items()
    ]


def plots(runs: Sequence[Run]) -> dict[str, list[str]]:
    """By the key of the section that they illustrate."""
    return {
        "loss": [bars(runs, column, f"{column.heading} by this step, %") for column in LOSS[-2:]],
        "latency": _latency_plots(runs),
        "delay": [bars(runs, column, f"{column.heading}, s") for column in (DELAY[0], DELAY[-1])],
        "cost": [bars(runs, column) for column in COST],
    }
