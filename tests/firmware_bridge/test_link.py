"""Unplugging, resets and silences."""

import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import wire_frames as wire
from ecg_edge.errors import EcgEdgeError
from ecg_edge_bridge.sources import detection
from ecg_edge_bridge.sources.serial_ports import SerialLocator
from virtual_boards import Board, Collector, playing, sinus, wait_until


def stretches(samples):
    """The lengths of the runs of samples and of losses, in turn."""
    edges = np.flatnonzero(np.diff(np.isnan(samples))) + 1
    return np.diff([0, *edges, len(samples)]).tolist()


@pytest.mark.parametrize("protocol", ["text", "cyton"])
def test_an_unplugged_board_gives_a_gap_and_is_picked_up_again(tmp_path, protocol):
    ecg, name = sinus(20, 250), tmp_path / "board"
    with playing(ecg, protocol, link=name):
        link = Collector(name, protocol=protocol, sampling_rate=250)
        wait_until(lambda: len(link.samples) > 5000)
    with playing(ecg, protocol, link=name):
        wait_until(lambda: np.isfinite(link.samples).sum() == 10_000)
        link.stop()
    before, gap, after, *_ = stretches(link.samples)
    assert (before, after, link.faults["reconnections"]) == (5000, 5000, 1)
    assert gap >= 25


def test_a_board_is_found_under_a_new_name_and_its_twin_is_not_taken(usb_bus):
    with Board() as twin, Board() as again:
        with playing(sinus(600), "ecg-edge", speed=1, hang_up=False) as first:
            usb_bus.plug(first.path, serial_number="A")
            link = Collector(first.path)
            wait_until(lambda: len(link.samples) > 360)
            usb_bus.clear()
        usb_bus.plug(twin.path, serial_number="B")
        twin.write(wire.stream(wire.native, [7] * 100))
        wait_until(lambda: link.said("still trying"))
        usb_bus.plug(again.path, serial_number="A", socket="2-4")
        again.write(wire.native_settings(360_000, 10**6) + wire.stream(wire.native, [9999] * 100))
        wait_until(lambda: 9999 in link.samples)
        link.stop()
    assert link.said(f"reconnected to {again.path}")
    assert not (link.samples[-200:] == 7).any()


def test_a_board_that_returns_silent_is_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(detection, "_BOOT_SECONDS", 0.1)
    with Board() as again:
        with playing(sinus(5), link=tmp_path / "board"):
            link = Collector(tmp_path / "board", sampling_rate=360)
            wait_until(lambda: link.said("still trying"))
        monkeypatch.setattr(detection, "_GIVE_UP_SECONDS", 0.1)
        (tmp_path / "new").symlink_to(again.path)
        (tmp_path / "new").replace(tmp_path / "board")
        time.sleep(2)
        again.write(wire.stream(wire.text, wire.wave(200)))
        wait_until(lambda: np.isfinite(link.samples).sum() == 2000)
        link.stop()


def test_attempts_to_reconnect_back_off(tmp_path, monkeypatch):
    attempts, reconnect = [], SerialLocator.reconnect
    monkeypatch.setattr(
        SerialLocator, "reconnect", lambda *a, **k: attempts.append(time.monotonic()) or reconnect(*a, **k)
    )
    with playing(sinus(5), link=tmp_path / "board"):
        link = Collector(tmp_path / "board", sampling_rate=360)
        wait_until(lambda: len(attempts) >= 4)
    link.stop()
    assert (np.diff(attempts)[:3] >= [0.5, 1, 2]).all()


def test_without_reconnection_an_unplugged_board_is_an_error_after_a_gap(tmp_path):
    with playing(sinus(5), link=tmp_path / "board"):
        link = Collector(tmp_path / "board", sampling_rate=360, reconnect=False)
        with pytest.raises(EcgEdgeError, match="disconnected"):
            link.result()
    assert stretches(link.samples)[0] == 1800
    assert np.isnan(link.samples[-1])


@pytest.mark.parametrize("build", [wire.text, wire.native])
def test_a_reset_gives_a_gap_as_long_as_the_silence(build):
    with Board() as board:
        link = Collector(board.path, sampling_rate=200)
        board.stream(build, 200, 1.5)
        began = time.monotonic()
        time.sleep(1.6)
        silence = time.monotonic() - began
        board.stream(build, 200, 1.5)
        wait_until(lambda: np.isfinite(link.samples).sum() >= 590)
        link.stop()
    before, gap, after, *_ = stretches(link.samples)
    assert (before, after) == (300, 300)
    assert gap / 200 == pytest.approx(silence, abs=0.5)


def test_a_reset_board_that_waits_for_its_handshake_is_started_again():
    with playing(sinus(600), "cyton", speed=1, hang_up=False) as board:
        link = Collector(board.path, protocol="cyton", sampling_rate=250)
        wait_until(lambda: len(link.samples) > 100)
        board.encoder.streaming = False
        wait_until(lambda: len(stretches(link.samples)) >= 3)
        link.stop()
    assert stretches(link.samples)[1] >= 2 * 250


def test_the_duration_runs_out_while_the_board_is_silent():
    with Board() as board:
        board.write(wire.stream(wire.text, wire.wave(100)))
        link = Collector(board.path, sampling_rate=100, duration=4).result()
    assert_array_equal(link.samples, wire.wave(100) + [np.nan] * 300)


def test_a_board_that_announces_another_rate_ends_the_run():
    with Board() as board:
        link = Collector(board.path)
        board.write(wire.native_settings(360_000, 0) + wire.stream(wire.native, wire.wave(100)))
        wait_until(lambda: link.info)
        board.write(wire.native_settings(250_000, 0))
        with pytest.raises(EcgEdgeError, match="from 360 to 250 Hz"):
            link.result()
