"""The recent clean signal and beats of a stretch, from which the features in NumPy are computed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.rates import CORE_RATE

Ticks = NDArray[np.int64]
Floats = NDArray[np.float32]

TYPICAL_RR = 0.8  # seconds; stands in until an interval has been seen
LONGEST_RR = 2.2
"""The most seconds that a beat waits for the next: the interval at 30 a minute, with some slack."""
MOST_LATER = 16
"""The most later beats that a feature may wait for."""

_KEPT_ROWS = 160
# This much signal is kept beyond what the models need, to cover the detector's longest delay.
_KEPT_TICKS = 4 * CORE_RATE


@dataclass(frozen=True)
class Needs:
    """What features read around a decision point: ticks of signal on each side, and later beats."""

    before: int = 0
    after: int = 0
    later_beats: int = 0
    skips_on_time: bool = False
    """Whether a beat that came on time may be labelled without waiting for the next, as in a slow rhythm."""
    whole: bool = False
    """Whether windows must be complete. A beat then waits for the windows of its later beats too, and a
    rhythm model waits until the stretch is as long as its window."""
    leads: int = 1
    engine_features: tuple[str, ...] = ()
    """The names of the features that the C engine must compute."""


@dataclass
class BeatTable:
    """A row for each detection, oldest first."""

    tick: Ticks = field(default_factory=lambda: np.empty(0, np.int64))
    rr: Floats = field(default_factory=lambda: np.empty(0, np.float32))
    """Seconds since the last detection; NaN across a break."""
    usual_rr: Floats = field(default_factory=lambda: np.empty(0, np.float32))
    first_row: int = 0
    """How many earlier detections of the stretch have been forgotten."""

    def extend(self, rows: NDArray[np.int64]) -> None:
        """Forget the oldest rows, and add the engine's new ones.

        Each of those holds the R peak, the interval or 0, and twice the usual interval, all in ticks.
        """
        old = max(len(self.tick) - _KEPT_ROWS, 0)
        tick, rr, usual = rows.T
        self.first_row += old
        self.tick = np.concatenate([self.tick[old:], tick])
        self.rr = np.concatenate([self.rr[old:], np.where(rr, rr / CORE_RATE, np.nan)], dtype=np.float32)
        self.usual_rr = np.concatenate([self.usual_rr[old:], usual / (2 * CORE_RATE)], dtype=np.float32)


class History:
    """The recent signal and detections of one stretch.

    `clean` is the denoised input times `scale`. It starts at `first_tick`, and is zero outside the stretch.
    """

    def __init__(self, scale: float, reach: int) -> None:
        """`reach` is the furthest, in ticks, that any feature reads behind or ahead."""
        self._padding = np.zeros(reach + _KEPT_TICKS, np.int32)
        self.scale, self.first_tick, self.beats = scale, -len(self._padding), BeatTable()
        self.clean = self._padding
        self.second = self._padding
        """The second lead beside `clean`, on a scale of its own; kept up only if a model reads it."""

    def extend(self, clean: NDArray[np.int32], second: NDArray[np.int32], *, ends: bool) -> None:
        """Forget what only earlier decision points needed, and add the next ticks."""
        kept, tail = len(self._padding), self._padding[: None if ends else 0]
        self.first_tick += len(self.clean) - kept
        self.clean = np.concatenate([self.clean[-kept:], clean, tail])
        self.second = np.concatenate([self.second[-kept:], second, tail])

    def waveforms(self, starts: Ticks, length: int, lead: int = 1) -> NDArray[np.int32]:
        """A row of `length` samples from each start."""
        return _runs(self.clean if lead == 1 else self.second, length)[starts - self.first_tick]


@dataclass(frozen=True, eq=False)
class DecisionPoints:
    """The points at which a model is asked for a label: beats, window ends, or the first beats of reviews."""

    history: History
    tick: Ticks
    """The R peak, or the end of the window."""
    row: Ticks
    """In the beat table: the beat, or the last one known at the window's end, which may be -1."""
    later: Ticks
    """For beats and reviews: how many later detections were known by then."""
    count: Ticks
    """For reviews: how many detections, from `row` on, it labels."""
    features: dict[str, Floats]
    """The features that the engine has already computed, by name."""

    def __len__(self) -> int:
        return len(self.tick)


def earlier_rows(column: NDArray[np.generic], rows: Ticks, count: int) -> Floats:
    """The `count` values up to and including each row, oldest first; NaN before the table begins."""
    padded = np.concatenate(
        [np.full((count, *column.shape[1:]), np.nan, np.float32), column], dtype=np.float32
    )
    return _runs(padded, count)[rows + 1]


def _runs(values: NDArray[Any], length: int) -> NDArray[Any]:
    """A view of every run of `length` rows. NumPy's sliding_window_view is slow to call."""
    values = np.ascontiguousarray(values)
    shape = (len(values) - length + 1, length, *values.shape[1:])
    return np.ndarray(shape, values.dtype, values, strides=(values.strides[0], *values.strides))


def filled(values: Floats, default: float | Floats = 0.0) -> Floats:
    """The values, with `default` in place of each NaN."""
    return np.where(np.isnan(values), np.float32(default), values)
