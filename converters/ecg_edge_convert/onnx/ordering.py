"""Restoring the order that ONNX requires of a graph's nodes, after some were added."""

from collections.abc import Iterator
from graphlib import TopologicalSorter
from typing import Any


def _reads(node: Any) -> Iterator[str]:
    """A node's inputs, and the outer tensors that its loop body or branches may use."""
    yield from node.input
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from _reads(inner)


def sort_nodes(graph: Any) -> None:
    nodes = list(graph.node)
    producers = {name: i for i, node in enumerate(nodes) for name in node.output if name}
    needs = {
        i: [producers[name] for name in _reads(node) if name in producers] for i, node in enumerate(nodes)
    }
    del graph.node[:]
    graph.node.extend(nodes[i] for i in TopologicalSorter(needs).static_order())
