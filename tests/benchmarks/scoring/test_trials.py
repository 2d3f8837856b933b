"""The alarm trials: how they are made from a record, and how they are judged."""

import numpy as np
import pytest

from ecg_edge_bench.scoring.trials import EXPECTED, Sounding, Trial, judge, longest_unalarmed, trials_of

STANDSTILL = Trial("standstill", np.empty(0), 250, 30, 60)


@pytest.mark.parametrize(
    ("spans", "longest"),
    [([], 30), ([(35, 70)], 5), ([(50, 55), (33, 38)], 12), ([(20, 58), (32, 40)], 2), ([(65, 70)], 30)],
)
def test_the_longest_time_without_an_alarm(spans, longest):
    assert longest_unalarmed([Sounding("asystole", *span) for span in spans], 30, 60) == longest


@pytest.mark.parametrize(
    ("heard", "expected"),
    [
        ([("asystole", 36, 62)], {"raised within 10 s", "and held to the end"}),
        ([("asystole", 36, 45)], {"raised within 10 s", "over 10 s with no alarm"}),
        ([("signal_lost", 39, 44), ("asystole", 44, 62)], set()),
        ([("ventricular_fibrillation", 36, 62)], {"false alarm of high priority"}),
        ([("ventricular_tachycardia", 10, 20)], {"over 10 s with no alarm"}),
    ],
)
def test_a_standstill_is_judged_by_what_sounds_during_it(heard, expected):
    outcome = judge(STANDSTILL, [Sounding(*alarm) for alarm in heard])
    assert {name for name, holds in outcome.items() if holds} == expected


def test_a_record_gives_the_same_trials_each_time_and_a_standstill_has_no_qrs(data_dir):
    first, again = (list(trials_of(data_dir / "mitdb" / "101")) for _ in range(2))
    assert {trial.kind for trial in first} == set(EXPECTED)
    assert all(np.array_equal(one.samples, other.samples) for one, other in zip(first, again, strict=True))
    for trial in (trial for trial in first if trial.kind == "standstill"):
        slopes = np.abs(np.diff(trial.samples))
        start, end = round((trial.start + 1) * trial.rate), round((trial.end - 1) * trial.rate)
        assert slopes[start:end].max() < 0.7 * slopes[:start].max()
