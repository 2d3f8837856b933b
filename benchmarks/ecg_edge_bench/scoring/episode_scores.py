"""Comparison of AF and VF episodes by overlap, as WFDB's epicmp does it, and the delay of their events."""

from dataclasses import asdict, astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecg_edge_bench.scoring.beat_scores import LEARNING_SECONDS
from ecg_edge_bench.scoring.counts import ratio
from ecg_edge_bench.scoring.spans import Spans, as_spans, clip, contains, lengths, overlaps, total

_TOLERANCE = 1e-7  # seconds


@dataclass(frozen=True)
class EpisodeScore:
    """Counts and seconds of one rhythm. Adding scores pools them ("gross")."""

    reference_episodes: int = 0
    found_episodes: int = 0
    test_episodes: int = 0
    true_episodes: int = 0
    reference_seconds: float = 0.0
    test_seconds: float = 0.0
    overlap_seconds: float = 0.0

    def __add__(self, other: "EpisodeScore") -> "EpisodeScore":
        return EpisodeScore(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def episode_se(self) -> float | None:
        return ratio(self.found_episodes, self.reference_episodes)

    @property
    def episode_ppv(self) -> float | None:
        return ratio(self.true_episodes, self.test_episodes)

    @property
    def duration_se(self) -> float | None:
        return ratio(self.overlap_seconds, self.reference_seconds)

    @property
    def duration_ppv(self) -> float | None:
        return ratio(self.overlap_seconds, self.test_seconds)

    def to_dict(self) -> dict[str, Any]:
        ratios = ("episode_se", "episode_ppv", "duration_se", "duration_ppv")
        return asdict(self) | {name: getattr(self, name) for name in ratios}


@dataclass(frozen=True)
class Onset:
    """A reference episode, and the seconds from its start to the event that reported it (None if missed).

    `already` says that the rhythm was being reported when the episode began; the delay is then 0.
    """

    start: float
    end: float
    delay: float | None
    already: bool


def score_episodes(
    reference: ArrayLike, test: ArrayLike, *, start: float = LEARNING_SECONDS, excuse: ArrayLike = ()
) -> EpisodeScore:
    """Score (start, end) pairs from `start` seconds on. Test time within `excuse` is left out of +P.

    A test episode that was dated back to no length still counts as an episode, since it was reported.
    """
    references, tests = clip(as_spans(reference), start), clip(as_spans(test), start)
    allowed = as_spans([*as_spans(excuse), *references])
    shared = overlaps(tests, references)
    # Where an excuse and a reference episode overlap, the episode wins.
    counted = lengths(tests) - (overlaps(tests, allowed) - shared)
    instants = _zero_length_episodes(test, tests, start)
    is_true = contains(references, instants)
    holds_instant = np.diff(np.searchsorted(instants, references), axis=1)[:, 0] > 0
    return EpisodeScore(
        reference_episodes=len(references),
        found_episodes=int(np.sum((overlaps(references, tests) > _TOLERANCE) | holds_instant)),
        test_episodes=int(np.sum(counted > _TOLERANCE) + np.sum(is_true | ~contains(allowed, instants))),
        true_episodes=int(np.sum(shared > _TOLERANCE) + np.sum(is_true)),
        reference_seconds=total(references),
        test_seconds=float(counted[counted > _TOLERANCE].sum()),
        overlap_seconds=float(shared.sum()),
    )


def _zero_length_episodes(test: ArrayLike, lasting: Spans, start: float) -> NDArray[np.float64]:
    """The times, from `start` on, of the test episodes of no length that touch none of the `lasting` ones."""
    pairs = np.asarray(test, dtype=float).reshape(-1, 2)
    times = np.unique(pairs[(lengths(pairs) == 0) & (pairs[:, 0] >= start), 0])
    return times[~contains(lasting, times) & ~np.isin(times, lasting)]


def onset_delays(reference: ArrayLike, test: ArrayLike, emitted: ArrayLike) -> list[Onset]:
    """Time each reference episode by the first test episode that overlaps it.

    `test` holds the (start, end) that the events give, which may be back-dated, in rising order;
    `emitted` holds how many seconds of signal the analyzer had received when it reported each start.
    """
    tests, moments = np.asarray(test, dtype=float).reshape(-1, 2), np.asarray(emitted, dtype=float)
    onsets = []
    for start, end in as_spans(reference).tolist():
        hits = moments[(tests[:, 1] > start + _TOLERANCE) & (tests[:, 0] < end - _TOLERANCE)]
        delay = max(0.0, float(hits[0]) - start) if len(hits) else None
        onsets.append(Onset(start, end, delay, already=delay is not None and delay <= _TOLERANCE))
    return onsets
