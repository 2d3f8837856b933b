"""The alarm trials on the test side's patients. Limits lie just beyond the stored results."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "benchmarks/alarms.py"


@pytest.fixture(scope="module")
def trials(data_dir, tmp_path_factory):
    output = tmp_path_factory.mktemp("alarms") / "result.json"
    subprocess.run([sys.executable, SCRIPT, "--data", data_dir, "-o", output], check=True)
    return json.loads(output.read_text())["trials"]


@pytest.mark.parametrize(
    ("kind", "floor"),
    [
        ("standstill", 0.96),
        ("standstill in noise", 0.94),
        ("P waves only", 0.83),
        ("drift from the start", 0.97),
    ],
)
def test_the_alarm_comes_within_ten_seconds_and_is_held(trials, kind, floor):
    assert trials[kind]["and held to the end"] >= floor * trials[kind]["trials"]


@pytest.mark.parametrize(
    ("kind", "most"),
    [("standstill", 0), ("standstill in noise", 1), ("P waves only", 5), ("drift in place of the ECG", 2)],
)
def test_ten_seconds_seldom_pass_with_no_heart_and_no_alarm(trials, kind, most):
    assert trials[kind]["over 10 s with no alarm"] <= most


@pytest.mark.parametrize(
    ("kind", "most"), [("drift from the start", 0), ("strong motion", 2), ("shrinking signal", 8)]
)
def test_a_bad_signal_seldom_raises_an_alarm_of_high_priority(trials, kind, most):
    assert trials[kind]["false alarm of high priority"] <= most
