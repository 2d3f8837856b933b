"""How much each part of the input drove a label: exact Shapley values against a reference input."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ecg_edge.explain.case import Case, Inputs

Parts = Mapping[str, Mapping[str, NDArray[np.bool_]]]
"""For each part, which values of which inputs belong to it. Each value belongs to one part."""


def shares(case: Case, reference: Inputs, parts: Parts) -> tuple[float, dict[str, float]]:
    """The label's probability for the reference, and what each part adds. They sum to the case's own."""
    count = len(parts)
    present = (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)
    mixed = {name: np.repeat(values, len(present), axis=0) for name, values in reference.items()}
    for column, masks in enumerate(parts.values()):
        for name, mask in masks.items():
            rows = present[:, column]
            mixed[name][rows] = np.where(mask, case.inputs[name], mixed[name][rows])
    worth = case.model.predict(mixed)[:, case.probabilities.argmax()].astype(np.float64)
    found = {}
    for column, part in enumerate(parts):
        without = np.flatnonzero(~present[:, column])
        weights = [1 / (count * math.comb(count - 1, size)) for size in present[without].sum(axis=1)]
        found[part] = round(float(np.dot(weights, worth[without | 1 << column] - worth[without])), 4)
    return round(float(worth[0]), 4), found
