"""Cheng et al. 2021: 24 convolutions and two BiLSTMs on 30 s of filtered signal, with the tan-MSE loss.

../papers/README.md lists where the paper is unclear and where this departs from it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.errors import InputError
from ecg_edge.model_spec import InputSpec, ModelSpec
from ecg_edge_train.examples import Examples
from ecg_edge_train.job import Job, report
from ecg_edge_train.papers import windows
from ecg_edge_train.papers.recipe import Options, PaperRecipe, SplitExamples, paper_spec
from ecg_edge_train.papers.scores import score

CLASSES = ("SINUS", "AF", "OTHER", "UNREADABLE")

_CONVOLUTIONS, _CONVOLUTIONS_A_STAGE = 24, 8


def _spec(options: Options) -> ModelSpec:
    if windows.LENGTH // options["decimation"] < 2 ** options["poolings"] or options["dropout"] >= 1:
        raise InputError("nothing would be left of the signal: lower decimation, poolings or dropout")
    filters = {name: options[name] for name in ("wavelet", "median")}
    inputs = [InputSpec("signal", "filtered_window", (windows.LENGTH, 1), filters)]
    return paper_spec("dcnn-bilstm", "rhythm", CLASSES, windows.RATE, inputs, options)


def loss_function(name: str) -> Any:
    from keras import ops

    from ecg_edge_train.fitting import allowed_classes_loss

    return {
        "tan-mse": lambda true, given: ops.mean(ops.tan(ops.square(true - given)), axis=-1),
        "mse": lambda true, given: ops.mean(ops.square(true - given), axis=-1),
        "cross-entropy": allowed_classes_loss,
    }[name]


def network(spec: ModelSpec, *, folded: bool) -> Any:
    from keras import layers

    from ecg_edge_train.papers.plain_stack import convolution
    from ecg_edge_train.recipes.layers import classifier, inputs_of, long_memory_lstm

    options, inputs = spec.recipe_options, inputs_of(spec)
    values = inputs["signal"]
    if options["decimation"] > 1:
        values = layers.AveragePooling1D(options["decimation"])(values)
    for index in range(_CONVOLUTIONS):
        filters = options["filters"] << index // _CONVOLUTIONS_A_STAGE
        values = layers.ReLU()(
            convolution(values, f"convolution_{index}", filters, options["width"], folded=folded)
        )
        if options["dropout"] and not folded:
            values = layers.Dropout(options["dropout"])(values)
        if index % 2 and index // 2 < options["poolings"]:
            values = layers.MaxPooling1D()(values)
    values = layers.BatchNormalization(momentum=0.95)(values)
    for cells, is_last in ((options["cells"], False), (2 * options["cells"], True)):
        values = layers.Bidirectional(long_memory_lstm(cells, values.shape[1], return_sequences=not is_last))(
            values
        )
    for units in (128, 64, 32):
        values = layers.Dense(units, activation="relu")(values)
    return classifier(spec, inputs, values)


def _fit(
    job: Job, spec: ModelSpec, all_windows: windows.Windows, allowed: NDArray[np.bool_], check: Examples
) -> Any:
    from ecg_edge_train.fitting import fit
    from ecg_edge_train.papers.plain_stack import fold

    def draw(rng: np.random.Generator) -> Examples:
        drawn = all_windows.examples.take(all_windows.one_per_record(allowed, rng))
        if not job.options["augment"]:
            return drawn
        signal = windows.randomly_stretched(drawn.inputs["signal"], rng)
        gains = rng.choice([-1, 1], len(signal)) * np.exp(rng.uniform(-0.3, 0.3, len(signal)))
        return replace(drawn, inputs={"signal": signal * gains.astype(np.float32)[:, None, None]})

    trained = fit(
        job, lambda: network(spec, folded=False), draw, check, loss=loss_function(job.options["loss"])
    )
    return fold(trained, network(spec, folded=True))


def _cross_validate(job: Job, spec: ModelSpec, all_windows: windows.Windows) -> list[dict[str, Any]]:
    """Scores of k models, each on the records that it left out. No test record takes part."""
    from ecg_edge_train.fitting import predict

    count, found = job.options["folds"], []
    records = np.unique(all_windows.record[all_windows.scored])
    if count > len(records):
        raise InputError(f"--set folds={count} is more than the {len(records)} records of 30 s: give fewer")
    for fold, names in enumerate(np.array_split(np.random.default_rng(job.seed).permutation(records), count)):
        held_out = np.isin(all_windows.record, names)
        check = all_windows.examples.take(held_out & all_windows.scored)
        model = _fit(job.part(f"fold-{fold}"), spec, all_windows, ~held_out, check)
        found.append(
            score(check.targets.argmax(axis=1), predict(model, check.inputs).argmax(axis=1), CLASSES)
        )
        report(f"fold {fold + 1}/{count}: accuracy {found[-1]['accuracy']}, F1 {found[-1]['f1']}")
    report(f"mean accuracy of the folds: {np.mean([each['accuracy'] for each in found]):.4f}")
    return found


def _make(job: Job, spec: ModelSpec) -> tuple[Any, ModelSpec, SplitExamples]:
    all_windows = windows.read_windows(job.data, spec, ("train", "validation"))
    splits = all_windows.by_split(("train", "validation"))
    if job.options["folds"] > 1:
        spec = replace(
            spec, scores={"folds of cinc2017's training side": _cross_validate(job, spec, all_windows)}
        )
    return (
        _fit(job, spec, all_windows, all_windows.side == "train", splits.examples["validation"]),
        spec,
        splits,
    )


RECIPE = PaperRecipe(
    options={
        "wavelet": True,
        "median": True,
        "loss": "tan-mse",
        "folds": 10,
        "decimation": 1,
        "filters": 32,
        "width": 16,
        "poolings": 12,
        "dropout": 0.1,
        "cells": 64,
        "augment": False,
        "epochs": 50,
        "batch_size": 32,
        "learning_rate": 0.001,
        "weight_decay": 0.0,
        "clip_norm": 1.0,
    },
    choices={
        "loss": ("tan-mse", "mse", "cross-entropy"),
        "folds": range(1, 101),
        "decimation": range(1, 7),
        "filters": range(1, 257),
        "width": range(1, 65),
        "poolings": range(_CONVOLUTIONS // 2 + 1),
        "cells": range(1, 513),
    },
    spec=_spec,
    gather=windows.gather,
    make=_make,
    presets={
        "small": {
            "folds": 1,
            "decimation": 4,
            "filters": 24,
            "width": 7,
            "poolings": 7,
            "dropout": 0.0,
            "cells": 32,
            "augment": True,
            "epochs": 60,
            "learning_rate": 0.003,
            "weight_decay": 0.05,
        }
    },
)
