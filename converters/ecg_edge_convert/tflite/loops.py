"""Recurrent layers as WHILE loops of built-in operators, in float or in integers.

In integers the weights are int8 and the state and gates int16: an 8-bit state stops moving when a step
changes it by less than half a level. Shapes stay static, and no state outlives a call. A WHILE copies what it
carries on every turn, so a long sequence runs as an outer loop over blocks and an inner loop over steps.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from ecg_edge_convert.recurrent.cells import HARD_SIGMOID_SLOPES, NumpyArithmetic
from ecg_edge_convert.tflite.graph import RECURRENT, EditableGraph, Op, Tensor, constant, options
from ecg_edge_convert.tflite.grids import (
    HEADROOM,
    grid,
    grid_of,
    integer_constant,
    integer_parameters,
    unit_grid,
)

_SINGLE_LOOP_STEPS = 32
# Behind a tanh, a memory's rare large values make no difference and may saturate. Its range is then cut to
# the larger of this value and this share of its peak.
_MEMORY_RANGE, _MEMORY_SHARE = 32.0, 0.4
_UNIT_ACTIVATIONS = {"tanh": "TANH", "sigmoid": "LOGISTIC"}
_TIME, _BATCH, _FEATURES = range(3)

Body = Callable[["_Builder", Tensor, list[Tensor]], tuple[Tensor, list[Tensor]]]


def _resized(tensor: Tensor, axis: int, size: int) -> Tensor:
    return tensor.like(name="", shape=(*tensor.shape[:axis], size, *tensor.shape[axis + 1 :]))


class _Builder:
    """A cell's `Arithmetic` that appends TFLite operators: in int16 with a `calibration`, else in float."""

    def __init__(self, calibration: NumpyArithmetic | None) -> None:
        self.calibration = calibration
        self.ops: list[Op] = []

    def emit(self, kind: str, inputs: list[Any], output: Tensor, settings: Any = None) -> Tensor:
        self.ops.append(Op(kind, inputs, [output], settings))
        return output

    def ranged(self, shape: tuple[int, ...], peak: float) -> Tensor:
        """A new tensor that holds values up to `peak` in size."""
        return Tensor(
            "", shape, batch_axis=_BATCH, **({} if self.calibration is None else grid(-peak, peak, np.int16))
        )

    def result(self, name: str, shape: tuple[int, ...]) -> Tensor:
        """A new tensor for the cell's result of this name, with its calibrated range and some room."""
        return self.ranged(
            shape, HEADROOM * max(self.calibration.peaks[name], 1.0) if self.calibration else 0.0
        )

    def number(self, value: float) -> Tensor:
        if self.calibration is None:
            return constant([value], np.float32)
        return integer_constant(np.array([value]), grid(0, value or 1.0, np.int16))

    def dense(self, name: str, values: Tensor, kernel: np.ndarray, bias: np.ndarray | None) -> Tensor:
        parameters = [constant(kernel.T, np.float32), None if bias is None else constant(bias, np.float32)]
        output = self.result(name, (*values.shape[:-1], kernel.shape[1]))
        self.emit(
            "FULLY_CONNECTED", [values, *parameters], output, options("FullyConnected", keepNumDims=True)
        )
        self.ops[-1].version = 6
        if self.calibration is not None:
            self.ops[-1].inputs[1:] = integer_parameters(self.ops[-1], values, self.calibration.moments[name])
        return output

    def combine(self, name: str, kind: str, left: Tensor, right: Tensor) -> Tensor:
        settings = options("Mul") if kind == "MUL" else options(kind.title(), potScaleInt16=False)
        return self.emit(kind, [left, right], self.result(name, left.shape), settings)

    def activate(self, name: str, activation: str, values: Tensor) -> Tensor:
        if kind := _UNIT_ACTIVATIONS.get(activation):
            fields = {} if self.calibration is None else unit_grid(kind, np.int16)
            return self.emit(kind, [values], Tensor("", values.shape, **fields))
        if activation == "relu":
            return self.emit("RELU", [values], self.result(name, values.shape))
        if slope := HARD_SIGMOID_SLOPES.get(activation):  # as ReLU6(6 slope x + 3) / 6
            stretched = self._product(values, self.number(6 * slope), 4)
            relu6 = schema.ActivationFunctionType.RELU6
            clip = options("Add", potScaleInt16=False, fusedActivationFunction=relu6)
            clipped = self.emit("ADD", [stretched, self.number(3)], self.ranged(values.shape, 6), clip)
            return self.combine(name, "MUL", clipped, self.number(1 / 6))
        return values

    def update_memory(
        self, keep_gate: Tensor, memory: Tensor, added: Tensor, activation: str
    ) -> tuple[Tensor, Tensor]:
        """In int16, each unit's memory is stored as a share of that unit's own range.

        A slow unit moves by tiny steps, which the range of the layer's largest memory would round away.
        """
        if self.calibration is None:
            memory = self.combine("memory", "ADD", self.combine("kept", "MUL", keep_gate, memory), added)
            return memory, self.activate("activated", activation, memory)
        peaks = np.maximum(self.calibration.memory_peaks, 1.0)
        ranges = HEADROOM * peaks
        if activation == "tanh":
            ranges = np.minimum(ranges, np.maximum(_MEMORY_RANGE, _MEMORY_SHARE * peaks))
        terms = [self._product(keep_gate, memory, 1.0), self._scaled(added, 1 / ranges, 1.0)]
        memory = self.emit("ADD", terms, terms[0].like(), options("Add", potScaleInt16=False))
        return memory, self.activate("activated", activation, self._scaled(memory, ranges, ranges.max()))

    def _product(self, left: Tensor, right: Tensor, peak: float) -> Tensor:
        return self.emit("MUL", [left, right], self.ranged(left.shape, peak), options("Mul"))

    def _scaled(self, values: Tensor, factors: np.ndarray, peak: float) -> Tensor:
        return self._product(values, integer_constant(factors, grid(0, factors.max(), np.int16)), peak)

    def split(self, values: Tensor, sizes: Sequence[int], axis: int = _FEATURES) -> list[Tensor]:
        parts = [_resized(values, axis, size) for size in sizes]
        settings = options("SplitV", numSplits=len(sizes))
        self.ops.append(Op("SPLIT_V", [values, constant(sizes), constant(axis)], parts, settings))
        return parts

    def join(self, first: Tensor, second: Tensor) -> Tensor:
        output = _resized(first, _TIME, first.shape[_TIME] + second.shape[_TIME])
        return self.emit("CONCATENATION", [first, second], output, options("Concatenation", axis=_TIME))

    def pad(self, values: Tensor, steps: int, features: int) -> Tensor:
        extra = [[0, steps - values.shape[_TIME]], [0, 0], [0, features - values.shape[_FEATURES]]]
        output = _resized(_resized(values, _TIME, steps), _FEATURES, features)
        return self.emit("PAD", [values, constant(extra)], output)

    def leading_part(self, values: Tensor, output: Tensor) -> Tensor:
        """The first steps and features of `values`, as many as `output` has, for the whole batch."""
        bounds = [constant([0, 0, 0]), constant(output.shape), constant([1, 1, 1])]
        return self.emit(
            "STRIDED_SLICE", [values, *bounds], output, options("StridedSlice", endMask=1 << _BATCH)
        )

    def zeros(self, like: Tensor, steps: int, batch_from: Tensor) -> Tensor:
        """A tensor of zeros on the grid of `like`, with the batch size of `batch_from`.

        FILL would need a computed shape. Zeroing one column and padding it keeps the shapes static for any
        batch.
        """
        column = self.leading_part(batch_from, _resized(_resized(batch_from, _TIME, 1), _FEATURES, 1))
        zeroed = self.emit("MUL", [column, self.number(0)], column.like(**grid_of(like)), options("Mul"))
        return self.pad(zeroed, steps, like.shape[_FEATURES])

    def scan(
        self, sequence: Tensor, stride: int, states: list[Tensor], body: Body
    ) -> tuple[Tensor, list[Tensor]]:
        """Run `body` on each `stride` steps of a sequence. Return its joined outputs and the last states.

        A WHILE's tensors must keep their shapes, so both sequences rotate: each turn moves the input's head
        to its end, and drops the head of the outputs to append the new ones.
        """
        steps = sequence.shape[_TIME]
        if steps == stride:
            return body(self, sequence, states)
        carried = [constant([0]), sequence, self.zeros(states[0], steps, sequence), *states]
        inner = _Builder(self.calibration)
        turn, queue, outputs, *before = inputs = [tensor.like(name="") for tensor in carried]
        head, tail = inner.split(queue, [stride, steps - stride], _TIME)
        produced, after = body(inner, head, before)
        _, kept = inner.split(outputs, [stride, steps - stride], _TIME)
        next_turn = inner.emit("ADD", [turn, constant([1])], turn.like(), options("Add"))
        results = [next_turn, inner.join(tail, head), inner.join(kept, produced), *after]
        tested, more = [tensor.like() for tensor in inputs], Tensor("", (1,), np.bool_)
        condition = EditableGraph(
            tested, [more], [Op("LESS", [tested[0], constant([steps // stride])], [more])]
        )
        finals = [tensor.like() for tensor in inputs]
        subgraphs = [condition, EditableGraph(inputs, results, inner.ops)]
        self.ops.append(Op("WHILE", carried, finals, options("While"), subgraphs=subgraphs))
        return finals[2], finals[3:]


def _block_steps(steps: int) -> int:
    """The steps in one turn of the outer loop.

    That is near the square root of all steps, which copies least, and wastes few steps on padding.
    """
    if steps <= _SINGLE_LOOP_STEPS:
        return steps
    root = math.isqrt(steps)
    return min(range(root // 2 + 1, root + 2), key=lambda size: (-steps % size, -size))


def build_loop(op: Op, source: Tensor, calibration: NumpyArithmetic | None = None) -> tuple[list[Op], Tensor]:
    """Operators that run a RECURRENT stand-in on `source`, and their output."""
    cell, steps, batch = op.options.cell, op.options.steps, source.shape[_BATCH]

    def step(builder: _Builder, projected: Tensor, states: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        states = cell.step(builder, projected, states)
        return states[0], states

    def block(builder: _Builder, inputs: Tensor, states: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        return builder.scan(cell.project(builder, inputs), 1, states, step)

    # A state must enter a step on the grid that it leaves on, which a trial step reveals.
    trial = _Builder(calibration)
    blanks = [trial.result(name, (1, batch, cell.units)) for name in cell.state_names]
    _, templates = step(trial, cell.project(trial, _resized(source, _TIME, 1)), blanks)

    builder, size = _Builder(calibration), _block_steps(steps)
    padded = builder.pad(source, steps + -steps % size, source.shape[_FEATURES]) if steps % size else source
    output, _ = builder.scan(
        padded, size, [builder.zeros(template, 1, source) for template in templates], block
    )
    if padded is not source:
        output = builder.leading_part(output, _resized(output, _TIME, steps))
    output.name = op.outputs[0].name
    return builder.ops, output


def expand_loops(graph: EditableGraph) -> EditableGraph:
    """The float graph with real loops for its stand-ins. It shares the original's tensors."""
    ops = []
    for op in graph.ops:
        if op.kind != RECURRENT:
            ops.append(op)
            continue
        built, output = build_loop(op, op.inputs[0])
        built[-1].outputs = [op.outputs[0] if tensor is output else tensor for tensor in built[-1].outputs]
        ops.extend(built)
    return EditableGraph(graph.inputs, graph.outputs, ops)
