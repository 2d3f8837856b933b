import json

import numpy as np
import pytest

import ecg_edge
from ecg_edge.inference import load_model
from ecg_edge.synthetic import Stretch, generate
from ecg_edge_train.databases.splits import split_of
from ecg_edge_train.examples import label_examples
from ecg_edge_train.papers import windows
from ecg_edge_train.papers.beats import BeatSource
from ecg_edge_train.papers.sampling import oversampled, thinned
from ecg_edge_train.recipes import bilstm_treg, get_recipe
from in_process import run

QUICK = {
    "bilstm-treg": "split=patients cells=4",
    "bilstm-attention": "split=patients cells=4 normal_share=0.1",
    "t-gru": "split=patients cells=4 normal_share=0.1",
    "dcnn-bilstm": "folds=2 filters=2 width=3 decimation=6 poolings=8 cells=2 augment=true",
    "spectral-bilstm": "cells=4",
}


@pytest.mark.parametrize("recipe", QUICK)
def test_a_method_trains_without_test_patients_and_its_bundle_runs(small_data, tmp_path, capsys, recipe):
    model, bundle = tmp_path / "model.keras", tmp_path / "model.ecgm"
    settings = [f"--set={each}" for each in QUICK[recipe].split()]
    status, output = run(capsys, "train", recipe, "--data", small_data, "-o", model, "--epochs", 1, *settings)
    assert status == 0, output.err
    model.with_suffix(".calibration.npz").unlink()  # so that the recipe must remake its examples
    assert run(capsys, "convert", model, "-o", bundle, "--to", "onnx", "--data", small_data)[0] == 0
    spec = load_model(bundle).spec
    ((database, names),) = spec.training_data.items()
    assert {split_of(database, name) for name in names} == {"train", "validation"}
    analyzer = ecg_edge.Analyzer(360, **{f"{spec.task}_model": bundle})
    analyzer.push(np.repeat(generate([Stretch("sinus", 30)]).samples[:, None], analyzer.leads, axis=1))
    assert sum(analyzer.flush()[-1].beats.values()) > 30
    if recipe == "dcnn-bilstm":
        (folds,) = spec.scores.values()
        assert len(folds) == 2
        assert 35 < sum(fold["cases"] for fold in folds) <= len(names)


def test_the_papers_split_is_fixed_and_keeps_test_beats_out_of_training_sequences(data_dir, tmp_path):
    (tmp_path / "mitdb").mkdir()
    for path in (data_dir / "mitdb").glob("119.*"):
        (tmp_path / "mitdb" / path.name).symlink_to(path)
    spec = bilstm_treg.RECIPE.spec(bilstm_treg.RECIPE.options)
    (record,), (again,) = (BeatSource(0.03).records(tmp_path, spec, (side,)) for side in ("train", "test"))
    assert np.array_equal(record.sides, again.sides)
    assert np.mean(record.sides == "test") == pytest.approx(0.1, abs=0.02)
    assert (record.labels == "V").sum() == pytest.approx(444, abs=2)

    record.inputs["beats"] = np.arange(len(record.sides))[:, None, None] + np.arange(-6, 9)[:, None]  # from 1
    sequences = bilstm_treg.training_sequences(record, spec)
    numbers = sequences.inputs["beats"][..., 0]
    seen = numbers[numbers > 0] - 1
    assert set(record.sides[seen]) == {"train"}
    assert np.array_equal(sequences.targets[numbers > 0].argmax(axis=1) == 2, record.labels[seen] == "V")
    assert sequences.targets[numbers == 0].all()


def test_oversampling_comes_after_the_split(small_data):
    recipe = get_recipe("spectral-bilstm")
    every = windows.read_windows(small_data, recipe.spec(recipe.options), ("train", "validation"))
    classes = every.examples.targets.argmax(axis=1)
    rows = every.one_per_record(every.side == "train", np.random.default_rng(0))
    drawn = oversampled(rows, classes[rows])
    assert len(set(every.record[rows])) == len(rows)
    assert np.bincount(classes[drawn]).tolist() == [np.sum(classes[rows] == 0)] * 2
    assert set(every.record[drawn]).isdisjoint(every.record[every.side != "train"])


def test_thinning_keeps_every_rare_beat_and_the_common_class_its_weight():
    examples = label_examples({"x": np.arange(110.0)}, ["N"] * 100 + ["V"] * 10, "NV")
    drawn, other = (thinned(examples, 0.25)(np.random.default_rng(seed)) for seed in (0, 1))
    assert (drawn.targets.sum(axis=0).tolist(), (drawn.weights @ drawn.targets).tolist()) == (
        [25, 10],
        [100, 10],
    )
    assert set(drawn.inputs["x"]) != set(other.inputs["x"])


@pytest.mark.parametrize("name", ["bilstm-treg", "bilstm-attention-onnx", "t-gru-onnx"])
def test_evaluate_scores_a_method_by_name_and_warns_that_it_knows_the_patient(data_dir, capsys, name):
    status, output = run(
        capsys, "evaluate", data_dir / "mitdb", "--records", 119, "--beat-model", name, "--json"
    )
    assert status == 0
    assert f"the training data of the {name} model holds 1 of these records (119)" in output.err
    assert json.loads(output.out)["gross"]["beats"]["V"]["f1"] > 0.99
