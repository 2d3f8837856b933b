"""From a source's bytes to samples at one steady rate, with every gap at its true length.

Nothing here does I/O or reads a clock: the link passes the bytes and the time at which they came.
"""

import math
from collections import Counter
from dataclasses import replace
from typing import Protocol

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge.rates import check_rate
from ecg_edge_bridge.protocols import Block
from ecg_edge_bridge.protocols.stream import SampleStream, StreamInfo, open_stream
from ecg_edge_bridge.sources.base import Connection, Request
from ecg_edge_bridge.timing.gaps import GapTracker
from ecg_edge_bridge.timing.pace import Pace, Retimer
from ecg_edge_bridge.timing.rates import RateSurvey, RateWatch

_RELEASE_SECONDS = 1 / 3  # the silence after which samples no longer wait for the spike screen
_SILENCES_BEFORE_REOPENING = 3  # times the silence that makes a gap


class SampleReceiver(Protocol):
    """Where a `SampleRelay` delivers; `Monitor` explains each method. None of them may block."""

    def note(self, text: str) -> None: ...
    def leads_are_off(self) -> None: ...
    def begin(self, info: StreamInfo, age: float) -> None: ...
    def push(self, blocks: list[Block], faults: Counter[str], *, is_replay: bool) -> None: ...


class SampleRelay:
    """Measures the sampling rate, keeping all that comes meanwhile, then delivers `duration` seconds."""

    # The stream is made when a connection opens, and the other two once the sampling rate is known.
    _stream: SampleStream
    _watch: RateWatch
    _gaps: GapTracker

    def __init__(self, request: Request, receiver: SampleReceiver, duration: float = math.inf) -> None:
        self._request, self._receiver, self._duration = request, receiver, duration
        self._samples_left = math.inf
        self._past_faults: Counter[str] = Counter()
        self._survey: RateSurvey | None = None

    @property
    def is_finished(self) -> bool:
        return self._samples_left <= 0

    @property
    def needs_prompt_reads(self) -> bool:
        """True while the rate is being measured from the times of arrival."""
        return self._survey is not None and not self._survey.waits_for_leads

    def start(self, connection: Connection, now: float) -> None:
        """Begin with the first connection."""
        blocks = self._open(connection, now)
        self._began, self._has_noted_leads_off = now, False
        self._began_with_leads_off = bool(blocks and blocks[0].lead_off[:1].any())
        if given := self._request.sampling_rate:
            self._begin(Pace(given), "as given", now, blocks)
        else:
            self._survey = RateSurvey(connection.decoder, blocks, now)

    def resume(self, connection: Connection, now: float) -> None:
        """Go on with a new connection to the same device."""
        self._past_faults = self._faults() + Counter(reconnections=1)
        connection.decoder.continue_from(self._stream.decoder)
        blocks = self._open(connection, now)
        if connection.decoder.has_clock and not connection.decoder.restarts:
            self._gaps.cancel_break()
        self._retimer.restart()
        self._watch.restart()
        self._deliver(self._gaps.add(self._retimer.retime(blocks), now, None))

    def feed(self, data: bytes, now: float) -> str | None:
        """Take what was read at `now`, which may be nothing. If the stream has just broken, return how."""
        decoder = self._stream.decoder
        restarts = decoder.restarts
        blocks = self._with_offsets(self._stream.feed(data))
        if self._survey:
            self._measure(self._survey, blocks, now)
            return None
        was_in_gap, trouble = self._gaps.in_gap, None
        if blocks:
            self._arrived, self._screen_holds_samples = now, True
            if not decoder.has_clock and self._watch.add(blocks, now, decoder):
                self._change_pace(self._watch.pace)
        elif now - self._arrived > _RELEASE_SECONDS and self._screen_holds_samples:
            self._screen_holds_samples = False
            self._add(self._with_offsets(self._stream.release()), self._arrived)
        if decoder.restarts != restarts:
            self.mark_break()
            trouble = "the board restarted"
        self._check_announcement()
        self._add(blocks, now)
        if self._gaps.in_gap and not was_in_gap and not trouble:
            self._watch.restart()
            trouble = f"{self._source.name} has sent no samples for {now - self._arrived:.0f} s"
        if now - self._arrived > self._gaps.silence_limit:
            self._end_if_due(now)
        return trouble

    def is_unresponsive(self, now: float) -> bool:
        """Whether the silence has lasted so long that the device should be started or reached again."""
        if self._survey:
            return False
        # A wired board that restarted is waiting for its handshake, which costs little to repeat.
        needs_handshake = self._source.baud and self._stream.decoder.stop_command
        limit = self._gaps.silence_limit * (1 if needs_handshake else _SILENCES_BEFORE_REOPENING)
        return self._gaps.in_gap and now - self._arrived > limit

    def flush(self, now: float) -> None:
        """The connection is over: deliver everything that was held back."""
        if self._survey:
            self._end_survey(self._survey, now)
        if (blocks := self._with_offsets(self._stream.flush())) and not self._gaps.in_gap:
            self._add(blocks, now)
        self._deliver(self._gaps.release(now, self._counter_period()))

    def mark_break(self) -> None:
        """The device went away or restarted, so what comes next follows a gap."""
        self._gaps.mark_break()

    def wait(self, now: float) -> None:
        """Time passes with no connection."""
        self._add([], now)
        self._end_if_due(now)

    def _open(self, connection: Connection, now: float) -> list[Block]:
        self._source, self._protocol, self._arrived = connection.source, connection.protocol, now
        self._screen_holds_samples = True
        self._may_lack_timer = connection.protocol == "text" and not self._request.sampling_rate
        if self._may_lack_timer:
            connection.decoder.sample_offsets = []
        self._stream = open_stream(connection.decoder, self._request.second_channel)
        return self._with_offsets(self._stream.feed(connection.received))

    def _with_offsets(self, blocks: list[Block]) -> list[Block]:
        """Attach to each sample the place in the byte stream that its decoder noted."""
        offsets = self._stream.decoder.sample_offsets
        if offsets is None:
            return blocks
        placed = []
        for block in blocks:
            count = len(block.samples)
            placed.append(replace(block, offsets=np.array(offsets[:count])) if count else block)
            del offsets[:count]
        return placed

    def _measure(self, survey: RateSurvey, blocks: list[Block], now: float) -> None:
        survey.add(blocks, now)
        if survey.is_complete(now) or (survey.waits_for_leads and now - self._began > self._duration):
            self._end_survey(survey, now)
        elif survey.waits_for_leads and not self._has_noted_leads_off:
            self._has_noted_leads_off = True
            self._receiver.note("the leads are off; the rate will be measured once they are on")
            if self._began_with_leads_off:
                self._receiver.leads_are_off()

    def _end_survey(self, survey: RateSurvey, now: float) -> None:
        pace, basis = survey.choose(self._wire_baud(), may_be_replay=self._source.may_be_replay)
        self._survey = None
        self._begin(pace, basis, now, survey)

    def _begin(self, pace: Pace, basis: str, now: float, first: list[Block] | RateSurvey) -> None:
        """The sampling rate is known: tell the receiver, and deliver the `first` samples."""
        source, decoder, second = self._source, self._stream.decoder, self._stream.second_channel
        rate = check_rate(pace.sampling_rate)
        self._announced_rate, self._arrived = decoder.sampling_rate, now
        self._samples_left = round(self._duration * rate) if self._duration < math.inf else math.inf
        self._retimer = Retimer(pace, rate, rounds=decoder.bits is not None)
        self._watch = RateWatch(pace, self._wire_baud(), may_be_replay=source.may_be_replay)
        self._gaps = GapTracker(
            rate, self._began, unclocked=self._may_lack_timer, burst_seconds=source.burst_seconds
        )
        blocks = first.blocks(self._retimer) if isinstance(first, RateSurvey) else first
        about = [
            f"{self._protocol} {decoder.device}".strip(),
            " and ".join(filter(None, [decoder.channel, second])),
            f"{source.baud} baud" if source.baud else "",
            f"{rate:g} Hz ({basis})",
        ]
        self._receiver.note(f"{source.name}: {', '.join(filter(None, about))}")
        scale, bits = decoder.millivolts_per_count, decoder.bits
        info = StreamInfo(source.name, self._protocol, decoder.channel, rate, scale, bits, second)
        self._receiver.begin(info, min(sum(block.span for block in blocks) / rate, now - self._began + 1))
        self._deliver(self._gaps.add_unbroken(blocks, now))

    def _wire_baud(self) -> int | None:
        return None if self._source.may_be_replay else self._source.baud

    def _change_pace(self, pace: Pace) -> None:
        """Correct a rate that was measured. If the user or the board stated it, only warn."""
        rate, decoder = self._retimer.rate, self._stream.decoder
        if self._request.sampling_rate or decoder.rate_basis == "announced":
            remedy = "without --rate" if self._protocol == "text" else f"with --rate {pace.sampling_rate:g}"
            self._receiver.note(
                f"measured {pace.sampling_rate:g} Hz, but times and heart rates assume {rate:g} Hz; "
                f"unless this is a replay, restart {remedy}"
            )
            return
        self._retimer = Retimer(pace, rate, rounds=decoder.bits is not None)
        found = "the wire's pace" if pace.bytes_per_second else f"{pace.sampling_rate:g} Hz"
        self._receiver.note(f"samples are coming at {found}; from here on they are resampled to {rate:g} Hz")

    def _check_announcement(self) -> None:
        decoder = self._stream.decoder
        is_stated = decoder.rate_basis != "usual" and self._announced_rate
        if is_stated and decoder.sampling_rate not in (None, self._announced_rate):
            raise InputError(
                f"the board's rate changed from {self._announced_rate:g} to {decoder.sampling_rate:g} Hz: "
                "start the monitor again"
            )

    def _counter_period(self) -> float | None:
        """The samples after which the device's counter wraps, at the rate that the run keeps."""
        period = self._stream.decoder.counter_period
        return period and period * self._retimer.rate / self._retimer.pace.sampling_rate

    def _add(self, blocks: list[Block], now: float) -> None:
        self._deliver(self._gaps.add(self._retimer.retime(blocks), now, self._counter_period()))

    def _end_if_due(self, now: float) -> None:
        """If a timed run has run out during a silence, the rest of it is a gap."""
        if self._gaps.time_of(now) >= self._duration:
            self._deliver([Block.gap(int(self._samples_left))])

    def _deliver(self, blocks: list[Block]) -> None:
        """Pass the blocks on, as far as the run's duration reaches."""
        kept = []
        for block in blocks:
            if self._samples_left > 0:
                kept.append(block.head(int(min(block.span, self._samples_left))))
                self._samples_left -= kept[-1].span
        if kept:
            self._receiver.push(kept, self._faults(), is_replay=self._gaps.is_replay)

    def _faults(self) -> Counter[str]:
        now = Counter(discarded_bytes=self._stream.decoder.discarded, damaged_samples=self._stream.spikes)
        return self._past_faults + now
