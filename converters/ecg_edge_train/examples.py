"""Training examples: model inputs with the classes that each may belong to."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Inputs = dict[str, NDArray[np.float32]]


@dataclass(frozen=True, eq=False)
class Examples:
    """A database often rules classes out without naming one, so `targets` may allow several in a row."""

    inputs: dict[str, NDArray[np.floating]]
    targets: NDArray[np.bool_]
    weights: NDArray[np.float32]

    def __len__(self) -> int:
        return len(self.targets)

    def take(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> "Examples":
        return Examples(
            {name: values[rows] for name, values in self.inputs.items()},
            self.targets[rows],
            self.weights[rows],
        )

    def certain(self, limit: int | None = None) -> tuple[Inputs, NDArray[np.intp]]:
        """Inputs and class numbers of the examples that have one class, evenly thinned to `limit`."""
        rows = np.flatnonzero(self.targets.sum(axis=1) == 1)
        if limit is not None and len(rows) > limit:
            rows = rows[np.linspace(0, len(rows) - 1, limit).astype(np.intp)]
        return {name: values[rows].astype(np.float32) for name, values in self.inputs.items()}, self.targets[
            rows
        ].argmax(axis=1)


Draw = Callable[[np.random.Generator], Examples]
"""Gives the examples of an epoch, as many each time."""


def label_examples(
    inputs: Mapping[str, NDArray[np.floating]],
    labels: ArrayLike,
    classes: Sequence[str],
    *,
    keep: ArrayLike = True,
    weight: ArrayLike = 1.0,
) -> Examples:
    """A label is a class, or several joined by "|"; an empty label or a false `keep` drops the row."""
    count = len(next(iter(inputs.values())))
    texts = np.broadcast_to(labels, count)
    rows = np.flatnonzero((texts != "") & keep)
    distinct, index = np.unique(texts[rows], return_inverse=True)
    allowed = np.array([[name in text.split("|") for name in classes] for text in distinct], bool).reshape(
        -1, len(classes)
    )
    weights = np.broadcast_to(weight, count)[rows].astype(np.float32)
    return Examples(
        {name: values[rows].astype(np.float16) for name, values in inputs.items()}, allowed[index], weights
    )


def join(parts: Iterable[Examples]) -> Examples:
    every = list(parts)
    return Examples(
        {name: np.concatenate([part.inputs[name] for part in every]) for name in every[0].inputs},
        np.concatenate([part.targets for part in every]),
        np.concatenate([part.weights for part in every]),
    )
