"""The default screening model: is this 4 s readable, noise, VF, VT, or the quiet of a heart standing still?

None of these can be told from beats alone, since there may be none, nor wait for a 30 s window. A window
counts as noisy when the detector gets two beats wrong in it. docs/model-screen.md is its card.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecg_edge import detect_beats, synthetic
from ecg_edge.features import extract, extract_timed
from ecg_edge.features.built_in import SCREEN_TICKS
from ecg_edge.rates import CORE_RATE
from ecg_edge_train.augmentation import ectopy, emergencies, rhythms
from ecg_edge_train.augmentation.augmenter import Samples, qrs_height
from ecg_edge_train.augmentation.emergencies import Excerpt
from ecg_edge_train.augmentation.source import Source
from ecg_edge_train.databases.alarm_spans import SPANS
from ecg_edge_train.databases.annotated import (
    Annotations,
    Times,
    count_between,
    nearest,
    read_annotations,
    read_leads,
)
from ecg_edge_train.databases.beat_classes import MATCH_WINDOW
from ecg_edge_train.databases.diagnoses import read_alarms
from ecg_edge_train.examples import Examples, Inputs, label_examples
from ecg_edge_train.job import progress
from ecg_edge_train.recipes.default import DefaultRecipe, default_spec

SPEC = default_spec(
    "screen",
    ("readable", "noisy", "VF", "VT", "quiet"),
    90,
    "strip_channels",
    "strip_detections",
    "strip_statistics",
)

_SECONDS = SCREEN_TICKS / CORE_RATE
_HOST_SECONDS = 32.0
_ALARM_SECONDS = 300.0  # into a record of CinC 2015
_HARMLESS = "readable|noisy"
_SCENES = {"emergency": 1200, "spliced": 330, "heartless": 390, "generated": 45}
"""For each of the recipe's `copies`."""
_FLUTTER_LIKE = ("422", "427", "430", "602", "607", "614")
"""Records of vfdb whose VT is sinusoidal or polymorphic, like what others call VF. Either answer is right."""

Labels = NDArray[np.str_]


class _Windows(NamedTuple):
    """Starts and ends are in the notes' time."""

    inputs: Inputs
    labels: Labels
    starts: Times
    ends: Times

    def examples(self, keep: Any = True, weight: Any = 1.0) -> Examples:
        return label_examples(self.inputs, self.labels, SPEC.classes, keep=keep, weight=weight)


class _Material(NamedTuple):
    """What emergencies are made of: calm hearts, and pieces of each arrhythmia, a list for each patient."""

    hosts: list[Excerpt]
    grafts: dict[str, list[list[Excerpt]]]


def _ventricular_runs(notes: Annotations, beats: int, interval: float) -> list[tuple[float, float]]:
    """Spans of `beats` or more ventricular beats in a row, `interval` seconds apart at most on average."""
    times = notes.beat_times
    edges = np.flatnonzero(np.diff(notes.beat_labels == "V", prepend=False, append=False)).reshape(-1, 2)
    return [
        (times[first] - 0.1, times[stop - 1] + 0.2)
        for first, stop in edges
        if stop - first >= beats and times[stop - 1] - times[first] <= interval * (stop - first - 1)
    ]


def _rhythm_spans(notes: Annotations, prefix: str, duration: float) -> list[tuple[float, float]]:
    ends = np.append(notes.rhythm_times[1:], duration)
    chosen = np.char.startswith(notes.rhythms, prefix)
    return list(zip(notes.rhythm_times[chosen], ends[chosen], strict=True))


def _labels(excerpt: Excerpt, detected: Times, starts: Times, ends: Times, pace: float) -> Labels:
    """`pace` is the factor by which the heart was sped up."""
    notes, labels = excerpt.notes, np.full(len(ends), _HARMLESS, "U32")
    if len(notes.beat_times):
        extra = detected[nearest(detected, notes.beat_times)[1] > MATCH_WINDOW]
        missed = notes.beat_times[nearest(notes.beat_times, detected)[1] > MATCH_WINDOW]
        errors = count_between(extra, starts, ends) + count_between(missed, starts, ends)
        labels[errors == 0], labels[errors >= 2] = "readable", "noisy"
        still = notes.share("ASYS", starts, ends)
        labels[still > 0.2] = "readable"
        labels[(still > 0.5) & (count_between(notes.beat_times, starts - 0.1, ends + 0.1) == 0)] = "quiet"
        runs, near_runs = _ventricular_runs(notes, 5, 0.55 * pace), _ventricular_runs(notes, 4, 0.65 * pace)
        if "VT" in notes.rhythms and not near_runs:  # a graft, whose beats are not marked
            runs = _rhythm_spans(notes, "VT", excerpt.seconds)
    else:
        is_still = notes.share("ASYS", starts, ends) > 0
        labels[is_still] = f"{_HARMLESS}|quiet"
        labels[is_still & (count_between(detected, starts, ends) == 0)] = "quiet"
        runs, near_runs = _rhythm_spans(notes, "VT", excerpt.seconds), []
    for start, end in near_runs + runs:
        labels[np.minimum(ends, end) - np.maximum(starts, start) > 0.7] = f"{_HARMLESS}|VT"
    for start, end in runs:
        if end - start > 1.2:
            overlap = np.minimum(ends, end) - np.maximum(starts, start)
            labels[overlap >= min(0.9 * (end - start), 2.0)] = "VT"
    labels[notes.share("FLUTTER", starts, ends) > 0.1] = f"{_HARMLESS}|VT|VF"
    labels[notes.share("FLUTTER", starts, ends) > 0.5] = "VT|VF"
    fibrillation = notes.share("VF", starts, ends)
    labels[fibrillation > 0.1] = f"{_HARMLESS}|VT"
    labels[fibrillation > 0.35] = "VT|VF"
    labels[fibrillation > 0.8] = "VF"
    return labels


def _windows(excerpt: Excerpt, pace: float = 1.0) -> _Windows:
    ends, inputs = extract_timed(SPEC, excerpt.samples, excerpt.rate * pace)
    detected = detect_beats(excerpt.samples, excerpt.rate * pace) * pace
    starts, ends = (ends - _SECONDS) * pace, ends * pace
    return _Windows(inputs, _labels(excerpt, detected, starts, ends, pace), starts, ends)


def _altered(
    source: Source, excerpt: Excerpt, snr: tuple[float, float], share: float, spread: float = 0.2
) -> _Windows:
    """With noise, another front-end and another pace. Where the noise is strong, it may hide an emergency."""
    augmenter, rate = source.augmenter, excerpt.rate
    noisy = augmenter.add_noise(excerpt.samples, rate, snr=snr, share=share)
    windows = _windows(replace(excerpt, samples=augmenter.front_end(noisy, rate)), augmenter.pace(spread))
    height = qrs_height(excerpt.samples[: round(_SECONDS * rate)], rate)
    for row in np.flatnonzero(np.isin(windows.labels, ["VF", "VT", "VT|VF", "quiet"])):
        part = slice(max(round(windows.starts[row] * rate), 0), round(windows.ends[row] * rate))
        noise, label = np.std(noisy[part] - excerpt.samples[part]), windows.labels[row]
        if label == "quiet" and noise > 0.05 * height:
            windows.labels[row] = "noisy" if noise > 0.15 * height else "quiet|noisy"
        elif label != "quiet" and noise > 0.6 * np.std(excerpt.samples[part]):
            windows.labels[row] = f"{label}|noisy"
    return windows


def _collect_grafts(material: _Material, leads: Samples, whole: Excerpt) -> None:
    notes = whole.notes
    tachycardia = _ventricular_runs(notes, 5, 0.55) if len(notes.beat_times) else None
    for rhythm, shortest in (("VF", 4), ("FLUTTER", 4), ("VT", 1.4)):
        is_marked = rhythm == "VT" and tachycardia is not None
        spans = tachycardia if is_marked else _rhythm_spans(notes, rhythm, whole.seconds)
        pieces = [
            replace(whole, samples=lead).cut(start, end)
            for start, end in spans or ()
            if end - start >= shortest
            for lead in leads
            if np.ptp(lead[round(start * whole.rate) : round(end * whole.rate)]) > 0
        ]
        if pieces:
            material.grafts[rhythm].append(pieces)


def _thinned(windows: _Windows, notes: Annotations, rng: np.random.Generator, share: float) -> Examples:
    """About `share` of the plain windows, and more of the rare ones, but not so many that a patient rules."""
    labels, shares = windows.labels, np.full(len(windows.labels), share)
    # Runs of wide beats are what comes nearest to VT and flutter.
    wide = count_between(notes.beat_times[notes.beat_labels == "V"], windows.starts, windows.ends) >= 3
    shares[wide], shares[labels == "noisy"] = 2.5 * share, 2 * share
    for label, most in (("VF", 70), ("VT", 70), ("VT|VF", 35), ("quiet", 15)):
        shares[labels == label] = most / max(int(np.count_nonzero(labels == label)), 1)
    return windows.examples(rng.random(len(labels)) < shares)


def _holter(source: Source, material: _Material) -> Iterator[Examples]:
    rng = source.rng
    for record in progress(source.records("mitdb", "svdb", "nsrdb", "vfdb"), "strips of long recordings"):
        (leads, rate), notes = read_leads(record), read_annotations(record)
        if has_vf := bool(np.char.startswith(notes.rhythms, "VF").any()):
            # vfdb's NOISE often interrupts fibrillation, which goes on under it.
            notes = replace(notes, rhythms=np.where(notes.rhythms == "NOISE", "UNKNOWN", notes.rhythms))
        if record.parent.name == "vfdb" and record.name in _FLUTTER_LIKE:
            notes = replace(notes, rhythms=np.where(notes.rhythms == "VT", "FLUTTER", notes.rhythms))
        whole = Excerpt(leads[0], rate, notes)
        _collect_grafts(material, leads, whole)
        for copy in range(1 + source.copies * (2 if has_vf else 1)):
            part = Excerpt(source.augmenter.project(leads, rate) if copy else leads[0], rate, notes)
            if copy and len(notes.beat_times):
                for start in rng.uniform(0, whole.seconds - _HOST_SECONDS, 3):
                    host = part.cut(start, start + _HOST_SECONDS)
                    if len(host.notes.beat_times) > 15 and not _ventricular_runs(host.notes, 3, 1.0):
                        material.hosts.append(replace(host, samples=host.samples.copy()))
                start = rng.uniform(0, max(whole.seconds - 720, 0))
                part = part if has_vf else part.cut(start, start + 720)
            snr, share = ((12, 30), 0.4) if has_vf or copy % 2 else ((-6, 14), 0.7)
            windows = _altered(source, part, snr, share, 0.15) if copy else _windows(part)
            windows.labels[part.notes.share("UNKNOWN", windows.starts, windows.ends) > 0] = ""
            plain_share = 0.2 if copy and part.seconds < 1000 else 60 / len(windows.labels)
            yield _thinned(windows, part.notes, rng, plain_share) if source.copies else windows.examples()


def _calm_host(samples: Samples, rate: float) -> Excerpt | None:
    """A recording without beat labels can be a host if it is so regular that the detector must be right."""
    times = detect_beats(samples, rate)
    intervals = np.diff(times)
    if len(times) < 16 or times[-1] - times[0] < _HOST_SECONDS - 4 or np.ptp(intervals) > 0.25 * intervals[0]:
        return None
    return Excerpt(samples.copy(), rate, rhythms.in_one_rhythm(times, ["N"] * len(times)))


def _alarm_notes(record: Path) -> Annotations:
    rhythm, start, end = SPANS.get(record.name, ("", 0.0, 0.0))
    return Annotations(np.empty(0), np.empty(0, "U1"), np.array([0, start, end]), np.array(["", rhythm, ""]))


def _intensive_care(source: Source, material: _Material) -> Iterator[Examples]:
    """A false alarm is a real artifact, or a real rhythm, that fooled a bedside monitor."""
    alarms, rng = read_alarms(source.data), source.rng
    for record in progress(source.records("cinc2015"), "strips of cinc2015"):
        (leads, rate), alarm = read_leads(record), alarms[record.name]
        leads, notes = leads[:2, : round(_ALARM_SECONDS * rate)], _alarm_notes(record)
        is_ventricular = alarm.kind.startswith("ventricular")
        if alarm.is_true and is_ventricular:
            if record.name not in SPANS:
                continue
            _collect_grafts(material, leads, Excerpt(leads[0], rate, notes))
        elif source.copies:
            for lead in leads:
                first = round(rng.uniform(0, 240) * rate)
                if host := _calm_host(lead[first : first + round(_HOST_SECONDS * rate)], rate):
                    material.hosts.append(host)
        for copy in range(1 + source.copies * (3 if record.name in SPANS else 1 + is_ventricular)):
            start = rng.uniform(250, 254) if copy else 0.0
            samples = leads[0] if not copy or rng.random() < 0.4 else source.augmenter.project(leads, rate)
            part = Excerpt(samples, rate, notes).cut(start, _ALARM_SECONDS)
            windows = _altered(source, part, (14, 30), 0.3, 0.1) if copy else _windows(part)
            labels, is_late = windows.labels, windows.starts + start > 285
            if alarm.is_true and is_ventricular:
                keep = labels != _HARMLESS  # other runs may lie outside the span
            elif alarm.is_true and alarm.kind != "tachycardia":
                labels[:], keep = "readable|quiet", is_late
            elif alarm.is_true:
                labels[:], keep = "readable|VT", is_late
            else:
                # The first lead may be quiet although the heart beats, and the verdict covers the end only.
                keep = is_late | (rng.random(len(labels)) < (0.02 if copy else 0.1))
                if alarm.kind != "asystole":
                    labels[:] = f"{_HARMLESS}|quiet"
            yield windows.examples(keep, 2.0 if record.name in SPANS else 1.0)


def _graft(material: _Material, rhythm: str, rate: float, rng: np.random.Generator) -> Samples:
    seconds = float(np.exp(rng.uniform(0.7, 2.7))) if rhythm == "VT" else rng.uniform(5, 14)
    patients = material.grafts[rhythm]
    if rhythm == "VF" and (not patients or rng.random() < 0.25):
        return emergencies.invent_fibrillation(seconds, rate, rng)
    pieces = patients[rng.integers(len(patients))]
    lengths = np.sqrt([piece.seconds for piece in pieces])
    piece = pieces[rng.choice(len(pieces), p=lengths / lengths.sum())]
    start = rng.uniform(0, max(piece.seconds - seconds, 0))
    samples = piece.cut(start, start + seconds).samples
    speed = rng.uniform(0.9, 1.3) if rhythm == "VF" else rng.uniform(0.9, 1.15)
    positions = np.arange(0, len(samples) - 1, speed * piece.rate / rate)
    return np.interp(positions, np.arange(len(samples)), samples)


def _emergencies(source: Source, material: _Material) -> Iterator[Examples]:
    rng = source.rng
    shares = {
        "VF": 0.14,
        "FLUTTER": 0.03,
        "VT": 0.27,
        "still": 0.18,
        "shaking": 0.22,
        "fading": 0.08,
        "lost": 0.08,
    }
    kinds = rng.choice(list(shares), _SCENES["emergency"] * source.copies, p=list(shares.values()))
    for kind in progress(kinds.tolist(), "emergencies"):
        scene = host = material.hosts[rng.integers(len(material.hosts))]
        if kind == "still":
            scene = emergencies.with_standstill(host, source.augmenter)
        elif kind == "fading":
            scene = emergencies.with_fading(host, rng)
        elif kind == "lost":
            scene = emergencies.with_lost_contact(host, source.augmenter)
        elif kind == "shaking":
            scene = replace(host, samples=host.samples + emergencies.shaking(host, rng))
        elif kind == "VF" or material.grafts[kind]:
            scene = emergencies.with_arrhythmia(host, _graft(material, kind, host.rate, rng), kind, rng)
        windows = _altered(source, scene, (4, 30), 0.3, 0.12)
        is_plain = windows.labels == "readable"
        yield windows.examples(rng.random(len(is_plain)) < np.where(is_plain, 0.2, 0.8))


def _handheld(source: Source) -> Iterator[Examples]:
    records, rng = source.cinc(), source.rng
    for _, samples, rhythm in progress(records, "strips of cinc2017"):
        if rhythm != "UNREADABLE" and rng.random() < 0.5:
            continue
        inputs = extract(SPEC, samples, 300)
        alike = inputs["strip_detections"][:, -2] > 0  # every detection in the window fits a template
        labels = np.where(alike & (rhythm != "UNREADABLE"), "readable", _HARMLESS)
        share = np.where(alike, 0.04, 0.13) * source.copies * (1.5 if rhythm == "UNREADABLE" else 1)
        yield label_examples(inputs, labels, SPEC.classes, keep=rng.random(len(labels)) < share)
    yield from _spliced(source, ectopy.collect_hosts(records[::2], ("SINUS", "OTHER")))


def _spliced(source: Source, hosts: list[ectopy.Host]) -> Iterator[Examples]:
    """Many hearts, very slow to very fast, in AF and with ventricular runs: none of that is noise or VF."""
    rng, grafts = source.rng, ectopy.collect_grafts(source.records("mitdb", "svdb"))
    chosen = rng.integers(len(hosts), size=_SCENES["spliced"] * source.copies)
    for host in progress([hosts[index] for index in chosen], "spliced strips"):
        seconds, in_af = rng.choice([8, 30]), rng.random() < 0.35
        notes = (
            rhythms.invent_af(seconds, rng) if in_af else rhythms.invent_rhythm(host.intervals, seconds, rng)
        )
        scene = Excerpt(ectopy.splice(host, grafts, notes, rng), ectopy.RATE, notes)
        yield _altered(source, scene, (4, 30), 0.4, 0.4).examples()


def _generated(source: Source) -> Iterator[Examples]:
    """The project's own generator, which stands for the ECG simulators that a unit is tried on."""
    rng = source.rng
    for _ in range(_SCENES["generated"] * source.copies):
        kind, pattern, rhythm = (
            ("vf", "N", "VF"),
            ("pause", "N", "ASYS"),
            ("sinus", "V", ""),
            ("sinus", "N", ""),
        )[rng.integers(4)]
        calm, seconds = (
            synthetic.Stretch("sinus", rng.uniform(6, 12), rng.uniform(30, 110)),
            rng.uniform(5, 14),
        )
        scene = [calm, synthetic.Stretch(kind, seconds, rng.uniform(115, 230), pattern), calm]
        ecg = synthetic.generate(scene, seed=int(rng.integers(1000, 2**31)), noise=rng.uniform(0, 0.03))
        changes = np.array([0, calm.duration, calm.duration + seconds])
        notes = Annotations(ecg.beat_times, ecg.beat_labels, changes, np.array(["", rhythm, ""]))
        yield _altered(source, Excerpt(ecg.samples, ecg.sampling_rate, notes), (10, 30), 0.2, 0.1).examples()


def _heartless(source: Source) -> Iterator[Examples]:
    augmenter, rng = source.augmenter, source.rng
    for _ in range(_SCENES["heartless"] * source.copies):
        seconds, kind = rng.choice([2, 3, 6, 14, 30]), rng.random()
        samples, rate = augmenter.interference(seconds)
        if kind < 0.4:
            samples = emergencies.sway(len(samples), rate, rng)
            samples = augmenter.front_end(samples + rng.normal(0, rng.choice([0, 0.02]), len(samples)), rate)
        elif kind < 0.6:
            samples = augmenter.front_end(emergencies.generator_signal(seconds, rate, rng), rate)
        yield label_examples(extract(SPEC, samples, rate), "noisy", SPEC.classes)


def _gather(source: Source) -> Iterator[Examples]:
    material = _Material([], {"VF": [], "FLUTTER": [], "VT": []})
    yield from _holter(source, material)
    yield from _intensive_care(source, material)
    if source.copies:
        yield from _emergencies(source, material)
        yield from _handheld(source)
        yield from _generated(source)
        yield from _heartless(source)


def _network() -> Any:
    from keras import layers

    from ecg_edge_train.recipes.layers import classifier, convolutions, dense, inputs_of, pooled

    inputs = inputs_of(SPEC)
    stages = (16, 9, 4), (24, 5, 2), (32, 5, 2), (32, 5, 2), (32, 5, 2)
    strip = layers.Concatenate()(pooled(convolutions(inputs["strip_channels"], *stages)))
    numbers = layers.Concatenate()([inputs["strip_detections"], inputs["strip_statistics"]])
    both = layers.Concatenate()([strip, dense(numbers, 40)])
    return classifier(SPEC, inputs, dense(both, 48, dropout=0.1))


RECIPE = DefaultRecipe(
    SPEC,
    ("mitdb", "svdb", "nsrdb", "vfdb", "cinc2015", "cinc2017"),
    _gather,
    _network,
    {"epochs": 9, "batch_size": 256, "learning_rate": 0.005, "weight_decay": 0.05, "copies": 6},
)
