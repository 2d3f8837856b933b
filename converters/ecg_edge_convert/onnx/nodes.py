"""Adding nodes to an ONNX graph: the fused LSTM, GRU and RNN, and the order that ONNX requires."""

from collections.abc import Iterator
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from onnx import helper, numpy_helper

from ecg_edge_convert.recurrent.cells import HARD_SIGMOID_SLOPES
from ecg_edge_convert.recurrent.cutting import Loop

# Keras orders an LSTM's gates input, forget, cell, output; ONNX input, output, forget, cell.
_GATE_ORDER = {"LSTM": (0, 3, 1, 2), "GRU": (0, 1, 2), "RNN": (0,)}
_ACTIVATIONS = {
    "tanh": ("Tanh", None),
    "sigmoid": ("Sigmoid", None),
    "relu": ("Relu", None),
    **{name: ("HardSigmoid", (slope, 0.5)) for name, slope in HARD_SIGMOID_SLOPES.items()},
    "linear": ("Affine", (1.0, 0.0)),
}
"""ONNX's name, and its alpha and beta where it takes them."""


def fused_nodes(loop: Loop, source: str, result: str) -> tuple[list[Any], list[Any]]:
    """Nodes and initialisers that compute the tensor `result` from the tensor `source`."""
    cell = loop.cell

    def reordered(values: np.ndarray) -> np.ndarray:
        gates = np.split(values, len(_GATE_ORDER[cell.kind]), axis=-1)
        return np.concatenate([gates[i] for i in _GATE_ORDER[cell.kind]], axis=-1).T[None]

    recurrent_bias = np.zeros_like(cell.bias) if cell.recurrent_bias is None else cell.recurrent_bias
    constants = {
        f"{loop.name}/W": reordered(cell.kernel),
        f"{loop.name}/R": reordered(cell.recurrent_kernel),
        f"{loop.name}/B": np.concatenate([reordered(cell.bias), reordered(recurrent_bias)], axis=1),
        f"{loop.name}/direction_axis": np.array([1], np.int64),
    }
    *weights, direction_axis = constants
    used = {
        "LSTM": [cell.gate_activation, cell.activation, cell.activation],
        "GRU": [cell.gate_activation, cell.activation],
        "RNN": [cell.activation],
    }[cell.kind]
    attributes: dict[str, Any] = {"hidden_size": cell.units}
    if (cell.gate_activation, cell.activation) != ("sigmoid", "tanh"):
        attributes["activations"] = [_ACTIVATIONS[name][0] for name in used]
    if parameters := [pair for name in used if (pair := _ACTIVATIONS[name][1])]:
        attributes["activation_alpha"], attributes["activation_beta"] = zip(*parameters, strict=True)
    if cell.kind == "GRU":
        attributes["linear_before_reset"] = int(cell.recurrent_bias is not None)
    sequence = f"{loop.name}/Y"
    nodes = [
        helper.make_node(cell.kind, [source, *weights], [sequence], f"{loop.name}/{cell.kind}", **attributes),
        helper.make_node("Squeeze", [sequence, direction_axis], [result], f"{loop.name}/SqueezeDirection"),
    ]
    return nodes, [numpy_helper.from_array(values, name) for name, values in constants.items()]


def _reads(node: Any) -> Iterator[str]:
    """A node's inputs, and the outer tensors that its loop body or branches may use."""
    yield from node.input
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from _reads(inner)


def sort_nodes(graph: Any) -> None:
    """Put every node after those whose outputs it reads."""
    nodes = list(graph.node)
    producers = {name: i for i, node in enumerate(nodes) for name in node.output if name}
    needs = {
        i: [producers[name] for name in _reads(node) if name in producers] for i, node in enumerate(nodes)
    }
    del graph.node[:]
    graph.node.extend(nodes[i] for i in TopologicalSorter(needs).static_order())
