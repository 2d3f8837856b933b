"""The few kinds of plot that explanations use, as SVG in millimetres. All text is escaped here."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecg_edge.report.svg import WIDTH, box, circle, line_through, path, svg, text

_MARGIN, _HEAD, _FOOT = 4.0, 5.0, 8.0
_BAR_ROW, _BAR_NAMES = 5.0, 42.0


@dataclass(frozen=True)
class ExplanationView:
    """Part of a page, and the numbers that it shows."""

    html: str
    facts: dict[str, Any]


def figure(caption: str, drawing: str, remark: str = "") -> str:
    below = f'<p class="remark">{html.escape(remark)}</p>' * bool(remark)
    return f"<figure><figcaption><b>{html.escape(caption)}</b></figcaption>{drawing}{below}</figure>"


def side_by_side(*figures: str) -> str:
    return f'<div class="row">{"".join(figures)}</div>'


class Plot:
    """Axes that hold `xs` across and all of `ys` upwards."""

    def __init__(self, xs: ArrayLike, ys: ArrayLike, *, width: float = WIDTH, height: float = 40.0) -> None:
        self._width, self._height = width, height
        self._xs = np.asarray(xs, np.float64)
        known = np.asarray(ys, np.float64)[np.isfinite(ys)]
        self._low, self._high = known.min(initial=0), max(known.max(initial=0), 1e-30)
        self._parts: list[str] = []

    def _x(self, values: ArrayLike) -> Any:
        return np.interp(np.asarray(values), self._xs[[0, -1]], [_MARGIN, self._width - _MARGIN])

    def _y(self, values: ArrayLike) -> Any:
        return np.interp(np.asarray(values), [self._low, self._high], [self._height - _FOOT, _HEAD])

    def line(self, ys: ArrayLike, style: str = "trace") -> "Plot":
        self._parts.append(path(line_through(self._x(self._xs), self._y(ys)), style))
        return self

    def columns(
        self, heights: ArrayLike, style: str, *, of: float | None = None, fill: float = 1.0
    ) -> "Plot":
        """A column at each x, in the plot's units; or, with `of`, as tall as the plot at that value."""
        xs, half = self._x(self._xs), fill * (self._width - 2 * _MARGIN) / len(self._xs) / 2
        bottom = self._height - _FOOT
        tops = self._y(heights) if of is None else bottom - np.asarray(heights) / of * (bottom - _HEAD)
        boxes = (
            box(x - half, x + half, top, bottom) for x, top in zip(xs, tops, strict=True) if top < bottom
        )
        self._parts.append(path("".join(boxes), style))
        return self

    def span(self, start: float, end: float, name: str, style: str = "lane") -> "Plot":
        left, right = self._x([start, end])
        self._parts.insert(0, path(box(left + 0.2, right - 0.2, 0, self._height - _FOOT), style))
        self._parts.append(text((left + right) / 2, 3.2, name, "middle"))
        return self

    def mark(self, x: float, y: float, name: str, name_x: float) -> "Plot":
        """A dot, with a line to its name at the top of the plot."""
        across, up, named = self._x(x), self._y(y), self._x(name_x)
        self._parts += [
            path(f"M{across:.2f} {up:.2f}V{min(up, 2 * _HEAD):.2f}L{named:.2f} 3.2", "leader"),
            circle(across, up, 0.7, "hot"),
            text(named, 2.6, name, "middle strong"),
        ]
        return self

    def draw(self, ticks: Sequence[float], unit: str) -> str:
        base = self._height - _FOOT
        parts = [*self._parts, path(f"M{_MARGIN} {base}H{self._width - _MARGIN}", "rule")]
        for tick in ticks:
            if self._xs[0] <= tick <= self._xs[-1]:
                parts += [
                    path(f"M{self._x(tick):.2f} {base}v1", "leader"),
                    text(self._x(tick), base + 3.4, f"{tick:g}", "middle"),
                ]
        parts.append(text(self._width / 2, base + 6.8, unit, "middle"))
        return svg(self._width, self._height, f"Plot over {unit}", parts)


def bars(values: Mapping[str, float], *, width: float = WIDTH / 2 - 3, signed: bool = False) -> str:
    """A bar for each share from 0 to 1; `signed` ones are changes, and may be negative."""
    left = min([0.0, *values.values()])
    scale = (width - _BAR_NAMES - 12) / (1 - left)
    zero, parts = _BAR_NAMES - left * scale, []
    for row, (name, value) in enumerate(values.items()):
        top, end = row * _BAR_ROW + 1, zero + value * scale
        parts += [
            text(_BAR_NAMES - 2, top + 2.6, name, "end"),
            path(box(min(zero, end), max(zero, end) + 0.1, top, top + 3.5), "hot" if value >= 0 else "cool"),
            text(
                max(zero, end) + 1,
                top + 2.6,
                format(round(value, 2) + 0.0, "+.0%" if signed else ".0%"),
                "strong",
            ),
        ]
    return svg(width, len(values) * _BAR_ROW + 1, "Bar chart", parts)
