"""What the binary protocols share: finding frames in a stream of bytes, and counting those that were lost.

`FramedDecoder` is for frames of a fixed size, and `PacketDecoder` for those that state their length.
"""

import re
from itertools import pairwise
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from ecg_edge_bridge.protocols.base import Decoder, Floats

Frames = NDArray[np.uint8]
"""One frame a row."""

INCOMPLETE, INVALID = -1, 0
_SLACK_FRAMES = 2  # by which a count of lost frames from unusable bytes may be out
_KEPT_REPLY_BYTES = 512


class FrameCounter:
    """Emits samples through `decoder`, with the losses that their counters show.

    Without a checksum the counter itself can be damaged, and believing it would add a whole turn of the
    counter to the clock. So a frame that breaks the sequence waits for the next one to confirm it.
    """

    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder
        self._last: int | None = None
        self._held: tuple[int, float, float] | None = None
        """The counter, sample and `skipped` of a frame whose jump is not yet confirmed."""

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
            if step == 1:  # the frame before had a damaged counter, which has been mended
                continue
            if at == len(counts) - 1:
                self._held, end = (int(counts[at]), float(samples[at]), float(skips[at])), at
                break
            next_step = int(counts[at + 1] - counts[at]) % self._period
            # If the next frame carries on from the one before, this counter is damaged: mend it.
            if step + next_step > self._period or {step, next_step} == {0, 2}:
                step = max(1, min(1 + round(skips[at]), (step + next_step - 1) % self._period))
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
        """The number of frames missing where the counter rose by `step`."""
        if step == 0:  # some sketches send a counter that stands still
            return 0
        # The counter hides whole turns; the unusable bytes show them, where the two agree.
        turns = max(0, round((skipped - step + 1) / self._period))
        longer = step - 1 + turns * self._period
        return longer if abs(longer - skipped) <= _SLACK_FRAMES else step - 1


class Layout:
    """A frame of `size` bytes that matches the regular expression `pattern`."""

    def __init__(self, size: int, pattern: bytes) -> None:
        self.size = size
        self._run = re.compile(b"(?:%s)*" % pattern, re.DOTALL)

    def count(self, data: bytes, start: int, most: int) -> int:
        """The number of adjacent frames at `start`, up to `most`."""
        run = self._run.match(data, start, start + most * self.size)
        return (run.end() - start) // self.size if run else 0


class FramedDecoder(Decoder):
    """Settles on one of `layouts`, then follows its frames and finds them again after garbage."""

    header: ClassVar[bytes]
    layouts: ClassVar[tuple[Layout, ...]]
    counter_at: ClassVar[int | None] = None
    """The offset of a one-byte counter."""
    frames_to_settle: ClassVar[int] = 3
    """The adjacent frames that it takes to choose a layout."""
    frames_to_resume: ClassVar[int] = 1
    """The adjacent frames that it takes to trust the alignment again after garbage."""

    def __init__(self, *, channel: str | None = None, sampling_rate: float | None = None) -> None:
        super().__init__(channel=channel, sampling_rate=sampling_rate)
        self.replies = b""
        """The last bytes before the first frame, which hold any reply to the handshake."""
        self._buffer = b""
        self._layout: Layout | None = None
        self._aligned = False
        self._skipped_bytes = 0
        self._counter = FrameCounter(self)

    def settle(self, frames: Frames) -> None:
        """Learn the device's model and the channel from the first frames."""

    def take(self, frames: Frames, skipped: float) -> None:
        """Emit adjacent frames that followed `skipped` frames' worth of unusable bytes."""
        raise NotImplementedError

    def emit_counted(self, counters: NDArray[np.integer], samples: Floats, skipped: float) -> None:
        """Emit samples with the losses that their frames' counters show."""
        self._counter.add(counters, samples, skipped)

    def decode(self, data: bytes, *, final: bool) -> None:
        buffer, at = self._buffer + data, 0
        while True:
            if self._aligned and self._layout:
                size = self._layout.size
                if count := self._layout.count(buffer, at, len(buffer)):
                    self.take(_rows(buffer, at, count, size), self._skipped_bytes / size)
                    self._skipped_bytes = 0
                    at += count * size
                if len(buffer) - at < size:
                    break
            start, layout = self._search(buffer, at, final)
            self.discarded += start - at
            if self._layout:
                self._skipped_bytes += start - at
            else:
                self.replies = (self.replies + buffer[at:start])[-_KEPT_REPLY_BYTES:]
                if layout:
                    self._layout = layout
                    self.settle(_rows(buffer, start, self.frames_to_settle, layout.size))
            at, self._aligned = start, layout is not None
            if not layout:
                break
        self._buffer = b"" if final else buffer[at:]
        if final:
            self.discarded += len(buffer) - at
            self._counter.flush()

    def _search(self, buffer: bytes, at: int, final: bool) -> tuple[int, Layout | None]:
        """Where frames begin, or else where the bytes begin that are too few to judge."""
        layouts = (self._layout,) if self._layout else self.layouts
        needed = self.frames_to_resume if self._layout else self.frames_to_settle
        while (start := buffer.find(self.header, at)) >= 0:
            for layout in layouts:
                if len(buffer) - start < needed * layout.size and not final:
                    return start, None
                if layout.count(buffer, start, needed) == needed and self._counts_up(
                    buffer[start : start + needed * layout.size], layout.size
                ):
                    return start, layout
            at = start + 1
        return max(at, len(buffer) - len(self.header) + 1), None

    def _counts_up(self, frames: bytes, size: int) -> bool:
        if self.counter_at is None:
            return True
        return all((after - before) % 256 == 1 for before, after in pairwise(frames[self.counter_at :: size]))


def _rows(buffer: bytes, start: int, count: int, size: int) -> Frames:
    return np.frombuffer(buffer, np.uint8, count * size, start).reshape(count, size)


def field(frames: Frames, offset: int, dtype: str) -> NDArray[np.int64]:
    """The integer of NumPy type `dtype` at `offset` in each frame."""
    columns = frames[:, offset : offset + np.dtype(dtype).itemsize]
    return np.ascontiguousarray(columns).view(dtype)[:, 0].astype(np.int64)


def build_frames(template: bytes, count: int, *fields: tuple[int, str, NDArray[np.integer]]) -> bytes:
    """`count` copies of `template`, with each field's values written at its offset as its NumPy type."""
    frames = np.tile(np.frombuffer(template, np.uint8), (count, 1))
    for offset, dtype, values in fields:
        size = np.dtype(dtype).itemsize
        frames[:, offset : offset + size] = values.astype(dtype).view(np.uint8).reshape(count, size)
    return frames.tobytes()


class PacketDecoder(Decoder):
    """Offers each place where `header` occurs to `parse`."""

    checksummed = True
    header: ClassVar[bytes]

    def __init__(self, *, channel: str | None = None, sampling_rate: float | None = None) -> None:
        super().__init__(channel=channel, sampling_rate=sampling_rate)
        self.pick_channel(["ECG"])
        self._buffer = b""

    def parse(self, buffer: bytes, start: int, final: bool) -> int:
        """Take the packet at `start` and return its size, or return INCOMPLETE or INVALID."""
        raise NotImplementedError

    def release(self) -> None:
        """Emit the samples that `parse` has gathered."""
        raise NotImplementedError

    def decode(self, data: bytes, *, final: bool) -> None:
        buffer, at = self._buffer + data, 0
        while (start := buffer.find(self.header, at)) >= 0:
            self.discarded += start - at
            at, size = start, self.parse(buffer, start, final)
            if size == INCOMPLETE and not final:
                break
            self.discarded += size <= 0
            at += max(size, 1)
        else:
            kept = max(at, len(buffer) - (0 if final else len(self.header) - 1))
            self.discarded += kept - at
            at = kept
        self._buffer = buffer[at:]
        self.release()
