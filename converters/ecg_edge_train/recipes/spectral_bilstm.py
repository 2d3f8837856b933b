"""Zhang et al.: a BiLSTM that tells AF from normal rhythm by instantaneous frequency and spectral entropy.

docs/papers.md lists where the paper is unclear and where this departs from it.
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
from ecg_edge_train.papers.recipe import Options, PaperRecipe, Sides, paper_spec
from ecg_edge_train.papers.sampling import oversampled

CLASSES = ("SINUS", "AF")

_LEVEL_SPREADS = (0.15, 0.06)  # of frequency and of entropy: about as much as patients differ


def _spec(options: Options) -> ModelSpec:
    inputs = [InputSpec("moments", "spectral_moments", SHAPE)]
    return paper_spec("spectral-bilstm", "rhythm", CLASSES, windows.RATE, inputs, options)


def _network(spec: ModelSpec, training: NDArray[np.floating]) -> Any:
    """The training side's mean and spread are its first layer, so they travel with it."""
    from keras import layers

    from ecg_edge_train.recipes.layers import classifier, inputs_of, long_memory_lstm

    inputs, steps = inputs_of(spec), training.reshape(-1, SHAPE[1]).astype(np.float64)
    standardise = layers.Normalization(mean=steps.mean(axis=0).tolist(), variance=steps.var(axis=0).tolist())
    recurrent = layers.Bidirectional(long_memory_lstm(spec.recipe_options["cells"], SHAPE[0]))
    return classifier(spec, inputs, recurrent(standardise(inputs["moments"])))


def _make(job: Job, spec: ModelSpec) -> tuple[Any, ModelSpec, Sides]:
    from ecg_edge_train.fitting import fit

    every = windows.read_windows(job.data, spec, ("train", "validation"))
    sides, classes = every.sides(("train", "validation")), every.examples.targets.argmax(axis=1)

    def draw(rng: np.random.Generator) -> Examples:
        rows = every.one_each(every.side == "train", rng)
        drawn = every.examples.take(oversampled(rows, classes[rows]) if job.options["oversample"] else rows)
        if not job.options["augment"]:
            return drawn
        # A level for each column of each example, or the few AF patients are learnt by their QRS width.
        levels = np.exp(rng.normal(0, _LEVEL_SPREADS, (len(drawn), 1, SHAPE[1]))).astype(np.float32)
        return replace(drawn, inputs={"moments": windows.varied(drawn.inputs["moments"], rng) * levels})

    training, validation = sides.examples["train"].inputs["moments"], sides.examples["validation"]
    true = validation.targets.argmax(axis=1)
    balanced = validation.take(oversampled(np.arange(len(true)), true))
    return fit(job, lambda: _network(spec, training), draw, balanced), spec, sides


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
