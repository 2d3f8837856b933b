"""The first seconds of a stream, kept while its sampling rate is measured."""

from dataclasses import dataclass

import numpy as np

from ecg_edge_bridge.protocols import Block, Decoder
from ecg_edge_bridge.rate_meter import RateMeter, choose_rate
from ecg_edge_bridge.timeline import lead_off_block

_MEASURING_SECONDS = 4.0
_ENOUGH_SECONDS = 1.5
_PAUSE_SECONDS = 1.0
_SILENCE_SECONDS = 6.0
_MAX_SAMPLES = 1 << 18
_RATE_OF_NOTHING = 250.0


@dataclass
class _Interval:
    """A time whose number of samples waits for the rate; `received` of them did arrive."""

    seconds: float
    lead_off: bool
    received: int = 0


class Opening:
    """Collects blocks, with the times at which they came, until `is_complete`. It does no I/O."""

    def __init__(self, decoder: Decoder, blocks: list[Block], now: float) -> None:
        self._decoder, self._meter, self._arrived = decoder, RateMeter(), now
        self._parts: list[Block | _Interval] = list(blocks)
        self._count = 0
        self._interrupted = False
        self.waits_for_leads = False

    def add(self, blocks: list[Block], now: float) -> None:
        if not blocks:
            return
        elapsed, self._arrived, size = now - self._arrived, now, sum(block.span for block in blocks)
        # Text's `!` lines are shorter than its numbers, so they come faster where the wire sets the pace.
        self.waits_for_leads = not self._decoder.sampling_rate and any(b.lead_off.any() for b in blocks)
        if self.waits_for_leads or elapsed > _PAUSE_SECONDS:
            self._interrupted = self._meter.seconds >= _ENOUGH_SECONDS
            self._meter = self._meter if self._interrupted else RateMeter()
        else:
            self._meter.add(now, size)
        if self.waits_for_leads and all(block.lead_off.all() for block in blocks):
            last = self._parts[-1] if self._parts else None
            if isinstance(last, _Interval) and last.lead_off:
                last.seconds += elapsed
            else:
                self._parts.append(_Interval(elapsed, lead_off=True))
            return
        if elapsed > _PAUSE_SECONDS:
            self._parts.append(_Interval(elapsed, lead_off=False, received=size))
        self._parts += blocks
        self._count += size

    def is_complete(self, now: float) -> bool:
        timed = self._interrupted or self._meter.seconds >= _MEASURING_SECONDS
        return (
            timed
            or self._is_announced()
            or self._count > _MAX_SAMPLES
            or now - self._arrived > _SILENCE_SECONDS
        )

    def choose_rate(self, *, may_be_replay: bool) -> tuple[float, str]:
        """The rate, and how it was arrived at."""
        if self._is_announced():
            return self._decoder.sampling_rate or 0, "announced by the board"
        if self.waits_for_leads and not self._interrupted:
            return _RATE_OF_NOTHING, "arbitrary, as the leads were not on long enough to time"
        return choose_rate(self._meter.rate(), self._decoder, may_be_replay=may_be_replay)

    def blocks(self, rate: float) -> list[Block]:
        blocks, level = [], np.empty(0)
        for part in self._parts:
            if isinstance(part, Block):
                blocks.append(part)
                level = part.samples[-1:]
            elif part.lead_off:
                blocks.append(lead_off_block(round(part.seconds * rate), level))
            elif (missing := round(part.seconds * rate) - part.received) > _PAUSE_SECONDS * rate / 2:
                blocks.append(Block.gap(missing))
        return blocks

    def _is_announced(self) -> bool:
        return self._decoder.rate_basis == "announced" and self._decoder.sampling_rate is not None
