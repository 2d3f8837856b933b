"""The shipped models on the test splits, from the raw signal. Floors lie just under the stored results."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "benchmarks/accuracy.py"
NOISE = "DS2, em 6 dB, nst"

FLOORS = [
    ("QRS Se", "all of mitdb", 0.9985),
    ("QRS +P", "all of mitdb", 0.999),
    ("V F1", "DS2", 0.965),
    ("S F1", "DS2", 0.86),
    ("S F1", "DS2 without 232", 0.55),
    ("V F1", "svdb test", 0.93),
    ("S F1", "svdb test", 0.36),
    ("S F1", "svdb test without 865", 0.86),
    ("V F1", NOISE, 0.88),
    ("V F1", "DS2, em 6 dB, continuous", 0.8),
    ("AF F1 on 10 s strips", "chapman and ptbxl test", 0.94),
    ("AF episode Se", "DS2", 0.78),
    ("AF episode +P", "DS2", 0.9),
    ("CinC 2015 score", "cinc2015 test", 0.78),
    ("VF duration Se", "vfdb test", 0.95),
    ("Q Se", "mitdb 217", 0.96),
    ("CinC 2017 score", "cinc2017 test", 0.84),
    ("AF duration Se", "DS2", 0.94),
    ("AF duration +P", "DS2", 0.9),
    ("VF over 10 s found within 15 s", "vfdb test", 0.9),
    ("QRS +P in readable time", NOISE, 0.985),
]
CEILINGS = [
    ("AF onset to event, median s", "DS2", 30),
    ("VF time called SINUS", "vfdb test", 0.01),
    ("False VF, s", "DS2", 0),
    ("False VF, s", "svdb test", 0),
    ("False VF, s", NOISE, 0),
    ("False asystole, VF and VT alarms", "nsrdb test", 0),
    ("False AF, s", "nsrdb test", 0),
    ("Beats not called N, per 1,000", "nsrdb test", 0.3),
    ("Share of time unreadable", "DS2", 0.005),
    ("Share of time unreadable", NOISE, 0.19),
    ("Fall of AF duration +P", NOISE, 0.05),
]


@pytest.fixture(scope="module")
def result(data_dir, tmp_path_factory):
    output = tmp_path_factory.mktemp("accuracy") / "result.json"
    subprocess.run([sys.executable, SCRIPT, "--split", "test", "--data", data_dir, "-o", output], check=True)
    return json.loads(output.read_text())


def value(result, measure, on):
    (row,) = (row for row in result["targets"] if (row["measure"], row["on"]) == (measure, on))
    return row["value"]


@pytest.mark.parametrize(("measure", "on", "floor"), FLOORS)
def test_floor(result, measure, on, floor):
    assert value(result, measure, on) >= floor


@pytest.mark.parametrize(("measure", "on", "ceiling"), CEILINGS)
def test_ceiling(result, measure, on, ceiling):
    assert value(result, measure, on) <= ceiling


def test_ds2_is_new_to_the_models_and_its_beats_are_found(result):
    ds2 = result["groups"]["mitdb"]
    assert len(ds2["records"]) == 22
    assert not ds2["trained_on"]
    assert min(ds2["beats"]["QRS"]["se"], ds2["beats"]["QRS"]["ppv"]) >= 0.999


def test_the_detector_alone_is_as_good_without_the_beat_model(data_dir):
    import ecg_edge
    from ecg_edge_train.databases.annotated import nearest, read_annotations, read_leads
    from ecg_edge_train.databases.splits import DS2

    beats = wrong = 0
    for record in (data_dir / "mitdb" / str(number) for number in DS2):
        found, truth = (
            ecg_edge.detect_beats(read_leads(record)[0][0], 360),
            read_annotations(record).beat_times,
        )
        wrong += sum(nearest(found, truth)[1] > 0.15) + sum(nearest(truth, found)[1] > 0.15)
        beats += len(truth)
    assert wrong / beats < 0.003
