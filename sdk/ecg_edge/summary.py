"""Putting a recording's summary into words, and finding the detail of its rhythm."""

from collections import defaultdict
from collections.abc import Iterable

from ecg_edge.corrections import Corrector
from ecg_edge.events import ALARM_LABELS, BeatEvent, Event, RhythmEvent, SummaryEvent


def in_words(label: str) -> str:
    """The name of a pattern, an alarm or a rhythm's detail: "Sinus tachycardia"."""
    return label.replace("_", " ").capitalize()


def alarms_text(summary: SummaryEvent) -> str:
    """Most urgent first, as in "asystole 1, signal lost 2"."""
    counts = ((label, summary.alarms.get(label)) for label in ALARM_LABELS)
    return ", ".join(f"{in_words(label).lower()} {count:,}" for label, count in counts if count)


class MainRhythm:
    """Follows a stream's events to find the detail of the rhythm that its summary names."""

    def __init__(self) -> None:
        self.detail: str | None = None
        """After the summary: the detail that holds for more than half of that rhythm's time, if one does."""
        self._corrector = Corrector()
        self._seconds: dict[str, dict[str | None, float]] = defaultdict(lambda: defaultdict(float))
        self._last: RhythmEvent | None = None

    def push(self, events: Iterable[Event]) -> None:
        for event in self._corrector.push(each for each in events if not isinstance(each, BeatEvent)):
            if isinstance(event, RhythmEvent):
                self._count_until(event.time)
                self._last = event
            elif isinstance(event, SummaryEvent):
                self._count_until(event.duration)
                seconds = self._seconds[event.rhythm]
                half = sum(seconds.values()) / 2
                self.detail = next((detail for detail, length in seconds.items() if length > half), None)

    def _count_until(self, time: float) -> None:
        if last := self._last:
            self._seconds[last.label][last.detail] += time - last.time
