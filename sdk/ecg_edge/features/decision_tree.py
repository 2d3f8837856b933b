"""A decision tree as plain data, so that it can travel in a manifest."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.errors import InputError

LEAF = -1
_MAX_DEPTH = 200


@dataclass(frozen=True, eq=False)
class Tree:
    """A row for each node; the root is 0. A value at or below the threshold goes left."""

    feature: NDArray[np.int64]
    """The column that each node compares with its threshold, or LEAF if the node is a leaf."""
    threshold: NDArray[np.float64]
    left: NDArray[np.int64]
    right: NDArray[np.int64]
    counts: NDArray[np.int64]
    """Training examples of each class that reached the node."""

    @classmethod
    def from_dict(cls, data: Any) -> "Tree":
        """Build a tree from data that `check_tree` has already accepted."""
        return cls(*(np.array(data[column.name]) for column in fields(cls)))

    def to_dict(self) -> dict[str, Any]:
        return {column.name: getattr(self, column.name).tolist() for column in fields(self)}

    def paths(self, rows: NDArray[np.floating]) -> NDArray[np.int64]:
        """The nodes that each row passes, from the root. A row that has arrived repeats its leaf."""
        nodes, index = [np.zeros(len(rows), np.int64)], np.arange(len(rows))
        while (inner := self.feature[node := nodes[-1]] != LEAF).any():
            goes_left = rows[index, self.feature[node]] <= self.threshold[node]
            nodes.append(np.where(inner, np.where(goes_left, self.left[node], self.right[node]), node))
        return np.stack(nodes, axis=1)

    def path_lengths(self, rows: NDArray[np.floating]) -> NDArray[np.intp]:
        """How many questions each row is asked."""
        return np.count_nonzero(self.feature[self.paths(rows)] != LEAF, axis=1)

    def probabilities(self, rows: NDArray[np.floating]) -> NDArray[np.float64]:
        """Class shares in each row's leaf. Half an example is added to each, so a small leaf is unsure."""
        counts = self.counts[self.paths(rows)[:, -1]] + 0.5
        return counts / counts.sum(axis=1, keepdims=True)

    def importances(self, features: int) -> NDArray[np.float64]:
        """Each feature's share of the fall in Gini impurity."""
        sizes = self.counts.sum(axis=1)
        impurity = sizes - (self.counts**2.0).sum(axis=1) / np.maximum(sizes, 1)
        inner = self.feature != LEAF
        gains = impurity[inner] - impurity[self.left[inner]] - impurity[self.right[inner]]
        return np.bincount(self.feature[inner], gains, features) / max(gains.sum(), 1e-9)


def check_tree(data: Any, *, features: int, classes: int) -> Tree:
    """Build a tree from a manifest's data, refusing one in which a path could loop or leave the arrays."""
    try:
        tree = Tree.from_dict(data)
    except (TypeError, KeyError, ValueError, OverflowError):
        fault = "a column is missing or uneven"
    else:
        fault = _fault(tree, features, classes)
    if fault:
        raise InputError(f"the model's decision tree is damaged ({fault}): train and convert the model again")
    return tree


def _fault(tree: Tree, features: int, classes: int) -> str:
    """What is wrong with the tree, or an empty string."""
    size = tree.feature.size
    columns = (tree.feature, tree.threshold, tree.left, tree.right)
    if not size or any(column.shape != (size,) for column in columns) or tree.counts.shape != (size, classes):
        return f"its columns are not of one length, with counts for {classes} classes"
    if tree.threshold.dtype.kind not in "if" or any(
        column.dtype.kind != "i" for column in (tree.feature, tree.left, tree.right, tree.counts)
    ):
        return "it holds something other than numbers"
    if tree.feature.min() < LEAF or tree.feature.max() >= features or tree.counts.min() < 0:
        return f"it reads past its {features} inputs, or has a negative count"
    if min(tree.left.min(), tree.right.min()) < 0 or max(tree.left.max(), tree.right.max()) >= size:
        return "a branch leads nowhere"
    level = np.zeros(1, np.int64)
    for _ in range(_MAX_DEPTH):
        if not len(level := level[tree.feature[level] != LEAF]):
            return ""
        level = np.union1d(tree.left[level], tree.right[level])
    return f"it loops, or is over {_MAX_DEPTH} levels deep"
