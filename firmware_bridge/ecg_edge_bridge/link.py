"""The acquisition loop: reads a port for as long as asked, through silences and unplugging."""

import math
import time
from collections import Counter
from typing import Protocol

from ecg_edge.errors import EcgEdgeError, InputError
from ecg_edge.rates import MAX_RATE, MIN_RATE, check_rate
from ecg_edge_bridge.detection import Detected, Request
from ecg_edge_bridge.locator import Locator
from ecg_edge_bridge.opening import Opening
from ecg_edge_bridge.ports import Port, PortClosed
from ecg_edge_bridge.protocols import Block
from ecg_edge_bridge.rate_meter import RateMeter
from ecg_edge_bridge.stream import SampleStream, StreamInfo, open_stream
from ecg_edge_bridge.timeline import SILENCE_SECONDS, Timeline

_POLL_SECONDS = 1 / 3  # the CPU time goes with the number of reads, not of samples
_IDLE_SECONDS = 0.1
_TIMING_POLL_SECONDS = 0.005
_BYTES_PER_POLL = 1024  # a quarter of the terminal driver's buffer
_REOPEN_SECONDS = 6.0
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.25, 8.0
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


def _pause_after(size: int, elapsed: float) -> float:
    """Seconds until the next read, when `size` bytes came in `elapsed`."""
    if not size:
        return _IDLE_SECONDS
    return min(_POLL_SECONDS, elapsed * _BYTES_PER_POLL / size) if size < 2 * _BYTES_PER_POLL else 0.0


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
            self._stream = SampleStream(
                detected.decoder
            )  # so that the board is stopped if `_begin` refuses it
            timeline = self._begin(self._port, detected)
            while self._port:
                detected = self._serve(self._port, timeline)
                self._past_faults = self._faults() + Counter(reconnections=1)
                self._stream = open_stream(detected.decoder, self._request.second_channel)
                self._receiver.note(f"reconnected to {self._port.name}")
                self._deliver(timeline.place(self._stream.feed(detected.heard), _clock(), None))
        except _Stop:
            pass
        finally:
            if self._port:
                self._locator.let_go(self._port, self._stream.decoder)

    def _begin(self, port: Port, detected: Detected) -> Timeline:
        """Settle the sampling rate, keeping every sample that comes meanwhile."""
        self._stream = open_stream(decoder := detected.decoder, self._request.second_channel)
        blocks, began, given = self._stream.feed(detected.heard), _clock(), self._request.sampling_rate
        if given:
            rate, basis = given, "as given"
        else:
            rate, basis, blocks = self._measure(port, blocks)
        self._rate = self._reported_rate = check_rate(rate)
        self._announced = decoder.sampling_rate
        second = self._stream.second_channel
        leads = " and ".join(filter(None, [decoder.channel, second]))
        about = ", ".join(filter(None, [f"{detected.protocol} {decoder.device}".strip(), leads]))
        self._receiver.note(f"{port.name}: {about}, {port.baud} baud, {rate:g} Hz ({basis})")
        info = StreamInfo(
            port.name,
            detected.protocol,
            decoder.channel,
            rate,
            decoder.millivolts_per_count,
            decoder.bits,
            second,
        )
        now = _clock()
        self._receiver.begin(info, min(sum(block.span for block in blocks) / rate, now - began + 1))
        self._timeline = Timeline(rate, began, unclocked=not given and detected.protocol == "text")
        self._deliver(self._timeline.prime(blocks, now))
        return self._timeline

    def _measure(self, port: Port, blocks: list[Block]) -> tuple[float, str, list[Block]]:
        began = now = _clock()
        opening, has_waited = Opening(self._stream.decoder, blocks, began), False
        while not opening.is_complete(now) and not self._receiver.stopping:
            time.sleep(_IDLE_SECONDS if opening.waits_for_leads else _TIMING_POLL_SECONDS)
            try:
                opening.add(self._stream.feed(port.read()), now := _clock())
            except PortClosed:
                break
            if opening.waits_for_leads and now - began > self._duration:
                break
            if opening.waits_for_leads and not has_waited and not opening.is_complete(now):
                has_waited = True
                self._receiver.note("the leads are off; the rate will be measured once they are on")
                if blocks and blocks[0].lead_off[:1].any():
                    self._receiver.leads_are_off()
        rate, basis = opening.choose_rate(may_be_replay=port.is_virtual)
        return rate, basis, opening.blocks(rate)

    def _follow(self, port: Port, timeline: Timeline) -> None:
        """Read until the port has been silent for too long, or raise PortClosed."""
        stream, decoder, meter = self._stream, self._stream.decoder, RateMeter()
        restarts, pause, unscreened = decoder.restarts, 0.0, True
        polled = arrived = _clock()
        # A board that restarts may wait for its handshake, or have hung.
        patience = SILENCE_SECONDS if decoder.stop_command else _REOPEN_SECONDS
        while not (timeline.in_gap and polled - arrived > patience):
            time.sleep(pause)
            stopping, was_in_gap = self._receiver.stopping, timeline.in_gap
            data = port.read()
            blocks, now = stream.feed(data), _clock()
            pause, polled = _pause_after(len(data), now - polled), now
            if blocks:
                meter = RateMeter() if now - arrived > 1 else self._watch(meter, now, blocks)
                arrived, unscreened = now, True
            elif now - arrived > _POLL_SECONDS and unscreened:
                unscreened = False
                self._deliver(timeline.place(stream.release(), arrived, decoder.counter_period))
            if decoder.restarts != restarts:
                restarts = decoder.restarts
                timeline.break_off()
                self._lose_contact("the board restarted", timeline)
            self._check_announcement()
            self._deliver(timeline.place(blocks, now, decoder.counter_period))
            if stopping:
                self._wind_up(timeline)
                raise _Stop
            if timeline.in_gap and not was_in_gap:
                self._lose_contact(f"{port.name} has sent no samples for {now - arrived:.0f} s", timeline)
            if now - arrived > SILENCE_SECONDS:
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

    def _serve(self, port: Port, timeline: Timeline) -> Detected:
        """Follow one connection to its end, and return the next."""
        try:
            self._follow(port, timeline)
            self._wind_up(timeline)
            timeline.break_off()
            if port.is_virtual:  # once closed, its name could pass to another program
                return self._locator.wait_on(port)
        except PortClosed as error:
            self._wind_up(timeline)
            if not self._locator.can_return:
                self._receiver.note("the stream has ended")
                raise _Stop from None
            timeline.break_off()
            self._lose_contact(str(error), timeline)
        self._port = None
        self._locator.let_go(port, self._stream.decoder)
        return self._reconnect()

    def _reconnect(self) -> Detected:
        delay, reported = _FIRST_RETRY_SECONDS, None
        while True:
            retry = _clock() + delay
            while _clock() < retry:
                self._idle()
                time.sleep(_IDLE_SECONDS)
            try:
                self._port, detected = self._locator.reconnect()
                return detected
            except EcgEdgeError as error:
                if type(error) is not reported:
                    self._receiver.note(f"{error}; still trying")
                delay, reported = min(2 * delay, _LONGEST_RETRY_SECONDS), type(error)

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
