"""Everything that the report works out from the beats, in one pass over them."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ecg_edge.report.event_log import BeatRows, EventLog, Floats, Mask
from ecg_edge.report.hrv import MAX_NN_MS, MIN_NN_MS, Variability

RATE_BEATS = 8
"""The lowest and highest rates are means over this many intervals in a row."""
NN_TOLERANCE = 0.3
"""An interval this far from the median of its neighbours is taken for a missed or false beat."""
_NN_NEIGHBOURS = 5
_TREND_BINS = 360
_MIN_BIN_SECONDS = 2.0
_HOUR = 3600.0
_MAX_PERIODS = 49
ECTOPIC_LABELS = ("V", "S", "F", "Q")


class Bins:
    """Beats and heart rates between `edges` in seconds. A rate is NaN where there is none."""

    def __init__(self, edges: Floats) -> None:
        self.edges = edges
        count = len(edges) - 1
        self.beats = {label: np.zeros(count, np.int64) for label in ("N", *ECTOPIC_LABELS)}
        self.lowest, self.highest = np.full(count, np.nan), np.full(count, np.nan)
        self._intervals, self._seconds = np.zeros(count), np.zeros(count)

    @property
    def mean(self) -> Floats:
        return 60 * self._intervals / np.where(self._seconds > 0, self._seconds, np.nan)

    def add(self, beats: BeatRows, rr: Floats, rates: Floats) -> None:
        bins = np.clip(np.searchsorted(self.edges, beats["time"], side="right") - 1, 0, len(self.lowest) - 1)
        for label, counts in self.beats.items():
            np.add.at(counts, bins[beats["label"] == label.encode()], 1)
        np.add.at(self._intervals, bins, ~np.isnan(rr))
        np.add.at(self._seconds, bins, np.nan_to_num(rr))
        np.fmin.at(self.lowest, bins, rates)
        np.fmax.at(self.highest, bins, rates)


class BeatStatistics:
    """The report's figures about beats.

    `slowest`, `fastest` and `longest_rr` each pair a value with its time. `examples` pairs, for each ectopic
    label, the merit of its best example with that beat's time. `periods` are hours, or days for a long
    recording, and `clock_offset` is the start's seconds since midnight.

    Without `has_rate` no interval is used, since the few readable seconds of an unreadable recording prove no
    rate.
    """

    def __init__(self, log: EventLog, duration: float, clock_offset: float, *, has_rate: bool = True) -> None:
        self._has_rate = has_rate
        bins = max(1, min(_TREND_BINS, int(duration / _MIN_BIN_SECONDS)))
        self.trend = Bins(np.linspace(0, duration, bins + 1))
        self.period_seconds = _HOUR if duration < _MAX_PERIODS * _HOUR else 24 * _HOUR
        inner = np.arange(
            self.period_seconds - clock_offset % self.period_seconds, duration, self.period_seconds
        )
        self.periods = Bins(np.array([0.0, *inner, duration]))
        self.variability = Variability()
        self.slowest: tuple[float, float] | None = None
        self.fastest: tuple[float, float] | None = None
        self.longest_rr: tuple[float, float] | None = None
        self.examples: dict[str, tuple[float, float]] = {}
        for beats, counted in log.beat_chunks():
            self._add(log, beats, counted)

    def _add(self, log: EventLog, beats: BeatRows, counted: slice) -> None:
        """Only `beats[counted]` count. The rest are their neighbours, which belong to other chunks."""
        times = beats["time"]
        is_readable = ~log.rhythm.is_in(times, "UNREADABLE", "VF") & self._has_rate
        rr = np.where(is_readable, beats["rr"], np.nan)
        rates = 60 / _with_neighbours(rr, RATE_BEATS // 2 - 1, RATE_BEATS // 2).mean(axis=1)
        for bins in (self.trend, self.periods):
            bins.add(beats[counted], rr[counted], rates[counted])
        self.slowest = _extreme(self.slowest, rates[counted], times[counted], -1)
        self.fastest = _extreme(self.fastest, rates[counted], times[counted], 1)
        self.longest_rr = _extreme(self.longest_rr, rr[counted], times[counted], 1)

        is_clean = is_readable & ~log.signal.is_in(times, "noisy", "clipped", "lead_off", "gap")
        is_normal = beats["label"] == b"N"
        # The best example is a sure one, in clean signal, between normal beats.
        merit = (
            beats["probability"]
            + 2 * is_clean
            + np.nansum(_with_neighbours(is_normal * 1.0, 1, 1), axis=1) / 4
        )
        for label in ECTOPIC_LABELS:
            merits = np.where(beats["label"] == label.encode(), merit, np.nan)
            if best := _extreme(self.examples.get(label), merits[counted], times[counted], 1):
                self.examples[label] = best

        nn = _nn_intervals(rr, is_normal & is_clean & ~log.rhythm.is_in(times, "AF"))
        previous, kept = _with_neighbours(nn, 1, 0)[:, 0], ~np.isnan(nn[counted])
        self.variability.add(times[counted][kept], nn[counted][kept], previous[counted][kept])


def _with_neighbours(values: Floats, before: int, after: int) -> Floats:
    """A row for each value, which holds it and its neighbours, with NaN beyond the ends."""
    return sliding_window_view(np.pad(values, (before, after), constant_values=np.nan), before + 1 + after)


def _extreme(
    best: tuple[float, float] | None, values: Floats, times: Floats, sign: int
) -> tuple[float, float] | None:
    """The highest value with its time, or the lowest if `sign` is -1; `best` is that of earlier chunks."""
    if np.isnan(values).all():
        return best
    index = int(np.nanargmax(sign * values))
    return (
        best
        if best and sign * best[0] >= sign * values[index]
        else (float(values[index]), float(times[index]))
    )


def _nn_intervals(rr: Floats, is_eligible: Mask) -> Floats:
    """Milliseconds between two eligible beats; NaN for every other interval."""
    ms = 1000 * rr
    is_nn = is_eligible & np.append(False, is_eligible[:-1]) & (ms >= MIN_NN_MS) & (ms <= MAX_NN_MS)
    nn = np.where(is_nn, ms, math.nan)
    if is_nn.any():
        usual = np.nanmedian(_with_neighbours(nn, _NN_NEIGHBOURS, _NN_NEIGHBOURS)[is_nn], axis=1)
        nn[is_nn] = np.where(np.abs(ms[is_nn] / usual - 1) <= NN_TOLERANCE, ms[is_nn], math.nan)
    return nn
