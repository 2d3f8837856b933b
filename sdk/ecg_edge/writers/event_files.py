"""Writing a recording's events to a file, in each of the formats of `analyze`."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np

from ecg_edge.alarm_settings import AlarmSettings
from ecg_edge.corrections import Corrector
from ecg_edge.events import BeatEvent, Event, RhythmEvent
from ecg_edge.readers import Recording
from ecg_edge.waves.delineation import MARKS, P_MARKS, Waves
from ecg_edge.waves.model import WavesModel
from ecg_edge.writers.annotations import AnnotationEncoder

_SAME_BEAT_SECONDS = 0.05
Sink = Callable[[Sequence[Event]], object]


class BeatWaves:
    """Finds the marks of P, QRS and T for the beats that `analyze --waves` writes.

    Give it every corrected event in order. It follows the rhythm, since a beat has no P wave in AF and no
    marks in noise or VF.
    """

    def __init__(self, waves: Waves) -> None:
        self._peaks = waves.r
        self._marks = np.column_stack([getattr(waves, name) for name in MARKS])
        self._rhythm = ""

    def marks(self, event: Event) -> list[float]:
        """For a beat, its MARKS in seconds, NaN where absent. For any other event, nothing."""
        if isinstance(event, RhythmEvent):
            self._rhythm = event.label
        if not isinstance(event, BeatEvent):
            return []
        index = int(np.searchsorted(self._peaks, event.time - _SAME_BEAT_SECONDS))
        is_found = index < len(self._peaks) and self._peaks[index] <= event.time + _SAME_BEAT_SECONDS
        if not is_found or self._rhythm in ("UNREADABLE", "VF"):
            return [math.nan] * len(MARKS)
        marks = self._marks[index].round(3)
        if self._rhythm == "AF":
            marks[P_MARKS] = math.nan
        return marks.tolist()


@dataclass(frozen=True)
class AnalysedRecording:
    """What a file is written from, besides the events.

    With `waves`, tables and annotations include their marks.
    """

    recording: Recording
    alarms: AlarmSettings
    waves_model: WavesModel
    waves: Waves | None = None


@contextmanager
def _jsonl(file: IO[bytes], source: AnalysedRecording) -> Iterator[Sink]:
    yield lambda events: file.write("".join(f"{event.to_json()}\n" for event in events).encode())


@contextmanager
def _csv(file: IO[bytes], source: AnalysedRecording) -> Iterator[Sink]:
    waves = None if source.waves is None else BeatWaves(source.waves)

    def row(event: Event) -> str:
        marks = waves.marks(event) if waves else []
        if not isinstance(event, BeatEvent):
            return ""
        sample, rr = round(event.time * source.recording.sampling_rate), "" if event.rr is None else event.rr
        more = "".join("," if math.isnan(mark) else f",{mark}" for mark in marks)
        return f"{event.time},{sample},{event.label},{event.probability},{rr}{more}\n"

    file.write(",".join(["time,sample,label,probability,rr", *(MARKS if waves else ())]).encode() + b"\n")
    correct = Corrector().push
    yield lambda live: file.write("".join(map(row, correct(live))).encode())


@contextmanager
def _annotations(file: IO[bytes], source: AnalysedRecording) -> Iterator[Sink]:
    marks = None if source.waves is None else BeatWaves(source.waves).marks
    corrector, encoder = Corrector(), AnnotationEncoder(source.recording.sampling_rate, marks=marks)
    yield lambda live: file.write(encoder.push(corrector.push(live)))
    file.write(encoder.ending())


@contextmanager
def _report(file: IO[bytes], source: AnalysedRecording) -> Iterator[Sink]:
    from ecg_edge.report import Report

    with Report(source.recording, alarms=source.alarms, waves_model=source.waves_model) as report:
        yield report.push
        file.write(report.html().encode())


WRITERS: dict[str, Callable[[IO[bytes], AnalysedRecording], AbstractContextManager[Sink]]] = {
    "jsonl": _jsonl,
    "csv": _csv,
    "annotations": _annotations,
    "report": _report,
}
"""By option name. Each yields a function that takes the live events, ending with the summary, and completes
its file if the block succeeds. JSON lines keep the corrections as events; the others have them applied."""
