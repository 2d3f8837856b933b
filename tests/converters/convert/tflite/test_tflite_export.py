import subprocess

import numpy as np
import pytest

from convert_networks import convert, import_keras, save
from ecg_edge.errors import EcgEdgeError
from ecg_edge.inference.tflite_runner import quantizer
from ecg_edge_convert.c.array import c_source
from ecg_edge_convert.tflite.compatibility import LEGACY_VERSIONS
from ecg_edge_convert.tflite.flatbuffer import read_graph, write_graph
from ecg_edge_convert.tflite.graph import EditableGraph, Op, Tensor
from ecg_edge_convert.tflite.grids import int8_weights
from legacy_runtime import legacy_outputs, run_legacy

RECURRENT = ["rnn-15", "gru-250", "lstm-attention-500", "conv-stack-97"]
# Network, quantisation, activations, and the mean error allowed in a probability.
CASES = [
    *((name, "none", None, 1e-6) for name in ["two-inputs", *RECURRENT, "final-states", "masked"]),
    *((name, "float16", None, 5e-4) for name in ["two-inputs", "gru-250"]),
    *((name, "dynamic", None, 6e-3) for name in ["two-inputs", "gru-250", "masked"]),
    *((name, "int8", "8", 2e-2) for name in ["two-inputs", "transformer", "assorted"]),
    *((name, "int8", "mixed", 1e-2) for name in ["two-inputs", *RECURRENT]),
    *((name, "int8", "16", 5e-3) for name in ["two-inputs", "gru-250", "transformer", "assorted"]),
]
every_case = pytest.mark.parametrize(("name", "quantization", "activations", "allowed"), CASES)


@every_case
def test_litert_gives_the_keras_outputs(network, converted, name, quantization, activations, allowed):
    saved, result = network(name), converted(name, "tflite", quantization, activations)
    found = result.run(saved.inputs)
    assert len(set(saved.outputs.argmax(axis=1))) > 1
    assert np.abs(found - saved.outputs).mean() < allowed
    assert "CUSTOM" not in result.report.operators
    if name != "masked":  # its batch is fixed
        np.testing.assert_allclose(result.run(saved.inputs, batched=True), found, atol=1e-4)


@every_case
def test_tflite_runtime_gives_the_keras_outputs(network, converted, name, quantization, activations, allowed):
    saved, result = network(name), converted(name, "tflite", quantization, activations)
    for found in legacy_outputs(result.content, saved.inputs.values(), batched=name != "masked"):
        assert np.abs(found - saved.outputs).mean() < allowed


def test_the_table_of_operator_versions_is_what_tflite_runtime_accepts():
    def model(kind, version):
        source, result = Tensor("in", (1,)), Tensor("out", (1,))
        return write_graph(EditableGraph([source], [result], [Op(kind, [source], [result], version=version)]))

    kinds = sorted(set(LEGACY_VERSIONS) - {"WHILE", "IF"})
    code = """
from tflite_runtime.interpreter import Interpreter
def loads(model):
    try:
        return bool(Interpreter(model_content=model))
    except ValueError:
        return False
result = {kind: [loads(model) for model in models] for kind, models in given.items()}
"""
    given = {kind: [model(kind, LEGACY_VERSIONS[kind] + step) for step in (0, 1)] for kind in kinds}
    assert run_legacy(code, given) == {kind: [True, False] for kind in kinds}


@pytest.mark.parametrize(("target", "version"), [("pi32", 9), ("pi64", 12)])
def test_the_target_picks_the_dense_operators_version(network, target, version):
    result = convert(
        network("two-inputs").path, "out.tflite", quantize="dynamic", target=target, min_agreement=0
    )
    graph = read_graph(result.content)
    assert max(op.version for op in graph.ops if op.kind == "FULLY_CONNECTED") == version


def test_a_convolutional_network_is_int8_throughout_with_everything_folded(converted):
    graph = read_graph(converted("two-inputs", "tflite", "int8", "8").content)
    assert {tensor.dtype for tensor in graph.tensors()} == {np.int8, np.int32}
    assert not {"SHAPE", "SPACE_TO_BATCH_ND", "ADD", "MUL", "RELU"} & {op.kind for op in graph.ops}
    assert [tensor.name for tensor in graph.inputs + graph.outputs] == ["beat", "rr", "output"]


@pytest.mark.parametrize("name", RECURRENT)
def test_recurrent_int8_has_int8_weights_no_float_and_no_memory_between_rows(network, converted, name):
    result = converted(name, "tflite", "int8", "mixed")
    ops = list(read_graph(result.content).all_ops())
    assert {op.inputs[1].dtype for op in ops if op.kind == "FULLY_CONNECTED"} == {np.int8}
    assert np.float32 not in {tensor.dtype for op in ops for tensor in op.outputs}
    inputs = network(name).inputs
    backwards = result.run({key: values[::-1].copy() for key, values in inputs.items()}, batched=True)
    np.testing.assert_array_equal(backwards[::-1], result.run(inputs))


def test_weights_rounded_together_err_less_on_correlated_inputs():
    random = np.random.default_rng(0)
    weights, inputs = random.normal(size=(8, 32)), random.normal(size=(2, 500, 32)).cumsum(axis=2)

    def error(moments):
        rounded = int8_weights(weights, 0, moments=moments)
        return np.std(inputs[1] @ (rounded.data * rounded.scale[:, None] - weights).T)

    assert error(inputs[0].T @ inputs[0]) < error(None) / 2


def test_weights_shrink_with_their_type(converted):
    sizes = [converted("gru-250", "tflite", mode).report.size for mode in ("none", "float16", "dynamic")]
    assert sizes[0] - sizes[1] > 1200  # 768 recurrent weights
    assert sizes[0] - sizes[2] > 2100


def test_int8_for_a_masked_layer_names_the_option_that_works(network):
    with pytest.raises(EcgEdgeError, match=r"cannot hold .*lstm.* in int8.*--quantize dynamic"):
        convert(network("masked").path, "out.tflite")


def test_an_operator_without_a_built_in_is_named(tmp_path):
    keras = import_keras()
    values = keras.Input((4,))
    save(keras.Model(values, keras.ops.arcsinh(values)), tmp_path / "odd.keras")
    with pytest.raises(EcgEdgeError, match="no built-in operator for Asinh"):
        convert(tmp_path / "odd.keras", "out.tflite", quantize="none")


@pytest.mark.parametrize(("suffix", "compiler"), [(".h", "gcc"), (".c", "gcc"), (".cc", "g++")])
def test_a_c_array_compiles_to_the_models_aligned_bytes(converted, tmp_path, system_tool, suffix, compiler):
    model, path = converted("rnn-15", "tflite", "int8", "mixed").content, tmp_path / f"2 beats{suffix}"
    path.write_text(c_source(model, path, ["WHILE"]))
    name = "model_2_beats_tflite"
    declared = f"extern const unsigned char {name}[]; extern const unsigned int {name}_len;"
    opening = {".h": f'#include "{path}"', ".c": declared, ".cc": f'extern "C" {{ {declared} }}'}[suffix]
    main = f"int main(void) {{ fwrite({name}, 1, {name}_len, stdout); return (int)((size_t){name} % 16); }}"
    (tmp_path / "main.c").write_text(f"#include <stdio.h>\n{opening}\n{main}\n")
    sources = [tmp_path / "main.c", *([] if suffix == ".h" else [path])]
    subprocess.run(
        [system_tool(compiler), "-Wall", "-Wextra", "-Werror", *sources, "-o", tmp_path / "main"], check=True
    )
    assert subprocess.run([tmp_path / "main"], capture_output=True, check=True).stdout == model


@pytest.mark.parametrize(
    ("name", "activations"), [("two-inputs", "8"), ("two-inputs", "mixed"), ("conv-stack-97", "mixed")]
)
def test_a_c_array_runs_on_tflite_micro(network, name, activations):
    micro = pytest.importorskip("tflite_micro.python.tflite_micro.runtime", reason="pip install tflite-micro")
    saved = network(name)
    source = convert(saved.path, "model.h", activations=activations, min_agreement=0).content.decode()
    model = bytes(int(word.rstrip(","), 16) for word in source.split() if word.startswith("0x"))
    interpreter, found = micro.Interpreter.from_bytes(model, arena_size=1 << 17), []
    for row in range(len(saved.outputs)):
        for index, values in enumerate(saved.inputs.values()):
            grid = interpreter.get_input_details(index)["quantization_parameters"]
            details = {
                "dtype": np.int8,
                "quantization": (float(grid["scales"][0]), int(grid["zero_points"][0])),
            }
            interpreter.set_input(quantizer(details)(values[row : row + 1]), index)
        interpreter.invoke()
        found.append((interpreter.get_output(0)[0] + 128.0) / 256)
    assert np.abs(found - saved.outputs).mean() < 0.02


def test_a_c_array_is_refused_if_tflite_micro_lacks_an_operator(network):
    with pytest.raises(EcgEdgeError, match="TFLite Micro has no GELU"):
        convert(network("transformer").path, "model.h", quantize="none")


@pytest.mark.parametrize("admit", [-4.8, -7])
def test_a_slow_lstm_unit_keeps_its_small_steps_beside_a_large_memory_in_int8(tmp_path, admit):
    keras = import_keras()
    lstm = keras.layers.LSTM(2)
    model = keras.Sequential([keras.Input((200, 1), name="ecg"), lstm])
    # Neither cell forgets. One grows by 1 a step, and the other by 0.004 or 0.0005 times its input.
    kernel, bias = np.array([[0, 0, 0, 0, 0, 0.5, 0, 0]]), np.array([9, admit, 12, 12, 9, 0, 9, 9])
    lstm.set_weights([kernel, np.zeros((2, 8)), bias])
    model.save(tmp_path / "model.keras")
    np.save(
        tmp_path / "rows.npy", rows := np.linspace(1, 2, 20, dtype=np.float32)[:, None, None].repeat(200, 1)
    )
    options = {"activations": "16", "calibration": [tmp_path / "rows.npy"], "min_agreement": 0}
    found = convert(tmp_path / "model.keras", tmp_path / "model.tflite", **options).run({"ecg": rows})
    assert np.abs(found - model.predict_on_batch(rows)).max() < 0.02
