"""Integer quantisation: int8 weights, with 8 or 16 bits chosen for each operator's activations."""

import copy
from collections import defaultdict
from typing import Any

import numpy as np

from ecg_edge_convert.tflite.compatibility import (
    INTEGER_VERSIONS,
    MICRO_WITHOUT_INT16,
    make_portable,
    set_integer_versions,
)
from ecg_edge_convert.tflite.graph import RECURRENT, EditableGraph, Op, Tensor
from ecg_edge_convert.tflite.grids import (
    HEADROOM,
    grid,
    grid_of,
    integer_constant,
    integer_parameters,
    unit_grid,
)
from ecg_edge_convert.tflite.loops import build_loop
from ecg_edge_convert.tflite.ranges import Ranges

# These operators only move or pick values, so the output keeps the input's grid.
_MOVING = {
    *("RESHAPE", "EXPAND_DIMS", "SQUEEZE", "TRANSPOSE", "PAD", "STRIDED_SLICE", "SLICE", "SPLIT", "SPLIT_V"),
    *("MAX_POOL_2D", "AVERAGE_POOL_2D", "REDUCE_MAX", "REDUCE_MIN", "GATHER", "TILE", "REVERSE_V2", "UNPACK"),
    *("SPACE_TO_BATCH_ND", "BATCH_TO_SPACE_ND", "BROADCAST_TO", "RESIZE_NEAREST_NEIGHBOR", "SHAPE"),
}
# These combine several inputs without rescaling, so the inputs must be on the output's grid.
_JOINING = {"CONCATENATION", "PACK", "MAXIMUM", "MINIMUM"}
_FIXED_OUTPUT_GRID = {"SOFTMAX", "LOGISTIC", "TANH"}
_CONVOLUTIONS = {"CONV_2D", "DEPTHWISE_CONV_2D"}
_FLOAT: dict[str, Any] = {"dtype": np.float32, "scale": None, "zero_point": 0}


def _is_float(tensor: Tensor | None) -> bool:
    return tensor is not None and tensor.dtype is np.float32


def _int8_ops(graph: EditableGraph, activations: str) -> set[Op]:
    """The operators that work in 8 bits. Under "mixed" those are the convolutions and what leads to them."""
    if activations != "mixed":
        return set(graph.ops if activations == "8" else ())
    in_int8, feeding = set[Op](), set[Tensor]()
    for op in reversed(graph.ops):
        if op.kind in _CONVOLUTIONS or feeding.intersection(op.outputs):
            in_int8.add(op)
            feeding.update(op.inputs)
    return in_int8


class _Quantizer:
    """Builds the integer graph an operator at a time, adding conversions where two grids meet."""

    def __init__(self, ranges: Ranges, clipped_share: float, micro: bool) -> None:
        self.ranges, self.clipped_share, self.micro = ranges, clipped_share, micro
        self.ops: list[Op] = []
        self.forms: dict[Tensor, list[Tensor]] = defaultdict(list)
        """The tensors that stand for each float one: first the computed one, then conversions of it."""

    def grid_for(self, tensor: Tensor, dtype: Any) -> dict[str, Any]:
        """The grid of this type that covers a constant's values, or a tensor's calibrated range."""
        if tensor.data is not None:
            return grid(float(tensor.data.min()), float(tensor.data.max()), dtype)
        if dtype is np.int8:
            return grid(*self.ranges.span(tensor, self.clipped_share), dtype)
        low, high = self.ranges.span(tensor)
        return grid(HEADROOM * low, HEADROOM * high, dtype)

    def on_grid(self, tensor: Tensor, fields: dict[str, Any]) -> Tensor:
        """The form of `tensor` on this grid. A conversion is added if there is none yet."""
        if tensor.data is not None:
            return tensor if fields == _FLOAT else integer_constant(tensor.data, fields)
        forms = self.forms[tensor]
        if found := next((form for form in forms if grid_of(form) == fields), None):
            return found
        forms.append(tensor.like(name="", **fields))
        self.ops.append(Op("DEQUANTIZE" if fields == _FLOAT else "QUANTIZE", [forms[0]], [forms[-1]]))
        return forms[-1]

    def as_type(self, tensor: Tensor, dtype: Any) -> Tensor:
        """The form of `tensor` in this type, on whichever grid it already has."""
        if dtype is np.float32:
            return self.on_grid(tensor, _FLOAT)
        found = next((form for form in self.forms[tensor] if form.dtype is dtype), None)
        return found or self.on_grid(tensor, self.grid_for(tensor, dtype))

    def working_type(self, op: Op, dtype: Any) -> Any:
        """The type that an operator will really run in: float where it has no integer kernel."""
        sources = [self.forms[t][0].dtype for t in op.inputs if _is_float(t) and t.data is None]
        if op.kind in _MOVING and sources:
            dtype = sources[0]
        supported = INTEGER_VERSIONS.get(op.kind, (None, None))[dtype is np.int16]
        if self.micro and dtype is np.int16 and op.kind in MICRO_WITHOUT_INT16:
            return np.float32
        weights_vary = op.kind in (*_CONVOLUTIONS, "FULLY_CONNECTED") and not op.has_weights
        return dtype if supported and sources and not weights_vary else np.float32

    def add(self, op: Op, dtype: Any) -> None:
        """Append the quantised form of a float operator, working in `dtype` if it can."""
        if op.kind == RECURRENT:
            built, output = build_loop(op, self.as_type(op.inputs[0], np.int16), self.ranges.loops[op])
            self.ops.extend(built)
            self.forms[op.outputs[0]].append(output)
            return
        dtype = self.working_type(op, dtype)
        settings, fields = copy.copy(op.options), None
        if dtype is not np.float32 and op.has_weights:
            source = self.as_type(op.inputs[0], dtype)
            means = self.ranges.channel_means.get(op.inputs[0])
            inputs = [source, *integer_parameters(op, source, self.ranges.moments.get(op), means)]
        elif dtype is not np.float32 and op.kind in _JOINING:
            fields = self.grid_for(op.outputs[0], dtype)
            inputs = [self.on_grid(tensor, fields) for tensor in op.inputs]
        else:
            inputs = [self.as_type(tensor, dtype) if _is_float(tensor) else tensor for tensor in op.inputs]
            if dtype is np.float32:
                fields = _FLOAT
            elif op.kind in _MOVING:
                fields = next(grid_of(tensor) for tensor in inputs if tensor.scale is not None)
            elif op.kind in _FIXED_OUTPUT_GRID:
                fields = unit_grid(op.kind, dtype)
        if op.kind in ("ADD", "SUB"):
            settings.potScaleInt16 = False
        outputs = [t.like(**(fields or self.grid_for(t, dtype))) if _is_float(t) else t for t in op.outputs]
        for tensor, output in zip(op.outputs, outputs, strict=True):
            self.forms[tensor].append(output)
        self.ops.append(Op(op.kind, inputs, outputs, settings, op.version, op.subgraphs))


def quantize_integer(
    graph: EditableGraph, ranges: Ranges, *, activations: str, clipped_share: float = 0.0, micro: bool = False
) -> EditableGraph:
    """Quantise a float graph. `activations` is "8", "mixed" or "16".

    The file takes and gives int8. Under "16" it uses float32, since 8 bits there would waste the precision.
    `clipped_share` is the share of calibration rows in which an 8-bit tensor may saturate.
    `micro` keeps to the kernels of TFLite Micro.
    """
    quantizer = _Quantizer(ranges, clipped_share, micro)
    for tensor in graph.inputs:
        quantizer.forms[tensor].append(
            tensor.like(**({} if activations == "16" else quantizer.grid_for(tensor, np.int8)))
        )
    in_int8 = _int8_ops(graph, activations)
    for op in graph.ops:
        quantizer.add(op, np.int8 if op in in_int8 else np.int16)
    (result,) = graph.outputs
    low, high = ranges.span(result)
    if activations == "16":
        fields = _FLOAT
    elif low >= 0 and high <= 1:  # probabilities can reach either end, whatever calibration saw
        fields = unit_grid("SOFTMAX", np.int8)
    else:
        fields = grid_of(quantizer.as_type(result, np.int8))
    output = quantizer.on_grid(result, fields)
    output.name = result.name
    quantized = EditableGraph(
        [quantizer.forms[tensor][0] for tensor in graph.inputs], [output], quantizer.ops
    )
    make_portable(quantized)
    set_integer_versions(quantized)
    return quantized


def float_operators(graph: EditableGraph) -> list[str]:
    """Kinds of operator that still compute in float."""
    ignored = {"QUANTIZE", "DEQUANTIZE", *_MOVING}
    return sorted({op.kind for op in graph.all_ops() if any(map(_is_float, op.inputs))} - ignored)
