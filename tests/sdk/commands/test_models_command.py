import json
from dataclasses import replace

import pytest

import in_process
from ecg_edge.bundle import shipped_bundles
from tiny_bundles import SPEC, write_bundle


@pytest.fixture
def models(capsys):
    return in_process.command(capsys, "models")


def test_the_list_has_a_row_for_each_shipped_bundle(models):
    status, out, _ = models()
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines()[1:]}
    assert (status, list(rows)) == (0, list(shipped_bundles()))
    assert rows["beat"][:3] == ["beat", "tflite", "int8"]
    assert rows["rhythm-onnx"][:2] == ["rhythm", "onnx"]


def test_a_bundle_is_described_and_its_text_stays_text(models, tmp_path):
    spec = replace(SPEC, credit="Ann\x1b[2J\nOther", scores={"DS2": {"V": {"f1": 0.91234}}, "odd": [1, {}]})
    status, out, _ = models(write_bundle(tmp_path / "tiny.ecgm", spec=spec))
    assert status == 0
    for part in ("N S V", "360 Hz", "rr: rr_intervals, shape [4]", "V: f1 0.9123", r"Ann\x1b[2J\nOther"):
        assert part in out


def test_json_gives_the_manifests(models, tmp_path):
    _, out, _ = models("--json", "beat", write_bundle(tmp_path / "tiny.ecgm"))
    assert [(entry["task"], entry["quantization"]) for entry in json.loads(out)] == [
        ("beat", "int8"),
        ("beat", "none"),
    ]


def test_a_damaged_bundle_is_one_line_and_status_2(models, tmp_path):
    path = write_bundle(tmp_path / "tiny.ecgm")
    path.write_bytes(path.read_bytes()[:-30])
    status, out, err = models(path)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert "truncated" in err


def test_classes_with_spaces_in_their_names_are_told_apart(capsys):
    assert "before, P rise, P fall" in in_process.run(capsys, "models", "waves")[1].out
