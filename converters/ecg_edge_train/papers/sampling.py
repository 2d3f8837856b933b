"""Drawing an epoch from classes of very different size."""

import numpy as np
from numpy.typing import NDArray

from ecg_edge.errors import InputError
from ecg_edge_train.examples import Draw, Examples


def thinned(examples: Examples, share: float) -> Draw:
    """Each epoch draws a fresh `share` of the first class, weighted to count as much as all of it."""
    if not 0 < share <= 1:
        raise InputError(f"--set normal_share={share} is out of range: give more than 0, up to 1")
    common = examples.targets[:, 0]
    weighted = Examples(examples.inputs, examples.targets, np.where(common, 1 / share, 1).astype(np.float32))

    def draw(rng: np.random.Generator) -> Examples:
        chosen = rng.permutation(np.flatnonzero(common))[: round(share * common.sum())]
        return weighted.take(np.concatenate([chosen, np.flatnonzero(~common)]))

    return draw


def oversampled(rows: NDArray[np.intp], classes: NDArray[np.intp]) -> NDArray[np.intp]:
    """The rows, with those of each smaller class repeated until it is as large as the largest."""
    largest = np.bincount(classes).max()
    return np.concatenate([np.resize(rows[classes == each], largest) for each in np.unique(classes)])
