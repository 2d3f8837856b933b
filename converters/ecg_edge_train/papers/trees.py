"""Growing and pruning CART trees as plain data for the runtime, and the tree that mimics a network."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.features.decision_tree import LEAF, Tree
from ecg_edge_train.job import report

Rows = NDArray[np.floating]
Classes = NDArray[np.intp]

_PARTS = 9
_ALPHAS = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0)  # training errors that a leaf must save to be kept
# The smallest leaf of a mimicking tree holds this share of the beats.
_SMALLEST_LEAF = 1 / 1000


def grow(rows: Rows, classes: Classes, class_count: int, *, smallest_leaf: int = 1) -> Tree:
    """A tree split by Gini impurity until its leaves are pure, or would be too small."""
    from sklearn.tree import DecisionTreeClassifier

    fitted = DecisionTreeClassifier(min_samples_leaf=smallest_leaf, random_state=0).fit(rows, classes)
    nodes = fitted.tree_
    counts = np.zeros((nodes.node_count, class_count), np.int64)
    counts[:, fitted.classes_] = np.rint(nodes.value[:, 0] * nodes.n_node_samples[:, None])
    inner = nodes.children_left >= 0
    columns = (nodes.threshold.round(6), nodes.children_left, nodes.children_right)
    threshold, left, right = (np.where(inner, column, 0) for column in columns)
    return Tree(np.where(inner, nodes.feature, LEAF), threshold, left, right, counts)


def prune(tree: Tree, alpha: float) -> Tree:
    """The subtree with the least training errors plus `alpha` for each leaf (Breiman et al. 1984)."""
    cost, feature = tree.counts.sum(axis=1) - tree.counts.max(axis=1) + float(alpha), tree.feature.copy()
    for node in np.flatnonzero(feature != LEAF)[::-1]:  # a node's children come after it
        if (split := cost[tree.left[node]] + cost[tree.right[node]]) < cost[node]:
            cost[node] = split
        else:
            feature[node] = LEAF
    return _reachable(replace(tree, feature=feature))


def _reachable(tree: Tree) -> Tree:
    """The tree without the nodes that pruning has cut off, numbered afresh."""
    kept = np.arange(len(tree.feature)) == 0
    for node in np.flatnonzero(tree.feature != LEAF):
        kept[[tree.left[node], tree.right[node]]] = kept[node]
    number, inner = np.cumsum(kept) - 1, tree.feature != LEAF
    columns = (tree.threshold, number[tree.left], number[tree.right])
    threshold, left, right = (np.where(inner, column, 0)[kept] for column in columns)
    return Tree(tree.feature[kept], threshold, left, right, tree.counts[kept])


def accuracy(tree: Tree, rows: Rows, classes: Classes) -> float:
    return float(np.mean(tree.probabilities(rows).argmax(axis=1) == classes))


def best_pruned(rows: Rows, classes: Classes, class_count: int, check: tuple[Rows, Classes]) -> Tree:
    """Of a tree's prunings, the smallest that does best on the check rows."""
    full = grow(rows, classes, class_count)
    return max((prune(full, alpha) for alpha in reversed(_ALPHAS)), key=lambda tree: accuracy(tree, *check))


def grow_incrementally(
    rows: Rows, classes: Classes, class_count: int, check: tuple[Rows, Classes], rng: np.random.Generator
) -> Tree:
    """Add the rows in nine parts, and return the best of the nine trees.

    A row that the pruned tree gets wrong although it was trained on it is left out from then on.
    """
    kept, trees = np.empty(0, np.intp), []
    for part in np.array_split(rng.permutation(len(rows)), min(_PARTS, len(rows))):
        kept = np.concatenate([kept, part])
        trees.append(tree := best_pruned(rows[kept], classes[kept], class_count, check))
        misfits = tree.probabilities(rows[kept]).argmax(axis=1) != classes[kept]
        report(
            f"tree {len(trees)}/{_PARTS}: {len(tree.feature):,} nodes from {len(kept):,} beats, "
            f"{misfits.sum()} of them dropped, {accuracy(tree, *check):.2%} right in validation"
        )
        kept = kept[~misfits]
    return max(trees, key=lambda tree: accuracy(tree, *check))


@dataclass(frozen=True, eq=False)
class MimickingTree:
    """A tree that reads one beat, and mimics a network which labels every beat of a sequence.

    `beats` are the rows that it was grown on.
    """

    tree: Tree
    beats: Rows

    @classmethod
    def of(cls, model: Any, sequences: NDArray[np.floating]) -> "MimickingTree":
        from ecg_edge_train.fitting import predict

        outputs = predict(model, {"beats": sequences})
        beats, labels = (
            sequences.reshape(-1, sequences.shape[-1]).astype(np.float32),
            outputs.argmax(axis=-1).ravel(),
        )
        smallest = max(1, round(_SMALLEST_LEAF * len(beats)))
        return cls(prune(grow(beats, labels, outputs.shape[-1], smallest_leaf=smallest), 1), beats)

    @property
    def path_length(self) -> float:
        """How many questions the tree asks of the average beat."""
        return float(self.tree.path_lengths(self.beats).mean())

    def simpler_labels(self, share: float) -> Classes:
        """The beats' labels from a pruned tree, in which each leaf must correct at least `share` of them."""
        return prune(self.tree, share * len(self.beats)).probabilities(self.beats).argmax(axis=1)
