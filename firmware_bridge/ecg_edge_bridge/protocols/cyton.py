"""OpenBCI Cyton, with or without the Daisy module."""

from collections.abc import Sequence

import numpy as np

from ecg_edge_bridge.protocols.base import Encoder, Flags, Floats, Step, to_counts
from ecg_edge_bridge.protocols.framing import FramedDecoder, Frames, Layout, build_frames, field

_RATE = 250.0
_MILLIVOLTS_PER_COUNT = 4500 / 24 / (2**23 - 1)  # at the default gain of 24, which `v` restores
_BANNER = b"OpenBCI V3 8-16 channel\nOn Board ADS1299 Device ID: 0x3E\nFirmware: v3.1.2\n$$$"
_INTERLEAVED_RATIO = 3


class CytonEncoder(Encoder):
    def __init__(self, sampling_rate: float, variant: str | None = None) -> None:
        super().__init__(_RATE, variant)
        self.streaming = False

    def answer(self, commands: bytes) -> bytes:
        for command in commands:
            if command in b"bsv":
                self.streaming = command == ord("b")
        return _BANNER * commands.count(b"v")

    def encode(self, millivolts: Floats, lead_off: Flags) -> bytes:
        numbers, values = self.number(millivolts)
        counts = to_counts(values, _MILLIVOLTS_PER_COUNT, 24, signed=True)
        template = b"\xa0" + bytes(31) + b"\xc0"
        return build_frames(template, len(counts), (1, "u1", numbers), (2, ">i4", counts << 8))


class CytonDecoder(FramedDecoder):
    """`A0`, a counter, eight big-endian signed 24-bit values, six auxiliary bytes, `C0` to `CF`."""

    encoder = CytonEncoder
    stop_command = b"s"
    counter_period = 256
    sampling_rate = _RATE
    rate_basis = "fixed"
    millivolts_per_count = _MILLIVOLTS_PER_COUNT
    bits = 24
    header = b"\xa0"
    layouts = (Layout(33, rb"\xa0.{31}[\xc0-\xcf]"),)
    counter_at = 1
    frames_to_settle = 16
    frames_to_resume = 2  # A0 and Cx also occur in data, so the counter has to agree

    _heard = b""
    _daisy = False

    def start_steps(self) -> Sequence[Step]:
        return Step(b"v", wait=2.5, reply=rb"\$\$\$"), Step(b"b")

    def overhear(self, data: bytes) -> None:
        self._heard = (self._heard + data)[-512:]

    def settle(self, frames: Frames) -> None:
        # With the Daisy, frames come from the two boards in turn, so each is most like the last but one.
        values = np.stack([_channel(frames, index) for index in range(8)], axis=1)
        adjacent, alternate = (np.median(np.abs(values[lag:] - values[:-lag]).sum(axis=1)) for lag in (1, 2))
        self._daisy = b"Daisy ADS1299" in self._heard or adjacent > _INTERLEAVED_RATIO * alternate
        if self._daisy:
            self.device, self.sampling_rate, self.counter_period = "with Daisy", _RATE / 2, 128
        self._index = self.pick_channel([f"CH{index + 1}" for index in range(16 if self._daisy else 8)])
        self._skipped_frames = 0.0

    def take(self, frames: Frames, skipped: float) -> None:
        if not self._daisy:
            self.emit_counted(frames[:, 1], _channel(frames, self._index), skipped)
            return
        self._skipped_frames += skipped
        mine = frames[frames[:, 1] % 2 == (self._index < 8)]
        if len(mine):
            self.emit_counted(mine[:, 1] // 2, _channel(mine, self._index % 8), self._skipped_frames / 2)
            self._skipped_frames = 0.0


def _channel(frames: Frames, index: int) -> Floats:
    return (field(frames, 2 + 3 * index, ">i4") >> 8).astype(float)
