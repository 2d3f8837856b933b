"""Alarms on generated signals, through the shipped models."""

from dataclasses import replace
from itertools import count, pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import signal

import ecg_edge
from ecg_edge import AlarmSettings
from ecg_edge.inference import load_model
from ecg_edge.synthetic import Stretch, generate
from ecg_edge_bench.scoring.trials import listen, longest_unalarmed

RATE = 250
CALM = Stretch("sinus", 20)
SEEDS = [1, 2, 3]

EMERGENCIES = {
    # The stretch, and how many seconds into it the definition is met.
    "asystole": (Stretch("pause", 20), 4),
    "ventricular_fibrillation": (Stretch("vf", 20), 4),
    "ventricular_tachycardia": (Stretch("sinus", 20, 170, "V"), 5 * 60 / 170),
    "extreme_bradycardia": (Stretch("sinus", 20, 32), 4 * 60 / 32),
    "extreme_tachycardia": (Stretch("sinus", 20, 165), 17 * 60 / 165),
    "signal_lost": (Stretch("lead_off", 20), 4),
}


def scene(*stretches, sampling_rate=RATE, **options):
    return generate(stretches, sampling_rate=sampling_rate, **options)


def stream(ecg, size=RATE // 5, **options):
    """Events, each with the seconds of signal that had been pushed when it came."""
    analyzer, events = ecg_edge.Analyzer(ecg.sampling_rate, **options), []
    for start in range(0, len(ecg.samples), size):
        part = slice(start, start + size)
        events += [
            (e, analyzer.duration) for e in analyzer.push(ecg.samples[part], lead_off=ecg.lead_off[part])
        ]
    return events + [(event, analyzer.duration) for event in analyzer.flush()]


def labels(samples, **options):
    return [alarm.label for alarm in ecg_edge.analyze(samples, RATE, **options).alarms]


def answering(task, answer):
    """A model that gives `answer(n)`, a dict of chances by class, to its nth question."""
    spec, numbers = replace(load_model(task).spec, recipe="own"), count()  # so that the gate skips none

    def predict(inputs):
        answers = [answer(next(numbers)) for _ in next(iter(inputs.values()))]
        return np.array([[each.get(name, 0) for name in spec.classes] for each in answers], np.float32)

    return SimpleNamespace(spec=spec, predict=predict)


def movement(seconds, seed, rate=RATE):
    """Noise of 0.7 to 4 Hz with a standard deviation of one, through an AD8232's passband."""
    noise = np.random.default_rng(seed).normal(size=seconds * rate)
    for order, band in ((2 + seed % 2, (0.7, 4)), (1, (0.5, 40))):
        noise = signal.sosfilt(signal.butter(order, band, "bandpass", fs=rate, output="sos"), noise)
    return noise / noise.std()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("label", EMERGENCIES)
def test_an_alarm_comes_within_six_seconds_of_its_definition_and_ends_with_its_cause(label, seed):
    stretch, met = EMERGENCIES[label]
    events = stream(scene(CALM, stretch, CALM, seed=seed), RATE // 2)
    (begun, seen), (ended, _) = [
        pair for pair in events if pair[0].type == "alarm" and pair[0].label == label
    ]
    assert (begun.ongoing, ended.ongoing, begun.time) == (True, False, ended.time)
    assert seen - (20 + met) < 6
    assert (ended.time, ended.end) == pytest.approx((20, 40), abs=3.5)
    also = {
        "ventricular_fibrillation": "ventricular_tachycardia",
        "ventricular_tachycardia": "extreme_tachycardia",
    }
    counts = events[-1][0].alarms
    assert counts[label] == 1
    assert set(counts) <= {label, also.get(label)}


@pytest.mark.parametrize(
    "stretch", [Stretch("sinus", 60, 45), Stretch("af", 60, 110), Stretch("sinus", 60, 75, "NVV")]
)
def test_what_meets_no_definition_raises_nothing(stretch):
    assert labels(scene(CALM, stretch, CALM, Stretch("pause", 1.5), CALM).samples) == []


def test_a_pause_of_five_seconds_is_asystole_even_at_the_very_end():
    assert labels(scene(CALM, Stretch("pause", 4.3), CALM).samples) == ["asystole"]
    assert labels(scene(CALM, Stretch("pause", 4.3)).samples) == ["asystole"]


@pytest.mark.parametrize("noise", [2e-4, 0.003, 0.03])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_quiet_trace_is_asystole_for_as_long_as_it_lasts(noise, seed):
    ecg = scene(CALM, Stretch("pause", 45), CALM, noise=noise, wander=noise, seed=seed)
    analysis = ecg_edge.analyze(ecg.samples, RATE)
    (alarm,) = analysis.alarms
    assert (alarm.label, alarm.start, alarm.end) == (
        "asystole",
        pytest.approx(20, abs=1),
        pytest.approx(65, abs=1),
    )
    assert len(analysis.beats) == len(ecg.beat_times)
    assert [episode.label for episode in analysis.signals] == ["ok"]
    assert analysis.rhythm != "SINUS"


@pytest.mark.parametrize("seed", SEEDS)
def test_p_waves_alone_are_asystole(seed):
    ecg = scene(Stretch("sinus", 70, 55 + 10 * seed), noise=0, wander=0, seed=seed)
    blocked = ecg.beat_times[(ecg.beat_times > 25) & (ecg.beat_times < 50)]
    for beat in blocked:
        ecg.samples[round((beat - 0.07) * RATE) : round((beat + 0.45) * RATE)] = 0
    analysis = ecg_edge.analyze(ecg.samples + np.random.default_rng(seed).normal(0, 0.01, 70 * RATE), RATE)
    assert [(each.label, each.start, each.end) for each in analysis.alarms] == [
        ("asystole", pytest.approx(25, abs=1), pytest.approx(50, abs=1))
    ]
    assert len(analysis.beats) == len(ecg.beat_times) - len(blocked)


def standstill(seconds, size, heart_rate=70, after=1.0, seed=1):
    """20 s of beats, then only P waves of this size in mV, then 20 s of beats at the gain `after`."""
    ecg = scene(CALM, Stretch("pause", seconds), CALM, noise=0.005, seed=seed)
    since = (np.arange(seconds * RATE) / RATE + 0.5) % (60 / heart_rate) - 0.3
    ecg.samples[20 * RATE : -20 * RATE] += size * np.exp(-0.5 * (since / 0.02) ** 2)
    ecg.samples[-20 * RATE :] *= after
    return ecg.samples


@pytest.mark.parametrize(("size", "heart_rate"), [(0.25, 60), (0.3, 100), (-0.3, 80)])
def test_p_waves_that_the_detector_takes_for_beats_are_asystole_for_minutes(size, heart_rate):
    samples = standstill(300, size, heart_rate)
    assert len(ecg_edge.detect_beats(samples, RATE)) > 250
    analysis = ecg_edge.analyze(samples, RATE)
    assert [(each.label, each.start, each.end) for each in analysis.alarms] == [
        ("asystole", pytest.approx(20, abs=4), pytest.approx(320, abs=2))
    ]
    assert not np.any((analysis.beats.time > 26) & (analysis.beats.time < 318))


def test_beats_that_return_smaller_than_they_were_end_a_long_standstill():
    (alarm,) = ecg_edge.analyze(standstill(60, 0.05, after=0.45), RATE).alarms
    assert (alarm.label, alarm.end) == ("asystole", pytest.approx(80, abs=3))


@pytest.mark.parametrize("size", [-2.5, 2.5])
def test_an_amplifier_recovering_from_an_overload_is_not_asystole(size):
    samples = scene(CALM, Stretch("pause", 5), CALM).samples
    assert labels(samples) == ["asystole"]
    samples[20 * RATE :] += size * np.exp(-np.arange(25 * RATE) / RATE / 1.5)
    assert set(labels(samples)) <= {"signal_lost"}


def test_a_standstill_that_outlasts_an_overload_is_asystole():
    samples = scene(CALM, Stretch("pause", 25)).samples
    samples[20 * RATE :] += 2.5 * np.exp(-np.arange(25 * RATE) / RATE / 1.5)
    assert labels(samples)[-1] == "asystole"


@pytest.mark.parametrize("seed", SEEDS)
def test_strong_motion_is_no_emergency(seed):
    analysis = ecg_edge.analyze(
        scene(Stretch("sinus", 60), seed=seed).samples + 0.5 * movement(60, seed), RATE
    )
    assert {alarm.label for alarm in analysis.alarms} <= {"signal_lost"}
    assert "VF" not in {episode.label for episode in analysis.rhythms}


def test_drift_in_place_of_the_ecg_raises_an_alarm_within_ten_seconds_and_mostly_just_a_lost_signal():
    raised = []
    for seed in range(30):
        samples = scene(Stretch("sinus", 50, 55 + seed), seed=seed).samples
        samples[20 * RATE :] = (0.2, 0.5, 1)[seed % 3] * movement(30, seed)
        heard = listen(samples, RATE)
        assert longest_unalarmed(heard, 20, 50) <= 10
        raised.append({alarm.label for alarm in heard})
    assert raised.count({"signal_lost"}) >= 22  # 24 with the shipped models


@pytest.mark.parametrize("seed", SEEDS)
def test_a_still_heart_under_muscle_noise_is_asystole(seed):
    samples = scene(CALM, Stretch("pause", 20), CALM, seed=seed).samples
    noise = signal.lfilter([1], [1, -0.6], np.random.default_rng(seed).normal(0, 0.04, len(samples)))
    (alarm,) = ecg_edge.analyze(samples + noise, RATE).alarms
    assert (alarm.label, alarm.start, alarm.end) == (
        "asystole",
        pytest.approx(20, abs=2.5),
        pytest.approx(40, abs=2.5),
    )


@pytest.mark.parametrize(
    ("window", "gain", "expected"),
    [
        ({"readable": 0.3, "noisy": 0.7}, 1, "signal_lost"),
        ({"noisy": 0.5, "quiet": 0.5}, 1, "signal_lost"),  # too large for a still heart
        ({"noisy": 0.5, "quiet": 0.5}, 0.6, "asystole"),
        ({"readable": 0.4, "noisy": 0.6}, 0.6, "signal_lost"),
        ({"readable": 0.4, "noisy": 0.6}, 0.4, "asystole"),  # too small to hide a QRS complex
    ],
)
def test_doubtful_detections_do_not_pass_for_a_beating_heart(window, gain, expected):
    """Neither model alone is sure enough to call the signal noisy, or to drop the detections."""
    beat = answering("beat", lambda n: {"N": 1} if n < 20 else {"N": 0.6, "artifact": 0.4})
    screen = answering("screen", lambda n: {"readable": 1} if n < 8 else window)
    samples = scene(CALM, CALM, wander=0).samples
    samples[16 * RATE :] *= gain
    assert labels(samples, beat_model=beat, screen_model=screen) == [expected]


def test_sure_beats_are_neither_trusted_nor_asystole_in_a_full_size_window_said_to_be_quiet():
    screen = answering("screen", lambda n: {"readable": 1} if n < 8 else {"quiet": 0.65, "readable": 0.35})
    (alarm,) = listen(scene(CALM, CALM).samples, RATE, screen_model=screen)
    assert alarm.label == "signal_lost"
    assert alarm.first < 16 + 10  # the first such window starts at 16 s


@pytest.mark.parametrize("gain", [1, 0.2])
def test_six_seconds_of_noise_neither_end_coarse_or_fine_vf_nor_make_it_unreadable(gain):
    screen = answering("screen", lambda n: {"readable" if n < 9 else "noisy" if 14 <= n < 17 else "VF": 1})
    samples = scene(CALM, Stretch("vf", 40), wander=0).samples
    samples[20 * RATE :] *= gain
    analysis = ecg_edge.analyze(samples, RATE, screen_model=screen)
    assert [alarm.label for alarm in analysis.alarms if alarm.end > 30] == ["ventricular_fibrillation"]
    assert [episode.label for episode in analysis.signals] == ["ok"]


@pytest.mark.parametrize("rate", [150, 180, 220])
def test_smooth_vt_that_is_under_way_from_the_start_raises_some_alarm(rate):
    time = np.arange(90 * RATE) / RATE
    phase = 2 * np.pi * rate / 60 * time + 0.5 * np.sin(1.3 * time)
    samples = (np.sin(phase) + 0.4 * np.sin(2 * phase + 1)) * (1 + 0.08 * np.sin(1.6 * time))
    heard = listen(samples + np.random.default_rng(rate).normal(0, 0.01, len(time)), RATE)
    assert longest_unalarmed(heard, 0, 90) <= 10


@pytest.mark.parametrize(("windows", "expected"), [({5}, []), ({5, 6}, ["ventricular_tachycardia"])])
def test_one_window_of_vt_is_not_enough_while_the_usual_beats_go_on(windows, expected):
    screen = answering("screen", lambda n: {"VT" if n in windows else "readable": 1})
    assert labels(scene(CALM, CALM).samples, screen_model=screen) == expected


def test_a_run_of_v_beats_is_vt_even_if_the_screening_model_knows_no_vt():
    samples = scene(CALM, Stretch("sinus", 4, 130, "V"), CALM).samples
    screen = answering("screen", lambda _: {"readable": 1})
    assert labels(samples, screen_model=screen) == ["ventricular_tachycardia"]


@pytest.mark.parametrize("rate", [170, 200, 230])
def test_fast_monomorphic_vt_is_not_called_vf(rate):
    assert set(labels(scene(CALM, Stretch("sinus", 20, rate, "V"), CALM).samples)) - {
        "extreme_tachycardia"
    } == {"ventricular_tachycardia"}


@pytest.mark.parametrize(("beats", "expected"), [(7, []), (13, ["extreme_tachycardia"])])
def test_a_fast_rate_must_last_for_twelve_beats(beats, expected):
    assert labels(scene(CALM, Stretch("sinus", beats * 60 / 155, 155), CALM).samples) == expected


@pytest.mark.parametrize(
    "samples",
    [
        *(movement(60, seed) for seed in range(1, 9)),
        *(signal.sawtooth(2 * np.pi * pace * np.arange(30 * RATE) / RATE) for pace in (1.1, 3)),
        signal.square(2 * np.pi * np.arange(30 * RATE) / RATE),
    ],
)
def test_without_a_heart_the_signal_is_lost_and_there_is_no_rate(samples):
    analysis = ecg_edge.analyze(samples, RATE)
    assert (analysis.rhythm, analysis.heart_rate) == ("UNREADABLE", None)
    assert {alarm.label for alarm in analysis.alarms} == {"signal_lost"}


@pytest.mark.parametrize("limit", [0, 1023])
def test_an_amplifier_resting_at_its_limit_is_not_asystole(limit):
    ecg = scene(CALM, Stretch("pause", 30), CALM)
    counts, off = np.round(512 + 200 * ecg.samples), slice(20 * RATE, 50 * RATE)
    counts[off] = np.abs(limit - np.random.default_rng(0).integers(0, 3, 30 * RATE))
    assert labels(counts) == ["signal_lost"]
    assert stream(type(ecg)(counts, ecg.lead_off, ecg.beat_times, ecg.beat_labels, RATE), 37)[-1][
        0
    ].alarms == {"signal_lost": 1}


@pytest.mark.parametrize("model", ["bilstm-treg", "bilstm-attention-1lead"])
def test_a_beat_model_that_waits_for_later_beats_neither_causes_nor_delays_alarms(model):
    assert labels(scene(CALM, Stretch("gap", 3), Stretch("sinus", 20, 48)).samples, beat_model=model) == []
    events = stream(scene(CALM, Stretch("pause", 15), CALM), RATE, beat_model=model)
    (begun, seen), (ended, _) = [pair for pair in events if pair[0].type == "alarm"]
    assert (begun.label, ended.end) == ("asystole", pytest.approx(35, abs=2))
    assert seen - 24 < 6


def test_a_brief_break_raises_nothing():
    assert labels(scene(CALM, Stretch("gap", 2.5), CALM).samples) == []


def test_limits_can_be_moved():
    running, resting = scene(Stretch("sinus", 30, 160)).samples, scene(Stretch("sinus", 30, 46)).samples
    assert labels(running) == ["extreme_tachycardia"]
    assert labels(running, alarms=AlarmSettings(high_rate=190)) == []
    assert labels(resting, alarms=AlarmSettings(low_rate=55)) == ["extreme_bradycardia"]


@pytest.mark.parametrize("label", EMERGENCIES)
def test_an_alarm_can_be_turned_off(label):
    samples = scene(CALM, EMERGENCIES[label][0]).samples
    samples[samples == 2.0] = np.nan
    assert label in labels(samples)
    assert label not in labels(samples, alarms=AlarmSettings(off={label}))


def test_with_asystole_turned_off_a_still_heart_is_a_lost_signal():
    assert labels(scene(CALM, Stretch("pause", 15)).samples, alarms=AlarmSettings(off=["asystole"])) == [
        "signal_lost"
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"low_rate": 0}, "low rate limit cannot be 0"),
        ({"high_rate": float("nan")}, "high rate limit cannot be nan"),
        ({"high_rate": "150"}, "give a number from 15 to 300"),
        ({"low_rate": 150}, "must be under the high one, 140"),
        ({"off": ["vf"]}, "no alarm 'vf' to turn off: choose among asystole"),
        ({"off": None}, "no alarm None"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ecg_edge.InputError, match=message):
        AlarmSettings(**options)


def test_settings_take_one_name_or_several_and_nothing_else_stands_for_them():
    assert AlarmSettings(off="asystole") == AlarmSettings(off=["asystole"])
    with pytest.raises(ecg_edge.InputError, match="AlarmSettings"):
        ecg_edge.Analyzer(RATE, alarms={"low_rate": 30})


def test_the_analyzer_knows_the_ongoing_alarms():
    analyzer = ecg_edge.Analyzer(RATE)
    analyzer.push(scene(CALM, Stretch("sinus", 15, 180, "V")).samples)
    assert [alarm.label for alarm in analyzer.alarms] == ["ventricular_tachycardia", "extreme_tachycardia"]
    analyzer.flush()
    assert analyzer.alarms == ()


MISHAPS = {
    # The kind of stretch and its pattern that each is made from.
    **{kind: (kind, "N") for kind in ("sinus", "af", "vf", "pause", "lead_off", "gap")},
    **dict.fromkeys(("noise", "faint", "huge", "flicker"), ("sinus", "N")),
    **dict.fromkeys(("drift", "flat", "hum", "spikes", "limit"), ("pause", "N")),
    "run": ("sinus", "V"),
}


@st.composite
def mishaps(draw, rates=(RATE,)):
    """Any succession of rhythms and faults, the first of which may be there from the start."""
    part = st.tuples(st.sampled_from(list(MISHAPS)), st.integers(1, 16), st.floats(20, 240))
    parts, seed = draw(st.lists(part, min_size=2, max_size=6)), draw(st.integers(0, 999))
    rate, rng = draw(st.sampled_from(rates)), np.random.default_rng(seed)
    stretches = [Stretch(MISHAPS[kind][0], seconds, bpm, MISHAPS[kind][1]) for kind, seconds, bpm in parts]
    ecg, start = scene(*stretches, sampling_rate=rate, seed=seed), 0
    for kind, seconds, bpm in parts:
        span, start = slice(start, start + seconds * rate), start + seconds * rate
        time = np.arange(seconds * rate) / rate
        cycle = time * bpm / 60 % 1
        ecg.samples[span] *= {"flat": 0, "faint": 0.03, "huge": 100, "limit": 0.01}.get(kind, 1)
        ecg.samples[span] += {
            "noise": rng.normal(0, 1, len(time)),
            "drift": movement(seconds, seed, rate),
            "hum": np.sin(2 * np.pi * 50.2 * time),
            "spikes": np.diff(cycle, prepend=0) < 0,
            "limit": 5,
        }.get(kind, 0)
        ecg.lead_off[span] |= (kind == "flicker") & (cycle < rng.uniform(0.05, 0.95))
    return ecg


def assert_always_watched(events):
    """As a watcher sees it: a beat counts if it came while the signal was not called noisy."""
    is_noisy, ongoing, watched = False, set(), 0.0
    for event, now in events:
        watched = now if ongoing else watched
        assert now - watched <= 10
        if event.type == "signal":
            is_noisy = event.label == "noisy"
        elif event.type == "beat" and not is_noisy:
            watched = max(watched, event.time)
        elif event.type == "alarm":
            assert (event.label in ongoing) != event.ongoing
            ongoing ^= {event.label}
    assert not ongoing


@settings(max_examples=25, phases=[Phase.generate])
@given(mishaps(rates=(100, 128, RATE, 500)), st.sets(st.sampled_from(list(EMERGENCIES)[:-1])))
def test_no_ten_seconds_pass_without_a_trusted_beat_or_an_alarm(ecg, off):
    alarms = AlarmSettings(off=off)
    events = stream(ecg, int(ecg.sampling_rate) // 2, alarms=alarms)
    assert_always_watched(events)
    assert [event for event, _ in events] == [event for event, _ in stream(ecg, 10**9, alarms=alarms)]


@settings(max_examples=15, phases=[Phase.generate])
@given(mishaps(), st.integers(0, 999), st.sampled_from([1, 4, 15]))
def test_the_ten_seconds_hold_whatever_the_models_answer(ecg, seed, repeats):
    def erratic(task):
        classes = load_model(task).spec.classes
        chances = np.random.default_rng(seed).dirichlet([0.15] * len(classes), 500)
        return answering(task, lambda n: dict(zip(classes, chances[n // repeats % 500], strict=True)))

    assert_always_watched(stream(ecg, RATE // 2, beat_model=erratic("beat"), screen_model=erratic("screen")))


@settings(max_examples=40, phases=[Phase.generate])
@given(mishaps())
def test_a_result_has_no_ten_seconds_without_a_readable_beat_or_an_alarm(ecg):
    analysis = ecg_edge.analyze(np.where(ecg.lead_off, np.nan, ecg.samples), RATE)
    noisy = [episode for episode in analysis.signals if episode.label == "noisy"]
    beats = [time for time in analysis.beats.time if not any(e.start <= time < e.end for e in noisy)]
    spans = [(time, time) for time in [*beats, ecg.duration]] + [
        (each.start, each.end) for each in analysis.alarms
    ]
    watched = 0.0
    for start, end in sorted(spans):
        assert start - watched < 10
        watched = max(watched, end)
    assert all(0 <= each.start <= each.end <= ecg.duration for each in analysis.alarms)
    for label, raised in analysis.summary.alarms.items():
        alike = [each for each in analysis.alarms if each.label == label]
        assert len(alike) == raised
        assert all(first.end <= second.start for first, second in pairwise(alike))
