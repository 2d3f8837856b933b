"""Events as a WFDB annotation file in the MIT format, laid out as WFDB's own programs expect it."""

import heapq
import math
import struct
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from itertools import pairwise
from typing import NamedTuple

from ecg_edge.events import AlarmEvent, BeatEvent, Event, RhythmEvent, SignalEvent, SummaryEvent

Annotated = BeatEvent | RhythmEvent | SignalEvent | AlarmEvent

_BEAT_CODES = {"N": 1, "V": 5, "F": 6, "S": 9, "Q": 13}
_RHYTHM_NOTES = {"SINUS": "(N", "AF": "(AFIB", "OTHER": "(OTHER", "VF": "(VF", "UNREADABLE": "(NOISE"}
# A signal-quality annotation's subtype: 0 is clean, bit 0 marks signal 0 as noisy, and -1 begins a shutdown.
_NOISY, _SHUTDOWN = 1, -1
_SIGNAL_SUBTYPES = {"ok": 0, "noisy": _NOISY, "clipped": _NOISY, "lead_off": _SHUTDOWN, "gap": _SHUTDOWN}
# The annotation codes of WFDB's ecgcodes.h.
_NOISE, _NOTE, _RHYTHM, _VF_ON, _VF_OFF = 14, 22, 28, 32, 33
_P, _T, _ONSET, _OFFSET = 24, 27, 39, 40
_BEFORE_BEAT, _AFTER_BEAT = (_ONSET, _P, _OFFSET, _ONSET), (_OFFSET, _T, _OFFSET)
"""The codes of a beat's seven marks, which read `( p ) ( N ) t )` as in the QT database."""
# The pseudo-codes of the MIT format, which carry a long interval or a further field of an annotation.
_SKIP, _NUM, _SUBTYPE, _AUX = 59, 60, 61, 63
_MAX_INTERVAL = (1 << 10) - 1
_MAX_SKIP = (1 << 31) - 1
_MAX_NUM = 127
_FIRST_NOTE_SAMPLE = 1  # readers take a note at sample 0 for a definition, and hide it
_HOLD_SECONDS = 30.0


class _Annotation(NamedTuple):
    sample: int
    code: int
    note: str = ""
    subtype: int = 0


def annotated_time(event: Annotated) -> float:
    """The time at which an event is annotated. The event that ends an alarm goes at that end."""
    return event.end if isinstance(event, AlarmEvent) and not event.ongoing else event.time


def update_state(state: dict[str, Annotated], event: Annotated) -> None:
    """Keep in `state` the events that still hold after this one: rhythm, signal and ongoing alarms."""
    if isinstance(event, AlarmEvent):
        state.pop(event.label, None)
        state.update({event.label: event} if event.ongoing else {})
    elif not isinstance(event, BeatEvent):
        state[event.type] = event


class AnnotationEncoder:
    """Turns events into the bytes of an annotation file: append what `push` returns, then `ending()`.

    Give it what a `Corrector` releases. The file must be in order of time, and an alarm is dated back to
    its onset, so events are held for `hold` seconds. One that comes later still takes the last time written.
    The file's record begins at sample `first` of the stream, with the state that earlier events left.
    `marks` is shown every event, and gives the seven marks of a beat's waves in seconds, NaN where absent.
    """

    def __init__(
        self,
        sampling_rate: float,
        *,
        first: int = 0,
        hold: float = _HOLD_SECONDS,
        marks: Callable[[Event], Sequence[float]] | None = None,
    ) -> None:
        self._marks, self._last_mark = marks, 0
        self._rate, self._first = sampling_rate, first
        self._hold = round(hold * sampling_rate)
        self._held: list[tuple[int, int, Annotated | _Annotation]] = []
        self._count = self._latest = self._length = 0
        self._inherited: dict[str, Annotated] = {}
        self._rhythm: str | None = None
        self._shutdown: list[_Annotation] = []
        """The annotation that began a shutdown which has not ended yet, and those that came since."""
        self._written, self._num, self._next_num = 0, 0, 0
        self._data = [_word(_NOTE, 0), _aux(f"## time resolution: {sampling_rate:.12g}")]

    def push(self, events: Iterable[Event]) -> bytes:
        """Beats, rhythm changes, signal states and alarms are annotated; patterns are not."""
        for event in events:
            marks = self._marks(event) if self._marks else ()
            if isinstance(event, Annotated):
                sample = round(annotated_time(event) * self._rate) - self._first
                if not sample and isinstance(event, AlarmEvent):
                    sample = _FIRST_NOTE_SAMPLE
                self._hold_marks(marks[: len(_BEFORE_BEAT)], _BEFORE_BEAT, 0, sample)
                self._hold_back(sample, event)
                self._hold_marks(marks[len(_BEFORE_BEAT) :], _AFTER_BEAT, sample, math.inf)
            elif isinstance(event, SummaryEvent):
                self._length = round(event.duration * self._rate) - self._first
        self._release(self._latest - self._hold)
        return self._take()

    def _hold_back(self, sample: int, item: Annotated | _Annotation) -> None:
        self._count, self._latest = self._count + 1, max(self._latest, sample)
        heapq.heappush(self._held, (sample, self._count, item))

    def _hold_marks(self, marks: Sequence[float], codes: Sequence[int], first: int, last: float) -> None:
        """Hold a beat's wave marks, keeping each between the samples `first` and `last`.

        Readers pair brackets by their order, so a P wave that rides on a T wave is moved to begin where that
        ends.
        """
        for seconds, code in zip(marks, codes, strict=False):
            if not math.isnan(seconds):
                sample = int(
                    min(max(round(seconds * self._rate) - self._first, first, self._last_mark), last)
                )
                self._last_mark = sample
                self._hold_back(sample, _Annotation(sample, code))

    def ending(self, provisional: Iterable[Event] = (), *, length: int | None = None) -> bytes:
        """The rest of a file that ends now, with `provisional` events too. The encoder stays as it is.

        VF or a shutdown that lasts to the end is closed there: at `length` samples, or by the summary.
        """
        clone = copy(self)
        clone._held, clone._shutdown = list(self._held), list(self._shutdown)
        clone._inherited, clone._data = dict(self._inherited), list(self._data)
        return clone.push(provisional) + clone._finish(length)

    def _finish(self, length: int | None) -> bytes:
        self._release(self._latest)
        self._write_inherited_state()
        last = max(self._latest, (self._length if length is None else length) - 1)
        if self._rhythm == "VF":
            self._write_around_shutdown(_Annotation(last, _VF_OFF))
        if self._shutdown:
            self._write_around_shutdown(_Annotation(last, _NOISE, "end of record", _NOISY))
        return self._take() + _word(0, 0)

    def _take(self) -> bytes:
        pieces, self._data = self._data, []
        return b"".join(pieces)

    def _release(self, until: int) -> None:
        while self._held and self._held[0][0] <= until:
            sample, _, event = heapq.heappop(self._held)
            if isinstance(event, _Annotation):
                self._write_around_shutdown(event)
            elif sample < 0:
                update_state(self._inherited, event)
            else:
                self._write_inherited_state()
                self._annotate(sample, event)

    def _write_inherited_state(self) -> None:
        """Annotate, at sample 0, the rhythm, signal state and alarms that held when this record began."""
        if self._inherited:
            events, self._inherited = self._inherited.values(), {}
            for event in sorted(events, key=lambda each: isinstance(each, AlarmEvent)):
                self._annotate(0, event)

    def _annotate(self, sample: int, event: Annotated) -> None:
        if isinstance(event, BeatEvent):
            self._write_around_shutdown(_Annotation(sample, _BEAT_CODES[event.label]))
        elif isinstance(event, SignalEvent):
            self._write_around_shutdown(
                _Annotation(sample, _NOISE, event.label, _SIGNAL_SUBTYPES[event.label])
            )
        elif isinstance(event, AlarmEvent):
            note = f"alarm {event.label} {'begins' if event.ongoing else 'ends'}"
            self._write_around_shutdown(_Annotation(sample, _NOTE, note))
        elif event.label != self._rhythm:  # a change of detail alone would split an episode
            # bxb and epicmp know VF only by its brackets.
            if self._rhythm == "VF":
                self._write_around_shutdown(_Annotation(sample, _VF_OFF))
            self._write_around_shutdown(_Annotation(sample, _RHYTHM, _RHYTHM_NOTES[event.label]))
            if event.label == "VF":
                self._write_around_shutdown(_Annotation(sample, _VF_ON))
            self._rhythm = event.label

    def _write_around_shutdown(self, annotation: _Annotation) -> None:
        """Write an annotation, or keep it for later if a shutdown is open.

        A shutdown is WFDB's word for a time without signal: here, lead-off or a gap.
        """
        if not self._shutdown and annotation.subtype != _SHUTDOWN:
            self._write(annotation)
        elif not self._shutdown or annotation.code != _NOISE:
            self._shutdown.append(annotation)
        elif annotation.subtype != _SHUTDOWN:  # from lead-off to a gap, the same shutdown goes on
            self._close_shutdown(annotation)

    def _close_shutdown(self, closing: _Annotation) -> None:
        """Write a whole shutdown, and the annotations that fell inside it.

        bxb measures a shutdown only if the very next annotation closes it, so those move to its nearer edge.
        A beat must keep its time, so the shutdown shrinks to its longest part without one.
        """
        (opening, *inside), self._shutdown = self._shutdown, []
        beats = [each.sample for each in inside if each.code in _BEAT_CODES.values()]
        edges = sorted([opening.sample, *beats, closing.sample])
        start, end = max(pairwise(edges), key=lambda pair: pair[1] - pair[0])
        for each in inside:
            if each.sample - start <= end - each.sample:
                self._write(each._replace(sample=min(each.sample, start)))
        self._write(opening._replace(sample=start))
        self._write(closing._replace(sample=end))
        for each in inside:
            if each.sample - start > end - each.sample:
                self._write(each._replace(sample=max(each.sample, end)))

    def _write(self, annotation: _Annotation) -> None:
        """Append the bytes of one annotation, whose time is stored as the interval since the one before."""
        sample, code, note, subtype = annotation
        if code == _NOTE:
            sample = max(sample, _FIRST_NOTE_SAMPLE)
        interval = max(sample - self._written, 1 if self._next_num > _MAX_NUM else 0)
        self._written += interval
        # sortann keeps only one of the annotations that share time, chan and num, so num counts those.
        num = 0 if interval else self._next_num
        data = b""
        while interval > _MAX_INTERVAL:
            skip = min(interval, _MAX_SKIP)
            data += _word(_SKIP, 0) + struct.pack("<HH", skip >> 16, skip & 0xFFFF)
            interval -= skip
        data += _word(code, interval)
        if subtype:
            data += _word(_SUBTYPE, subtype & 0xFF)
        if num != self._num:  # a num holds for the annotations that follow, until it is set again
            data += _word(_NUM, num)
        self._num, self._next_num = num, num + 1
        self._data.append(data + _aux(note) if note else data)


def _word(code: int, value: int) -> bytes:
    return struct.pack("<H", code << 10 | value)


def _aux(note: str) -> bytes:
    return _word(_AUX, len(note)) + note.encode("ascii") + bytes(len(note) % 2)
