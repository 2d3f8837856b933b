"""Features for users' own models: plain windows of the clean signal, and RR intervals in seconds."""

import math

import numpy as np
from numpy.typing import NDArray

from ecg_edge import native
from ecg_edge.errors import InputError
from ecg_edge.features.history import MOST_LATER, DecisionPoints, Floats, Needs, Ticks, earlier_rows, filled
from ecg_edge.features.options import column_length
from ecg_edge.model_spec import InputSpec
from ecg_edge.rates import CORE_RATE, check_rate

_NORMALIZATIONS = ("zscore", "peak", "minmax", "none")
_LONGEST_BEAT_WINDOW, _LONGEST_SIGNAL_WINDOW = 10, 60  # seconds
_MOST_INTERVALS = 64


def window_ticks(
    entry: InputSpec, rate: float, options: tuple[str, ...], longest: int = _LONGEST_SIGNAL_WINDOW
) -> int:
    """How many ticks a window input spans, after checking its shape and options. `longest` is in seconds."""
    seconds = column_length(entry, options) / check_rate(rate)
    if seconds > longest:
        raise InputError(
            f"the input {entry.name!r} spans {seconds:g} s, but {entry.feature} spans {longest} s at most"
        )
    if entry.options.get("normalize", "zscore") not in _NORMALIZATIONS:
        raise InputError(
            f"cannot normalize by {entry.options['normalize']!r}: choose from {', '.join(_NORMALIZATIONS)}"
        )
    return math.ceil(entry.shape[0] * CORE_RATE / rate)


def beat_window_needs(entry: InputSpec, rate: float) -> Needs:
    ticks = window_ticks(entry, rate, ("before", "normalize"), _LONGEST_BEAT_WINDOW)
    seconds = entry.shape[0] / rate
    before = entry.options.get("before", 0.4 * seconds)
    if not isinstance(before, int | float) or not 0 <= before <= seconds:
        raise InputError(f"before={before!r} is outside the window: give 0 to {seconds:g} seconds")
    return Needs(before=round(before * CORE_RATE), after=ticks - round(before * CORE_RATE))


def signal_window_needs(entry: InputSpec, rate: float) -> Needs:
    return Needs(before=window_ticks(entry, rate, ("normalize",)))


def rr_intervals_needs(entry: InputSpec, rate: float) -> Needs:
    count, after = column_length(entry, ("after",)), entry.options.get("after", 1)
    if count > _MOST_INTERVALS:
        raise InputError(f"the input {entry.name!r} holds {count} intervals: the most is {_MOST_INTERVALS}")
    if not isinstance(after, int) or not 0 <= after <= min(count, MOST_LATER):
        raise InputError(
            f"after={after!r} is out of range: give 0 to {min(count, MOST_LATER)} later intervals"
        )
    return Needs(later_beats=after)


def beat_window(points: DecisionPoints, entry: InputSpec, rate: float) -> Floats:
    needs = beat_window_needs(entry, rate)
    return _windows(points, points.tick - needs.before, needs.before + needs.after, entry, rate)


def signal_window(points: DecisionPoints, entry: InputSpec, rate: float) -> Floats:
    ticks = signal_window_needs(entry, rate).before
    return _windows(points, points.tick - ticks, ticks, entry, rate)


def rr_intervals(points: DecisionPoints, entry: InputSpec, rate: float) -> Floats:
    """The intervals around each beat, in seconds.

    One that is unknown, as at the start or across a break, takes the patient's usual length.
    """
    beats, count, after = points.history.beats, entry.shape[0], entry.options.get("after", 1)
    intervals = earlier_rows(np.concatenate([beats.rr, np.full(after, np.nan)]), points.row + after, count)
    intervals[np.arange(count) >= count - after + points.later[:, None]] = np.nan
    return filled(intervals, beats.usual_rr[points.row, None]).reshape(-1, *entry.shape)


def resampled(
    points: DecisionPoints, starts: Ticks, ticks: int, rate: float, length: int
) -> NDArray[np.int32]:
    """A row of `length` samples at `rate` from the `ticks` after each start."""
    counts = points.history.waveforms(starts, ticks)
    if rate == CORE_RATE:
        return counts
    return np.stack([native.resample(row, CORE_RATE, rate, length) for row in counts])


def _windows(points: DecisionPoints, starts: Ticks, ticks: int, entry: InputSpec, rate: float) -> Floats:
    counts = resampled(points, starts, ticks, rate, entry.shape[0])
    windows, method = counts.astype(np.float64), entry.options.get("normalize", "zscore")
    if method == "none":
        windows = np.clip(windows / points.history.scale, -1e30, 1e30)
    elif method == "peak":
        windows /= np.maximum(np.abs(windows).max(axis=1, keepdims=True), 1)
    elif method == "minmax":
        windows -= windows.min(axis=1, keepdims=True)
        windows /= np.maximum(windows.max(axis=1, keepdims=True), 1)
    else:
        windows -= windows.mean(axis=1, keepdims=True)
        windows /= np.maximum(windows.std(axis=1, keepdims=True), 1)
    return windows.astype(np.float32).reshape(-1, *entry.shape)
