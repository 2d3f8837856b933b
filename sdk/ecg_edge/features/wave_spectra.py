"""The spectra of a beat's P, QRS and T parts, and a decision tree's scores for them (Lu et al. 2021)."""

import numpy as np

from ecg_edge.features.decision_tree import Tree, check_tree
from ecg_edge.features.history import DecisionPoints, Floats, Needs
from ecg_edge.features.options import column_length
from ecg_edge.features.scaled_beats import scaled, signal_needs
from ecg_edge.model_spec import InputSpec
from ecg_edge.rates import CORE_RATE

BEFORE, LENGTH = 108, 250  # ticks: 0.3 s before the R peak, 0.39 s after it
PARTS = {"P": slice(0, 86), "QRS": slice(86, 136), "T": slice(136, LENGTH)}
"""The QRS part, 61 ms before R to 78 ms after it, holds most of a wide complex."""
BANDS = [
    (name, index * CORE_RATE / (part.stop - part.start))
    for name, part in PARTS.items()
    for index in range((part.stop - part.start) // 2 + 1)
]
"""The part and the frequency of each column of the spectra."""
NEEDS = signal_needs(BEFORE, LENGTH)


def spectra_of(beats: Floats) -> Floats:
    """DFT magnitudes of each part, side by side, for rows of LENGTH samples."""
    parts = [np.abs(np.fft.rfft(beats[:, part].astype(np.float64))) for part in PARTS.values()]
    return np.concatenate(parts, axis=1, dtype=np.float32)


def wave_spectra(points: DecisionPoints) -> Floats:
    return spectra_of(scaled(points, BEFORE, LENGTH))


def spectra_tree_needs(entry: InputSpec, rate: float) -> Needs:
    check_tree(entry.options.get("tree"), features=len(BANDS), classes=column_length(entry, ("tree",)))
    return NEEDS


def tree_scores(tree: Tree, spectra: Floats) -> Floats:
    """Log probabilities, which add to a network's logits."""
    return np.log(tree.probabilities(spectra)).astype(np.float32)


def spectra_tree(points: DecisionPoints, entry: InputSpec, rate: float) -> Floats:
    return tree_scores(Tree.from_dict(entry.options["tree"]), wave_spectra(points)).reshape(-1, *entry.shape)
