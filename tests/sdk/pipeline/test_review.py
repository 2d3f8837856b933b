"""Hindsight: what corrections promise, and that they leave the healthy without findings."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import ecg_edge
from ecg_edge.corrections import apply_corrections
from ecg_edge.events import CORRECTION_SECONDS, PATTERN_LABELS
from ecg_edge.inference import load_model
from ecg_edge.patterns import PatternTracker
from ecg_edge.synthetic import Stretch, generate

RATE = 250
ECTOPY_PATTERNS = [label for label in PATTERN_LABELS if label.startswith(("ventricular", "atrial"))]

stretches = st.one_of(
    st.builds(
        Stretch,
        st.just("sinus"),
        st.floats(3, 110),
        st.sampled_from([24, 45, 70, 120]),
        st.sampled_from(["N", "NS", "NNV", "NNSSSS", "NNNVV"]),
    ),
    st.builds(
        Stretch, st.just("af"), st.floats(3, 70), st.sampled_from([60, 130]), st.sampled_from(["N", "NNV"])
    ),
    st.builds(
        Stretch, st.sampled_from(["pause", "lead_off", "gap", "vf"]), st.sampled_from([0.5, 4, 30, 170])
    ),
)


def shaken(scene, seed):
    """With bursts of noise, which give the review something to correct."""
    ecg, rng = generate(scene, sampling_rate=RATE, seed=seed), np.random.default_rng(seed)
    for start in rng.integers(len(ecg.samples), size=4):
        burst = ecg.samples[start : start + 5 * RATE]
        burst += signal.lfilter([0.06], [1, -0.95], rng.normal(0, 2, len(burst)))
    return ecg.samples


def timed_events(samples, seconds=3, **models):
    analyzer, step = ecg_edge.Analyzer(RATE, **models), seconds * RATE
    events = [
        (event, analyzer.duration)
        for start in range(0, len(samples), step)
        for event in analyzer.push(samples[start : start + step])
    ]
    return events + [(event, analyzer.duration) for event in analyzer.flush()]


@settings(max_examples=20)
@given(st.lists(stretches, min_size=2, max_size=5), st.integers(0, 999))
def test_corrected_events_the_analysis_and_the_summary_agree(scene, seed):
    samples = shaken(scene, seed)
    timed, analysis = timed_events(samples), ecg_edge.analyze(samples, RATE)
    for event, now in timed:
        if event.type == "correction":
            assert (event.end if event.of == "pattern" else event.time) > now - CORRECTION_SECONDS
    *final, summary = apply_corrections(event for event, _ in timed)
    beats = [event for event in final if event.type == "beat"]
    assert summary == analysis.summary
    assert [(beat.time, beat.label, beat.probability) for beat in beats] == list(
        zip(analysis.beats.time, analysis.beats.label, analysis.beats.probability, strict=True)
    )
    np.testing.assert_array_equal(np.array([beat.rr for beat in beats], float), analysis.beats.rr)
    assert summary.beats == {label: np.count_nonzero(analysis.beats.label == label) for label in "NSVFQ"}

    readable = sum(episode.duration for episode in analysis.rhythms if episode.label != "UNREADABLE")
    af = sum(episode.duration for episode in analysis.rhythms if episode.label == "AF")
    assert summary.af_burden == pytest.approx(af / readable if readable else 0, abs=2e-4)

    patterns = sorted((each.time, each.label, each.end) for each in final if each.type == "pattern")
    assert patterns == [(each.start, each.label, each.end) for each in analysis.patterns]
    assert len(set(patterns)) == len(patterns)
    labels = dict(zip(analysis.beats.time.tolist(), analysis.beats.label.tolist(), strict=True))
    for start, label, end in patterns:
        if label in ECTOPY_PATTERNS:
            assert labels[start] == labels[end] == ("S" if label.startswith("atrial") else "V")


def test_patterns_are_those_of_the_corrected_beats():
    scene = [
        Stretch("sinus", 50, pattern="NNNNSSS"),
        Stretch("af", 70, 120),
        Stretch("sinus", 90, pattern="NV"),
    ]
    samples = generate(scene, sampling_rate=RATE).samples
    analysis, tracker = ecg_edge.analyze(samples, RATE), PatternTracker()
    beats = analysis.beats
    wanted = [pattern for _, pattern in tracker.push(beats.time, beats.label, beats.rr)] + tracker.close()
    wanted = [each for each in wanted if each.label in ECTOPY_PATTERNS]
    assert {
        (each.label, each.start, each.end) for each in analysis.patterns if each.label in ECTOPY_PATTERNS
    } == {(each.label, each.time, each.end) for each in wanted if not each.ongoing}
    assert {"atrial_run", "ventricular_bigeminy"} <= {each.label for each in wanted}


@pytest.mark.parametrize("seed", range(3))
def test_the_onset_of_af_is_dated_to_its_first_beats_and_is_no_atrial_run(seed):
    scene = [Stretch("sinus", 60), Stretch("af", 45, 115), Stretch("sinus", 45)]
    analysis = ecg_edge.analyze(generate(scene, sampling_rate=RATE, seed=seed).samples, RATE)
    ((start, end),) = [(each.start, each.end) for each in analysis.rhythms if each.label == "AF"]
    assert (start, end) == pytest.approx((60, 105), abs=3)
    assert analysis.summary.beats["S"] <= 2
    assert all(each.duration > 3 for each in analysis.rhythms)
    assert not [each for each in analysis.patterns if each.label == "atrial_run"]


def always(**verdict):
    """A rhythm model with one answer."""
    spec = load_model("rhythm").spec
    answer = [verdict.get(label, 0) for label in spec.classes]
    return SimpleNamespace(spec=spec, predict=lambda inputs: np.tile(answer, (len(inputs["mean_beat"]), 1)))


def live_rhythms(scene, **models):
    events = timed_events(generate(scene, sampling_rate=RATE).samples, **models)
    return [(event.label, now) for event, now in events if event.type == "rhythm"]


def test_live_af_that_the_reviews_keep_withdrawing_ends_and_comes_back_once_it_is_confirmed():
    scene = [Stretch("sinus", 240, pattern="NNNS"), Stretch("af", 120, 110)]
    shown = live_rhythms(scene, rhythm_model=always(AF=0.8, OTHER=0.2))
    changes = [each for each, last in zip(shown, [("", 0), *shown], strict=False) if each[0] != last[0]]
    assert [label for label, _ in changes] == ["AF", "OTHER", "AF"]
    assert changes[1][1] < 100
    assert 240 < changes[2][1] < 310


@pytest.mark.parametrize(
    ("pattern", "sureness", "rhythm"),
    [("N" * 15 + "V", 0.6, "OTHER"), ("N" * 15 + "V", 0.95, "SINUS"), ("N", 0.6, "SINUS")],
)
def test_confirmed_ectopy_overrules_a_doubtful_sinus(pattern, sureness, rhythm):
    samples = generate([Stretch("sinus", 60, pattern=pattern)], sampling_rate=RATE).samples
    model = always(SINUS=sureness, OTHER=1 - sureness)
    assert {each.label for each in ecg_edge.analyze(samples, RATE, rhythm_model=model).rhythms} == {rhythm}


@pytest.mark.parametrize(
    ("after", "last"), [(Stretch("sinus", 70, 62), "SINUS"), (Stretch("af", 70, 110), "AF")]
)
def test_the_rhythm_after_a_standstill_is_found_afresh(after, last):
    shown = live_rhythms([Stretch("af", 60, 115), Stretch("pause", 9), after])
    assert shown[-1][0] == last
    assert not [now for label, now in shown if label == "AF" and 69 < now < (85 if last == "AF" else 200)]


def breathing(heart_rate, depth, breath, seed):
    """Sinus arrhythmia: time is stretched between each T wave and the next P wave."""
    ecg = generate([Stretch("sinus", 90, heart_rate * (1 + depth))], sampling_rate=RATE, seed=seed)
    times, intervals = ecg.beat_times, np.diff(ecg.beat_times)
    added = np.cumsum(np.append(0, depth * intervals * (1 + np.sin(2 * np.pi * times[:-1] / breath))))
    old = np.column_stack([times[:-1] + 0.55 * intervals, times[:-1] + 0.68 * intervals]).ravel()
    new = old + np.column_stack([added[:-1], added[1:]]).ravel()
    clock = np.arange(0, ecg.duration + added[-1], 1 / RATE)
    return np.interp(
        (clock + np.interp(clock, new, old - new)) * RATE, np.arange(len(ecg.samples)), ecg.samples
    )


@pytest.mark.parametrize(("heart_rate", "depth", "breath"), [(70, 0.25, 6), (58, 0.2, 4), (62, 0.3, 9)])
def test_breathing_is_no_finding(heart_rate, depth, breath):
    analysis = ecg_edge.analyze(breathing(heart_rate, depth, breath, seed=1), RATE)
    assert (set(analysis.beats.label), analysis.patterns, analysis.alarms) == ({"N"}, (), ())
    assert [(each.label, each.detail) for each in analysis.rhythms] == [("SINUS", "sinus_arrhythmia")]


@pytest.mark.parametrize("seed", range(4))
def test_movement_on_an_ad8232_is_no_finding(seed):
    samples = generate([Stretch("sinus", 90)], sampling_rate=RATE, seed=seed).samples
    sway = np.random.default_rng(seed).normal(size=len(samples))
    sway = signal.lfilter(*signal.butter(2, (0.7, 4), "bandpass", fs=RATE), sway)
    passband = signal.butter(2, (0.5, 40), "bandpass", fs=RATE)
    analysis = ecg_edge.analyze(signal.lfilter(*passband, samples + 0.35 * sway / sway.std()), RATE)
    assert (set(analysis.beats.label), analysis.patterns) == ({"N"}, ())
    assert {each.label for each in analysis.rhythms} <= {"SINUS", "UNREADABLE"}


@pytest.mark.parametrize(
    ("scene", "detail"),
    [
        ([Stretch("sinus", 60, 120)], "sinus_tachycardia"),
        (
            [Stretch("sinus", 15, rate) for rate in (110, 118, 126, 134, 142, 150, 155, 155)],
            "sinus_tachycardia",
        ),
        ([Stretch("sinus", 60, 44)], "sinus_bradycardia"),
        ([Stretch("sinus", 60, pattern="NNNV")], "sinus_with_ectopy"),
        ([Stretch("sinus", 60)], None),
        ([Stretch("af", 60, 120)], None),
        (
            [Stretch("sinus", 60, 170)],
            None,
        ),  # from its start, one lead cannot tell that from an atrial rhythm
    ],
)
def test_a_rhythm_has_a_detail_where_the_evidence_is_clear(scene, detail):
    samples = generate(scene, sampling_rate=RATE).samples
    assert [each.detail for each in ecg_edge.analyze(samples, RATE).rhythms] == [detail]
    assert [event.detail for event, _ in timed_events(samples) if event.type == "rhythm"][-1] == detail


def test_a_published_method_is_not_corrected():
    samples = shaken([Stretch("sinus", 40), Stretch("af", 60, 120)], 0)

    def corrected(**models):
        analyzer = ecg_edge.Analyzer(RATE, **models)
        return {event.of for event in analyzer.push(samples) + analyzer.flush() if event.type == "correction"}

    assert corrected() >= {"beat", "rhythm"}
    assert corrected(beat_model="t-gru") == {"rhythm"}
    assert "rhythm" not in corrected(rhythm_model="spectral-bilstm")
