"""Reading and writing `.tflite` files."""

import copy
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from ecg_edge.errors import EcgEdgeError
from ecg_edge_convert.tflite.graph import EditableGraph, Op, Tensor

_KINDS = {code: name for name, code in vars(schema.BuiltinOperator).items() if name.isupper()}
_TYPE_NAMES = "float32 float16 float64 int8 uint8 int16 int32 int64 bool complex64 complex128"
_TYPES = {getattr(schema.TensorType, name.upper()): np.dtype(name).type for name in _TYPE_NAMES.split()}
_TYPE_CODES = {dtype: code for code, dtype in _TYPES.items()}
_SUBGRAPH_FIELDS = {
    "WHILE": ("condSubgraphIndex", "bodySubgraphIndex"),
    "IF": ("thenSubgraphIndex", "elseSubgraphIndex"),
}
_SCHEMA_VERSION = 3
_BUFFER_ALIGNMENT = 16


def read_graph(content: bytes) -> EditableGraph:
    """The main graph of a file, with its subgraphs under the operators that call them."""
    return _read_subgraph(schema.ModelT.InitFromPackedBuf(content, 0), 0)


def _sizes(values: Any) -> tuple[int, ...]:
    return () if values is None else tuple(map(int, values))


def _read_tensor(model: Any, entry: Any) -> Tensor:
    name = (entry.name or b"").decode(errors="replace")
    if entry.type not in _TYPES:
        raise EcgEdgeError(f"{name} holds state or text, which TFLite export cannot: try --to onnx")
    tensor = Tensor(name, _sizes(entry.shape), _TYPES[entry.type])
    if -1 in _sizes(entry.shapeSignature):
        tensor.batch_axis = _sizes(entry.shapeSignature).index(-1)
    if (data := model.buffers[entry.buffer].data) is not None and len(data):
        tensor.data = np.frombuffer(bytes(data), tensor.dtype).reshape(tensor.shape)
    return tensor


def _read_subgraph(model: Any, index: int) -> EditableGraph:
    source = model.subgraphs[index]
    tensors = [_read_tensor(model, entry) for entry in source.tensors]
    ops = []
    for entry in source.operators or []:
        code = model.operatorCodes[entry.opcodeIndex]
        kind = _KINDS.get(max(code.builtinCode, code.deprecatedBuiltinCode), "CUSTOM")
        called = [getattr(entry.builtinOptions, name) for name in _SUBGRAPH_FIELDS.get(kind, ())]
        inputs = [tensors[i] if i >= 0 else None for i in _sizes(entry.inputs)]
        outputs = [tensors[i] for i in _sizes(entry.outputs)]
        subgraphs = [_read_subgraph(model, i) for i in called]
        ops.append(Op(kind, inputs, outputs, entry.builtinOptions, code.version, subgraphs))
    return EditableGraph([tensors[i] for i in source.inputs], [tensors[i] for i in source.outputs], ops)


class _AlignedBuffer(schema.BufferT):
    """The generated packer ignores the schema's alignment, and a Cortex-M faults on a misaligned int64."""

    def Pack(self, builder: Any) -> int:
        builder.Prep(_BUFFER_ALIGNMENT, len(self.data))
        return super().Pack(builder)


def _table(table: Any, **fields: Any) -> Any:
    """A schema object with these fields set."""
    vars(table).update(fields)
    return table


class _PackedOnce:
    """A table that is written once, however often it is referred to. In a loop most tensors are alike."""

    def __init__(self, table: Any) -> None:
        self.table, self.offset = table, 0

    def Pack(self, builder: Any) -> int:
        self.offset = self.offset or self.table.Pack(builder)
        return self.offset


def _content(table: Any) -> tuple[Any, ...]:
    return type(table), *(
        tuple(value) if isinstance(value, list | np.ndarray) else value for value in vars(table).values()
    )


def _short_name(tensor: Tensor) -> str | None:
    """The last two parts of a computed tensor's name, which keeps the file small. Constants get no name."""
    return None if tensor.data is not None else "/".join(tensor.name.split(";")[0].split("/")[-2:]) or None


class _Writer:
    def __init__(self) -> None:
        self.subgraphs: list[Any] = []
        self.codes: dict[tuple[str, int], int] = {}
        self.buffers: dict[bytes, int] = {}
        self.tables: dict[tuple[Any, ...], _PackedOnce] = {}

    def shared(self, table: Any) -> Any:
        return None if table is None else self.tables.setdefault(_content(table), _PackedOnce(table))

    def tensor(self, tensor: Tensor, name: str | None, *, is_input_or_output: bool) -> Any:
        entry = _table(
            schema.TensorT(),
            name=name,
            shape=list(tensor.shape),
            type=_TYPE_CODES[tensor.dtype],
            hasRank=True,
        )
        if is_input_or_output and tensor.batch_axis is not None:
            entry.shapeSignature = [-1 if i == tensor.batch_axis else n for i, n in enumerate(tensor.shape)]
        if tensor.data is not None:
            entry.buffer = self.buffers.setdefault(tensor.data.tobytes(), len(self.buffers) + 1)
        if tensor.scale is not None:
            scales = np.atleast_1d(tensor.scale).tolist()
            fields = {"zeroPoint": [tensor.zero_point] * len(scales), "quantizedDimension": tensor.scale_axis}
            entry.quantization = self.shared(_table(schema.QuantizationParametersT(), scale=scales, **fields))
        return self.shared(entry)

    def operator(self, op: Op, indices: dict[Tensor, int]) -> Any:
        entry = _table(
            schema.OperatorT(),
            opcodeIndex=self.codes.setdefault((op.kind, op.version), len(self.codes)),
            inputs=[indices.get(tensor, -1) for tensor in op.inputs],
            outputs=[indices[tensor] for tensor in op.outputs],
        )
        if op.options is not None:
            entry.builtinOptions = copy.copy(op.options)
            entry.builtinOptionsType = getattr(schema.BuiltinOptions, type(op.options).__name__[:-1])
        for name, subgraph in zip(_SUBGRAPH_FIELDS.get(op.kind, ()), op.subgraphs, strict=True):
            setattr(entry.builtinOptions, name, self.subgraph(subgraph))
        entry.builtinOptions = self.shared(entry.builtinOptions)
        return entry

    def subgraph(self, graph: EditableGraph) -> int:
        index, entry = len(self.subgraphs), schema.SubGraphT()
        self.subgraphs.append(entry)
        indices = {tensor: i for i, tensor in enumerate(graph.tensors())}
        public = [] if index else [*graph.inputs, *graph.outputs]
        entry.name = f"subgraph_{index}" if index else "main"
        entry.tensors = [
            self.tensor(t, t.name if t in public else _short_name(t), is_input_or_output=t in public)
            for t in indices
        ]
        entry.inputs = [indices[tensor] for tensor in graph.inputs]
        entry.outputs = [indices[tensor] for tensor in graph.outputs]
        entry.operators = [self.operator(op, indices) for op in graph.ops]
        return index


def write_graph(graph: EditableGraph) -> bytes:
    """The file for a graph, with a `serving_default` signature that names its inputs and outputs."""
    writer = _Writer()
    main = writer.subgraphs[writer.subgraph(graph)]

    def named(indices: list[int]) -> list[Any]:
        return [_table(schema.TensorMapT(), name=main.tensors[i].table.name, tensorIndex=i) for i in indices]

    def code(kind: str, version: int) -> Any:
        number = getattr(schema.BuiltinOperator, kind)
        short = min(number, schema.BuiltinOperator.PLACEHOLDER_FOR_GREATER_OP_CODES)
        return _table(
            schema.OperatorCodeT(), builtinCode=number, deprecatedBuiltinCode=short, version=version
        )

    signature = _table(
        schema.SignatureDefT(),
        signatureKey="serving_default",
        inputs=named(main.inputs),
        outputs=named(main.outputs),
    )
    buffers = [_table(_AlignedBuffer(), data=np.frombuffer(data, np.uint8)) for data in writer.buffers]
    model = _table(
        schema.ModelT(),
        version=_SCHEMA_VERSION,
        description="ecg-edge",
        operatorCodes=[code(*key) for key in writer.codes],
        subgraphs=writer.subgraphs,
        buffers=[schema.BufferT(), *buffers],
        signatureDefs=[signature],
    )
    builder = flatbuffers.Builder(1 << 16)
    builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
    return bytes(builder.Output())
