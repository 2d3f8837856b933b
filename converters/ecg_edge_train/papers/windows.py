"""CinC 2017's records as the runtime's 30 s windows.

Both papers hold records out at random. So does the default rhythm model's split, and its test records serve
here too. Validation takes few records, since these networks learn from this database alone.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ecg_edge.features import extract_timed
from ecg_edge.model_spec import ModelSpec
from ecg_edge_train.databases.annotated import read_cinc
from ecg_edge_train.databases.splits import Split, split_of
from ecg_edge_train.examples import Examples, join, label_examples
from ecg_edge_train.job import progress
from ecg_edge_train.papers.recipe import SplitExamples

RATE, LENGTH = 300, 9000

_SECONDS = LENGTH / RATE


@dataclass(frozen=True, eq=False)
class Windows:
    """Every window of the records: one for each 5 s, or a whole short record with zeros before it."""

    examples: Examples
    record: NDArray[np.str_]
    """The record of each window. A record's windows follow one another."""
    side: NDArray[np.str_]
    scored: NDArray[np.bool_]
    """Marks the windows that the papers would use: the first of a record of 9,000 samples or more."""

    def by_split(self, splits: tuple[Split, ...]) -> SplitExamples:
        examples = {split: self.examples.take(self.scored & (self.side == split)) for split in splits}
        return SplitExamples(examples, {"cinc2017": np.unique(self.record[self.side != "test"]).tolist()})

    def one_per_record(self, allowed: NDArray[np.bool_], rng: np.random.Generator) -> NDArray[np.intp]:
        """A random row of each record among the allowed rows."""
        rows = np.flatnonzero(allowed)
        _, first, count = np.unique(self.record[rows], return_index=True, return_counts=True)
        return rows[first + rng.integers(count)]


def _side(name: str) -> Split:
    """The record's split. Half of the default models' validation records train these networks instead."""
    side = split_of("cinc2017", name)
    return "train" if side == "validation" and int(name[1:]) % 2 else side


def read_windows(data: Path, spec: ModelSpec, splits: tuple[Split, ...]) -> Windows:
    stored: tuple[Split, ...] = (*splits, "validation") if "train" in splits else splits
    records = [
        each for each in read_cinc(data, *stored) if _side(each[0]) in splits and each[2] in spec.classes
    ]
    parts, names, scored = [], [], []
    for name, samples, label in progress(records, "windows of cinc2017"):
        ends, inputs = extract_timed(spec, samples, RATE)
        # A flat line splits a record, and each piece then ends in a window that is mostly empty.
        kept = (ends >= _SECONDS) | (ends == ends.max(initial=0))
        parts.append(label_examples(inputs, label, spec.classes, keep=kept))
        names += [name] * len(parts[-1])
        scored += [row == 0 and len(samples) >= LENGTH for row in range(len(parts[-1]))]
    return Windows(join(parts), np.array(names), np.array([_side(name) for name in names]), np.array(scored))


def gather(data: Path, spec: ModelSpec, splits: tuple[Split, ...]) -> SplitExamples:
    return read_windows(data, spec, splits).by_split(splits)


def randomly_stretched(rows: NDArray[np.floating], rng: np.random.Generator) -> NDArray[np.floating]:
    """Each row a little faster or slower, and moved by up to a second; zeros fill what that uncovers.

    More would change the label: some records are OTHER for their rate alone, or for one early beat.
    """
    length, result = rows.shape[1], np.empty_like(rows)
    steps = np.arange(length)
    for index, row in enumerate(rows):
        middle = length * (0.5 + rng.uniform(-1, 1) / _SECONDS)
        positions = middle + (steps - length / 2) * rng.uniform(0.95, 1.05)
        for column, values in enumerate(row.T):
            result[index, :, column] = np.interp(positions, steps, values, left=0, right=0)
    return result
