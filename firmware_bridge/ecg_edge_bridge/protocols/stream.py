"""The path from bytes to samples of one or two leads: a decoder, then a screen for damaged samples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge_bridge.protocols.base import Block, Decoder
from ecg_edge_bridge.protocols.spikes import SpikeScreen

_MAX_SKEW = 4  # samples by which one lead's decoder may lag behind the other's
_MAX_SKEW_AT_START = 4096  # the same, until both have given their first samples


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
    """Decodes one lead and screens it, for live sources and captures alike."""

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


class TwoLeadStream(SampleStream):
    """Blocks of shape (n, 2). `second_channel` is a name, a position, or "auto" for the next channel.

    Each lead has a decoder of its own, so any protocol with several channels can give a second lead.
    """

    def __init__(self, decoder: Decoder, second_channel: str) -> None:
        from ecg_edge.readers import channels  # slow to import, and a single lead does not need it

        super().__init__(decoder)
        if decoder.starts_one_channel:
            raise InputError(
                "this board is started with one channel, but the beat model reads two: "
                "choose another, such as bilstm-attention-1lead"
            )
        takes_next = second_channel == channels.NEXT
        with channels.naming_second_channel():
            other = type(decoder)(
                channel=decoder.wanted_channel if takes_next else second_channel,
                sampling_rate=decoder.wanted_rate,
            )
        other.takes_next_channel = takes_next
        self._second, self._pair = SampleStream(other), LeadPair()

    @property
    def second_channel(self) -> str | None:
        return self._second.decoder.channel

    def feed(self, data: bytes) -> list[Block]:
        return self._joined(super().feed(data), lambda: self._second.feed(data))

    def release(self) -> list[Block]:
        return self._joined(super().release(), self._second.release)

    def flush(self) -> list[Block]:
        return self._joined(super().flush(), self._second.flush, final=True)

    def _joined(
        self, first: list[Block], read: Callable[[], list[Block]], *, final: bool = False
    ) -> list[Block]:
        """Pair `first` with the blocks of the second lead that `read` returns."""
        from ecg_edge.readers import channels

        with channels.naming_second_channel():
            second = read()
        other = self._second.decoder
        if first and second and other.channel == self.decoder.channel:
            raise (
                channels.no_second_lead()
                if other.takes_next_channel
                else channels.same_lead_twice(other.channel)
            )
        return self._pair.join(first, second, final=final)


class LeadPair:
    """Joins blocks into ones of shape (n, 2). The first lead keeps the time; the second is fitted to it."""

    def __init__(self) -> None:
        self._waiting: list[Block] = []
        self._second: list[Block] = []
        self._begun = False

    def join(self, first: list[Block], second: list[Block], *, final: bool = False) -> list[Block]:
        self._waiting += first
        self._second += second
        self._begun |= bool(first and second)
        spans = [sum(block.span for block in blocks) for blocks in (self._waiting, self._second)]
        # Damaged bytes can cost one decoder more samples than the other. That must not add up.
        if final or abs(spans[0] - spans[1]) > (_MAX_SKEW if self._begun else _MAX_SKEW_AT_START):
            self._second = _split_at([*self._second, Block.gap(spans[0])], spans[0])[0]
            spans[1] = spans[0]
        ready, self._waiting = _split_at(self._waiting, min(spans))
        return [self._with_second_lead(block) for block in ready]

    def _with_second_lead(self, block: Block) -> Block:
        others, self._second = _split_at(_split_at(self._second, block.lost)[1], len(block.samples))
        if not others:
            return block
        samples = np.concatenate([np.append(np.full(each.lost, np.nan), each.samples) for each in others])
        flags = np.concatenate([np.append(np.zeros(each.lost, bool), each.lead_off) for each in others])
        return Block(block.lost, np.column_stack([block.samples, samples]), block.lead_off | flags)


def _split_at(blocks: list[Block], span: int) -> tuple[list[Block], list[Block]]:
    """The first `span` sampling intervals, and the rest."""
    taken, rest = [], []
    for block in blocks:
        taken.append(block.head(span))
        rest.append(block.after(span))
        span -= taken[-1].span
    return [block for block in taken if block.span], [block for block in rest if block.span]


def open_stream(decoder: Decoder, second_channel: str | None) -> SampleStream:
    return SampleStream(decoder) if second_channel is None else TwoLeadStream(decoder, second_channel)
