"""The default beat model's inputs: a beat beside the patient's templates, and its place in the rhythm."""

import numpy as np

from ecg_edge.features.scaling import HEIGHT, SLOPE, centred, prominence, squash
from ecg_edge.native import Measure
from ecg_edge.pipeline.history import TYPICAL_RR, Floats, Moments, earlier_rows, filled, quantiles

CONTEXT_SIZE = 60

_TIMINGS = 26  # the context's first columns; the beat's own measures follow, and then its prominence
_MEASURES_OF = {
    "P wave": (Measure.P_LIKENESS, Measure.P_REPEATS, Measure.LOG_P_SIZE, Measure.LOG_P_ERROR),
    "QRS complex": (
        Measure.QRS_LIKENESS,
        Measure.OWN_LIKENESS,
        Measure.LOG_SIZE,
        Measure.LOG_SHARPNESS,
        Measure.OWN_SHARE,
    ),
    "T wave": (Measure.T_LIKENESS,),
    "Timing": (Measure.OWN_TIMING,),
}
PARTS = {name: [_TIMINGS + measure for measure in measures] for name, measures in _MEASURES_OF.items()}
"""The context's columns by what they describe, for explanations."""
PARTS["Timing"] += range(_TIMINGS)
PARTS["QRS complex"] += range(_TIMINGS + len(Measure), _TIMINGS + len(Measure) + 4)
PARTS["Neighbours and noise"] = sorted(set(range(CONTEXT_SIZE)).difference(*PARTS.values()))

_MEMORY = 48  # beats
_NEIGHBOUR_MEASURES = [Measure.QRS_LIKENESS, Measure.P_LIKENESS, Measure.LOG_SIZE, Measure.OWN_SHARE]
_RECENT_MEASURES = [Measure.P_LIKENESS, Measure.OWN_LIKENESS, Measure.LOG_P_ERROR, Measure.LOG_ROUGHNESS]


def beat_templates(moments: Moments) -> Floats:
    """0.8 s at 120 Hz: the beat, the dominant template, their difference, and the beat's own template."""
    return moments.history.beats.windows[moments.row] * np.float32(1 / 127)


def beat_context(moments: Moments) -> Floats:
    """RR intervals as ratios, likeness to the templates, and the same for the neighbours."""
    assert moments.later is not None
    beats, rows = moments.history.beats, moments.row
    following = rows + (moments.later > 0)
    unknown = np.where(moments.later > 0, np.float32(0), np.float32(np.nan))
    measures, strength = centred(beats.measures), prominence(beats.strength)
    neighbours = earlier_rows(measures[:, _NEIGHBOUR_MEASURES], rows - 1, 2)
    recent = filled(earlier_rows(measures[:, _RECENT_MEASURES], rows, 8))
    columns = (
        _timing(moments, np.log2(beats.rr[following]) + unknown),
        measures[rows],
        strength[rows],
        neighbours.reshape(len(rows), -1),
        sum(recent[:, beat] for beat in range(8)) / np.float32(8),
        2 * (beats.strength[following] - beats.strength[rows])[:, [HEIGHT, SLOPE]] + unknown[:, None],
        strength[following, 1:2] + unknown[:, None],
    )
    return squash(np.concatenate(columns, axis=1, dtype=np.float32))


def _timing(moments: Moments, after: Floats) -> Floats:
    beats = moments.history.beats
    intervals = earlier_rows(np.log2(beats.rr), moments.row, _MEMORY)
    usual, before, previous = np.log2(beats.usual_rr[moments.row]), intervals[:, -1], intervals[:, -2]
    short, middle, long = quantiles(intervals, (0.12, 0.5, 0.88), float(np.log2(TYPICAL_RR)))
    steps = np.abs(intervals[:, -24:] - intervals[:, -25:-1])
    calm, typical = quantiles(steps, (0.25, 0.5), 0.05) + np.float32(0.015)
    ratios = (
        *(intervals[:, -back] - usual for back in range(1, 9)),
        after - usual,
        before - previous,
        after - before,
        np.log2(np.exp2(before) + np.exp2(after)) - 1 - usual,  # zero for a compensatory pause
        before - middle,
        before - long,
        after - long,
        long - short,
    )
    others = (
        np.log2(np.exp2(before) + np.exp2(after)) * 5
        - 5 * usual,  # zero for a mark between two regular beats
        2 * usual + 0.7,
        2 * before + 1.2,
        np.log2(calm) + 4.3,
        np.log2(typical) + 3.7,
        (before - usual) / (3 * typical),
        (before - previous) / (3 * calm),
        np.isnan(after) * np.float32(2),
        np.isnan(before) * np.float32(2),
        np.count_nonzero(np.isnan(intervals[:, -16:]), axis=1).astype(np.float32) / 4,
    )
    return np.stack([*(4 * ratio for ratio in ratios), *others], axis=1)
