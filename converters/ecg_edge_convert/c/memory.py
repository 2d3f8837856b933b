"""Compiles a network to need little RAM. The results are the same bytes as the desktop's graph gives.

Layers that treat each row of an input alike become a graph of their own, which the engine runs on one row at
a time. And long steps are cut into pieces, so that a step's output can take the place of the input that it
has already read.
"""

import math
import random
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ecg_edge.inference.native import compile_graph
from ecg_edge.inference.native.graph import Buffer, Graph, KernelStep, Kind, View
from ecg_edge.inference.native.tflite_file import Network, Operator, StoredTensor, read_network

_SMALL_ARENA = 8192  # bytes; the screening model's features need more than this anyway
_PIECE = 1024  # bytes of output
_MOST_BUFFERS = 200  # beyond this, the search for an order would take minutes
_ORDERS = 300
_CUT_BY_CHANNELS = (Kind.FILL, Kind.COPY, Kind.LOOKUP, Kind.ADD, Kind.MULTIPLY)
_NOWHERE = 1 << 40


def compile_small(model: bytes, by_rows: int | None = None) -> tuple[Graph, Graph | None]:
    """The graph, and the row layers of the input number `by_rows` if it has any that shrink it."""
    compile_graph(model)  # refuses a malformed file, so that what follows need not
    network, layers = read_network(model), None
    if by_rows is not None:
        network, layers = _split_row_layers(network, by_rows)
    graph = compile_graph(network)
    if graph.arena_size > _SMALL_ARENA:
        graph = min(graph, compile_graph(network, _overlap_buffers), key=lambda each: each.arena_size)
    return graph, compile_graph(layers) if layers else None


# ---- Row layers ----


def _row_axis(tensor: StoredTensor) -> int:
    """The outermost axis that is longer than one."""
    return next((axis for axis, size in enumerate(tensor.shape) if size > 1), 0)


def _keeps_rows_apart(op: Operator, rows: int) -> bool:
    source, result = op.inputs[0], op.outputs[0]
    axis = _row_axis(source)
    if len(op.outputs) > 1 or result.dtype != "int8" or result.shape[_row_axis(result) :][:1] != (rows,):
        return False
    if op.name in ("CONV_2D", "DEPTHWISE_CONV_2D"):
        return axis in (1, 2) and axis == _row_axis(result) and op.inputs[1].shape[axis] == 1
    if op.name == "FULLY_CONNECTED":
        return math.prod(source.shape) // rows % op.inputs[1].shape[1] == 0
    return op.name in ("RESHAPE", "EXPAND_DIMS", "SQUEEZE", "QUANTIZE", "RELU", "RELU6", "LEAKY_RELU")


def _one_row(tensor: StoredTensor) -> StoredTensor:
    axis = _row_axis(tensor)
    return replace(tensor, shape=(*tensor.shape[:axis], 1, *tensor.shape[axis + 1 :]))


def _split_row_layers(network: Network, index: int) -> tuple[Network, Network | None]:
    """The network without an input's row layers, and those layers as a network for one row."""
    tensors, chain = [network.inputs[index]], []
    rows = tensors[0].shape[_row_axis(tensors[0])]
    while tensors[-1] not in network.outputs:
        readers = [op for op in network.operators if tensors[-1] in op.inputs and op.name != "SHAPE"]
        if len(readers) != 1 or readers[0].inputs[0] is not tensors[-1]:
            break
        if not _keeps_rows_apart(readers[0], rows):
            break
        chain.append(readers[0])
        tensors.append(readers[0].outputs[0])
    # The layers end at the smallest tensor that can be an input, which takes a first axis of one.
    ends = [n for n, tensor in enumerate(tensors) if tensor.shape[0] == 1]
    length = min(ends, key=lambda n: math.prod(tensors[n].shape))
    if not length:
        return network, None
    single = [_one_row(tensor) for tensor in tensors[: length + 1]]
    layers = [
        replace(op, inputs=[single[n], *op.inputs[1:]], outputs=[single[n + 1]])
        for n, op in enumerate(chain[:length])
    ]
    inputs = [*network.inputs[:index], tensors[length], *network.inputs[index + 1 :]]
    rest = [op for op in network.operators if not any(op is each for each in chain[:length])]
    return Network(inputs, network.outputs, rest), Network(single[:1], single[-1:], layers)


# ---- Overlapping buffers ----


def _pieces(step: KernelStep) -> Iterator[KernelStep]:
    """The step, cut along the axis on which its output advances furthest."""
    output = step.views[0]
    if step.rows > 1 and abs(output.row_stride) > abs(output.column_stride):
        axis, strides = "rows", [view.row_stride for view in step.views]
    elif step.columns > 1 or step.kind not in _CUT_BY_CHANNELS:
        axis, strides = "columns", [view.column_stride for view in step.views]
    else:
        axis, strides = "channels", [1] * len(step.views)
    count = getattr(step, axis)
    # An even length keeps the kernels' tiles of two positions whole.
    length = 2 * math.ceil(count * _PIECE / (step.rows * step.columns * step.channels) / 2)
    for first in range(0, count, length):
        views = [
            view._replace(offset=view.offset + first * stride)
            for view, stride in zip(step.views, strides, strict=True)
        ]
        yield step._replace(views=views, **{axis: min(length, count - first)})


def _extent(step: KernelStep, view: View, reach: tuple[int, int] | None) -> tuple[int, int]:
    """From where to where in its buffer the step uses the view."""
    first, end = reach or (0, step.channels)
    travels = view.row_stride * (step.rows - 1), view.column_stride * (step.columns - 1)
    return (
        view.offset + first + sum(min(travel, 0) for travel in travels),
        view.offset + end + sum(max(travel, 0) for travel in travels),
    )


def _live_extents(
    steps: list[KernelStep], buffers: list[Buffer], inputs: list[Buffer], output: Buffer
) -> tuple[np.ndarray, np.ndarray]:
    """For each buffer and moment, the first byte that must be left alone and the end of those.

    The first moment is the writing of the inputs, the last is the reading of the output, and the others are
    the steps. An extent is held as its negated start and its end, so that the maximum of two covers both.
    """
    written, read = np.full((2, len(buffers), len(steps) + 2, 2), -_NOWHERE)
    number = {buffer: n for n, buffer in enumerate(buffers)}
    for buffer in inputs:
        written[number[buffer], 0] = 0, buffer.memory.size
    read[number[output], -1] = 0, output.memory.size
    for moment, step in enumerate(steps, 1):
        for n, view in enumerate(step.views):
            first, end = _extent(step, view, step.reach if n else None)
            extent = (read if n else written)[number[view.buffer], moment]
            np.maximum(extent, (-first, end), out=extent)
    written_so_far = np.maximum.accumulate(written, axis=1)
    still_to_be_read = np.maximum.accumulate(read[:, ::-1], axis=1)[:, ::-1]
    live = np.minimum(written_so_far, still_to_be_read)
    live[live.sum(axis=2) <= 0] = -_NOWHERE
    live = np.maximum(live, written)
    return -live[..., 0], live[..., 1]


def _overlap_buffers(steps: list[KernelStep], inputs: list[Buffer], output: Buffer) -> list[KernelStep]:
    """A planner. It gives each buffer the lowest start that it can have, and tries that in many orders."""
    steps = [piece for step in steps for piece in _pieces(step)]
    buffers = list(dict.fromkeys([*inputs, output, *(view.buffer for step in steps for view in step.views)]))
    firsts, ends = _live_extents(steps, buffers, inputs, output)
    # For each buffer: the others that it can meet, and the distances from their starts at which it would.
    clashes = []
    for own in range(len(buffers)):
        lows, highs = (firsts - ends[own]).min(axis=1).tolist(), (ends - firsts[own]).max(axis=1).tolist()
        clashes.append(
            [(n, *span) for n, span in enumerate(zip(lows, highs, strict=True)) if span[0] < span[1]]
        )

    def place(order: list[int]) -> dict[int, int]:
        starts: dict[int, int] = {}
        for own in order:
            start = 0
            for low, high in sorted(
                (starts[n] + a, starts[n] + b) for n, a, b in clashes[own] if n in starts
            ):
                start = high if low < start < high else start
            starts[own] = start
        return starts

    def arena_size(starts: dict[int, int]) -> int:
        return max(start + buffers[n].memory.size for n, start in starts.items())

    draw = random.Random(0).random
    tries = _ORDERS if len(buffers) <= _MOST_BUFFERS else 1
    orders = (
        sorted(range(len(buffers)), key=lambda n: -buffers[n].memory.size * draw()) for _ in range(tries)
    )
    for n, start in min(map(place, orders), key=arena_size).items():
        buffers[n].start = start
    return steps
