"""Applying `correction` events to the events that they correct."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from operator import attrgetter

from ecg_edge.events import (
    CORRECTION_SECONDS,
    AlarmEvent,
    BeatEvent,
    CorrectionEvent,
    Event,
    IntervalsEvent,
    PatternEvent,
    RhythmEvent,
    SignalEvent,
    SummaryEvent,
)

_TimedEvent = BeatEvent | RhythmEvent | PatternEvent | SignalEvent | AlarmEvent | IntervalsEvent
_TIME = attrgetter("time")


def _place_in_time(event: _TimedEvent) -> float:
    """The time by which an event is held and sorted. For a pattern or an alarm, that is its end."""
    return event.end if isinstance(event, PatternEvent | AlarmEvent) else event.time


def change_rhythm(changes: list[RhythmEvent], event: RhythmEvent) -> None:
    """Add a live rhythm event, in place. It holds from its time on, even over an earlier correction."""
    changes[bisect_right(changes, event.time, key=_TIME) :] = [event]


def relabel_rhythm(changes: list[RhythmEvent], correction: CorrectionEvent) -> None:
    """Apply a rhythm correction, in place, to rhythm events in order of time."""
    start, end, label = correction.time, correction.end, correction.label
    if end is None or label is None or end <= start:
        return
    first, stop = bisect_left(changes, start, key=_TIME), bisect_right(changes, end, key=_TIME)
    if not stop:
        return  # the listener joined after all of that time
    corrected = RhythmEvent(start, label, correction.probability or 1.0, correction.detail)
    changes[first:stop] = [corrected, replace(changes[stop - 1], time=end)]


def withdraws(correction: CorrectionEvent, event: Event) -> bool:
    """Whether `event` is the pattern that a pattern correction takes back."""
    return (
        isinstance(event, PatternEvent)
        and (event.time, event.label) == (correction.time, correction.was)
        and not event.ongoing
        and correction.end in (event.end, None)
    )


class Corrector:
    """Turns live events into final ones, by holding each until no correction can concern it any more.

    What comes out has no corrections and no ongoing patterns, and is in order of time; a pattern or an
    alarm takes its place by its end. A summary releases everything, and what follows it is a new run, as in
    a monitor's log. Memory is bounded.
    """

    def __init__(self) -> None:
        self._begin_run()

    def _begin_run(self) -> None:
        self._beats: list[BeatEvent] = []
        self._rhythms: list[RhythmEvent] = []
        """The first of these may have been released already. It stays here as the rhythm in force."""
        self._others: list[_TimedEvent] = []
        self._released: RhythmEvent | None = None
        self._withdrawn: BeatEvent | None = None
        """The latest beat, if a correction has withdrawn it. Its interval is added to that of the next."""
        self._latest = 0.0

    def push(self, events: Iterable[Event]) -> list[Event]:
        """Take live events, and return those that have become final."""
        final: list[Event] = []
        for event in events:
            if isinstance(event, _TimedEvent):
                self._hold(event)
            elif isinstance(event, CorrectionEvent):
                self._apply(event)
            elif isinstance(event, SummaryEvent):
                self._rhythms = [
                    each for each in self._rhythms if each.time < event.duration or not each.time
                ]
                final += [*self.flush(), event]
                self._begin_run()
        return final + self._release(self._latest - CORRECTION_SECONDS)

    def preview(self) -> list[Event]:
        """What `flush` would give now. Everything stays held, and may yet be corrected."""
        clone = copy(self)
        clone._beats, clone._rhythms = list(self._beats), list(self._rhythms)
        return clone.flush()

    def flush(self) -> list[Event]:
        """Everything still held, for a stream that ends without a summary."""
        return self._release(float("inf"))

    def _hold(self, event: _TimedEvent) -> None:
        self._latest = max(self._latest, _place_in_time(event))
        if isinstance(event, BeatEvent):
            self._beats.append(_joined(self._withdrawn, event) if self._withdrawn else event)
            self._withdrawn = None
        elif isinstance(event, RhythmEvent):
            change_rhythm(self._rhythms, event)
        elif not (isinstance(event, PatternEvent) and event.ongoing):
            self._others.append(event)

    def _apply(self, correction: CorrectionEvent) -> None:
        if correction.of == "beat":
            self._correct_beat(correction)
        elif correction.of == "rhythm":
            relabel_rhythm(self._rhythms, correction)
        elif correction.of == "pattern":
            if correction.was:
                self._withdraw_pattern(correction)
            if correction.label and correction.end is not None:
                self._others.append(PatternEvent(correction.time, correction.end, correction.label))

    def _withdraw_pattern(self, correction: CorrectionEvent) -> None:
        # The pattern is a recent one, and a whole day's events may be held, so the search starts at the end.
        for index in reversed(range(len(self._others))):
            if withdraws(correction, self._others[index]):
                del self._others[index]
                return

    def _correct_beat(self, correction: CorrectionEvent) -> None:
        beats = self._beats
        index = bisect_left(beats, correction.time, key=_TIME)
        if index == len(beats) or beats[index].time != correction.time:
            return  # the listener joined after that beat
        if correction.label:
            probability = correction.probability or beats[index].probability
            beats[index] = replace(beats[index], label=correction.label, probability=probability)
        elif index + 1 < len(beats):
            beats[index : index + 2] = [_joined(beats[index], beats[index + 1])]
        else:
            last = beats.pop()
            self._withdrawn = _joined(last, self._withdrawn) if self._withdrawn else last

    def _release(self, until: float) -> list[Event]:
        count = bisect_left(self._beats, until, key=_TIME)
        others = [self._without_pr_in_af(event) for event in self._others if _place_in_time(event) < until]
        final: list[_TimedEvent] = [*self._release_rhythms(until), *self._beats[:count], *others]
        del self._beats[:count]
        self._others = [event for event in self._others if _place_in_time(event) >= until]
        return [*sorted(final, key=_place_in_time)]

    def _without_pr_in_af(self, event: _TimedEvent) -> _TimedEvent:
        """Intervals lose their PR if hindsight has shown that they were measured in AF."""
        if not isinstance(event, IntervalsEvent):
            return event
        earlier = bisect_left(self._rhythms, event.time, key=_TIME)
        return replace(event, pr=None) if earlier and self._rhythms[earlier - 1].label == "AF" else event

    def _release_rhythms(self, until: float) -> list[RhythmEvent]:
        """The rhythm events before `until`, except those that were replaced at once or change nothing."""
        rhythms, final = self._rhythms, []
        count = bisect_left(rhythms, until, key=_TIME)
        for index, event in enumerate(rhythms[:count]):
            replaced = index + 1 < len(rhythms) and rhythms[index + 1].time == event.time
            last = self._released
            if not replaced and not (last and (last.label, last.detail) == (event.label, event.detail)):
                final.append(event)
                self._released = event
        del rhythms[: max(count - 1, 0)]
        return final


def _joined(withdrawn: BeatEvent, following: BeatEvent) -> BeatEvent:
    """The beat after a withdrawn one, whose interval now reaches back to the beat before that."""
    unbroken = withdrawn.rr is not None and following.rr is not None
    return replace(following, rr=round((withdrawn.rr or 0) + (following.rr or 0), 3) if unbroken else None)


def apply_corrections(events: Iterable[Event]) -> list[Event]:
    """The final events of a whole stream; see `Corrector`."""
    corrector = Corrector()
    return corrector.push(events) + corrector.flush()
