"""Building blocks of the default networks. All fold into single int8 operators."""

from typing import Any

import keras
from keras import layers

from ecg_edge.model_spec import ModelSpec


def inputs_of(spec: ModelSpec) -> dict[str, Any]:
    return {entry.name: keras.Input(entry.shape, name=entry.name) for entry in spec.inputs}


def convolutions(values: Any, *stages: tuple[int, int, int]) -> Any:
    """Each stage is filters, width and stride."""
    for filters, width, stride in stages:
        values = layers.Conv1D(filters, width, strides=stride, padding="same", use_bias=False)(values)
        values = layers.ReLU(6)(layers.BatchNormalization(momentum=0.95)(values))
    return values


def dense(values: Any, units: int, *, dropout: float = 0.0) -> Any:
    """The ceiling on the activation keeps a rare outlier from coarsening the int8 scale."""
    values = layers.Dense(units, use_bias=False)(layers.Dropout(dropout)(values) if dropout else values)
    return layers.ReLU(6)(layers.BatchNormalization(momentum=0.95)(values))


def pooled(values: Any) -> list[Any]:
    """The mean says what is typical of a window, the maximum what happened in it once."""
    return [layers.GlobalAveragePooling1D()(values), layers.GlobalMaxPooling1D()(values)]


def classifier(spec: ModelSpec, inputs: dict[str, Any], values: Any) -> Any:
    return keras.Model(inputs, layers.Dense(len(spec.classes), activation="softmax")(values), name=spec.name)
