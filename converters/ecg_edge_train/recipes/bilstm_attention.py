"""Li et al. 2019: a BiLSTM with attention over a beat in two leads and 21 RR intervals, one value a step.

../papers/README.md lists where the paper is unclear and where this departs from it.
"""

from dataclasses import replace
from typing import Any

from ecg_edge.events import BEAT_LABELS
from ecg_edge.features.history import TYPICAL_RR
from ecg_edge.model_spec import ATTENTION_LAYER, InputSpec, ModelSpec
from ecg_edge.rates import CORE_RATE
from ecg_edge_train.job import Job
from ecg_edge_train.papers.beats import BEFORE, GAIN, LENGTH, SPLITS, BeatSource
from ecg_edge_train.papers.recipe import Options, PaperRecipe, SplitExamples, paper_spec

_SOURCE = BeatSource(validation_share=0.03)


def _spec(options: Options) -> ModelSpec:
    inputs = []
    if options["inputs"] != "rr":
        inputs += [
            InputSpec(f"lead_{lead}", "scaled_beat", (LENGTH, 1), {"before": BEFORE, "lead": lead})
            for lead in range(1, options["leads"] + 1)
        ]
    if options["inputs"] != "morphology":
        inputs.append(InputSpec("rr", "rr_intervals", (21, 1), {"after": 10}))
    spec = paper_spec("bilstm-attention", "beat", BEAT_LABELS, CORE_RATE, inputs, options)
    return spec if options["leads"] == 2 else replace(spec, name=f"{spec.name}-1lead")


def network(spec: ModelSpec) -> Any:
    import keras
    from keras import layers

    from ecg_edge_train.recipes.layers import classifier, inputs_of, long_memory_lstm

    cells, attends = spec.recipe_options["cells"], spec.recipe_options["attention"]
    inputs = inputs_of(spec)
    parts = [
        layers.Rescaling(GAIN, -GAIN * TYPICAL_RR * (name == "rr"))(values) for name, values in inputs.items()
    ]
    steps = layers.Concatenate(axis=1)(parts) if len(parts) > 1 else parts[0]
    values = layers.Bidirectional(long_memory_lstm(cells, steps.shape[1], return_sequences=attends))(steps)
    if attends:
        energies = layers.Dense(1, use_bias=False)(layers.Dense(cells, activation="tanh")(values))
        weights = layers.Softmax(name=ATTENTION_LAYER)(layers.Flatten()(energies))
        values = keras.ops.sum(layers.Reshape((-1, 1))(weights) * values, axis=1)
    return classifier(spec, inputs, layers.Dense(2 * cells, activation="relu")(values))


def _make(job: Job, spec: ModelSpec) -> tuple[Any, ModelSpec, SplitExamples]:
    from ecg_edge_train.fitting import fit
    from ecg_edge_train.papers.sampling import thinned

    splits = _SOURCE(job.data, spec, ("train", "validation"))
    training = thinned(splits.examples["train"], job.options["normal_share"])
    return fit(job, lambda: network(spec), training, splits.examples["validation"]), spec, splits


RECIPE = PaperRecipe(
    options={
        "split": "paper",
        "leads": 2,
        "inputs": "all",
        "attention": True,
        "cells": 128,
        "epochs": 20,
        "batch_size": 64,
        "learning_rate": 0.001,
        "weight_decay": 0.0,
        "clip_norm": 1.0,
        "normal_share": 1.0,
    },
    choices={
        "split": SPLITS,
        "leads": (1, 2),
        "inputs": ("all", "morphology", "rr"),
        "cells": range(1, 1025),
    },
    spec=_spec,
    gather=_SOURCE,
    make=_make,
    presets={"small": {"cells": 32, "epochs": 24, "learning_rate": 0.006, "normal_share": 0.3}},
)
