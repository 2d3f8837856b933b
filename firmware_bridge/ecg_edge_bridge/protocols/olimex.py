"""Olimex SHIELD-EKG-EMG, and other boards that send ModularEEG's packet version 2."""

from ecg_edge_bridge.protocols.base import Encoder, Flags, Floats, to_counts
from ecg_edge_bridge.protocols.framing import FramedDecoder, Frames, Layout, build_frames, field

_RATE = 250.0  # what the sketch's 4 ms timer gives; it is documented as 256, and copies use 125
_SIMULATED_MILLIVOLTS_PER_COUNT = 0.01


class OlimexEncoder(Encoder):
    def __init__(self, sampling_rate: float, variant: str | None = None) -> None:
        super().__init__(_RATE, variant)

    def encode(self, millivolts: Floats, lead_off: Flags) -> bytes:
        numbers, values = self.number(millivolts)
        counts = to_counts(values, _SIMULATED_MILLIVOLTS_PER_COUNT, 10)
        template = b"\xa5\x5a\x02\x00" + b"\x02\x00" * 6 + b"\x01"
        return build_frames(template, len(counts), (3, "u1", numbers), (4, ">u2", counts))


class OlimexDecoder(FramedDecoder):
    """`A5 5A 02`, a counter, six big-endian 10-bit values, switches."""

    bauds = (57600, 115200)
    encoder = OlimexEncoder
    counter_period = 256
    sampling_rate = _RATE
    bits = 16
    header = b"\xa5\x5a\x02"
    # A frame that lost a byte ends in the next frame's A5.
    layouts = (Layout(17, rb"\xa5\x5a\x02.(?:[\x00-\x03].){6}[^\xa5]"),)
    frames_to_settle = 1

    def settle(self, frames: Frames) -> None:
        self._offset = 4 + 2 * self.pick_channel([f"A{index}" for index in range(6)])

    def take(self, frames: Frames, skipped: float) -> None:
        self.emit_counted(frames[:, 3], field(frames, self._offset, ">u2").astype(float), skipped)
