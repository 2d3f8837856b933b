"""A SavedModel is a program, and loading runs part of it. This refuses one that does more than compute."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from google.protobuf.message import DecodeError
from tensorflow.core.protobuf import saved_model_pb2
from tensorflow.python.framework import op_def_registry

from ecg_edge.errors import InputError

_HARMLESS_STATEFUL = {
    *("VarHandleOp", "ReadVariableOp", "AssignVariableOp", "AssignAddVariableOp", "AssignSubVariableOp"),
    *("VarIsInitializedOp", "DisableCopyOnRead", "ResourceGather", "RestoreV2", "Assert", "CheckNumerics"),
    *("StatefulPartitionedCall", "While", "If", "Case", "RandomUniform", "RandomStandardNormal"),
    *("TruncatedNormal", "CudnnRNN", "CudnnRNNV3", "CudnnRNNBackprop", "CudnnRNNBackpropV3"),
}
_HARMFUL_STATELESS = {"ReadFile", "WriteFile", "MatchingFiles", "PyFuncStateless", "ImmutableConst"}
_SAVING = {"SaveV2", "MergeV2Checkpoints"}


def _called(nodes: Any) -> Iterator[str]:
    """The names of the operators in these nodes, and of the functions that they call."""
    for node in nodes:
        yield node.op
        for value in node.attr.values():
            yield from (function.name for function in (value.func, *value.list.func))


def _is_unsafe(op: str) -> bool:
    definition = op_def_registry.get(op)
    return (
        definition is None
        or op in _HARMFUL_STATELESS
        or (definition.is_stateful and op not in _HARMLESS_STATEFUL)
    )


def _unsafe_ops(meta_graph: Any) -> set[str]:
    functions = {entry.signature.name: entry.node_def for entry in meta_graph.graph_def.library.function}
    objects = meta_graph.object_graph_def
    if not objects.nodes:  # TensorFlow 1: any node may run
        pending = list(_called(meta_graph.graph_def.node))
    else:
        pending = [
            *objects.concrete_functions,
            *(n.bare_concrete_function.concrete_function_name for n in objects.nodes),
        ]
    reached = set()
    while pending:
        if (name := pending.pop()) not in reached:
            reached.add(name)
            pending.extend(_called(functions.get(name, ())))
    # Every SavedModel holds a function that writes its checkpoint. That is harmless while nothing calls it.
    present = {node.op for nodes in (meta_graph.graph_def.node, *functions.values()) for node in nodes}
    return {op for op in present - set(functions) - (_SAVING - reached) if _is_unsafe(op)}


def check_saved_model(folder: Path) -> None:
    saved = saved_model_pb2.SavedModel()
    try:
        saved.ParseFromString((folder / "saved_model.pb").read_bytes())
    except DecodeError:
        raise InputError(f"{folder / 'saved_model.pb'} is damaged: export the model again") from None
    if unsafe := sorted(op for meta_graph in saved.meta_graphs for op in _unsafe_ops(meta_graph)):
        raise InputError(
            f"{folder} holds {', '.join(unsafe[:5])}, which can reach files or run code: "
            "pass --allow-code if you trust it"
        )
