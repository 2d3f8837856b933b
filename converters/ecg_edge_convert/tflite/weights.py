"""Quantisation of weights alone: int8 with activations scaled as they run, or float16."""

import copy

import numpy as np

from ecg_edge.errors import EcgEdgeError
from ecg_edge_convert.tflite.graph import WEIGHTED, EditableGraph, Op, constant
from ecg_edge_convert.tflite.grids import int8_weights

# A layer with fewer weights saves next to nothing, and is often the first layer, which suffers most.
_MIN_DYNAMIC_WEIGHTS = 256
_HYBRID_VERSIONS = {"CONV_2D": 5, "DEPTHWISE_CONV_2D": 6, "FULLY_CONNECTED": 9}
_PER_CHANNEL_DENSE_VERSION = 12
_FLOAT16_VERSION = 3


def quantize_dynamic(graph: EditableGraph, *, per_channel_dense: bool) -> EditableGraph:
    """Store the larger layers' weights as int8. Activations are quantised at run time.

    `per_channel_dense` gives dense layers a scale for each channel, which tflite-runtime 2.14 cannot load.
    """
    ops = []
    for original in graph.ops:
        op = copy.copy(original)
        op.subgraphs = [quantize_dynamic(sub, per_channel_dense=per_channel_dense) for sub in op.subgraphs]
        if op.has_weights and op.inputs[1].data.size >= _MIN_DYNAMIC_WEIGHTS:
            axis: int | None = WEIGHTED[op.kind]
            op.version = max(op.version, _HYBRID_VERSIONS[op.kind])
            if op.kind == "FULLY_CONNECTED":
                op.options = copy.copy(op.options)
                op.options.asymmetricQuantizeInputs = True
                axis, op.version = (
                    (axis, _PER_CHANNEL_DENSE_VERSION) if per_channel_dense else (None, op.version)
                )
            op.inputs = [op.inputs[0], int8_weights(op.inputs[1].data, axis), *op.inputs[2:]]
        ops.append(op)
    return EditableGraph(graph.inputs, graph.outputs, ops)


def quantize_float16(graph: EditableGraph) -> EditableGraph:
    """Halve the weights in the file. The interpreter widens them once and computes in float32."""
    ops = []
    for original in graph.ops:
        op = copy.copy(original)
        op.subgraphs = [quantize_float16(subgraph) for subgraph in op.subgraphs]
        if op.has_weights:
            weights = op.inputs[1]
            if np.abs(weights.data).max() > np.finfo(np.float16).max:
                raise EcgEdgeError(
                    f"{op.outputs[0].name} has weights too large for float16: use --quantize none"
                )
            op.inputs = [op.inputs[0], weights.like(name=""), *op.inputs[2:]]
            ops.append(
                Op("DEQUANTIZE", [constant(weights.data, np.float16)], [op.inputs[1]], None, _FLOAT16_VERSION)
            )
        ops.append(op)
    return EditableGraph(graph.inputs, graph.outputs, ops)
