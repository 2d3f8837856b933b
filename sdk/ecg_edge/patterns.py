"""The engine's pattern finder by itself, for beats from elsewhere. docs/api.md defines each."""

import math
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ecg_edge.events import PatternEvent
from ecg_edge.native import binding
from ecg_edge.pipeline.records import NAMES, as_events

_TAKE, _SILENCE, _INTERRUPT, _CLOSE = range(4)


class PatternTracker:
    """Turns beats into pattern events. Times are seconds, and are taken to the millisecond."""

    def __init__(self) -> None:
        self._state = bytearray(binding.PATTERNS_SIZE)

    def push(self, time: ArrayLike, label: ArrayLike, rr: ArrayLike) -> list[tuple[int, PatternEvent]]:
        """Take beats; return events in order, each with the index of the beat that decided it.

        An `rr` of NaN marks a break in readable signal before that beat.
        """
        beats = zip(*(np.asarray(column).tolist() for column in (time, label, rr)), strict=True)
        return [(index, event) for index, beat in enumerate(beats) for event in self._call(_TAKE, *beat)]

    def silence(self, until: float) -> list[PatternEvent]:
        """Note that the signal was readable and had no beat from the last beat to `until`."""
        return self._call(_SILENCE, until)

    def interrupt(self, at: float) -> list[PatternEvent]:
        """End every open pattern, because the signal breaks or stops."""
        return self._call(_INTERRUPT, at)

    def close(self) -> list[PatternEvent]:
        """End the open patterns other than a pause, because no later beat can join them."""
        return self._call(_CLOSE, 0.0)

    def _call(self, action: int, time: float, label: str = "N", rr: float = math.nan) -> list[PatternEvent]:
        interval = -1 if math.isnan(rr) else round(rr * 1000)
        records = binding.patterns(self._state, action, round(time * 1000), NAMES.index(label), interval)
        return cast(list[PatternEvent], as_events(records))
