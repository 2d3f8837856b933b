"""Finding the port, the baud rate, the protocol and the sampling rate, over real pseudo-terminals."""

import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest
import serial
from numpy.testing import assert_array_equal

import wire_frames as wire
from ecg_edge.errors import EcgEdgeError, InputError
from ecg_edge_bridge.protocols import decoder_class, registry
from ecg_edge_bridge.sources import detection
from virtual_boards import Board, Collector, playing, sinus, wait_until

RATES = {
    "ecg-edge": 360,
    "protocentral": 125,
    "olimex": 250,
    "bmd101": 512,
    "bitalino": 1000,
    "cyton": 250,
    "chords": 250,
}


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(detection, "_BOOT_SECONDS", 0.3)
    monkeypatch.setattr(detection, "_GIVE_UP_SECONDS", 1)


def test_every_device_is_found_and_started_with_nothing_but_its_port_named():
    ecg = sinus(40)
    with ExitStack() as stack:
        boards = {name: stack.enter_context(playing(ecg, name, speed=20)) for name in RATES}
        links = {name: Collector(board.path) for name, board in boards.items()}
        for name, link in links.items():
            info = link.result().info
            assert (info.protocol, info.sampling_rate, len(link.samples)) == (
                name,
                RATES[name],
                40 * RATES[name],
            )
            assert np.isfinite(link.samples).all()


@pytest.mark.parametrize("protocol", ["cyton", "chords", "bitalino"])
def test_a_device_that_was_started_is_stopped(protocol):
    with playing(sinus(300), protocol, speed=2) as board:
        Collector(board.path, protocol=protocol, sampling_rate=RATES[protocol], duration=1).result()
        with serial.Serial(board.path):
            wait_until(lambda: not board.encoder.streaming)


def test_nothing_is_written_to_a_board_that_streams_and_nothing_it_sent_is_dropped():
    values = wire.wave(500)
    with Board() as board:
        board.write(b"AD8232 ready\r\n" + wire.stream(wire.text, values))
        assert_array_equal(
            Collector(board.path, sampling_rate=100, duration=4).result().samples, values[:400]
        )
        assert board.received() == b""


@pytest.mark.parametrize(
    ("build", "rate", "words"), [(wire.text, 192, "measured"), (wire.olimex, 125, "not the nominal 250")]
)
def test_the_real_rate_is_measured_and_said(build, rate, words):
    with Board() as board:
        link = Collector(board.path, duration=4)
        board.stream(build, rate, 5)
        assert link.result().info.sampling_rate == pytest.approx(rate, rel=0.02)
    assert link.said(words)
    assert_array_equal(link.samples[:400], wire.wave(400))


def test_the_rate_of_text_is_measured_after_the_leads_go_on():
    with Board() as board:
        link = Collector(board.path, duration=6)
        board.stream(lambda number, value: b"!\r\n", 320, 2)
        board.stream(wire.text, 192, 5)
        assert link.result().info.sampling_rate == pytest.approx(192, rel=0.02)
    assert link.said("lead_off event")
    assert wire.flatten(link.blocks)[1].sum() / 192 == pytest.approx(2, abs=0.7)


def test_a_replay_of_text_asks_for_its_rate():
    with playing(sinus(60)) as board, pytest.raises(InputError, match="--rate"):
        Collector(board.path).result()


def test_the_baud_rate_is_found():
    with playing(sinus(60), baud=9600, speed=5) as board:
        link = Collector(board.path, sampling_rate=360, duration=1).result()
    assert link.said("9600 baud")
    assert np.isin(link.samples, sinus(60).samples[:365]).all()


def test_a_wrong_baud_rate_is_diagnosed_with_the_right_one():
    with (
        playing(sinus(60), "olimex", baud=57600, speed=2) as board,
        pytest.raises(InputError, match="--baud 57600"),
    ):
        Collector(board.path, baud=115200).result()


def test_garbage_at_every_speed_ends_the_search(monkeypatch):
    monkeypatch.setattr(detection, "_GARBAGE_SECONDS", 0.1)
    with (
        playing(sinus(60), baud=4800) as board,
        pytest.raises(EcgEdgeError, match="baud rate is probably wrong"),
    ):
        Collector(board.path).result()


def test_a_wrong_protocol_is_diagnosed_with_the_right_one():
    with playing(sinus(60), "bmd101") as board, pytest.raises(InputError, match="--protocol bmd101"):
        Collector(board.path, protocol="olimex").result()


@pytest.mark.parametrize(
    ("data", "protocol", "status", "words"),
    [
        (wire.stream(wire.olimex, wire.wave(100)), "bmd101", 2, "not bmd101: give --protocol olimex"),
        (wire.stream(wire.text, wire.wave(100)), "cyton", 2, "not cyton: give --protocol text"),
        (b"Sensor \x1b[2J not found\r\n" * 2, None, 1, r"such as 'Sensor \\x1b\[2J not found'"),
        (bytes(range(128, 256)) * 10, "olimex", 1, "its 1,280 bytes fit no known protocol"),
        (b"", None, 1, "ended before any ECG came: check the board"),
    ],
    ids=["other frames", "text for frames", "words", "garbage", "nothing"],
)
def test_a_stream_that_ends_at_once_is_still_diagnosed(tmp_path, monkeypatch, data, protocol, status, words):
    (tmp_path / "capture").write_bytes(data)
    with (tmp_path / "capture").open() as capture, pytest.raises(EcgEdgeError, match=words) as raised:
        monkeypatch.setattr(sys, "stdin", capture)
        Collector("-", protocol=protocol).result()
    assert raised.value.exit_status == status


def test_text_that_holds_no_samples_is_quoted_harmlessly(impatient):
    with Board() as board, pytest.raises(EcgEdgeError, match=r"such as 'Sensor \\x1b\[2J not found'"):
        board.write(b"Sensor \x1b[2J not found\r\n" * 3)
        Collector(board.path, protocol="text").result()


def test_the_one_usb_port_with_an_ecg_is_found_and_an_unknown_adapter_is_never_written_to(usb_bus, impatient):
    with Board() as modem, playing(sinus(600), "ecg-edge", speed=2) as board:
        modem.write(b"$GPGGA,123519,4807.038,N*47\r\n")
        usb_bus.plug(modem.path)
        usb_bus.plug(board.path, 0x2341, 0x43)
        assert Collector(duration=1).result().info.port == board.path
        assert modem.received() == b""


def test_a_silent_unknown_adapter_gets_no_handshake_even_with_a_protocol_named(usb_bus, impatient):
    with Board() as board:
        usb_bus.plug(board.path)
        with pytest.raises(EcgEdgeError, match="name it as PORT"):
            Collector(protocol="cyton").result()
        assert board.received() == b""


def test_a_known_board_gets_its_own_handshake_and_no_other(usb_bus, impatient):
    with Board() as board:
        usb_bus.plug(board.path, 0x0403, 0x6015)
        with pytest.raises(EcgEdgeError, match="no data came"):
            Collector().result()
        assert board.received() == b"v"


def test_with_two_ecgs_the_user_must_choose(usb_bus):
    with playing(sinus(600), speed=2) as one, playing(sinus(600), speed=2) as other:
        usb_bus.plug(one.path)
        usb_bus.plug(other.path, socket="1-2")
        with pytest.raises(InputError, match="several ports"):
            Collector().result()


def test_with_no_port_the_message_says_what_to_do():
    with pytest.raises(InputError, match="plug the board in"):
        Collector().result()


def test_stopping_during_detection_is_prompt():
    with Board() as board:
        link = Collector(board.path)
        time.sleep(0.2)
        assert link.stop().info is None


PLUGIN = """
from ecg_edge_bridge.protocols import Decoder

class HighBit(Decoder):
    def decode(self, data, *, final):
        samples = [byte - 128 for byte in data if 128 <= byte < 192]
        self.discarded += len(data) - len(samples)
        self.emit(samples)
"""


def test_an_installed_decoder_is_detected_and_a_broken_one_does_no_harm(tmp_path, monkeypatch):
    (tmp_path / "high_bit.py").write_text(PLUGIN)
    (metadata := tmp_path / "high_bit-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: high-bit\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(
        "[ecg_edge.decoders]\nhigh-bit = high_bit:HighBit\nbroken = absent:Thing\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    registry._entries.cache_clear()
    try:
        with Board() as board:
            board.write(bytes(range(128, 192)) * 3)
            link = Collector(board.path, sampling_rate=50, duration=1).result()
        assert (link.info.protocol, link.samples.tolist()) == ("high-bit", list(range(50)))
        with pytest.raises(EcgEdgeError, match="does not load"):
            decoder_class("broken")
    finally:
        registry._entries.cache_clear()
        sys.modules.pop("high_bit", None)


@pytest.mark.parametrize("identity", [(0x2E8A, 0x00C0), (0x303A, 0x1001), (0x0483, 0x5740)])
def test_chords_is_started_on_a_pico_an_npg_lite_and_an_stm32(usb_bus, impatient, identity):
    with playing(sinus(600), "chords", speed=5) as board:
        usb_bus.plug(board.path, *identity)
        assert Collector(sampling_rate=250, duration=1).result().info.protocol == "chords"


def test_the_cyton_dongles_failure_is_shown(usb_bus, impatient):
    with Board() as dongle:
        usb_bus.plug(dongle.path, 0x0403, 0x6015)
        link = Collector()
        assert wait_until(dongle.received) == b"v"
        dongle.write(b"Failure: Communications timeout - Device failed to poll Host$$$")
        with pytest.raises(EcgEdgeError, match="failed to poll Host': switch the Cyton to PC"):
            link.result()
        assert dongle.received() == b""


@pytest.mark.parametrize(
    ("cause", "words"), [("PermissionError(13", "is busy"), ("FileNotFoundError(2", "no port")]
)
def test_a_port_that_windows_cannot_open_is_explained(monkeypatch, cause, words):
    def refuse(port):
        raise serial.SerialException(f"could not open port 'COM3': {cause}, 'Localised text', None, 5)")

    monkeypatch.setattr(serial.Serial, "open", refuse)
    with pytest.raises(EcgEdgeError, match=words):
        Collector("COM3").result()
