"""Keeping sample numbers true to the clock when a stream stops and starts again."""

import numpy as np

from ecg_edge_bridge.protocols import Block

REPLAY_RATIO = 1.25  # a stream this many times faster than its sampling rate cannot be live
_REPLAY_LEAD_SECONDS = 2.0  # of signal that a live stream may be ahead by, from its buffers
_SILENCE_SECONDS = 2.0  # after which a live stream has a gap
_REPLAY_SILENCE_SECONDS = 10.0  # the same for a replay, whose player may simply be busy
_PAUSE_SECONDS = 0.6  # between arrivals, beyond which samples may have been lost
_CATCH_UP_SECONDS = 0.5  # that a stream gets after a pause, to deliver what was only held up
_MIN_LOSS_SECONDS = 0.4  # a smaller shortfall cannot be told from the jitter of arrivals
_MIN_GAP_SECONDS = 0.1  # a known break lasts at least this long, so that it is never interpolated
_CLOCK_TOLERANCE = 1.02  # how much slower than nominal a board's clock may run


class GapTracker:
    """Adds the samples that the clock shows to be missing.

    A pause alone proves nothing, as buffers hold bytes back and then deliver them. So what comes after a
    pause is held for a moment, and only the shortfall that remains is a loss. During a long silence the
    loss is reported as it grows, a little behind the clock, so that the gap is reported while it lasts.

    With `unclocked`, the stream's pace depends on what it prints, and lead-off is timed by the clock.
    `burst_seconds` is how long the link may hold samples back when nothing is wrong.
    """

    def __init__(
        self, sampling_rate: float, began: float, *, unclocked: bool = False, burst_seconds: float = 0.0
    ) -> None:
        self._burst_seconds = burst_seconds
        self.silence_limit = _SILENCE_SECONDS + burst_seconds
        """The silence after which a gap is reported."""
        self._rate, self._began, self._unclocked = sampling_rate, began, unclocked
        self.position = 0
        """The samples given out so far, lost ones included."""
        self._arrived = self._sent = began
        """When the latest samples were read, and when the device is reckoned to have sent them."""
        self._silence = 0.0
        self._reported_lost = 0  # samples of the present silence that have been reported as lost
        self._overdue = 0  # samples still to come whose time has been reported as lost
        self._has_break = False
        self._held: list[Block] = []
        """What has come since a pause whose length is not yet decided."""
        self._held_since: float | None = None
        self._leads_last_on = (began, 0)
        """A time and its position, from which the lead-off of an unclocked stream is timed."""

    @property
    def is_replay(self) -> bool:
        """Whether samples come faster than a live device could send them."""
        seconds = (self.position - self._reported_lost) / self._rate
        return seconds > REPLAY_RATIO * (self._arrived - self._began) + _REPLAY_LEAD_SECONDS

    @property
    def in_gap(self) -> bool:
        return self._reported_lost > 0

    def time_of(self, now: float) -> float:
        """Seconds of signal up to `now`, counting a silence that is not yet reported."""
        return (self.position - self._reported_lost) / self._rate + now - self._arrived

    def add_unbroken(self, blocks: list[Block], now: float) -> list[Block]:
        """Take samples that are known to run without a break up to `now`."""
        blocks = self._advance(blocks, now)
        self._sent = now
        self._leads_last_on = (now, self.position)
        return blocks

    def mark_break(self) -> None:
        """The device went away or restarted: there is a gap here, and its counter says nothing of it."""
        self._has_break = True

    def cancel_break(self) -> None:
        """The device's clock ran on through the break, and its next samples show what was lost."""
        self._has_break = False

    def add(self, blocks: list[Block], now: float, counter_period: float | None) -> list[Block]:
        """Take what arrived by `now`, which may be nothing, and return what can be released.

        `counter_period` is the number of samples after which the device's counter wraps, if it has one.
        """
        if self._held_since is None:
            if not blocks:
                return self._report_silence(now)
            if not self._has_break and not self._reported_lost and now - self._arrived < _PAUSE_SECONDS:
                return self._advance(self._time_lead_off(blocks, now), now)
            self._held_since = now
        self._held += blocks
        if now - self._held_since < _CATCH_UP_SECONDS and not self.is_replay:
            return []
        return self.release(now, counter_period)

    def release(self, now: float, counter_period: float | None) -> list[Block]:
        """Decide the length of the last pause, and give up the samples that followed it."""
        if not self._held:
            return []
        first, *others = self._held
        # `missing` is the clock's count of lost samples, beyond those that the blocks themselves show.
        if self.is_replay:
            missing = self._silence * self._rate if self._silence >= self.silence_limit else 0.0
        else:
            missing = max(0.0, (now - self._sent) * self._rate - sum(block.span for block in self._held))
        if missing < self._burst_seconds * self._rate and not self._has_break:
            missing = 0  # the rest may come with the next burst
        if self._has_break:
            missing = max(missing, _MIN_GAP_SECONDS * self._rate)
        elif counter_period and counter_period > _MIN_LOSS_SECONDS * self._rate:
            missing = round(missing / counter_period) * counter_period  # whole turns, which it cannot show
            # Samples that come after their time was reported as a gap must not push later ones back.
            self._overdue += (
                0 if self.is_replay else max(0, self._reported_lost - first.lost - round(missing))
            )
        elif missing < _MIN_LOSS_SECONDS * self._rate:
            missing = 0
        lost = max(0, first.lost + round(missing) - self._reported_lost)
        self._held, self._held_since, self._reported_lost, self._has_break = [], None, 0, False
        return self.add_unbroken([Block(lost, first.samples, first.lead_off), *others], now)

    def _report_silence(self, now: float) -> list[Block]:
        """The part of the present silence that has newly become a gap."""
        self._silence = now - self._arrived
        limit = _REPLAY_SILENCE_SECONDS if self.is_replay else self.silence_limit
        if not self._has_break and not self._reported_lost and self._silence < limit:
            return []
        due = (
            round(max(_MIN_GAP_SECONDS, self._silence - self.silence_limit) * self._rate)
            - self._reported_lost
        )
        if due <= 0:
            return []
        self._reported_lost += due
        self.position += due
        return [Block.gap(due)]

    def _advance(self, blocks: list[Block], now: float) -> list[Block]:
        """Count the blocks as given out, less any samples whose time was already reported as lost."""
        span, kept = sum(block.span for block in blocks), []
        for block in blocks:
            kept.append(block.after(self._overdue))
            self._overdue -= block.span - kept[-1].span
        self.position += sum(block.span for block in kept)
        # If the stream stopped between two reads, its last sample was sent some time before `now`.
        self._sent = min(now, max(self._arrived, self._sent + _CLOCK_TOLERANCE * span / self._rate))
        self._arrived, self._silence = now, 0.0
        return kept

    def _time_lead_off(self, blocks: list[Block], now: float) -> list[Block]:
        """Replace an unclocked stream's lead-off lines with as many samples as the clock allows for."""
        if not self._unclocked:
            return blocks
        if not all(block.lead_off.all() for block in blocks):
            self._leads_last_on = (now, self.position + sum(block.span for block in blocks))
            return blocks
        time, position = self._leads_last_on
        count = max(0, position + round((now - time) * self._rate) - self.position)
        return [lead_off_block(count, blocks[-1].samples[-1:])]


def lead_off_block(count: int, level: np.ndarray) -> Block:
    """`count` samples of lead-off at the value in `level`, or at zero if it is empty."""
    return Block(0, np.resize(level, (count, *level.shape[1:])), np.ones(count, bool))
