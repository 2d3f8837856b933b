"""Beats at 360 Hz in units of the patient's usual beat.

Unlike a window that is normalised alone, these keep an unusual beat's size and still ignore the gain.
"""

import numpy as np
from numpy.typing import NDArray

from ecg_edge.errors import InputError
from ecg_edge.features.history import LONGEST_RR, MOST_LATER, DecisionPoints, Floats, Needs
from ecg_edge.features.options import check_options, check_shape, column_length, number_option
from ecg_edge.model_spec import InputSpec
from ecg_edge.rates import CORE_RATE

_SIZING_BEATS = 9
_MOST_BEATS, _LONGEST_TICKS = 33, 2 * CORE_RATE
# Values are clipped at this many usual spans, since a spike would coarsen an integer input's scale.
_LIMIT = 3.0


def _window(entry: InputSpec, rate: float, length: int) -> tuple[int, int]:
    """How many ticks of a beat's window precede the R peak, and the window's whole length."""
    if rate != CORE_RATE or length > _LONGEST_TICKS:
        raise InputError(
            f"the input {entry.name!r} has {length} samples a beat at {rate:g} Hz: "
            f"{entry.feature} gives up to {_LONGEST_TICKS} at {CORE_RATE} Hz"
        )
    return round(number_option(entry, "before", 0.4 * length / rate, 0, length / rate) * rate), length


def signal_needs(before: int, length: int, earlier: int = _SIZING_BEATS - 1) -> Needs:
    """How much signal `scaled` reads on each side of a beat."""
    return Needs(before=before + round(earlier * LONGEST_RR * CORE_RATE), after=length - before)


def _neighbours(
    points: DecisionPoints, before: int, length: int, earlier: int, later: int, lead: int
) -> Floats:
    """The window of each beat and of its neighbours, divided by their median peak-to-peak span.

    The result has shape (beats, earlier + 1 + later, length). The nearest neighbour stands in for a missing
    one.
    """
    ticks = points.history.beats.tick
    oldest = np.searchsorted(ticks, points.tick - round(earlier * LONGEST_RR * CORE_RATE))
    rows = points.row[:, None] + np.arange(-earlier, later + 1)
    rows = np.clip(rows, oldest[:, None], (points.row + points.later)[:, None])
    windows = points.history.waveforms(ticks[rows] - before, length, lead).astype(np.float32)
    usual = np.maximum(np.median(np.ptp(windows, axis=2), axis=1), 1)
    return np.clip(windows / usual[:, None, None], -_LIMIT, _LIMIT)


def scaled(points: DecisionPoints, before: int, length: int, lead: int = 1) -> Floats:
    """A row for each beat, divided by the median peak-to-peak span of that beat and the eight before it."""
    return _neighbours(points, before, length, _SIZING_BEATS - 1, 0, lead)[:, -1]


def scaled_beat_needs(entry: InputSpec, rate: float) -> Needs:
    needs = signal_needs(*_window(entry, rate, column_length(entry, ("before", "lead"))))
    return Needs(needs.before, needs.after, leads=number_option(entry, "lead", 1, 1, 2))


def scaled_beat(points: DecisionPoints, entry: InputSpec, rate: float) -> Floats:
    beats = scaled(points, *_window(entry, rate, entry.shape[0]), entry.options.get("lead", 1))
    return beats.reshape(-1, *entry.shape)


def _series(entry: InputSpec, rate: float) -> tuple[int, int, int, int, NDArray[np.intp] | slice]:
    """The checked options of `beat_series`.

    They are the ticks before the R peak, the ticks in all, the numbers of earlier and later beats, and which
    samples of a beat are kept.
    """
    check_shape(
        entry,
        len(entry.shape) == 2 and entry.shape[0] <= _MOST_BEATS,
        f"(up to {_MOST_BEATS} beats, samples)",
    )
    check_options(entry, ("before", "after", "length", "samples"))
    count, width = entry.shape
    later = number_option(entry, "after", 0, 0, min(count - 1, MOST_LATER))
    before, length = _window(entry, rate, number_option(entry, "length", width, 1, _LONGEST_TICKS))
    kept = entry.options.get("samples", range(length))
    if (
        not isinstance(kept, list | range)
        or len(kept) != width
        or any(type(at) is not int or not 0 <= at < length for at in kept)
    ):
        raise InputError(
            f"the input {entry.name!r} needs samples = a list of {width} positions from 0 to {length - 1}"
        )
    return before, length, count - 1 - later, later, np.array(kept) if isinstance(kept, list) else slice(None)


def beat_series_needs(entry: InputSpec, rate: float) -> Needs:
    before, length, earlier, later, _ = _series(entry, rate)
    needs = signal_needs(before, length, earlier)
    return Needs(needs.before, needs.after, later_beats=later, whole=True)


def beat_series(points: DecisionPoints, entry: InputSpec, rate: float) -> Floats:
    before, length, earlier, later, kept = _series(entry, rate)
    return _neighbours(points, before, length, earlier, later, 1)[:, :, kept]
