"""What the three default recipes share: their inputs come from the runtime's own pipeline."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.features import look_ahead
from ecg_edge.features.catalogue import FEATURES
from ecg_edge.model_spec import InputSpec, ModelSpec
from ecg_edge_train.augment import Augmenter
from ecg_edge_train.examples import Examples, Inputs, join
from ecg_edge_train.job import Job, Trained
from ecg_edge_train.splits import Split, list_records

_CALIBRATION_EXAMPLES = 2000
_CHECK_EXAMPLES = 8000
_CREDITS = {
    "mitdb": "MIT-BIH Arrhythmia (Moody and Mark 2001)",
    "svdb": "MIT-BIH Supraventricular Arrhythmia (Greenwald 1990)",
    "cinc2017": "CinC Challenge 2017 (Clifford et al. 2017)",
    "vfdb": "MIT-BIH Malignant Ventricular Ectopy (Greenwald 1986)",
    "ltafdb": "Long Term AF (Petrutiu, Sahakian and Swiryn 2007)",
    "nstdb": "MIT-BIH Noise Stress Test (Moody, Muldrow and Mark 1984)",
}


def credit(databases: Iterable[str]) -> str:
    return (
        f"Trained on {'; '.join(_CREDITS[name] for name in databases)}. "
        "From PhysioNet (Goldberger et al. 2000), "
        "under the Open Data Commons Attribution licence; the labels are their annotators' work."
    )


def default_spec(task: str, classes: tuple[str, ...], sampling_rate: float, *features: str) -> ModelSpec:
    inputs = tuple(InputSpec(name, name, FEATURES[name].shape or ()) for name in features)
    spec = ModelSpec(task, task, classes, sampling_rate, inputs, recipe=task)
    return replace(spec, look_ahead=look_ahead(spec))


@dataclass(frozen=True)
class Source:
    """Where examples come from. Besides each record as it is, `copies` altered ones are made of it."""

    data: Path
    splits: tuple[Split, ...]
    augmenter: Augmenter
    copies: int = 0

    def records(self, database: str) -> list[Path]:
        return list_records(self.data, database, *self.splits)


@dataclass(frozen=True)
class DefaultRecipe:
    """Its option `validate=false` adds the validation patients to the training set, for a final model."""

    spec: ModelSpec
    databases: tuple[str, ...]
    gather: Callable[[Source], Iterable[Examples]]
    network: Callable[[], Any]
    options: Mapping[str, Any]

    def examples(self, data: Path, split: Split, limit: int | None = None) -> tuple[Inputs, NDArray[np.intp]]:
        return self.collect(data, (split,)).certain(limit)

    def collect(self, data: Path, splits: tuple[Split, ...], *, copies: int = 0, seed: int = 0) -> Examples:
        return join(self.gather(Source(data, splits, Augmenter(data, np.random.default_rng(seed)), copies)))

    def train(self, job: Job) -> Trained:
        from ecg_edge_train.fitting import fit

        both: tuple[Split, ...] = ("train", "validation")
        records = {
            name: [path.name for path in list_records(job.data, name, *both)] for name in self.databases
        }
        validate = job.options["validate"]
        training = self.collect(
            job.data, both[:1] if validate else both, copies=job.options["copies"], seed=job.seed
        )
        validation = self.collect(job.data, ("validation",))
        model = fit(job, self.network, training, validation if validate else None)
        spec = replace(self.spec, training_data=records, credit=credit([*self.databases, "nstdb"]))
        check, labels = validation.certain(_CHECK_EXAMPLES)
        calibration = training.certain(_CALIBRATION_EXAMPLES)[0]
        return Trained(model, spec, calibration, check, labels if validate else None)
