"""MIT-BIH's beats as the runtime detects them, split as the beat papers split them, or by patient."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ecg_edge.features import check_spec, extract_timed
from ecg_edge.model_spec import ModelSpec
from ecg_edge_train.databases.annotated import nearest, read_annotations, read_leads
from ecg_edge_train.databases.beat_classes import MATCH_WINDOW
from ecg_edge_train.databases.splits import Split, list_records, split_of
from ecg_edge_train.examples import join, label_examples
from ecg_edge_train.job import progress
from ecg_edge_train.papers.recipe import SplitExamples

SPLITS = ("paper", "patients")
"""The option `split`: beats drawn at random from every patient, or the default models' patients."""
BEFORE, LENGTH = 0.25, 235
"""The beat of Li et al. and Yao et al.: 90 samples before the R peak and 144 after it."""
GAIN = 5.0
"""Brings scaled beats and RR intervals near unit variance; smaller inputs barely move a network's gates."""

_TEST_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class RecordBeats:
    """One record's detected beats, with a row for each.

    A detection that matches no annotation has an empty label, and the side of the nearest annotated beat.
    """

    name: str
    inputs: dict[str, NDArray[np.float16]]
    labels: NDArray[np.str_]
    sides: NDArray[np.str_]


@dataclass(frozen=True)
class BeatSource:
    """Gathers MIT-BIH's beats for a recipe.

    On the paper's split every method tests on the same beats, since the draw ignores `--seed`.
    """

    validation_share: float

    def __call__(self, data: Path, spec: ModelSpec, splits: tuple[Split, ...]) -> SplitExamples:
        return examples_by_split(list(self.records(data, spec, splits)), spec, splits)

    def records(self, data: Path, spec: ModelSpec, splits: tuple[Split, ...]) -> Iterator[RecordBeats]:
        by_patient = spec.recipe_options["split"] == "patients"
        paths = list_records(data, "mitdb", *(splits if by_patient else ("train", "validation", "test")))
        for path in progress(paths, "beats of mitdb"):
            (leads, rate), notes = read_leads(path), read_annotations(path)
            times, inputs = extract_timed(spec, leads[: check_spec(spec).leads].T, rate)
            index, distance = nearest(times, notes.beat_times)
            # Where two detections match one annotation, only the first gets its label.
            first = np.diff(np.where(distance <= MATCH_WINDOW, index, -1), prepend=-1) != 0
            labels = notes.beat_labels[index]
            labels[(distance > MATCH_WINDOW) | ~first | ~np.isin(labels, spec.classes)] = ""
            sides = self._random_sides(int(path.name), len(notes.beat_times))[index]
            if by_patient:
                sides[:] = split_of("mitdb", path.name)
            halved = {name: values.astype(np.float16) for name, values in inputs.items()}
            yield RecordBeats(path.name, halved, labels, sides)

    def _random_sides(self, record: int, count: int) -> NDArray[np.str_]:
        draws = np.random.default_rng(record).random(count)
        bounds = [_TEST_SHARE, _TEST_SHARE + self.validation_share]
        return np.array(["test", "validation", "train"])[np.searchsorted(bounds, draws)]


def examples_by_split(
    records: list[RecordBeats], spec: ModelSpec, splits: tuple[Split, ...], thinning: int = 1
) -> SplitExamples:
    """The labelled beats of each split. Of the training beats, only one in `thinning` is kept."""

    def kept(record: RecordBeats, split: Split) -> NDArray[np.bool_]:
        return (record.sides == split) & (
            np.arange(len(record.sides)) % (thinning if split == "train" else 1) == 0
        )

    examples = {
        split: join(
            label_examples(record.inputs, record.labels, spec.classes, keep=kept(record, split))
            for record in records
        )
        for split in splits
    }
    return SplitExamples(
        examples, {"mitdb": [record.name for record in records if (record.sides != "test").any()]}
    )
