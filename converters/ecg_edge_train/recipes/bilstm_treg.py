"""Yao et al. 2021: a BiLSTM over 15 beats, regularised to be easy for a decision tree to mimic.

../papers/README.md lists where the paper is unclear and where this departs from it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.errors import InputError
from ecg_edge.events import BEAT_LABELS
from ecg_edge.model_spec import InputSpec, ModelSpec
from ecg_edge.rates import CORE_RATE
from ecg_edge_train.examples import Examples, join
from ecg_edge_train.job import Job, report
from ecg_edge_train.papers import trees
from ecg_edge_train.papers.beats import (
    BEFORE,
    GAIN,
    LENGTH,
    SPLITS,
    BeatSource,
    RecordBeats,
    examples_by_split,
)
from ecg_edge_train.papers.recipe import Options, PaperRecipe, SplitExamples, paper_spec
from ecg_edge_train.papers.trees import MimickingTree

_SOURCE = BeatSource(validation_share=0.03)
_PAPER_KEY_SAMPLES = "126,112,162,121,153,80,224,93,100,120"
_STRENGTHS = {"none": 0.0, "l1": 1e-6, "l2": 1e-5, "tree": 1e-3}
_STRIDE = 3  # beats between the training sequences that are kept; each epoch draws from them
_PENALTY_BEATS, _MIMIC_BEATS = 2000, 20_000


def _key_samples(text: str) -> list[int]:
    words = (_PAPER_KEY_SAMPLES if text == "paper" else text).split(",")
    if not all(word.strip().isdecimal() and len(word) < 9 and int(word) < LENGTH for word in words):
        raise InputError(
            f"--set samples={text}: give all, paper, or positions below {LENGTH} such as 80,93,112"
        )
    return [int(word) for word in words]


def _spec(options: Options) -> ModelSpec:
    count, width = options["beats"], LENGTH
    settings: dict[str, Any] = {
        "before": BEFORE,
        "length": LENGTH,
        "after": count // 2 if options["directions"] == 2 else 0,
    }
    if options["samples"] != "all":
        settings["samples"] = _key_samples(options["samples"])
        width = len(settings["samples"])
    inputs = [InputSpec("beats", "beat_series", (count, width), settings)]
    return paper_spec("bilstm-treg", "beat", BEAT_LABELS, CORE_RATE, inputs, options)


def _labelled_step(spec: ModelSpec) -> int:
    """Where in its sequence the beat to be labelled stands."""
    return spec.inputs[0].shape[0] - 1 - spec.inputs[0].options["after"]


def network(spec: ModelSpec, *, every_step: bool) -> Any:
    """Training labels every beat of a sequence; the device, with the same weights, labels one."""
    from keras import layers

    from ecg_edge_train.recipes.layers import classifier, inputs_of

    options, inputs = spec.recipe_options, inputs_of(spec)
    kind = {"rnn": layers.SimpleRNN, "gru": layers.GRU, "lstm": layers.LSTM}[options["cell"]]
    layer = kind(options["cells"], return_sequences=True)
    values = layers.Rescaling(GAIN)(inputs["beats"])
    values = (layers.Bidirectional(layer) if options["directions"] == 2 else layer)(values)
    return classifier(spec, inputs, values if every_step else values[:, _labelled_step(spec)])


def training_sequences(record: RecordBeats, spec: ModelSpec) -> Examples:
    """The record's sequences that hold a training beat.

    A held-out beat is blanked, so that it is not seen even as a neighbour, and its target allows every class.
    """
    count, own = spec.inputs[0].shape[0], _labelled_step(spec)
    steps = np.arange(0, len(record.labels) - count + 1, _STRIDE)[:, None] + np.arange(count)
    steps = steps[(record.sides[steps] == "train").any(axis=1)]
    shown = record.sides[steps][..., None] == "train"
    labels = record.labels[steps][..., None]
    targets = (labels == np.array(spec.classes)) | (labels == "") | ~shown
    return Examples(
        {"beats": record.inputs["beats"][steps[:, own]] * shown}, targets, np.ones(len(steps), np.float32)
    )


def sequence_loss(targets: Any, probabilities: Any) -> Any:
    from keras import ops

    from ecg_edge_train.fitting import allowed_classes_loss

    return ops.mean(allowed_classes_loss(targets, probabilities), axis=-1)


def _penalty(job: Job, spec: ModelSpec, sequences: NDArray[np.floating]) -> Any:
    from ecg_edge_train.papers.penalties import NormPenalty, TreePenalty

    kind = job.options["regularizer"]
    strength = _STRENGTHS[kind] * job.options["strength"]
    if kind != "tree":
        return NormPenalty(int(kind[1]), strength) if strength else None
    size = network(spec, every_step=True).count_params()
    return TreePenalty(sequences, size, strength, job.checkpoint)


def _make(job: Job, spec: ModelSpec) -> tuple[Any, ModelSpec, SplitExamples]:
    from ecg_edge_train.fitting import fit, predict

    records = list(_SOURCE.records(job.data, spec, ("train", "validation")))
    splits = examples_by_split(records, spec, ("train", "validation"), thinning=15)
    sequences, count = join(training_sequences(record, spec) for record in records), job.options["beats"]
    del records

    def draw(rng: np.random.Generator) -> Examples:
        """Enough sequences for an epoch to see about every beat once."""
        return sequences.take(rng.permutation(len(sequences))[: len(sequences) * _STRIDE // count])

    # The trees get sequences without blanks, and the same ones in every run, so that runs can be compared.
    whole = np.random.default_rng(0).permutation(
        np.flatnonzero(np.all(sequences.targets.sum(axis=2) == 1, axis=1))
    )
    for_penalty, for_mimic = (
        sequences.inputs["beats"][whole[: beats // count]] for beats in (_PENALTY_BEATS, _MIMIC_BEATS)
    )
    trained = fit(
        job,
        lambda: network(spec, every_step=True),
        draw,
        None,
        loss=sequence_loss,
        penalty=_penalty(job, spec, for_penalty),
    )
    model = network(spec, every_step=False)
    model.set_weights(trained.get_weights())

    mimic = MimickingTree.of(trained, for_mimic)
    inputs, true = splits.examples["validation"].certain()
    given = predict(model, inputs).argmax(axis=1)
    fidelity = trees.accuracy(mimic.tree, inputs["beats"][:, _labelled_step(spec)], given)
    report(
        f"{np.mean(given == true):.2%} right in validation; the mimicking tree agrees on {fidelity:.2%}, "
        f"with an average path length of {mimic.path_length:.2f}"
    )
    found = {
        "tree": mimic.tree.to_dict(),
        "fidelity": round(fidelity, 4),
        "path_length": round(mimic.path_length, 2),
    }
    return model, replace(spec, explanation=found), splits


RECIPE = PaperRecipe(
    options={
        "split": "paper",
        "cell": "lstm",
        "directions": 2,
        "beats": 15,
        "samples": "all",
        "regularizer": "tree",
        "strength": 1.0,
        "cells": 64,
        "epochs": 30,
        "batch_size": 32,
        "learning_rate": 0.004,
        "weight_decay": 0.0,
        "clip_norm": 1.0,
    },
    choices={
        "split": SPLITS,
        "cell": ("rnn", "gru", "lstm"),
        "directions": (1, 2),
        "beats": range(1, 34),
        "regularizer": tuple(_STRENGTHS),
        "cells": range(1, 513),
    },
    spec=_spec,
    gather=_SOURCE,
    make=_make,
)
