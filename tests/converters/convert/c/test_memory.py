"""Graphs that are compiled for little RAM give the same bytes as the desktop's."""

import numpy as np
import pytest

from ecg_edge.bundle import find_bundle, read_bundle
from ecg_edge.inference.native import _kernels, compile_graph
from ecg_edge.model_spec import TASKS
from ecg_edge_convert.c import memory
from int8_graphs import CASES, model_of


def outputs(graph, inputs):
    result = np.empty((len(inputs[0]), *graph.output_shape), np.float32)
    _kernels.run(_kernels.load(graph.content), len(result), tuple(inputs), result)
    return result


def random_inputs(graph):
    rng = np.random.default_rng(0)
    return [rng.uniform(-1, 1, (4, *shape)).astype(np.float32) for shape in graph.input_shapes]


@pytest.mark.parametrize("case", [*CASES, *TASKS])
def test_overlapping_buffers_changes_no_output(monkeypatch, case):
    model = model_of(case) if case in CASES else read_bundle(find_bundle(case)).model
    monkeypatch.setattr(memory, "_PIECE", 16 if case in CASES else 512)
    monkeypatch.setattr(memory, "_ORDERS", 3)
    plain, small = compile_graph(model), compile_graph(model, memory._overlap_buffers)
    inputs = random_inputs(plain)
    np.testing.assert_array_equal(outputs(small, inputs), outputs(plain, inputs))


def test_the_reviews_row_layers_and_the_rest_make_up_the_whole_in_half_the_memory():
    bundle = read_bundle(find_bundle("review"))
    index = [entry.feature for entry in bundle.manifest.spec.inputs].index("beat_shapes")
    whole, (rest, layers) = compile_graph(bundle.model), memory.compile_small(bundle.model, index)
    inputs = random_inputs(whole)
    expected = outputs(whole, inputs)
    rows = outputs(layers, [inputs[index].reshape(-1, *layers.input_shapes[0])])
    inputs[index] = rows.reshape(len(expected), *rest.input_shapes[index])
    np.testing.assert_array_equal(outputs(rest, inputs), expected)
    assert rest.arena_size + layers.arena_size < whole.arena_size / 2


def test_an_input_without_row_layers_is_left_whole():
    model = read_bundle(find_bundle("beat")).model
    assert memory.compile_small(model, 0) == (compile_graph(model), None)
