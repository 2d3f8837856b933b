"""The default review model: a run of detections labelled again with hindsight, each in or out of AF.

Beats and rhythm are one decision, since the same early beat is S in sinus rhythm and N in AF. The network
is a U-Net along the run of beats. docs/model-review.md is its card.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.features.catalogue import CLASSES, check_spec, compute_inputs
from ecg_edge.features.scanner import Scanner
from ecg_edge.model_spec import REVIEW_AFTER, REVIEW_BEFORE, REVIEWED
from ecg_edge_train.augmentation.recorded import ANY_BEAT, Scene
from ecg_edge_train.augmentation.rhythms import ANY_RHYTHM
from ecg_edge_train.augmentation.scenes import DATABASES, detection_labels, scenes
from ecg_edge_train.augmentation.source import Source
from ecg_edge_train.databases.annotated import Times
from ecg_edge_train.examples import Examples, allowed_classes
from ecg_edge_train.recipes.default import DefaultRecipe, default_spec

SPEC = default_spec("review", CLASSES["review"], 120, "beat_run", "beat_shapes")

_FLUTTER_WEIGHT = 0.4  # annotators differ on where flutter ends and AF begins
_LEAST_SHARE = 0.15  # of a full run; a shorter remainder is learnt from only if it is a whole recording


def _targets(scene: Scene, times: Times) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """The classes that each detection may have, and its weight."""
    labels, rhythms = detection_labels(scene.notes, times), scene.notes.rhythm_at(times)
    beats = allowed_classes(np.where(labels == "", ANY_BEAT, labels), CLASSES["beat"])
    in_af, is_unknown = rhythms == "AFIB", rhythms == ANY_RHYTHM
    targets = np.concatenate([beats & ~in_af[:, None], beats & (in_af | is_unknown)[:, None]], axis=1)
    return targets, scene.weight * np.where(rhythms == "AFL", _FLUTTER_WEIGHT, 1.0)


def _examples(source: Source, scene: Scene) -> Iterator[Examples]:
    for step in Scanner(scene.rate, {"review": check_spec(SPEC)}).push(scene.samples, final=True):
        if not (reviews := step.points.get("review")):
            continue
        ticks = reviews.history.beats.tick
        targets, weights = _targets(scene, step.stretch.seconds(ticks))
        is_reviewed = np.arange(REVIEWED) < reviews.count[:, None]
        rows = np.where(is_reviewed, reviews.row[:, None] + np.arange(REVIEWED), reviews.row[:, None])
        inputs = {name: values.astype(np.float16) for name, values in compute_inputs(SPEC, reviews).items()}
        examples = Examples(inputs, targets[rows], (weights[rows] * is_reviewed).astype(np.float32))
        least = _LEAST_SHARE * REVIEWED * (reviews.row > 0) if source.copies else REVIEWED
        yield examples.take(reviews.count >= least)


def _gather(source: Source) -> Iterator[Examples]:
    for scene in scenes(source):
        yield from _examples(source, scene)


def _network() -> Any:
    from keras import layers

    from ecg_edge_train.recipes.layers import classifier, convolutions, inputs_of, normalised

    def reviewed(values: Any, stride: int) -> Any:
        """The part of a level that lies over the reviewed beats, repeated to give each beat a row."""
        part = layers.Cropping1D((REVIEW_BEFORE // stride, REVIEW_AFTER // stride))(values)
        repeated = layers.Concatenate()([part] * stride) if stride > 1 else part
        return layers.Reshape((REVIEWED, values.shape[-1]))(repeated)

    inputs = inputs_of(SPEC)
    shapes = inputs["beat_shapes"]
    for filters, width, stride in ((16, 8, 4), (24, 4, 2), (24, 4, 2)):
        convolution = layers.Conv2D(filters, (1, width), strides=(1, stride), padding="same", use_bias=False)
        shapes = normalised(convolution(shapes))
    shapes = convolutions(layers.Reshape((REVIEWED, -1))(shapes), (32, 1, 1))
    # Now and then the waveforms are dropped, so that the run alone must do, as it must in noise.
    shapes = layers.Dropout(0.1, noise_shape=(None, 1, 1))(shapes)
    shapes = layers.ZeroPadding1D((REVIEW_BEFORE, REVIEW_AFTER))(shapes)

    levels = [convolutions(layers.Concatenate()([inputs["beat_run"], shapes]), (56, 1, 1), (48, 3, 1))]
    for filters in (40, 32, 32):
        levels.append(convolutions(levels[-1], (filters, 4, 2)))
    levels[-1] = convolutions(levels[-1], (32, 7, 1))
    parts = [reviewed(level, 2**depth) for depth, level in enumerate(levels)]
    return classifier(SPEC, inputs, convolutions(layers.Concatenate()(parts), (56, 1, 1), (40, 3, 1)))


RECIPE = DefaultRecipe(
    SPEC,
    DATABASES,
    _gather,
    _network,
    {"epochs": 4, "batch_size": 48, "learning_rate": 0.004, "weight_decay": 0.06, "copies": 24, "muon": True},
)
