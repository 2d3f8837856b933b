"""Feeding a signal as a live front-end would, and timing each stage of each push."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.analyzer import Analyzer
from ecg_edge.events import BeatEvent
from ecg_edge_bench.device.outputs import Measures
from ecg_edge_bench.device.report import PUSH_SECONDS, QUANTILES
from ecg_edge_bench.device.seams import Stopwatch, TimedModel

_WARM_UP_SECONDS = 30.0  # long enough for every model to have run several times
_FILTER_SECONDS = 2.0  # the float filters keep no state, and need this much signal to settle


def spread(name: str, seconds: Sequence[float]) -> Measures:
    """Each quantile is a time that occurred."""
    values = np.quantile(seconds, list(QUANTILES.values()), method="inverted_cdf") if len(seconds) else None
    found = dict(zip(QUANTILES, [None] * len(QUANTILES) if values is None else values.tolist(), strict=True))
    return {**{f"{name}_{key}": value for key, value in found.items()}, f"{name}_count": len(seconds)}


def measure_live(
    samples: NDArray[np.float64],
    sampling_rate: float,
    models: dict[str, Any],
    filters: Callable[[NDArray[np.float64], float], object] | None = None,
) -> Measures:
    """Seconds for each stage, over the pushes in which it ran; R peak to event; the real-time factor.

    `filters` runs on the latest signal in every push, as part of the stage "signal".
    """
    stopwatch, step = Stopwatch(), max(1, round(PUSH_SECONDS * sampling_rate))
    timed: dict[str, Any] = {f"{task}_model": TimedModel(model, stopwatch) for task, model in models.items()}
    refilter = filters and stopwatch.timed("signal", filters)
    known = np.nan_to_num(samples)

    def stream(count: int) -> dict[str, list[float]]:
        analyzer, seconds = Analyzer(sampling_rate, **timed), defaultdict(list)
        for first in range(0, count, step):
            stop = min(first + step, count)
            stopwatch.lap.clear()
            start = perf_counter()
            if refilter:
                refilter(known[max(0, stop - round(_FILTER_SECONDS * sampling_rate)) : stop], sampling_rate)
            events = analyzer.push(samples[first:stop])
            elapsed = perf_counter() - start
            lap = {**stopwatch.lap, "rest": elapsed - sum(stopwatch.lap.values()), "push": elapsed}
            for stage, spent in lap.items():
                seconds[stage].append(spent)
            now = stop / sampling_rate + elapsed
            seconds["delay"] += [now - event.time for event in events if isinstance(event, BeatEvent)]
        return seconds

    with stopwatch.watching_core():
        stream(min(len(samples), round(_WARM_UP_SECONDS * sampling_rate)))
        seconds = stream(len(samples))
    measures: Measures = {"live_speed": len(samples) / sampling_rate / sum(seconds["push"])}
    for name in list(seconds):
        measures |= spread(name, seconds[name])
    return measures
