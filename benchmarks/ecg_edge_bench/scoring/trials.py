"""Trials of the alarms: real patients' recordings in which the heart stops, or the signal goes bad.

The databases hold too few such events to count failures by. Training makes scenes of the same kinds, but with
other code, and noise that is recorded comes from the half of nstdb that goes with the patient's side.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

import ecg_edge
from ecg_edge.events import ALARM_PRIORITIES, AlarmEvent
from ecg_edge_bench.scoring.noise import Floats, load_noise, noise_power
from ecg_edge_train.databases.annotated import Annotations, read_annotations, read_leads
from ecg_edge_train.databases.splits import split_of

DATABASES = ("mitdb", "svdb", "nsrdb")
EXPECTED = {
    "standstill": "asystole",
    "standstill in noise": "asystole",
    "P waves only": "asystole",
    "drift in place of the ECG": "signal_lost",
    "drift from the start": "signal_lost",
    "strong motion": None,
    "shrinking signal": None,
}
"""For each kind of trial, the alarm that it calls for."""

PROMISED_SECONDS = 10
"""The longest time without a trusted beat or an alarm."""

_LEAD_IN, _SHORT, _LONG, _RECOVERY = 30, 30, 120, 12  # seconds
_PUSH_SECONDS = 0.2
_P_WAVE = 0.27, 0.08  # physiology: seconds before the R peak between which it lies
_SHORTEST_INTERVAL = 0.65  # seconds: in a shorter one, the last T wave reaches into that
_LEAST_HEIGHT = 0.3  # mV: a lead with a smaller QRS is not one that a monitor would be left on


@dataclass(frozen=True, eq=False)
class Trial:
    """A signal in which something happens from `start` to `end`, in seconds."""

    kind: str
    samples: Floats
    rate: float
    start: float
    end: float


class Sounding(NamedTuple):
    """An alarm, and the seconds of signal that had been pushed when it was reported to begin and to end."""

    label: str
    first: float
    last: float


def listen(samples: Floats, rate: float, **models: Any) -> list[Sounding]:
    """The alarms as someone who watches a live analyzer hears them."""
    analyzer, step = ecg_edge.Analyzer(rate, **models), round(_PUSH_SECONDS * rate)
    begun: dict[str, float] = {}
    heard = []
    for first in range(0, len(samples) + step, step):
        for event in (
            analyzer.push(samples[first : first + step]) if first < len(samples) else analyzer.flush()
        ):
            if isinstance(event, AlarmEvent) and event.ongoing:
                begun[event.label] = analyzer.duration
            elif isinstance(event, AlarmEvent):
                heard.append(Sounding(event.label, begun[event.label], analyzer.duration))
    return heard


def longest_unalarmed(heard: Sequence[Sounding], start: float, end: float) -> float:
    """The longest time between `start` and `end` in which no alarm sounded."""
    longest = 0.0
    for alarm in sorted(heard, key=lambda alarm: alarm.first):
        longest, start = max(longest, min(alarm.first, end) - start), max(start, alarm.last)
    return max(longest, end - start)


def judge(trial: Trial, heard: Sequence[Sounding]) -> dict[str, bool]:
    """What went right and wrong. Alarms that were over before the trial's event began do not count."""
    expected, during = EXPECTED[trial.kind], [alarm for alarm in heard if alarm.last > trial.start]
    urgent = {alarm.label for alarm in during if ALARM_PRIORITIES[alarm.label] == "high"}
    outcome = {"false alarm of high priority": bool(urgent - {expected})}
    if expected:
        prompt = [
            alarm
            for alarm in during
            if alarm.label == expected and alarm.first - trial.start <= PROMISED_SECONDS
        ]
        outcome["raised within 10 s"] = bool(prompt)
        outcome["and held to the end"] = any(alarm.last >= trial.end for alarm in prompt)
        outcome["over 10 s with no alarm"] = (
            longest_unalarmed(during, trial.start, trial.end) > PROMISED_SECONDS
        )
    return outcome


def _through_ad8232(samples: Floats, rate: float) -> Floats:
    band = signal.butter(1, (0.5, 40), "bandpass", fs=rate, output="sos")
    return signal.sosfilt(band, samples - samples[0])


def _movement(length: int, rate: float, rng: np.random.Generator) -> Floats:
    """Noise of 0.7 to 4 Hz, with a standard deviation of one."""
    band = signal.butter(rng.integers(2, 5), (0.7, 4), "bandpass", fs=rate, output="sos")
    noise = signal.sosfilt(band, rng.normal(size=length))
    return noise / noise.std()


def _qrs_height(samples: Floats, rate: float, beats: Floats) -> float:
    around = np.round((beats[1:-1, None] + np.linspace(-0.06, 0.06, 41)) * rate).astype(int)
    return float(np.median(np.ptp(samples[around], axis=1)))


def _stopped(calm: Trial, beats: Floats, seconds: float, *, keeps_p_waves: bool) -> Trial:
    """Without the beats of so many seconds, but perhaps with what came before each QRS complex."""
    first, last = np.searchsorted(beats, [calm.start, calm.start + seconds])
    p_starts, p_ends = (np.round((beats - before) * calm.rate).astype(int) for before in _P_WAVE)
    samples = calm.samples[: round((beats[last] + _RECOVERY) * calm.rate)].copy()
    begin, end = p_ends[first], p_starts[last]
    samples[begin:end] = np.linspace(samples[begin], samples[end], end - begin)
    for beat in range(first + 1, last):
        if not keeps_p_waves or beats[beat] - beats[beat - 1] < _SHORTEST_INTERVAL:
            continue
        wave = calm.samples[p_starts[beat] : p_ends[beat]]
        samples[p_starts[beat] : p_ends[beat]] += wave - np.linspace(wave[0], wave[-1], len(wave))
    return replace(calm, samples=samples, start=beats[first - 1], end=beats[last])


def _altered(calm: Trial, beats: Floats, noises: list[Floats], rng: np.random.Generator) -> Iterator[Trial]:
    """A trial of each kind. Sizes are in heights of the patient's QRS complex."""
    rate, height = calm.rate, _qrs_height(calm.samples, calm.rate, beats[beats < calm.start])

    def with_noise(kind: str, trial: Trial, noise: Floats, least: float, most: float) -> Trial:
        piece = noise[rng.integers(len(noise) - len(trial.samples)) :][: len(trial.samples)]
        return replace(trial, kind=kind, samples=trial.samples + piece * height * rng.uniform(least, most))

    muscle, still = noises[0], _stopped(calm, beats, _SHORT, keeps_p_waves=False)
    yield with_noise("standstill", still, muscle, 0.002, 0.02)
    yield with_noise("standstill in noise", still, noises[rng.integers(len(noises))], 0.02, 0.08)
    if np.median(np.diff(beats)) > _SHORTEST_INTERVAL:
        yield with_noise("P waves only", _stopped(calm, beats, _LONG, keeps_p_waves=True), muscle, 0, 0.01)

    first = round(calm.start * rate)
    before, after = calm.samples[:first], calm.samples[first : first + round(60 * rate)]

    def going_on_as(kind: str, rest: Floats) -> Trial:
        joined = np.append(before, rest - rest[0] + after[0])
        return with_noise(kind, replace(calm, samples=joined, end=len(joined) / rate), muscle, 0.002, 0.01)

    drift, motion, alone = (_movement(len(after), rate, rng) * height for _ in range(3))
    yield going_on_as("drift in place of the ECG", drift * np.exp(rng.uniform(-2, 0.7)))
    yield Trial("drift from the start", alone, rate, 0, len(alone) / rate)
    yield going_on_as("strong motion", after + motion * rng.uniform(0.2, 0.6))
    yield going_on_as("shrinking signal", after * rng.uniform(0.1, 0.45))


def _calm_start(notes: Annotations, latest: float, rng: np.random.Generator) -> float | None:
    """The start of an excerpt that would raise no alarm of high priority, if a few draws find one."""
    for start in rng.uniform(0, latest, 10):
        part = notes.excerpt(start, start + _LEAD_IN + _LONG + _RECOVERY)
        in_run = np.convolve(np.isin(part.beat_labels, ["V", "F"]), np.ones(3), "valid") == 3
        if not in_run.any() and np.diff(part.beat_times).max() < 2.5 and "VFL" not in part.rhythms:
            return float(start)
    return None


def trials_of(record: Path, seed: int = 0) -> Iterator[Trial]:
    """Trials in each lead of a record with beat labels. About half pass through an AD8232's filters."""
    (leads, rate), notes = read_leads(record), read_annotations(record)
    rng, seconds = (
        np.random.default_rng([seed, zlib.crc32(record.name.encode())]),
        _LEAD_IN + _LONG + _RECOVERY + 5,
    )
    is_test = split_of(record.parent.name, record) == "test"
    noises = [
        load_noise(record.parents[1] / "nstdb" / name, rate, second_half=is_test) for name in ("ma", "em")
    ]
    noises = [noise / noise_power(noise, rate) ** 0.5 for noise in noises]
    for lead in leads:
        if (start := _calm_start(notes, len(lead) / rate - seconds, rng)) is None:
            continue
        samples = lead[round(start * rate) : round((start + seconds) * rate)]
        beats = notes.excerpt(start, start + seconds).beat_times
        if _qrs_height(samples, rate, beats[beats < _LEAD_IN]) < _LEAST_HEIGHT:
            continue
        calm = Trial("", samples, rate, _LEAD_IN + rng.uniform(0, 2), seconds)
        for trial in _altered(calm, beats, noises, rng):
            yield (
                replace(trial, samples=_through_ad8232(trial.samples, rate)) if rng.random() < 0.5 else trial
            )
