"""The default rhythm model: CinC 2017's four classes from the beats of the last 30 s.

The other databases teach it what CinC 2017 has little of: ectopy that mimics AF, and the moment at which
AF begins. docs/model-rhythm.md is its card.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.features import extract_timed, rhythm_context
from ecg_edge.features.catalogue import compute_inputs
from ecg_edge.features.rhythm_context import WINDOW_SECONDS
from ecg_edge.native import WINDOW_SHAPE, Measure
from ecg_edge.pipeline.history import BeatTable, History, Moments, usual_intervals
from ecg_edge.rates import CORE_RATE
from ecg_edge_train.annotated import (
    Annotations,
    Times,
    count_between,
    read_annotations,
    read_cinc,
    read_leads,
)
from ecg_edge_train.examples import Examples, Inputs, label_examples
from ecg_edge_train.job import progress
from ecg_edge_train.recipes.default import DefaultRecipe, Source, default_spec

SPEC = default_spec(
    "rhythm", ("SINUS", "AF", "OTHER", "UNREADABLE"), 120, "beat_sequence", "mean_beat", "rhythm_statistics"
)

_PARTLY_SEEN = {"SINUS": "SINUS", "AF": "AF", "OTHER": "SINUS|OTHER", "UNREADABLE": ""}
"""What a record's label says of a part of it: the finding may lie in the rest."""


def _timing_only(inputs: Inputs) -> Inputs:
    """Blank all but the RR intervals and the QRS likeness, which is what annotations alone can give."""
    sequence, statistics = inputs["beat_sequence"].copy(), inputs["rhythm_statistics"].copy()
    sequence[:, :, rhythm_context.TIMING_CHANNELS + 1 :] = 0
    statistics[:, rhythm_context.TIMING_STATISTICS + 1 :] = 0
    return {
        "beat_sequence": sequence,
        "mean_beat": np.zeros_like(inputs["mean_beat"]),
        "rhythm_statistics": statistics,
    }


def _window_labels(notes: Annotations, ends: Times, length: float = WINDOW_SECONDS) -> NDArray[np.str_]:
    starts = np.maximum(ends - length, 0)
    af, sinus = (
        notes.share("AFIB", starts, ends),
        np.maximum(notes.share("N", starts, ends), notes.rhythm_at(ends) == ""),
    )
    ectopic = count_between(
        notes.beat_times[notes.beat_labels != "N"], np.maximum(starts, ends - 20), ends - 1
    )
    labels = np.full(len(ends), "SINUS|OTHER", "U32")
    labels[(ectopic > 0) | ((sinus < 0.5) & (notes.share("SBR", starts, ends) == 0))] = "OTHER"
    labels[af > 0.35] = ""
    labels[af > 0.6] = "AF"
    labels[notes.share("VF", starts, ends) > 0.1] = "OTHER|UNREADABLE"
    labels[notes.share("NOISE", starts, ends) > 0.1] = ""
    return labels


def _handheld(source: Source) -> Iterator[Examples]:
    augmenter, rng = source.augmenter, source.augmenter.rng
    for _, whole, rhythm in progress(read_cinc(source.data, *source.splits), "rhythms of cinc2017"):
        for copy in range(1 + source.copies):
            samples, rate = whole, 300.0
            if copy:
                samples = augmenter.add_noise(whole[rng.integers(300) :], rate, snr=(16, 36), share=0.6)
                samples, rate = augmenter.front_end(samples, rate), rate * augmenter.pace(0.04)
                samples = samples if copy % 3 else whole[rng.integers(600) : len(whole) - rng.integers(150)]
            ends, inputs = extract_timed(SPEC, samples, rate)
            if not len(ends):
                continue
            full = np.flatnonzero(ends >= min(ends[-1], WINDOW_SECONDS) - 0.1)
            chosen = np.arange(len(ends)) == (rng.choice(full) if copy else full[-1])
            labels = np.where(chosen, rhythm, _PARTLY_SEEN[rhythm])
            weight = np.where(chosen, 0.7 if rhythm == "OTHER" and ends[-1] > 45 else 1.0, 0.3)
            keep = chosen | (rng.random(len(ends)) < 0.04 * bool(copy))
            yield label_examples(inputs, labels, SPEC.classes, keep=keep, weight=weight)


def _holter(source: Source) -> Iterator[Examples]:
    augmenter, rng = source.augmenter, source.augmenter.rng
    records = [record for name in ("mitdb", "svdb", "vfdb") for record in source.records(name)]
    for record in progress(records, "rhythms of mitdb, svdb and vfdb"):
        (leads, rate), notes = read_leads(record), read_annotations(record)
        for copy in range(source.copies):
            samples, pace, noisy = augmenter.project(leads, rate), augmenter.pace(0.15), copy % 2
            samples = augmenter.add_noise(samples, rate, snr=(2, 16) if noisy else (16, 30), share=0.7)
            ends, inputs = extract_timed(SPEC, augmenter.front_end(samples, rate), rate * pace)
            labels = _window_labels(notes, ends * pace, WINDOW_SECONDS * pace)
            keep = rng.random(len(ends)) < np.select([labels == "AF", labels == "OTHER"], [0.25, 0.08], 0.04)
            if noisy:
                labels = np.where(labels == "", "", np.char.add(labels, "|UNREADABLE"))
                labels[labels == "OTHER|UNREADABLE"] = "SINUS|OTHER|UNREADABLE"
            yield label_examples(inputs, labels, SPEC.classes, keep=keep, weight=0.6)


def _annotated_inputs(notes: Annotations, ends: Times, rng: np.random.Generator) -> Inputs:
    """The runtime's features from annotations in place of detections."""
    ticks = np.round(notes.beat_times * CORE_RATE).astype(np.int64)
    rr = np.diff(notes.beat_times, prepend=np.nan).astype(np.float32)
    measures = np.zeros((len(ticks), len(Measure)), np.float32)
    is_wide = notes.beat_labels == "V"
    measures[:, Measure.QRS_LIKENESS] = np.where(
        is_wide, rng.uniform(-0.5, 0.95, len(ticks)), rng.uniform(0.96, 1, len(ticks))
    )
    beats = BeatTable(
        tick=ticks,
        rr=rr,
        usual_rr=usual_intervals(rr, np.arange(len(rr))),
        strength=np.zeros((len(ticks), 5), np.float32),
        windows=np.zeros((len(ticks), *WINDOW_SHAPE), np.int8),
        measures=measures,
    )
    end_ticks = (ends * CORE_RATE).astype(np.int64)
    history = History(np.empty(0, np.int32), 0, 1.0, beats)
    return _timing_only(
        compute_inputs(SPEC, Moments(history, end_ticks, ends, np.searchsorted(ticks, end_ticks) - 1))
    )


def _long_term(source: Source) -> Iterator[Examples]:
    rng = source.augmenter.rng
    for record in progress(source.records("ltafdb"), "RR intervals of ltafdb"):
        notes = read_annotations(record)
        ends = np.arange(WINDOW_SECONDS, notes.beat_times[-1], 10.0)
        ends = ends[count_between(notes.beat_times, ends - WINDOW_SECONDS, ends) >= 15]
        labels = _window_labels(notes, ends)
        ectopic = count_between(notes.beat_times[notes.beat_labels != "N"], ends - WINDOW_SECONDS, ends)
        priority = rng.random(len(ends)) / (1 + np.minimum(ectopic, 10))  # frequent ectopy is what mimics AF
        rows = np.concatenate([
            np.flatnonzero(labels == label)[np.argsort(priority[labels == label])[: most * source.copies]]
            for label, most in (("AF", 15), ("OTHER", 25), ("SINUS|OTHER", 5))
        ])  # fmt: skip
        yield label_examples(
            _annotated_inputs(notes, ends[rows], rng), labels[rows], SPEC.classes, weight=0.5
        )


def _gather(source: Source) -> Iterator[Examples]:
    yield from _handheld(source)
    if source.copies:
        yield from _holter(source)
        yield from _long_term(source)
    for _ in range(40 * source.copies):
        inputs = extract_timed(
            SPEC, source.augmenter.interference(source.augmenter.rng.uniform(5, 30), 300), 300
        )[1]
        yield label_examples(inputs, "UNREADABLE", SPEC.classes, weight=0.3)


def _network() -> Any:
    from keras import layers

    from ecg_edge_train.recipes.layers import classifier, convolutions, dense, inputs_of, pooled

    inputs = inputs_of(SPEC)
    sequence = convolutions(
        layers.GaussianNoise(0.05)(inputs["beat_sequence"]), (32, 3, 1), (32, 3, 2), (48, 3, 2)
    )
    shape = convolutions(
        layers.GaussianNoise(0.02)(inputs["mean_beat"]), (16, 7, 2), (24, 5, 2), (24, 3, 2), (24, 3, 2)
    )
    parts = [
        dense(layers.Concatenate()(pooled(sequence)), 48, dropout=0.1),
        dense(layers.Flatten()(shape), 24, dropout=0.3),
        dense(layers.GaussianNoise(0.05)(inputs["rhythm_statistics"]), 64),
    ]
    return classifier(SPEC, inputs, dense(layers.Concatenate()(parts), 64, dropout=0.25))


RECIPE = DefaultRecipe(
    SPEC,
    ("cinc2017", "mitdb", "svdb", "vfdb", "ltafdb"),
    _gather,
    _network,
    {
        "epochs": 8,
        "batch_size": 128,
        "learning_rate": 0.004,
        "weight_decay": 0.1,
        "copies": 6,
        "validate": True,
    },
)
