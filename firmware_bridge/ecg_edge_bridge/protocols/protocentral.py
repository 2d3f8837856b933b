"""ProtoCentral's OpenView frames, from its ADS1292R and MAX30003 sketches."""

import struct

import numpy as np

from ecg_edge_bridge.protocols.base import Encoder, Flags, Floats, to_counts
from ecg_edge_bridge.protocols.framing import FramedDecoder, Frames, Layout, build_frames, field

_PAYLOAD_BYTES = {"ads1292r-2026": 8, "ads1292r-2025": 9, "max30003-new": 12, "max30003-old": 12}
_ADS1292R_RATE = 125.0
_MAX30003_RATE = 125.0  # the chip runs at 128 Hz, but the sketch polls it at most this often
_SIMULATED_MILLIVOLTS_PER_COUNT = {"ads1292r": 0.00615, "max30003": 0.000381}
_ZERO_FRAMES_FOR_LEAD_OFF = 125


class ProtocentralEncoder(Encoder):
    variants = tuple(_PAYLOAD_BYTES)

    def __init__(self, sampling_rate: float, variant: str | None = None) -> None:
        super().__init__(_ADS1292R_RATE, variant)

    def encode(self, millivolts: Floats, lead_off: Flags) -> bytes:
        sent = np.isfinite(millivolts)
        length, chip = _PAYLOAD_BYTES[self.variant], self.variant.partition("-")[0]
        template = b"\x0a\xfa" + struct.pack("<HB", length, 2) + bytes(length) + b"\x00\x0b"
        bits = 16 if chip == "ads1292r" else 18
        counts = to_counts(millivolts[sent], _SIMULATED_MILLIVOLTS_PER_COUNT[chip], bits, signed=True)
        if chip == "ads1292r":
            on = ~lead_off[sent]
            heart_rate = (9 if length == 8 else 11, "<i2", 70 * on)
            return build_frames(template, len(counts), (5, "<i2", counts * on), heart_rate)
        words = counts << 6 if self.variant == "max30003-new" else counts >> 2 << 16 | counts & 3
        return build_frames(template, len(counts), (5, "<i4", words))


class ProtocentralDecoder(FramedDecoder):
    """`0A FA`, the payload's length, `02`, the payload, and `00 0B` or a lone `0B`. There is no counter."""

    bauds = (57600, 115200)
    encoder = ProtocentralEncoder
    header = b"\x0a\xfa"
    layouts = tuple(
        Layout(5 + length + len(trailer), rb"\x0a\xfa\x%02x\x00\x02.{%d}%s" % (length, length, trailer))
        for length in (8, 9, 12)
        for trailer in (b"\x0b", b"\x00\x0b")
    )

    def settle(self, frames: Frames) -> None:
        self.pick_channel(["ECG"])
        self._payload_bytes = int(frames[0, 2])
        self._votes_for_old_library = 0
        self._zero_frames = 0
        self._had_rates = False
        if self._payload_bytes == 12:
            self.device, self.sampling_rate, self.bits = "MAX30003", _MAX30003_RATE, 18
        else:
            self.device, self.sampling_rate, self.bits = "ADS1292R", _ADS1292R_RATE, 16
            self.rate_basis = "fixed"

    def take(self, frames: Frames, skipped: float) -> None:
        self.lose(round(skipped))
        if self._payload_bytes == 12:
            self.emit(self._max30003_counts(frames))
        else:
            self.emit(field(frames, 5, "<i2"), self._lead_off(frames))

    def _max30003_counts(self, frames: Frames) -> Floats:
        """The two library versions fill the same field differently; the old one leaves bits 2 to 15 zero."""
        words = field(frames, 5, "<i4")
        votes = self._votes_for_old_library + np.cumsum(np.where(words & 0xFFFC, -1, words >> 16 != 0))
        self._votes_for_old_library = int(votes[-1])
        return np.where(votes > 0, words >> 14 | words & 3, words >> 6).astype(float)

    def _lead_off(self, frames: Frames) -> Flags:
        """There is no flag: the 2025 sketch zeroes the ECG, and the 2026 one every field.

        A signal also passes through zero, so zeros must last a second to count. They count at once if
        the heart and breathing rates, which the 2026 sketch also sends, went to zero with them.
        """
        zero = ~frames[:, 5 : 13 if self._payload_bytes == 8 else 7].any(axis=1)
        positions = np.arange(len(frames))
        last_nonzero = np.maximum.accumulate(np.where(zero, -1 - self._zero_frames, positions))
        rates = (field(frames, 9, "<u4") != 0) & (self._payload_bytes == 8)
        had_rates = np.where(last_nonzero >= 0, rates[np.maximum(last_nonzero, 0)], self._had_rates)
        zeros = positions - last_nonzero
        self._zero_frames, self._had_rates = int(zeros[-1]), bool(had_rates[-1])
        return zero & (had_rates | (zeros >= _ZERO_FRAMES_FOR_LEAD_OFF))
