"""The places where the benchmark reaches into the pipeline: to time its stages, and to swap its filters."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge import native


@contextmanager
def _replaced(owner: type, method: Callable[..., Any]) -> Iterator[None]:
    original = vars(owner)["run"]
    owner.run = method  # type: ignore[attr-defined]
    try:
        yield
    finally:
        owner.run = original  # type: ignore[attr-defined]


class Stopwatch:
    """Adds up the seconds of each stage in `lap`."""

    def __init__(self) -> None:
        self.lap: dict[str, float] = defaultdict(float)

    def timed(self, stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            start = perf_counter()
            result = function(*arguments, **options)
            self.lap[stage] += perf_counter() - start
            return result

        return call

    @contextmanager
    def watching_core(self) -> Iterator[None]:
        with (
            _replaced(native.Core, self.timed("signal", native.Core.run)),
            _replaced(native.Segmenter, self.timed("segment", native.Segmenter.run)),
        ):
            yield


class TimedModel:
    """A model whose calls count as the stage named after its task."""

    def __init__(self, model: Any, stopwatch: Stopwatch) -> None:
        self.spec, self.backend = model.spec, model.backend
        self.predict = stopwatch.timed(model.spec.task, model.predict)


class FloatCore:
    """Gives the pipeline float-filtered signal, and the detections on it, in place of the core's.

    The float filters need a whole stretch at once, so the pipeline runs twice: under `listening`, which
    collects each stretch, and after `filter` under `answering`. The real core still sets the pace.
    """

    def __init__(self, sampling_rate: float) -> None:
        self._rate = sampling_rate
        self._stretches: list[list[NDArray[np.float64]]] = []
        self._filtered: list[tuple[NDArray[np.int32], NDArray[np.void]]] = []
        self.signal_energy = self.error_energy = 0.0
        """Sums of squares of the float signal, and of the core's difference from it, in the input's unit."""

    @contextmanager
    def listening(self) -> Iterator[None]:
        real, cores = native.Core.run, list[native.Core]()

        def run(core: native.Core, samples: NDArray[np.float64], **options: Any) -> Any:
            if not cores or core is not cores[-1]:
                cores.append(core)
                self._stretches.append([])
            self._stretches[-1].append((samples - core.offset) * core.scale)
            return real(core, samples, **options)

        with _replaced(native.Core, run):
            yield

    def filter(self) -> None:
        from ecg_edge_bench.device.float_filters import float_filters

        for pieces in self._stretches:
            denoised, clean = map(_as_counts, float_filters(np.concatenate(pieces), self._rate))
            self._filtered.append((clean, native.detect(denoised)))

    @contextmanager
    def answering(self) -> Iterator[None]:
        real, stretches = native.Core.run, iter(self._filtered)
        left: dict[native.Core, tuple[NDArray[np.int32], NDArray[np.void]]] = {}

        def run(core: native.Core, samples: NDArray[np.float64], *, finish: bool = False) -> Any:
            fixed = real(core, samples, finish=finish)[0]
            clean, found = left.get(core) or next(stretches)
            count = len(found) if finish else int(np.searchsorted(found["decided"], core.clock, "right"))
            left[core] = clean[len(fixed) :], found[count:]
            clean, found = clean[: len(fixed)], found[:count].copy()
            found["decided"] = np.minimum(found["decided"], core.clock)
            self.signal_energy += float(np.square(clean / core.scale).sum())
            self.error_energy += float(np.square((clean - fixed) / core.scale).sum())
            return clean, found

        with _replaced(native.Core, run):
            yield


def _as_counts(values: NDArray[np.float64]) -> NDArray[np.int32]:
    """The detector and the features read 24-bit integers, so the float result is rounded once, here."""
    return np.rint(values.clip(-native.SAMPLE_MAX, native.SAMPLE_MAX)).astype(np.int32)
