"""Measuring a stream's sampling rate against the host's clock, and choosing the rate to use."""

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge.rates import MAX_RATE, MIN_RATE
from ecg_edge_bridge.protocols import Decoder

_BACKLOG_SECONDS = 0.3
_COMMON_RATES = (50, 100, 125, 128, 200, 250, 256, 300, 360, 400, 500, 512, 1000, 2000)
_COMMON_TOLERANCE = 0.006  # a ceramic resonator is good to about 0.5%
_NOMINAL_TOLERANCE = 0.015  # under the 2.4% between 250 and 256
REPLAY_RATIO = 1.25


class RateMeter:
    """Fits a rate to the times at which samples arrived."""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._counts: list[int] = []

    def add(self, now: float, count: int) -> None:
        """`count` more samples had arrived by `now`."""
        self._times.append(now)
        self._counts.append(count + (self._counts[-1] if self._counts else 0))

    @property
    def seconds(self) -> float:
        return self._times[-1] - self._times[0] if self._times else 0.0

    def rate(self) -> float | None:
        """Hz, or None if the samples came all at once."""
        times, counts = np.array(self._times), np.array(self._counts)
        late = times >= times[:1] + _BACKLOG_SECONDS
        times, counts = times[late], counts[late]
        if len(times) < 3 or times[-1] - times[0] < _BACKLOG_SECONDS:
            return None
        # Samples can arrive late but never early, so the line goes through the promptest arrival in
        # the first third and the promptest in the last.
        third, rate = len(times) // 3, (counts[-1] - counts[0]) / (times[-1] - times[0])
        for _ in range(4):
            lead = counts - rate * times
            first, last = int(lead[:third].argmax()), len(times) - third + int(lead[-third:].argmax())
            rate = (counts[last] - counts[first]) / (times[last] - times[first])
        return float(rate)


def choose_rate(measured: float | None, decoder: Decoder, *, may_be_replay: bool) -> tuple[float, str]:
    """The rate to use, and how it was arrived at, in words for the user."""
    nominal = decoder.sampling_rate
    if nominal and measured and abs(measured / nominal - 1) <= _NOMINAL_TOLERANCE:
        return nominal, f"nominal; measured {measured:.1f}"
    if nominal and (measured is None or (may_be_replay and measured > REPLAY_RATIO * nominal)):
        return nominal, "nominal, as samples did not come in real time; --rate overrides"
    if measured is None:
        raise InputError("the stream has no clock and was too brief to time: give its rate with --rate")
    common = min(_COMMON_RATES, key=lambda rate: abs(rate - measured))
    rate = common if abs(measured / common - 1) <= _COMMON_TOLERANCE else round(measured, 1)
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(
            f"samples arrive at {measured:,.0f} Hz, outside {MIN_RATE:g} to {MAX_RATE:g} Hz: "
            "clock the sketch at 250 to 500 Hz, or for a replay give the recording's rate with --rate"
        )
    differs = f", not the nominal {nominal:g}" if nominal and nominal != rate else ""
    return float(rate), f"measured {measured:.1f}{differs}; --rate overrides"
