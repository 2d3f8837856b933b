"""Polar H10 and Movesense, whose Bluetooth notifications carry packets of samples with a time stamp.

The layouts are those of Polar's BLE SDK and of Movesense's GATT SensorData Protocol. A decoder takes a
stream of bytes, so the source puts each notification's length before it.
"""

import struct
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge_bridge.protocols.base import Decoder, Floats, Step
from ecg_edge_bridge.protocols.resampler import Resampler

_STAMP_TOLERANCE_SECONDS = 0.004  # stamps are rounded, and jitter a little
_MAX_LOSS_SECONDS = 720.0  # a longer jump is taken for a restart, or for a clock that was set
_MAX_REPEAT_SECONDS = 2.0  # a packet from further back is taken for a restart
_RESTART_GAP_SECONDS = 0.1  # a restart's length is unknown here; the host's clock supplies the rest


def delimit(notification: bytes) -> bytes:
    """A notification as it goes into a `WearableDecoder`."""
    return struct.pack("<H", len(notification)) + notification


class _Placement(NamedTuple):
    """Where a packet was put. Positions count nominal sampling intervals from the stream's start."""

    stamp: int
    stamp_position: float
    stated_end: float
    """The position of its last sample according to the stamp."""
    end: float
    """The position that its last sample was given."""
    spacing: float

    def end_after_gap(self, stated_end: float) -> float:
        """Where a later packet would have ended had nothing been lost, so that a gap shifts no samples."""
        if self.end.is_integer():  # the device keeps its nominal rate, and its samples pass unchanged
            return float(round(stated_end))
        return stated_end + self.end - self.stated_end


class WearableDecoder(Decoder):
    """Times samples by the device's own clock, however late or in whatever bursts they arrive.

    A lost packet becomes a gap of its length. The converter's true rate can differ from the nominal one
    (an H10's is anything from 128 to 131 Hz), so packets are stretched to fit their stamps.
    """

    rates: ClassVar[tuple[int, ...]]
    """What the device offers, the default first."""
    ticks_per_second: ClassVar[int]
    stamp_bits: ClassVar[int]
    stamps_last_sample: ClassVar[bool]

    checksummed = True  # by the radio link
    has_clock = True
    counter_period = 1 << 32
    rate_basis = "announced"
    sampling_rate: float

    def __init__(self, *, channel: str | None = None, sampling_rate: float | None = None) -> None:
        super().__init__(channel=channel, sampling_rate=sampling_rate)
        self.pick_channel(["ECG"])
        self.sampling_rate = sampling_rate or self.rates[0]
        if self.sampling_rate not in self.rates:
            raise InputError(
                f"this device cannot sample at {sampling_rate:g} Hz: "
                f"leave --rate out, or give {' or '.join(map(str, sorted(self.rates)))}"
            )
        self.refusal: str | None = None
        """Why the device would not start, with the remedy."""
        self._buffer = b""
        self._resampler = Resampler(rounds=True)
        self._previous: _Placement | None = None

    def take(self, notification: bytes) -> bool:
        """Pass any samples to `add_packet`, and return whether the notification was understood."""
        raise NotImplementedError

    def continue_from(self, earlier: Decoder) -> None:
        if isinstance(earlier, WearableDecoder):
            self._resampler, self._previous = earlier._resampler, earlier._previous

    def decode(self, data: bytes, *, final: bool) -> None:
        buffer, at = self._buffer + data, 0
        while (end := at + 2 + int.from_bytes(buffer[at : at + 2], "little")) <= len(buffer):
            if not self.take(buffer[at + 2 : end]):
                self.discarded += end - at - 2
            at = end
        self._buffer = buffer[at:]

    def add_packet(self, stamp: int, samples: Floats) -> None:
        """Put the packet where its stamp says, give or take the tolerance, and emit it on the grid."""
        count, tolerance = len(samples), _STAMP_TOLERANCE_SECONDS * self.sampling_rate
        after_stamp = 0 if self.stamps_last_sample else count - 1
        previous = self._previous or _Placement(stamp, count - 1 - after_stamp, -1.0, -1.0, 1.0)
        unbroken_end = previous.end + count
        if (elapsed := self._seconds_between(previous.stamp, stamp)) is None:
            self.restarts += 1
            stated_end = unbroken_end + max(count, round(_RESTART_GAP_SECONDS * self.sampling_rate))
        else:
            stated_end = previous.stamp_position + elapsed * self.sampling_rate + after_stamp
        excess, margin = stated_end - unbroken_end, max(count / 2, tolerance)
        if excess < -margin:  # a repeat: its time has been covered already
            return
        if follows_gap := excess > margin:
            end = previous.end_after_gap(stated_end)
            spacing = min(previous.spacing, (end - previous.end) / count)  # packets must not overlap
        else:
            end = min(max(unbroken_end, stated_end - tolerance), stated_end + tolerance)
            spacing = (end - previous.end) / count
        self._previous = _Placement(stamp, stated_end - after_stamp, stated_end, end, spacing)
        positions = end - spacing * np.arange(count - 1, -1, -1)
        block = self._resampler.add(positions, samples, np.zeros(count, bool), follows_gap=follows_gap)
        self.lose(block.lost)
        self.emit(block.samples)

    def _seconds_between(self, earlier: int, later: int) -> float | None:
        """The time between two stamps of a clock that wraps, or None if only a restart explains them."""
        half = 1 << (self.stamp_bits - 1)
        seconds = ((later - earlier + half) % (2 * half) - half) / self.ticks_per_second
        return seconds if -_MAX_REPEAT_SECONDS < seconds < _MAX_LOSS_SECONDS else None


class PolarDecoder(WearableDecoder):
    """`00`, the u64 nanoseconds of the last sample, `00`, then signed 24-bit microvolts; little-endian."""

    rates = (130,)
    ticks_per_second, stamp_bits, stamps_last_sample = 10**9, 64, True
    stop_command = b"\x03\x00"
    millivolts_per_count = 0.001
    bits = 24

    _STARTED = (0, 6)  # success, and "already in that state"
    _REFUSALS: ClassVar[dict[int, str]] = {
        **dict.fromkeys((2, 3), "it has no ECG; of Polar's sensors, use an H10"),
        10: "this adapter's packets are too small (MTU); use one of Bluetooth 4.2 or later",
    }

    def start_steps(self) -> Sequence[Step]:
        # Start, ECG, then two settings of one u16 each: the sampling rate, and a resolution of 14 bits.
        return [Step(b"\x02\x00" + struct.pack("<BBHBBH", 0, 1, 130, 1, 1, 14))]

    def take(self, notification: bytes) -> bool:
        if notification[:1] == b"\xf0" and len(notification) >= 4:  # a reply: command, measurement, status
            if notification[1:3] == b"\x02\x00" and (status := notification[3]) not in self._STARTED:
                other = f"it answered with error {status}; close other programs that use it"
                self.refusal = self._REFUSALS.get(status, other)
            return True
        if len(notification) < 13 or notification[0] or notification[9] or (len(notification) - 10) % 3:
            return False
        padded = np.zeros(((len(notification) - 10) // 3, 4), np.uint8)
        padded[:, 1:] = np.frombuffer(notification, np.uint8, offset=10).reshape(-1, 3)
        self.add_packet(int.from_bytes(notification[1:9], "little"), (padded.view("<i4")[:, 0] >> 8) * 1.0)
        return True


class MovesenseDecoder(WearableDecoder):
    """`02`, the subscription's reference, u32 milliseconds, then i32 counts; little-endian."""

    rates = (128, 125, 200, 250, 256, 500, 512)
    ticks_per_second, stamp_bits, stamps_last_sample = 1000, 32, False
    millivolts_per_count = 1000 / 20 / 2**17
    bits = 32

    _REFERENCE = b"\x63"  # ours to choose; the device repeats it
    stop_command = b"\x02" + _REFERENCE

    def start_steps(self) -> Sequence[Step]:
        return [Step(b"\x01" + self._REFERENCE + f"/Meas/ECG/{self.sampling_rate:g}".encode())]

    def take(self, notification: bytes) -> bool:
        kind, body = notification[:2], notification[2:]
        if kind == b"\x01" + self._REFERENCE and len(body) >= 2:
            # An HTTP status, which firmware versions send in either byte order.
            status = min(int.from_bytes(body[:2], "little"), int.from_bytes(body[:2], "big"))
            if status >= 300:
                self.refusal = f"it answered with status {status}; try another --rate, or newer firmware"
            return True
        if kind != b"\x02" + self._REFERENCE or len(body) < 8 or len(body) % 4:
            return False
        self.add_packet(int.from_bytes(body[:4], "little"), np.frombuffer(body, "<i4", offset=4) * 1.0)
        return True
