"""Compiles a TFLite file into a graph for the kernels."""

import struct

import numpy as np

from ecg_edge.display import printable
from ecg_edge.errors import InputError
from ecg_edge.inference.native.arithmetic import CALCULATIONS, expect_same_scale
from ecg_edge.inference.native.graph import (
    Graph,
    GraphBuilder,
    Kind,
    Place,
    Planner,
    Value,
    place_whole_buffers,
)
from ecg_edge.inference.native.movement import MOVEMENTS
from ecg_edge.inference.native.tflite_file import (
    Network,
    Operator,
    StoredTensor,
    UnsupportedModelError,
    read_network,
)

OPERATORS = frozenset({*CALCULATIONS, *MOVEMENTS, "DEQUANTIZE"})


def _sources(op: Operator) -> list[StoredTensor]:
    """The inputs that hold the signal, as opposed to weights, axes and sizes."""
    if op.name in ("ADD", "SUB", "MUL", "CONCATENATION", "PACK") or op.name not in OPERATORS:
        return op.inputs
    return [op.inputs[1 if op.name == "SPLIT" else 0]]


def _needed_operators(network: Network) -> list[Operator]:
    """Those that the first output depends on, less any that only work out a shape, which is known."""
    wanted, needed = {network.outputs[0]}, []
    for op in reversed(network.operators):
        if wanted.intersection(op.outputs):
            needed.append(op)
            wanted.update(_sources(op))
    if missing := sorted({op.name for op in needed} - OPERATORS):
        raise UnsupportedModelError(f"the operator{'s' * (len(missing) > 1)} {', '.join(missing[:10])}")
    return needed[::-1]


def _value(tensor: StoredTensor, place: Place, user: str) -> Value:
    if tensor.dtype != "int8":
        raise UnsupportedModelError(f"{user} in {tensor.dtype}")
    if len(tensor.scales) != 1:
        raise UnsupportedModelError(f"{user} on a tensor that has no single scale")
    scale, zero_point = float(tensor.scales[0]), int(tensor.zero_points[0])
    limits = np.finfo(np.float32)
    if not (limits.tiny <= scale <= limits.max and -128 <= zero_point <= 127):
        raise ValueError(f"{user} has the scale {scale} and the zero point {zero_point}")
    return Value(place, scale, zero_point)


class _Compiler:
    def __init__(self, network: Network) -> None:
        self._network, self._builder = network, GraphBuilder()
        self._values: dict[StoredTensor, Value] = {}

    def _allocate(self, tensor: StoredTensor, user: str) -> Value:
        self._values[tensor] = _value(tensor, self._builder.allocate(tensor.shape), user)
        return self._values[tensor]

    def _input(self, tensor: StoredTensor, operators: list[Operator]) -> Value:
        """The runner quantises every input, so a float one takes the scale of its QUANTIZE."""
        readers = [op for op in operators if tensor in op.inputs]
        if tensor.dtype == "float32" and [op.name for op in readers] == ["QUANTIZE"]:
            self._values[tensor] = self._allocate(readers[0].outputs[0], "an input")
            operators.remove(readers[0])
            return self._values[tensor]
        return self._allocate(tensor, readers[0].name if readers else "an input")

    def _source(self, tensor: StoredTensor, op: Operator) -> Value:
        if tensor.dtype != "int8" and not (op.name == "QUANTIZE" and tensor in self._values):
            raise UnsupportedModelError(f"{op.name} in {tensor.dtype}")
        if tensor not in self._values:
            if not tensor.content.size:
                raise ValueError(f"{op.name} reads a tensor that nothing has written")
            place = self._allocate(tensor, op.name).place
            self._builder.add(Kind.CONSTANT, place.reshape(-1), table=tensor.values().tobytes())
        return self._values[tensor]

    def _add(self, op: Operator) -> None:
        sources = [self._source(tensor, op) for tensor in _sources(op)]
        if op.name == "DEQUANTIZE":  # the counts stay as they are, for the runner or a QUANTIZE to convert
            if op.outputs[0].dtype != "float32":
                raise UnsupportedModelError(f"DEQUANTIZE to {op.outputs[0].dtype}")
            self._values[op.outputs[0]] = sources[0]
        elif op.name in CALCULATIONS:
            CALCULATIONS[op.name](self._builder, op, self._allocate(op.outputs[0], op.name), *sources)
        else:
            for tensor, place in zip(
                op.outputs, MOVEMENTS[op.name](self._builder, op, *sources), strict=True
            ):
                if not isinstance(place, np.ndarray) or place.shape != tensor.shape or not place.size:
                    raise ValueError(f"{op.name} gives the shape {place.shape}, not {tensor.shape}")
                self._values[tensor] = _value(tensor, self._builder.contiguous(place), op.name)
                for source in sources:
                    expect_same_scale(op, self._values[tensor], source)

    def compile(self, plan: Planner) -> Graph:
        operators = _needed_operators(self._network)
        inputs = [self._input(tensor, operators) for tensor in self._network.inputs]
        for op in operators:
            self._add(op)
        if not inputs or self._network.outputs[0] not in self._values:
            raise ValueError("it has no input, or nothing writes its output")
        output = self._values[self._network.outputs[0]]
        if any(value.place.shape[:1] != (1,) for value in (*inputs, output)):
            raise UnsupportedModelError("inputs or outputs whose first axis is not that of a single row")
        return self._builder.finish(inputs, output, plan)


def compile_graph(model: bytes | Network, plan: Planner = place_whole_buffers) -> Graph:
    """The graph for the first output of a TFLite file, or of a network that has been read from one.

    Raises UnsupportedModelError, naming what the kernels lack, or InputError if the file is malformed.
    """
    try:
        with np.errstate(all="ignore"):  # extreme scales overflow, and are then refused or saturate
            return _Compiler(model if isinstance(model, Network) else read_network(model)).compile(plan)
    except UnsupportedModelError:
        raise
    # Contradictory shapes, axes and operand counts surface as these, mostly from NumPy's own checks.
    except (ValueError, IndexError, TypeError, ArithmeticError, struct.error) as error:
        raise InputError(
            f"native cannot load the model, which is malformed ({printable(str(error))}): convert it again"
        ) from error
