from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from convert_networks import import_keras
from ecg_edge.bundle import read_bundle, shipped_bundles
from ecg_edge.features import extract
from ecg_edge.inference import load_model
from ecg_edge.synthetic import DEMO_SCENE, generate
from ecg_edge_convert.parity import MIN_CASES_FOR_F1, compare
from legacy_runtime import legacy_outputs

REFERENCES = Path(__file__).parents[3] / "models"
every_model = pytest.mark.parametrize("name", ["beat", "rhythm", "screen"])


def demo_inputs(spec):
    ecg = generate(DEMO_SCENE)
    return extract(spec, ecg.samples, ecg.sampling_rate)


def test_three_int8_bundles_fit_in_300_kb_and_each_has_an_onnx_twin():
    paths = shipped_bundles()
    manifests = {name: read_bundle(path).manifest for name, path in paths.items()}
    tflite = [name for name, manifest in manifests.items() if manifest.format == "tflite"]
    assert tflite == ["beat", "rhythm", "screen"]
    assert sum(paths[name].stat().st_size for name in tflite) <= 300_000
    for name in tflite:
        assert manifests[name].quantization == "int8"
        assert replace(manifests[f"{name}-onnx"].spec, name=name, scores={}) == replace(
            manifests[name].spec, scores={}
        )


@every_model
@pytest.mark.parametrize("backend", ["litert", "onnx:cpu"])
def test_a_row_does_not_depend_on_its_batch(name, backend):
    model = load_model(name, backend=backend)
    inputs = demo_inputs(model.spec)
    whole = model.predict(inputs)
    rows = [
        model.predict({key: values[[row]] for key, values in inputs.items()}) for row in range(len(whole))
    ]
    assert model.backend == backend
    np.testing.assert_array_equal(np.concatenate(rows), whole)


@every_model
def test_tflite_runtime_agrees_with_litert(name):
    model, bundle = load_model(name, backend="litert"), read_bundle(shipped_bundles()[name])
    inputs = demo_inputs(model.spec)
    ordered = [inputs[entry.name] for entry in model.spec.inputs]
    for found in legacy_outputs(bundle.model, ordered, batched=bundle.manifest.batched):
        assert np.abs(found - model.predict(inputs)).mean() < 0.01


@every_model
def test_no_class_with_500_test_cases_loses_more_than_0_005_f1(data_dir, name):
    from ecg_edge_train.recipes import get_recipe

    inputs, labels = get_recipe(name).examples(data_dir, "test")
    reference = import_keras().saving.load_model(REFERENCES / f"{name}.keras", compile=False)
    wanted = reference.predict(inputs, batch_size=512, verbose=0)
    for model in (load_model(name), load_model(name, backend="onnx:cpu")):
        parity = compare(wanted, model.predict(inputs), names=model.spec.classes, labels=labels)
        losses = {entry.name: entry.f1_loss for entry in parity.classes if entry.cases >= MIN_CASES_FOR_F1}
        print(f"{model}: agreement {parity.agreement:.4f} on {parity.rows} rows, F1 losses {losses}")
        assert losses
        assert max(losses.values()) <= 0.005, losses
