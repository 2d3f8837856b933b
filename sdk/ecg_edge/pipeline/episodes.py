"""Rhythm episodes, from the rhythm model's verdicts and whatever overrules them."""

from typing import NamedTuple

from ecg_edge.events import RHYTHM_LABELS, RhythmEvent
from ecg_edge.features.rhythm_context import WINDOW_SECONDS

_FULL_WINDOW = 29.0  # seconds into a stretch from which the model has all the context it can use
_EARLY_CONFIDENCE = 0.9  # needed to speak before that
_LAG = 17.0  # seconds by which a change of label trails the change of rhythm
_MEMORY = 0.4  # share of the earlier verdicts in the running one
_MARGIN = 0.3  # by which a new label must lead the present one
_AF_MARGIN = 0.5  # the same when that is AF, which ventricular beats and noise can mask for a while
_LEAST_COVERED, _LEAST_SHARE = 3.0, 0.4  # seconds, and share of the window, in unbroken RR intervals
_READABLE_SHARE, _READABLE_SECONDS = 1 / 3, 60.0  # a recording with less than both is unreadable
_PRECEDENCE = {"SINUS": 1.0, "OTHER": 3.0, "AF": 4.0, "VF": 10.0}
"""A recording takes the label with the most time, weighted by this: a fifth in AF outweighs sinus rhythm."""


class Verdict(NamedTuple):
    """The rhythm model's probabilities, in the order of RHYTHM_LABELS, for the window that ends at `end`."""

    due: float
    end: float
    age: float
    """Seconds since the stretch began."""
    covered: float
    probabilities: list[float]
    last: bool


Finding = tuple[str, float]
_UNREADABLE: Finding = ("UNREADABLE", 1.0)


class EpisodeTracker:
    """Emits rhythm events that tile the stream. Time with no verdict yet is labelled in retrospect."""

    def __init__(self) -> None:
        self.label: str | None = None
        self._since = self._earliest = 0.0  # no event is dated back past the end of an overruled time
        self._seconds = dict.fromkeys(RHYTHM_LABELS, 0.0)
        self._running: list[float] = []
        self._found: Finding | None = None
        self._guess = _UNREADABLE
        self._overruled: Finding | None = None
        self._unlabelled: float | None = 0.0

    @property
    def in_af(self) -> bool:
        return self._found is not None and self._found[0] == "AF"

    def take(self, verdict: Verdict) -> list[RhythmEvent]:
        latest, settled = verdict.probabilities, verdict.age > _FULL_WINDOW + 2
        if verdict.covered < max(_LEAST_COVERED, _LEAST_SHARE * min(verdict.age, WINDOW_SECONDS)):
            latest, settled = [float(label == "UNREADABLE") for label in RHYTHM_LABELS], False
        earlier = self._running if settled and self._running else latest
        self._running = running = [
            _MEMORY * old + (1 - _MEMORY) * new for old, new in zip(earlier, latest, strict=True)
        ]
        best = max(running)
        self._guess = (RHYTHM_LABELS[running.index(best)], best)

        if verdict.age < _FULL_WINDOW and not verdict.last:
            convincing = best >= _EARLY_CONFIDENCE
        else:
            present = running[RHYTHM_LABELS.index(self._found[0])] if self._found and settled else -1.0
            convincing = best - present > (_AF_MARGIN if self.in_af else _MARGIN)
        if not convincing:
            return []
        self._found = self._guess
        return self._update(verdict.end - _LAG)

    def overrule(self, finding: Finding | None, time: float) -> list[RhythmEvent]:
        """From `time` on the rhythm is `finding`, whatever the model says; None gives the word back to it."""
        was = self._overruled
        if was and was[0] == "VF" and not (finding and finding[0] == "VF"):
            self._found = ("OTHER", was[1])  # the model's window is still full of fibrillation
        if was and not finding:
            self._earliest = round(time, 3)
        self._overruled = finding
        return [] if was is None and finding is None else self._update(time)

    def end_stretch(self, time: float) -> list[RhythmEvent]:
        events = self._settle(time)
        self._running, self._found, self._guess = [], None, _UNREADABLE
        return events + self._update(time)

    def finish(self, duration: float) -> tuple[list[RhythmEvent], str, float]:
        """The last events, the recording's label, and its AF burden."""
        events = self._settle(duration)
        if self.label is None:
            events = self._emit(_UNREADABLE, 0.0)
        seconds = dict(self._seconds)
        seconds[self.label or "UNREADABLE"] += duration - self._since
        readable = sum(seconds[label] for label in _PRECEDENCE)
        label = max(_PRECEDENCE, key=lambda each: _PRECEDENCE[each] * seconds[each])
        if readable <= min(_READABLE_SHARE * duration, _READABLE_SECONDS):
            label = "UNREADABLE"
        return events, label, round(seconds["AF"] / readable, 4) if readable > 0 else 0.0

    def _update(self, time: float) -> list[RhythmEvent]:
        if self._overruled:
            return self._settle(time) + self._emit(self._overruled, time)
        if self._found is None:
            self._unlabelled = time if self._unlabelled is None else self._unlabelled
            return []
        time, self._unlabelled = time if self._unlabelled is None else self._unlabelled, None
        return self._emit(self._found, time)

    def _settle(self, until: float) -> list[RhythmEvent]:
        """Label the time that was waiting for a verdict with the best guess so far."""
        start, self._unlabelled = self._unlabelled, None
        return self._emit(self._guess, start) if start is not None and until - start > 1e-3 else []

    def _emit(self, finding: Finding, time: float) -> list[RhythmEvent]:
        if finding[0] == self.label:
            return []
        time = max(round(time, 3), self._since, self._earliest) if self.label else 0.0
        self._seconds[self.label or "UNREADABLE"] += time - self._since
        self.label, self._since = finding[0], time
        return [RhythmEvent(time, finding[0], round(finding[1], 3))]
