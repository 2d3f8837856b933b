import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import wire_frames as wire
from ecg_edge.errors import InputError
from ecg_edge_bridge.capture import read_capture
from virtual_boards import run

VALUES = wire.wave(3000)


@pytest.fixture
def capture(tmp_path):
    def write(data):
        (tmp_path / "capture.bin").write_bytes(data)
        return tmp_path / "capture.bin"

    return write


def test_a_real_olimex_capture_gives_its_heart_rate(samples_dir):
    result = run(
        "analyze",
        samples_dir / "olimex_125hz.bin",
        "--protocol",
        "olimex",
        "--rate",
        125,
        "--json",
        check=True,
    )
    assert json.loads(result.stdout)["heart_rate"] == pytest.approx(72, abs=3)


@pytest.mark.parametrize("protocol", ["cyton", "auto"])
def test_a_capture_has_its_device_s_rate_and_scale_and_its_gaps(capture, protocol):
    path = capture(wire.stream(wire.cyton, VALUES[:100]) + wire.stream(wire.cyton, VALUES[130:], first=130))
    recording = read_capture(path, protocol=protocol)
    expected = np.array([*VALUES[:100], *[np.nan] * 30, *VALUES[130:]]) * 0.02235e-3
    assert (recording.sampling_rate, recording.unit, recording.channel) == (250, "mV", "CH1")
    assert_allclose(recording.samples, expected, rtol=1e-3)
    assert_array_equal(np.concatenate(list(recording.blocks())), recording.samples)
    assert recording.notes == ["skipped 0 bytes; 30 samples were lost"]


@pytest.mark.parametrize("build", [wire.olimex, wire.text, wire.chords, wire.max30003_new, wire.bitalino])
def test_a_rate_is_never_assumed(capture, build):
    path = capture(wire.stream(build, VALUES))
    with pytest.raises(InputError, match="--rate"):
        read_capture(path, protocol=wire.BUILDERS[build])
    assert len(read_capture(path, protocol=wire.BUILDERS[build], sampling_rate=250).samples) == len(VALUES)


@pytest.mark.parametrize(
    ("data", "protocol", "message"),
    [
        (b"", "olimex", "empty"),
        (wire.stream(wire.bmd101, VALUES), "olimex", "--protocol bmd101"),
        (np.random.default_rng(0).bytes(50_000), "text", "baud rate"),
        (b"1\n", "morse", "unknown protocol"),
    ],
    ids=["empty", "another protocol", "noise", "unknown protocol"],
)
def test_an_unusable_capture_is_refused_with_the_cause(capture, data, protocol, message):
    with pytest.raises(InputError, match=message):
        read_capture(capture(data), protocol=protocol, sampling_rate=250)
