"""NeuroSky BMD101."""

import numpy as np

from ecg_edge_bridge.protocols.base import Encoder, Flags, Floats, to_counts
from ecg_edge_bridge.protocols.framing import INCOMPLETE, INVALID, PacketDecoder

_RATE = 512
_SYNC = b"\xaa\xaa"
_MAX_PAYLOAD = 169
_EXTENDED, _QUALITY, _HEART_RATE, _ECG = 0x55, 0x02, 0x03, 0x80
_ECG_PACKET_BYTES = 8
_SIMULATED_MILLIVOLTS_PER_COUNT = 0.0005


def _packet(payload: bytes) -> bytes:
    return _SYNC + bytes([len(payload)]) + payload + bytes([~sum(payload) & 0xFF])


class Bmd101Encoder(Encoder):
    def __init__(self, sampling_rate: float, variant: str | None = None) -> None:
        super().__init__(_RATE, variant)
        self._lead_off = False

    def encode(self, millivolts: Floats, lead_off: Flags) -> bytes:
        flags = lead_off[np.isfinite(millivolts)].tolist()
        numbers, values = self.number(millivolts)
        counts = to_counts(values, _SIMULATED_MILLIVOLTS_PER_COUNT, 16, signed=True).tolist()
        packets = []
        for number, count, off in zip(numbers.tolist(), counts, flags, strict=True):
            if number % _RATE == 0 or off != self._lead_off:
                packets.append(_packet(bytes([_QUALITY, 0 if off else 200, _HEART_RATE, 70])))
                self._lead_off = off
            packets.append(_packet(bytes([_ECG, 2]) + count.to_bytes(2, "big", signed=True)))
        return b"".join(packets)


class Bmd101Decoder(PacketDecoder):
    """`AA AA`, a length, rows of code and value, a checksum. There is no counter."""

    bauds = (57600,)
    encoder = Bmd101Encoder
    sampling_rate = _RATE
    rate_basis = "fixed"
    bits = 16
    header = _SYNC

    def __init__(self, *, channel: str | None = None, sampling_rate: float | None = None) -> None:
        super().__init__(channel=channel, sampling_rate=sampling_rate)
        self._samples: list[int] = []
        self._lead_off = False
        self._discarded_before: int | None = None

    def parse(self, buffer: bytes, start: int, final: bool) -> int:
        if len(buffer) < start + 3:
            return INCOMPLETE
        if not 0 < buffer[start + 2] <= _MAX_PAYLOAD:
            return INVALID
        end = start + 4 + buffer[start + 2]
        if len(buffer) < end:
            return INCOMPLETE
        payload = buffer[start + 3 : end - 1]
        if ~sum(payload) & 0xFF != buffer[end - 1]:
            return INVALID
        # A packet that lost a byte ends in the next one's AA, which one time in 256 is the right sum.
        if buffer[end - 1] == _SYNC[0]:
            if len(buffer) < end + 2 and not final:
                return INCOMPLETE
            if not _SYNC.startswith(buffer[end : end + 2]):
                return INVALID
        rows = _rows(payload)
        if rows is None:
            return INVALID
        for code, value in rows:
            if code == _ECG and len(value) == 2:
                self._count_losses()
                self._samples.append(int.from_bytes(value, "big", signed=True))
            elif code == _QUALITY:
                self.release()
                self._lead_off = value[0] == 0
        return end - start

    def release(self) -> None:
        self.emit(self._samples, self._lead_off)
        self._samples = []

    def _count_losses(self) -> None:
        """With no counter, the loss is reckoned from the bytes discarded since the last sample."""
        if self._discarded_before not in (None, self.discarded):
            self.release()
            self.lose(round((self.discarded - (self._discarded_before or 0)) / _ECG_PACKET_BYTES))
        self._discarded_before = self.discarded


def _rows(payload: bytes) -> list[tuple[int, bytes]] | None:
    """Each row's code and value, leaving out extended codes; None if the rows do not fill the payload."""
    rows, at, extended = [], 0, False
    while at + 1 < len(payload):
        code = payload[at]
        if code == _EXTENDED:
            at, extended = at + 1, True
            continue
        start, size = (at + 1, 1) if code < 0x80 else (at + 2, payload[at + 1])
        if not extended:
            rows.append((code, payload[start : start + size]))
        at, extended = start + size, False
    return rows if at == len(payload) else None
