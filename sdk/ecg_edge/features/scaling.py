"""Bringing measures into -1 to 1. An int8 input has one scale, so all its values must share a range."""

import numpy as np

from ecg_edge.native import Measure
from ecg_edge.pipeline.history import Floats

HEIGHT, SLOPE, VALLEY, LEVEL, NOISE = range(5)
"""Columns of `BeatTable.strength`."""

# Centre and gain of each measure. Likenesses crowd just under 1, so they are centred high and stretched.
_RANGES = {
    Measure.QRS_LIKENESS: (0.85, 8.0),
    Measure.P_LIKENESS: (0.5, 2.0),
    Measure.T_LIKENESS: (0.5, 2.0),
    Measure.OWN_LIKENESS: (0.92, 16.0),
    Measure.P_REPEATS: (0.5, 2.0),
    Measure.LOG_SIZE: (0.0, 2.0),
    Measure.LOG_SHARPNESS: (0.0, 2.5),
    Measure.OWN_SHARE: (0.3, 4.0),
    Measure.DOMINANT_SHARE: (0.7, 4.0),
    Measure.OWN_TIMING: (0.0, 5.0),
    Measure.DOMINANT_TIMING: (0.0, 8.0),
    Measure.LOG_P_SIZE: (0.5, 0.8),
    Measure.LOG_P_ERROR: (-0.5, 0.7),
    Measure.LOG_ROUGHNESS: (-1.0, 0.7),
    Measure.DOMINANT_SHARPNESS: (0.0, 1.5),
}
_CENTRES, _GAINS = np.array([_RANGES[measure] for measure in Measure], np.float32).T


def squash(values: Floats) -> Floats:
    """Fine near zero and coarse far from it; NaN, for what is unknown, becomes zero."""
    squashed = values / (1 + np.abs(values))
    squashed[np.isnan(squashed)] = 0
    return squashed


def centred(measures: Floats) -> Floats:
    """Rows of `BeatTable.measures`, ready for `squash`."""
    return (measures - _CENTRES) * _GAINS


def prominence(strength: Floats) -> Floats:
    """For rows of `BeatTable.strength`: height over the level, the valley and the noise; sharpness."""
    height = strength[:, HEIGHT]
    columns = (
        1.5 * (height - strength[:, LEVEL]),
        0.7 * (height - strength[:, VALLEY] - 3.5),
        0.5 * np.minimum(height - strength[:, NOISE] - 4, 4),
        4 * (strength[:, SLOPE] - height + 1.1),
    )
    return np.stack(columns, axis=1)
