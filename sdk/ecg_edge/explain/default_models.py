"""The explanations of the default models: a beat against the patient's template, and what drove a label."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ecg_edge.explain.case import Case, Inputs
from ecg_edge.explain.plots import ExplanationView, Plot, bars, figure, side_by_side
from ecg_edge.features import extract
from ecg_edge.features.built_in import BUILT_IN, CONTEXT_PARTS
from ecg_edge.native import WINDOW_SHAPE
from ecg_edge.synthetic import Stretch, generate

_MILLISECONDS = (np.arange(WINDOW_SHAPE[0]) - WINDOW_SHAPE[0] // 2) * 1000 / 120
_TICKS = range(-400, 401, 100)
_WAVES = {"P wave": (-400, -80), "QRS complex": (-80, 120), "T wave": (120, 400)}  # ms from the R peak
_RHYTHM_PARTS = {
    "beat_sequence": "Beat-by-beat timing and shape",
    "mean_beat": "Mean beat and its P wave",
    "rhythm_statistics": "Statistics of the 30 s",
}
_COMPANDED = "Small waves are magnified, as the model sees them."
Parts = Mapping[str, Mapping[str, NDArray[np.bool_]]]
"""For each part, which values of which inputs belong to it. Each value belongs to one part."""


def _usual_beat(case: Case) -> Inputs:
    """The inputs of this patient's usual beat: the median of the earlier beats that the model called N.

    If it called none N, all of them are used. For the first beat of a recording, it is that beat itself.
    """
    if not len(case.earlier["beat_context"]):
        return case.inputs
    labels = np.array(case.model.spec.classes)[case.model.predict(case.earlier).argmax(axis=1)]
    rows = labels == "N" if "N" in labels else slice(None)
    return {name: np.median(values[rows], axis=0, keepdims=True) for name, values in case.earlier.items()}


def _beat_parts() -> Parts:
    """The beat model's inputs divided by what they describe: each wave, the timing, and the surroundings."""
    parts = {
        name: {"beat_context": np.isin(np.arange(*BUILT_IN["beat_context"].shape), columns)}
        for name, columns in CONTEXT_PARTS.items()
    }
    for name, (start, end) in _WAVES.items():
        parts[name]["beat_templates"] = ((start <= _MILLISECONDS) & (end > _MILLISECONDS))[:, None]
    return parts


def _contributions_view(case: Case, reference: Inputs, parts: Parts, what: str) -> ExplanationView:
    start, found = _shapley_values(case, reference, parts)
    remark = (
        f"For {what} the model gives {case.label} {start:.0%}. A bar is what one part adds to that, "
        "averaged over every order of putting the parts in (its Shapley value)."
    )
    drawing = figure(f"What drove the label {case.label}", bars(found, signed=True), remark)
    return ExplanationView(drawing, {"reference_probability": start, "contributions": found})


def default_beat_view(case: Case) -> ExplanationView:
    beat, template = case.inputs["beat_templates"][0, :, :2].T
    contributions = _contributions_view(case, _usual_beat(case), _beat_parts(), "this patient's usual beat")
    plot = Plot(_MILLISECONDS, [beat, template], width=87, height=52).line(template, "template").line(beat)
    for name, (start, end) in _WAVES.items():
        plot.span(start, end, name, "warm" if contributions.facts["contributions"][name] > 0.15 else "lane")
    remark = f"The beat in black, the template in blue. {_COMPANDED} Orange parts add over 15%."
    drawing = figure("The beat against the patient's template", plot.draw(_TICKS, "ms from R"), remark)
    return ExplanationView(side_by_side(drawing, contributions.html), contributions.facts)


def default_rhythm_view(case: Case) -> ExplanationView:
    sinus = generate([Stretch("sinus", 40)], noise=0.02)
    reference = {
        name: values[-2:-1]
        for name, values in extract(case.model.spec, sinus.samples, sinus.sampling_rate).items()
    }
    parts = {part: {name: np.ones(1, bool)} for name, part in _RHYTHM_PARTS.items()}
    contributions = _contributions_view(case, reference, parts, "a generated sinus rhythm")
    mean = case.inputs["mean_beat"][0, :, 0]
    plot = Plot(_MILLISECONDS, mean, width=87, height=44).line(mean)
    drawing = figure("The window's mean beat", plot.draw(_TICKS, "ms from R"), _COMPANDED)
    return ExplanationView(side_by_side(drawing, contributions.html), contributions.facts)


def _shapley_values(case: Case, reference: Inputs, parts: Parts) -> tuple[float, dict[str, float]]:
    """The label's probability for the `reference` input, and what each part of the real input adds to it.

    The model runs on every mixture of real and reference parts, so the values are exact, and with the
    reference's probability they sum to the case's own.
    """
    count = len(parts)
    present = (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)
    mixed = {name: np.repeat(values, len(present), axis=0) for name, values in reference.items()}
    for column, masks in enumerate(parts.values()):
        for name, mask in masks.items():
            rows = present[:, column]
            mixed[name][rows] = np.where(mask, case.inputs[name], mixed[name][rows])
    probability = case.model.predict(mixed)[:, case.probabilities.argmax()].astype(np.float64)
    found = {}
    for column, part in enumerate(parts):
        without = np.flatnonzero(~present[:, column])
        weights = [1 / (count * math.comb(count - 1, size)) for size in present[without].sum(axis=1)]
        found[part] = round(
            float(np.dot(weights, probability[without | 1 << column] - probability[without])), 4
        )
    return round(float(probability[0]), 4), found
