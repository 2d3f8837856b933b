import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecg_edge.errors import InputError
from ecg_edge.features import check_spec
from ecg_edge.model_spec import InputSpec
from ecg_edge_convert.description import build_spec, check_description, read_description

BEAT = {"task": "beat", "classes": ["N", "V"], "rate": 250}
TOML = 'task = "beat"\nclasses = ["N", "V"]\nrate = 250\n'
SHAPES = {"ecg": (200, 1)}
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.sampled_from(["beat", "N", "peak", "rr_intervals", ""]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["ecg", "feature", "before"]), inner)
    ),
)


def spec_of(description, shapes=SHAPES):
    check_description(description)
    return build_spec(description, shapes, name="mine", trained=None)


def test_three_words_describe_a_beat_model():
    spec = spec_of(BEAT | {"before": 0.3})
    assert (spec.name, spec.classes, spec.sampling_rate) == ("mine", ("N", "V"), 250)
    assert spec.inputs == (InputSpec("ecg", "beat_window", (200, 1), {"before": 0.3}),)
    assert spec.look_ahead >= 0.5


def test_the_window_fixes_an_open_length():
    spec = spec_of(
        {"task": "rhythm", "classes": ["SINUS", "AF"], "rate": 100, "window": 30}, {"ecg": (None, 1)}
    )
    assert spec.inputs == (InputSpec("ecg", "signal_window", (3000, 1)),)


def test_a_table_names_the_feature_of_a_second_input():
    shapes = {"rr": (4,), "ecg": (200,)}
    with pytest.raises(InputError, match="say what fills the inputs rr, ecg"):
        spec_of(BEAT, shapes)
    spec = spec_of(BEAT | {"inputs": {"rr": {"feature": "rr_intervals", "after": 0}}}, shapes)
    assert spec.inputs == (
        InputSpec("rr", "rr_intervals", (4,), {"after": 0}),
        InputSpec("ecg", "beat_window", (200,)),
    )


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ({"task": "beat"}, "also needs --classes and --rate"),
        ({"rate": 250}, "also give --task"),
        (BEAT | {"windw": 1}, "unknown key 'windw'"),
        (BEAT | {"rate": "250"}, "rate must be a number"),
        (BEAT | {"rate": 5}, "out of range"),
        (BEAT | {"window": 200}, "give seconds"),
        (BEAT | {"window": 1}, "is 250 samples, but ecg takes 200: give --window 0.8"),
        (BEAT | {"classes": ["normal", "V"]}, "normal"),
        (BEAT | {"inputs": {"lead": {"feature": "beat_window"}}}, "no input 'lead'"),
        (BEAT | {"inputs": {"ecg": {"feature": "spectrum"}}}, "spectrum"),
    ],
)
def test_a_wrong_description_is_refused(description, message):
    with pytest.raises(InputError, match=message):
        spec_of(description)


@pytest.mark.parametrize("text", [TOML, TOML.replace("\n", "\r\n"), json.dumps(BEAT)])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_spec_file_is_read_as_editors_save_it(tmp_path, text, encoding):
    (tmp_path / "spec").write_bytes(text.encode(encoding))
    assert read_description(tmp_path / "spec") == BEAT


def test_an_empty_spec_file_is_refused(tmp_path):
    (tmp_path / "spec").touch()
    with pytest.raises(InputError, match="is empty"):
        read_description(tmp_path / "spec")


@given(content=st.binary(max_size=30) | st.text('{}[]="a1\n', max_size=30).map(str.encode))
def test_any_spec_file_is_a_table_or_is_refused(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "spec.toml"
    path.write_bytes(content)
    with suppress(InputError):
        assert isinstance(read_description(path), dict)


@given(key=st.sampled_from([*BEAT, "name", "window", "before", "normalize", "inputs"]), value=VALUES)
def test_any_value_is_refused_or_gives_a_spec_that_the_runtime_takes(key, value):
    try:
        spec = spec_of(BEAT | {key: value})
    except InputError:
        return
    check_spec(spec)
    assert spec.task == "beat"
