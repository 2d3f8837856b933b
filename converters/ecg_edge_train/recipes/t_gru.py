"""Lu et al. 2021: a GRU on a beat and a decision tree on its spectra, weighted by a small CNN.

../papers/README.md lists where the paper is unclear and where this departs from it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ecg_edge.features.decision_tree import Tree
from ecg_edge.features.wave_spectra import BANDS, BEFORE, LENGTH, tree_scores
from ecg_edge.model_spec import FUSION_LAYER, InputSpec, ModelSpec
from ecg_edge.rates import CORE_RATE
from ecg_edge_train.examples import Examples
from ecg_edge_train.job import Job
from ecg_edge_train.papers import trees
from ecg_edge_train.papers.beats import GAIN, SPLITS, BeatSource
from ecg_edge_train.papers.recipe import Options, PaperRecipe, SplitExamples, paper_spec

CLASSES = ("N", "S", "V", "F")
GRU_LOGITS = "gru_logits"
"""The layer that holds the logits of the GRU alone."""

_SOURCE = BeatSource(validation_share=0.1)
_BEAT = InputSpec("beat", "scaled_beat", (LENGTH, 1), {"before": BEFORE / CORE_RATE})
# The paper puts this cost on the GRU's weight, which tips a tie towards the tree.
_GRU_WEIGHT_COST = 0.001


def _spec(options: Options) -> ModelSpec:
    """Until there is a tree, the second input is the spectra that it will read."""
    inputs = [_BEAT, InputSpec("spectra", "wave_spectra", (len(BANDS),))]
    return paper_spec("t-gru", "beat", CLASSES, CORE_RATE, inputs, options)


def _gru(cells: int) -> Any:
    """The GRU alone."""
    import keras
    from keras import layers

    from ecg_edge_train.recipes.layers import long_memory_gru

    beat = keras.Input(_BEAT.shape, name=_BEAT.name)
    state = long_memory_gru(cells, LENGTH, name="gru")(layers.Rescaling(GAIN)(beat))
    logits = layers.Dense(len(CLASSES), name=GRU_LOGITS)(layers.Dense(cells, activation="relu")(state))
    return keras.Model({_BEAT.name: beat}, layers.Softmax()(logits))


def _fused(state: Any, logits: Any, tree: Any) -> tuple[Any, Any]:
    """Class probabilities, and the weights of the GRU and the tree in them."""
    from keras import layers

    verdicts = layers.Concatenate()([layers.Softmax()(logits), layers.Softmax()(tree)])
    values = layers.Conv1D(8, 3, padding="same", activation="relu")(layers.Reshape((-1, 1))(state))
    values = layers.Conv1D(8, 3, padding="same", activation="relu")(layers.MaxPooling1D()(values))
    values = layers.Concatenate()([layers.Dropout(0.2)(layers.GlobalAveragePooling1D()(values)), verdicts])
    weights = layers.Softmax(name=FUSION_LAYER)(layers.Dense(2)(values))
    return layers.Softmax()(weights[:, :1] * logits + weights[:, 1:] * tree), weights


def _fuse(job: Job, gru: Any, tree: Tree, held_out: Examples) -> Any:
    """The whole model: the GRU, the tree's scores and their fusion.

    The fusion is learnt on beats that neither part was fitted to.
    """
    import keras

    from ecg_edge_train.fitting import allowed_classes_loss, fit, predict

    inner = [gru.get_layer(name).output for name in ("gru", GRU_LOGITS)]
    found = predict(
        keras.Model(gru.input, keras.ops.concatenate(inner, axis=1)), {"beat": held_out.inputs["beat"]}
    )
    parts = {
        "state": found[:, : -len(CLASSES)],
        "logits": found[:, -len(CLASSES) :],
        "tree": tree_scores(tree, held_out.inputs["spectra"].astype(np.float32)),
    }

    def build() -> Any:
        inputs = {name: keras.Input(values.shape[1:], name=name) for name, values in parts.items()}
        return keras.Model(inputs, keras.ops.concatenate(_fused(**inputs), axis=1))

    def loss(targets: Any, outputs: Any) -> Any:
        return allowed_classes_loss(targets, outputs[:, :-2]) + _GRU_WEIGHT_COST * outputs[:, -2]

    fusion = fit(
        job.part("fusion", learning_rate=0.01), build, replace(held_out, inputs=parts), None, loss=loss
    )
    scores = keras.Input((len(CLASSES),), name="tree")
    model = keras.Model({**gru.input, "tree": scores}, _fused(inner[0], inner[1], scores)[0], name="t-gru")
    added = [layer for layer in model.layers if layer.weights and layer not in gru.layers]
    for layer, fitted in zip(added, (layer for layer in fusion.layers if layer.weights), strict=True):
        layer.set_weights(fitted.get_weights())
    return model


def _tree(job: Job, splits: SplitExamples) -> Tree:
    training, check = (
        (each.inputs["spectra"].astype(np.float32), each.targets.argmax(axis=1))
        for each in (splits.examples["train"], splits.examples["validation"])
    )
    if job.options["incremental"]:
        return trees.grow_incrementally(*training, len(CLASSES), check, np.random.default_rng(job.seed))
    return trees.best_pruned(*training, len(CLASSES), check)


def _make(job: Job, spec: ModelSpec) -> tuple[Any, ModelSpec, SplitExamples]:
    from ecg_edge_train.fitting import fit
    from ecg_edge_train.papers.penalties import NormPenalty
    from ecg_edge_train.papers.sampling import thinned

    splits = _SOURCE(job.data, spec, ("train", "validation"))
    training, validation = (
        replace(each, inputs={"beat": each.inputs["beat"]}) for each in splits.examples.values()
    )
    gru = fit(
        job,
        lambda: _gru(job.options["cells"]),
        thinned(training, job.options["normal_share"]),
        validation,
        penalty=NormPenalty(2, job.options["l2"]),
    )
    tree = _tree(job, splits)
    model = _fuse(job, gru, tree, splits.examples["validation"])
    for each in splits.examples.values():
        each.inputs["tree"] = tree_scores(tree, each.inputs.pop("spectra").astype(np.float32))
    tree_input = InputSpec("tree", "spectra_tree", (len(CLASSES),), {"tree": tree.to_dict()})
    return model, replace(spec, inputs=(_BEAT, tree_input)), splits


RECIPE = PaperRecipe(
    options={
        "split": "paper",
        "incremental": True,
        "cells": 64,
        "l2": 1e-6,
        "epochs": 30,
        "batch_size": 128,
        "learning_rate": 0.006,
        "weight_decay": 0.0,
        "clip_norm": 1.0,
        "normal_share": 0.3,
    },
    choices={"split": SPLITS, "cells": range(2, 1025)},
    spec=_spec,
    gather=_SOURCE,
    make=_make,
)
