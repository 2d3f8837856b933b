"""Streams whose pace is uneven, changes or comes in bursts, on a clock that the test controls."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import wire_frames as wire
from ecg_edge.synthetic import Stretch, generate
from ecg_edge_bridge.protocols import decoder_class
from virtual_boards import ScriptedRelay

ECG = generate([Stretch("sinus", 120, heart_rate=70)], sampling_rate=1000)


def millivolts(time):
    return ECG.samples[min(round(time * 1000), len(ECG.samples) - 1)]


def text(arrivals, **options):
    return ScriptedRelay("text", decoder_class("text")(), arrivals, **options)


def sketch(line_at, next_time, seconds=60, seed=0):
    """Lines with the times at which USB delivers them. `next_time` gives the next sample's time."""
    random, time, arrived = np.random.default_rng(seed), 0.0, 0.0
    while time < seconds:
        line = line_at(time)
        time = next_time(time, line)
        yield (arrived := max(arrived, time + random.uniform(0, 0.016))), line


def by_wire(baud):
    return lambda time, line: time + 10 * len(line) / baud


def counts(level, gain=200):
    return lambda time: b"%d\r\n" % np.clip(level + gain * millivolts(time), 0, 1023)


def errors(beats, start=0.0):
    """How far each beat after `start` is from a true one."""
    return np.abs(beats.time[beats.time > start, None] - ECG.beat_times).min(axis=1)


@pytest.mark.parametrize("baud", [9600, None], ids=["on a port", "behind a bridge"])
@pytest.mark.parametrize(("first", "until"), [(b"0\r\n", 2), (b"0\r\n", 8), (b"1023\r\n", 8), (b"!\r\n", 8)])
def test_sparkfuns_sketch_keeps_time_whatever_it_prints_at_first(first, until, baud):
    ecg = counts(400)
    relay = text(sketch(lambda time: first if time < until else ecg(time), by_wire(9600)), baud=baud)
    beats = relay.analysis().beats
    assert len(beats) >= (ECG.beat_times[ECG.beat_times > until] < 60).sum() - 3
    assert errors(beats, until + 1).max() < 0.05
    assert relay.said("the wire sets the pace")


@pytest.mark.parametrize("baud", [9600, 19200])
def test_lines_that_change_length_within_a_beat_do_not_bend_time(baud):
    drifting = lambda time: counts(100 + 60 * np.sin(time / 2))(time)  # noqa: E731
    relay = text(sketch(drifting, by_wire(baud)), baud=baud)
    assert (relay.info.sampling_rate, len(relay.analysis().beats) >= 67) == (baud / 50, True)
    assert errors(relay.analysis().beats).max() < 0.012


def test_a_sketch_with_a_timer_that_happens_to_fill_a_wires_worth_is_left_alone():
    lines = list(
        sketch(lambda time: counts(100 + 30 * np.sin(time * 3))(time), lambda time, _: time + 1 / 210)
    )
    assert sum(len(line) for _, line in lines) / 60 == pytest.approx(960, rel=0.025)
    assert_array_equal(text(lines).samples, [float(line) for _, line in lines])


@pytest.mark.parametrize(("before", "after"), [(250, 500), (500, 250), (320, 300)])
def test_a_measured_rate_that_proves_wrong_is_put_right(before, after):
    relay = text(sketch(counts(400), lambda time, _: time + 1 / (before if time < 7 else after)), baud=115200)
    assert relay.info.sampling_rate == pytest.approx(before, rel=0.005)
    assert relay.said("from here on they are resampled")
    found, true = (
        np.diff(relay.analysis().beats.time)[-30:],
        np.diff(ECG.beat_times[ECG.beat_times < 60])[-30:],
    )
    assert found.mean() == pytest.approx(true.mean(), rel=0.01)


def test_a_rate_that_was_given_is_questioned_but_kept():
    lines = list(sketch(counts(400), lambda time, _: time + 1 / 300, seconds=20))
    relay = text(lines, sampling_rate=250)
    assert relay.said("measured 300 Hz, but times and heart rates assume 250 Hz")
    assert len(relay.samples) == len(lines)


@pytest.mark.parametrize("burst", [0.1, 0.5, 1.5])
def test_text_that_comes_in_bursts_is_timed_and_never_retimed(burst):
    numbers = np.arange(250 * 120)
    relay = text(
        zip(np.ceil(numbers / 250 / burst + 1e-6) * burst, map(counts(400), numbers / 250), strict=True),
        burst_seconds=2,
    )
    assert relay.info.sampling_rate == pytest.approx(250, rel=0.02)
    assert not relay.said("resampled")
    assert np.isfinite(relay.samples).all()


def test_frames_that_come_after_their_gap_was_reported_do_not_push_time_back():
    values = wire.wave(250 * 20)
    frames = [(max(n / 250, 9) if n > 250 * 5 else n / 250, wire.native(n, v)) for n, v in enumerate(values)]
    samples = ScriptedRelay("ecg-edge", decoder_class("ecg-edge")(), frames, sampling_rate=250).samples
    assert 0 < np.isnan(samples).sum() <= 2 * 250
    assert np.all(np.isnan(samples) | (samples == values))
