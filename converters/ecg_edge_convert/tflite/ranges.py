"""Calibration: what values each tensor takes on real inputs."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge_convert.cells import NumpyArithmetic
from ecg_edge_convert.tflite.graph import RECURRENT, Graph, Op, Tensor
from ecg_edge_convert.tflite.loops import expand_loops
from ecg_edge_convert.tflite.tracing import trace

_CHUNK_ROWS = 64


@dataclass(frozen=True)
class Ranges:
    extremes: dict[Tensor, np.ndarray]
    """Smallest and largest value in each row: (rows, 2)."""
    channel_means: dict[Tensor, np.ndarray]
    loop_peaks: dict[Op, dict[str, float]]

    def span(self, tensor: Tensor, clipped_share: float = 0.0) -> tuple[float, float]:
        """The range that holds all of the tensor in all but a share of the rows, at each end."""
        lows, highs = self.extremes[tensor].T
        low, high = np.quantile(lows, clipped_share), np.quantile(highs, 1 - clipped_share)
        return (float(low), float(high)) if low < high else (float(lows.min()), float(highs.max()))


def measure_ranges(graph: Graph, inputs: Sequence[np.ndarray]) -> Ranges:
    count = len(inputs[0])
    known = set(graph.tensors())
    averaged = {op.inputs[0] for op in graph.ops if op.has_weights}
    loops = {op: NumpyArithmetic() for op in graph.ops if op.kind == RECURRENT}
    sequences: dict[Op, list[np.ndarray]] = defaultdict(list)
    extremes: dict[Tensor, np.ndarray] = defaultdict(lambda: np.zeros((count, 2), np.float32))
    means: dict[Tensor, np.ndarray] = {}
    for row, tensors in enumerate(trace(expand_loops(graph), inputs)):
        for tensor, values in tensors.items():
            if tensor in known:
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
    return Ranges(extremes, means, {op: arithmetic.peaks for op, arithmetic in loops.items()})
