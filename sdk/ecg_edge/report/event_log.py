"""A recording's events, kept so that memory does not grow with its beats: those go to a temporary file."""

import math
import struct
import tempfile
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.corrections import Corrector
from ecg_edge.events import (
    AlarmEvent,
    BeatEvent,
    Event,
    IntervalsEvent,
    PatternEvent,
    RhythmEvent,
    SignalEvent,
    SummaryEvent,
)
from ecg_edge.results import Episode
from ecg_edge.summary import MainRhythm

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
BeatRows = NDArray[np.void]

_BEAT = np.dtype([("time", "<f8"), ("rr", "<f8"), ("probability", "<f8"), ("label", "S1")])
_BEAT_BYTES = struct.Struct("<dddc")
_CHUNK_BEATS = 1 << 13
_MARGIN_BEATS = 16


class LabelTrack:
    """A label through time, which holds from each change until the next."""

    def __init__(self) -> None:
        self._starts = array("d")
        self._labels: list[str] = []
        self.end = 0.0

    def change(self, time: float, label: str) -> None:
        if self._labels[-1:] != [label]:
            self._starts.append(time)
            self._labels.append(label)

    @property
    def labels(self) -> set[str]:
        return set(self._labels)

    def episodes(self, *labels: str) -> Iterator[Episode]:
        for i, (label, start) in enumerate(zip(self._labels, self._starts, strict=True)):
            end = self._starts[i + 1] if i + 1 < len(self._starts) else self.end
            if label in labels and end > start:
                yield Episode(label, start, end)

    def is_in(self, times: Floats, *labels: str) -> Mask:
        matches = np.array([False, *(label in labels for label in self._labels)])
        return matches[np.searchsorted(self._starts, times, side="right")]

    def seconds_between(self, edges: Floats, *labels: str) -> Floats:
        """Time with one of the labels between each pair of neighbouring edges."""
        bounds = np.array([*self._starts, self.end])
        totals = np.cumsum([0.0, *(np.diff(bounds) * [label in labels for label in self._labels])])
        return np.diff(np.interp(edges, bounds, totals))

    def seconds(self, *labels: str) -> float:
        return sum(episode.duration for episode in self.episodes(*labels))


class IntervalsTable(Sequence[IntervalsEvent]):
    """Intervals events, kept as five numbers each. As objects, those of ten days would take 7 MB."""

    def __init__(self) -> None:
        self._numbers = array("d")

    def append(self, event: IntervalsEvent) -> None:
        values = (event.time, event.pr, event.qrs, event.qt, event.qtc)
        self._numbers.extend(math.nan if value is None else value for value in values)

    def __len__(self) -> int:
        return len(self._numbers) // 5

    def __getitem__(self, index: Any) -> Any:
        first = 5 * range(len(self))[index]
        time, *values = self._numbers[first : first + 5]
        return IntervalsEvent(time, *(None if math.isnan(value) else value for value in values))


@dataclass
class PatternTotal:
    """How often a pattern occurred, for how many seconds in all, and its longest episode."""

    count: int
    seconds: float
    longest: Episode


class EventLog:
    """Takes live events, and keeps them with their corrections applied. It is complete after the summary."""

    def __init__(self) -> None:
        self.rhythm = LabelTrack()
        self.described_rhythm = LabelTrack()
        """The rhythm's detail where it has one, and elsewhere its label."""
        self.main_rhythm = MainRhythm()
        self.alarms: list[Episode] = []
        self.intervals = IntervalsTable()
        self._corrector = Corrector()
        self.signal = LabelTrack()
        self.patterns: dict[str, PatternTotal] = {}
        self.summary: SummaryEvent | None = None
        self._beats = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `close`)
        self._beat_count = 0

    def push(self, events: Iterable[Event]) -> None:
        final = self._corrector.push(events)
        self.main_rhythm.push(final)
        self._beats.seek(self._beat_count * _BEAT.itemsize)
        for event in final:
            if isinstance(event, BeatEvent):
                rr = math.nan if event.rr is None else event.rr
                self._beats.write(_BEAT_BYTES.pack(event.time, rr, event.probability, event.label.encode()))
                self._beat_count += 1
            elif isinstance(event, RhythmEvent):
                self.rhythm.change(event.time, event.label)
                self.described_rhythm.change(event.time, event.detail or event.label)
            elif isinstance(event, AlarmEvent) and not event.ongoing:
                self.alarms.append(Episode(event.label, event.time, event.end))
            elif isinstance(event, IntervalsEvent):
                self.intervals.append(event)
            elif isinstance(event, SignalEvent):
                self.signal.change(event.time, event.label)
            elif isinstance(event, PatternEvent) and not event.ongoing:
                episode = Episode(event.label, event.time, event.end)
                total = self.patterns.setdefault(event.label, PatternTotal(0, 0.0, episode))
                total.count += 1
                total.seconds += episode.duration
                total.longest = max(total.longest, episode, key=lambda each: each.duration)
            elif isinstance(event, SummaryEvent):
                # Logs of earlier releases give a rate even to a recording that was unreadable.
                self.summary = replace(event, heart_rate=None) if event.rhythm == "UNREADABLE" else event
                self.rhythm.end = self.described_rhythm.end = self.signal.end = event.duration

    def beat_chunks(self) -> Iterator[tuple[BeatRows, slice]]:
        """Runs of beats with some neighbours on each side, and the slice that leaves those out."""
        for start in range(0, self._beat_count, _CHUNK_BEATS):
            before = min(start, _MARGIN_BEATS)
            yield (
                self._read(start - before, before + _CHUNK_BEATS + _MARGIN_BEATS),
                slice(before, before + _CHUNK_BEATS),
            )

    def beats_between(self, start: float, end: float) -> BeatRows:
        first = self._first_from(start)
        return self._read(first, self._first_from(end) - first)

    def mean_rate(self, start: float, end: float) -> float | None:
        """Beats a minute over the intervals that end between two times."""
        count, seconds, last = 0, 0.0, self._first_from(end)
        for first in range(self._first_from(start), last, _CHUNK_BEATS):
            rr = self._read(first, min(_CHUNK_BEATS, last - first))["rr"]
            count, seconds = count + int(np.sum(~np.isnan(rr))), seconds + float(np.nansum(rr))
        return 60 * count / seconds if seconds else None

    def close(self) -> None:
        self._beats.close()

    def _first_from(self, time: float) -> int:
        """The index of the first beat at or after `time`."""
        return bisect_left(range(self._beat_count), time, key=lambda index: self._read(index, 1)["time"][0])

    def _read(self, first: int, count: int) -> BeatRows:
        self._beats.seek(first * _BEAT.itemsize)
        return np.frombuffer(self._beats.read(count * _BEAT.itemsize), _BEAT)
