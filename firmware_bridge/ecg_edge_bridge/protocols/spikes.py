"""Catching samples that were damaged on the wire, in protocols whose frames cannot show it."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ecg_edge_bridge.protocols.base import Block, Floats

_HISTORY = 2048  # samples: at least two beats at the highest rate that a board uses
_MIN_HISTORY = 256
_REACH = 2  # neighbours on each side by which a sample is judged
_SHARPER_ON_A_CLEAN_LINK, _SHARPER_ON_A_FAULTY_LINK = 20.0, 2.0  # times the sharpest bend in the history
_SHARPER_THAN_NEIGHBOURS = 4.0


def _bends(samples: Floats) -> Floats:
    """How far each sample lies from the line between its neighbours."""
    return np.abs(samples[1:-1] - (samples[:-2] + samples[2:]) / 2)


class SpikeScreen:
    """Replaces with NaN a lone sample on a smooth curve that is far sharper than anything recent.

    A front-end's filters spread even a QRS over several samples; one wrong byte moves exactly one, and a
    detector would take it for a beat. Until the link has lost or damaged a sample, only gross spikes go, so
    that a recording's own glitches pass. The output is two samples late and does not depend on chunking.
    """

    def __init__(self) -> None:
        self.rejected = 0
        self._samples = np.full(_REACH, np.nan)
        """The history, then the samples that wait for their later neighbours."""
        self._lead_off = np.zeros(_REACH, bool)
        """The flags of the waiting samples, and of `_REACH` samples before them."""
        self._seen = 0
        self._limit = _SHARPER_ON_A_CLEAN_LINK

    def screen(self, blocks: Iterable[Block]) -> list[Block]:
        screened = []
        for block in blocks:
            if block.lost:
                screened += self.flush()
                self._limit = _SHARPER_ON_A_FAULTY_LINK
            screened.append(self._push(block))
        return [block for block in screened if block.span]

    def flush(self) -> list[Block]:
        """Release the samples that wait for later ones."""
        held = len(self._lead_off) - _REACH
        if not held:
            return []
        block = Block(0, self._samples[-held:], self._lead_off[-held:])
        self._samples = np.append(self._samples, np.full(_REACH, np.nan))
        self._lead_off = np.zeros(_REACH, bool)
        return [block]

    def _push(self, block: Block) -> Block:
        # The samples from `first` to `end` have all their neighbours now, and are judged and given out.
        first = len(self._samples) - (len(self._lead_off) - _REACH)
        offset = first - _REACH  # of the flags within the samples
        samples = np.concatenate([self._samples, block.samples])
        lead_off = np.concatenate([self._lead_off, block.lead_off])
        end = max(first, len(samples) - _REACH)
        forgotten = self._seen - len(self._samples)
        with np.errstate(over="ignore", invalid="ignore"):
            suspects = (first + _suspects(samples[offset:])).tolist()
            while suspects:
                at = suspects.pop(0)
                if forgotten + at >= _MIN_HISTORY and self._is_spike(samples, at):
                    samples[at] = np.nan
                    self.rejected += 1
                    self._limit = _SHARPER_ON_A_FAULTY_LINK
                    suspects = sorted({*suspects, *range(at + 1, min(end, at + 1 + _REACH))})
        self._seen += len(block.samples)
        self._samples, self._lead_off = samples[max(0, end - _HISTORY) :], lead_off[end - first :]
        return Block(block.lost, samples[first:end], lead_off[_REACH : _REACH + end - first])

    def _is_spike(self, samples: Floats, at: int) -> bool:
        history, around = samples[max(0, at - _HISTORY) : at], samples[at - _REACH : at + _REACH + 1]
        if np.isnan(around).any():  # beside a loss there is no curve to go by, only the signal's range
            distance = np.fmin.reduce(np.abs(np.delete(around, _REACH) - samples[at]))
            return bool(distance > self._limit * (np.fmax.reduce(history) - np.fmin.reduce(history)) > 0)
        return bool(_bends(around)[1] > self._limit * np.fmax.reduce(_bends(history), initial=0.0) > 0)


def _suspects(samples: Floats) -> NDArray[np.intp]:
    """The samples worth judging, counted from the third: lone outliers, and those beside a loss."""
    middle = (samples[1:-3] + samples[3:-1]) / 2
    left = np.abs(samples[1:-3] - (samples[:-4] + middle) / 2)
    right = np.abs(samples[3:-1] - (samples[4:] + middle) / 2)
    is_ordinary = np.abs(samples[2:-2] - middle) <= _SHARPER_THAN_NEIGHBOURS * np.maximum(left, right)
    return np.flatnonzero(~is_ordinary & ~np.isnan(samples[2:-2]))
