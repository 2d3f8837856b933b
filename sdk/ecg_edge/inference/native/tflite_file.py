"""Reads the main graph of a TFLite file, without the flatbuffers package.

Fields are taken by their number in TFLite's schema. Every read is checked against the file's length, so a
damaged file raises ValueError, IndexError or struct.error.
"""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecg_edge.display import printable
from ecg_edge.errors import InputError

MAX_ENTRIES = 10_000
"""Of tensors, of operators, and of one operator's operands."""
MAX_AXES = 8
_MAX_FIELDS = 32  # no table that is read has more

# Both lists are in the order of the schema's codes.
_TYPES = "float32 float16 int32 uint8 int64 string bool int16 complex64 int8 float64".split()  # noqa: SIM905
_OPERATORS = """
ADD AVERAGE_POOL_2D CONCATENATION CONV_2D DEPTHWISE_CONV_2D DEPTH_TO_SPACE DEQUANTIZE EMBEDDING_LOOKUP FLOOR
FULLY_CONNECTED HASHTABLE_LOOKUP L2_NORMALIZATION L2_POOL_2D LOCAL_RESPONSE_NORMALIZATION LOGISTIC
LSH_PROJECTION LSTM MAX_POOL_2D MUL RELU RELU_N1_TO_1 RELU6 RESHAPE RESIZE_BILINEAR RNN SOFTMAX
SPACE_TO_DEPTH SVDF TANH CONCAT_EMBEDDINGS SKIP_GRAM CALL CUSTOM EMBEDDING_LOOKUP_SPARSE PAD
UNIDIRECTIONAL_SEQUENCE_RNN GATHER BATCH_TO_SPACE_ND SPACE_TO_BATCH_ND TRANSPOSE MEAN SUB DIV SQUEEZE
UNIDIRECTIONAL_SEQUENCE_LSTM STRIDED_SLICE BIDIRECTIONAL_SEQUENCE_RNN EXP TOPK_V2 SPLIT LOG_SOFTMAX DELEGATE
BIDIRECTIONAL_SEQUENCE_LSTM CAST PRELU MAXIMUM ARG_MAX MINIMUM LESS NEG PADV2 GREATER GREATER_EQUAL
LESS_EQUAL SELECT SLICE SIN TRANSPOSE_CONV SPARSE_TO_DENSE TILE EXPAND_DIMS EQUAL NOT_EQUAL LOG SUM SQRT
RSQRT SHAPE POW ARG_MIN FAKE_QUANT REDUCE_PROD REDUCE_MAX PACK LOGICAL_OR ONE_HOT LOGICAL_AND LOGICAL_NOT
UNPACK REDUCE_MIN FLOOR_DIV REDUCE_ANY SQUARE ZEROS_LIKE FILL FLOOR_MOD RANGE RESIZE_NEAREST_NEIGHBOR
LEAKY_RELU SQUARED_DIFFERENCE MIRROR_PAD ABS SPLIT_V UNIQUE CEIL REVERSE_V2 ADD_N GATHER_ND COS WHERE RANK
ELU REVERSE_SEQUENCE MATRIX_DIAG QUANTIZE MATRIX_SET_DIAG ROUND HARD_SWISH IF WHILE NON_MAX_SUPPRESSION_V4
NON_MAX_SUPPRESSION_V5 SCATTER_ND SELECT_V2 DENSIFY SEGMENT_SUM BATCH_MATMUL
PLACEHOLDER_FOR_GREATER_OP_CODES CUMSUM CALL_ONCE BROADCAST_TO RFFT2D CONV_3D IMAG REAL COMPLEX_ABS
HASHTABLE HASHTABLE_FIND HASHTABLE_IMPORT HASHTABLE_SIZE REDUCE_ALL CONV_3D_TRANSPOSE VAR_HANDLE
READ_VARIABLE ASSIGN_VARIABLE BROADCAST_ARGS RANDOM_STANDARD_NORMAL BUCKETIZE RANDOM_UNIFORM MULTINOMIAL
GELU DYNAMIC_UPDATE_SLICE RELU_0_TO_1 UNSORTED_SEGMENT_PROD UNSORTED_SEGMENT_MAX UNSORTED_SEGMENT_SUM ATAN2
UNSORTED_SEGMENT_MIN SIGN BITCAST BITWISE_XOR RIGHT_SHIFT
""".split()  # noqa: SIM905


class UnsupportedModelError(InputError):
    """The model may be sound, but it needs something that the native back end lacks."""

    def __init__(self, need: str) -> None:
        super().__init__(
            f"the native back end does not support {need}: use --backend litert, or convert a network "
            "of supported layers with --quantize int8"
        )
        self.need = need

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.need,)


class FlatBufferTable:
    """A FlatBuffers table. One at position 0 stands for an absent table, whose fields have their defaults."""

    def __init__(self, content: bytes, position: int) -> None:
        self._content, self._position = content, position
        self._offsets: tuple[int, ...] = ()  # of each field from the table's position; 0 if it is left out
        if position:
            field_list = position - self._read("i", position)
            count = min(max(self._read("H", field_list) - 4, 0) // 2, _MAX_FIELDS)
            self._offsets = struct.unpack_from(f"<{count}H", content, field_list + 4)

    def __bool__(self) -> bool:
        return bool(self._position)

    def _read(self, code: str, position: int) -> Any:
        if position < 0:
            raise ValueError("an offset points before the start of the file")
        return struct.unpack_from("<" + code, self._content, position)[0]

    def _find(self, field: int) -> int:
        """Where the field lies in the file, or 0 if it is left out."""
        offset = self._offsets[field] if field < len(self._offsets) else 0
        return offset and self._position + offset

    def _follow(self, position: int) -> int:
        return position and position + self._read("I", position)

    def number(self, field: int, code: str = "i", default: int = 0) -> Any:
        """A scalar field. `code` is its type as the struct module writes it."""
        position = self._find(field)
        return self._read(code, position) if position else default

    def table(self, field: int) -> "FlatBufferTable":
        return FlatBufferTable(self._content, self._follow(self._find(field)))

    def array(self, field: int, dtype: str) -> np.ndarray:
        start = self._follow(self._find(field))
        return np.frombuffer(self._content, dtype, self._read("I", start) if start else 0, start + 4)

    def tables(self, field: int) -> list["FlatBufferTable"]:
        start, count = self._follow(self._find(field)) + 4, len(self.array(field, "<u4"))
        if count > MAX_ENTRIES:
            raise UnsupportedModelError(f"more than {MAX_ENTRIES} tensors or operators")
        return [FlatBufferTable(self._content, self._follow(start + 4 * index)) for index in range(count)]


@dataclass(eq=False)
class StoredTensor:
    shape: tuple[int, ...]
    dtype: str
    scales: np.ndarray
    """Empty, or one for the tensor, or one for each channel."""
    zero_points: np.ndarray
    content: np.ndarray
    """The bytes of a constant; empty for a tensor that is computed."""
    sparse: bool

    def values(self) -> np.ndarray:
        if self.sparse:
            raise UnsupportedModelError("sparse weights")
        if not self.content.size and 0 not in self.shape:
            raise UnsupportedModelError("weights, axes or sizes that are computed while the model runs")
        return self.content.view(np.dtype(self.dtype).newbyteorder("<")).reshape(self.shape)


@dataclass
class Operator:
    name: str
    inputs: list[StoredTensor]
    """Without the optional ones that are left out."""
    outputs: list[StoredTensor]
    options: FlatBufferTable


@dataclass
class Network:
    inputs: list[StoredTensor]
    outputs: list[StoredTensor]
    operators: list[Operator]


def _read_tensor(table: FlatBufferTable, buffers: list[FlatBufferTable]) -> StoredTensor:
    shape, code, quantization = table.array(0, "<i4"), table.number(1, "B"), table.table(4)
    if len(shape) > MAX_AXES:
        raise UnsupportedModelError(f"tensors of more than {MAX_AXES} axes")
    return StoredTensor(
        shape=tuple(shape.tolist()),
        dtype=_TYPES[code] if code < len(_TYPES) else f"type {code}",
        scales=quantization.array(2, "<f4"),
        zero_points=quantization.array(3, "<i8"),
        content=buffers[table.number(2, "I")].array(0, "u1"),
        sparse=bool(table.table(6)),
    )


def _operator_name(table: FlatBufferTable) -> str:
    code = max(table.number(0, "B"), table.number(3))  # the first field is the older one, and stops at 127
    name = _OPERATORS[code] if code < len(_OPERATORS) else f"number {code}"
    if name == "CUSTOM":
        return f"CUSTOM ({printable(table.array(1, 'u1')[:80].tobytes().decode(errors='replace'))})"
    return name


def read_network(content: bytes) -> Network:
    if content[4:8] != b"TFL3":
        raise ValueError("it is not a TFLite file")
    model = FlatBufferTable(content, struct.unpack_from("<I", content)[0])
    names, graph, buffers = list(map(_operator_name, model.tables(1))), model.tables(2)[0], model.tables(4)
    tensors = [_read_tensor(table, buffers) for table in graph.tables(0)]
    operands_left = 10 * MAX_ENTRIES  # operators may share one long list, so the file's length is no bound

    def listed(table: FlatBufferTable, field: int) -> list[StoredTensor]:
        nonlocal operands_left
        indices = table.array(field, "<i4")
        operands_left -= len(indices)
        if operands_left < 0:
            raise UnsupportedModelError(f"more than {10 * MAX_ENTRIES} operands")
        return [tensors[index] for index in indices.tolist() if index >= 0]

    operators = [
        Operator(names[table.number(0, "I")], listed(table, 1), listed(table, 2), table.table(4))
        for table in graph.tables(3)
    ]
    return Network(listed(graph, 1), listed(graph, 2), operators)
