"""OpenBCI Cyton, with or without the Daisy module."""

import re
from collections.abc import Sequence

import numpy as np

from ecg_edge_bridge.protocols.base import Encoder, Flags, Floats, Step, to_counts
from ecg_edge_bridge.protocols.framing import FramedDecoder, Frames, Layout, build_frames, field

_RATE = 250.0
_MILLIVOLTS_PER_COUNT = 4500 / 24 / (2**23 - 1)  # at the default gain of 24, which `v` restores
_BANNER = b"OpenBCI V3 8-16 channel\nOn Board ADS1299 Device ID: 0x3E\nFirmware: v3.1.2\n$$$"
_INTERLEAVED_RATIO = 3  # how much more adjacent frames differ than alternate ones, if a Daisy is on

_CHANNELS = [f"CH{number}" for number in range(1, 17)]
_SELECT_CHANNEL, _TURN_CHANNEL_OFF = b"12345678QWERTYUI", b"12345678qwertyui"
_ECG_SETTINGS = b"060100"  # powered, gain 24, electrode input, in the bias, SRB2 off, SRB1 off
_CHARACTER_SECONDS = 0.012  # firmware before version 2 needs over 10 ms between characters
_FAILURE = re.compile(rb"(?:Failure: |Timeout processing)[ -#%-~]{0,100}")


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

    _daisy = False

    def start_steps(self) -> Sequence[Step]:
        """As OpenBCI's ECG guide says: SRB2 off for the channels in use, and the others turned off.

        By default SRB2 joins one input of every channel into a common reference, as an EEG needs.
        """
        used = {first := self.pick_channel(_CHANNELS)}
        if second := self.wanted_second_channel:
            from ecg_edge.readers import channels  # slow to import, and a single lead does not need it

            with channels.naming_second_channel():
                used.add(first + 1 if second == channels.NEXT else channels.find_channel(_CHANNELS, second))
        settings = b"".join(
            b"x%c%sX" % (select, _ECG_SETTINGS) if index in used else bytes([off])
            for index, (select, off) in enumerate(zip(_SELECT_CHANNEL, _TURN_CHANNEL_OFF, strict=True))
        )
        return (
            Step(b"v", wait=2.5, reply=rb"\$\$\$"),
            *(Step(bytes([character]), wait=_CHARACTER_SECONDS) for character in settings),
            Step(b"", wait=0.1),
            Step(b"b"),
        )

    def explain_failure(self, replies: bytes) -> str | None:
        if not (failure := _FAILURE.search(replies)):
            return None
        remedy = (
            "switch the Cyton to PC and the dongle to GPIO_6, and check the battery and the radio channel"
        )
        return f"{failure[0].decode()!r}: {remedy}"

    def settle(self, frames: Frames) -> None:
        # With the Daisy, frames come from the two boards in turn, so each is most like the last but one.
        values = np.stack([_channel(frames, index) for index in range(8)], axis=1)
        adjacent, alternate = (np.median(np.abs(values[lag:] - values[:-lag]).sum(axis=1)) for lag in (1, 2))
        self._daisy = b"Daisy ADS1299" in self.replies or adjacent > _INTERLEAVED_RATIO * alternate
        if self._daisy:
            self.device, self.sampling_rate, self.counter_period = "with Daisy", _RATE / 2, 128
        self._index = self.pick_channel(_CHANNELS[: 16 if self._daisy else 8])
        self._skipped_frames = 0.0

    def take(self, frames: Frames, skipped: float) -> None:
        if not self._daisy:
            self.emit_counted(frames[:, 1], _channel(frames, self._index), skipped)
            return
        self._skipped_frames += skipped
        # Odd frames are the Cyton's, and even ones the Daisy's.
        own_board = frames[frames[:, 1] % 2 == (self._index < 8)]
        if len(own_board):
            self.emit_counted(
                own_board[:, 1] // 2, _channel(own_board, self._index % 8), self._skipped_frames / 2
            )
            self._skipped_frames = 0.0


def _channel(frames: Frames, index: int) -> Floats:
    return (field(frames, 2 + 3 * index, ">i4") >> 8).astype(float)
