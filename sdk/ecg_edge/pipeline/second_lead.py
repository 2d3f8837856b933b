"""A second lead for the beat model. It is cleaned like the first, which alone gives beats and rhythm."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecg_edge import native
from ecg_edge.errors import InputError
from ecg_edge.pipeline.contact import FLAT_FRAMES, run_lengths
from ecg_edge.pipeline.gaps import LARGEST, GapFiller
from ecg_edge.pipeline.intake import SIZING_FRAMES, SPAN, Intake, Piece
from ecg_edge.pipeline.samples import as_mask, as_samples


def _columns(samples: Any) -> NDArray[np.float64]:
    try:
        shape = np.shape(samples)
    except ValueError:
        shape = ()
    if shape[1:] != (2,) and shape != (0,):
        raise InputError(
            f"the beat model reads two leads, but the samples have shape {shape}: give shape (n, 2), "
            "or choose a one-lead model such as bilstm-attention-1lead"
        )
    return as_samples(np.ravel(samples)).astype(np.float64).reshape(-1, 2)


class SecondLead:
    """Follows the first lead's stretches. What is lost or flat on this lead counts as lost on both."""

    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._filler = GapFiller(intake.rate, intake.frame)
        self._samples, self._first = np.empty(0), 0
        self._last, self._flat_run = math.nan, 0
        self._core: native.Core | None = None

    def take(
        self, samples: Any, lead_off: Any, *, final: bool
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Keep the second column; returns the samples and flags to push into the intake."""
        both = _columns(samples)
        flags = as_mask(lead_off, len(both))
        both[~(np.abs(both) < LARGEST).all(axis=1)] = np.nan
        if len(both):
            flat_run = run_lengths(both[:, 1] == np.append(self._last, both[:-1, 1]), self._flat_run)
            self._last, self._flat_run = both[-1, 1], int(flat_run[-1])
            flags = flags | (flat_run >= FLAT_FRAMES * self._intake.frame)
        filled = self._filler.push(both[:, 1], flags, slice(0, len(both)), final=final)
        self._samples = np.concatenate([self._samples[self._intake.assigned - self._first :], filled.samples])
        self._first = self._intake.assigned
        return both[:, 0], flags

    def clean(self, piece: Piece) -> NDArray[np.int32]:
        """What `piece.core` makes of the first lead, for the piece that the intake has just yielded."""
        end = self._intake.assigned - self._first
        samples = self._samples[end - len(piece.samples) : end]
        core = self._core or self._sized_core(samples, piece.core.scale)
        self._core = core if piece.end is None else None
        return core.run(samples, finish=piece.end is not None)[0]

    def _sized_core(self, samples: NDArray[np.float64], first_scale: float) -> native.Core:
        span = float(np.ptp(samples[: SIZING_FRAMES * self._intake.frame]))
        scale = SPAN / span if span * LARGEST > 1 else first_scale
        return native.Core(self._intake.rate, offset=float(samples[0]), scale=scale)
