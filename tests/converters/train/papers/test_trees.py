import numpy as np
import pytest

from ecg_edge.features.decision_tree import LEAF, check_tree
from ecg_edge_train.papers import trees
from ecg_edge_train.papers.scores import score


def noisy_square(seed, count=900):
    rng = np.random.default_rng(seed)
    rows = rng.random((count, 3)).astype(np.float32)
    true = ((rows[:, 0] > 0.4) & (rows[:, 1] > 0.4)).astype(np.intp)
    return rows, np.where(rng.random(count) < 0.08, 1 - true, true), true


@pytest.mark.parametrize("alpha", [0, 1, 3, 1000])
def test_pruning_finds_the_cheapest_subtree(alpha):
    rows, classes, _ = noisy_square(0, 120)
    full = trees.grow(rows, classes, 2)

    def costs(node):
        """Of every subtree that starts here."""
        own = {full.counts[node].sum() - full.counts[node].max() + alpha}
        if full.feature[node] == LEAF:
            return own
        return own | {a + b for a in costs(full.left[node]) for b in costs(full.right[node])}

    pruned = check_tree(trees.prune(full, alpha).to_dict(), features=3, classes=2)
    errors = round(120 * (1 - trees.accuracy(pruned, rows, classes)))
    assert errors + alpha * (pruned.feature == LEAF).sum() == min(costs(0))


def test_the_incremental_tree_drops_junk_and_beats_a_full_one(capsys):
    (rows, classes, _), check, (fresh, _, true) = noisy_square(0), noisy_square(1)[:2], noisy_square(2)
    tree = trees.grow_incrementally(rows, classes, 2, check, np.random.default_rng(0))
    assert (
        trees.accuracy(tree, fresh, true) > 0.97 > trees.accuracy(trees.grow(rows, classes, 2), fresh, true)
    )
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("tree 9/9")
    assert 800 < int(last.split("from ")[1].split()[0]) < 870


def test_scores_by_hand():
    found = score(
        np.array([0, 0, 0, 1, 2, 2]), np.array([0, 0, 1, 1, 2, 3]), ("SINUS", "AF", "OTHER", "UNREADABLE")
    )
    assert (found["accuracy"], found["balanced_accuracy"], found["challenge_score"]) == (
        0.6667,
        0.7222,
        0.7111,
    )
