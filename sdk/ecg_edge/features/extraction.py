"""A model's inputs for a whole recording, from the same pipeline that feeds it live."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecg_edge.features.catalogue import check_spec, compute_inputs
from ecg_edge.features.history import Floats
from ecg_edge.features.scanner import Scanner
from ecg_edge.features.wave_inputs import all_beat_inputs
from ecg_edge.model_spec import ModelSpec
from ecg_edge.rates import check_rate


def extract_timed(
    spec: ModelSpec, samples: ArrayLike, sampling_rate: float
) -> tuple[NDArray[np.float64], dict[str, Floats]]:
    """The time in seconds of each beat or window end, and the inputs as `extract` gives them."""
    if spec.task == "waves":
        check_spec(spec)
        peaks, counts = all_beat_inputs(samples, check_rate(sampling_rate))
        return peaks, {entry.name: counts.astype(np.float32) for entry in spec.inputs}
    times = [np.empty(0)]
    batches = [{entry.name: np.empty((0, *entry.shape), np.float32) for entry in spec.inputs}]
    for update in Scanner(check_rate(sampling_rate), {spec.task: check_spec(spec)}).push(samples, final=True):
        if points := update.points.get(spec.task):
            times.append(update.stretch.seconds(points.tick))
            batches.append(compute_inputs(spec, points))
    return np.concatenate(times), {
        name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]
    }


def extract(spec: ModelSpec, samples: ArrayLike, sampling_rate: float) -> dict[str, Floats]:
    """An array for each of the model's inputs, with a row for each detected beat or each window."""
    return extract_timed(spec, samples, sampling_rate)[1]
