"""The default rhythm model: CinC 2017's four classes from the beats of the last 30 s.

The other databases teach it what CinC 2017 has little of: ectopy that mimics AF, and the moment at which
AF begins. docs/model-rhythm.md is its card.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.features import extract_timed
from ecg_edge.features.built_in import RHYTHM_SECONDS
from ecg_edge_train.augmentation.recorded import Scene
from ecg_edge_train.augmentation.rhythms import ANY_RHYTHM
from ecg_edge_train.augmentation.scenes import DATABASES, scenes
from ecg_edge_train.augmentation.source import Source
from ecg_edge_train.databases.annotated import Times, count_between
from ecg_edge_train.examples import Examples, label_examples
from ecg_edge_train.job import progress
from ecg_edge_train.recipes.default import DefaultRecipe, default_spec

SPEC = default_spec(
    "rhythm", ("SINUS", "AF", "OTHER", "UNREADABLE"), 120, "beat_sequence", "mean_beat", "rhythm_statistics"
)

_WEIGHTS = {"SINUS": 1.0, "AF": 1.4, "OTHER": 1.4, "UNREADABLE": 1.0}  # the score is a mean over classes
_PARTLY_SEEN = {"SINUS": "SINUS", "AF": "AF", "OTHER": "SINUS|OTHER", "UNREADABLE": ""}
"""What a record's label says of a part of it: the finding may lie in the rest."""


def _window_labels(scene: Scene, ends: Times) -> NDArray[np.str_]:
    """Labels follow the last 20 s rather than the whole window, so that the model is quick at an onset."""
    notes, starts = scene.notes, np.maximum(ends - 20, 0)
    af = notes.share("AFIB", starts, ends)
    may_be_sinus = np.isin(notes.rhythm_at(ends), ["", "N", "SA", "SBR", "OTHER"])
    ectopic = count_between(
        notes.beat_times[np.isin(notes.beat_labels, ["S", "V", "F", "Q"])], starts, ends - 1
    )
    labels = np.full(len(ends), "SINUS|OTHER", "U32")
    labels[((ectopic > 0) | ~may_be_sinus) & (not scene.is_noisy)] = "OTHER"
    labels[_is_plainly_sinus(scene, ends)] = "SINUS"
    labels[af > 0.6] = "AF"
    labels = np.char.add(labels, "|UNREADABLE") if scene.is_noisy else labels
    labels[notes.share("VF", starts, ends) > 0.1] = "OTHER|UNREADABLE"
    labels[((af > 0.25) & (af <= 0.6)) | (notes.share(ANY_RHYTHM, starts, ends) > 0.1)] = ""
    labels[notes.rhythm_at(ends) == "NO_HEART"] = "UNREADABLE"
    return labels


def _is_plainly_sinus(scene: Scene, ends: Times) -> NDArray[np.bool_]:
    """Only N beats at 55 to 95 a minute, in motion or sinus arrhythmia, which must not make a finding."""
    notes, starts = scene.notes, np.maximum(ends - RHYTHM_SECONDS, 0)
    rate = 60 * count_between(notes.beat_times, starts, ends) / (ends - starts)
    odd = count_between(notes.beat_times[notes.beat_labels != "N"], starts, ends)
    is_tested = (notes.share("SA", starts, ends) > 0.99) | (
        scene.is_noisy & (notes.share("N", starts, ends) > 0.99)
    )
    return is_tested & (odd == 0) & (rate > 55) & (rate < 95)


def _windows(scene: Scene, rng: np.random.Generator) -> Examples:
    ends, inputs = extract_timed(SPEC, scene.samples, scene.rate)
    labels = _window_labels(scene, ends)
    share = np.select([np.char.startswith(labels, "AF"), labels == "OTHER"], [0.2, 0.13], 0.075)
    share = np.where(ends < RHYTHM_SECONDS, 0.3 * share, share)
    share[-1:] = 0.6 if scene.seconds < 15 else share[-1:]  # a strip has only this one window that counts
    keep = rng.random(len(ends)) < share * scene.weight
    is_certain = np.char.startswith(labels, "SINUS") & (np.char.find(labels, "OTHER") < 0)
    return label_examples(inputs, labels, SPEC.classes, keep=keep, weight=np.where(is_certain, 0.2, 0.5))


def _handheld(source: Source) -> Iterator[Examples]:
    """These labels turn on the width of a QRS and on faint P waves, so the copies are altered mildly."""
    augmenter = source.augmenter.mild()
    rng = augmenter.rng
    for _, whole, rhythm in progress(source.cinc(), "rhythms of cinc2017"):
        for copy in range(1 + source.copies // 2):
            samples, rate = whole, 300.0
            if copy:
                samples = augmenter.add_noise(whole[rng.integers(300) :], rate, snr=(16, 36), share=0.6)
                samples, rate = augmenter.front_end(samples, rate), rate * augmenter.pace(0.04)
                samples = samples if copy % 3 else whole[rng.integers(600) : len(whole) - rng.integers(150)]
            ends, inputs = extract_timed(SPEC, samples, rate)
            if not len(ends):
                continue
            full = np.flatnonzero(ends >= min(ends[-1], RHYTHM_SECONDS) - 0.1)
            chosen = np.arange(len(ends)) == (rng.choice(full) if copy else full[-1])
            labels = np.where(chosen, rhythm, _PARTLY_SEEN[rhythm])
            weight = (
                np.where(chosen, 0.7 if rhythm == "OTHER" and ends[-1] > 45 else 1.0, 0.3) * _WEIGHTS[rhythm]
            )
            keep = chosen | (rng.random(len(ends)) < 0.04 * bool(copy))
            yield label_examples(inputs, labels, SPEC.classes, keep=keep, weight=weight)


def _gather(source: Source) -> Iterator[Examples]:
    if source.copies:
        fewer = replace(source, copies=math.ceil(source.copies / 2))  # more would drown CinC 2017's classes
        yield from (_windows(scene, source.rng) for scene in scenes(fewer) if not scene.is_handheld)
    yield from _handheld(source)


def _network() -> Any:
    from keras import layers

    from ecg_edge_train.recipes.layers import classifier, convolutions, dense, inputs_of, pooled

    inputs = inputs_of(SPEC)
    sequence = convolutions(
        layers.GaussianNoise(0.1)(inputs["beat_sequence"]), (32, 3, 1), (32, 3, 2), (48, 3, 2)
    )
    shape = convolutions(
        layers.GaussianNoise(0.04)(inputs["mean_beat"]), (16, 7, 2), (24, 5, 2), (24, 3, 2), (24, 3, 2)
    )
    parts = [
        dense(layers.Concatenate()(pooled(sequence)), 48, dropout=0.1),
        dense(layers.Flatten()(shape), 24, dropout=0.4),
        dense(layers.GaussianNoise(0.1)(inputs["rhythm_statistics"]), 64),
    ]
    return classifier(SPEC, inputs, dense(layers.Concatenate()(parts), 64, dropout=0.25))


RECIPE = DefaultRecipe(
    SPEC,
    DATABASES,
    _gather,
    _network,
    {"epochs": 5, "batch_size": 128, "learning_rate": 0.004, "weight_decay": 0.2, "copies": 14},
)
