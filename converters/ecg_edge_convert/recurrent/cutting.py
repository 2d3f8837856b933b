"""Cutting recurrent loops out of a TensorFlow graph, so that the stock converters never see one.

A loop's input becomes an extra output of the graph, and its output an extra input. The exporters convert what
is left, and then join those two with a loop of their own. Working on the graph serves SavedModels as well as
Keras files. A loop is cut only if a known cell, given the loop's weights, reproduces its output.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations, product
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow.python.framework import convert_to_constants

from ecg_edge_convert.loading.model import FloatModel
from ecg_edge_convert.recurrent.cells import ACTIVATIONS, HARD_SIGMOID_SLOPES, KINDS, Cell, NumpyArithmetic

_LOOP_OPS = ("While", "StatelessWhile")
_MATCH_TOLERANCE = 1e-3  # of the output's peak
_PROBE_ROWS = 3


@dataclass(frozen=True)
class Loop:
    """A recurrent layer that maps (steps, batch, features) to (steps, batch, units)."""

    name: str
    cell: Cell
    steps: int


@dataclass(frozen=True)
class CutGraph:
    """`function` maps the model's inputs and the loops' outputs to its output and the loops' inputs."""

    function: Any
    loops: list[Loop]
    input_names: list[str]
    open_batch: bool
    uncut: list[str]
    """Loops that no known cell reproduces; they are left to the stock converter."""
    output_shape: tuple[int, ...]
    """Of one row, as the model gave it; freezing can lose this."""


@dataclass(frozen=True)
class _LoopSite:
    """A recognised loop, and the names of the tensors at which it meets the rest of the graph."""

    loop: Loop
    source: str
    stack: str
    """The stacked outputs; where nothing reads those, the same tensor as `final_state`."""
    stacked_steps: int
    final_state: str


def cut_graph(source: FloatModel, probe: Sequence[np.ndarray], *, loops_fix_batch: bool) -> CutGraph:
    """Freeze the model for inputs shaped like the rows of `probe`, and cut out its loops.

    With `loops_fix_batch`, a loop that remains fixes the batch at one, as the stock TFLite converter needs.
    """
    traced = source.trace([values.shape[1:] for values in probe])
    input_names, output = [tensor.name for tensor in traced.inputs[: len(probe)]], traced.outputs[0]
    definition = _frozen_definition(traced, [*input_names, output.name])
    rows = np.arange(_PROBE_ROWS if source.open_batch else 1) % len(probe[0])
    sites = _find_loop_sites(
        definition, {name: values[rows] for name, values in zip(input_names, probe, strict=True)}
    )
    cut = {site.final_state.partition(":")[0] for site in sites}
    uncut = [_scope(node.name) for node in definition.node if node.op in _LOOP_OPS and node.name not in cut]
    open_batch = source.open_batch and not (uncut and loops_fix_batch)
    if not open_batch:
        _fix_list_batches(definition)

    def graph(*inputs: Any) -> list[Any]:
        replaced = dict(zip(input_names, inputs, strict=False))
        for site, sequence in zip(sites, inputs[len(input_names) :], strict=True):
            with tf.name_scope(f"{site.loop.name}_output"):
                replaced[site.stack] = sequence if site.stacked_steps > 1 else sequence[-1:]
                replaced[site.final_state] = sequence[-1]
        wanted = [output.name, *(site.source for site in sites)]
        found = tf.graph_util.import_graph_def(definition, replaced, wanted, name="")
        return [tf.identity(tensor, f"{source.output_layer}/cut_{i}") for i, tensor in enumerate(found)]

    batch = None if open_batch else 1
    shapes = [(batch, *values.shape[1:]) for values in probe]
    shapes += [(site.loop.steps, batch, site.loop.cell.units) for site in sites]
    signature = [tf.TensorSpec(shape, name=f"cut_input_{i}") for i, shape in enumerate(shapes)]
    whole = tf.compat.v1.wrap_function(graph, signature)
    function = whole.prune(whole.inputs, whole.outputs)
    shape = source.predict([values[:1] for values in probe]).shape[1:]
    return CutGraph(function, [site.loop for site in sites], source.input_names, open_batch, uncut, shape)


def _frozen_definition(traced: Any, kept: Sequence[str]) -> Any:
    """The graph with constants for variables, and only what the `kept` tensors need.

    These are the two steps of `convert_variables_to_constants_v2`. Its third, importing the result, fails on
    a recurrent layer with dropout, which assigns to its seed even at inference; here that is pruned first.
    """
    data = convert_to_constants._FunctionConverterDataInEager(
        traced, lower_control_flow=False, aggressive_inlining=True
    )
    definition, _ = convert_to_constants._replace_variables_by_constants(data)
    # Control inputs only order the reads of variables, and would keep the loops from being pruned.
    for node in definition.node:
        node.input[:] = [name for name in node.input if not name.startswith("^")]
    return tf.compat.v1.graph_util.extract_sub_graph(definition, [name.partition(":")[0] for name in kept])


def _scope(name: str) -> str:
    return name.rpartition("/")[0] or name


def _fix_list_batches(definition: Any) -> None:
    """Set the open batch to one in the shapes of a loop's lists.

    Those shapes are constants, with -1 for the batch, and shape inference does not change them.
    """
    for node in definition.node:
        if node.op == "Const" and node.name.endswith("element_shape"):
            shape = tf.make_ndarray(node.attr["value"].tensor)
            if shape.ndim:
                node.attr["value"].tensor.CopyFrom(tf.make_tensor_proto(np.abs(shape)))


def _find_loop_sites(definition: Any, feed: dict[str, np.ndarray]) -> list[_LoopSite]:
    if not any(node.op in _LOOP_OPS for node in definition.node):
        return []
    with tf.Graph().as_default() as graph:
        tf.graph_util.import_graph_def(definition, name="")
    config = tf.compat.v1.ConfigProto()
    config.graph_options.rewrite_options.disable_meta_optimizer = True
    loops = [op for op in graph.get_operations() if op.type in _LOOP_OPS]
    with tf.compat.v1.Session(graph=graph, config=config) as session:
        return [site for op in loops if (site := _recognise(op, session, feed))]


def _producer(tensor: Any) -> Any:
    while tensor.op.type == "Identity":
        tensor = tensor.op.inputs[0]
    return tensor.op


def _consumers(tensor: Any) -> Iterator[Any]:
    for op in tensor.consumers():
        yield from _consumers(op.outputs[0]) if op.type == "Identity" else [op]


def _recognise(op: Any, session: Any, feed: dict[str, np.ndarray]) -> _LoopSite | None:
    """The loop's site, if a known cell with the loop's weights reproduces its output on `feed`; else None.

    Keras passes a loop its output list, its states, its input list and its weights, in that order.
    """
    lists = [i for i, tensor in enumerate(op.inputs) if tensor.dtype == tf.variant]
    if [_producer(op.inputs[i]).type for i in lists] != ["TensorListReserve", "TensorListFromTensor"]:
        return None  # a mask is a third list
    stacks = list(_consumers(op.outputs[lists[0]]))
    floats = [i for i, tensor in enumerate(op.inputs) if tensor.dtype == tf.float32]
    states = [i for i in floats if i < lists[1]]
    if [stack.type for stack in stacks] not in (["TensorListStack"], []) or not states:
        return None
    if any(op.outputs[i].consumers() for i in states[1:]):
        return None  # an LSTM's memory is read afterwards
    source, final = _producer(op.inputs[lists[1]]).inputs[0], op.outputs[states[0]]
    result = stacks[0].outputs[0] if stacks else final
    sequence, outputs, *values = session.run([source, result, *(op.inputs[i] for i in floats)], feed)
    outputs = outputs if stacks else outputs[None]
    if sequence.ndim != 3 or outputs.ndim != 3 or any(state.any() for state in values[: len(states)]):
        return None

    def error(cell: Cell) -> float:
        with np.errstate(all="ignore"):
            difference = np.abs(NumpyArithmetic().run(cell, sequence)[-len(outputs) :] - outputs).max()
        return float(difference)

    cells = _candidate_cells(values[len(states) :], features=sequence.shape[2], units=outputs.shape[2])
    cell = next((cell for cell in cells if error(cell) <= _MATCH_TOLERANCE * np.abs(outputs).max()), None)
    if cell is None or len(cell.state_names) != len(states):
        return None
    loop = Loop(_scope(op.name), cell, len(sequence))
    return _LoopSite(loop, source.name, result.name, len(outputs), final.name)


def _candidate_cells(weights: list[np.ndarray], *, features: int, units: int) -> Iterator[Cell]:
    """Every cell that these weights could make, the usual ones first."""
    settings = product(("sigmoid", *HARD_SIGMOID_SLOPES), ACTIVATIONS)
    if len(weights) not in (2, 3):
        return
    for (gate_activation, activation), (kernel, recurrent, *rest) in product(settings, permutations(weights)):
        width = kernel.shape[-1] if kernel.ndim else 0
        if (kernel.shape, recurrent.shape) != (
            (features, width),
            (units, width),
        ) or width / units not in KINDS:
            continue
        zeros = np.zeros(width, np.float32)
        biases = rest or [zeros, np.stack([zeros, zeros])]
        for bias in biases:
            if bias.shape == (width,):
                yield Cell(kernel, recurrent, bias, None, activation, gate_activation)
            elif bias.shape == (2, width) and width == 3 * units:
                yield Cell(kernel, recurrent, bias[0], bias[1], activation, gate_activation)
