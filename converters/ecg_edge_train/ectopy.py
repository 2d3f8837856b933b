"""Splices ectopic beats into sinus rhythm.

The annotated databases have fewer than a hundred patients, and a network learns to recognise them instead
of their ectopy. Re-timing the beats of thousands of other hearts, and grafting real ventricular beats in,
leaves timing and the difference from the patient's own beat as the only things that predict the label.
"""

from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

from ecg_edge import denoise, detect_beats
from ecg_edge_train.annotated import Annotations, CincRecords, count_between, read_annotations, read_leads
from ecg_edge_train.augment import Samples, qrs_height

RATE = 360.0

# Ticks around the R peak.
_P_START, _QRS_START, _FADE = 100, 26, 12
_GRAFT_BEFORE, _GRAFT_AFTER = 44, 170
_PATTERNS = {
    "lone": 0.9,
    "alternating": 0.5,
    "couplet": 0.3,
    "runs": 0.4,
    "long run": 0.15,
    "fusion": 0.2,
    "none": 0.3,
}
_EXCERPT = 100.0  # seconds
_LEAST_GRAFTS, _LEAST_BEATS = 8, 15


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
    ]


class Host:
    """The beats of a stretch of regular rhythm, each cut into its P wave and the rest."""

    def __init__(self, samples: Samples, rate: float) -> None:
        clean = _clean(samples, rate)
        ticks = np.round(detect_beats(clean, RATE) * RATE).astype(int)
        ticks = ticks[ticks >= _P_START]
        self.beats: list[tuple[Samples, Samples, float]] = []
        if len(ticks) < 10:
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


def _script(rng: np.random.Generator) -> Iterator[str]:
    """Beat labels without end, in the patterns that ectopy takes. A patient mostly keeps to a few."""
    habits, atrial = rng.dirichlet(list(_PATTERNS.values())), rng.beta(0.5, 0.5)
    yield from "N" * rng.integers(0, 12)
    while True:
        ectopic, pattern = "S" if rng.random() < atrial else "V", rng.choice(list(_PATTERNS), p=habits)
        if pattern == "alternating":
            yield from ("N" * rng.integers(1, 4) + ectopic) * rng.integers(3, 16)
        elif pattern == "runs":
            for _ in range(rng.integers(1, 8)):
                yield from "N" * rng.integers(1, 4) + ectopic * rng.integers(2, 8)
        elif pattern == "long run":
            yield from "NNN" + ectopic * rng.integers(8, 25)
        else:
            yield from (
                "N" + {"lone": ectopic, "couplet": ectopic * 2, "fusion": "F", "none": "N" * 8}[pattern]
            )
        yield from "N" * rng.integers(1, 7)


def _widened(host: Host, rng: np.random.Generator) -> list[Samples]:
    """Ventricular beats like the host's own, but wider and with a T wave against the QRS."""
    widening, discordance, ticks = (
        rng.uniform(1.25, 1.9),
        rng.uniform(0, 0.3),
        np.arange(-_GRAFT_BEFORE, _GRAFT_AFTER),
    )
    source = np.where(ticks < 45, ticks / widening, ticks - 45 + 45 / widening) + _QRS_START
    beats = [np.interp(source, np.arange(len(rest)), rest, left=0, right=0) for _, rest, _ in host.beats[:8]]
    t_wave = np.exp(-(((ticks - 90) / 38) ** 2))
    return [_faded(beat - discordance * np.sign(beat[: 2 * _GRAFT_BEFORE].sum()) * t_wave) for beat in beats]


def invent_rhythm(host: Host, seconds: float, rng: np.random.Generator) -> Annotations:
    """Sinus rhythm at about the host's rate, with supraventricular and ventricular ectopy."""
    slowing = float(np.exp(rng.uniform(-0.1, 0.7 if rng.random() < 0.3 else 0.15)))
    coupling = {"S": rng.uniform(0.42, 0.85), "V": rng.uniform(0.5, 0.88)}
    recovery, interpolated = rng.uniform(1.0, 1.3), rng.random() < 0.08
    times, labels, interval = [0.0], ["N"], 0.0
    for label, (_, _, own) in zip(_script(rng), cycle(host.beats)):
        sinus, last, lone = own * slowing, labels[-1], labels[-2:-1] != labels[-1:]
        if label in coupling:
            interval = max(
                0.33, min(coupling[label] * sinus, 0.9) * rng.normal(1 if label != last else 0.95, 0.04)
            )
        elif last == "V" and lone:  # the sinus node has kept its time
            interval = sinus - interval if interpolated and sinus - interval > 0.38 else 2 * sinus - interval
        else:  # a supraventricular beat resets it
            interval = sinus * (
                recovery * rng.normal(1, 0.04) if last in coupling else 0.96 if label == "F" else 1
            )
        if times[-1] + interval > seconds:
            break
        times.append(times[-1] + interval)
        labels.append(label)
    return _in_sinus_rhythm(times[1:], labels[1:])


def invent_af(seconds: float, rng: np.random.Generator) -> Annotations:
    """AF at 90 to 190 beats a minute."""
    times = np.cumsum(np.maximum(rng.uniform(0.32, 0.67) * rng.lognormal(0, 0.2, round(4 * seconds)), 0.26))
    times = times[times < seconds]
    return Annotations(times, np.full(len(times), "N"), np.zeros(1), np.array(["AFIB"]))


def splice(host: Host, grafts: list[list[Samples]], notes: Annotations, rng: np.random.Generator) -> Samples:
    """The host's heart, at RATE, beating as the notes say. `grafts` holds a list for each donor."""
    samples = _blank(notes, rng)
    donor, sign = grafts[rng.integers(len(grafts))], rng.choice([-1, 1])
    if rng.random() < 0.15:
        donor, sign = _widened(host, rng), 1
    graft_gain = sign * np.exp(rng.normal(0, 0.3))
    p_gain, p_shift = rng.uniform(-1.1, 0.9), int(rng.integers(-8, 20))
    in_af = np.char.startswith(notes.rhythm_at(notes.beat_times), "AFIB")
    intervals = np.diff(notes.beat_times, prepend=-1)
    for time, label, interval, af, (p_wave, rest, own) in zip(
        notes.beat_times, notes.beat_labels, intervals, in_af, cycle(host.beats)
    ):
        at, share = round(time * RATE), {"V": 1.0, "F": rng.uniform(0.35, 0.6)}.get(label, 0.0)
        if share:
            _add(samples, share * graft_gain * donor[rng.integers(len(donor))], at - _GRAFT_BEFORE)
        if label != "V":
            _add(
                samples, (1 - share) * rng.normal(1, 0.04) * _hastened(rest, interval / own), at - _QRS_START
            )
        if label != "V" and not af:
            _add(samples, p_wave * (p_gain if label == "S" else 1), at - _P_START + p_shift * (label == "S"))
    if in_af.any():
        phase = 2 * np.pi * np.cumsum(rng.uniform(4.5, 8) + rng.normal(0, 12, len(samples))) / RATE
        present = np.interp(np.arange(len(samples)) / RATE, notes.beat_times, in_af)
        samples += present * rng.uniform(0.003, 0.05) * (np.sin(phase) + 0.3 * np.sin(2 * phase))
    return samples


def _hastened(rest: Samples, ratio: float) -> Samples:
    """Physiology: the T wave comes sooner after a short interval, and the QRS stays as it is."""
    speed, ticks = max(ratio, 0.3) ** -0.3, np.arange(len(rest))
    return rest if ratio > 0.9 else np.interp(np.maximum(ticks, 60 + (ticks - 60) * speed), ticks, rest)


def pace(
    host: Host, grafts: list[list[Samples]], seconds: float, rng: np.random.Generator
) -> tuple[Samples, Annotations]:
    """Like `splice`, under a demand pacemaker: a spike and a wide beat whenever the heart's own is late."""
    donor = grafts[rng.integers(len(grafts))]
    typical = donor[rng.integers(len(donor))]
    gain, escape = rng.choice([-1, 1]) * np.exp(rng.normal(0.1, 0.3)), rng.uniform(0.75, 1.0)
    spike = rng.choice([-1, 1]) * rng.uniform(0.03, 0.5) * np.array([0.5, 1, 0.3, -0.3, -0.2, -0.1])
    lead, own_share = int(rng.integers(20, 42)), rng.choice([0, 0.05, 0.2])
    times, symbols = [0.0], ["/"]
    while times[-1] < seconds:
        own = rng.random() < (0.5 if symbols[-1] == "N" else own_share)
        times.append(times[-1] + (escape * rng.uniform(0.6, 0.97) if own else escape + rng.normal(0, 0.003)))
        symbols.append("N" if own else "/")
    notes = _in_sinus_rhythm(times[1:], symbols[1:])
    samples = _blank(notes, rng)
    for at, symbol, (_, rest, _) in zip(
        np.round(notes.beat_times * RATE).astype(int), notes.beat_symbols, cycle(host.beats)
    ):
        if symbol == "N":
            _add(samples, rest, at - _QRS_START)
        else:
            _add(
                samples, gain * (0.85 * typical + 0.15 * donor[rng.integers(len(donor))]), at - _GRAFT_BEFORE
            )
            _add(samples, spike * rng.uniform(0.6, 1.2), at - lead)
    return samples, notes


def _blank(notes: Annotations, rng: np.random.Generator) -> Samples:
    return rng.normal(0, rng.uniform(0.002, 0.015), round((notes.beat_times[-1] + 0.5) * RATE))


def _add(samples: Samples, piece: Samples, at: int) -> None:
    if at >= 0:
        samples[at : at + len(piece)] += piece[: len(samples) - at]


def _in_sinus_rhythm(times: list[float], symbols: list[str]) -> Annotations:
    return Annotations(np.array(times), np.array(symbols), np.zeros(1), np.array(["N"]))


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


def long_term_excerpts(
    record: Path, counts: tuple[int, int, int], rng: np.random.Generator
) -> Iterator[Annotations]:
    """Excerpts of a long record's notes: so many in AF, across its edges, and outside it.

    Those with frequent ectopy are favoured, since that is what mimics AF.
    """
    notes = read_annotations(record)
    starts = np.arange(0, notes.beat_times[-1] - _EXCERPT, _EXCERPT)
    ends, af = starts + _EXCERPT, notes.share("AFIB", starts, starts + _EXCERPT)
    ectopic = count_between(notes.beat_times[notes.beat_labels != "N"], starts, ends)
    priority = rng.random(len(starts)) / (1 + np.minimum(ectopic, 40))
    whole = count_between(notes.beat_times, starts, ends) >= _EXCERPT / 2
    for kind, count in zip((af > 0.9, (af > 0.1) & (af <= 0.9), af == 0), counts, strict=True):
        for start in starts[kind & whole][np.argsort(priority[kind & whole])[:count]]:
            yield notes.excerpt(start, start + _EXCERPT)
