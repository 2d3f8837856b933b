"""The default rhythm model's inputs: the beats of the last 30 s, their mean shape, and statistics of both."""

import numpy as np
from numpy.typing import NDArray

from ecg_edge.features.scaling import centred, prominence, squash
from ecg_edge.native import WINDOW_SHAPE, Measure
from ecg_edge.pipeline.history import TYPICAL_RR, Floats, Moments, Ticks, earlier_rows, filled, quantiles
from ecg_edge.rates import CORE_RATE

WINDOW_SECONDS = 30
BEATS = 64
"""Above 128 beats a minute the window holds more, and the oldest are left out."""

TIMING_CHANNELS = 5
SEQUENCE_MEASURES = [
    Measure.QRS_LIKENESS,
    Measure.OWN_LIKENESS,
    Measure.OWN_SHARE,
    Measure.LOG_SIZE,
    Measure.LOG_SHARPNESS,
    Measure.P_LIKENESS,
    Measure.P_REPEATS,
    Measure.LOG_P_ERROR,
    Measure.T_LIKENESS,
]
SEQUENCE_SHAPE = (BEATS, TIMING_CHANNELS + len(SEQUENCE_MEASURES) + 2)
MEAN_BEAT_SHAPE = (WINDOW_SHAPE[0], 2)
TIMING_STATISTICS = 21
STATISTICS_SIZE = TIMING_STATISTICS + len(Measure) + 4

_NORMAL_LIKENESS = 0.9  # to the dominant template, from which a beat counts as one of its kind


def first_rows(moments: Moments, ticks: int, most: int) -> Ticks:
    """Row of the first beat within `ticks` of each window's end, going back `most` beats at most."""
    first = np.searchsorted(moments.history.beats.tick, moments.tick - ticks)
    return np.clip(first, moments.row + 1 - most, moments.row + 1)


def window_rows(
    column: NDArray[np.generic], moments: Moments, ticks: int = WINDOW_SECONDS * CORE_RATE, most: int = BEATS
) -> Floats:
    """A column's values for the beats of each window, right-aligned, with NaN before the first."""
    values = earlier_rows(column, moments.row, most)
    values[np.arange(most) < (most - 1 - moments.row + first_rows(moments, ticks, most))[:, None]] = np.nan
    return values


def window_means(column: NDArray[np.integer], first: Ticks, last: Ticks) -> Floats:
    """Means of rows `first` to `last`. Integer sums cannot depend on where the table begins."""
    sums = np.zeros((len(column) + 1, *column.shape[1:]), np.int32)
    np.cumsum(column, axis=0, dtype=np.int32, out=sums[1:])
    return (sums[last + 1] - sums[first]).astype(np.float32) / np.maximum(last + 1 - first, 1).astype(
        np.float32
    )[:, None]


def mean_measures(measures: Floats, first: Ticks, last: Ticks) -> Floats:
    """`window_means` of centred measures, squashed and taken to 8 fractional bits."""
    return window_means((squash(measures) * 256).astype(np.int16), first, last) / np.float32(256)


def beat_sequence(moments: Moments) -> Floats:
    """A row for each beat: its RR interval in five forms, and its likeness to the patient's templates."""
    beats = moments.history.beats
    cut = len(beats.measures)
    interval = np.log2(beats.rr[:cut])
    step = np.diff(interval, prepend=np.float32(np.nan))
    timing = (
        np.where(np.isnan(interval), interval, np.float32(3)),
        2 * interval + 0.7,
        6 * step,
        20 * np.abs(step),
        5 * (interval - np.log2(beats.usual_rr[:cut])),
    )
    columns = (
        np.stack(timing, axis=1),
        centred(beats.measures)[:, SEQUENCE_MEASURES],
        prominence(beats.strength[:cut])[:, :2],
    )
    table = np.concatenate(
        [squash(np.concatenate(columns, axis=1)), np.zeros((1, SEQUENCE_SHAPE[1]), np.float32)]
    )
    rows = moments.row[:, None] + np.arange(1 - BEATS, 1)
    return table[np.where(rows < first_rows(moments, WINDOW_SECONDS * CORE_RATE, BEATS)[:, None], -1, rows)]


def mean_beat(moments: Moments) -> Floats:
    """The mean of the window's dominant beats, and how far they stray from their template."""
    beats = moments.history.beats
    normal = np.flatnonzero(beats.measures[:, Measure.QRS_LIKENESS] >= _NORMAL_LIKENESS)
    first = np.searchsorted(normal, first_rows(moments, WINDOW_SECONDS * CORE_RATE, BEATS))
    last = np.searchsorted(normal, moments.row, "right") - 1
    windows = beats.windows[normal]
    shape, stray = (
        window_means(windows[:, :, 0], first, last),
        window_means(np.abs(windows[:, :, 2]), first, last),
    )
    return np.stack([shape / 127, np.minimum(stray / 64, 1)], axis=2)


def rhythm_statistics(moments: Moments) -> Floats:
    """Quantiles of the RR intervals and of their changes, then the means of the beats' measures."""
    beats = moments.history.beats
    cut = len(beats.measures)
    first = first_rows(moments, WINDOW_SECONDS * CORE_RATE, BEATS)
    intervals = window_rows(np.log2(beats.rr), moments)
    normal = window_rows(beats.measures[:, Measure.QRS_LIKENESS], moments) >= _NORMAL_LIKENESS
    steps = np.abs(intervals[:, 1:] - intervals[:, :-1])
    normal_steps = np.where(
        normal[:, 2:] & normal[:, 1:-1] & normal[:, :-2], steps[:, 1:], np.float32(np.nan)
    )
    # In bigeminy and trigeminy an interval differs from the last but repeats the second or third last.
    repeats = np.fmin(
        steps[:, 2:],
        np.fmin(np.abs(intervals[:, 3:] - intervals[:, 1:-2]), np.abs(intervals[:, 3:] - intervals[:, :-3])),
    )
    *spread, middle = quantiles(intervals, (0.0, 0.1, 0.25, 0.75, 0.9, 1.0, 0.5), float(np.log2(TYPICAL_RR)))
    changes = (
        *quantiles(steps, (0.25, 0.5, 0.75, 0.9, 1.0), 0.05),
        *quantiles(normal_steps, (0.25, 0.5, 1.0), 0.05),
        *quantiles(repeats, (0.5, 0.8), 0.05),
    )
    count = (moments.row + 1 - first).astype(np.float32)
    timing = (
        *(5 * (each - middle) for each in spread),
        *(0.7 * np.log2(each + np.float32(0.008)) + 2.5 for each in changes),
        6 * (middle + np.float32(np.log2(100 / 60))),  # zero where tachycardia begins
        6 * (middle + np.float32(np.log2(50 / 60))),  # and bradycardia
        2 * middle + 0.7,
        count / 16 - 2,
        8 * (1 - np.count_nonzero(normal, axis=1).astype(np.float32) / np.maximum(count, 1)),
    )
    measures = np.concatenate([centred(beats.measures), prominence(beats.strength[:cut])], axis=1)
    means = mean_measures(measures, first, moments.row)
    return np.concatenate([squash(np.stack(timing, axis=1)), means], axis=1)


def covered_seconds(moments: Moments) -> Floats:
    """How much of each window lies within unbroken RR intervals."""
    return filled(window_rows(moments.history.beats.rr, moments)).sum(axis=1)
