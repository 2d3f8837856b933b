"""What an exporter hands to the parity gate, and finding the layers that quantisation hurts most."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Candidate:
    """One converted file, which the gate may accept. `settings` records how it was quantised."""

    content: bytes
    batched: bool
    operators: list[str]
    settings: dict[str, Any]
    notes: list[str]
    layer_losses: Callable[[Sequence[np.ndarray]], dict[str, float]]
    """Runs the file beside its float form, and gives the error that is added at each named tensor."""


_NAMED_LAYERS = 3


@dataclass(frozen=True)
class TensorLink:
    """The names of the tensors that an operator reads, and of one that it writes."""

    inputs: list[str]
    output: str


def _relative_error(exact: np.ndarray, rounded: np.ndarray) -> float:
    """Error as a share of each channel's own spread, so that one loud channel cannot hide the others."""
    exact, rounded = (np.atleast_2d(values).astype(np.float64) for values in (exact, rounded))
    axes = tuple(range(exact.ndim - 1))
    with np.errstate(all="ignore"):
        spread = exact.std(axis=axes)
        shares = np.sqrt(np.mean((rounded - exact) ** 2, axis=axes))[spread > 0] / spread[spread > 0]
    return float(np.mean(np.fmin(shares, 1.0))) if shares.size else 0.0


def step_losses(
    steps: Sequence[TensorLink], exact: Mapping[str, np.ndarray], rounded: Mapping[str, np.ndarray]
) -> dict[str, float]:
    """For each tensor, how much its relative error exceeds the largest error among its operator's inputs."""
    inherited: dict[str, float] = {}
    losses = {}
    for step in steps:
        before = max((inherited.get(name, 0.0) for name in step.inputs), default=0.0)
        name = step.output
        comparable = name in exact and name in rounded and exact[name].shape == rounded[name].shape
        inherited[name] = max(before, _relative_error(exact[name], rounded[name]) if comparable else 0.0)
        losses[name] = inherited[name] - before
    return losses


def _layer_of(tensor: str, layers: Collection[str]) -> str:
    """The model's own name for the layer, or the layers, that a tensor comes from.

    A tensor is named by the paths of the operations that were fused into it, such as
    `model/conv/BiasAdd;...`.
    """
    found = []
    for path in filter(None, tensor.split(";")):
        parts = path.split("/")
        scopes = [
            part for part in reversed(parts[:-1] or parts) for part in (part, re.sub(r"_\d+$", "", part))
        ]
        found.append(next((part for part in (parts[-1], *scopes) if part in layers), scopes[0]))
    return "+".join(dict.fromkeys(reversed(found)))


def worst_layers(losses: Mapping[str, float], layers: Collection[str]) -> list[tuple[str, float]]:
    """The few layers that lose most, worst first. `layers` are the model's own names for them."""
    totals: dict[str, float] = {}
    for tensor, loss in losses.items():
        if tensor and loss > 0:
            totals[_layer_of(tensor, layers)] = totals.get(_layer_of(tensor, layers), 0.0) + loss
    return sorted(totals.items(), key=lambda entry: -entry[1])[:_NAMED_LAYERS]
