"""The default beat model: each detection beside the patient's own templates, in its RR context.

It learns from the detector's marks, not the annotators', so it has met the detector's mistakes and has a
sixth class for them. docs/model-beat.md is its card.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ecg_edge.features import extract_timed
from ecg_edge_train.augmentation.recorded import ANY_BEAT, Scene
from ecg_edge_train.augmentation.scenes import DATABASES, detection_labels, scenes
from ecg_edge_train.augmentation.source import Source
from ecg_edge_train.examples import Examples, label_examples
from ecg_edge_train.recipes.default import DefaultRecipe, default_spec

SPEC = default_spec("beat", ("N", "S", "V", "F", "Q", "artifact"), 120, "beat_templates", "beat_context")

_KEPT = {"N": 0.17, "S": 0.4, "V": 0.6, "F": 0.8, "Q": 0.3, "artifact": 0.5, "N|artifact": 0.6}
"""The share of each label that is learnt from. Most beats are plain N, which soon teach nothing more."""
_WEIGHTS = {"S": 0.55, "V": 0.55, "F": 0.5, "Q": 0.7, "artifact": 0.4}
"""These offset part of that thinning. Dropping a real beat costs more than keeping an artifact."""


def _examples(source: Source, scene: Scene) -> Examples:
    times, inputs = extract_timed(SPEC, scene.samples, scene.rate)
    labels = detection_labels(scene.notes, times)
    labels[labels == ANY_BEAT] = ""
    if not source.copies:
        return label_examples(inputs, labels, SPEC.classes)
    share, weight = (
        np.array([table.get(label, default) for label in labels.tolist()])
        for table, default in ((_KEPT, 0.25), (_WEIGHTS, 1.0))
    )
    odd = labels != "N"
    share[~odd & (np.roll(odd, 1) | np.roll(odd, -1))] *= 2  # the hard ones
    keep = source.rng.random(len(labels)) < share * scene.weight
    return label_examples(inputs, labels, SPEC.classes, keep=keep, weight=weight)


def _gather(source: Source) -> Iterator[Examples]:
    return (_examples(source, scene) for scene in scenes(source))


def _network() -> Any:
    from keras import layers

    from ecg_edge_train.recipes.layers import classifier, convolutions, dense, inputs_of

    inputs = inputs_of(SPEC)
    shape = convolutions(inputs["beat_templates"], (16, 7, 2), (24, 5, 2), (32, 5, 2), (32, 3, 2))
    # Now and then the whole waveform is dropped, so that timing alone must do, as it must in noise.
    shape = layers.Dropout(0.15, noise_shape=(None, 1))(dense(layers.Flatten()(shape), 48, dropout=0.15))
    context = dense(dense(layers.GaussianNoise(0.03)(inputs["beat_context"]), 96), 64)
    both = layers.Concatenate()([shape, context])
    return classifier(SPEC, inputs, dense(dense(both, 96, dropout=0.1), 48))


RECIPE = DefaultRecipe(
    SPEC,
    DATABASES,
    _gather,
    _network,
    {"epochs": 6, "batch_size": 512, "learning_rate": 0.006, "weight_decay": 0.05, "copies": 14},
)
