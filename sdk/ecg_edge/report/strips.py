"""Which moments the report shows as ECG, and drawing them on the standard grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ecg_edge.display import duration_text
from ecg_edge.dsp import denoise
from ecg_edge.events import ALARM_LABELS, ALARM_PRIORITIES, PATTERN_LABELS, RHYTHM_DETAILS
from ecg_edge.readers import Recording
from ecg_edge.report.beat_statistics import BeatStatistics
from ecg_edge.report.event_log import EventLog, Floats
from ecg_edge.report.svg import WIDTH, line_through, path, svg, text
from ecg_edge.report.wording import BEAT_NAMES, TimeScale, rhythm_name
from ecg_edge.results import Episode
from ecg_edge.summary import in_words

_MM_PER_SECOND = 25
_MM_PER_MILLIVOLT = 10
_MARGIN_MM = 10  # holds the calibration pulse
_SECONDS = (WIDTH - _MARGIN_MM) / _MM_PER_SECOND
_SETTLING_SECONDS = 4.0
_LABEL_ROW_MM = 5
_MIN_GRID_MM, _MAX_GRID_MM = 25, 50
_UNSCALED_TRACE_MM = 18
# Peak to peak. Outside this range the stated unit is that of the amplifier's output, not of the skin.
_PLAUSIBLE_MILLIVOLTS = (0.05, 30.0)
_MAX_POINTS_PER_SECOND = 500
_MIN_SECONDS_FOR_EXTREMES = 60
_SECONDS_BEFORE_ALARM = 1.5
MAX_ALARM_STRIPS = 60
"""A strip takes about 40 KB, and a day with a loose electrode can have thousands of alarms."""


@dataclass(frozen=True)
class Strip:
    """A strip of ECG to draw, which begins `start` seconds into the recording.

    `style` is its title's class.
    """

    title: str
    start: float
    style: str = ""


def choose_alarms(log: EventLog, scale: TimeScale) -> list[Strip]:
    """A strip for each alarm, with its onset in view, by urgency and then by time.

    If there are too many, the kinds take turns to give their longest, so that no kind is crowded out.
    """
    longest_first = sorted(log.alarms, key=lambda alarm: -alarm.duration)
    kinds = ([alarm for alarm in longest_first if alarm.label == label] for label in ALARM_LABELS)
    chosen = [alarm for turn in zip_longest(*kinds) for alarm in turn if alarm][:MAX_ALARM_STRIPS]
    return [
        Strip(
            f"{in_words(alarm.label)} at {scale.text(alarm.start)}, {duration_text(alarm.duration)}",
            max(0.0, min(alarm.start - _SECONDS_BEFORE_ALARM, scale.duration - _SECONDS)),
            ALARM_PRIORITIES[alarm.label],
        )
        for alarm in sorted(chosen, key=lambda alarm: (ALARM_LABELS.index(alarm.label), alarm.start))
    ]


def choose_findings(log: EventLog, statistics: BeatStatistics, duration: float) -> list[Strip]:
    """One strip for each kind of finding, the gravest first."""

    def around(title: str, time: float) -> Strip:
        return Strip(title, max(0.0, min(time - _SECONDS / 2, duration - _SECONDS)))

    def longest(title: str, episode: Episode, count: int, time: float) -> Strip:
        return around(f"{title}, {'longest episode ' * (count > 1)}{duration_text(episode.duration)}", time)

    def rhythms(*labels: str) -> Iterator[Strip]:
        for label in labels:
            if episodes := list(log.described_rhythm.episodes(label)):
                episode = max(episodes, key=lambda each: each.duration)
                yield longest(rhythm_name(label), episode, len(episodes), (episode.start + episode.end) / 2)

    findings = list(rhythms("VF", "AF"))
    for label in PATTERN_LABELS:
        if total := log.patterns.get(label):
            episode = total.longest
            time = episode.start + min(episode.duration / 2, _SECONDS / 2 - 1)  # with its onset in view
            findings.append(longest(in_words(label), episode, total.count, time))
    findings += [
        around(f"{BEAT_NAMES[label]} beat", time) for label, (_, time) in statistics.examples.items()
    ]
    for title, extreme in (("Highest", statistics.fastest), ("Lowest", statistics.slowest)):
        if extreme and duration >= _MIN_SECONDS_FOR_EXTREMES:
            findings.append(around(f"{title} heart rate, {extreme[0]:.0f} bpm", extreme[1]))
    return [*findings, *rhythms("OTHER", *RHYTHM_DETAILS, "SINUS", "UNREADABLE")]


def draw_strips(
    recording: Recording, log: EventLog, findings: Sequence[Strip], scale: TimeScale
) -> Iterator[str]:
    """A figure for each finding. The recording is read once more, as far as the last of them."""
    rate = recording.sampling_rate
    firsts = [max(0, round((finding.start - _SETTLING_SECONDS) * rate)) for finding in findings]
    windows = cut_windows(recording, firsts, round((_SECONDS + 2 * _SETTLING_SECONDS) * rate))
    for finding, first, window in zip(findings, firsts, windows, strict=True):
        seconds = (first + np.arange(len(window))) / rate - finding.start
        shown = np.flatnonzero((seconds >= 0) & (seconds <= _SECONDS))[
            :: math.ceil(rate / _MAX_POINTS_PER_SECOND)
        ]
        trace = denoise(window, rate)[shown]
        beats = log.beats_between(finding.start + 0.05, finding.start + _SECONDS - 0.05)
        marks = [(beat["time"] - finding.start, beat["label"].decode()) for beat in beats]
        drawing, gain = _draw(finding.title, seconds[shown], trace, recording.millivolts_per_unit, marks)
        scales = f"{_MM_PER_SECOND} mm/s, " + (f"{gain:g} mm/mV" if gain else "amplitude not calibrated")
        title = f'<b class="{finding.style}">{finding.title}</b>'
        caption = f"{title}<span>from {scale.text(finding.start)} · {scales}</span>"
        yield f'<figure class="strip"><figcaption>{caption}</figcaption>{drawing}</figure>'


def cut_windows(recording: Recording, firsts: Sequence[int], length: int) -> list[Floats]:
    """`length` samples from each of the positions `firsts`, in one pass over the recording."""
    pieces: list[list[Floats]] = [[np.empty(0)] for _ in firsts]
    position = 0
    for block in recording.blocks():
        for first, window in zip(firsts, pieces, strict=True):
            if position < first + length and first < position + len(block):
                window.append(block[max(0, first - position) : first + length - position].copy())
        position += len(block)
        if position >= max(firsts, default=0) + length:
            break
    return [np.concatenate(window) for window in pieces]


def _draw(
    title: str,
    seconds: Floats,
    trace: Floats,
    millivolts_per_unit: float | None,
    marks: list[tuple[float, str]],
) -> tuple[str, float | None]:
    """The drawing, and its mm/mV if the scale is known."""
    known = trace[~np.isnan(trace)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    millivolts = (high - low) * (millivolts_per_unit or 0.0)
    gain: float | None = None
    mm_per_unit = _UNSCALED_TRACE_MM / (high - low) if high > low else 0.0
    is_plausible = high == low or _PLAUSIBLE_MILLIVOLTS[0] <= millivolts <= _PLAUSIBLE_MILLIVOLTS[1]
    if millivolts_per_unit and is_plausible:
        gain = float(_MM_PER_MILLIVOLT)
        while millivolts * gain > _MAX_GRID_MM - 2:
            gain /= 2
        mm_per_unit = gain * millivolts_per_unit
    grid = max(_MIN_GRID_MM, 5 * math.ceil(((high - low) * mm_per_unit + 2) / 5))
    middle, bottom = _LABEL_ROW_MM + grid / 2, _LABEL_ROW_MM + grid
    parts = [path(_grid(grid, step), style) for step, style in ((1, "minor"), (5, "major"))]
    if gain:
        parts.append(path(f"M1 {bottom - 5}h1.5v{-gain:g}h5v{gain:g}h1.5", "pulse"))
    ys = middle - (trace - (low + high) / 2) * mm_per_unit
    parts.append(path(line_through(_MARGIN_MM + _MM_PER_SECOND * seconds, ys), "trace"))
    if not len(known):
        parts.append(text(WIDTH / 2, middle, "No samples", "middle beat"))
    parts += [
        text(_MARGIN_MM + _MM_PER_SECOND * time, 3.8, label, f"middle beat {label}") for time, label in marks
    ]
    return svg(WIDTH, bottom + 0.2, f"ECG strip: {title}", parts), gain


def _grid(height: int, step: int) -> str:
    verticals = (f"M{x} {_LABEL_ROW_MM}v{height}" for x in range(0, WIDTH + 1, step))
    return "".join([*verticals, *(f"M0 {_LABEL_ROW_MM + y}h{WIDTH}" for y in range(0, height + 1, step))])
