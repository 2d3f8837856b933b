"""What the beat, rhythm and review models learn from: real and spliced hearts, on a cheap front-end."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ecg_edge_train.augmentation import ectopy, recorded, rhythms
from ecg_edge_train.augmentation.recorded import Holter, Scene
from ecg_edge_train.augmentation.source import Source
from ecg_edge_train.databases.annotated import Annotations, Times, count_between, nearest, read_annotations
from ecg_edge_train.databases.beat_classes import MATCH_WINDOW
from ecg_edge_train.job import progress

DATABASES = (
    *("mitdb", "svdb", "nsrdb", "cinc2017", "chapman", "ptbxl"),
    *("afpdb", "aftdb", "cinc2015", "vfdb", "ltafdb"),
)

_NOISE_LEVELS = {((24, 42), 1.0): 0.44, ((8, 24), 0.4): 0.26, ((1, 11), 0.8): 0.3}
"""How often each is drawn: the range of the signal-to-noise ratio in dB, and the share of the time."""
_EXCERPT = 160.0  # seconds


def detection_labels(notes: Annotations, times: Times) -> NDArray[np.str_]:
    """What each detection may be: its reference beat's class, or an artifact; empty in fibrillation."""
    labels = np.full(len(times), "artifact", "U20")
    if len(notes.beat_times):
        index, distance = nearest(times, notes.beat_times)
        is_nearest = nearest(notes.beat_times[index], times)[0] == np.arange(len(times))
        labels = np.where((distance <= MATCH_WINDOW) & is_nearest, notes.beat_labels[index], labels)
    return np.where(np.char.startswith(notes.rhythm_at(times), "VF"), "", labels)


def _breathing(scene: Scene, rng: np.random.Generator) -> Scene:
    """The same beats in sinus arrhythmia: the quiet time between T and P waves stretches and shrinks."""
    times = scene.notes.beat_times
    intervals = np.diff(times)
    quiet_from = times[:-1] + np.minimum(0.42, 0.52 * intervals)
    quiet = times[1:] - np.minimum(0.24, 0.3 * intervals) - quiet_from
    wanted = intervals * rhythms.breathing(intervals, rng) * np.exp(rng.uniform(0, 0.2))
    added = np.cumsum(np.append(0, np.maximum(wanted - intervals, -0.7 * quiet)))
    if rng.random() < 0.2:  # the waves stretch too
        old, new = times, times + added
    else:
        old = np.column_stack([quiet_from, quiet_from + quiet]).ravel()
        new = old + np.column_stack([added[:-1], added[1:]]).ravel()
    clock = np.arange(round((scene.seconds + added[-1]) * scene.rate)) / scene.rate
    position = (clock + np.interp(clock, new, old - new)) * scene.rate
    samples = np.interp(position, np.arange(len(scene.samples)), scene.samples)
    notes = rhythms.in_one_rhythm(times + added, scene.notes.beat_symbols.tolist(), "SA")
    return replace(scene, samples=samples, notes=notes)


def _worn(source: Source, scene: Scene, *, breathes: float = 0.0) -> Scene:
    """The scene at another speed, in noise, through a cheap front-end. Pure sinus rhythm may breathe."""
    augmenter, rng, labels = source.augmenter, source.rng, scene.notes.beat_labels
    if rng.random() < breathes and len(labels) > 4 and np.isin(labels, ["N", "N|artifact"]).all():
        scene = _breathing(scene, rng) if np.isin(scene.notes.rhythms, ["", "N"]).all() else scene
    snr, share = list(_NOISE_LEVELS)[rng.choice(len(_NOISE_LEVELS), p=list(_NOISE_LEVELS.values()))]
    samples, notes = augmenter.add_noise(scene.samples, scene.rate, snr=snr, share=share), scene.notes
    if scene.seconds > 25 and rng.random() < 0.12:
        samples, notes = augmenter.add_dropout(samples, scene.rate, notes)
    pace = augmenter.pace(0.2)
    notes = replace(notes, beat_times=notes.beat_times / pace, rhythm_times=notes.rhythm_times / pace)
    return Scene(
        augmenter.front_end(samples, scene.rate), scene.rate * pace, notes, scene.weight, snr[0] < 20
    )


def _excerpts(source: Source, holter: Holter, count: float, seconds: float) -> Iterator[Scene]:
    """About `count` excerpts for each copy. Those with ectopic beats are drawn more often."""
    starts, notes = np.arange(0, max(holter.seconds - seconds, 1), 0.7), holter.notes
    odd = notes.beat_times[np.isin(notes.beat_labels, ["S", "V", "F", "N|S"])]
    appeal = 1 + np.minimum(count_between(odd, starts, starts + seconds) * 60 / seconds, 6)
    for start in source.rng.choice(
        starts, source.rng.poisson(count * source.copies), p=appeal / appeal.sum()
    ):
        yield _worn(source, holter.scene(source, start, seconds), breathes=0.3)


def _copies(source: Source, scene: Scene, count: float) -> Iterator[Scene]:
    """The scene as it is, and about `count` altered ones for each copy. Some are cut as short as a strip."""
    rng = source.rng
    if rng.random() < 2 * count * source.copies:
        yield scene
    for _ in range(rng.poisson(count * source.copies)):
        part = scene.excerpt(rng.uniform(0, 0.5), scene.seconds)
        if scene.seconds > 20 and rng.random() < 0.15:
            part = scene.excerpt(rng.uniform(0, scene.seconds - 10), 10)
        yield _worn(source, part, breathes=0.4)


def _holters(source: Source, hearts: ectopy.Hearts) -> Iterator[Scene]:
    for holter in progress(list(recorded.labelled(source, "mitdb", "svdb")), "mitdb and svdb"):
        yield Scene(holter.leads[0], holter.rate, holter.notes, holter.weight)
        hearts.add_holter(holter, source.rng)
        is_plain = np.mean(holter.notes.beat_labels == "N") > 0.99
        yield from _excerpts(source, holter, 3 if is_plain else 7, _EXCERPT)
        yield from _excerpts(source, holter, 0 if is_plain else 3, 10)
    for holter in progress(list(recorded.labelled(source, "nsrdb")), "nsrdb"):
        hearts.add_holter(holter, source.rng)
        yield from _excerpts(source, holter, 10, _EXCERPT)
    for holter in progress(list(recorded.unlabelled(source, "afpdb")), "afpdb"):
        hearts.add_holter(holter, source.rng)
        early = np.isin(holter.notes.beat_labels, ["S", "N|S"]).sum()
        yield from _excerpts(source, holter, min(0.2 + early / 150, 2), 100)
    for holter in progress(list(recorded.unlabelled(source, "aftdb")), "aftdb"):
        hearts.add_holter(holter, source.rng)
        yield from _excerpts(source, holter, 1, 60)
        yield from _excerpts(source, holter, 0.5, 10)


def _short_recordings(source: Source, hearts: ectopy.Hearts) -> Iterator[Scene]:
    for label, scene in progress(list(recorded.handheld(source)), "cinc2017"):
        hearts.add(scene)
        count = 0.5 if "V" in scene.notes.beat_symbols else {"SINUS": 0.1, "AF": 0.55, "OTHER": 0.15}[label]
        copies = _copies(source, scene, count)
        yield from (replace(copy, is_handheld=True) for copy in copies)
    for found, scene in progress(list(recorded.strips(source)), "chapman and ptbxl"):
        hearts.add(scene)
        is_rare = found & {"af", "pac", "pvc", "sinus_arrhythmia", "av_block", "svt"}
        yield from _copies(source, scene, 0.35 if is_rare else 0.06)
    for scene in progress(
        [*recorded.alarming(source), *recorded.ventricular_onsets(source)], "cinc2015, vfdb"
    ):
        yield from _copies(source, scene, 0.25)


def _spliced(source: Source, hearts: ectopy.Hearts) -> Iterator[Scene]:
    """Hosts' hearts beating to the annotations of day-long records, and to invented rhythms."""
    rng, copies = source.rng, source.copies

    def scene(notes: Annotations, host: ectopy.Host | None = None) -> Scene:
        samples = hearts.splice(host or hearts.draw_host(rng), notes, rng)
        return _worn(source, Scene(samples, ectopy.RATE, notes))

    healthy = []
    for record in progress(source.records("nsrdb"), "timing of nsrdb"):
        excerpts = list(rhythms.lively_excerpts(read_annotations(record), 12 * copies, rng))
        healthy += [np.diff(notes.beat_times).tolist() for notes in excerpts]
        yield from map(scene, excerpts)
    long_term = source.records("ltafdb")
    for record in progress(long_term, "timing of ltafdb"):
        yield from map(scene, rhythms.long_term_excerpts(record, (copies, 2 * copies, 2 * copies), rng))
    for _ in progress(range(6 * len(long_term) * copies), "invented rhythms"):
        host = hearts.draw_host(rng)
        sinus = healthy[rng.integers(len(healthy))] if healthy and rng.random() < 0.2 else host.intervals
        yield scene(rhythms.invent_any(sinus, rng.choice([30, 75, 110, 110]), rng), host)


def scenes(source: Source) -> Iterator[Scene]:
    """Every scene of the source's patients. With no copies, only mitdb's and svdb's records as they are."""
    if not source.copies:
        for holter in recorded.labelled(source, "mitdb", "svdb"):
            yield Scene(holter.leads[0], holter.rate, holter.notes)
        return
    hearts = ectopy.Hearts(ectopy.collect_grafts(source.records("mitdb", "svdb")))
    yield from _holters(source, hearts)
    yield from _short_recordings(source, hearts)
    yield from _spliced(source, hearts)
    no_heart = Annotations(np.empty(0), np.empty(0, str), np.zeros(1), np.array(["NO_HEART"]))
    for _ in range(len(source.records("mitdb")) * 2 * source.copies):
        yield Scene(*source.augmenter.interference(source.rng.uniform(5, 30)), no_heart, 0.5)
