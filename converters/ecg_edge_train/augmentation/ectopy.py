"""Splices ectopic beats into sinus rhythm.

The annotated databases have fewer than a hundred patients, and a network learns to recognise them instead
of their ectopy. Re-timing the beats of thousands of other hearts, and grafting real ventricular beats in,
leaves timing and the difference from the patient's own beat as the only things that predict the label.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import cycle, pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.signal import detrend, resample_poly

from ecg_edge import denoise, detect_beats
from ecg_edge_train.augmentation.augmenter import Samples, qrs_height
from ecg_edge_train.augmentation.recorded import Holter, Scene
from ecg_edge_train.augmentation.rhythms import ANY_RHYTHM
from ecg_edge_train.databases.annotated import Annotations, CincRecords, Times, read_annotations, read_leads

RATE = 360.0

# Ticks before the R peak at which the P wave's piece, the QRS complex and a graft begin.
_P_START, _QRS_START, _GRAFT_BEFORE = 100, 26, 44
# Ticks after it at which the T wave and a graft end.
_T_END, _GRAFT_AFTER = 150, 170
_FADE = 12  # ticks over which each piece fades in and out
_FLUTTER_CYCLE = 0.22  # seconds
_LEAST_ABERRANT_GAIN = 0.25
_LEAST_GRAFTS, _LEAST_BEATS, _LEAST_HOST_BEATS = 8, 15, 7


def _clean(samples: Samples, rate: float) -> Samples:
    """At RATE, without baseline, in QRS heights."""
    clean = denoise(resample_poly(samples - samples[0], round(RATE), round(rate)), RATE)
    return clean / (qrs_height(clean, RATE) or 1)


def _faded(piece: Samples) -> Samples:
    ramp = np.arange(0.5, len(piece))
    return piece * np.minimum(np.minimum(ramp, ramp[::-1]) / _FADE, 1)


def _ventricular_beats(samples: Samples, rate: float, notes: Annotations) -> list[Samples]:
    """A record's lone ventricular beats, in heights of its normal ones."""
    clean, times = _clean(samples, rate), notes.beat_times
    intervals = np.diff(times)
    lone = (notes.beat_symbols[1:-1] == "V") & (intervals[:-1] > 0.42) & (intervals[1:] > 0.7)
    return [
        _faded(clean[at - _GRAFT_BEFORE : at + _GRAFT_AFTER])
        for at in np.round(times[1:-1][lone] * RATE).astype(int)
        if _GRAFT_BEFORE <= at < len(clean) - _GRAFT_AFTER
    ]


class Host:
    """The beats of a stretch of regular rhythm, each cut into its P wave and the rest."""

    def __init__(self, samples: Samples, rate: float) -> None:
        clean = _clean(samples, rate)
        ticks = np.round(detect_beats(clean, RATE) * RATE).astype(int)
        ticks = ticks[ticks >= _P_START]
        self.beats: list[tuple[Samples, Samples, float]] = []
        if len(ticks) < 8:
            return
        intervals = np.diff(ticks)
        complexes = clean[ticks[:-1, None] + np.arange(-_QRS_START, _QRS_START)]
        typical = np.median(complexes, axis=0)
        usable = np.abs(complexes - typical).mean(axis=1) < 0.5 * np.abs(typical).mean()
        usable &= (np.abs(intervals / np.median(intervals) - 1) < 0.2) & (intervals > 2 * _P_START)
        for at, interval in zip(ticks[:-1][usable], intervals[usable], strict=True):
            p_wave = _faded(clean[at - _P_START : at - _QRS_START + _FADE])
            self.beats.append(
                (p_wave, _faded(clean[at - _QRS_START : at + interval - _P_START + _FADE]), interval / RATE)
            )

    @property
    def intervals(self) -> list[float]:
        """Seconds."""
        return [interval for _, _, interval in self.beats]

    @cached_property
    def p_wave(self) -> Samples:
        return np.mean([p_wave for p_wave, _, _ in self.beats], axis=0)


def _widened(host: Host, rng: np.random.Generator) -> list[Samples]:
    """Ventricular beats like the host's own: wider with a T wave against the QRS, or with another T wave."""
    ticks = np.arange(-_GRAFT_BEFORE, _GRAFT_AFTER)
    widening, discordance, skew = rng.uniform(1.25, 1.9), rng.uniform(0, 0.3), 0.0
    if rng.random() < 0.4:
        widening, discordance = rng.uniform(0.95, 1.3), rng.choice([-1, 1]) * rng.uniform(0.15, 0.45)
        skew = rng.normal(0, 3)
    source = np.where(ticks < 45, ticks / widening, ticks - 45 + 45 / widening) + _QRS_START
    beats = [np.interp(source, np.arange(len(rest)), rest, left=0, right=0) for _, rest, _ in host.beats[:8]]
    t_wave = np.exp(-(((ticks - 90) / 38) ** 2))
    return [
        _faded(
            beat + skew * np.gradient(beat) - discordance * np.sign(beat[: 2 * _GRAFT_BEFORE].sum()) * t_wave
        )
        for beat in beats
    ]


def _aberrant(rng: np.random.Generator) -> tuple[float, Samples]:
    """What a bundle branch that has not recovered does to a beat: a gain, and a wave that is added.

    The QRS begins as ever but ends in a slow wave, and the T wave turns against that.
    """
    ticks = np.arange(-_QRS_START, _GRAFT_AFTER)
    late = np.exp(-(((ticks - rng.uniform(8, 24)) / rng.uniform(7, 15)) ** 2))
    t_wave = rng.uniform(0.1, 0.35) * np.exp(-(((ticks - 90) / 35) ** 2))
    gain = rng.uniform(_LEAST_ABERRANT_GAIN, 1)
    return gain, rng.choice([-1, 1]) * rng.uniform(0.15, 0.7) * (late - t_wave)


def _paced_beat(grafts: list[list[Samples]], rng: np.random.Generator) -> tuple[Samples, Samples]:
    """A wide beat, and apart from it the pacemaker's spike. Both begin _GRAFT_BEFORE ahead of the R peak."""
    donor, ticks = grafts[rng.integers(len(grafts))], np.arange(-_GRAFT_BEFORE, _GRAFT_AFTER)
    wide = rng.choice([-1, 1]) * np.exp(rng.normal(0.1, 0.3)) * donor[rng.integers(len(donor))]
    # A recorder's filters widen the spike and give it an undershoot. It may be faint, or dwarf the beat.
    since = (ticks + rng.uniform(10, 38)) / rng.uniform(1, 4)
    spike = np.exp(-(since**2)) - rng.uniform(0, 0.35) * np.exp(-((since / 2 - 1.5) ** 2))
    return wide, rng.choice([-1, 1]) * np.exp(rng.uniform(-2.8, 0.7)) * np.ptp(wide) * spike


def splice(
    host: Host,
    grafts: list[list[Samples]],
    notes: Annotations,
    rng: np.random.Generator,
    *,
    foci: Sequence[Samples] = (),
    fibrillation: Samples | None = None,
) -> Samples:
    """The host's heart, at RATE, beating as the notes say. `grafts` holds a list for each donor.

    `foci` are other hearts' P waves, for ectopic ones, and `fibrillation` is real atrial activity in AF.
    """
    samples, rhythms = _blank(notes, rng), notes.rhythm_at(notes.beat_times)
    in_flutter, in_af = rhythms == "AFL", np.isin(rhythms, ["AFIB", ANY_RHYTHM])
    _add_ventricles(samples, host, grafts, notes, rng)
    _add_p_waves(samples, host, foci, notes, ~in_af & ~in_flutter, rng)
    clock = np.arange(len(samples)) / RATE
    if in_flutter.any():
        samples += np.interp(clock, notes.beat_times, in_flutter) * _flutter_waves(clock, notes, rng)
    if in_af.any():
        if fibrillation is None:
            phase = 2 * np.pi * np.cumsum(rng.uniform(4.5, 8) + rng.normal(0, 12, len(samples))) / RATE
            fibrillation = rng.uniform(0.003, 0.05) * (np.sin(phase) + 0.3 * np.sin(2 * phase))
        samples += np.interp(clock, notes.beat_times, in_af) * np.resize(fibrillation, len(samples))
    return samples


def _flutter_waves(clock: Times, notes: Annotations, rng: np.random.Generator) -> Samples:
    """A sawtooth with a whole number of waves from each beat to the next."""
    waves = np.cumsum(np.round(np.diff(notes.beat_times, prepend=0) / _FLUTTER_CYCLE))
    phase = 2 * np.pi * (np.interp(clock, notes.beat_times, waves) + rng.random())
    sawtooth = np.sin(phase) + rng.uniform(0.1, 0.45) * np.sin(2 * phase)
    return rng.choice([-1, 1]) * rng.uniform(0.04, 0.14) * sawtooth


def _add_ventricles(
    samples: Samples, host: Host, grafts: list[list[Samples]], notes: Annotations, rng: np.random.Generator
) -> None:
    """Each beat's QRS complex and T wave.

    Some hearts have two ventricular foci, and some conduct their earliest S beats aberrantly.
    """
    foci = []
    for _ in range(2):
        if rng.random() < 0.22:
            foci.append((_widened(host, rng), np.exp(rng.normal(0, 0.3))))
        else:
            foci.append((grafts[rng.integers(len(grafts))], rng.choice([-1, 1]) * np.exp(rng.normal(0, 0.3))))
    second_share, early_gain = rng.choice([0, 0, 0.3]), rng.normal(0, 0.2)
    (paced, spike), (aberrant_gain, aberrant_wave) = _paced_beat(grafts, rng), _aberrant(rng)
    intervals = np.diff(notes.beat_times, prepend=-1)
    # Physiology: a bundle branch recovers more slowly after a long interval (Ashman's phenomenon).
    recovery = (rng.random() < 0.3) * rng.uniform(0.45, 0.7) * np.minimum(np.roll(intervals, 1), 1.2) ** 0.7
    aberrancies = (notes.beat_labels == "S") * np.clip(5 * (recovery / intervals - 0.9), 0, 1)
    for time, symbol, interval, aberrancy, (_, rest, own) in zip(
        notes.beat_times.tolist(), notes.beat_symbols.tolist(), intervals, aberrancies, cycle(host.beats)
    ):
        at = round(time * RATE)
        # The share of the ventricles that an ectopic focus or a pacemaker reaches first.
        share = rng.uniform(0.35, 0.6) if symbol in ("F", "f") else float(symbol in ("V", "/"))
        if symbol in ("/", "f"):
            _add(samples, share * rng.normal(1, 0.04) * paced, at - _GRAFT_BEFORE)
            _add(samples, rng.uniform(0.75, 1.1) * spike, at - _GRAFT_BEFORE)
        elif share:
            donor, gain = foci[int(rng.random() < second_share)]
            _add(samples, share * gain * donor[rng.integers(len(donor))], at - _GRAFT_BEFORE)
        if share < 1:  # a ventricle that has had less time to fill gives a QRS of another height
            gain = (1 - share) * rng.normal(1, 0.04) * (1 + early_gain * max(1 - interval / own, 0))
            gain *= 1 + aberrancy * (aberrant_gain - 1)
            _add(samples, gain * _hastened(rest, interval / own), at - _QRS_START)
        if aberrancy:
            _add(samples, aberrancy * aberrant_wave, at - _QRS_START)


def _add_p_waves(
    samples: Samples,
    host: Host,
    foci: Sequence[Samples],
    notes: Annotations,
    has_p_wave: NDArray[np.bool_],
    rng: np.random.Generator,
) -> None:
    """The host's own P wave before a normal beat, and that of an ectopic focus before an S beat."""

    def draw_focus() -> tuple[float, Samples | float, int]:
        """The share of the host's P wave that it keeps, the wave that it adds, and how much later it is."""
        kind, shift = rng.random(), int(rng.integers(-8, 20))
        if kind < 0.15:  # near the sinus node
            return 1.0, 0.0, 0
        if kind < 0.55 and foci:
            return rng.uniform(0, 0.4), rng.choice([-1, 1]) * foci[int(rng.integers(len(foci)))], shift
        return rng.uniform(-1.1, 0.9), 0.0, shift

    focus, is_multifocal = draw_focus(), rng.random() < 0.25
    delay = int(rng.integers(30)) * (rng.random() < 0.15)  # of a slow AV node
    escapes_from = rng.choice([1.3, np.inf, np.inf])  # seconds, after which the AV node fires with no P wave
    wandering = rng.choice([0, rng.uniform(0, 1.5)])  # a slower sinus node gives a flatter P wave
    intervals = np.diff(notes.beat_times, prepend=notes.beat_times[0] - 0.8)
    usual, rhythms = float(np.quantile(intervals, 0.2)), notes.rhythm_at(notes.beat_times)
    usual_sinus = float(np.quantile(intervals, 0.7))
    fatigue = rng.uniform(0, 0.3)  # of the AV node, which is slower to conduct a very early P wave
    is_av_block = rng.random() < 0.5  # rather than another cause of pauses, where the rhythm is BII
    height = rng.choice([1, 1, 1, rng.uniform(0.3, 1)])  # diseased atria give faint P waves
    for index, (p_wave, _, _) in zip(np.flatnonzero(has_p_wave).tolist(), cycle(host.beats)):
        label, interval, wave = notes.beat_labels[index], intervals[index], height * p_wave
        at = round(notes.beat_times[index] * RATE) - _P_START - delay
        if label == "S":
            own, added, shift = draw_focus() if is_multifocal else focus
            slowed = round(fatigue * max(0.75 - interval / usual_sinus, 0) * RATE)
            _add(samples, own * wave + height * added, at + shift - slowed)
        elif label == "V":  # if the sinus node keeps its time, its P wave falls midway between the neighbours
            following = intervals[index + 1] if index + 1 < len(intervals) else 0
            _add(samples, wave * (following > interval), at + round((following - interval) / 2 * RATE))
        elif rhythms[index] == "BII":
            _add(samples, wave, at)
            _add(samples, wave * (is_av_block and interval > 1.45 * usual), at - round(interval / 2 * RATE))
        elif label == "Q":
            _add(samples, wave * (rhythms[index] == "N"), at - _FADE)
        elif interval < escapes_from or interval < 1.4 * usual:
            flattening = wandering * (interval / usual - 1) if rhythms[index] == "SA" else 0
            _add(samples, wave * max(1 - flattening, 0.3), at)


def _hastened(rest: Samples, ratio: float) -> Samples:
    """Physiology: the T wave comes sooner after a short interval, and the QRS stays as it is."""
    speed, ticks = max(ratio, 0.3) ** -0.3, np.arange(len(rest))
    return rest if ratio > 0.9 else np.interp(np.maximum(ticks, 60 + (ticks - 60) * speed), ticks, rest)


def _blank(notes: Annotations, rng: np.random.Generator) -> Samples:
    return rng.normal(0, rng.uniform(0.002, 0.015), round((notes.beat_times[-1] + 0.5) * RATE))


def _add(samples: Samples, piece: Samples, at: int) -> None:
    if at >= 0:
        samples[at : at + len(piece)] += piece[: len(samples) - at]


def _fibrillation(clean: Samples, beat_times: Times) -> Samples:
    """The atria alone, in AF: the stretches between each T wave and the next QRS, joined."""
    ticks = np.round(beat_times * RATE).astype(int)
    pieces = [clean[at + _T_END : following - _QRS_START] for at, following in pairwise(ticks)]
    pieces = [_faded(detrend(piece)) for piece in pieces if len(piece) > 4 * _FADE]
    joined, at = np.zeros(sum(len(piece) - _FADE for piece in pieces) + _FADE), 0
    for piece in pieces:
        _add(joined, piece, at)
        at += len(piece) - _FADE
    return joined


class Hearts:
    """The parts of real hearts from which others are spliced."""

    def __init__(self, grafts: list[list[Samples]]) -> None:
        self.grafts = grafts
        self._hosts: list[Host] = []
        self._fibrillations: list[Samples] = []

    def add(self, scene: Scene) -> None:
        """Take a short scene's V beats, its other beats if it is regular, or its atrial waves if it is AF."""
        rhythms = set(scene.notes.rhythms.tolist()) - {""}
        if rhythms == {"OTHER"} and "V" in scene.notes.beat_symbols:
            grafts = _ventricular_beats(scene.samples, scene.rate, scene.notes)
            self.grafts += [grafts] if len(grafts) > 1 else []
        if rhythms == {"AFIB"}:
            waves = _fibrillation(_clean(scene.samples, scene.rate), scene.notes.beat_times)
            if len(waves) > 2 * RATE and waves.std() < 0.08:
                self._fibrillations.append(waves)
        elif rhythms <= {"N", "OTHER"} and np.mean(scene.notes.beat_labels == "N") > 0.8:
            host = Host(scene.samples, scene.rate)
            if len(host.beats) >= _LEAST_HOST_BEATS:
                self._hosts.append(host)

    def add_holter(self, holter: Holter, rng: np.random.Generator) -> None:
        """Take half a minute of each lead for every six that it lasts."""
        for start in rng.uniform(0, holter.seconds - 30, math.ceil(holter.seconds / 360)):
            for lead in holter.leads:
                self.add(Scene(lead, holter.rate, holter.notes).excerpt(start, 30))

    def draw_host(self, rng: np.random.Generator) -> Host:
        return self._hosts[rng.integers(len(self._hosts))]

    def splice(self, host: Host, notes: Annotations, rng: np.random.Generator) -> Samples:
        foci = [self.draw_host(rng).p_wave for _ in range(3)]
        waves = None
        if self._fibrillations and rng.random() < 0.8:
            waves = self._fibrillations[rng.integers(len(self._fibrillations))] * rng.uniform(0.3, 1.2)
        return splice(host, self.grafts, notes, rng, foci=foci, fibrillation=waves)


def collect_hosts(records: CincRecords, rhythms: tuple[str, ...]) -> list[Host]:
    """Hosts from those of CinC 2017's records that have one of the rhythms, and enough regular beats."""
    hosts = (Host(samples, 300) for _, samples, rhythm in records if rhythm in rhythms)
    return [host for host in hosts if len(host.beats) >= _LEAST_BEATS]


def collect_grafts(records: list[Path]) -> list[list[Samples]]:
    """Ventricular beats from each lead of each record that has enough."""
    donors = []
    for record in records:
        (leads, rate), notes = read_leads(record), read_annotations(record)
        if np.count_nonzero(notes.beat_symbols == "V") >= _LEAST_GRAFTS:
            donors += [_ventricular_beats(lead, rate, notes) for lead in leads]
    return [grafts for grafts in donors if len(grafts) >= _LEAST_GRAFTS]
