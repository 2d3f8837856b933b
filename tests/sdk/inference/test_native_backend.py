import itertools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter, OpResolverType

from ecg_edge.bundle import find_bundle, read_bundle
from ecg_edge.errors import EcgEdgeError, InputError
from ecg_edge.inference import backends, load_model
from ecg_edge.inference.backends import open_runner
from ecg_edge.inference.native import NativeRunner, UnsupportedModelError, _kernels, compile_graph
from ecg_edge.inference.native.compiler import OPERATORS
from ecg_edge.inference.native.tflite_file import read_network
from ecg_edge.inference.tflite_runner import quantizer
from ecg_edge.model_spec import TASKS
from int8_graphs import CASES, Net, model_of
from tiny_bundles import tflite_model, write_bundle


def rows_for(runner, count=24, spread=2.0):
    random = np.random.default_rng(0)
    inputs = [random.normal(0, spread, (count, *shape)).astype(np.float32) for shape in runner.input_shapes]
    for values in inputs:
        values[:2].T[...] = -1e3, 1e3
    return inputs


def counts_from_reference(model, spread=2.0):
    """How far each of the native back end's outputs lies from that of LiteRT's reference kernels."""
    runner = NativeRunner(model)
    inputs, wanted = rows_for(runner, spread=spread), []
    reference = Interpreter(model_content=model, experimental_op_resolver_type=OpResolverType.BUILTIN_REF)
    reference.allocate_tensors()
    output = reference.get_output_details()[0]
    for row in zip(*inputs, strict=True):
        for details, values in zip(reference.get_input_details(), row, strict=True):
            reference.set_tensor(details["index"], quantizer(details)(values[None]))
        reference.invoke()
        wanted.append(reference.get_tensor(output["index"])[0].astype(np.float32))
    found, (scale, zero_point) = runner.run(inputs), output["quantization"]
    assert found.shape == np.shape(wanted) and len(np.unique(found)) > 5
    return np.abs(np.rint(found / scale + zero_point) - wanted) if scale else 1.0 * (found != wanted)


@pytest.mark.parametrize("case", CASES)
def test_operators_equal_the_reference_kernels_and_softmax_is_within_a_count(case):
    for seed in range(3):
        assert counts_from_reference(model_of(case, seed)).max() <= (case in ("softmax", "u-net"))


@pytest.mark.parametrize("no_avx512", "01")
def test_rows_of_any_length_and_any_number_of_channels_fit_the_kernels_tiles(monkeypatch, no_avx512):
    monkeypatch.setenv("ECG_EDGE_NO_AVX512", no_avx512)
    for columns, channels in itertools.product(range(1, 20), (5, 16, 27, 40)):
        net = Net(columns)
        output = net.conv(net.input(1, columns, 6), channels, (1, 3))
        assert counts_from_reference(net.write(output)).max() == 0, (columns, channels)


@pytest.mark.parametrize("highest", [32, 33, 64, 65, 129, 130])
def test_avx2_sums_small_inputs_in_16_bits_only_while_they_fit(monkeypatch, highest):
    """With the largest weights, 8 inputs of 32 counts above -128 just fit, as do 4 of 64 and 2 of 129."""
    monkeypatch.setenv("ECG_EDGE_NO_AVX512", "1")
    net = Net()
    net.inputs.append(net.tensor((1, 10, 28), scale=1.0, zero_point=-128))
    output = net.dense(net.inputs[0], 11, gain=2e-3)
    weights = net.ops[-1].inputs[1].data
    weights[0], weights[1] = 127, -127
    model = net.write(output)
    rows = np.random.default_rng(0).integers(0, highest + 1, (4, 10, 28)).astype(np.float32)
    rows[0], rows[1, -1] = highest, highest
    reference = Interpreter(model_content=model, experimental_op_resolver_type=OpResolverType.BUILTIN_REF)
    reference.allocate_tensors()
    for row, found in zip(rows, NativeRunner(model).run([rows]), strict=True):
        reference.set_tensor(reference.get_input_details()[0]["index"], (row[None] - 128).astype(np.int8))
        reference.invoke()
        wanted = reference.get_tensor(reference.get_output_details()[0]["index"])[0]
        assert len(np.unique(wanted)) > 2 and np.abs(wanted.astype(int)).max() < 127
        np.testing.assert_array_equal(np.rint(found / output.scale + output.zero_point), wanted)


def test_the_cases_cover_every_operator():
    assert {op.name for case in CASES for op in read_network(model_of(case)).operators} == OPERATORS


@pytest.mark.parametrize("name", TASKS)
def test_default_models_run_natively_within_a_count_of_the_reference(name):
    model = load_model(name)
    assert model.backend == "native"
    assert counts_from_reference(model.bundle.model, spread=0.3).max() <= 1


def test_analysis_needs_no_interpreter():
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['ai_edge_litert', 'tflite_runtime', 'flatbuffers'])); "
        "import ecg_edge; from ecg_edge.synthetic import Stretch, generate; "
        "print(ecg_edge.analyze(generate([Stretch('sinus', 40)]).samples, 360).rhythm)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "SINUS\n"


@pytest.mark.parametrize("backend", ["native", "litert"])
def test_an_output_may_have_several_axes(backend):
    runner = open_runner(model_of("u-net"), "tflite", backend=backend)
    found = runner.run(rows_for(runner, 5))
    assert found.shape == (5, 16, 5)
    np.testing.assert_allclose(found.sum(axis=-1), 1, atol=0.02)


def test_what_the_kernels_lack_is_named_and_left_to_the_interpreter(monkeypatch):
    with pytest.raises(UnsupportedModelError, match=r"operators? .*WHILE.*--backend litert"):
        load_model("t-gru", backend="native")
    with pytest.raises(UnsupportedModelError, match="FULLY_CONNECTED in float32"):
        NativeRunner(tflite_model())
    assert load_model("t-gru").backend == "litert"
    monkeypatch.setattr(backends, "installed_interpreter", lambda: None)
    with pytest.raises(EcgEdgeError, match=r"needs a TFLite interpreter.*WHILE"):
        load_model("t-gru")


def test_several_threads_go_to_an_interpreter_if_there_is_one(tmp_path, monkeypatch):
    path = write_bundle(tmp_path / "tiny.ecgm", "int8")
    assert load_model(path, threads=2).backend == "litert"
    monkeypatch.setattr(backends, "installed_interpreter", lambda: None)
    assert load_model(path, threads=2).backend == "native"


def test_a_weight_that_the_vector_kernels_would_get_wrong_is_refused():
    net = Net()
    output = net.dense(net.input(4), 2)
    net.ops[0].inputs[1].data[0, 0] = -128
    with pytest.raises(UnsupportedModelError, match="-127 to 127"):
        NativeRunner(net.write(output))


def test_a_huge_tensor_is_refused_before_memory_is_taken():
    net = Net()
    output = net.move("TILE", [net.input(1, 1), [1, 1 << 20, 1 << 20]], (1, 1 << 20, 1 << 20))
    with pytest.raises(UnsupportedModelError, match="MB"):
        NativeRunner(net.write(output))


def test_a_damaged_file_is_refused_or_runs():
    random, refused = np.random.default_rng(0), 0
    for case in [*CASES] * 25:
        content = np.frombuffer(model_of(case), np.uint8).copy()
        content[random.integers(len(content), size=2)] = random.choice([0, 1, 2, 5, 127, 128, 255], 2)
        try:
            runner = NativeRunner(content.tobytes())
        except InputError:
            refused += 1
        else:
            assert runner.run(rows_for(runner, 2)).shape == (2, *runner.output_shape)
    assert 100 < refused < 900


def test_a_truncated_file_is_refused():
    model = model_of("dense")
    for length in range(0, len(model) - 16, 7):
        with pytest.raises(InputError, match="malformed"):
            NativeRunner(model[:length])


def test_the_binding_refuses_a_bad_graph_and_arrays_that_do_not_fit():
    graph = compile_graph(model_of("dense")).content
    with pytest.raises(ValueError, match="not as long as its header says"):
        _kernels.load(graph[:-4])
    loaded, good, output = _kernels.load(graph), np.zeros((2, 37), np.float32), np.zeros((2, 13), np.float32)
    for inputs in [(), (good[:1],), (good.view(np.int32),), (good[::-1],)]:
        with pytest.raises(ValueError):
            _kernels.run(loaded, 2, inputs, output)
    with pytest.raises(ValueError, match="2 rows of 13"):
        _kernels.run(loaded, 2, (good,), output[:1])


def test_other_threads_run_during_a_batch():
    model = read_bundle(find_bundle("screen")).model
    runner = NativeRunner(model)
    inputs = tuple(np.zeros((5000, *shape), np.float32) for shape in runner.input_shapes)
    output, seen_halfway = np.full((5000, *runner.output_shape), -1, np.float32), False
    with ThreadPoolExecutor(1) as pool:
        for _ in range(20):  # on a busy machine, this thread may get no turn during one batch
            output[:] = -1
            batch = pool.submit(_kernels.run, runner._loaded, len(output), inputs, output)
            while not batch.done():
                seen_halfway |= output.flat[0] >= 0 > output.flat[-1]
            if seen_halfway:
                return
    pytest.fail("no other thread ran while the kernels did")
