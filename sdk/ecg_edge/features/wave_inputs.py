"""The waves model's input for each beat of a recording. core/waves/ecg_waves.h describes its columns."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecg_edge.features.scanner import Scanner, ScanUpdate
from ecg_edge.native import waves_binding
from ecg_edge.rates import CORE_RATE

PARTS = ("before", "P rise", "P fall", "PQ", "QRS", "QRS without P", "T rise", "T fall", "after", "noise")
"""The classes of a waves model, in the order of the header's ECG_PART constants."""
INPUT_SHAPE = (waves_binding.ECG_WAVES_STEPS, waves_binding.ECG_WAVES_CHANNELS)
STEP_SECONDS = (
    4 * np.arange(waves_binding.ECG_WAVES_STEPS) + 1.5 - waves_binding.ECG_WAVES_BEFORE
) / CORE_RATE
"""From the R peak to the middle of each row of the model's input and output."""

# A beat waits for this much later signal, which covers its furthest neighbour, the beat after that one, and
# the detector's delay.
_CONTEXT = 25 * CORE_RATE
_BATCH = 256


def _updates(blocks: Iterable[ArrayLike], sampling_rate: float) -> Iterator[ScanUpdate]:
    scanner = Scanner(sampling_rate, {}, trace=True)
    for block in blocks:
        yield from scanner.push(block)
    yield from scanner.push((), final=True)


def beat_inputs(
    blocks: Iterable[ArrayLike], sampling_rate: float, *, averaged: bool = False
) -> Iterator[tuple[NDArray[np.float64], NDArray[np.int8]]]:
    """Batches of R peaks in seconds, and their inputs. Memory does not grow with the recording.

    With `averaged`, the average of the beats that are like each one stands in for it, as it does live.
    """
    # `clean` begins at `first_tick` of the stretch, and the first `done` of `peaks` have been yielded.
    clean, peaks, first_tick, done = np.empty(0, np.int32), np.empty(0, np.int64), 0, 0
    for update in _updates(blocks, sampling_rate):
        start, ends = update.stretch.start, update.stretch.end_sample is not None
        clean, peaks = np.concatenate([clean, update.trace]), np.append(peaks, update.detections)
        length = first_tick + len(clean)
        known = (peaks[peaks < length] - first_tick).astype(np.int32)
        ready = len(known) if ends else int(np.searchsorted(peaks, length - _CONTEXT))
        if ready > done:
            margin = np.zeros(waves_binding.ECG_WAVES_TICKS, np.int32)
            padded = np.concatenate([margin, clean, margin])
            for first in range(done, ready, _BATCH):
                end = min(first + _BATCH, ready)
                rows = np.frombuffer(waves_binding.beat_inputs(padded, known, first, end, averaged), np.int8)
                yield start + peaks[first:end] / CORE_RATE, rows.reshape(-1, *INPUT_SHAPE)
        if ends:
            clean, peaks, first_tick, done = clean[:0], peaks[:0], 0, 0
        else:
            clean = clean[-2 * _CONTEXT :]
            first_tick = length - len(clean)
            dropped = int(np.searchsorted(peaks, first_tick))
            peaks, done = peaks[dropped:], ready - dropped


def all_beat_inputs(
    samples: ArrayLike, sampling_rate: float, *, averaged: bool = False
) -> tuple[NDArray[np.float64], NDArray[np.int8]]:
    """The batches of `beat_inputs`, joined."""
    none = np.empty(0), np.empty((0, *INPUT_SHAPE), np.int8)
    times, inputs = zip(none, *beat_inputs([samples], sampling_rate, averaged=averaged), strict=True)
    return np.concatenate(times), np.concatenate(inputs)
