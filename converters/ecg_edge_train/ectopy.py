"""Splices ectopic beats into sinus rhythm.

The annotated databases have fewer than a hundred patients, and a network learns to recognise them instead
of their ectopy. Re-timing the beats of thousands of other hearts, and grafting real ventricular beats in,
leaves timing and the difference from the patient's own beat as the only things that predict the label.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

from ecg_edge import denoise, detect_beats
from ecg_edge_train.annotated import Annotations, read_annotations, read_leads
from ecg_edge_train.augment import Samples, qrs_height

RATE = 360.0

# Ticks around the R peak.
_P_START, _QRS_START, _FADE = 100, 26, 12
_GRAFT_BEFORE, _GRAFT_AFTER = 44, 170
_LEAST_GRAFTS = 8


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
    """Beat labels without end, in the patterns that ectopy takes."""
    yield from "N" * rng.integers(0, 12)
    while True:
        ectopic = str(rng.choice(["S", "V"]))
        pattern = rng.choice(
            ["lone", "alternating", "couplet", "runs", "long run", "fusion", "none"],
            p=[0.3, 0.2, 0.1, 0.17, 0.06, 0.05, 0.12],
        )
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


def splice(
    host: Host, grafts: list[list[Samples]], seconds: float, rng: np.random.Generator
) -> tuple[Samples, Annotations]:
    """A recording at RATE of the host's heart with ectopic beats. `grafts` holds a list for each donor."""
    samples = np.zeros(round((seconds + 8) * RATE))
    donor = grafts[rng.integers(len(grafts))]
    graft_gain = rng.choice([-1, 1]) * np.exp(rng.normal(0, 0.3))
    p_gain, p_shift = rng.uniform(-1.1, 0.9), int(rng.integers(-8, 20))
    slowing = float(np.exp(rng.uniform(-0.1, 0.7 if rng.random() < 0.3 else 0.15)))
    coupling = {"S": rng.uniform(0.45, 0.82), "V": rng.uniform(0.5, 0.88)}
    recovery, interpolated = rng.uniform(1.0, 1.3), rng.random() < 0.08
    times: list[float] = []
    labels: list[str] = []

    def add(piece: Samples, at: int) -> None:
        samples[at : at + len(piece)] += piece

    time, interval, first = 0.0, 0.0, rng.integers(len(host.beats))
    for number, label in enumerate(_script(rng)):
        p_wave, rest, sinus = host.beats[(first + number) % len(host.beats)]
        sinus *= slowing
        last, lone = labels[-1] if labels else "N", labels[-2:-1] != labels[-1:]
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
        if (time := max(time + interval, 0.4)) > seconds:
            break
        at, share = round(time * RATE), {"V": 1.0, "F": rng.uniform(0.35, 0.6)}.get(label, 0.0)
        if share:
            add(share * graft_gain * donor[rng.integers(len(donor))], at - _GRAFT_BEFORE)
        if label != "V":
            add(p_wave * (p_gain if label == "S" else 1), at - _P_START + p_shift * (label == "S"))
            add((1 - share) * rest * (rng.normal(0.97, 0.06) if label == "S" else 1), at - _QRS_START)
        times.append(time)
        labels.append(label)
    length = round((seconds + 0.3) * RATE)
    notes = Annotations(np.array(times), np.array(labels), np.zeros(1), np.array(["N"]))
    return samples[:length] + rng.normal(0, rng.uniform(0.002, 0.015), length), notes


def collect_grafts(records: list[Path]) -> list[list[Samples]]:
    """Ventricular beats from each lead of each record that has enough."""
    donors = []
    for record in records:
        (leads, rate), notes = read_leads(record), read_annotations(record)
        if np.count_nonzero(notes.beat_symbols == "V") >= _LEAST_GRAFTS:
            donors += [_ventricular_beats(lead, rate, notes) for lead in leads]
    return [grafts for grafts in donors if len(grafts) >= _LEAST_GRAFTS]
