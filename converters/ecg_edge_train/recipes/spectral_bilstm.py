"""Zhang et al.: a BiLSTM that tells AF from normal rhythm by instantaneous frequency and spectral entropy.

../papers/README.md lists where the paper is unclear and where this departs from it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.features.spectral_moments import SHAPE
from ecg_edge.model_spec import InputSpec, ModelSpec
from ecg_edge_train.examples import Examples
from ecg_edge_train.job import Job
from ecg_edge_train.papers import windows
from ecg_edge_train.papers.recipe import Options, PaperRecipe, SplitExamples, paper_spec
from ecg_edge_train.papers.sampling import oversampled

CLASSES = ("SINUS", "AF")

# The spread of those levels for frequency and for entropy, which is about as much as patients differ.
_LEVEL_SPREADS = (0.15, 0.06)


def _spec(options: Options) -> ModelSpec:
    inputs = [InputSpec("moments", "spectral_moments", SHAPE)]
    return paper_spec("spectral-bilstm", "rhythm", CLASSES, windows.RATE, inputs, options)


def _network(spec: ModelSpec, training: NDArray[np.floating]) -> Any:
    """The first layer standardises with the training side's mean and spread, so those are saved with it."""
    from keras import layers

    from ecg_edge_train.recipes.layers import classifier, inputs_of, long_memory_lstm

    inputs, steps = inputs_of(spec), training.reshape(-1, SHAPE[1]).astype(np.float64)
    standardise = layers.Normalization(mean=steps.mean(axis=0).tolist(), variance=steps.var(axis=0).tolist())
    recurrent = layers.Bidirectional(long_memory_lstm(spec.recipe_options["cells"], SHAPE[0]))
    return classifier(spec, inputs, recurrent(standardise(inputs["moments"])))


def _make(job: Job, spec: ModelSpec) -> tuple[Any, ModelSpec, SplitExamples]:
    from ecg_edge_train.fitting import fit

    all_windows = windows.read_windows(job.data, spec, ("train", "validation"))
    splits, classes = (
        all_windows.by_split(("train", "validation")),
        all_windows.examples.targets.argmax(axis=1),
    )

    def draw(rng: np.random.Generator) -> Examples:
        rows = all_windows.one_per_record(all_windows.side == "train", rng)
        drawn = all_windows.examples.take(
            oversampled(rows, classes[rows]) if job.options["oversample"] else rows
        )
        if not job.options["augment"]:
            return drawn
        # Each column of each example gets a random level. Otherwise the network would recognise the few AF
        # patients by their QRS width.
        levels = np.exp(rng.normal(0, _LEVEL_SPREADS, (len(drawn), 1, SHAPE[1]))).astype(np.float32)
        return replace(
            drawn, inputs={"moments": windows.randomly_stretched(drawn.inputs["moments"], rng) * levels}
        )

    training, validation = splits.examples["train"].inputs["moments"], splits.examples["validation"]
    true = validation.targets.argmax(axis=1)
    balanced = validation.take(oversampled(np.arange(len(true)), true))
    return fit(job, lambda: _network(spec, training), draw, balanced), spec, splits


RECIPE = PaperRecipe(
    options={
        "oversample": True,
        "augment": True,
        "cells": 100,
        "epochs": 20,
        "batch_size": 64,
        "learning_rate": 0.006,
        "weight_decay": 0.05,
        "clip_norm": 1.0,
    },
    choices={"cells": range(1, 1025)},
    spec=_spec,
    gather=windows.gather,
    make=_make,
)
