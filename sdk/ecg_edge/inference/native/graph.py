"""Builds a graph in the format of core/models/ecg_graph.h, which explains each field.

A place in the arena is described by a NumPy array whose memory is never touched. Slicing, transposing and
broadcasting such an array give the start and strides that a step needs, and NumPy checks the bounds.
"""

import bisect
import itertools
import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ecg_edge.inference.native.tflite_file import UnsupportedModelError

LANES = 8
GROUP = 4
MAX_BYTES = 1 << 28
MAX_WORK = 1 << 30
MAX_STEPS = 20_000
MAX_BUFFERS = 2_000

_HEADER, _PORT, _STEP = struct.Struct("<4s4i"), struct.Struct("<3if"), struct.Struct("<22i")
_SCALE = np.dtype(
    [("bias", "<i4", LANES), ("multiplier", "<i4", LANES), ("left", "i1", LANES), ("right", "i1", LANES)]
)

Place = np.ndarray


class Kind(IntEnum):
    FILL = 0
    CONSTANT = 1
    COPY = 2
    LOOKUP = 3
    SOFTMAX = 4
    ADD = 5
    MULTIPLY = 6
    MAXIMUM = 7
    SUM = 8
    DEPTHWISE = 9
    CONVOLVE = 10


_ELEMENTWISE = (Kind.FILL, Kind.COPY, Kind.LOOKUP, Kind.ADD, Kind.MULTIPLY)


@dataclass(frozen=True)
class Value:
    """A tensor in the arena. Each count stands for (count - zero_point) * scale."""

    place: Place
    scale: float
    zero_point: int


@dataclass(frozen=True)
class Graph:
    """What the kernels run. Shapes are those of one row."""

    content: bytes
    arena_size: int
    input_shapes: list[tuple[int, ...]]
    output_shape: tuple[int, ...]


@dataclass(eq=False)
class Buffer:
    """A run of bytes in the arena. A planner sets its `start`."""

    memory: Place
    start: int = 0


class View(NamedTuple):
    """An `ecg_view`, before its buffer has been given a start."""

    buffer: Buffer
    offset: int
    row_stride: int
    column_stride: int


class KernelStep(NamedTuple):
    kind: Kind
    rows: int
    columns: int
    channels: int
    views: list[View]
    """Of the output, and then of each input."""
    reach: tuple[int, int] | None
    """From where to where it reads around each position, if that is not just its channels."""
    constants: list[int]
    settings: tuple[int, ...]


Planner = Callable[[list[KernelStep], list[Buffer], Buffer], list[KernelStep]]
"""Given the steps, the inputs and the output, it places every buffer and returns the steps to run."""


def place_whole_buffers(steps: list[KernelStep], inputs: list[Buffer], output: Buffer) -> list[KernelStep]:
    """Gives each buffer, largest first, the lowest start that is free from its first use to its last."""
    uses = [(buffer, 0) for buffer in inputs]
    uses += [(view.buffer, index) for index, step in enumerate(steps) for view in step.views]
    uses.append((output, len(steps)))
    first_use, last_use = dict(reversed(uses)), dict(uses)
    placed: list[Buffer] = []
    for buffer in sorted(last_use, key=lambda buffer: -buffer.memory.size):
        for other in placed:
            if first_use[other] <= last_use[buffer] and first_use[buffer] <= last_use[other]:
                if buffer.start + buffer.memory.size <= other.start:
                    break
                buffer.start = max(buffer.start, other.start + other.memory.size)
        bisect.insort(placed, buffer, key=lambda buffer: buffer.start)
    return steps


def in_blocks(values: np.ndarray) -> np.ndarray:
    """Splits the first axis, that of the channels, into blocks of LANES. The last is filled with zeros."""
    filled = np.zeros((-(-len(values) // LANES) * LANES, *values.shape[1:]), values.dtype)
    filled[: len(values)] = values
    return filled.reshape(-1, LANES, *values.shape[1:])


def pack_scales(bias: ArrayLike, multiplier: ArrayLike, left: ArrayLike, right: ArrayLike) -> bytes:
    """An `ecg_scale` for each block of channels, or a single one if all four arguments are numbers."""
    (channels,) = np.broadcast(bias, multiplier, left, right).shape or (LANES,)
    fields = np.zeros((4, -(-channels // LANES) * LANES), np.int64)
    fields[0, :channels], fields[1, :channels], fields[2, :channels], fields[3, :channels] = (
        bias,
        multiplier,
        left,
        right,
    )
    scales = np.zeros(fields.shape[1] // LANES, _SCALE)
    scales["bias"], scales["multiplier"], scales["left"], scales["right"] = fields.reshape(4, -1, LANES)
    return scales.tobytes()


def _merged_axes(shape: Sequence[int], places: Sequence[Place]) -> list[tuple[int, tuple[int, ...]]]:
    """The fewest loops that visit `shape`, outermost first: a count, and a stride for each place."""
    axes: list[tuple[int, tuple[int, ...]]] = []
    for axis, count in enumerate(shape):
        strides = tuple(place.strides[axis] for place in places)
        if axes and axes[-1][1] == tuple(count * stride for stride in strides):
            axes[-1] = axes[-1][0] * count, strides
        elif count != 1:
            axes.append((count, strides))
    return axes


class GraphBuilder:
    def __init__(self) -> None:
        self._buffers: dict[int, Buffer] = {}
        self._steps: list[KernelStep] = []
        self._constants: dict[bytes, int] = {b"": 0}
        self._constant_bytes = self._buffer_bytes = self._work = 0

    def allocate(self, shape: Sequence[int]) -> Place:
        if min(shape, default=1) < 1:
            raise UnsupportedModelError("empty tensors")
        self._buffer_bytes += math.prod(shape)
        if self._buffer_bytes > MAX_BYTES // 2 or len(self._buffers) == MAX_BUFFERS:
            raise UnsupportedModelError(f"more than {MAX_BUFFERS} tensors or {MAX_BYTES >> 21} MB of them")
        memory = np.empty(shape, np.int8)
        self._buffers[id(memory)] = Buffer(memory)
        return memory

    def _locate(self, place: Place) -> tuple[Buffer, int]:
        owner = place
        while owner.base is not None:
            owner = owner.base
        return (
            self._buffers[id(owner)],
            0
            if place.size == owner.size and place.flags.c_contiguous
            else place.ctypes.data - owner.ctypes.data,
        )

    def _store(self, constant: bytes) -> int:
        """The offset of these bytes among the constants. Equal ones are stored once."""
        constant += bytes(-len(constant) % 4)
        if constant not in self._constants:
            self._constants[constant] = self._constant_bytes
            self._constant_bytes += len(constant)
        if self._constant_bytes > MAX_BYTES // 2:
            raise UnsupportedModelError(f"more than {MAX_BYTES >> 21} MB of weights")
        return self._constants[constant]

    def add(
        self,
        kind: Kind,
        output: Place,
        *inputs: Place,
        table: bytes = b"",
        scales: bytes = b"",
        taps: ArrayLike = (),
        groups: int = 0,
        zero_point: int = 0,
        limits: tuple[int, int] = (-128, 127),
        rounds_twice: bool = True,
    ) -> None:
        """Adds the steps that write `output`. The inputs have its axes, the last being the channels."""
        if not output.size:
            return
        places, taps = [output, *inputs], np.asarray(taps, "<i4")
        self._work += output.size * max(taps.size, 1) * max(groups * GROUP, 1)
        if kind in _ELEMENTWISE:  # any run of bytes that are neighbours in every place can be the channels
            axes = _merged_axes(output.shape, places)
            channels = axes.pop()[0] if axes and set(axes[-1][1]) == {1} else 1
        else:
            axes, channels = _merged_axes(output.shape[:-1], places), output.shape[-1]
        # The two longest loops run in C. Any others are written out as separate steps.
        single = (1, (0,) * len(places))
        *outer, (rows, row_strides), (columns, column_strides) = [single, single, *sorted(axes)]
        repeats = [count for count, _ in outer]
        if self._work > MAX_WORK or len(self._steps) + math.prod(repeats) > MAX_STEPS:
            raise UnsupportedModelError(f"more than {MAX_WORK:,} operations or {MAX_STEPS:,} steps for a row")
        constants = [self._store(constant) for constant in (table, scales, taps.tobytes())]
        settings = (taps.size, groups, zero_point, *limits, rounds_twice)
        distances = taps.tolist()
        reach = (min(distances), max(distances) + (groups * GROUP or channels)) if distances else None
        located = [self._locate(place) for place in places]
        for indices in itertools.product(*map(range, repeats)):
            views = []
            for n, (buffer, offset) in enumerate(located):
                offset += sum(index * strides[n] for index, (_, strides) in zip(indices, outer, strict=True))
                views.append(View(buffer, offset, row_strides[n], column_strides[n]))
            self._steps.append(KernelStep(kind, rows, columns, channels, views, reach, constants, settings))

    def copy(self, output: Place, source: Place) -> None:
        self.add(
            Kind.COPY,
            output,
            source if source.shape == output.shape else np.broadcast_to(source, output.shape),
        )

    def contiguous(self, place: Place) -> Place:
        """The place itself if its bytes lie in order, and otherwise a copy."""
        if place.flags.c_contiguous:
            return place
        output = self.allocate(place.shape)
        self.copy(output, place)
        return output

    def padded(self, place: Place, widths: Sequence[Sequence[int]], fill: int) -> Place:
        """The place with `fill` around it. `widths` has the counts before and after, for each axis."""
        if min(map(min, widths)) < 0:
            raise ValueError("a padding is negative")
        if not any(map(any, widths)):
            return place
        spans = [(before, size, after) for (before, after), size in zip(widths, place.shape, strict=True)]
        output = self.allocate([sum(span) for span in spans])
        self.add(Kind.FILL, output, zero_point=fill)
        self.copy(output[tuple(slice(before, before + size) for before, size, _ in spans)], place)
        return output

    def finish(self, inputs: Sequence[Value], output: Value, plan: Planner) -> Graph:
        *input_buffers, output_buffer = (self._locate(value.place)[0] for value in (*inputs, output))
        steps = plan(self._steps, input_buffers, output_buffer)
        # A kernel may read a whole block where only a part of it exists.
        arena_size = max(buffer.start + buffer.memory.size for buffer in self._buffers.values()) + LANES
        constants_start = _HEADER.size + _PORT.size * (len(inputs) + 1) + _STEP.size * len(steps)
        size = constants_start + self._constant_bytes
        parts = [_HEADER.pack(b"ECG1", size, arena_size, len(inputs), len(steps))]
        for value in (output, *inputs):
            buffer, offset = self._locate(value.place)
            parts.append(_PORT.pack(buffer.start + offset, value.place.size, value.zero_point, value.scale))
        for step in steps:
            views = [n for buffer, offset, *strides in step.views for n in (buffer.start + offset, *strides)]
            views += [0] * (9 - len(views))
            constants = [constants_start + offset for offset in step.constants]
            parts.append(_STEP.pack(*step[:4], *views, *constants, *step.settings))
        shapes = [value.place.shape[1:] for value in inputs]
        return Graph(b"".join([*parts, *self._constants]), arena_size, shapes, output.place.shape[1:])
