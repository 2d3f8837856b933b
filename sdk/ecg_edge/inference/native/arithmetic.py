"""TFLite's operators that compute. Each adds the steps that write `result` from its sources.

Scales are worked out as LiteRT's reference kernels do it, down to which products are in single precision,
because a count's difference in one layer grows in the next.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from ecg_edge.inference.native.graph import GROUP, GraphBuilder, Kind, Place, Value, in_blocks, pack_scales
from ecg_edge.inference.native.movement import integers
from ecg_edge.inference.native.tflite_file import Operator, UnsupportedModelError

MAX_CLASSES = 2048  # the softmax kernel adds exponentials of 20 bits in 32
MAX_AVERAGED = 2048  # up to here, a 31-bit reciprocal rounds as a division does
_ADD_HEADROOM_BITS = 20
_COUNTS = np.arange(-128, 128)
_ACTIVATIONS = ("NONE", "RELU", "RELU_N1_TO_1", "RELU6")  # in the order of the schema's codes
_RANGES = {"NONE": (-np.inf, np.inf), "RELU": (0, np.inf), "RELU_N1_TO_1": (-1, 1), "RELU6": (0, 6)}
_CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "LOGISTIC": lambda x: 1 / (1 + np.exp(-x)),
    "TANH": np.tanh,
}


def _round(values: ArrayLike) -> np.ndarray:
    """To the nearest integer, halves away from zero."""
    return np.trunc(np.asarray(values, np.float64) + np.copysign(0.5, values))


def _fixed_point(factors: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The multiplier, left shift and right shift that stand for each factor."""
    fractions, exponents = np.frexp(np.asarray(factors, np.float64))
    if not np.isfinite(fractions).all() or exponents.max() > 29:
        raise ValueError("the scales of an operator's input and output are too far apart")
    multipliers = _round(fractions * 2**31).astype(np.int64)
    carried = np.abs(multipliers) == 2**31
    multipliers, exponents = multipliers >> carried, exponents + carried
    left, right = np.maximum(exponents, 0), np.minimum(np.maximum(-exponents, 0), 31)
    return multipliers * (exponents >= -31), left, right


def _rescaled(counts: np.ndarray, factor: ArrayLike) -> np.ndarray:
    """What the kernels make of these counts when they round twice."""
    multiplier, left, right = map(int, _fixed_point(factor))
    products = (counts.astype(np.float64) * 2**left * multiplier + 2**30) // 2**31
    return _round(products / 2**right)


def _limits(activation: str, result: Value) -> tuple[int, int]:
    ends = _round(np.array(_RANGES[activation], np.float32) / np.float32(result.scale)) + result.zero_point
    low, high = (min(max(end, -128), 127) for end in ends.tolist())
    return int(low), int(high)


def _fused_limits(op: Operator, field: int, result: Value) -> tuple[int, int]:
    code = op.options.number(field, "B")
    if code >= len(_ACTIVATIONS):
        raise UnsupportedModelError(f"{op.name} fused with an activation that is not a ReLU")
    return _limits(_ACTIVATIONS[code], result)


def _expect_shape(op: Operator, result: Value, shape: tuple[int, ...]) -> None:
    if result.place.shape != shape:
        raise ValueError(f"{op.name} gives the shape {shape}, not {result.place.shape}")


def _look_up(builder: GraphBuilder, op: Operator, result: Value, source: Value) -> None:
    """Any function of one int8 value is a table of 256."""
    _expect_shape(op, result, source.place.shape)
    counts, scale = _COUNTS - source.zero_point, np.float32(source.scale)
    if op.name in _CURVES:
        table = _round(_CURVES[op.name](counts.astype(np.float32) * scale) * (1 / np.float32(result.scale)))
    elif op.inputs[0].dtype == "float32":
        table = _round(counts.astype(np.float32) * scale / np.float32(result.scale))
    elif op.name == "QUANTIZE":
        table = _rescaled(counts, source.scale / result.scale)
    else:
        slope = np.float32(op.options.number(0, "f") if op.name == "LEAKY_RELU" else 1)
        above, below = (
            _rescaled(counts, scale * k / np.float32(result.scale)) for k in (np.float32(1), slope)
        )
        table = np.where(counts >= 0, above, below)
    table = np.clip(table + result.zero_point, *_limits(op.name if op.name in _RANGES else "NONE", result))
    builder.add(Kind.LOOKUP, result.place, source.place, table=table.astype(np.int8).tobytes())


def _softmax(builder: GraphBuilder, op: Operator, result: Value, source: Value) -> None:
    _expect_shape(op, result, source.place.shape)
    beta = op.options.number(0, "f")
    if not 0 <= beta < math.inf or abs(result.scale * 256 - 1) > 0.001 or result.zero_point != -128:
        raise ValueError("SOFTMAX needs a positive beta, and an output in steps of 1/256 from -128")
    if source.place.shape[-1] > MAX_CLASSES:
        raise UnsupportedModelError(f"SOFTMAX over more than {MAX_CLASSES} classes")
    table = np.rint(np.exp(-beta * source.scale * np.arange(256)) * 2**20).astype("<u4")
    builder.add(Kind.SOFTMAX, result.place, source.place, table=table.tobytes())


def _add_or_multiply(builder: GraphBuilder, op: Operator, result: Value, first: Value, second: Value) -> None:
    _expect_shape(op, result, np.broadcast_shapes(first.place.shape, second.place.shape))
    if op.name == "MUL":
        factor = float(np.float32(first.scale) * np.float32(second.scale) / np.float32(result.scale))
        scales = [pack_scales(-value.zero_point, 0, 0, 0) for value in (first, second)]
    else:
        common, scales = 2 * max(first.scale, second.scale), []
        factor = common / (2**_ADD_HEADROOM_BITS * result.scale)
        for value, sign in ((first, 1), (second, -1 if op.name == "SUB" else 1)):
            multiplier, _, right = _fixed_point(sign * value.scale / common)
            scales.append(pack_scales(-value.zero_point, multiplier, _ADD_HEADROOM_BITS, right))
    places = [np.broadcast_to(value.place, result.place.shape) for value in (first, second)]
    # The kernel takes 8 neighbours at a time, so a value that is repeated along the channels is written out.
    places = [builder.contiguous(place) if place.strides[-1:] == (0,) else place for place in places]
    builder.add(
        Kind.MULTIPLY if op.name == "MUL" else Kind.ADD,
        result.place,
        *places,
        scales=b"".join(scales) + pack_scales(0, *_fixed_point(factor)),
        zero_point=result.zero_point,
        limits=_fused_limits(op, 0, result),
    )


def _taps(shape: tuple[int, ...], strides: tuple[int, ...]) -> np.ndarray:
    """How far each entry of a window lies from its first."""
    offsets = np.zeros(1, np.int32)
    for size, stride in zip(shape, strides, strict=True):
        offsets = np.add.outer(offsets, np.arange(size, dtype=np.int32) * stride).ravel()
    return offsets


def _reduce(builder: GraphBuilder, op: Operator, result: Value, source: Value) -> None:
    place = source.place
    axes = sorted({range(place.ndim)[axis] for axis in integers(op.inputs[1])})
    taps = _taps(tuple(place.shape[axis] for axis in axes), tuple(place.strides[axis] for axis in axes))
    # If the last axis is reduced, the outputs' windows are not neighbours, so each is one channel.
    firsts = place[(*(0 if axis in axes else slice(None) for axis in range(place.ndim)), ...)]
    firsts = firsts[..., None] if place.ndim - 1 in axes else firsts
    output = result.place.reshape(firsts.shape)
    if op.name == "REDUCE_MAX":
        expect_same_scale(op, result, source)
        builder.add(Kind.MAXIMUM, output, firsts, taps=taps)
        return
    multiplier, left, right = map(int, _fixed_point(source.scale / result.scale))
    shift = left - right
    if op.name == "MEAN":
        spare_bits = min(len(taps).bit_length() - 1, 31 + shift)
        multiplier, shift = (multiplier << spare_bits) // len(taps), shift - spare_bits
    scales = pack_scales(-source.zero_point * len(taps), multiplier, max(shift, 0), max(-shift, 0))
    builder.add(Kind.SUM, output, firsts, taps=taps, scales=scales, zero_point=result.zero_point)


def _padding(op: Operator, size: int, span: int, stride: int) -> tuple[int, int]:
    """How much lies before and after an axis, for windows that cover `span` entries."""
    if span < 1 or stride < 1:
        raise ValueError(f"a window or stride of {op.name} is not positive")
    same = op.options.number(0, "b") == 0
    total = max((-(-size // stride) - 1) * stride + span - size, 0) if same else 0
    return total // 2, total - total // 2


def _clipped_windows(op: Operator, size: int, span: int, stride: int) -> Iterator[tuple[slice, slice, int]]:
    """Runs of windows with equally many entries inside the axis: their outputs, first entries and length."""
    before, after = _padding(op, size, span, stride)
    starts = np.arange(-before, size + after - span + 1, stride)
    firsts, lengths = np.maximum(starts, 0), np.minimum(starts + span, size) - np.maximum(starts, 0)
    whole = np.flatnonzero(lengths == span)
    if len(whole):
        yield slice(whole[0], whole[-1] + 1), slice(firsts[whole[0]], firsts[whole[-1]] + 1, stride), span
    for n in np.flatnonzero(lengths < span):
        yield slice(n, n + 1), slice(firsts[n], firsts[n] + 1), int(lengths[n])


def _pool(builder: GraphBuilder, op: Operator, result: Value, source: Value) -> None:
    expect_same_scale(op, result, source)
    stride_x, stride_y, span_x, span_y = (op.options.number(field) for field in range(1, 5))
    batch, height, width, channels = source.place.shape
    axes, limits = [(height, span_y, stride_y), (width, span_x, stride_x)], _fused_limits(op, 5, result)
    counts = [(size + sum(_padding(op, size, span, step)) - span) // step + 1 for size, span, step in axes]
    _expect_shape(op, result, (batch, *counts, channels))
    if op.name == "AVERAGE_POOL_2D" and span_x * span_y > MAX_AVERAGED:
        raise UnsupportedModelError(f"AVERAGE_POOL_2D over more than {MAX_AVERAGED} values")
    for rows, first_rows, tall in _clipped_windows(op, *axes[0]):
        for columns, first_columns, wide in _clipped_windows(op, *axes[1]):
            places = result.place[:, rows, columns], source.place[:, first_rows, first_columns]
            taps = _taps((tall, wide), source.place.strides[1:3])
            if op.name == "MAX_POOL_2D":
                builder.add(Kind.MAXIMUM, *places, taps=taps, limits=limits)
            else:  # a reciprocal that is slightly too large takes halves away from zero
                scales = pack_scales(0, min(2**31 // len(taps) + 1, 2**31 - 1), 0, 0)
                builder.add(Kind.SUM, *places, taps=taps, scales=scales, limits=limits)


def _weights(op: Operator) -> np.ndarray:
    tensor = op.inputs[1]
    if tensor.dtype != "int8" or any(bias.dtype != "int32" for bias in op.inputs[2:]):
        raise UnsupportedModelError(f"{op.name} whose weights are not int8 or whose bias is not int32")
    if tensor.zero_points.any() or tensor.values().min() == -128:
        raise UnsupportedModelError(f"{op.name} whose weights are not symmetric, from -127 to 127")
    return tensor.values()


def _weighted_sum(
    builder: GraphBuilder,
    op: Operator,
    result: Value,
    source: Value,
    places: tuple[Place, Place],
    weights: np.ndarray,
    taps: ArrayLike,
    limits: tuple[int, int],
) -> None:
    """The step of a layer with `weights` of shape (channels, taps, neighbouring inputs at a tap)."""
    channels, tap_count, depth = weights.shape
    bias = op.inputs[2].values().reshape(channels) if len(op.inputs) > 2 else 0
    bias = bias - source.zero_point * weights.sum(axis=(1, 2), dtype=np.int64)
    factors = source.scale * op.inputs[1].scales.astype(np.float64) / result.scale
    if factors.min() < 0:
        raise ValueError(f"the weights of {op.name} have a negative scale")
    multiplier, left, right = _fixed_point(np.broadcast_to(factors, channels))
    rounds_twice = op.name != "FULLY_CONNECTED"
    if not rounds_twice:  # the one rounding is that of the right shift, so there must be one
        left, right = left + (right == 0), np.maximum(right, 1)
    if op.name == "DEPTHWISE_CONV_2D":
        kind, groups, table = Kind.DEPTHWISE, 0, in_blocks(weights).swapaxes(1, 2)
    else:
        kind, groups = Kind.CONVOLVE, -(-depth // GROUP)
        filled = np.zeros((channels, tap_count, groups * GROUP), np.int8)
        filled[..., :depth] = weights
        table = in_blocks(filled.reshape(channels, -1, GROUP)).swapaxes(1, 2)
    builder.add(
        kind,
        *places,
        table=table.tobytes(),
        scales=pack_scales(bias, multiplier, left, right),
        taps=taps,
        groups=groups,
        zero_point=result.zero_point,
        limits=limits,
        rounds_twice=rounds_twice,
    )


def _dense(builder: GraphBuilder, op: Operator, result: Value, source: Value) -> None:
    if op.options.number(1, "b"):
        raise UnsupportedModelError("FULLY_CONNECTED with shuffled weights")
    weights = _weights(op)
    channels, depth = weights.shape
    rows = source.place.reshape(-1, depth)
    places = result.place.reshape(len(rows), channels), rows
    _weighted_sum(builder, op, result, source, places, weights[:, None], [0], _fused_limits(op, 0, result))


def _convolve(builder: GraphBuilder, op: Operator, result: Value, source: Value) -> None:
    depthwise, weights, place = op.name == "DEPTHWISE_CONV_2D", _weights(op), source.place
    activation = 4 if depthwise else 3  # the field's number; the two dilations follow it
    strides = op.options.number(2), op.options.number(1)
    dilations = op.options.number(activation + 2, default=1), op.options.number(activation + 1, default=1)
    if min(dilations) < 1:
        raise ValueError(f"a dilation of {op.name} is not positive")
    count, height, width, depth = weights.shape
    if depthwise and depth != place.shape[3]:  # each input channel feeds several outputs, so it is repeated
        repeated = np.broadcast_to(place[..., None], (*place.shape, depth // place.shape[3]))
        place = builder.contiguous(repeated).reshape(*place.shape[:3], depth)
    if depth != place.shape[3]:
        raise UnsupportedModelError("CONV_2D in groups")
    spans = (height - 1) * dilations[0] + 1, (width - 1) * dilations[1] + 1
    widths = [_padding(op, *axis) for axis in zip(place.shape[1:3], spans, strides, strict=True)]
    place = builder.padded(place, [(0, 0), *widths, (0, 0)], source.zero_point)
    ends = [max(size - span + 1, 0) for size, span in zip(place.shape[1:3], spans, strict=True)]
    firsts = place[:, : ends[0] : strides[0], : ends[1] : strides[1]]
    _expect_shape(op, result, (*firsts.shape[:3], depth if depthwise else count))
    taps = _taps((height, width), (place.shape[2] * depth * dilations[0], depth * dilations[1]))
    if depthwise:
        weights = weights.reshape(len(taps), depth).T[..., None]
    else:
        # Taps whose inputs follow each other in memory become one longer tap.
        run = next(n for n in (len(taps), width, 1) if taps[n - 1] == (n - 1) * depth)
        weights, taps = weights.reshape(count, -1, run * depth), taps[::run]
    limits = _fused_limits(op, activation, result)
    _weighted_sum(builder, op, result, source, (result.place, firsts), weights, taps, limits)


def expect_same_scale(op: Operator, result: Value, source: Value) -> None:
    if result.zero_point != source.zero_point or not math.isclose(result.scale, source.scale, rel_tol=1e-5):
        raise UnsupportedModelError(f"{op.name} whose output has another scale than its input")


CALCULATIONS: dict[str, Callable[..., None]] = {
    "ADD": _add_or_multiply,
    "AVERAGE_POOL_2D": _pool,
    "CONV_2D": _convolve,
    "DEPTHWISE_CONV_2D": _convolve,
    "FULLY_CONNECTED": _dense,
    "MAX_POOL_2D": _pool,
    "MEAN": _reduce,
    "MUL": _add_or_multiply,
    "REDUCE_MAX": _reduce,
    "SOFTMAX": _softmax,
    "SUB": _add_or_multiply,
    "SUM": _reduce,
}
CALCULATIONS |= dict.fromkeys(("LEAKY_RELU", "QUANTIZE", *_ACTIVATIONS[1:], *_CURVES), _look_up)
