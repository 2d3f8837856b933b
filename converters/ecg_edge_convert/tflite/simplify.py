"""Removing the shape arithmetic and unfused operators that TensorFlow's converter leaves for an open batch.

Each operator that goes is one rounding fewer in int8, and static shapes let XNNPACK take the whole graph.
"""

import copy

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from ecg_edge_convert.tflite.graph import WEIGHTED, EditableGraph, Op, Tensor, constant
from ecg_edge_convert.tflite.tracing import measure_shapes

_RESHAPES = ("RESHAPE", "EXPAND_DIMS", "SQUEEZE")
_NO_ACTIVATION = schema.ActivationFunctionType.NONE


def _become_reshape(op: Op, source: Tensor) -> None:
    result = op.outputs[0]
    target = [-1 if axis == result.batch_axis else size for axis, size in enumerate(result.shape)]
    op.kind, op.inputs, op.options, op.version = "RESHAPE", [source, constant(target)], None, 1


def fix_shapes(graph: EditableGraph) -> None:
    """Give each reshape a constant target, with -1 on the one axis that grows with the batch."""
    single, double = measure_shapes(graph, 1), measure_shapes(graph, 2)
    growing = {t: [i for i, size in enumerate(shape) if size != double[t][i]] for t, shape in single.items()}
    for tensor, shape in single.items():
        tensor.shape, tensor.batch_axis = shape, next(iter(growing[tensor]), None)
    for op in graph.ops:
        if op.kind in _RESHAPES and op.outputs[0].shape and len(growing[op.outputs[0]]) <= 1:
            _become_reshape(op, op.inputs[0])
    graph.prune_and_sort()


def simplify(graph: EditableGraph) -> None:
    for rewrite in (_merge_reshapes, _fold_dilation, _merge_reshapes, _fold_into_weights, _merge_reshapes):
        rewrite(graph)
        graph.prune_and_sort()


def _is_fixed_reshape(op: Op | None) -> bool:
    return op is not None and op.kind == "RESHAPE" and len(op.inputs) == 2 and op.inputs[1].data is not None


def _merge_reshapes(graph: EditableGraph) -> None:
    """Join reshapes that follow one another, and bypass those that change nothing."""
    producers = graph.producers()
    same: dict[Tensor, Tensor] = {}
    for op in graph.ops:
        op.inputs = [same.get(tensor, tensor) for tensor in op.inputs]
        if not _is_fixed_reshape(op):
            continue
        if _is_fixed_reshape(producers.get(op.inputs[0])):
            op.inputs[0] = producers[op.inputs[0]].inputs[0]
        source, result = op.inputs[0], op.outputs[0]
        if (source.shape, source.batch_axis) == (result.shape, result.batch_axis):
            same[result] = source


def _fold_dilation(graph: EditableGraph) -> None:
    """Turn each dilated Conv1D back into one convolution.

    It arrives as space-to-batch, reshape, convolution, reshape and batch-to-space.
    """
    producers = graph.producers()
    for last in [op for op in graph.ops if op.kind == "BATCH_TO_SPACE_ND"]:
        chain = [last]
        while len(chain) < 5 and chain[0].inputs[0] in producers:
            chain.insert(0, producers[chain[0].inputs[0]])
        kinds = [op.kind.removeprefix("DEPTHWISE_") for op in chain]
        if kinds != ["SPACE_TO_BATCH_ND", "RESHAPE", "CONV_2D", "RESHAPE", "BATCH_TO_SPACE_ND"]:
            continue
        first, convolution = chain[0], chain[2]
        source, result, settings = first.inputs[0], last.outputs[0], copy.copy(convolution.options)
        if (
            len(source.shape) != 3
            or source.shape[0] != 1
            or any(entry.data is None for entry in first.inputs[1:] + last.inputs[1:])
        ):
            continue
        dilation, (before, after) = int(first.inputs[1].data[0]), first.inputs[2].data[0]
        crop_before, crop_after = last.inputs[2].data[0]
        after -= crop_after  # that much was added only to fill the last block
        if crop_before or after < 0 or settings.padding != schema.Padding.VALID or settings.strideW != 1:
            continue
        batch, length, channels = source.shape
        image = source.like(name="", shape=(batch, 1, length, channels))
        graph.ops.append(Op("RESHAPE", [source, constant([-1, 1, length, channels])], [image]))
        if result.shape[1] == length and before == (before + after) // 2:
            settings.padding = schema.Padding.SAME
        elif before or after:
            padded = image.like(shape=(batch, 1, int(before + length + after), channels))
            graph.ops.append(
                Op("PAD", [image, constant([[0, 0], [0, 0], [before, after], [0, 0]])], [padded])
            )
            image = padded
        settings.dilationWFactor = dilation
        convolved = convolution.outputs[0].like(shape=(batch, 1, *result.shape[1:]))
        version = 2 if convolution.kind == "DEPTHWISE_CONV_2D" else 1
        graph.ops.append(
            Op(convolution.kind, [image, *convolution.inputs[1:]], [convolved], settings, version)
        )
        _become_reshape(last, convolved)


def _weighted_source(graph: EditableGraph, tensor: Tensor) -> Op | None:
    """The weighted operator, still without activation, that feeds only `tensor`, through reshapes."""
    producers, consumers, path = graph.producers(), graph.consumers(), [tensor]
    while _is_fixed_reshape(producers.get(path[-1])):
        path.append(producers[path[-1]].inputs[0])
    op = producers.get(path[-1])
    if op is None or not op.has_weights or op.options.fusedActivationFunction != _NO_ACTIVATION:
        return None
    shared = any(len(consumers[entry]) > 1 or entry in graph.outputs for entry in path)
    return None if shared or any(entry.shape[-1:] != tensor.shape[-1:] for entry in path) else op


def _fold_into_weights(graph: EditableGraph) -> None:
    """Fold a bias, a batch normalisation or a ReLU into the weighted operator before it."""
    for op in graph.ops:
        if op.kind not in ("ADD", "MUL", "RELU", "RELU6") or op.outputs[0].shape != op.inputs[0].shape:
            continue
        if (weighted := _weighted_source(graph, op.inputs[0])) is None:
            continue
        if op.kind in ("ADD", "MUL"):
            factor, channels = op.inputs[1].data, op.outputs[0].shape[-1]
            if factor is None or not (factor.size == 1 or factor.size == factor.shape[-1] == channels):
                continue
            factor, weights = np.broadcast_to(factor.ravel(), channels), weighted.inputs[1].data
            bias = weighted.bias.data if weighted.bias else np.zeros(channels)
            if op.kind == "MUL":
                others = [axis for axis in range(weights.ndim) if axis != WEIGHTED[weighted.kind]]
                weights, bias = weights * np.expand_dims(factor, others), bias * factor
            else:
                bias = bias + factor
            weighted.inputs[1:] = [constant(weights, np.float32), constant(bias, np.float32)]
            weighted.options.fusedActivationFunction = op.options.fusedActivationFunction
        else:
            weighted.options.fusedActivationFunction = getattr(schema.ActivationFunctionType, op.kind)
        weighted.outputs[0].name = f"{op.outputs[0].name};{weighted.outputs[0].name}"
        _become_reshape(op, op.inputs[0])
