"""What tflite-runtime 2.14 and TFLite Micro can run: operators, their versions, and stand-ins."""

import copy
import math
from collections.abc import Iterator

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from ecg_edge_convert.tflite.graph import EditableGraph, Op, constant, options
from ecg_edge_convert.tflite.grids import grid, integer_constant

INTEGER_VERSIONS: dict[str, tuple[int | None, int | None]] = {
    "ABS": (2, 4),
    "ADD": (2, 4),
    "AVERAGE_POOL_2D": (2, 3),
    "BATCH_MATMUL": (2, 3),
    "BATCH_TO_SPACE_ND": (2, 4),
    "BROADCAST_TO": (3, 3),
    "CONCATENATION": (2, 3),
    "CONV_2D": (3, 4),
    "DEPTHWISE_CONV_2D": (3, 5),
    "ELU": (1, None),
    "EXPAND_DIMS": (1, 1),
    "FULLY_CONNECTED": (4, 7),
    "GATHER": (2, 4),
    "GELU": (2, None),
    "HARD_SWISH": (1, None),
    "LEAKY_RELU": (2, 2),
    "LOGISTIC": (2, 3),
    "MAXIMUM": (2, 4),
    "MAX_POOL_2D": (2, 3),
    "MEAN": (2, 3),
    "MINIMUM": (2, 4),
    "MUL": (2, 4),
    "PACK": (2, 3),
    "PAD": (2, 3),
    "PRELU": (1, None),
    "REDUCE_MAX": (2, 3),
    "REDUCE_MIN": (2, 3),
    "RELU": (2, 3),
    "RELU6": (2, 3),
    "RESHAPE": (1, 1),
    "RESIZE_NEAREST_NEIGHBOR": (2, 4),
    "REVERSE_V2": (3, 1),
    "SHAPE": (1, 1),
    "SLICE": (2, 4),
    "SOFTMAX": (2, 3),
    "SPACE_TO_BATCH_ND": (2, 4),
    "SPLIT": (2, 4),
    "SPLIT_V": (2, 1),
    "SQUEEZE": (1, 1),
    "STRIDED_SLICE": (2, 2),
    "SUB": (2, 5),
    "SUM": (2, 2),
    "TANH": (2, 3),
    "TILE": (3, None),
    "TRANSPOSE": (2, 5),
    "UNPACK": (2, 4),
}
"""The version for int8 and for int16. An operator that is absent, or None, runs in float."""

# The highest version of each operator that tflite-runtime 2.14.0 loads. A test checks them against it.
_BY_VERSION = {
    1: "ADD_N ATAN2 BROADCAST_ARGS CEIL COMPLEX_ABS CONV_3D COS CUMSUM DYNAMIC_UPDATE_SLICE ELU "
    "EXPAND_DIMS FLOOR HARD_SWISH IF IMAG L2_POOL_2D LOG LOGICAL_AND LOGICAL_NOT LOGICAL_OR MATRIX_DIAG "
    "MATRIX_SET_DIAG NEG ONE_HOT POW PRELU RANK REAL REDUCE_ALL REDUCE_ANY RELU_0_TO_1 RELU_N1_TO_1 "
    "RESHAPE REVERSE_SEQUENCE RFFT2D ROUND SCATTER_ND SEGMENT_SUM SHAPE SIN SQRT SQUARE UNIQUE WHILE "
    "ZEROS_LIKE",
    2: "DEPTH_TO_SPACE DIV EXP FLOOR_MOD GELU GREATER L2_NORMALIZATION LEAKY_RELU LESS_EQUAL LOG_SOFTMAX "
    "RANGE REDUCE_PROD RSQRT SELECT_V2 SIGN SPACE_TO_DEPTH SPLIT_V SQUARED_DIFFERENCE SQUEEZE SUM WHERE",
    3: "ARG_MAX ARG_MIN AVERAGE_POOL_2D BROADCAST_TO EMBEDDING_LOOKUP FLOOR_DIV GREATER_EQUAL LESS "
    "LOGISTIC MAX_POOL_2D MEAN MIRROR_PAD NOT_EQUAL QUANTIZE REDUCE_MAX REDUCE_MIN RELU RELU6 "
    "REVERSE_V2 SOFTMAX SPARSE_TO_DENSE TANH TILE TOPK_V2",
    4: "BATCH_MATMUL BATCH_TO_SPACE_ND CONCATENATION EQUAL FILL GATHER_ND MAXIMUM MINIMUM PACK PAD PADV2 "
    "RESIZE_BILINEAR RESIZE_NEAREST_NEIGHBOR SELECT SPACE_TO_BATCH_ND SPLIT TRANSPOSE_CONV UNPACK",
    5: "ABS ADD CAST DEQUANTIZE SUB",
    6: "GATHER SLICE TRANSPOSE",
    7: "CONV_2D DEPTHWISE_CONV_2D MUL",
    8: "STRIDED_SLICE",
    10: "FULLY_CONNECTED",
}
LEGACY_VERSIONS = {kind: version for version, kinds in _BY_VERSION.items() for kind in kinds.split()}


_MICRO = (
    "ABS ADD ADD_N ARG_MAX ARG_MIN AVERAGE_POOL_2D BATCH_MATMUL BATCH_TO_SPACE_ND BROADCAST_ARGS "
    "BROADCAST_TO CAST CEIL CONCATENATION CONV_2D COS CUMSUM DEPTHWISE_CONV_2D DEPTH_TO_SPACE "
    "DEQUANTIZE DIV ELU EQUAL EXP EXPAND_DIMS FILL FLOOR FLOOR_DIV FLOOR_MOD FULLY_CONNECTED GATHER "
    "GATHER_ND GREATER GREATER_EQUAL HARD_SWISH IF L2_NORMALIZATION L2_POOL_2D LEAKY_RELU LESS "
    "LESS_EQUAL LOG LOGICAL_AND LOGICAL_NOT LOGICAL_OR LOGISTIC LOG_SOFTMAX MAXIMUM MAX_POOL_2D MEAN "
    "MINIMUM MIRROR_PAD MUL NEG NOT_EQUAL PACK PAD PADV2 PRELU QUANTIZE REDUCE_ALL REDUCE_MAX "
    "REDUCE_MIN RELU RELU6 RESHAPE RESIZE_BILINEAR RESIZE_NEAREST_NEIGHBOR REVERSE_V2 ROUND RSQRT "
    "SELECT_V2 SHAPE SIN SLICE SOFTMAX SPACE_TO_BATCH_ND SPACE_TO_DEPTH SPLIT SPLIT_V SQRT SQUARE "
    "SQUARED_DIFFERENCE SQUEEZE STRIDED_SLICE SUB SUM TANH TRANSPOSE TRANSPOSE_CONV UNPACK WHILE "
    "ZEROS_LIKE"
)
MICRO_OPERATORS = frozenset(_MICRO.split())
MICRO_WITHOUT_INT16 = frozenset(
    ("REDUCE_MAX", "REDUCE_MIN", "GATHER", "PACK", "UNPACK", "ABS", "BATCH_TO_SPACE_ND", "SPACE_TO_BATCH_ND")
)


def set_integer_versions(graph: EditableGraph) -> None:
    for op in graph.all_ops():
        source = next((tensor for tensor in op.inputs if tensor and tensor.scale is not None), None)
        if source is None:
            continue
        wide = source.dtype is np.int16
        if op.kind in ("QUANTIZE", "DEQUANTIZE"):
            op.version = 3 if wide and op.kind == "DEQUANTIZE" else 2
        elif op.kind in INTEGER_VERSIONS:
            op.version = max(op.version, INTEGER_VERSIONS[op.kind][wide] or 1)


def beyond_legacy(graph: EditableGraph) -> list[str]:
    """The operators that tflite-runtime 2.14 would refuse."""
    newer = (op for op in graph.all_ops() if op.version > LEGACY_VERSIONS.get(op.kind, 0))
    return sorted({f"{op.kind} version {op.version}" for op in newer})


def _portable_form(op: Op) -> Iterator[Op]:
    """The operator itself, or others in its place if tflite-runtime 2.14 refuses it or gets it wrong."""
    source, result = op.inputs[0], op.outputs[0]
    if op.kind == "QUANTIZE" and (source.dtype, result.dtype) == (np.int8, np.int16):
        # That runtime quantises to int16 from int32, but not from int8.
        widened = source.like(name="", dtype=np.int32)
        types = options("Cast", inDataType=schema.TensorType.INT8, outDataType=schema.TensorType.INT32)
        yield Op("CAST", [source], [widened], types, version=3)
        yield Op("QUANTIZE", [widened], [result])
    elif op.kind == "FULLY_CONNECTED" and result.scale is not None and len(result.shape) > 2:
        # With a scale for each channel, that runtime assumes a 2-D output and leaves the rest unwritten.
        flat = result.like(name="", shape=(math.prod(result.shape[:-1]), result.shape[-1]))
        settings = copy.copy(op.options)
        settings.keepNumDims = False
        target = [-1 if axis == result.batch_axis else size for axis, size in enumerate(result.shape)]
        yield Op(op.kind, op.inputs, [flat], settings)
        yield Op("RESHAPE", [flat, constant(target)], [result])
    elif op.kind == "SUM" and result.dtype is np.int16:
        # That runtime cannot rescale an int16 sum, so this takes the mean and multiplies it.
        count = math.prod(source.shape) // math.prod(result.shape)
        mean = result.like(name="", scale=result.scale / count)
        yield Op("MEAN", op.inputs, [mean], op.options)
        yield Op(
            "MUL",
            [mean, integer_constant(np.array(count), grid(0, count, np.int16))],
            [result],
            options("Mul"),
        )
    else:
        yield op


def make_portable(graph: EditableGraph) -> None:
    """Replace, in place, every integer operator that tflite-runtime 2.14 cannot be trusted with."""
    for op in graph.ops:
        for subgraph in op.subgraphs:
            make_portable(subgraph)
    graph.ops = [new for op in graph.ops for new in _portable_form(op)]
