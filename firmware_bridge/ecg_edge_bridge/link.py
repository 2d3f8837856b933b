"""The acquisition loop: reads a port for as long as asked, through silences and unplugging."""

import math
import time
from collections import Counter
from typing import Protocol

import numpy as np

from ecg_edge.errors import EcgEdgeError, InputError
from ecg_edge.rates import MAX_RATE, MIN_RATE, check_rate
from ecg_edge_bridge.detection import Detected, Request
from ecg_edge_bridge.locator import Locator
from ecg_edge_bridge.ports import Port, PortClosed
from ecg_edge_bridge.protocols import Block
from ecg_edge_bridge.rate_meter import MEASURING_SECONDS, RateMeter, choose_rate
from ecg_edge_bridge.stream import SampleStream, StreamInfo
from ecg_edge_bridge.timeline import SILENCE_SECONDS, Timeline, lead_off_block

_POLL_SECONDS = 0.2
_BYTES_PER_POLL = 1024  # a quarter of the terminal driver's buffer
_REOPEN_SECONDS = 6.0
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.25, 8.0
_MAX_UNTIMED_SAMPLES = 1 << 18
_WATCH_SECONDS = 30.0
_DRIFT_TO_REPORT = 0.02


class Receiver(Protocol):
    """What the link delivers to. None of these may block."""

    stopping: bool

    def note(self, text: str) -> None: ...
    def leads_are_off(self) -> None: ...
    def begin(self, info: StreamInfo, age: float) -> None: ...
    def push(self, blocks: list[Block], faults: Counter[str], *, is_replay: bool) -> None: ...


class _Stop(BaseException):
    """Unwinds from wherever the link is waiting."""


def _clock() -> float:
    """Seconds, counting any time for which the computer was suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic()


class Link:
    """Delivers samples until `receiver.stopping`, `duration` seconds of signal, or the end of a replay."""

    def __init__(
        self, request: Request, receiver: Receiver, *, duration: float | None = None, reconnect: bool = True
    ) -> None:
        self._request, self._receiver, self._reconnects = request, receiver, reconnect
        self._duration = duration or math.inf
        self._locator = Locator(request, self._idle, receiver.note)
        self._port: Port | None = None
        self._timeline: Timeline | None = None
        self._delivered = 0
        self._past_faults: Counter[str] = Counter()
        self._reported_rate = 0.0

    def run(self) -> None:
        try:
            self._port, detected = self._locator.connect()
            timeline = self._begin(self._port, detected)
            while self._port:
                self._recover(timeline, *self._follow(self._port, timeline))
        except _Stop:
            pass
        finally:
            if self._port:
                self._locator.let_go(self._port, self._stream.decoder)

    def _begin(self, port: Port, detected: Detected) -> Timeline:
        """Settle the sampling rate, keeping every sample that comes meanwhile."""
        self._stream = SampleStream(decoder := detected.decoder)
        blocks, began, given = self._stream.feed(detected.heard), _clock(), self._request.sampling_rate
        if given:
            rate, basis = given, "as given"
        else:
            rate, basis, blocks = self._measure(port, blocks)
        self._rate = self._reported_rate = check_rate(rate)
        self._announced = decoder.sampling_rate
        about = ", ".join(filter(None, [f"{detected.protocol} {decoder.device}".strip(), decoder.channel]))
        self._receiver.note(f"{port.name}: {about}, {port.baud} baud, {rate:g} Hz ({basis})")
        info = StreamInfo(
            port.name, detected.protocol, decoder.channel, rate, decoder.millivolts_per_count, decoder.bits
        )
        now = _clock()
        self._receiver.begin(info, min(sum(block.span for block in blocks) / rate, now - began + 1))
        self._timeline = Timeline(rate, began, unclocked=not given and detected.protocol == "text")
        self._deliver(self._timeline.prime(blocks, now))
        return self._timeline

    def _measure(self, port: Port, blocks: list[Block]) -> tuple[float, str, list[Block]]:
        decoder, meter = self._stream.decoder, RateMeter()
        began = arrived = _clock()
        off_until, count = None, 0
        # Text's `!` lines are shorter than its numbers, and come faster where the wire sets the pace.
        text_like = not decoder.sampling_rate and not decoder.counter_period
        while not self._receiver.stopping and count < _MAX_UNTIMED_SAMPLES:
            if decoder.rate_basis == "announced" and decoder.sampling_rate:
                return decoder.sampling_rate, "announced by the board", blocks
            try:
                fresh, now = self._stream.feed(port.read()), _clock()
            except PortClosed:
                break
            if text_like and any(block.lead_off.any() for block in fresh):
                if off_until is None:
                    self._receiver.note("the leads are off; the rate will be measured once they are on")
                    self._receiver.leads_are_off()
                meter, blocks, count, off_until, arrived = RateMeter(), [], 0, now, now
            elif fresh:
                if now - arrived > 1:  # the board restarted, or waited; time what follows
                    meter = RateMeter()
                size, arrived = sum(block.span for block in fresh), now
                meter.add(now, size)
                blocks, count = blocks + fresh, count + size
            over = now - began > self._duration and off_until is not None
            if meter.seconds >= MEASURING_SECONDS or now - arrived > _REOPEN_SECONDS or over:
                break
            time.sleep(0.005 if off_until != now else 0.1)
        measured = meter.rate()
        if off_until is not None and measured is None:
            rate, basis, blocks = 250.0, "arbitrary, as the leads were never on", []
        else:
            rate, basis = choose_rate(measured, decoder, may_be_replay=port.is_virtual)
        if off_until is not None:
            level = blocks[0].samples[:1] if blocks else np.empty(0)
            blocks = [lead_off_block(round((off_until - began) * rate), level), *blocks]
        return rate, basis, blocks

    def _follow(self, port: Port, timeline: Timeline) -> tuple[str, bool]:
        """Read until the connection fails; return why, and whether the port itself is gone."""
        stream, decoder, meter = self._stream, self._stream.decoder, RateMeter()
        restarts, pause = decoder.restarts, 0.0
        polled = arrived = _clock()
        while True:
            time.sleep(pause)
            stopping = self._receiver.stopping
            try:
                data = port.read()
            except PortClosed as error:
                self._wind_up(timeline)
                return str(error), True
            blocks, now = stream.feed(data), _clock()
            pause = (
                min(_POLL_SECONDS, (now - polled) * _BYTES_PER_POLL / len(data))
                if data
                else _POLL_SECONDS / 2
            )
            pause, polled = pause if len(data) < 2 * _BYTES_PER_POLL else 0.0, now
            if blocks:
                meter = RateMeter() if now - arrived > 1 else self._watch(meter, now, blocks)
                arrived = now
            elif now - arrived > _POLL_SECONDS and (held := stream.release()):
                self._deliver(timeline.place(held, arrived, decoder.counter_period))
            if decoder.restarts != restarts:
                restarts = decoder.restarts
                timeline.break_off()
                self._lose_contact("the board restarted", timeline)
            self._check_announcement()
            was_in_gap = timeline.in_gap
            self._deliver(timeline.place(blocks, now, decoder.counter_period))
            if stopping:
                self._wind_up(timeline)
                raise _Stop
            if timeline.in_gap and not was_in_gap:
                self._lose_contact(
                    f"no samples have come from {port.name} for {now - arrived:.0f} s", timeline
                )
            # A board that restarts may wait for its handshake, or have hung.
            waits = SILENCE_SECONDS if decoder.stop_command else _REOPEN_SECONDS
            if timeline.in_gap and now - arrived > waits and self._request.port != "-":
                self._wind_up(timeline)
                return "", False
            if not blocks and now - arrived > SILENCE_SECONDS:
                self._end_if_due(timeline, now)

    def _wind_up(self, timeline: Timeline) -> None:
        period = self._stream.decoder.counter_period
        if (blocks := self._stream.flush()) and not timeline.in_gap:
            self._deliver(timeline.place(blocks, _clock(), period))
        self._deliver(timeline.release(_clock(), period))

    def _lose_contact(self, reason: str, timeline: Timeline) -> None:
        if not self._reconnects:
            self._deliver(timeline.place([], _clock(), None))
            raise EcgEdgeError(f"{reason}: check the board; without --no-reconnect the monitor waits for it")
        self._receiver.note(reason)

    def _recover(self, timeline: Timeline, reason: str, vanished: bool) -> None:
        if vanished and not self._locator.can_return:
            self._receiver.note("the stream has ended")
            raise _Stop
        if self._port:
            self._locator.let_go(self._port, self._stream.decoder)
        self._port, delay = None, _FIRST_RETRY_SECONDS
        timeline.break_off()
        if reason:
            self._lose_contact(reason, timeline)
        while not self._port:
            retry = _clock() + delay
            while _clock() < retry:
                self._idle()
                time.sleep(_POLL_SECONDS / 2)
            try:
                self._port, detected = self._locator.reconnect(vanished=vanished)
            except EcgEdgeError as error:
                if str(error)[:20] != reason[:20]:
                    self._receiver.note(f"{(reason := str(error))}; still trying")
                gone = isinstance(error.__cause__, PortClosed) or getattr(error.__cause__, "errno", None)
                vanished = vanished or bool(gone)
                if vanished and not self._locator.can_return:
                    raise _Stop from None
                delay = min(2 * delay, _LONGEST_RETRY_SECONDS)
        self._past_faults = self._faults() + Counter(reconnections=1)
        self._stream = SampleStream(detected.decoder)
        self._receiver.note(f"reconnected to {self._port.name}")
        self._deliver(timeline.place(self._stream.feed(detected.heard), _clock(), None))

    def _idle(self) -> None:
        if self._receiver.stopping:
            raise _Stop
        if self._timeline:
            self._deliver(self._timeline.place([], _clock(), None))
            self._end_if_due(self._timeline, _clock())

    def _end_if_due(self, timeline: Timeline, now: float) -> None:
        if timeline.time_of(now) >= self._duration:
            self._deliver([Block.gap(round(self._duration * self._rate))])

    def _deliver(self, blocks: list[Block]) -> None:
        room = self._duration * self._rate - self._delivered
        kept = []
        for block in blocks:
            kept.append(block if block.span <= room else block.head(round(room)))
            room -= kept[-1].span
            self._delivered += kept[-1].span
        if kept:
            self._receiver.push(
                kept, self._faults(), is_replay=bool(self._timeline and self._timeline.is_replay)
            )
        if room <= 0.5:
            raise _Stop

    def _faults(self) -> Counter[str]:
        now = Counter(discarded_bytes=self._stream.decoder.discarded, damaged_samples=self._stream.spikes)
        return self._past_faults + now

    def _check_announcement(self) -> None:
        decoder = self._stream.decoder
        if (
            decoder.rate_basis != "usual"
            and self._announced
            and decoder.sampling_rate not in (None, self._announced)
        ):
            raise InputError(
                f"the board's rate changed from {self._announced:g} to {decoder.sampling_rate:g} Hz: "
                "start the monitor again"
            )

    def _watch(self, meter: RateMeter, now: float, blocks: list[Block]) -> RateMeter:
        """Keep timing the stream, and say when it is not at the rate in use."""
        if any(block.lead_off.any() for block in blocks):
            return RateMeter()
        meter.add(now, sum(block.span for block in blocks))
        if meter.seconds < _WATCH_SECONDS:
            return meter
        rate = meter.rate() or 0
        if MIN_RATE <= rate <= MAX_RATE and abs(rate / self._reported_rate - 1) > _DRIFT_TO_REPORT:
            self._reported_rate = rate
            self._receiver.note(
                f"measured {rate:.1f} Hz over the last {_WATCH_SECONDS:g} s, but times and heart rates "
                f"assume {self._rate:g} Hz; unless this is a replay, restart with --rate {rate:.1f}"
            )
        return RateMeter()
