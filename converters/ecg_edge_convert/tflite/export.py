"""From a cut TensorFlow graph to TFLite files."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import tensorflow as tf

from ecg_edge.errors import EcgEdgeError
from ecg_edge.inference.backends import open_runner
from ecg_edge_convert.gate.candidate import Candidate, TensorLink, step_losses
from ecg_edge_convert.recurrent.cutting import CutGraph
from ecg_edge_convert.request import ConversionRequest
from ecg_edge_convert.tflite.compatibility import MICRO_OPERATORS, beyond_legacy
from ecg_edge_convert.tflite.flatbuffer import read_graph, write_graph
from ecg_edge_convert.tflite.graph import RECURRENT, WEIGHTED, EditableGraph, Op
from ecg_edge_convert.tflite.integer import float_operators, quantize_integer
from ecg_edge_convert.tflite.loops import expand_loops
from ecg_edge_convert.tflite.ranges import measure_ranges
from ecg_edge_convert.tflite.simplify import fix_shapes, simplify
from ecg_edge_convert.tflite.tracing import trace
from ecg_edge_convert.tflite.weights import quantize_dynamic, quantize_float16

_CLIPPED_SHARES = (0.0, 0.002, 0.02)
_CLIPPING_MUST_GAIN = 1.5
"""Clipping is used only if it divides the mean error by at least this."""
_CALIBRATION_PRODUCTS = 5e9
"""Calibration takes as many rows as fit into this many multiplications."""
_MIN_CALIBRATION_ROWS = 128


def _stock_convert(cut: CutGraph) -> EditableGraph:
    converter = tf.lite.TFLiteConverter.from_concrete_functions([cut.function])
    converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS]
    try:
        return read_graph(converter.convert())
    except EcgEdgeError:
        raise
    except Exception as error:  # its ConverterError is private, and it raises others too
        missing = sorted(set(re.findall(r"'tf\.(\w+)' op is neither", str(error))))
        first = re.split(r"error: ", str(error), maxsplit=1)[-1].partition("\n")[0][:300]
        cause = f"TFLite has no built-in operator for {', '.join(missing)}" if missing else first
        raise EcgEdgeError(f"{cause}: replace that layer, or try --to onnx") from error


def float_graph(cut: CutGraph) -> EditableGraph:
    """The whole model in float, with a RECURRENT stand-in for each loop that was cut out."""
    graph = _stock_convert(cut)
    count = len(cut.input_names)
    fix_shapes(graph)
    simplify(graph)
    for loop, source, result in zip(cut.loops, graph.outputs[1:], graph.inputs[count:], strict=True):
        result.name = loop.name
        graph.ops.append(Op(RECURRENT, [source], [result], loop))
    graph = EditableGraph(graph.inputs[:count], graph.outputs[:1], graph.ops)
    graph.prune_and_sort()
    for tensor, name in zip(graph.inputs, cut.input_names, strict=True):
        tensor.name = name
    return graph


def _products(graph: EditableGraph) -> int:
    """Roughly, the multiplications in one row."""
    total = 1
    for op in graph.ops:
        if op.kind == RECURRENT:
            total += op.options.steps * (op.options.cell.kernel.size + op.options.cell.recurrent_kernel.size)
        elif op.kind in WEIGHTED:
            total += math.prod(op.inputs[1].shape) * math.prod(op.outputs[0].shape[:-1])
    return total


def _layer_losses(
    exact: EditableGraph, rounded: EditableGraph, inputs: Sequence[np.ndarray]
) -> dict[str, float]:
    def run(graph: EditableGraph) -> dict[str, np.ndarray]:
        rows = [{t.name: values for t, values in row.items() if t.name} for row in trace(graph, inputs)]
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}

    steps = [TensorLink([], tensor.name) for tensor in exact.inputs]
    steps += [
        TensorLink([t.name for t in op.inputs if t], result.name) for op in exact.ops for result in op.outputs
    ]
    return step_losses(steps, run(expand_loops(exact)), run(rounded))


def _candidate(
    exact: EditableGraph,
    graph: EditableGraph,
    request: ConversionRequest,
    *,
    open_batch: bool,
    **settings: object,
) -> Candidate:
    """Write a graph as a file for the gate, after checking that the target can run its operators."""
    newer = beyond_legacy(graph)
    operators = {op.kind for op in graph.all_ops()}
    if request.micro and (absent := sorted(operators - MICRO_OPERATORS)):
        raise EcgEdgeError(
            f"TFLite Micro has no {', '.join(absent)}: replace that layer, or write a .tflite file"
        )
    if newer and request.portable and not request.micro:
        raise EcgEdgeError(
            f"the model needs {', '.join(newer)}, which tflite-runtime 2.14 lacks: "
            "use --target pi64 to convert for LiteRT alone"
        )
    in_float = float_operators(graph) if request.quantize == "int8" else []
    # The passes match tensors by name, so the output gets its public one only in the file.
    output, name = graph.outputs[0], graph.outputs[0].name
    output.name = "output_0" if any(tensor.name == "output" for tensor in graph.inputs) else "output"
    content = write_graph(graph)
    output.name = name
    return Candidate(
        content,
        # Float kernels may round differently at another batch size; integer ones cannot.
        batched=open_batch and request.quantize == "int8" and not in_float,
        operators=sorted(operators),
        settings=settings,
        notes=[f"left in float, for want of an integer kernel: {', '.join(in_float)}"] if in_float else [],
        layer_losses=partial(_layer_losses, exact, graph),
    )


def _best_clipping(
    exact: EditableGraph, quantized: Callable[..., EditableGraph], calibration: Sequence[np.ndarray]
) -> float:
    """The share of the calibration rows whose outliers should saturate, by the error that results.

    Saturating leaves finer steps for the other rows, at some risk on new patients.
    """

    def run(graph: EditableGraph) -> np.ndarray:
        return open_runner(write_graph(graph), "tflite").run(calibration)

    wanted = run(expand_loops(exact))
    errors = {
        share: float(np.abs(run(quantized(clipped_share=share)) - wanted).mean()) for share in _CLIPPED_SHARES
    }
    errors[0.0] /= _CLIPPING_MUST_GAIN
    return min(errors, key=errors.__getitem__)


def export_tflite(
    cut: CutGraph, request: ConversionRequest, calibration: Sequence[np.ndarray]
) -> Iterator[Candidate]:
    """Files to offer to the parity gate, the most thoroughly quantised first."""
    if cut.uncut and request.quantize == "int8":
        raise EcgEdgeError(
            f"a TFLite file cannot hold {cut.uncut[0]} in int8, since it is masked, has a custom cell, or "
            "passes state to or from another layer: use --quantize dynamic, which keeps int8 weights"
        )
    exact = float_graph(cut)
    offer = partial(_candidate, exact, request=request, open_batch=cut.open_batch)
    if request.quantize == "none":
        yield offer(expand_loops(exact))
    elif request.quantize == "float16":
        yield offer(quantize_float16(expand_loops(exact)))
    elif request.quantize == "dynamic":
        yield offer(quantize_dynamic(expand_loops(exact), per_channel_dense=not request.portable))
    else:
        rows = max(_MIN_CALIBRATION_ROWS, int(_CALIBRATION_PRODUCTS / _products(exact)))
        calibration = [values[:rows] for values in calibration]
        ranges = measure_ranges(exact, calibration)
        for activations in request.activation_choices(recurrent=bool(cut.loops)):
            quantized = partial(quantize_integer, exact, ranges, activations=activations, micro=request.micro)
            share = 0.0 if activations == "16" else _best_clipping(exact, quantized, calibration)
            yield offer(quantized(clipped_share=share), activations=activations, clipped_share=share)
