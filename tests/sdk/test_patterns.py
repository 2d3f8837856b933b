import pickle
import re
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_edge.events import PatternEvent
from ecg_edge.patterns import PatternTracker


def beats(labels, rr=1.0):
    """The first beat is at time 0. An interval of NaN is a break that lasts a second."""
    rr = np.broadcast_to(np.asarray(rr, dtype=float), len(labels)).copy()
    rr[:1] = np.nan
    return np.cumsum(np.nan_to_num(rr, nan=1.0)) - 1, np.array(list(labels), dtype="U1"), rr


def finished(labels, rr=1.0):
    tracker = PatternTracker()
    events = [event for _, event in tracker.push(*beats(labels, rr))] + tracker.interrupt(1e6)
    return [(event.label, event.time, event.end) for event in events if not event.ongoing]


def at_rates(*stretches):
    rr = np.concatenate([np.full(count, 60 / rate) for rate, count in stretches])
    return finished("N" * len(rr), rr)


@pytest.mark.parametrize(("origin", "beat"), [("ventricular", "V"), ("atrial", "S")])
@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ("NNXNN", []),
        ("NXNXNN", []),
        ("NNXNNXNNN", []),
        ("NXNXQXNN", []),
        ("NXXN", [("couplet", 1, 2)]),
        ("NXX", [("couplet", 1, 2)]),
        ("XXNXXN", [("couplet", 0, 1), ("couplet", 3, 4)]),
        ("NXXXN", [("run", 1, 3)]),
        ("NXXXXX", [("run", 1, 5)]),
        ("NNXNXNXNXNN", [("bigeminy", 2, 8)]),
        ("NNXNNXNNXNNN", [("trigeminy", 2, 8)]),
        ("NXNXNXNNXNNXNNX", [("bigeminy", 1, 5), ("trigeminy", 8, 14)]),
    ],
)
def test_ectopic_patterns_follow_their_definitions(origin, beat, labels, expected):
    assert finished(labels.replace("X", beat)) == [(f"{origin}_{name}", *span) for name, *span in expected]


def test_a_lasting_pattern_is_reported_when_recognised_and_when_over():
    assert PatternTracker().push(*beats("NVNVNVNVNNN")) == [
        (5, PatternEvent(1, 5, "ventricular_bigeminy", ongoing=True)),
        (9, PatternEvent(1, 7, "ventricular_bigeminy")),
    ]


def test_no_pattern_spans_a_break():
    assert finished("NVVVV", [1, 1, 1, np.nan, 1]) == [
        ("ventricular_couplet", 1, 2),
        ("ventricular_couplet", 3, 4),
    ]


def test_rate_patterns_are_dated_from_the_change_of_rate():
    assert at_rates((60, 21), (150, 50), (60, 20)) == [("tachycardia", 20, 40)]
    assert at_rates((60, 21), (40, 20), (60, 20)) == [("bradycardia", 20, 50)]


@pytest.mark.parametrize("rate", [50, 75, 100])
def test_a_rate_on_or_between_the_thresholds_is_no_pattern(rate):
    assert at_rates((rate, 200)) == []


@pytest.mark.parametrize(("label", "rates"), [("tachycardia", (103, 97)), ("bradycardia", (48, 53))])
def test_a_rate_that_hovers_at_a_threshold_is_one_episode(label, rates):
    assert [name for name, *_ in at_rates(*[(rate, 30) for rate in rates] * 5)] == [label]


def test_a_pause_is_reported_once_while_it_lasts_and_ends_other_patterns():
    tracker = PatternTracker()
    tracker.push(*beats("NVVV"))
    assert tracker.silence(5.4) == []
    assert tracker.silence(5.7) == [
        PatternEvent(1, 3, "ventricular_run"),
        PatternEvent(3, 5.5, "pause", True),
    ]
    assert tracker.silence(8) == []
    assert tracker.push([9.12345], ["N"], [6.12345]) == [(0, PatternEvent(3, 9.123, "pause"))]


def test_the_next_beat_alone_reveals_a_pause():
    assert finished("NNNN", [1, 2.49, 2.5, 1]) == [("pause", 2.49, 4.99)]


def test_a_break_ends_a_pause_and_is_not_one_itself():
    tracker = PatternTracker()
    assert tracker.silence(10) == []
    tracker.push([10], ["N"], [np.nan])
    tracker.silence(14)
    assert tracker.interrupt(15) == [PatternEvent(10, 15, "pause")]
    assert tracker.silence(30) + tracker.interrupt(30) + tracker.push([40], ["N"], [np.nan]) == []


def test_a_pause_ends_where_it_was_last_seen_if_the_next_beat_follows_a_break():
    tracker = PatternTracker()
    tracker.push([0], ["N"], [np.nan])
    tracker.silence(4)
    tracker.silence(5)
    assert tracker.push([20], ["N"], [np.nan]) == [(0, PatternEvent(0, 5, "pause"))]


def test_state_does_not_grow():
    tracker = PatternTracker()
    tracker.push(*beats("NV" * 50_000, 0.4))
    assert len(pickle.dumps(tracker)) < 3000


phrases = st.lists(
    st.tuples(
        st.sampled_from(["N", "V", "S", "NV", "NS", "NNV", "NNS", "NVV", "F", "Q"]),
        st.integers(1, 12),
        st.sampled_from([0.3, 0.55, 0.62, 0.8, 1.15, 1.5, 3.5, np.nan]),
    ),
    max_size=20,
)


@settings(max_examples=150)
@given(phrases, st.integers(1, 20))
def test_any_batching_gives_the_same_well_formed_events(phrases, size):
    labels = "".join(unit * count for unit, count, _ in phrases)
    time, label, rr = beats(labels, [rr for unit, count, rr in phrases for _ in unit * count])
    whole, pieces = PatternTracker(), PatternTracker()
    expected = whole.push(time, label, rr)
    found = [
        (first + index, event)
        for first in range(0, len(time), size)
        for index, event in pieces.push(*(array[first : first + size] for array in (time, label, rr)))
    ]
    closing = whole.interrupt(1e6)
    assert (found, pieces.interrupt(1e6)) == (expected, closing)

    events = [event for _, event in expected] + closing
    assert all(event.time <= event.end for event in events)
    for name in {event.label for event in events}:
        for event, following in pairwise([*(event for event in events if event.label == name), None]):
            if event.ongoing:
                assert (following.time, following.ongoing) == (event.time, False)
                assert following.end >= event.end
            elif following:
                assert following.time >= event.end


@given(phrases)
def test_streaming_agrees_with_a_search_of_the_whole_sequence(phrases):
    labels = "".join(unit * count for unit, count, _ in phrases)
    found = finished(labels)
    for name, unit in [("run", "V"), ("bigeminy", "NV"), ("trigeminy", "NNV")]:
        matches = re.finditer(f"(?:{unit}){{3,}}", labels)
        expected = [(match.start() + len(unit) - 1, match.end() - 1) for match in matches]
        assert [tuple(span) for label, *span in found if label == f"ventricular_{name}"] == expected
