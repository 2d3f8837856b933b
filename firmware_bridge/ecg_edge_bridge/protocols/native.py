"""This project's own frames, as the sketch in firmware/ecg_edge_ad8232 sends them.

EC D6, type, payload length, payload, CRC-32 of all the bytes before it. Integers are little-endian.
type 1, samples:  u32 number of the first sample, u8 lead-off bits, then i16 samples
type 2, settings: u32 sampling rate in millihertz, u32 picovolts a count or 0 if unknown
"""

import struct
import zlib

import numpy as np

from ecg_edge_bridge.protocols.base import Encoder, Flags, Floats, to_counts
from ecg_edge_bridge.protocols.framing import INCOMPLETE, INVALID, PacketDecoder

_SYNC = b"\xec\xd6"
_SAMPLES, _SETTINGS = 1, 2
_PERIOD = 1 << 32
_CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any message followed by its own CRC
_MAX_JUMP = 1 << 18  # twelve minutes at 360 Hz; a longer jump is taken for a restart
_RESTART_GAP = 100  # samples: a restart's length is unknown here, but at any rate this shows as a gap
_SIMULATED_MILLIVOLTS_PER_COUNT = 0.001


def _frame(kind: int, payload: bytes) -> bytes:
    body = _SYNC + bytes([kind, len(payload)]) + payload
    return body + struct.pack("<I", zlib.crc32(body))


class NativeEncoder(Encoder):
    samples_per_frame = 4
    _announced_second = -1

    def encode(self, millivolts: Floats, lead_off: Flags) -> bytes:
        flags = lead_off[np.isfinite(millivolts)]
        numbers, values = self.number(millivolts)
        counts = to_counts(values, _SIMULATED_MILLIVOLTS_PER_COUNT, 16, signed=True).astype("<i2").tobytes()
        # A frame also begins after a loss, and where the leads go on or off.
        begins_frame = numbers % self.samples_per_frame == 0
        begins_frame[:1] = True
        begins_frame[1:] |= (np.diff(numbers) != 1) | (flags[1:] != flags[:-1])
        starts = np.flatnonzero(begins_frame).tolist()
        frames = []
        for start, end in zip(starts, [*starts[1:], len(numbers)], strict=False):
            number = int(numbers[start])
            if (second := int(number / self.sampling_rate)) != self._announced_second:
                self._announced_second = second
                settings = round(self.sampling_rate * 1e3), round(_SIMULATED_MILLIVOLTS_PER_COUNT * 1e9)
                frames.append(_frame(_SETTINGS, struct.pack("<II", *settings)))
            prefix = struct.pack("<IB", number % _PERIOD, 3 if flags[start] else 0)
            frames.append(_frame(_SAMPLES, prefix + counts[2 * start : 2 * end]))
        return b"".join(frames)


class NativeDecoder(PacketDecoder):
    encoder = NativeEncoder
    counter_period = _PERIOD
    rate_basis = "announced"
    bits = 16
    header = _SYNC

    def __init__(self, *, channel: str | None = None, sampling_rate: float | None = None) -> None:
        super().__init__(channel=channel, sampling_rate=sampling_rate)
        self._samples = bytearray()
        self._lead_off = False
        self._expected: int | None = None

    def parse(self, buffer: bytes, start: int, final: bool) -> int:
        if len(buffer) < start + 4 or len(buffer) < start + 8 + buffer[start + 3]:
            return INCOMPLETE
        kind, length = buffer[start + 2], buffer[start + 3]
        if zlib.crc32(buffer[start : start + 8 + length]) != _CRC_RESIDUE:
            return INVALID
        if kind == _SAMPLES and length >= 5 and length % 2:
            number, bits = struct.unpack_from("<IB", buffer, start + 4)
            if number != self._expected or bool(bits & 3) != self._lead_off:
                self.release()
                self._lead_off = bool(bits & 3)
                self._jump_to(number)
            self._samples += buffer[start + 9 : start + 4 + length]
            self._expected = (number + (length - 5) // 2) % _PERIOD
        elif kind == _SETTINGS and length >= 8:
            millihertz, picovolts = struct.unpack_from("<II", buffer, start + 4)
            self.sampling_rate, self.millivolts_per_count = millihertz / 1e3, picovolts / 1e9 or None
        return 8 + length

    def release(self) -> None:
        self.emit(np.frombuffer(self._samples, "<i2"), self._lead_off)
        self._samples = bytearray()

    def _jump_to(self, number: int) -> None:
        jump = 0 if self._expected is None else (number - self._expected) % _PERIOD
        self.restarts += jump > _MAX_JUMP
        self.lose(_RESTART_GAP if jump > _MAX_JUMP else jump)
