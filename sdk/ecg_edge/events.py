"""What the runtime reports. Times are seconds from the first sample, with all delays removed."""

import json
from dataclasses import dataclass, fields
from typing import Any, ClassVar

BEAT_LABELS = ("N", "S", "V", "F", "Q")
RHYTHM_LABELS = ("SINUS", "AF", "OTHER", "VF", "UNREADABLE")
SIGNAL_LABELS = ("ok", "noisy", "clipped", "lead_off", "gap")
PATTERN_LABELS = (
    "ventricular_bigeminy",
    "ventricular_trigeminy",
    "ventricular_couplet",
    "ventricular_run",
    "atrial_bigeminy",
    "atrial_trigeminy",
    "atrial_couplet",
    "atrial_run",
    "bradycardia",
    "tachycardia",
    "pause",
)


@dataclass(frozen=True)
class Event:
    """Base of all events."""

    type: ClassVar[str]

    def to_dict(self) -> dict[str, Any]:
        """The event as plain JSON types."""
        return {"type": self.type, **{field.name: getattr(self, field.name) for field in fields(self)}}

    def to_json(self) -> str:
        """The event as one line of JSON, without a line end."""
        return json.dumps(self.to_dict(), allow_nan=False)


@dataclass(frozen=True)
class BeatEvent(Event):
    """A beat, marked on its R peak. `rr` is seconds since the last beat; None after a break in the signal."""

    type: ClassVar[str] = "beat"
    time: float
    label: str
    probability: float
    rr: float | None


@dataclass(frozen=True)
class RhythmEvent(Event):
    """The rhythm is `label` from `time` until the next rhythm event."""

    type: ClassVar[str] = "rhythm"
    time: float
    label: str
    probability: float


@dataclass(frozen=True)
class PatternEvent(Event):
    """A pattern of beats from `time` to `end`.

    A pattern that lasts is reported as soon as it is recognised, with `ongoing` true and `end` the
    latest time seen, and once more, with the same `time`, when it is over.
    """

    type: ClassVar[str] = "pattern"
    time: float
    end: float
    label: str
    ongoing: bool = False


@dataclass(frozen=True)
class SignalEvent(Event):
    """The signal's state is `label` from `time` until the next signal event."""

    type: ClassVar[str] = "signal"
    time: float
    label: str


@dataclass(frozen=True)
class SummaryEvent(Event):
    """The last event. `af_burden` is AF time over readable time; `heart_rate` is in beats a minute."""

    type: ClassVar[str] = "summary"
    duration: float
    sampling_rate: float
    heart_rate: float | None
    rhythm: str
    af_burden: float
    beats: dict[str, int]
