"""BITalino (r)evolution. Frames have no header, so they are found by their CRC and counter."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ecg_edge.errors import InputError
from ecg_edge_bridge.protocols.base import Decoder, Encoder, Flags, Floats, Step, to_counts
from ecg_edge_bridge.protocols.framing import FrameCounter, Frames

_INPUTS = [f"A{number}" for number in range(1, 7)]
_ECG_INPUT = 1  # A2, where the assembled board has its ECG sensor
_CHANNELS_BY_SIZE = {3: 1, 4: 2, 6: 3, 7: 4, 8: 6}
_RATE_COMMANDS = {100: 0x83, 1000: 0xC3}
_RANGE_MILLIVOLTS = 3.0
_COMMAND_SECONDS = 0.1
_FRAMES_TO_SETTLE, _FRAMES_TO_RESUME = 12, 6
_SEARCH_BYTES = 1024
_SUSPECT_FRAMES = 60_000  # a minute at 1000 Hz, for which samples are doubted after any damage
_LEAST_DOUBTED_COUNTS = 6  # at 1000 Hz a 40 Hz signal strays less from the mean of its neighbours


def _remainder(value: int) -> int:
    """The CRC-4 of an integer, with the polynomial x^4 + x + 1."""
    while value > 0xF:
        value ^= 0b10011 << (value.bit_length() - 5)
    return value


# The CRC is linear, so a frame's remainder is the XOR of its bits'. Row n is for the nth byte from the end.
_BIT_REMAINDERS = np.array([_remainder(1 << bit) for bit in range(64)], np.uint8).reshape(8, 1, 8)
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_REMAINDERS = np.bitwise_xor.reduce(_BIT_REMAINDERS * _BITS, axis=2)


def _remainders(frames: Frames) -> NDArray[np.uint8]:
    """Zero for an intact frame, and the CRC for one whose CRC nibble is zero."""
    size = frames.shape[1]
    return np.bitwise_xor.reduce(_REMAINDERS[np.arange(size - 1, -1, -1), frames], axis=1)


class BitalinoEncoder(Encoder):
    def __init__(self, sampling_rate: float, variant: str | None = None) -> None:
        super().__init__(1000, variant)
        self.streaming = False

    def answer(self, commands: bytes) -> bytes:
        reply = b""
        for command in commands:
            if self.streaming:
                self.streaming = command not in (0x00, 0xFF)
            elif command == 0x07:
                reply += b"BITalino_v5.2\n"
            elif command in _RATE_COMMANDS.values() and not self._sent:
                self.sampling_rate = 10 ** (command >> 6)
            else:
                self.streaming = command & 3 == 1
        return reply

    def encode(self, millivolts: Floats, lead_off: Flags) -> bytes:
        numbers, values = self.number(millivolts)
        words = (numbers % 16) << 20 | to_counts(values, _RANGE_MILLIVOLTS / 1024, 10) << 2
        frames = words.astype("<u4").view(np.uint8).reshape(-1, 4)[:, :3].copy()
        frames[:, 2] |= _remainders(frames)
        return frames.tobytes()


class BitalinoDecoder(Decoder):
    """One little-endian integer a frame; from the top: counter, CRC-4, digital lines, the channels.

    Four bits of CRC pass one damaged frame in sixteen. So a frame also needs an intact frame on each side,
    and must not be alone in changing the bits that hold no sample. For a minute after any damage, a sample
    is also dropped if an error that the CRC cannot see would explain it better.
    """

    encoder = BitalinoEncoder
    starts_one_channel = True
    stop_command = b"\x00"
    counter_period = 16
    bits = 16

    def __init__(self, *, channel: str | None = None, sampling_rate: float | None = None) -> None:
        super().__init__(channel=channel, sampling_rate=sampling_rate)
        self._buffer = b""
        self._frame_bytes = 0
        self._aligned = False
        self._previous: Frames | None = None
        self._skipped_bytes = self._suspect_frames = 0
        self._counter = FrameCounter(self)

    def start_steps(self) -> Sequence[Step]:
        rate = self.wanted_rate or 1000
        nearest = min(_RATE_COMMANDS, key=lambda offered: abs(offered - rate))
        if abs(rate / nearest - 1) > 0.05:
            raise InputError(f"a BITalino cannot sample at {rate:g} Hz: give --rate 100 or --rate 1000")
        self.sampling_rate, self.rate_basis = nearest, "fixed"
        return (
            Step(b"\x07", wait=1.0, reply=rb"BITalino[^\n]*\n"),
            Step(b"", wait=_COMMAND_SECONDS),
            Step(bytes([_RATE_COMMANDS[nearest]]), wait=_COMMAND_SECONDS),
            Step(bytes([1 | 4 << self.pick_channel(_INPUTS, _ECG_INPUT)])),
        )

    def decode(self, data: bytes, *, final: bool) -> None:
        self._buffer += data
        while (self._aligned or self._search(final)) and self._follow(final):
            pass
        if final:
            self._discard(len(self._buffer))
            self._counter.flush()

    def _discard(self, count: int) -> None:
        self.discarded += count
        self._skipped_bytes += count if self._frame_bytes else 0
        self._buffer = self._buffer[count:]

    def _search(self, final: bool) -> bool:
        """Discard bytes up to a run of intact frames, and return whether there is one yet."""
        sizes = [self._frame_bytes] if self._frame_bytes else list(_CHANNELS_BY_SIZE)
        needed = _FRAMES_TO_RESUME if self._frame_bytes else _FRAMES_TO_SETTLE
        while True:
            window = np.frombuffer(self._buffer[:_SEARCH_BYTES], np.uint8)
            last = final and len(self._buffer) <= _SEARCH_BYTES
            judged = len(window) if last else len(window) - needed * max(sizes) + 1
            if judged <= 0:
                return False
            start, size = min((_first_run(window, size, needed), size) for size in sizes)
            if start < judged:
                break
            self._discard(judged)
        # After garbage, the first frame may be a torn one that borrowed a byte.
        self._discard(start + size if self._frame_bytes and (start or self._skipped_bytes) else start)
        if not self._frame_bytes:
            self._settle(size)
        self._aligned, self._previous = True, None
        return True

    def _settle(self, size: int) -> None:
        """Learn from the frames' size where the wanted channel's bits lie."""
        count, index = _CHANNELS_BY_SIZE[size], 0
        if count == len(_INPUTS):
            index = self.pick_channel(_INPUTS, _ECG_INPUT)
        elif count > 1:  # the frames do not say which inputs these are
            index = self.pick_channel([f"channel {position}" for position in range(count)])
        else:
            self.pick_channel(_INPUTS, _ECG_INPUT)
        widths = [10, 10, 10, 10, 6, 6][:count]
        self._frame_bytes, self._width = size, widths[index]
        self._shift = 8 * size - 12 - sum(widths[: index + 1])
        self._spare_bits = 0xF << (8 * size - 12) | (1 << (8 * size - 12 - sum(widths))) - 1
        self.millivolts_per_count = _RANGE_MILLIVOLTS / 2**self._width
        # The errors in one byte that the CRC passes, as they would change the sample.
        undetectable = [
            byte << 8 * at for byte in range(256) if not _remainder(byte) for at in range(size - 1)
        ]
        errors = {
            error >> self._shift & (1 << self._width) - 1
            for error in undetectable
            if not error & self._spare_bits
        }
        self._undetectable_errors = np.array(sorted(errors))

    def _follow(self, final: bool) -> bool:
        """Emit the frames that the next one confirms; return whether the alignment was lost."""
        size = self._frame_bytes
        frames = np.frombuffer(self._buffer, np.uint8, len(self._buffer) // size * size).reshape(-1, size)
        if not len(frames):
            return False
        intact = _remainders(frames) == 0
        broken = np.flatnonzero(~intact[1:] | (np.diff(frames[:, -1] >> 4) % 16 != 1))
        end = int(broken[0]) + 1 if len(broken) else len(frames)
        # Where the counter jumps between intact frames, nothing casts doubt on the last of the run.
        confirmed = end if (intact[end] if len(broken) else final) else end - 1
        if confirmed:
            self._emit(frames[:end], confirmed)
        self._buffer = self._buffer[confirmed * size :]
        if len(broken):
            self._discard((end - confirmed) * size)
            self._aligned = False
        return bool(len(broken))

    def _emit(self, run: Frames, count: int) -> None:
        """Emit the first `count` frames of `run`, with NaN for those that their neighbours contradict."""
        before = run[:1] if self._previous is None else self._previous
        frames = np.concatenate([before, run, run[-1:]])[: count + 2]
        words = np.pad(frames, ((0, 0), (0, 8 - self._frame_bytes))).view("<u8")[:, 0]
        spare = words & np.uint64(self._spare_bits)
        counts = (words >> np.uint64(self._shift) & np.uint64((1 << self._width) - 1)).astype(np.int64)
        samples = counts[1:-1].astype(float)
        if self._skipped_bytes and (self.wanted_rate or 1000) > 500:
            self._suspect_frames = _SUSPECT_FRAMES
        if self._suspect_frames > 0:
            expected = (counts[:-2] + counts[2:]) / 2
            distance = np.abs(samples - expected)
            if_mended = np.abs((counts[1:-1, None] ^ self._undetectable_errors) - expected[:, None]).min(
                axis=1
            )
            is_damaged = (if_mended < distance) & (distance >= _LEAST_DOUBTED_COUNTS)
            samples[is_damaged & (np.arange(count) < self._suspect_frames)] = np.nan
            self._suspect_frames -= count
        samples[(spare[1:-1] != spare[:-2]) & (spare[:-2] == spare[2:])] = np.nan
        self._counter.add(run[:count, -1] >> 4, samples, self._skipped_bytes / self._frame_bytes)
        self._previous, self._skipped_bytes = run[count - 1 : count], 0


def _first_run(window: NDArray[np.uint8], size: int, needed: int) -> int:
    """The first offset of `needed` intact frames that count up, or the window's length."""
    places = len(window) - needed * size + 1
    if places <= 0:
        return len(window)
    frames = sliding_window_view(window, size)
    intact, counters = _remainders(frames) == 0, frames[:, -1] >> 4
    linked = intact[:-size] & intact[size:] & ((counters[size:] - counters[:-size]) % 16 == 1)
    runs = np.logical_and.reduce([linked[step * size :][:places] for step in range(needed - 1)])
    return int(runs.argmax()) if runs.any() else len(window)
