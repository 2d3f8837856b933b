"""Finding the beat or the window to explain, with what the model saw there and made of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge.features.catalogue import check_spec, compute_inputs
from ecg_edge.features.history import Floats, Needs
from ecg_edge.features.scanner import Scanner
from ecg_edge.inference import Model
from ecg_edge.rates import CORE_RATE
from ecg_edge.readers import Recording

Inputs = dict[str, Floats]

TRACE_TICKS = {"beat": (4 * CORE_RATE, 4 * CORE_RATE), "rhythm": (30 * CORE_RATE, 0)}
"""How many ticks of clean signal a case keeps before and after a beat, or the end of a window."""

_SEARCH_SECONDS = 600.0
"""When no time is given, this much of the recording is searched for an unusual label."""
_SETTLING_SECONDS = {"beat": 10.0, "rhythm": 30.0}
"""The search starts here, since until then a model has seen little of the patient."""
_FURTHEST_SECONDS = {"beat": 3.0, "rhythm": 30.0}
"""How far from the requested time the beat or window may lie."""
_EARLIER_ROWS = 64
_USUAL_LABELS = ("N", "SINUS", "artifact")


@dataclass(frozen=True, eq=False)
class Case:
    """One beat or window to explain: the model's inputs there, the signal around it, and its probabilities.

    `inputs` has one row, and `earlier` has the rows of the beats or windows before it, if any.
    """

    model: Model
    time: float
    inputs: Inputs
    earlier: Inputs
    trace: Floats
    probabilities: Floats

    @property
    def label(self) -> str:
        return self.model.spec.classes[int(self.probabilities.argmax())]


def _batches(model: Model, recording: Recording) -> Iterator[tuple[np.ndarray, Inputs, np.ndarray]]:
    """The times, model inputs and surrounding signal of the beats or windows, a batch at a time."""
    spec = model.spec
    before, after = TRACE_TICKS[spec.task]
    scanner = Scanner(recording.sampling_rate, {spec.task: check_spec(spec), "trace": Needs(before, after)})
    blocks = recording.leads() if scanner.leads == 2 else recording.blocks()
    while True:
        block = next(blocks, None)
        for update in scanner.push(() if block is None else block, final=block is None):
            if points := update.points.get(spec.task):
                history = points.history
                # The last beats of an update lack some of what follows them; that is drawn as a gap.
                known = np.append(history.clean / history.scale, np.full(after, np.nan))
                around = np.lib.stride_tricks.sliding_window_view(known, before + after)
                traces = around[points.tick - before - history.first_tick]
                yield update.stretch.seconds(points.tick), compute_inputs(spec, points), traces
        if block is None:
            return


def _rows(inputs: Inputs, rows: slice) -> Inputs:
    return {name: values[rows] for name, values in inputs.items()}


def _first_unusual(model: Model, times: np.ndarray, inputs: Inputs) -> int | None:
    for row in np.flatnonzero(
        (times >= _SETTLING_SECONDS[model.spec.task]) & (times <= _SEARCH_SECONDS)
    ).tolist():
        if (
            model.spec.classes[model.predict(_rows(inputs, slice(row, row + 1))).argmax()]
            not in _USUAL_LABELS
        ):
            return row
    return None


def find_case(model: Model, recording: Recording, at: float | None) -> Case:
    """The beat or window nearest to `at` seconds.

    Without `at`, it is the first with an unusual label in ten minutes, or else the last of those minutes.
    """
    target, task = _SEARCH_SECONDS if at is None else at, model.spec.task
    earlier = {entry.name: np.empty((0, *entry.shape), np.float32) for entry in model.spec.inputs}
    case, distance = None, math.inf
    for times, inputs, traces in _batches(model, recording):
        unusual = _first_unusual(model, times, inputs) if at is None else None
        row = int(np.abs(times - target).argmin()) if unusual is None else unusual
        joined = {name: np.concatenate([earlier[name], values]) for name, values in inputs.items()}
        if unusual is not None or abs(times[row] - target) < distance:
            own, end = _rows(inputs, slice(row, row + 1)), len(next(iter(earlier.values()))) + row
            before = _rows(joined, slice(max(0, end - _EARLIER_ROWS), end))
            trace = traces[row].astype(np.float32)
            case = Case(model, round(float(times[row]), 3), own, before, trace, model.predict(own)[0])
            distance = abs(case.time - target)
        if unusual is not None or times[-1] >= target:
            break
        earlier = _rows(joined, slice(-_EARLIER_ROWS, None))
    noun = "beat" if task == "beat" else "rhythm window"
    if case is None:
        raise InputError(f"{recording.name} has no {noun} to explain: give a longer or cleaner recording")
    if at is not None and distance > _FURTHEST_SECONDS[task]:
        raise InputError(
            f"{recording.name} has no {noun} near {at:g} s: the nearest is at --at {case.time:g}"
        )
    return case
