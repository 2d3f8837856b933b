"""What a person sees: notes on standard error, and the live view."""

import os
from collections import deque
from collections.abc import Iterable
from contextlib import suppress

import click

from ecg_edge.events import BeatEvent, Event, PatternEvent, RhythmEvent, SignalEvent, SummaryEvent
from ecg_edge.printable import printable
from ecg_edge_bridge.outputs.jsonl import STANDARD_ERROR, write_all
from ecg_edge_bridge.outputs.outlet import Output, Status, Update

_BEATS_SHOWN = 30
_LOG_EVERY_SECONDS = 10
_COLOURS = {
    **dict.fromkeys(("SINUS", "ok"), "green"),
    **dict.fromkeys(("AF", "VF", "V"), "red"),
    **dict.fromkeys(("OTHER", "UNREADABLE", "S", "F", "Q", "noisy", "clipped", "lead_off", "gap"), "yellow"),
}


def _clock(seconds: float) -> str:
    minutes, second = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"


def _rate(heart_rate: float | None) -> str:
    return "-- bpm" if heart_rate is None else f"{heart_rate:.0f} bpm"


class Terminal(Output):
    """Writes notes, and the view if `view` is a file descriptor: redrawn on a terminal, a log elsewhere."""

    name = "terminal"
    unit = "lines"
    capacity = 5000

    def __init__(self, view: int | None) -> None:
        self._view = view
        self._is_live = view is not None and os.isatty(view) and os.environ.get("TERM") != "dumb"
        self._in_colour = self._is_live and not os.environ.get("NO_COLOR")
        self._beats: deque[str] = deque(maxlen=_BEATS_SHOWN)
        self._next_status = 0.0 if self._is_live else _LOG_EVERY_SECONDS
        self._panel: list[str] = []
        self._drawn = 0

    def select(self, update: Update) -> Iterable[tuple[Event | tuple[Status, str], int]]:
        if self._view is None:
            return
        for event in update.events:
            if isinstance(event, BeatEvent):
                self._beats.append(event.label)
            else:
                yield event, 1
        is_last = any(isinstance(event, SummaryEvent) for event in update.events)
        if not is_last and (update.status.time >= self._next_status or (self._is_live and update.events)):
            every = 1 if self._is_live else _LOG_EVERY_SECONDS
            self._next_status = (update.status.time // every + 1) * every
            yield (update.status, "".join(self._beats)), 1
            if not self._is_live:
                self._beats.clear()

    def write(self, items: list[str | Event | tuple[Status, str]]) -> None:
        self._show("")
        for item in items:
            if isinstance(item, str):
                with suppress(OSError):
                    write_all(STANDARD_ERROR, f"{printable(item)}\n".encode())
            elif isinstance(item, Event):
                self._show("".join(f"{line}\n" for line in self._describe(item)))
                self._panel = [] if isinstance(item, SummaryEvent) else self._panel
            elif self._is_live:
                self._panel = self._draw(*item)
            else:
                status, beats = item
                state = f"{_rate(status.heart_rate)}  {status.rhythm or '--'}  signal {status.signal or '--'}"
                self._show(f"{_clock(status.time)}  {state}  {beats}".rstrip() + "\n")
        if self._panel:
            # Lines are clipped rather than wrapped, or a narrow window would break the redrawing.
            self._show("\x1b[?7l" + "".join(f"{line}\n" for line in self._panel) + "\x1b[?7h")
            self._drawn = len(self._panel)

    def _show(self, text: str) -> None:
        erase, self._drawn = f"\r\x1b[{self._drawn}A\x1b[J" if self._drawn else "", 0
        if self._view is not None:
            try:
                write_all(self._view, (erase + text).encode())
            except BrokenPipeError:
                self.has_left = True

    def _paint(self, label: str | None) -> str:
        if label in _COLOURS and self._in_colour:
            return click.style(label, fg=_COLOURS[label], bold=True)
        return label or "--"

    def _draw(self, status: Status, beats: str) -> list[str]:
        return [
            "",
            f"  Time        {_clock(status.time)}",
            f"  Heart rate  {_rate(status.heart_rate)}",
            f"  Rhythm      {self._paint(status.rhythm)}",
            f"  Signal      {self._paint(status.signal)}",
            f"  Beats       {' '.join(map(self._paint, beats))}",
        ]

    def _describe(self, event: Event) -> list[str]:
        if isinstance(event, RhythmEvent | SignalEvent):
            return [f"{_clock(event.time)}  {event.type} {self._paint(event.label)}"]
        if isinstance(event, PatternEvent):
            extent = "has begun" if event.ongoing else f"for {event.end - event.time:.1f} s"
            return [f"{_clock(event.time)}  {event.label.replace('_', ' ')} {extent}"]
        if isinstance(event, SummaryEvent):
            counts = ", ".join(f"{count} {label}" for label, count in event.beats.items())
            return [
                f"Summary of {_clock(event.duration)}: {self._paint(event.rhythm)}, "
                f"{_rate(event.heart_rate)}, AF burden {event.af_burden:.0%}",
                f"Beats: {counts}",
            ]
        return []
