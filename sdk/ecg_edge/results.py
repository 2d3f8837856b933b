"""The result of analysing a whole recording."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from ecg_edge.events import IntervalsEvent, SummaryEvent


@dataclass(frozen=True, eq=False)
class Beats:
    """One entry a beat in each array. Times are seconds; `rr` is NaN after a break in the signal."""

    time: NDArray[np.float64]
    label: NDArray[np.str_]
    probability: NDArray[np.float64]
    rr: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.time)


@dataclass(frozen=True)
class Episode:
    """A labelled stretch of a recording, in seconds."""

    label: str
    start: float
    end: float
    detail: str | None = None
    """For a rhythm: the detail that holds for more than half of the episode, if one does."""

    @property
    def duration(self) -> float:
        return self.end - self.start


@dataclass(frozen=True)
class Intervals:
    """A recording's intervals in seconds; None where one cannot be measured. `qtc` is Fridericia's."""

    pr: float | None = None
    qrs: float | None = None
    qt: float | None = None
    qtc: float | None = None

    @classmethod
    def of(cls, events: Sequence[IntervalsEvent]) -> "Intervals":
        """The median of each interval over these events.

        An interval that fewer than a tenth of them have is left out, since it is more likely an error of the
        model than a finding.
        """

        def median(name: str) -> float | None:
            values = sorted(value for event in events if (value := getattr(event, name)) is not None)
            if not values or 10 * len(values) < len(events):
                return None
            # np.median would import numpy.ma, which adds 15 ms to a short run.
            return round((values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2, 3)

        return cls(*(median(each.name) for each in fields(cls)))


@dataclass(frozen=True, eq=False)
class Analysis:
    """Beats, episodes and summary of a recording, with all corrections applied.

    `rhythms` and `signals` each tile it. `details` holds the exact times of the rhythms' details.
    """

    beats: Beats
    rhythms: tuple[Episode, ...]
    signals: tuple[Episode, ...]
    patterns: tuple[Episode, ...]
    summary: SummaryEvent
    alarms: tuple[Episode, ...] = ()
    details: tuple[Episode, ...] = ()
    intervals: Intervals = Intervals()

    @property
    def rhythm(self) -> str:
        """One rhythm label for the recording."""
        return self.summary.rhythm

    @property
    def heart_rate(self) -> float | None:
        """Mean rate in beats a minute, or None without a readable RR interval."""
        return self.summary.heart_rate

    @property
    def af_burden(self) -> float:
        """AF time over readable time."""
        return self.summary.af_burden

    @property
    def duration(self) -> float:
        """Seconds."""
        return self.summary.duration
