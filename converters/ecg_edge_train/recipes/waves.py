"""The default waves model: which part of a beat each step of its window lies in.

ludb teaches the boundaries. Recordings in AF and in sinus rhythm from other databases teach only whether a
beat has a P wave; each database gives both, so that its look cannot stand for either. The network is a
U-Net along the window. docs/waves.md has its card.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.features.wave_inputs import PARTS, STEP_SECONDS, all_beat_inputs
from ecg_edge_train.augmentation.augmenter import Samples
from ecg_edge_train.augmentation.source import Source
from ecg_edge_train.augmentation.wave_shapes import (
    QRS_OFFSET,
    QRS_ONSET,
    R_PEAK,
    T_ONSET,
    reshape,
)
from ecg_edge_train.databases.annotated import Times, nearest
from ecg_edge_train.databases.catalogue import find_table
from ecg_edge_train.databases.cinc2017 import read_labels
from ecg_edge_train.databases.diagnoses import diagnoses_of
from ecg_edge_train.databases.splits import Split, list_records
from ecg_edge_train.databases.wave_marks import leads_of, marked_leads
from ecg_edge_train.examples import Examples
from ecg_edge_train.job import Job, Trained
from ecg_edge_train.recipes.default import DefaultRecipe, default_spec

SPEC = default_spec("waves", PARTS, 180, "beat_and_average")
DATABASES = ("ludb", "chapman", "ptbxl", "cinc2017")

_WITH_P, _WITHOUT_P, _NOISE = map(PARTS.index, ("QRS", "QRS without P", "noise"))
_MARKS_PASSED = np.array([0, 1, 2, 3, 4, 4, 5, 6, 7, -1])
"""For each of PARTS, how many of a beat's seven marks lie before it."""
_AT_R = np.abs(STEP_SECONDS) < 0.015
_AVERAGED_SHARE = 0.25
"""In this share of the copies the averaged beat stands in for each beat, as it does live."""
_MOST_RECORDS = 120
"""The limit for each rhythm from each database. It is low because the bundle lists every record by name."""
_STRIP_SECONDS = 12
_TRAINING: tuple[Split, ...] = ("train", "validation")
_TEST: tuple[Split, ...] = ("test",)


def _targets(marks: Times, knows_p: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """For each beat and step, the parts that it may be, from the beat's marks in seconds after the R peak.

    A missing mark rules nothing out. So the model always places a P wave, and says by the class of the QRS
    complex whether there really is one. `knows_p` marks the beats in which a missing P wave means that there
    was none.
    """
    seven = np.delete(marks, [R_PEAK, T_ONSET], axis=1)[:, None, :]
    order = np.arange(7)
    # At each step, the known marks give the fewest and the most of the seven that can have passed.
    fewest = np.where(STEP_SECONDS[:, None] >= seven, order + 1, 0).max(axis=2)
    most = np.where(STEP_SECONDS[:, None] < seven, order, 7).min(axis=2)
    allowed = (np.minimum(fewest, most)[..., None] <= _MARKS_PASSED) & (most[..., None] >= _MARKS_PASSED)
    has_p = np.isfinite(marks[:, :QRS_ONSET]).any(axis=1)
    allowed[knows_p & ~has_p, :, _WITH_P] = allowed[has_p, :, _WITHOUT_P] = False
    return allowed


def _examples(inputs: NDArray[Any], targets: NDArray[np.bool_], weights: Any = 1.0) -> Examples:
    every = np.broadcast_to(weights, targets.shape[:2]).astype(np.float32)
    return Examples({SPEC.inputs[0].name: inputs}, targets, every)


def _noise(inputs: NDArray[np.int8]) -> Examples:
    return _examples(inputs, np.tile(np.arange(len(PARTS)) == _NOISE, (*inputs.shape[:2], 1)), 0.1)


def _delineated(samples: Samples, rate: float, marks: Times, *, averaged: bool = False) -> Iterator[Examples]:
    """The examples of one marked lead: its marked beats, and its false detections as noise."""
    times, inputs = all_beat_inputs(samples, rate, averaged=averaged)
    index, distance = nearest(times, marks[:, R_PEAK])
    is_beat = (times > marks[index, QRS_ONSET] - 0.03) & (times < marks[index, QRS_OFFSET] + 0.03)
    # ludb marks neither the P wave of its first marked beat nor the T wave of its last.
    targets = _targets(marks[index[is_beat]] - times[is_beat, None], index[is_beat] > 0)
    yield _examples(inputs[is_beat], targets)
    if not averaged:
        is_false = ~is_beat & (distance > 0.15) & (times > marks[0, R_PEAK]) & (times < marks[-1, R_PEAK])
        yield _noise(inputs[is_false])


def _cheaply_recorded(source: Source, samples: Samples, rate: float) -> Samples:
    """The samples, now and then with the noise, the low rate or the passband of a cheap front-end."""
    augmenter, rng = source.augmenter, source.rng
    if rng.random() < 0.4:
        samples = augmenter.add_noise(samples, rate, snr=(15, 36) if rng.random() < 0.8 else (4, 15))
    if rng.random() < 0.08:  # as a front-end that samples at 100 or 125 Hz would give it
        kept = np.arange(0, len(samples), max(round(rate / rng.choice([100, 125])), 1))
        samples = np.interp(np.arange(len(samples)), kept, samples[kept])
    return augmenter.front_end(samples, rate) if rng.random() < 0.4 else samples


def boundary_examples(source: Source) -> Iterator[Examples]:
    """Every lead of ludb as it is and as altered copies, and interference that holds no beat."""
    for record in source.records("ludb"):
        for lead, waves in marked_leads(record):
            samples, rate, marks = lead.samples, lead.sampling_rate, waves.by_beat()
            if not len(marks := marks[np.isfinite(marks[:, [QRS_ONSET, QRS_OFFSET]]).all(axis=1)]):
                continue
            yield from _delineated(samples, rate, marks)
            for _ in range(source.copies):
                copy, moved = reshape(source.rng, samples, rate, marks)
                pace, averaged = source.augmenter.pace(0.08), source.rng.random() < _AVERAGED_SHARE
                copy = _cheaply_recorded(source, copy, rate)
                yield from _delineated(copy, rate * pace, moved / pace, averaged=averaged)
        for _ in range(source.copies // 2):
            averaged = source.rng.random() < _AVERAGED_SHARE
            yield _noise(all_beat_inputs(*source.augmenter.interference(8), averaged=averaged)[1][:8])


def rhythm_records(source: Source, database: str) -> list[tuple[Path, bool]]:
    """Records in AF, and as many in sinus rhythm, each with whether its beats have P waves."""
    # They are chosen from the whole training side, so that the choice does not depend on the folds.
    records = list_records(source.data, database, *(_TEST if source.splits == _TEST else _TRAINING))
    if database == "cinc2017":
        labels = read_labels(find_table(source.data / database, "REFERENCE-v3.csv", database))
        af, sinus = ([path for path in records if labels.get(path.name) == label] for label in "AN")
    else:
        found = {path: diagnoses_of(path, database) for path in records}
        af = [path for path in records if "af" in found[path] and not found[path] & {"flutter", "sinus"}]
        sinus = [path for path in records if "sinus" in found[path]]
        sinus = [path for path in sinus if not found[path] & {"af", "flutter", "paced", "pvc"}]
        # Fast and irregular sinus rhythms are the likeliest to be taken for AF, so half are of those.
        is_hard = [bool(found[path] & {"sinus_tachycardia", "sinus_arrhythmia", "pac"}) for path in sinus]
        hard = [path for path, chosen in zip(sinus, is_hard, strict=True) if chosen][: len(af) // 2]
        sinus = [*hard, *(path for path, chosen in zip(sinus, is_hard, strict=True) if not chosen)]
    count, allowed = min(len(af), _MOST_RECORDS), set(source.records(database))
    chosen = [(path, False) for path in af[:count]] + [(path, True) for path in sinus[:count]]
    return [(path, has_p) for path, has_p in chosen if path in allowed]


def rhythm_examples(source: Source) -> Iterator[Examples]:
    """Beats of which it is known only whether they have a P wave, so only the steps at the R peak count."""
    for database in DATABASES[1:]:
        for record, has_p in rhythm_records(source, database):
            for recording in islice(leads_of(record), 3):
                lead, rate = recording.samples, recording.sampling_rate
                for copy in range(1 + source.copies // 6):
                    length = min(len(lead), round(_STRIP_SECONDS * rate))
                    samples = lead[source.rng.integers(len(lead) - length + 1) :][:length]
                    samples = _cheaply_recorded(source, samples, rate) if copy else samples
                    averaged = source.rng.random() < _AVERAGED_SHARE
                    inputs = all_beat_inputs(samples, rate, averaged=averaged)[1][1:]
                    inputs = inputs[source.rng.permutation(len(inputs))[:7]]
                    targets = np.ones((*inputs.shape[:2], len(PARTS)), bool)
                    targets[:, _AT_R, _WITHOUT_P if has_p else _WITH_P] = False
                    targets[:, _AT_R, _NOISE] = False
                    yield _examples(inputs, targets, 3 * _AT_R)


def _gather(source: Source) -> Iterator[Examples]:
    yield from boundary_examples(source)
    yield from rhythm_examples(source)


def _network() -> Any:
    from keras import layers

    from ecg_edge_train.recipes.layers import classifier, convolutions, inputs_of

    inputs = inputs_of(SPEC)
    levels = [convolutions(*inputs.values(), (16, 5, 1))]
    for _ in range(3):
        levels.append(convolutions(levels[-1], (24, 4, 2)))
    values = convolutions(levels.pop(), (24, 7, 1))
    for stage in ((24, 3, 1), (16, 3, 1), (16, 5, 1)):
        finer = levels.pop()
        doubled = layers.Reshape(finer.shape[1:])(layers.Concatenate()([values, values]))
        values = convolutions(layers.Add()([doubled, finer]), stage)
    return classifier(SPEC, inputs, values)


@dataclass(frozen=True)
class _WavesRecipe(DefaultRecipe):
    def train(self, job: Job) -> Trained:
        """Lists only the records that were read: all of cinc2017's would double the bundle's size."""
        trained, source = super().train(job), Source.of(job.data, _TRAINING)
        records = {name: [path.name for path, _ in rhythm_records(source, name)] for name in DATABASES[1:]}
        spec = replace(trained.spec, training_data={**trained.spec.training_data, **records})
        return replace(trained, spec=spec)


RECIPE = _WavesRecipe(
    SPEC,
    DATABASES,
    _gather,
    _network,
    {"epochs": 3, "batch_size": 64, "learning_rate": 0.012, "weight_decay": 0.05, "copies": 8},
)
