"""The screening model's inputs: 4 s of signal, and what the detector made of it."""

import numpy as np

from ecg_edge.features.rhythm_context import first_rows, mean_measures, window_rows
from ecg_edge.features.scaling import centred, prominence, squash
from ecg_edge.native import Measure
from ecg_edge.pipeline.history import Floats, Moments, quantiles
from ecg_edge.rates import CORE_RATE

WINDOW_TICKS = 4 * CORE_RATE
STRIP_SHAPE = (WINDOW_TICKS // 4, 1)
DETECTIONS_SIZE = 16

_MOST_BEATS = 20
_MEASURES = [
    Measure.QRS_LIKENESS,
    Measure.OWN_LIKENESS,
    Measure.OWN_SHARE,
    Measure.DOMINANT_SHARE,
    Measure.LOG_P_ERROR,
    Measure.LOG_ROUGHNESS,
    Measure.LOG_SHARPNESS,
]


def signal_strip(moments: Moments) -> Floats:
    """The window at 90 Hz, scaled by its own size and turned so that its larger peak points up."""
    ticks = moments.history.waveforms(moments.tick - WINDOW_TICKS, WINDOW_TICKS)
    pairs = ticks[:, 0::2] + ticks[:, 1::2]
    strips = (pairs[:, 0::2] + pairs[:, 1::2]).astype(np.float32)
    top, bottom = strips.max(axis=1), -strips.min(axis=1)
    size = 2 * np.abs(strips).mean(axis=1) + np.maximum(top, bottom) / 8 + 1
    strips /= np.abs(strips) + size[:, None]
    strips *= np.where(top >= bottom, np.float32(1), np.float32(-1))[:, None]
    return strips[:, :, None]


def strip_detections(moments: Moments) -> Floats:
    """How many detections the window holds, how regular they are, and how like the patient's beats."""
    beats = moments.history.beats
    first = first_rows(moments, WINDOW_TICKS, _MOST_BEATS)
    measures = np.concatenate(
        [centred(beats.measures)[:, _MEASURES], prominence(beats.strength[: len(beats.measures)])], axis=1
    )
    means = mean_measures(measures, first, moments.row)
    shortest, longest = quantiles(
        window_rows(np.log2(beats.rr), moments, WINDOW_TICKS, _MOST_BEATS), (0, 1), np.nan
    )
    likeness = window_rows(measures[:, 1], moments, WINDOW_TICKS, _MOST_BEATS)
    others = (
        detection_counts(moments) / 3 - 1.5,
        2 * shortest + 2,
        2 * (longest - shortest),
        *quantiles(likeness, (0, 0.3), np.nan),
    )
    return np.concatenate([means, squash(np.stack(others, axis=1))], axis=1)


def detection_counts(moments: Moments) -> Floats:
    """Detections in each window."""
    return (moments.row + 1 - first_rows(moments, WINDOW_TICKS, _MOST_BEATS)).astype(np.float32)
