"""What a user may choose about alarms. It needs no NumPy, so commands can check their options at once."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from numbers import Real

from ecg_edge.errors import InputError
from ecg_edge.events import ALARM_LABELS

# A heart slower than the lowest rate is in asystole, and the detector cannot follow one over the highest.
LOWEST_RATE, HIGHEST_RATE = 15, 300


@dataclass(frozen=True)
class AlarmSettings:
    """Rates are in beats a minute. `off` names the alarms that are never raised, and becomes a frozenset."""

    low_rate: float = 40
    """`extreme_bradycardia` is a rate under this."""
    high_rate: float = 140
    """`extreme_tachycardia` is a rate over this."""
    off: Collection[str] = frozenset()

    def __post_init__(self) -> None:
        for name, rate in (("low", self.low_rate), ("high", self.high_rate)):
            if not isinstance(rate, Real) or not LOWEST_RATE <= float(rate) <= HIGHEST_RATE:
                raise InputError(
                    f"the {name} rate limit cannot be {rate!r}: "
                    f"give a number from {LOWEST_RATE} to {HIGHEST_RATE} beats a minute"
                )
        if self.low_rate >= self.high_rate:
            raise InputError(
                f"the low rate limit, {float(self.low_rate):g}, must be under the high one, "
                f"{float(self.high_rate):g}: change either"
            )
        is_several = isinstance(self.off, Iterable) and not isinstance(self.off, str)
        names = list(self.off) if is_several else [self.off]
        for each in names:
            if each not in ALARM_LABELS:
                raise InputError(
                    f"there is no alarm {each!r} to turn off: choose among {', '.join(ALARM_LABELS)}"
                )
        object.__setattr__(self, "off", frozenset(names))
