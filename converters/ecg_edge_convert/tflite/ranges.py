"""Calibration: what values each tensor takes on real inputs."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from numpy.lib.stride_tricks import sliding_window_view

from ecg_edge.errors import InputError
from ecg_edge_convert.recurrent.cells import NumpyArithmetic
from ecg_edge_convert.tflite.graph import RECURRENT, EditableGraph, Op, Tensor
from ecg_edge_convert.tflite.loops import expand_loops
from ecg_edge_convert.tflite.tracing import trace

_CHUNK_ROWS = 64
_PATCHES = 8192
_MAX_PATCH_VALUES = 1024
_LOGIT_REACH = 7.0
"""All logits that lie this far under the largest add up to a quarter of an int8 probability's step."""


@dataclass(frozen=True)
class Ranges:
    """What calibration measured, by tensor or by operator."""

    extremes: dict[Tensor, np.ndarray]
    """Smallest and largest value in each row: (rows, 2)."""
    channel_means: dict[Tensor, np.ndarray]
    moments: dict[Op, np.ndarray]
    """Second moments of the values that one output of a weighted operator reads."""
    loops: dict[Op, NumpyArithmetic]

    def span(self, tensor: Tensor, clipped_share: float = 0.0) -> tuple[float, float]:
        """The tensor's lowest and highest value, leaving out `clipped_share` of the rows at each end."""
        lows, highs = self.extremes[tensor].T
        low, high = np.quantile(lows, clipped_share), np.quantile(highs, 1 - clipped_share)
        return (float(low), float(high)) if low < high else (float(lows.min()), float(highs.max()))


def _patches(op: Op, values: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """A few of the vectors that the operator multiplies by its weights."""
    shape = op.inputs[1].shape
    if op.kind == "FULLY_CONNECTED":
        rows = values.reshape(-1, shape[-1])
        return rows[random.permutation(len(rows))[:count]]
    gaps = op.options.dilationHFactor, op.options.dilationWFactor
    reach = [(size - 1) * gap + 1 for size, gap in zip(shape[1:3], gaps, strict=True)]
    extra = [(size - 1) * (op.options.padding == schema.Padding.SAME) for size in reach]
    padded = np.pad(values, [(0, 0), *((size // 2, size - size // 2) for size in extra), (0, 0)])
    windows = sliding_window_view(padded, reach, axis=(1, 2))[..., :: gaps[0], :: gaps[1]]
    windows = windows[:, :: op.options.strideH, :: op.options.strideW]
    chosen = np.unravel_index(random.permutation(math.prod(windows.shape[:3]))[:count], windows.shape[:3])
    return np.moveaxis(windows[chosen], 1, -1).reshape(len(chosen[0]), -1)


def _reads_patches(op: Op) -> bool:
    """Whether the operator's inputs are sampled, so that its weights can be rounded together."""
    if not op.has_weights or op.kind == "DEPTHWISE_CONV_2D" or op.inputs[0].data is not None:
        return False
    grouped = op.kind == "CONV_2D" and op.inputs[0].shape[-1] != op.inputs[1].shape[-1]
    return not grouped and math.prod(op.inputs[1].shape[1:]) <= _MAX_PATCH_VALUES


def _useful_logit_range(logits: np.ndarray) -> tuple[float, float]:
    """The range outside which logits can saturate without changing their softmax.

    Sure answers have huge logits. Leaving those out gives finer steps, and fewer ties, in the close calls.
    """
    ordered, reach = np.sort(logits, axis=-1), _LOGIT_REACH + math.log(logits.shape[-1])
    top = np.minimum(ordered[..., -1], ordered[..., -2] + reach)
    return float(np.maximum(ordered[..., 0], top - reach).min()), float(top.max())


def measure_ranges(graph: EditableGraph, inputs: Sequence[np.ndarray]) -> Ranges:
    """Run the float graph on every row of `inputs`, and gather what quantising it needs."""
    count = len(inputs[0])
    known = set(graph.tensors())
    averaged = {op.inputs[0] for op in graph.ops if op.has_weights}
    logits = {op.inputs[0] for op in graph.ops if op.kind == "SOFTMAX" and op.inputs[0].shape[-1] > 1}
    logits -= {tensor for op in graph.ops if op.kind != "SOFTMAX" for tensor in op.inputs}
    loops = {op: NumpyArithmetic() for op in graph.ops if op.kind == RECURRENT}
    sequences: dict[Op, list[np.ndarray]] = defaultdict(list)
    extremes: dict[Tensor, np.ndarray] = defaultdict(lambda: np.zeros((count, 2), np.float32))
    means: dict[Tensor, np.ndarray] = {}
    patches: dict[Op, list[np.ndarray]] = {op: [] for op in graph.ops if _reads_patches(op)}
    random = np.random.default_rng(0)
    for row, tensors in enumerate(trace(expand_loops(graph), inputs)):
        for op, found in patches.items():
            found.append(_patches(op, tensors[op.inputs[0]], -(-_PATCHES // count), random))
        for tensor, values in tensors.items():
            if tensor in logits:
                extremes[tensor][row] = _useful_logit_range(values)
            elif tensor in known:
                extremes[tensor][row] = values.min(), values.max()
            if tensor in averaged:
                means[tensor] = (
                    means.get(tensor, 0) + values.reshape(-1, values.shape[-1]).mean(axis=0) / count
                )
        for op, arithmetic in loops.items():
            sequences[op].append(tensors[op.inputs[0]])
            if len(sequences[op]) == _CHUNK_ROWS or row == count - 1:
                arithmetic.run(op.options.cell, np.concatenate(sequences.pop(op), axis=1))
    for tensor, values in extremes.items():
        if not np.isfinite(values).all():
            raise InputError(
                f"{tensor.name} is NaN or infinite on the calibration data, so int8 cannot hold it: "
                "check the data's scale, or use --quantize dynamic"
            )
    stacked = ((op, np.concatenate(found, dtype=np.float64)) for op, found in patches.items())
    # Fewer vectors than their length leave directions unseen, in which rounding errors would then pile up.
    moments = {op: rows.T @ rows for op, rows in stacked if len(rows) >= 2 * rows.shape[1]}
    return Ranges(extremes, means, moments, loops)
