"""Turning a wrapping frame counter into lost samples."""

import numpy as np
from numpy.typing import NDArray

from ecg_edge_bridge.protocols.base import Decoder, Floats

_SLACK_FRAMES = 2


class FrameCounter:
    """Emits samples through `decoder`, with the losses that their counters show.

    Without a checksum the counter itself can be damaged, and believing it would add a whole turn of the
    counter to the clock. So a frame that breaks the sequence waits for the next one to confirm it.
    """

    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder
        self._last: int | None = None
        self._held: tuple[int, float, float] | None = None

    @property
    def _period(self) -> int:
        return self._decoder.counter_period or 256

    def add(self, counters: NDArray[np.integer], samples: Floats, skipped: float) -> None:
        """Take adjacent frames that followed `skipped` frames' worth of unusable bytes."""
        counts = counters.astype(np.int64)
        skips = np.zeros(len(counts))
        skips[0] = skipped
        if self._held:
            counts, samples, skips = (
                np.insert(column, 0, value)
                for column, value in zip((counts, samples, skips), self._held, strict=True)
            )
            self._held = None
        last = int(counts[0]) - 1 if self._last is None else self._last
        start, end = 0, len(counts)
        for at in np.flatnonzero(np.diff(counts, prepend=last) % self._period != 1).tolist():
            before = int(counts[at - 1]) if at else last
            step = (int(counts[at]) - before) % self._period
            if step == 1:  # it only seemed to jump from a damaged counter
                continue
            if at == len(counts) - 1:
                self._held, end = (int(counts[at]), float(samples[at]), float(skips[at])), at
                break
            onward = int(counts[at + 1] - counts[at]) % self._period
            if step + onward > self._period or {step, onward} == {0, 2}:
                step = max(1, min(1 + round(skips[at]), (step + onward - 1) % self._period))
                counts[at] = (before + step) % self._period
            self._decoder.emit(samples[start:at])
            self._decoder.lose(self._lost(step, skips[at]))
            start = at
        self._decoder.emit(samples[start:end])
        self._last = int(counts[end - 1]) if end else last

    def flush(self) -> None:
        """Emit the held frame, whose jump nothing can now confirm."""
        if self._held:
            self._last, sample, skipped = self._held
            self._decoder.lose(min(round(skipped), self._period))
            self._decoder.emit(sample)
            self._held = None

    def _lost(self, step: int, skipped: float) -> int:
        if step == 0:  # some sketches send a counter that stands still
            return 0
        # The counter hides whole turns; the unusable bytes show them, where the two agree.
        turns = max(0, round((skipped - step + 1) / self._period))
        longer = step - 1 + turns * self._period
        return longer if abs(longer - skipped) <= _SLACK_FRAMES else step - 1
