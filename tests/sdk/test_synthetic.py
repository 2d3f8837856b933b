import numpy as np
import pytest

from ecg_edge import InputError
from ecg_edge.synthetic import DEMO_SCENE, Stretch, generate


def clean(*scene, **options):
    return generate(scene, noise=0, wander=0, **options)


def mean_beat(signal, label):
    """From 0.3 s before to 0.6 s after the R peak, which is at index 108."""
    peaks = np.round(signal.beat_times[signal.beat_labels == label][2:-2] * 360).astype(int)
    return signal.samples[peaks[:, None] + np.arange(-108, 216)].mean(axis=0)


def test_a_seed_fixes_the_signal():
    first, again, other = (generate(DEMO_SCENE, seed=seed).samples for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_beats_do_not_depend_on_sampling_rate_or_noise():
    slow, fast = generate(DEMO_SCENE, sampling_rate=100), generate(DEMO_SCENE, sampling_rate=513.625, noise=1)
    assert np.array_equal(slow.beat_times, fast.beat_times)
    assert fast.duration == pytest.approx(slow.duration, abs=0.01)


@pytest.mark.parametrize("heart_rate", [30, 70, 150, 250])
def test_sinus_rhythm_has_its_rate_and_marks_on_the_peaks(heart_rate):
    signal = clean(Stretch("sinus", 120, heart_rate))
    rr = np.diff(signal.beat_times)
    assert 60 / rr.mean() == pytest.approx(heart_rate, rel=0.02)
    assert 0.002 < rr.std() / rr.mean() < 0.05
    around = np.round(signal.beat_times[:-1] * 360).astype(int)[:, None] + np.arange(-30, 31)
    assert np.abs(signal.samples[around].argmax(axis=1) - 30).max() <= 1


def test_qt_shortens_as_the_rate_rises():
    slow, fast = (mean_beat(clean(Stretch("sinus", 30, rate)), "N")[130:220].argmax() for rate in (50, 120))
    assert slow - fast > 0.06 * 360


def test_a_ventricular_beat_is_early_wide_discordant_and_compensated():
    signal = clean(Stretch("sinus", 60, 60, "NNNV"))
    assert "".join(signal.beat_labels).startswith("NNNVNNNV")
    early = np.flatnonzero(signal.beat_labels[:-1] == "V")
    times = signal.beat_times
    assert np.all(times[early] - times[early - 1] < 0.7)
    assert times[early + 1] - times[early - 1] == pytest.approx(2, abs=0.1)
    normal, wide = mean_beat(signal, "N"), mean_beat(signal, "V")
    assert np.sum(wide > wide.max() / 2) > 2 * np.sum(normal > normal.max() / 2)
    assert wide[205] < -0.3 < 0.2 < normal[205]


def test_an_atrial_beat_is_early_and_narrow_with_another_p_wave():
    signal = clean(Stretch("sinus", 60, 60, "NS"))
    rr = np.diff(signal.beat_times)
    assert rr[::2].max() < 0.7 < 1 < rr[1::2].min()
    normal, early = mean_beat(signal, "N"), mean_beat(signal, "S")
    assert np.corrcoef(normal[90:130], early[90:130])[0, 1] > 0.99
    assert normal[40:75].max() > 0.1
    assert early[40:75].min() < -0.05


def test_a_pattern_without_conducted_beats_runs_at_the_heart_rate():
    assert np.diff(clean(Stretch("sinus", 10, 180, "V")).beat_times) == pytest.approx(1 / 3, rel=0.05)


def test_af_is_irregular_and_has_no_p_wave():
    signal = clean(Stretch("af", 300, 60))
    rr = np.diff(signal.beat_times)
    assert rr.mean() == pytest.approx(1, rel=0.05)
    assert rr.std() > 0.15
    assert np.abs(mean_beat(signal, "N")[40:75]).max() < 0.03


def test_vf_oscillates_near_5_hz_without_beats():
    signal = clean(Stretch("vf", 20))
    assert len(signal.beat_times) == 0
    assert 4 < np.abs(np.fft.rfft(signal.samples)).argmax() / 20 < 6


@pytest.mark.parametrize("kind", ["pause", "lead_off", "gap"])
def test_an_interruption_has_no_beats(kind):
    signal = clean(Stretch("sinus", 10), Stretch(kind, 5), Stretch("sinus", 10))
    assert not np.any((signal.beat_times >= 10) & (signal.beat_times < 15))
    assert np.sum(signal.beat_times >= 15) >= 11
    assert signal.lead_off.sum() == (1800 if kind == "lead_off" else 0)
    assert np.isnan(signal.samples).sum() == (1800 if kind == "gap" else 0)


def test_options_are_in_millivolts():
    scene = [Stretch("sinus", 30)]
    plain = clean(*scene).samples
    assert np.std(generate(scene, noise=0.1, wander=0).samples - plain) == pytest.approx(0.1, rel=0.05)
    assert 0.6 < np.abs(generate(scene, noise=0, wander=1).samples - plain).max() <= 1
    hum = np.abs(np.fft.rfft(clean(*scene, hum=0.5, mains=60).samples - plain)) / len(plain) * 2
    assert hum[60 * 30] == pytest.approx(0.5)
    assert mean_beat(clean(*scene, t_wave=1.0), "N")[150:].max() == pytest.approx(1, abs=0.05)


def test_an_empty_scene_is_an_empty_signal():
    assert len(generate([]).samples) == 0


@pytest.mark.parametrize(
    "arguments",
    [
        ("flutter", 5),
        ("sinus", 0),
        ("sinus", np.nan),
        ("sinus", 5, 0),
        ("sinus", 5, 70, ""),
        ("af", 5, 70, "NS"),
    ],
)
def test_an_impossible_stretch_is_refused(arguments):
    with pytest.raises(InputError):
        Stretch(*arguments)
