"""A decoder's samples, screened, and a description of them."""

from dataclasses import dataclass

from ecg_edge_bridge.protocols import Block, Decoder
from ecg_edge_bridge.protocols.spikes import SpikeScreen


@dataclass(frozen=True)
class StreamInfo:
    """What stays the same for as long as a monitor runs."""

    port: str
    protocol: str
    channel: str
    sampling_rate: float
    millivolts_per_count: float | None = None
    bits: int | None = None
    second_channel: str | None = None


class SampleStream:
    """The one path from bytes to samples, for ports and captures alike."""

    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder
        self._screen = None if decoder.checksummed else SpikeScreen()

    @property
    def spikes(self) -> int:
        """The samples rejected as damaged."""
        return self._screen.rejected if self._screen else 0

    @property
    def second_channel(self) -> str | None:
        return None

    def feed(self, data: bytes) -> list[Block]:
        blocks = self.decoder.feed(data) if data else []
        return self._screen.screen(blocks) if self._screen else blocks

    def release(self) -> list[Block]:
        """At a pause in the stream, give up the samples that wait to be screened."""
        return self._screen.flush() if self._screen else []

    def flush(self) -> list[Block]:
        blocks = self.decoder.flush()
        return self._screen.screen(blocks) + self._screen.flush() if self._screen else blocks


def open_stream(decoder: Decoder, second_channel: str | None) -> SampleStream:
    if second_channel is None:
        return SampleStream(decoder)
    from ecg_edge_bridge.two_leads import TwoLeadStream  # it imports the file readers

    return TwoLeadStream(decoder, second_channel)
