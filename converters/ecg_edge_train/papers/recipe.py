"""What the recipes of the published methods share: their options, spec, examples and training."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge.features import look_ahead
from ecg_edge.model_spec import InputSpec, ModelSpec
from ecg_edge_train.databases.credits import credit
from ecg_edge_train.databases.splits import Split
from ecg_edge_train.examples import Examples, Inputs
from ecg_edge_train.job import Job, Trained

Options = Mapping[str, Any]

_CALIBRATION_EXAMPLES = 1000
_CHECK_EXAMPLES = 3000


@dataclass(frozen=True, eq=False)
class SplitExamples:
    """Examples by split, and the records that hold training or validation examples, by database."""

    examples: dict[Split, Examples]
    trained_on: dict[str, list[str]]


@dataclass(frozen=True)
class PaperRecipe:
    """The recipe of one published method.

    `spec` builds the model's spec from the options. `gather` gives that model's examples for the named
    splits. `make` trains, and gives the model, its final spec and the examples that it used. `choices` limits
    the options' values.
    """

    options: Options
    choices: Mapping[str, Collection[Any]]
    spec: Callable[[Options], ModelSpec]
    gather: Callable[[Path, ModelSpec, tuple[Split, ...]], SplitExamples]
    make: Callable[[Job, ModelSpec], tuple[Any, ModelSpec, SplitExamples]]
    presets: Mapping[str, Options] = field(default_factory=dict)

    def examples(
        self, data: Path, split: Split, limit: int | None = None, *, spec: ModelSpec | None = None
    ) -> tuple[Inputs, NDArray[np.intp]]:
        return self.gather(data, spec or self.spec(self.options), (split,)).examples[split].certain(limit)

    def train(self, job: Job) -> Trained:
        model, spec, splits = self.make(job, self.spec(job.options))
        spec = replace(spec, training_data=splits.trained_on, credit=credit(splits.trained_on))
        calibration = splits.examples["train"].certain(_CALIBRATION_EXAMPLES)[0]
        return Trained(model, spec, calibration, *splits.examples["validation"].certain(_CHECK_EXAMPLES))


def paper_spec(
    recipe: str, task: str, classes: tuple[str, ...], rate: float, inputs: list[InputSpec], options: Options
) -> ModelSpec:
    spec = ModelSpec(recipe, task, classes, rate, tuple(inputs), recipe=recipe, recipe_options=dict(options))
    return replace(spec, look_ahead=look_ahead(spec))
