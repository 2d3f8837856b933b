"""Denoising and beat detection on whole recordings, without the models."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecg_edge import native
from ecg_edge.pipeline.intake import SHORTEST_SECONDS, Intake
from ecg_edge.pipeline.samples import as_samples
from ecg_edge.rates import CORE_RATE, check_rate


def denoise(samples: ArrayLike, sampling_rate: float | None = None) -> NDArray[np.float64]:
    """The signal without noise, hum or baseline, at the same length, rate and unit, and not delayed.

    NaN stays NaN, and a flat line becomes zero. The work is done at 360 Hz, so nothing above 180 Hz remains.
    """
    rate, signal = check_rate(sampling_rate), as_samples(samples)
    denoised, parts = np.zeros(len(signal)), []
    for piece in Intake(rate).push(signal, final=True):
        parts.append(piece.core.run(piece.samples, finish=piece.end is not None)[0])
        if piece.end is not None:
            counts = native.resample(np.concatenate(parts), CORE_RATE, rate, piece.end - piece.start)
            denoised[piece.start : piece.end], parts = counts / piece.core.scale, []
    denoised[~np.isfinite(signal)] = math.nan
    return denoised


def detect_beats(samples: ArrayLike, sampling_rate: float | None = None) -> NDArray[np.float64]:
    """Times of the R peaks, in seconds from the first sample.

    This is the fixed-point detector alone. `analyze` starts from the same detections and drops those that
    the beat model takes for artifacts, so on a noisy signal it is the more precise of the two.
    """
    rate = check_rate(sampling_rate)
    intake, found = Intake(rate, beats_only=True), [np.empty(0)]
    for piece in intake.push(samples, final=True):
        _, detections = piece.core.run(piece.samples, finish=piece.end is not None)
        if piece.end is None or piece.end - piece.start >= SHORTEST_SECONDS * rate:
            times = piece.start / rate + detections["tick"] / CORE_RATE
            found.append(times[intake.breaks.epochs(times)[1]])
    return np.concatenate(found)
