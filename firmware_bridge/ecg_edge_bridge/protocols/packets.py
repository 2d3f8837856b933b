"""Finding packets that state their own length and end in a checksum."""

from typing import ClassVar

from ecg_edge_bridge.protocols.base import Decoder

INCOMPLETE, INVALID = -1, 0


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
