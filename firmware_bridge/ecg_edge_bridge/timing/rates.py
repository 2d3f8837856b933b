"""Measuring a stream's sampling rate against the host's clock, at the start and for as long as it runs."""

from dataclasses import dataclass

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge.rates import MAX_RATE, MIN_RATE
from ecg_edge_bridge.protocols import Block, Decoder
from ecg_edge_bridge.timing.gaps import REPLAY_RATIO, lead_off_block
from ecg_edge_bridge.timing.pace import Pace, Retimer

_BACKLOG_SECONDS = 0.3  # the first arrivals hold what buffers had gathered, and are not timed
_COMMON_RATES = (50, 100, 125, 128, 200, 250, 256, 300, 360, 400, 500, 512, 1000, 2000)
_COMMON_TOLERANCE = 0.006  # a ceramic resonator is good to about 0.5%
_NOMINAL_TOLERANCE = 0.015  # under the 2.4% between 250 and 256

_BITS_PER_BYTE = 10  # with the start and stop bits
_SLOW_BAUDS = (4800, 9600, 14400, 19200, 38400, 57600, 115200)
_BAUD_TOLERANCE = 0.03  # an AVR's divider misses 115200 baud by 2.1%
_STEADIER = 0.8  # one measure of unsteadiness must be under this share of the other to decide
_USUAL_LINE_BYTES = 5  # three digits, CR and LF

# For RateSurvey:
_MEASURING_SECONDS = 4.0
_ENOUGH_SECONDS = 1.5  # of measurement, if a pause or a lead-off cuts it short
_LONGEST_SURVEY_SECONDS = 20.0  # for a stream that pauses too often to be measured between pauses
_PAUSE_SECONDS = 1.0
_SILENCE_SECONDS = 6.0  # after which the survey makes do with what it has
_MAX_SAMPLES = 1 << 18  # bounds the memory that a fast replay takes
_RATE_WITHOUT_LEADS = 250.0

# For RateWatch:
_SHORTEST_WINDOW_SECONDS, _LONGEST_WINDOW_SECONDS = 6.0, 40.0
_WINDOW_PER_JITTER = 200  # so that the jitter of arrivals moves the result by about 0.5%
_WINDOW_PAUSE_SECONDS = 4.0  # a longer pause spoils a window
_PACE_TOLERANCE = 0.02


class RateMeter:
    """Fits a rate to the times at which samples, or bytes, arrived."""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._counts: list[int] = []

    def add(self, now: float, count: int) -> None:
        """`count` more had arrived by `now`."""
        self._times.append(now)
        self._counts.append(count + (self._counts[-1] if self._counts else 0))

    @property
    def seconds(self) -> float:
        return self._times[-1] - self._times[0] if self._times else 0.0

    def rate(self) -> float | None:
        """How many came each second, or None if they came all at once."""
        times, counts = self._after_backlog()
        if len(times) < 3 or times[-1] - times[0] < _BACKLOG_SECONDS:
            return None
        # Samples can arrive late but never early, so the line goes through the promptest arrival in
        # the first third and the promptest in the last.
        third, rate = len(times) // 3, (counts[-1] - counts[0]) / (times[-1] - times[0])
        for _ in range(4):
            ahead = counts - rate * times
            first, last = int(ahead[:third].argmax()), len(times) - third + int(ahead[-third:].argmax())
            rate = (counts[last] - counts[first]) / (times[last] - times[first])
        return float(rate)

    def unsteadiness(self) -> float:
        """Seconds by which arrivals typically stray from a constant rate. `rate` must have a result."""
        times, counts = self._after_backlog()
        times, counts = times - times.mean(), counts - counts.mean()
        return float(np.std(times - counts * (times @ counts) / max(counts @ counts, 1)))

    def jitter(self) -> float:
        """Seconds by which an arrival typically differs from what its neighbours imply, at any rate."""
        times, counts = np.array(self._times), np.array(self._counts)
        shares = (counts[1:-1] - counts[:-2]) / np.maximum(1, counts[2:] - counts[:-2])
        errors = np.abs(times[:-2] + shares * (times[2:] - times[:-2]) - times[1:-1])
        return float(np.percentile(errors, 75)) if len(errors) else np.inf

    def _after_backlog(self) -> tuple[np.ndarray, np.ndarray]:
        times, counts = np.array(self._times), np.array(self._counts)
        late = times >= times[:1] + _BACKLOG_SECONDS
        return times[late], counts[late]


class PaceMeter:
    """Times a stream's samples and, where its blocks have offsets, its bytes."""

    def __init__(self) -> None:
        self.samples, self._bytes = RateMeter(), RateMeter()
        self._offset: int | None = None

    def add(self, now: float, blocks: list[Block]) -> None:
        self.samples.add(now, sum(block.span for block in blocks))
        offsets = [int(block.offsets[-1]) for block in blocks if block.offsets is not None]
        if offsets:
            self._bytes.add(now, 0 if self._offset is None else offsets[-1] - self._offset)
            self._offset = offsets[-1]

    def choose(self, decoder: Decoder, baud: int | None, *, may_be_replay: bool) -> tuple[Pace, str]:
        """The stream's pace, and how it was arrived at. `baud` is the wire's, where that is known."""
        measured = self.samples.rate()
        if measured and (byte_rate := self._wire_rate(measured, baud)):
            # At this rate a line of the usual length is one sample, which passes unchanged.
            line_bytes = max(_USUAL_LINE_BYTES, round(byte_rate / measured))
            if MIN_RATE <= (rate := round(byte_rate / line_bytes, 1)) <= MAX_RATE:
                basis = f"measured; the wire sets the pace, at {byte_rate:.0f} bytes a second"
                return Pace(rate, rate * line_bytes), basis
        rate, basis = choose_rate(measured, decoder, may_be_replay=may_be_replay)
        return Pace(rate), basis

    def _wire_rate(self, sample_rate: float, baud: int | None) -> float | None:
        """Bytes a second, if the sketch prints as fast as its wire allows."""
        if not (byte_rate := self._bytes.rate()):
            return None
        nearest = min((*_SLOW_BAUDS, baud or 0), key=lambda each: abs(each - byte_rate * _BITS_PER_BYTE))
        error = abs(nearest / (byte_rate * _BITS_PER_BYTE) - 1)
        if error > _BAUD_TOLERANCE:
            return None
        # A sketch with a timer can fill a wire's worth by chance, but then its samples are the steadier.
        by_bytes, by_samples = self._bytes.unsteadiness(), self.samples.unsteadiness()
        if min(by_bytes, by_samples) < _STEADIER * max(by_bytes, by_samples) - 1e-6:
            is_wire = by_bytes < by_samples
        else:
            is_wire = nearest == baud if baud else _common_rate(sample_rate) is None
        if not is_wire:
            return None
        return nearest / _BITS_PER_BYTE if error <= _COMMON_TOLERANCE else byte_rate


def _common_rate(measured: float) -> int | None:
    return next((rate for rate in _COMMON_RATES if abs(measured / rate - 1) <= _COMMON_TOLERANCE), None)


def choose_rate(measured: float | None, decoder: Decoder, *, may_be_replay: bool) -> tuple[float, str]:
    """The rate to use, and how it was arrived at, in words for the user."""
    nominal = decoder.sampling_rate
    if nominal and measured and abs(measured / nominal - 1) <= _NOMINAL_TOLERANCE:
        return nominal, f"nominal; measured {measured:.1f}"
    if nominal and (measured is None or (may_be_replay and measured > REPLAY_RATIO * nominal)):
        return nominal, "nominal, as samples did not come in real time; --rate overrides"
    if measured is None:
        raise InputError("the stream has no clock and was too brief to time: give its rate with --rate")
    rate = _common_rate(measured) or round(measured, 1)
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(
            f"samples arrive at {measured:,.0f} Hz, outside {MIN_RATE:g} to {MAX_RATE:g} Hz: "
            "clock the sketch at 250 to 500 Hz, or for a replay give the recording's rate with --rate"
        )
    differs = f", not the nominal {nominal:g}" if nominal and nominal != rate else ""
    return float(rate), f"measured {measured:.1f}{differs}; --rate overrides"


@dataclass
class _Interruption:
    """A pause or a lead-off, whose length in samples is known only once the rate is.

    `received` samples came at its end, and belong to that time.
    """

    seconds: float
    lead_off: bool
    received: int = 0


class RateSurvey:
    """Keeps a stream's first blocks, and times them, until `is_complete`."""

    def __init__(self, decoder: Decoder, blocks: list[Block], now: float) -> None:
        self._decoder, self._arrived = decoder, now
        self._meter = PaceMeter()  # since the last pause
        self._overall_meter = PaceMeter()  # through pauses, for a stream that comes only in bursts
        self._parts: list[Block | _Interruption] = list(blocks)
        self._count = 0
        self._interrupted = False
        self.waits_for_leads = False

    def add(self, blocks: list[Block], now: float) -> None:
        if not blocks:
            return
        elapsed, self._arrived, size = now - self._arrived, now, sum(block.span for block in blocks)
        # Text's `!` lines are shorter than its numbers, so they come faster where the wire sets the pace.
        self.waits_for_leads = not self._decoder.sampling_rate and any(b.lead_off.any() for b in blocks)
        if self.waits_for_leads:
            self._overall_meter = PaceMeter()
        else:
            self._overall_meter.add(now, blocks)
        if self.waits_for_leads or elapsed > _PAUSE_SECONDS:
            self._interrupted = self._meter.samples.seconds >= _ENOUGH_SECONDS
            self._meter = self._meter if self._interrupted else PaceMeter()
        else:
            self._meter.add(now, blocks)
        if self.waits_for_leads and all(block.lead_off.all() for block in blocks):
            last = self._parts[-1] if self._parts else None
            if isinstance(last, _Interruption) and last.lead_off:
                last.seconds += elapsed
            else:
                self._parts.append(_Interruption(elapsed, lead_off=True))
            return
        if elapsed > _PAUSE_SECONDS:
            self._parts.append(_Interruption(elapsed, lead_off=False, received=size))
        self._parts += blocks
        self._count += size

    def is_complete(self, now: float) -> bool:
        return (
            self._interrupted
            or self._meter.samples.seconds >= _MEASURING_SECONDS
            or self._comes_in_bursts()
            or self._is_announced()
            or self._count > _MAX_SAMPLES
            or now - self._arrived > _SILENCE_SECONDS
        )

    def choose(self, baud: int | None, *, may_be_replay: bool) -> tuple[Pace, str]:
        """The stream's pace, and how it was arrived at."""
        if self._is_announced():
            return Pace(self._decoder.sampling_rate or 0), "announced by the board"
        if self.waits_for_leads and not self._interrupted:
            return Pace(_RATE_WITHOUT_LEADS), "arbitrary, as the leads were not on long enough to time"
        meter = self._overall_meter if self._comes_in_bursts() else self._meter
        return meter.choose(self._decoder, baud, may_be_replay=may_be_replay)

    def blocks(self, retimer: Retimer) -> list[Block]:
        """All that has arrived, at the retimer's rate."""
        blocks, rate = [], retimer.rate
        level = np.empty(0)
        for part in self._parts:
            if isinstance(part, Block):
                blocks += retimer.retime([part])
                level = part.samples[-1:]
            elif part.lead_off:
                blocks.append(lead_off_block(round(part.seconds * rate), level))
                retimer.restart()
            elif not self._comes_in_bursts():
                missing = round(part.seconds * rate) - part.received
                if missing > _PAUSE_SECONDS * rate / 2:
                    blocks.append(Block.gap(missing))
                    retimer.restart()
        return blocks

    def _comes_in_bursts(self) -> bool:
        return self._overall_meter.samples.seconds >= _LONGEST_SURVEY_SECONDS

    def _is_announced(self) -> bool:
        return self._decoder.rate_basis == "announced" and self._decoder.sampling_rate is not None


class RateWatch:
    """Goes on timing a stream, window after window, to find out if `pace` is wrong.

    Two windows in a row must agree, so that a stall and the burst that follows it change nothing.
    """

    def __init__(self, pace: Pace, baud: int | None, *, may_be_replay: bool) -> None:
        self.pace, self._baud, self._may_be_replay = pace, baud, may_be_replay
        self._meter, self._arrived = PaceMeter(), -np.inf
        self._window_seconds = _SHORTEST_WINDOW_SECONDS
        self._suspected: Pace | None = None

    def add(self, blocks: list[Block], now: float, decoder: Decoder) -> bool:
        """Take the blocks that arrived by `now`, and return whether `pace` has changed."""
        pause, self._arrived = now - self._arrived, now
        if pause > _WINDOW_PAUSE_SECONDS or any(block.lead_off.any() for block in blocks):
            self.restart()
            return False
        self._meter.add(now, blocks)
        if (seconds := self._meter.samples.seconds) < self._window_seconds:
            return False
        self._window_seconds = min(_LONGEST_WINDOW_SECONDS, _WINDOW_PER_JITTER * self._meter.samples.jitter())
        if seconds < self._window_seconds:
            return False
        meter, suspected = self._meter, self._suspected
        self.restart()
        try:
            found = meter.choose(decoder, self._baud, may_be_replay=self._may_be_replay)[0]
        except InputError:  # no rate that could be used
            return False
        if _agree(found, self.pace):
            return False
        if suspected and _agree(found, suspected):
            self.pace = found
            return True
        self._suspected = found
        return False

    def restart(self) -> None:
        """Forget the measurement so far, as the stream has been interrupted."""
        self._meter, self._window_seconds, self._suspected = PaceMeter(), _SHORTEST_WINDOW_SECONDS, None


def _agree(found: Pace, earlier: Pace) -> bool:
    if found.bytes_per_second:
        ratio = found.bytes_per_second / earlier.bytes_per_second if earlier.bytes_per_second else 0.0
    else:  # lines of one length cannot show whether the wire or a timer paces them
        ratio = found.sampling_rate / earlier.sampling_rate
    return abs(ratio - 1) <= _PACE_TOLERANCE
