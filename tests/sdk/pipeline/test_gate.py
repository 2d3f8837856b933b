"""The gate skips models on a steady signal, and never where it matters."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ecg_edge.analysis import analyze_with
from ecg_edge.inference import load_model
from ecg_edge.model_spec import TASKS
from ecg_edge.pipeline.engine import Engine
from ecg_edge.synthetic import Stretch, generate

MODELS = {task: load_model(task) for task in TASKS}
STEADY = generate([Stretch("sinus", 300, heart_rate=70)], noise=0.01)


def run(ecg, samples=None, *, gated=True, **models):
    engine = Engine(ecg.sampling_rate, MODELS | models, None, gated=gated)
    analysis = analyze_with(engine, [ecg.samples if samples is None else samples])
    return analysis, {task: skipped / asked for task, (asked, skipped) in engine.gate_counts().items()}


def in_python(task, predict=None, **fields):
    model = MODELS[task]
    return SimpleNamespace(spec=replace(model.spec, **fields), predict=predict or model.predict)


def test_a_steady_signal_needs_few_model_runs_but_each_model_still_checks():
    analysis, skipped = run(STEADY)
    assert set(analysis.beats.label) == {"N"}
    assert 0.7 < skipped["beat"] <= 16 / 17
    assert 0.7 < skipped["screen"] <= 7 / 8
    assert 0.3 < skipped["review"] <= 3 / 4
    assert skipped["rhythm"] == 0


@pytest.mark.parametrize(
    "change",
    [
        Stretch("sinus", 40, heart_rate=70, pattern="NNNNNNNNNNNNV"),
        Stretch("sinus", 40, heart_rate=70, pattern="NNNNNNNNNNNNS"),
        Stretch("af", 60, heart_rate=100),
        Stretch("vf", 20),
        Stretch("pause", 8),
    ],
    ids=["V", "S", "AF", "VF", "asystole"],
)
def test_what_interrupts_a_steady_signal_is_found_as_without_the_gate(change):
    sinus = Stretch("sinus", 100, heart_rate=70)
    ecg = generate([sinus, change, sinus], noise=0.01)
    (gated, skipped), (plain, none) = run(ecg), run(ecg, gated=False)
    assert skipped["beat"] > 0.4 and not any(none.values())
    assert set(plain.beats.label) != {"N"} or plain.alarms or "AF" in {each.label for each in plain.rhythms}
    assert gated.beats.label.tolist() == plain.beats.label.tolist()
    assert (gated.alarms, gated.signals) == (plain.alarms, plain.signals)
    assert [each.label for each in gated.rhythms] == [each.label for each in plain.rhythms]


def test_an_answer_that_is_not_sure_is_never_repeated():
    def unsure(inputs):
        return np.tile([0.85, 0.15, 0, 0, 0, 0], (len(inputs["beat_context"]), 1))

    skipped = run(STEADY, beat=in_python("beat", unsure))[1]
    assert skipped["beat"] == skipped["review"] == 0


def test_a_model_of_another_design_sees_every_beat():
    assert run(STEADY, beat=in_python("beat", recipe=None))[1]["beat"] == 0


def test_the_gate_skips_the_same_beats_when_python_runs_the_model():
    assert run(STEADY, beat=in_python("beat"))[1] == run(STEADY)[1]
