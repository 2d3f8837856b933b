"""A window after a 9-level wavelet filter and a 9-point median (Cheng et al. 2021), in integers."""

import numpy as np
from numpy.typing import NDArray

from ecg_edge import native
from ecg_edge.features.history import DecisionPoints, Floats, Needs
from ecg_edge.features.options import switch_option
from ecg_edge.features.plain import resampled, window_ticks
from ecg_edge.model_spec import InputSpec

LEVELS, MEDIAN_WIDTH = 9, 9
NOISE_LEVELS = 2
"""This many of the finest levels are dropped: all above 37 Hz, at 300 Hz. So is all below 0.3 Hz."""

_PEAK_SHARE = 0.005
"""The share of the samples that sets a window's scale: about the tops of the R waves at a normal rate."""
_LIMIT = 3.0
"""Values are clipped at this many times that scale."""


def wavelet_filter(samples: NDArray[np.int32]) -> NDArray[np.int32]:
    approximation = samples
    details: list[tuple[NDArray[np.int32], int]] = []
    for _ in range(LEVELS):
        length = len(approximation)
        approximation, detail = native.db6_analyse(approximation)
        details.append((detail * (len(details) >= NOISE_LEVELS), length))
    approximation = np.zeros_like(approximation)
    for detail, length in reversed(details):
        approximation = native.db6_synthesise(approximation, detail)[:length]
    return approximation


def median_filter(samples: NDArray[np.int32]) -> NDArray[np.int32]:
    middle = MEDIAN_WIDTH // 2
    runs = np.lib.stride_tricks.sliding_window_view(np.pad(samples, middle, "edge"), MEDIAN_WIDTH)
    return np.sort(runs, axis=1)[:, middle]


def filtered_window_needs(entry: InputSpec, rate: float) -> Needs:
    options = ("wavelet", "median")
    ticks = window_ticks(entry, rate, options)
    for name in options:
        switch_option(entry, name)
    return Needs(before=ticks, whole=True)


def filtered_window(points: DecisionPoints, entry: InputSpec, rate: float) -> Floats:
    """The filtered signal of each window, in units of that window's high peaks."""
    ticks = filtered_window_needs(entry, rate).before
    rows = resampled(points, points.tick - ticks, ticks, rate, entry.shape[0])
    for name, apply in (("wavelet", wavelet_filter), ("median", median_filter)):
        if switch_option(entry, name):
            rows = np.stack([apply(row) for row in rows])
    peaks = np.maximum(np.quantile(np.abs(rows), 1 - _PEAK_SHARE, axis=1, keepdims=True), 1)
    return np.clip(rows / peaks, -_LIMIT, _LIMIT).astype(np.float32).reshape(-1, *entry.shape)
