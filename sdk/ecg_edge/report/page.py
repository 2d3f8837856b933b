"""Putting the report together."""

from collections.abc import Iterable
from pathlib import Path

from ecg_edge import __version__
from ecg_edge.alarm_settings import AlarmSettings
from ecg_edge.display import duration_text
from ecg_edge.errors import InputError
from ecg_edge.events import ALARM_LABELS, Event
from ecg_edge.readers import Recording
from ecg_edge.report import charts, tables
from ecg_edge.report.beat_statistics import NN_TOLERANCE, RATE_BEATS, BeatStatistics
from ecg_edge.report.document import document, safe_text
from ecg_edge.report.event_log import EventLog
from ecg_edge.report.hrv import MAX_NN_MS, MIN_NN_MS
from ecg_edge.report.intervals import intervals_section
from ecg_edge.report.strips import MAX_ALARM_STRIPS, choose_alarms, choose_findings, draw_strips
from ecg_edge.report.wording import TimeScale
from ecg_edge.summary import in_words
from ecg_edge.waves.model import WavesModel

_MIN_SECONDS_FOR_PERIODS = 2 * 3600
_TREND_REMARK = (
    f"The lowest and highest rates, shaded in a long recording, are means of {RATE_BEATS} beats. "
    "AF burden is AF time over readable time."
)
_HRV_REMARK = (
    f"From intervals of {MIN_NN_MS:g} to {MAX_NN_MS:g} ms between two normal beats, in clean signal and "
    f"outside AF, within {NN_TOLERANCE:.0%} of their neighbours' median. LF, HF, SDANN and the SDNN index "
    "need 5-minute segments, and the triangular index 20 minutes."
)


class Report:
    """Push all of a recording's events, ending with the summary, then call `html`. A context manager.

    Corrections among the events are applied. With `alarms`, the report states the settings that were used.
    `waves_model` marks the averaged beat, and should be the one that measured the intervals.
    """

    def __init__(
        self,
        recording: Recording,
        *,
        alarms: AlarmSettings | None = None,
        waves_model: WavesModel | None = None,
    ) -> None:
        self._recording, self._alarm_settings, self._waves_model = recording, alarms, waves_model
        self._log = EventLog()

    def __enter__(self) -> "Report":
        return self

    def __exit__(self, *exception: object) -> None:
        self._log.close()

    def push(self, events: Iterable[Event]) -> None:
        self._log.push(events)

    def html(self) -> str:
        """A page that loads nothing and runs no script."""
        recording, log, summary = self._recording, self._log, self._log.summary
        if summary is None:
            raise InputError("the report lacks a summary: push the events of Analyzer.flush() first")
        scale = TimeScale(recording.start_time, summary.duration)
        statistics = BeatStatistics(
            log, summary.duration, scale.offset, has_rate=summary.rhythm != "UNREADABLE"
        )
        findings = choose_findings(log, statistics, summary.duration)
        alarms = choose_alarms(log, scale)
        figures = list(draw_strips(recording, log, alarms + findings, scale))
        name = safe_text(Path(recording.name).name or recording.name)
        body = [
            f"<header><h1>ECG report <span>{name}</span></h1>",
            f"<p>{_description(recording, scale)}</p></header>",
            _alarm_list(log, scale, self._alarm_settings),
            tables.summary_tiles(log, summary, statistics),
            _section("Strips of the alarms", "".join(figures[: len(alarms)]), can_break=True)
            if alarms
            else "",
            _section(
                "Heart rate and rhythm",
                charts.trend_and_timeline(log, statistics.trend, scale) + tables.remark(_TREND_REMARK),
            ),
            _columns(
                _section(
                    "Rhythm and AF", tables.rhythm_table(log, summary.duration) + tables.af_table(log, scale)
                ),
                _section("Beats and ectopy", tables.beat_table(summary) + tables.pattern_table(log)),
            ),
            _section("Intervals", intervals_section(recording, log, scale, self._waves_model)),
            _section("Heart-rate variability", _variability(statistics)),
        ]
        if summary.duration >= _MIN_SECONDS_FOR_PERIODS:
            title = "Hour by hour" if statistics.period_seconds == 3600 else "Day by day"
            body.append(_section(title, tables.period_table(log, statistics, scale)))
        remark = tables.remark("Denoised, with the baseline removed. Print at 100 % to keep the scale.")
        body += [
            _section("Strips", remark + "".join(figures[len(alarms) :]), can_break=True),
            _footer(recording),
        ]
        return document(f"ECG report: {name}", body)


def _description(recording: Recording, scale: TimeScale) -> str:
    facts = [duration_text(scale.duration), f"{recording.sampling_rate:g} Hz"]
    facts += [f"channel <bdi>{safe_text(recording.channel)}</bdi>"] if recording.channel else []
    start = (
        f"started {scale.start:%Y-%m-%d %H:%M:%S %Z}".strip() if scale.start else "times are from the start"
    )
    notice = "Labels come from models and have not been reviewed. For research; not a medical device."
    return f"{' · '.join([*facts, start])}<br>{notice}"


def _alarm_list(log: EventLog, scale: TimeScale, settings: AlarmSettings | None) -> str:
    remarks = [] if log.alarms else ["No alarm was raised."]
    if len(log.alarms) > MAX_ALARM_STRIPS:
        remarks.append(f"The longest of each kind have strips: {MAX_ALARM_STRIPS} of {len(log.alarms):,}.")
    if settings:
        remarks.append(f"The rate limits were {settings.low_rate:g} and {settings.high_rate:g} bpm.")
        off = [in_words(label).lower() for label in ALARM_LABELS if label in settings.off]
        remarks += [f"Turned off: {', '.join(off)}."] if off else []
    listed = tables.alarm_table(log, scale) if log.alarms else ""
    return _section("Alarms", listed + (tables.remark(" ".join(remarks)) if remarks else ""))


def _variability(statistics: BeatStatistics) -> str:
    table, remark = tables.hrv_table(statistics.variability), tables.remark(_HRV_REMARK)
    if not statistics.variability.poincare.any():
        return table + remark
    plot = charts.poincare_plot(statistics.variability)
    return _columns(table, f"<figure><figcaption>Poincaré plot</figcaption>{plot}</figure>") + remark


def _section(title: str, content: str, *, can_break: bool = False) -> str:
    return f'<section class="{"long" if can_break else "whole"}"><h2>{title}</h2>{content}</section>'


def _columns(left: str, right: str) -> str:
    return f'<div class="columns">{left}{right}</div>'


def _footer(recording: Recording) -> str:
    notes = "".join(f" · {safe_text(note)}" for note in recording.notes)
    return f"<footer>ecg-edge {__version__}{notes}</footer>"
