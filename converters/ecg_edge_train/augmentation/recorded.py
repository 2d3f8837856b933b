"""The databases' recordings as scenes, with as much said of each beat as its database allows.

Only mitdb, svdb and nsrdb label beats. Elsewhere the beats are detected, and a diagnosis of the whole
recording rules classes in or out. Those labels are made by the rules here, not by annotators.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.signal import detrend

from ecg_edge import detect_beats
from ecg_edge_train.augmentation.augmenter import Samples, qrs_height
from ecg_edge_train.augmentation.rhythms import ANY_RHYTHM, with_rhythms
from ecg_edge_train.augmentation.source import Source
from ecg_edge_train.databases.annotated import Annotations, Times, read_annotations, read_leads
from ecg_edge_train.databases.diagnoses import diagnoses_of, read_alarms

ANY_BEAT = "N|S|V|F|Q|artifact"

_QRS_SECONDS = np.linspace(-0.08, 0.1, 24)
_ALARM_TIME, _ALARM_CAUSE = 300, 14  # seconds: when cinc2015's alarms sound, and what they look back on


@dataclass(frozen=True, eq=False)
class Scene:
    """A signal, and what is known of it. A beat's symbol may be several classes, joined by "|"."""

    samples: Samples
    rate: float
    notes: Annotations
    weight: float = 1.0
    is_noisy: bool = False
    """Whether so much noise was added that it may be called unreadable."""
    is_handheld: bool = False
    """Whether it is one of CinC 2017's recordings."""

    @property
    def seconds(self) -> float:
        return len(self.samples) / self.rate

    def excerpt(self, start: float, seconds: float) -> "Scene":
        first = round(max(start, 0) * self.rate)
        samples = self.samples[first : first + round(seconds * self.rate)]
        notes = self.notes.excerpt(first / self.rate, (first + len(samples)) / self.rate)
        return replace(self, samples=samples, notes=notes)


@dataclass(frozen=True, eq=False)
class Holter:
    """A long recording of two leads. `weight` is lower for one whose ectopy would outweigh the others'."""

    leads: Samples
    rate: float
    notes: Annotations
    weight: float = 1.0

    def scene(self, source: Source, start: float, seconds: float) -> Scene:
        """An excerpt, mostly through a lead at a random angle."""
        first = round(max(start, 0) * self.rate)
        leads = self.leads[:, first : first + round(seconds * self.rate)]
        samples = leads[0] if source.rng.random() < 0.25 else source.augmenter.project(leads, self.rate)
        notes = self.notes.excerpt(first / self.rate, (first + len(samples)) / self.rate)
        return Scene(samples, self.rate, notes, self.weight)

    @property
    def seconds(self) -> float:
        return self.leads.shape[1] / self.rate


def _complexes(samples: Samples, rate: float, times: Times) -> Samples:
    """A row for each time: its QRS complex, without the trend."""
    return detrend(np.interp((times[:, None] + _QRS_SECONDS) * rate, np.arange(len(samples)), samples))


def _find_beats(samples: Samples, rate: float) -> tuple[Times, NDArray[np.bool_]]:
    """The detections, and which of them have the recording's usual QRS complex."""
    times = detect_beats(samples, rate)
    if len(times) < 4:
        return times, np.zeros(len(times), bool)
    complexes, intervals = _complexes(samples, rate, times), np.diff(times, prepend=times[0])
    usual = np.median(complexes[intervals >= np.median(intervals)], axis=0)
    return times, np.linalg.norm(complexes - usual, axis=1) < 0.5 * np.linalg.norm(usual)


def _plainly_ventricular(
    samples: Samples, rate: float, times: Times, is_usual: NDArray[np.bool_], *, repeats: int
) -> NDArray[np.bool_]:
    """The beats that have every sign of a ventricular premature beat in sinus rhythm.

    Such a beat is early, wide, unlike its neighbours and like `repeats` others of its kind, and the sinus
    node keeps its time through it.
    """
    found = np.zeros(len(times), bool)
    before, after = np.diff(times, prepend=np.nan), np.diff(times, append=np.nan)
    sinus = before[1:][is_usual[1:] & is_usual[:-1]]
    if len(sinus) < 3:
        return found
    complexes = _complexes(samples, rate, times)
    sizes = np.linalg.norm(complexes, axis=1) + 1e-12
    sharpness = np.linalg.norm(np.diff(complexes), axis=1) / sizes
    candidates = np.flatnonzero(
        ~is_usual
        & np.roll(is_usual, 1)
        & np.roll(is_usual, -1)
        & (before < 0.9 * np.median(sinus))
        & (np.abs((before + after) / np.median(sinus) - 2) < 0.13)
        & (sharpness < 0.85 * np.median(sharpness[is_usual]))
    )
    directions = complexes[candidates] / sizes[candidates, None]
    found[candidates] = np.sum(directions @ directions.T > 0.93, axis=1) > repeats
    return found


def _by_timing(times: Times, is_usual: NDArray[np.bool_]) -> NDArray[np.str_]:
    """N for a usual beat on time, S for one that is plainly early and alone, and either for the rest."""
    labels = np.where(is_usual, "N|S", ANY_BEAT)
    if len(times) < 4:
        return labels
    intervals = np.diff(times, prepend=-np.inf)
    ratio = intervals / np.quantile(intervals[1:], 0.6)
    on_time = is_usual & (ratio > 0.88) & (intervals > 0.9 * np.roll(intervals, 1))
    after_normal = np.roll(on_time & (ratio < 1.3), 1) & np.roll(is_usual, 2)
    then_pause = np.roll(is_usual & (ratio > 0.95), -1)
    labels[on_time] = "N"
    labels[is_usual & after_normal & then_pause & (np.maximum(ratio, ratio / np.roll(ratio, 1)) < 0.78)] = "S"
    return labels


def _diagnosed(
    samples: Samples, rate: float, rhythm: str, usual: str | None, unusual: str, *, has_pvc: bool = False
) -> Scene:
    """A recording in one rhythm, given the labels of its usual and unusual beats; None goes by timing.

    `has_pvc` tells that its diagnosis names ventricular beats, so that even a single one is believed.
    """
    times, is_usual = _find_beats(samples, rate)
    labels = np.where(is_usual, usual or _by_timing(times, is_usual), unusual)
    if unusual == ANY_BEAT and rhythm in ("N", "OTHER"):
        labels[_plainly_ventricular(samples, rate, times, is_usual, repeats=0 if has_pvc else 1)] = "V"
    return Scene(samples, rate, Annotations(times, labels, np.zeros(1), np.array([rhythm])))


def _irregular(times: Times, counted: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """For each beat: do most of the intervals around it, among those between `counted` beats, jump?"""
    if len(times) < 3:
        return np.zeros(len(times), bool)
    jumps = np.append([False, False], np.abs(np.diff(np.log(np.diff(times)))) > 0.06)
    counted = counted & np.roll(counted, 1) & np.roll(counted, 2)
    jumped, seen = (
        sliding_window_view(np.pad(each, 15), 31).sum(axis=1) for each in (jumps & counted, counted)
    )
    return (seen >= 10) & (jumped > seen / 2)


def labelled(source: Source, *databases: str) -> Iterator[Holter]:
    """Records whose beats the annotators labelled."""
    for database in databases:
        for record in source.records(database):
            (leads, rate), notes = read_leads(record), read_annotations(record)
            notes = notes.excerpt(0, leads.shape[1] / rate)
            unclassified = np.isin(notes.beat_symbols, ["Q", "?"])
            notes = replace(notes, beat_symbols=np.where(unclassified, ANY_BEAT, notes.beat_symbols))
            labels = notes.beat_labels
            if database == "svdb":  # it has no rhythm notes, and some of its patients seem to be in AF
                doubtful = _irregular(notes.beat_times, labels == "N")
                notes = with_rhythms(notes, np.where(doubtful, ANY_RHYTHM, "N"))
            ectopic = max(np.sum(labels == "S"), np.sum(labels == "V") / 2, 1)
            yield Holter(leads, rate, notes, min(1, (250 / ectopic) ** 0.5))


def handheld(source: Source) -> Iterator[tuple[str, Scene]]:
    """CinC 2017's recordings, each with its class."""
    for _, samples, label in source.cinc():
        if label == "SINUS":
            yield label, _diagnosed(samples, 300, "N", "N", "N|artifact")
        elif label == "AF":
            yield label, _diagnosed(samples, 300, "AFIB", "N", "N|V|artifact")
        elif label == "OTHER":
            yield label, _diagnosed(samples, 300, "OTHER", None, ANY_BEAT)


def strips(source: Source) -> Iterator[tuple[frozenset[str], Scene]]:
    """Each lead of the ten-second strips, with the strip's diagnoses."""
    for database in ("chapman", "ptbxl"):
        for record in source.records(database):
            (leads, rate), found = read_leads(record), diagnoses_of(record, database)
            unusual = ANY_BEAT if found & {"pac", "pvc"} else "N|artifact"
            labels: tuple[str, str | None, str]
            if "paced" in found:
                labels = ANY_RHYTHM, "N|Q", ANY_BEAT
            elif "flutter" in found:
                labels = ANY_RHYTHM if "af" in found else "AFL", "N", ANY_BEAT
            elif "af" in found:
                labels = "AFIB", "N", "N|V|artifact"
            elif "sinus" in found:
                labels = "N", None if "pac" in found else "N", unusual
            else:
                labels = "OTHER", "N|S", ANY_BEAT
            yield from (
                (found, _diagnosed(lead, rate, *labels, has_pvc="pvc" in found)) for lead in leads[:3]
            )


def unlabelled(source: Source, database: str) -> Iterator[Holter]:
    """Records of aftdb, which is all AF, or afpdb, where only the sequel to an even `p` record holds any."""
    for record in source.records(database):
        leads, rate = read_leads(record)
        clearest = leads[np.argmax([qrs_height(lead, rate) for lead in leads])]
        before_af = database == "afpdb" and record.name[0] == "p" and int(record.name[1:3]) % 2 == 0
        if database == "aftdb":
            notes = _diagnosed(clearest, rate, "AFIB", "N", "N|V|artifact").notes
        elif before_af and record.name.endswith("c"):  # the onset is not marked, and some of it is flutter
            notes = _diagnosed(clearest, rate, ANY_RHYTHM, "N|S", ANY_BEAT).notes
            in_af = _irregular(notes.beat_times, notes.beat_symbols == "N|S") & (notes.beat_times > 30)
            notes = with_rhythms(notes, np.where(in_af, "AFIB", ANY_RHYTHM))
        else:  # "on time" is judged a minute at a time
            times, is_usual = _find_beats(clearest, rate)
            labels = np.full(len(times), ANY_BEAT)
            for minute in np.unique(times // 60):
                rows = np.flatnonzero(times // 60 == minute)
                beats = times[rows], is_usual[rows]
                labels[rows] = _by_timing(*beats)
                labels[rows[_plainly_ventricular(clearest, rate, *beats, repeats=1)]] = "V"
            notes = Annotations(times, labels, np.zeros(1), np.array(["OTHER"]))
        yield Holter(leads, rate, notes)


def alarming(source: Source) -> Iterator[Scene]:
    """The minute before each ICU alarm: real artifacts in the false ones, and real ventricular runs."""
    alarms = read_alarms(source.data)
    for record in source.records("cinc2015"):
        (leads, rate), (kind, is_true) = read_leads(record), alarms[record.name]
        if is_true and kind in ("asystole", "ventricular_flutter_fib"):
            continue
        samples = leads[0, round((_ALARM_TIME - 60) * rate) : round(_ALARM_TIME * rate)]
        times, is_usual = _find_beats(samples, rate)
        labels, is_cause = np.where(is_usual, "N|S|Q", ANY_BEAT), ~is_usual & (times > 60 - _ALARM_CAUSE)
        if kind.startswith("ventricular") and is_true:
            fast = is_cause & (np.diff(times, prepend=-np.inf) < 0.6)
            labels[fast & np.roll(fast, 1) & np.roll(fast, -1)] = "V"
        elif not is_true and is_usual.sum() > len(times) / 3:
            crowded = np.convolve(np.pad(~is_usual, 2), np.ones(5), "valid") >= 3  # a lone one may be V
            labels[is_cause & crowded] = "N|S|Q|artifact"
        yield Scene(samples, rate, Annotations(times, labels, np.zeros(1), np.array([ANY_RHYTHM])))


def ventricular_onsets(source: Source) -> Iterator[Scene]:
    """The start of vfdb's episodes of ventricular tachycardia, in each lead, after a minute of lead-in."""
    for record in source.records("vfdb"):
        (leads, rate), notes = read_leads(record), read_annotations(record)
        for start, end in notes.episodes("VT", leads.shape[1] / rate)[:6]:
            first, last = max(start - 60, 0), min(end + 5, start + 25)
            for lead in leads:
                samples = lead[round(first * rate) : round(last * rate)]
                times, is_usual = _find_beats(samples, rate)
                in_run = notes.share("VT", first + times - 0.3, first + times + 0.3) > 0.99
                labels = np.where(in_run & ~is_usual, "V", ANY_BEAT)
                yield Scene(samples, rate, Annotations(times, labels, np.zeros(1), np.array([ANY_RHYTHM])))
