"""A TFLite graph as linked objects, which passes can rewrite without tracking indices."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

RECURRENT = "RECURRENT"
"""Kind of the stand-in for a recurrent layer, whose options are its Loop. It is expanded before writing."""
WEIGHTED = {"CONV_2D": 0, "DEPTHWISE_CONV_2D": 3, "FULLY_CONNECTED": 0}
"""Operators whose inputs are values, weights and a bias, with the weights' output-channel axis."""


@dataclass(eq=False)
class Tensor:
    name: str
    shape: tuple[int, ...]
    """The shape when the batch holds one row."""
    dtype: Any = np.float32
    data: np.ndarray | None = None
    scale: Any = None
    """A number, or an array with one for each index of `scale_axis`."""
    zero_point: int = 0
    scale_axis: int = 0
    batch_axis: int | None = None
    """The axis that grows with the batch, if any."""

    def like(self, **changes: Any) -> "Tensor":
        """A new computed tensor with this one's shape, type and quantisation, apart from `changes`."""
        return replace(self, data=None, **changes)


@dataclass(eq=False)
class Op:
    kind: str
    inputs: list[Any]
    """Tensors, with None for an optional one that is absent."""
    outputs: list[Tensor]
    options: Any = None
    version: int = 1
    subgraphs: list["EditableGraph"] = field(default_factory=list)

    @property
    def has_weights(self) -> bool:
        return self.kind in WEIGHTED and all(
            entry is None or entry.data is not None for entry in self.inputs[1:]
        )

    @property
    def bias(self) -> Tensor | None:
        return self.inputs[2] if len(self.inputs) > 2 else None


@dataclass(eq=False)
class EditableGraph:
    inputs: list[Tensor]
    outputs: list[Tensor]
    ops: list[Op]

    def tensors(self) -> list[Tensor]:
        """In the order of their indices in the file."""
        used = [tensor for op in self.ops for tensor in (*op.inputs, *op.outputs) if tensor is not None]
        return list(dict.fromkeys([*self.inputs, *used, *self.outputs]))

    def all_ops(self) -> Iterator[Op]:
        for op in self.ops:
            yield op
            for subgraph in op.subgraphs:
                yield from subgraph.all_ops()

    def producers(self) -> dict[Tensor, Op]:
        return {tensor: op for op in self.ops for tensor in op.outputs}

    def consumers(self) -> defaultdict[Tensor, list[Op]]:
        found = defaultdict(list)
        for op in self.ops:
            for tensor in op.inputs:
                found[tensor].append(op)
        return found

    def prune_and_sort(self) -> None:
        """Keep only the operators that the outputs need, each after those that it reads."""
        producers = self.producers()
        ordered: dict[Op, None] = {}
        pending = [producers[tensor] for tensor in self.outputs if tensor in producers]
        while pending:
            needed = [producers[tensor] for tensor in pending[-1].inputs if tensor in producers]
            if waiting := [op for op in needed if op not in ordered]:
                pending.extend(reversed(waiting))
            else:
                ordered.setdefault(pending.pop())
        self.ops = list(ordered)


def constant(values: Any, dtype: Any = np.int32, **quantization: Any) -> Tensor:
    data = np.asarray(values, dtype)
    return Tensor("", data.shape, dtype, data, **quantization)


def options(name: str, **fields: Any) -> Any:
    """An operator's options table, such as `options("Add")`."""
    table = getattr(schema, f"{name}OptionsT")()
    vars(table).update(fields)
    return table
