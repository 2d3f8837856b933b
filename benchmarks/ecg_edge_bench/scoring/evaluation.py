"""Scoring one record, from its raw signal through the pipeline."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge.events import RHYTHM_LABELS
from ecg_edge.readers import Recording, read
from ecg_edge.readers.channels import second_channel_for
from ecg_edge.readers.wfdb.header import read_header
from ecg_edge_bench.scoring.beat_scores import LEARNING_SECONDS, BeatScore, score_beats
from ecg_edge_bench.scoring.episode_scores import EpisodeScore, Onset, onset_delays, score_episodes
from ecg_edge_bench.scoring.noise import Noise, add_noise, load_noise
from ecg_edge_bench.scoring.references import Reference, read_reference
from ecg_edge_bench.scoring.replay import Models, Replay, Versions, replay
from ecg_edge_bench.scoring.spans import as_spans, clip, lengths, overlaps, total

SUSTAINED_VF_SECONDS = 10.0


@dataclass(frozen=True)
class Settings:
    """How records are read and scored. `start` is the seconds of each record that are not scored."""

    channel: str | None = None
    annotator: str = "atr"
    mapping: str = "papers"
    start: float = LEARNING_SECONDS
    excuse_flutter: bool = False
    noise: Noise | None = None
    second_channel: str | None = None


DEFAULT_SETTINGS = Settings()


@dataclass(frozen=True)
class Findings:
    """What was reported in a whole record, learning period included. Each counter goes by label.

    False VF is that outside the reference's: seconds of the rhythm, and alarms that overlap none of it.
    """

    beats: Counter[str]
    rhythm_seconds: dict[str, float]
    patterns: Counter[str]
    alarms: Counter[str]
    false_vf_seconds: float
    false_vf_alarms: int


@dataclass(frozen=True, eq=False)
class RecordScore:
    """One record's scores. A score is None where the record has no annotations of that kind.

    The onsets, `findings` and the two `in_vf` fields cover the whole record, and the rest starts at
    `Settings.start`.
    """

    name: str
    channel: str
    scored_seconds: float
    unreadable_seconds: float
    findings: Findings
    beats: BeatScore | None = None
    readable_beats: BeatScore | None = None
    af: EpisodeScore | None = None
    vf: EpisodeScore | None = None
    vf_excusing_vt: EpisodeScore | None = None
    af_onsets: tuple[Onset, ...] = ()
    vf_onsets: tuple[Onset, ...] = ()
    sinus_in_vf: tuple[float, float] = (0.0, 0.0)
    """Seconds of sustained VF called SINUS: as the events date it, and as a live display showed it."""
    unreadable_in_vf: float = 0.0


def read_signal(record: Path, channel: str | None = None, second_channel: str | None = None) -> Recording:
    """The channel asked for, else MLII, else the first."""
    header = Path(f"{record}.hea")
    if channel is None:
        parsed = read_header(header)
        if segment := next((name for name, _ in parsed.segments if name != "~"), None):
            parsed = read_header(header.with_name(f"{segment}.hea"))
        names = [signal.name for signal in parsed.signals]
        recording = read(
            header, channel=names.index("MLII") if "MLII" in names else 0, second_channel=second_channel
        )
    else:
        recording = read(header, channel=channel, second_channel=second_channel)
    if torn := next((note for note in recording.notes if "cut short" in note), None):
        raise InputError(f"{torn}; fetch it again")
    return recording


def replay_record(
    record: Path, models: Models, settings: Settings, *, lead: str | None = None, until: float | None = None
) -> Versions[Replay]:
    """Analyse a record, or its first `until` seconds. `lead` applies unless `settings` names a channel."""
    second = second_channel_for(models.leads, settings.second_channel)
    recording = read_signal(record, settings.channel or lead, second)
    samples, rate = recording.all_leads(), recording.sampling_rate
    if until is not None:
        if len(samples) < round(until * rate):
            raise InputError(
                f"{record} lasts {len(samples) / rate:g} s, but {until:g} s are scored: leave it out"
            )
        samples = samples[: round(until * rate)]
    return replay(samples, rate, models)


def evaluate_record(
    record: Path,
    models: Models,
    settings: Settings = DEFAULT_SETTINGS,
    *,
    is_test: bool = False,
    delays: bool = True,
) -> Versions[RecordScore]:
    """Analyse and score `record`, a path without a suffix. A test record gets the noise's second half.

    Without `delays` no onset is timed, which is quicker, since the signal need not be fed in small pieces.
    """
    recording = read_signal(
        record, settings.channel, second_channel_for(models.leads, settings.second_channel)
    )
    samples, rate = recording.all_leads(), recording.sampling_rate
    reference = read_reference(
        record, duration=len(samples) / rate, annotator=settings.annotator, mapping=settings.mapping
    )
    if not len(reference.beat_times) and not reference.has_rhythms:
        raise InputError(f"{record}.{settings.annotator} marks no beat or rhythm: choose another --annotator")
    if noise := settings.noise:
        normal = reference.beat_times[reference.beat_labels == "N"]
        qrs_times = normal if len(normal) else reference.beat_times
        recorded = load_noise(noise.record, rate, second_half=is_test)
        samples = np.apply_along_axis(
            add_noise, 0, samples, rate, qrs_times, recorded, snr=noise.snr, schedule=noise.schedule
        )
    watch = np.concatenate([reference.af, reference.vf]) if delays else ()
    output = replay(samples, rate, models, watch=watch)
    live = output.live if delays else None
    return Versions(
        *(
            score_record(record.name, recording.channel, reference, version, settings, live=live)
            for version in (output.live, output.corrected)
        )
    )


def score_record(
    name: str,
    channel: str,
    reference: Reference,
    output: Replay,
    settings: Settings = DEFAULT_SETTINGS,
    *,
    live: Replay | None = None,
) -> RecordScore:
    """Score `output` against the reference.

    Onsets are timed by the `live` events, if those are given, since a correction does not shorten the wait
    for an event.
    """
    start = settings.start
    unreadable, declared_vf = as_spans(output.episodes("UNREADABLE")), output.episodes("VF")
    sustained = reference.vf[lengths(reference.vf) > SUSTAINED_VF_SECONDS]
    score = RecordScore(
        name,
        channel,
        scored_seconds=max(0.0, output.summary.duration - start),
        unreadable_seconds=total(clip(unreadable, start)),
        findings=_findings(reference, output),
        unreadable_in_vf=float(overlaps(sustained, unreadable).sum()),
    )
    if len(reference.beat_times):
        sides = (reference.beat_times, reference.beat_labels, output.beat_times, output.beat_labels)
        beats = score_beats(*sides, start=start, vf=reference.vf)
        readable_beats = score_beats(*sides, start=start, vf=reference.vf, exclude=unreadable)
        score = replace(score, beats=beats, readable_beats=readable_beats)
    if reference.has_rhythms:
        flutter = reference.flutter if settings.excuse_flutter else as_spans([])
        score = replace(
            score,
            af=score_episodes(reference.af, output.episodes("AF"), start=start, excuse=flutter),
            vf=score_episodes(reference.vf, declared_vf, start=start),
            vf_excusing_vt=score_episodes(reference.vf, declared_vf, start=start, excuse=reference.vt),
        )
    if live is None:
        return score
    return replace(
        score,
        af_onsets=tuple(onset_delays(reference.af, live.episodes("AF"), live.emissions("AF"))),
        vf_onsets=tuple(onset_delays(sustained, live.episodes("VF"), live.emissions("VF"))),
        sinus_in_vf=(
            float(overlaps(sustained, output.episodes("SINUS")).sum()),
            float(overlaps(sustained, live.shown("SINUS")).sum()),
        ),
    )


def _findings(reference: Reference, output: Replay) -> Findings:
    declared_vf = output.episodes("VF")
    vf_alarms = [(each.time, each.end) for each in output.alarms if each.label == "ventricular_fibrillation"]
    return Findings(
        beats=Counter(output.beat_labels.tolist()),
        rhythm_seconds={label: total(output.episodes(label)) for label in RHYTHM_LABELS},
        patterns=Counter(pattern.label for pattern in output.patterns),
        alarms=Counter(alarm.label for alarm in output.alarms),
        false_vf_seconds=round(total(declared_vf) - float(overlaps(declared_vf, reference.vf).sum()), 3),
        false_vf_alarms=int(np.sum(overlaps(np.reshape(vf_alarms, (-1, 2)), reference.vf) == 0)),
    )
