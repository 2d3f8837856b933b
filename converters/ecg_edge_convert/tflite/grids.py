"""Integer forms of ranges, constants and weights, as TFLite's quantisation specification lays them down.

A *grid* is the set of values that an integer tensor can hold: its type, scale and zero point.
"""

from typing import Any

import numpy as np

from ecg_edge_convert.tflite.graph import WEIGHTED, Op, Tensor, constant

HEADROOM = 3.0
"""A 16-bit tensor can afford room above the largest value that calibration saw."""
_SMALLEST_RANGE = 1e-6
_BIAS_LIMIT = 2**30
# This share of the mean input power is added in every direction, so that rounding errors are not pushed into
# directions that calibration never saw.
_DAMPING = 0.01


def grid(low: float, high: float, dtype: Any) -> dict[str, Any]:
    """Tensor fields that cover a range and hold zero exactly: symmetric in int16, offset in int8."""
    if dtype is np.int16:
        return {
            "dtype": dtype,
            "scale": float(np.float32(max(-low, high, _SMALLEST_RANGE) / 32767)),
            "zero_point": 0,
        }
    low, high = min(low, 0.0), max(high, 0.0)
    scale = float(np.float32(max(high - low, _SMALLEST_RANGE) / 255))
    return {"dtype": dtype, "scale": scale, "zero_point": round(-128 - low / scale)}


def grid_of(tensor: Tensor) -> dict[str, Any]:
    return {"dtype": tensor.dtype, "scale": tensor.scale, "zero_point": tensor.zero_point}


def unit_grid(kind: str, dtype: Any) -> dict[str, Any]:
    """The grid that TFLite fixes for the output of TANH, LOGISTIC and SOFTMAX."""
    if dtype is np.int16:
        return {"dtype": dtype, "scale": 1 / 32768, "zero_point": 0}
    scale, zero_point = (1 / 128, 0) if kind == "TANH" else (1 / 256, -128)
    return {"dtype": dtype, "scale": scale, "zero_point": zero_point}


def integer_constant(values: np.ndarray, fields: dict[str, Any]) -> Tensor:
    limits = np.iinfo(fields["dtype"])
    steps = np.rint(np.asarray(values, np.float64) / fields["scale"]) + fields["zero_point"]
    return constant(np.clip(steps, limits.min, limits.max), **fields)


def _round_together(steps: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Round (outputs, inputs) weights one input at a time, moving later weights to make up for each error.

    Neighbouring ECG samples and a cell's states are strongly correlated, so one weight can stand in for
    another. This is GPTQ (Frantar et al. 2022); `moments` is the inputs' matrix of second moments.
    """
    damping = _DAMPING * np.mean(np.diag(moments)) + np.finfo(np.float32).tiny
    factor = np.linalg.cholesky(np.linalg.inv(moments / damping + np.eye(len(moments)))).T
    steps = steps.astype(np.float64)
    for column, row in enumerate(factor):
        error = steps[:, column] - np.clip(np.rint(steps[:, column]), -127, 127)
        steps[:, column:] -= np.outer(error / row[column], row[column:])
    return steps


def int8_weights(
    weights: np.ndarray, axis: int | None, smallest_scale: Any = 0.0, moments: np.ndarray | None = None
) -> Tensor:
    """Symmetric int8, with a scale for each index of `axis`, or one for all."""
    others = tuple(i for i in range(weights.ndim) if i != axis)
    peak = np.abs(weights).max(axis=others)
    scale = np.maximum(np.maximum(peak, _SMALLEST_RANGE * max(peak.max(), 1e-3)) / 127, smallest_scale)
    scale = scale.astype(np.float32)
    steps = weights / np.expand_dims(scale, others)
    if moments is not None:
        steps = _round_together(steps.reshape(len(steps), -1), moments).reshape(steps.shape)
    return constant(np.rint(steps), np.int8, scale=scale, scale_axis=axis or 0)


def integer_parameters(
    op: Op, source: Tensor, moments: np.ndarray | None, channel_means: np.ndarray | None = None
) -> list[Any]:
    """Weights and bias of a weighted operator whose input is the integer tensor `source`.

    Given the input's mean in each channel, the bias also cancels the mean error of rounding the weights.
    """
    weights, axis = op.inputs[1].data, WEIGHTED[op.kind]
    bias = np.zeros(weights.shape[axis]) if op.bias is None else np.array(op.bias.data, np.float64)
    # A channel that normalisation has nearly switched off would otherwise overflow its bias.
    rounded = int8_weights(weights, axis, np.abs(bias) / source.scale / _BIAS_LIMIT, moments)
    # With no bias an int16 product takes a faster kernel, which is safe while its int32 sum cannot overflow.
    largest_sum = np.abs(np.asarray(rounded.data, np.int64)).sum(axis=-1).max() * 2**15
    if op.kind == "FULLY_CONNECTED" and op.bias is None and source.dtype is np.int16 and largest_sum < 2**31:
        return [rounded, None]
    if channel_means is not None and len(channel_means) == weights.shape[-1]:
        others = tuple(i for i in range(weights.ndim) if i != axis)
        error = rounded.data * np.expand_dims(rounded.scale, others) - weights
        bias -= (error * channel_means).sum(axis=others)
    scale = rounded.scale.astype(np.float64) * source.scale
    bias_type = np.int64 if source.dtype is np.int16 else np.int32
    return [rounded, integer_constant(bias, {"dtype": bias_type, "scale": scale, "zero_point": 0})]
