"""Upside Down Labs' Chords firmware, used with the BioAmp boards."""

from collections.abc import Sequence
from typing import NamedTuple

from ecg_edge_bridge.protocols.base import Encoder, Flags, Floats, Step, to_counts
from ecg_edge_bridge.protocols.framing import FramedDecoder, Frames, Layout, build_frames, field


class _Board(NamedTuple):
    rate: float
    channels: int
    bits: int


_BOARDS = {
    **dict.fromkeys(("UNO-R3", "UNO-CLONE", "GENUINO-UNO"), _Board(250, 6, 10)),
    **dict.fromkeys(("NANO-CLASSIC", "NANO-CLONE"), _Board(250, 8, 10)),
    **dict.fromkeys(("MEGA-2560-R3", "MEGA-2560-CLONE"), _Board(250, 16, 10)),
    "UNO-R4": _Board(500, 6, 14),
    "GIGA-R1": _Board(500, 6, 16),
    **dict.fromkeys(("RPI-PICO-RP2040", "NPG-LITE"), _Board(500, 3, 12)),
    "STM32F4-BLACK-PILL": _Board(500, 8, 12),
    "STM32G4-CORE-BOARD": _Board(500, 16, 12),
}
_SIMULATED_RANGE_MILLIVOLTS = 10.24
_COMMAND_SECONDS = 1.5  # some versions act on a command only after a second of silence


class ChordsEncoder(Encoder):
    variants = tuple(_BOARDS)

    def __init__(self, sampling_rate: float, variant: str | None = None) -> None:
        super().__init__(sampling_rate, variant)
        self._board = _BOARDS[self.variant]
        self.sampling_rate = self._board.rate
        self.streaming = False
        self._line = b""

    def answer(self, commands: bytes) -> bytes:
        *lines, rest = (self._line + commands).split(b"\n")
        self._line, reply = rest[-64:], b""
        for line in map(bytes.strip, lines):
            if line == b"WHORU":
                reply += self.variant.encode() + b"\r\n"
            elif line == b"STATUS":
                reply += b"RUNNING\r\n" if self.streaming else b"STOPPED\r\n"
            elif line in (b"START", b"STOP"):
                self.streaming = line == b"START"
        return reply

    def encode(self, millivolts: Floats, lead_off: Flags) -> bytes:
        numbers, values = self.number(millivolts)
        counts = to_counts(values, _SIMULATED_RANGE_MILLIVOLTS / 2**self._board.bits, self._board.bits)
        template = b"\xc7\x7c\x00" + bytes(2 * self._board.channels) + b"\x01"
        return build_frames(template, len(counts), (2, "u1", numbers), (3, ">u2", counts))


class ChordsDecoder(FramedDecoder):
    """`C7 7C`, a counter, up to 16 big-endian values, `01`."""

    bauds = (230400, 115200)
    encoder = ChordsEncoder
    stop_command = b"STOP\n"
    counter_period = 256
    header = b"\xc7\x7c"
    layouts = tuple(Layout(4 + 2 * count, rb"\xc7\x7c.{%d}\x01" % (1 + 2 * count)) for count in range(1, 17))
    counter_at = 2
    bits = 17

    def start_steps(self) -> Sequence[Step]:
        # The bare line end closes whatever other devices' handshakes left in the board's buffer.
        return (
            Step(b"\n", wait=0.1),
            Step(b"WHORU\n", wait=_COMMAND_SECONDS, reply=rb"[A-Z0-9]{2,}-[A-Z0-9-]+\r?\n"),
            Step(b"START\n"),
        )

    def settle(self, frames: Frames) -> None:
        channels = (frames.shape[1] - 4) // 2
        self._offset = 3 + 2 * self.pick_channel([f"A{index}" for index in range(channels)])
        for name, board in _BOARDS.items():
            if name.encode() in self.replies:
                self.device, self.sampling_rate, self.rate_basis = name, board.rate, "fixed"
                self.bits = board.bits + 1

    def take(self, frames: Frames, skipped: float) -> None:
        self.emit_counted(frames[:, 2], field(frames, self._offset, ">u2").astype(float), skipped)
