"""Sampling rates that the runtime accepts and the one that it works at."""

from typing import Any

from ecg_edge.errors import InputError

MIN_RATE = 50.0
MAX_RATE = 2000.0
CORE_RATE = 360
"""Hz. Every input is resampled to this; a tick is one sample at this rate."""


def check_rate(sampling_rate: Any) -> float:
    """Return the rate in Hz as a float, or refuse it."""
    allowed = f"give the rate at which the ECG was sampled, {MIN_RATE:g} to {MAX_RATE:g} Hz"
    if sampling_rate is None:
        raise InputError(f"the sampling rate is missing: {allowed}")
    try:
        rate = float(sampling_rate)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"the sampling rate {sampling_rate!r} is not a number: {allowed}") from None
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"a sampling rate of {rate:g} Hz is out of range: {allowed}")
    return rate
