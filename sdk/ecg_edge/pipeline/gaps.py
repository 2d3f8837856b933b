"""Lost samples and lead-off flags: filling them in, and remembering where they were."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

BRIDGE_SECONDS = 0.02
"""A loss this short cannot hide a QRS complex, so it is interpolated and not reported."""

LARGEST = 1e150  # beyond it differences could overflow; such a sample counts as lost
_EDGE_SECONDS = 0.06  # half a QRS complex: the step at a break's edge is not a beat
_STATES = ("ok", "gap", "lead_off")


class Filled(NamedTuple):
    samples: NDArray[np.float64]
    broken: NDArray[np.bool_] | None
    """Which samples are held values, or None if none is."""
    changes: list[tuple[int, str]]
    """Index in `samples` and new state: ok, gap or lead_off."""


class GapFiller:
    """Cuts the stream into whole frames without NaN. Over a break it holds the last good sample."""

    def __init__(self, sampling_rate: float, frame: int) -> None:
        self._frame = frame
        # Seeing this far past both ends of a frame tells a short loss from a break.
        self._margin = max(1, int(BRIDGE_SECONDS * sampling_rate)) + 1
        self._samples = np.full(self._margin, np.nan)
        self._flags = np.zeros(self._margin, bool)
        self._held = 0.0
        self._state = 0

    def push(self, samples: NDArray[Any], flags: NDArray[np.bool_], part: slice, *, final: bool) -> Filled:
        """Take `part` of the samples and their flags. Whatever precedes it has been pushed just before."""
        margin, kept = self._margin, len(self._samples)
        if part.start >= kept and not final:  # what was kept is still in the caller's array: no need to copy
            part = slice(part.start - kept, part.stop)
            joined, flags = samples[part].astype(np.float64, copy=False), flags[part]
        else:
            joined = np.concatenate(
                [self._samples, samples[part], np.full(margin * final, np.nan)], dtype=np.float64
            )
            flags = np.concatenate([self._flags, flags[part], np.zeros(margin * final, bool)])
        count = max(0, len(joined) - 2 * margin)
        count -= 0 if final else count % self._frame
        self._samples, self._flags = joined[count:].copy(), flags[count:].copy()
        body = joined[margin : margin + count]
        if count == 0:
            return Filled(body, None, [])
        flagged = flags.any() if flags.strides[0] else flags[0]  # one flag for all is a broadcast view
        if self._state == 0 and not flagged and body.min() > -LARGEST and body.max() < LARGEST:
            self._held = float(body[-1])
            return Filled(body, None, [])
        return self._fill(joined[: count + 2 * margin], flags[: count + 2 * margin])

    def _fill(self, samples: NDArray[np.float64], flags: NDArray[np.bool_]) -> Filled:
        lost = flags | ~(np.abs(samples) < LARGEST)
        index, body = np.arange(len(samples)), slice(self._margin, -self._margin)
        before = np.maximum.accumulate(np.where(lost, -1, index))[body]
        after = np.minimum.accumulate(np.where(lost, 2 * len(samples), index)[::-1])[::-1][body]
        filled = np.where(before < 0, self._held, samples[before])
        bridged = lost[body] & (before >= 0) & (after - before <= self._margin)
        left, right = before[bridged], after[bridged]
        filled[bridged] += (samples[right] - samples[left]) * (index[body][bridged] - left) / (right - left)

        broken = lost[body] & ~bridged
        states = broken * (1 + flags[body])
        changed = np.flatnonzero(np.diff(states, prepend=self._state))
        self._held, self._state = float(filled[-1]), int(states[-1])
        return Filled(filled, broken, [(at, _STATES[states[at]]) for at in changed.tolist()])


class Breaks:
    """When recent breaks began and ended, in seconds. An epoch is the unbroken time between two."""

    def __init__(self) -> None:
        self._starts: list[float] = []
        self._ends: list[float] = [-math.inf]  # of the break before the first in `_starts`, then of those
        self._forgotten = 0

    def note(self, time: float, state: str) -> None:
        if state == "ok":
            self._ends[-1] = time
        elif self._ends[-1] < math.inf:
            self._starts.append(time)
            self._ends.append(math.inf)

    def epochs(self, times: NDArray[np.float64]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """The epoch of each time, and whether it is clear of the breaks on both sides."""
        begun = np.searchsorted(self._starts, times + _EDGE_SECONDS)
        return begun + self._forgotten, times > np.array(self._ends)[begun] + _EDGE_SECONDS

    def forget(self, before: float) -> None:
        count = sum(end < before for end in self._ends[1:])
        del self._starts[:count], self._ends[:count]
        self._forgotten += count
