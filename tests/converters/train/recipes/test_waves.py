import numpy as np

from ecg_edge.features.wave_inputs import PARTS, STEP_SECONDS
from ecg_edge.synthetic import Stretch, generate
from ecg_edge_train.augmentation.wave_shapes import R_PEAK, reshape
from ecg_edge_train.recipes.waves import _targets

MARKS = np.array([-0.215, -0.155, -0.112, -0.044, 0, 0.052, 0.14, 0.27, 0.355])


def allowed_at(seconds, marks, *, knows_p=True):
    row = _targets(marks[None], np.array([knows_p]))[0, np.abs(STEP_SECONDS - seconds).argmin()]
    return [part for part, is_allowed in zip(PARTS, row, strict=True) if is_allowed]


def test_each_step_has_its_part_and_a_missing_mark_rules_nothing_out():
    parts = [allowed_at(seconds, MARKS) for seconds in (-0.3, -0.18, -0.13, -0.08, 0, 0.1, 0.3, 0.5)]
    assert parts == [[part] for part in PARTS if part not in ("QRS without P", "noise")]
    bare = np.where(np.abs(MARKS) < 0.06, MARKS, np.nan)
    assert allowed_at(-0.2, bare) == ["before", "P rise", "P fall", "PQ"]
    assert allowed_at(0, bare) == ["QRS without P"]
    assert allowed_at(0, bare, knows_p=False) == ["QRS", "QRS without P"]
    assert allowed_at(0.3, bare) == ["T rise", "T fall", "after"]


def test_marks_move_with_the_reshaped_signal():
    ecg, rng = generate([Stretch("sinus", 10, 60)], sampling_rate=500, wander=0), np.random.default_rng(0)
    intervals, without_p = [], 0
    for _ in range(60):
        samples, marks = reshape(rng, ecg.samples, 500, ecg.beat_times[1:-1, None] + MARKS)
        assert (samples[np.round(marks[:, R_PEAK] * 500).astype(int)] > 0.85).all()
        intervals.append(np.diff(marks[:, R_PEAK]).mean())
        without_p += np.isnan(marks[:, 0]).all()
    assert min(intervals) < 0.6 and max(intervals) > 1.1 and without_p
