"""A seeded generator of lead II ECG with known beats, for demonstrations and tests.

Each wave (P, Q, R, S, T) is a Gaussian with its own width on each side, in the manner of McSharry et al.
2003, but placed in time rather than on a limit cycle, so that the QRS keeps its width as the rate changes.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ecg_edge.errors import InputError
from ecg_edge.rates import check_rate

__all__ = ["ALARM_SCENE", "DEMO_SCENE", "Stretch", "Synthetic", "generate"]

Floats = NDArray[np.float64]

_KINDS = ("sinus", "af", "vf", "pause", "lead_off", "gap")
_MIN_HEART_RATE, _MAX_HEART_RATE = 20.0, 300.0
_REFRACTORY = 0.2  # seconds: ventricles cannot beat again sooner
_BREATHING_HZ = 0.25
_MAYER_HZ = 0.1  # the blood-pressure reflex's share of heart-rate variability
_AF_RR_SPREAD = 0.22  # standard deviation of log RR, typical of untreated AF
_RAIL_MV = 2.0  # an amplifier with an open input sits at its limit

# Seconds from the R peak, millivolts, and the standard deviations in seconds of the left and right flanks.
_NARROW_QRS = ((-0.027, -0.09, 0.008, 0.007), (0.0, 1.15, 0.011, 0.009), (0.026, -0.24, 0.008, 0.012))
_WIDE_QRS = ((-0.036, 0.25, 0.016, 0.016), (0.0, 1.45, 0.022, 0.028), (0.085, -0.42, 0.024, 0.055))


@dataclass(frozen=True)
class Stretch:
    """`duration` seconds of one `kind`: "sinus", "af", "vf", "pause", "lead_off" or "gap".

    In sinus rhythm and AF, `heart_rate` is the underlying rate in beats a minute, and `pattern` repeats
    from the stretch's first beat: N is a conducted beat, V a premature ventricular one and S a premature
    atrial one. A pattern without N is a run at `heart_rate`.
    """

    kind: str
    duration: float
    heart_rate: float = 70.0
    pattern: str = "N"

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise InputError(f"unknown kind of stretch {self.kind!r}: choose from {', '.join(_KINDS)}")
        if not 0 < self.duration < math.inf:
            raise InputError(f"a stretch cannot last {self.duration} s: give a positive, finite duration")
        if not _MIN_HEART_RATE <= self.heart_rate <= _MAX_HEART_RATE:
            raise InputError(
                f"a heart rate of {self.heart_rate} is out of range: "
                f"give {_MIN_HEART_RATE:g} to {_MAX_HEART_RATE:g} beats a minute"
            )
        allowed = "NV" if self.kind == "af" else "NSV"
        if not self.pattern or set(self.pattern) - set(allowed):
            raise InputError(f"the pattern {self.pattern!r} is unusable here: use the letters {allowed}")


@dataclass(frozen=True, eq=False)
class Synthetic:
    """A generated recording: millivolts (NaN in a gap), and the time and label of each visible R peak."""

    samples: Floats
    lead_off: NDArray[np.bool_]
    beat_times: Floats
    beat_labels: NDArray[np.str_]
    sampling_rate: float

    @property
    def duration(self) -> float:
        """Seconds."""
        return len(self.samples) / self.sampling_rate


DEMO_SCENE = (
    Stretch("sinus", 45, heart_rate=68),
    Stretch("sinus", 20, heart_rate=72, pattern="NNNNV"),
    Stretch("lead_off", 5),
    Stretch("sinus", 10, heart_rate=74),
    Stretch("af", 60, heart_rate=105),
)
ALARM_SCENE = (Stretch("pause", 9), Stretch("sinus", 16, heart_rate=62))
"""Follows DEMO_SCENE in the demo: the AF stops, and the pause before sinus rhythm returns is an asystole."""


def generate(
    scene: Iterable[Stretch],
    *,
    sampling_rate: float = 360,
    seed: int = 0,
    noise: float = 0.01,
    wander: float = 0.05,
    hum: float = 0.0,
    mains: float = 50.0,
    t_wave: float = 0.28,
) -> Synthetic:
    """Render a scene. The beats depend on the scene and the seed alone.

    All sizes are millivolts, beside an R wave of 1.15: `noise` is the RMS of white noise, `wander` and
    `hum` (at `mains` Hz) are amplitudes, and `t_wave` is the height of a conducted beat's T wave.
    """
    rate = check_rate(sampling_rate)
    stretches = tuple(scene)
    heart, waves, sensor = _generators(seed)
    edges = np.concatenate([[0.0], np.cumsum([stretch.duration for stretch in stretches])])
    bounds = np.round(edges * rate).astype(int)
    time = np.arange(bounds[-1]) / rate

    beat_times, labels, cycles, stretch_indices = _schedule(stretches, heart)
    kinds = np.array([stretch.kind for stretch in stretches], dtype=str)[stretch_indices]
    samples = np.zeros(len(time))
    for centres, heights, left, right in _waves(beat_times, labels, cycles, kinds == "af", t_wave, waves):
        _add_waves(samples, rate, centres, heights, left, right)
    parts = [(stretch.kind, slice(*bounds[index : index + 2])) for index, stretch in enumerate(stretches)]
    for kind, part in parts:
        if kind == "af":
            samples[part] += _f_waves(time[part], waves)
        elif kind == "vf":
            samples[part] += _fibrillation(time[part], waves)

    samples += wander * (0.6 * np.sin(2 * np.pi * _BREATHING_HZ * time) + 0.4 * _drift(time, 3.0, sensor))
    samples += hum * np.sin(2 * np.pi * mains * time) + noise * sensor.standard_normal(len(time))
    lead_off = np.zeros(len(time), dtype=bool)
    for kind, part in parts:
        if kind == "lead_off":
            samples[part], lead_off[part] = _RAIL_MV, True
        elif kind == "gap":
            samples[part] = np.nan
    visible = (kinds == "sinus") | (kinds == "af")
    return Synthetic(samples, lead_off, beat_times[visible], labels[visible], rate)


def _generators(seed: int) -> list[np.random.Generator]:
    return [np.random.default_rng(child) for child in np.random.SeedSequence(seed).spawn(3)]


def _schedule(
    scene: tuple[Stretch, ...], random: np.random.Generator
) -> tuple[Floats, NDArray[np.str_], Floats, NDArray[np.intp]]:
    """Each beat's time, label, underlying cycle length and stretch.

    The heart goes on beating during lead-off and gaps, in the rhythm that it had before them.
    """
    times: list[float] = []
    labels: list[str] = []
    cycles: list[float] = []
    stretch_indices: list[int] = []
    end = 0.0
    last, last_label = -math.inf, "N"
    node = last  # when the sinus node last fired; ventricular beats do not reset it
    rhythm = Stretch("sinus", 1)
    for index, stretch in enumerate(scene):
        start, end = end, end + stretch.duration
        if stretch.kind in ("vf", "pause"):
            last = -math.inf
            continue
        if stretch.kind in ("sinus", "af"):
            rhythm = stretch
        cycle = 60 / rhythm.heart_rate
        for label in itertools.cycle(rhythm.pattern):
            if last == -math.inf:
                time = start + min(0.4, cycle)
            elif label != "N" and "N" in rhythm.pattern:
                time = last + _coupling(label, cycle, random)
            elif rhythm.kind == "af":
                time = last + _af_interval(cycle, random) * (1.2 if last_label == "V" else 1)
            elif label == "N" and last_label == "V":
                # Sinus impulses that meet refractory ventricles are lost: the compensatory pause.
                time = node + _sinus_interval(last, cycle, random)
                time += cycle * max(0, math.ceil((last + 0.8 * cycle - time) / cycle))
            else:
                reset = 1.12 if label == "N" and last_label == "S" else 1
                time = last + reset * _sinus_interval(last, cycle, random)
            time = max(time, last + _REFRACTORY, start)
            if time >= end:
                break
            node = node if label == "V" and last != -math.inf else time
            last, last_label = time, label
            times.append(time)
            labels.append(label)
            cycles.append(cycle)
            stretch_indices.append(index)
    return (
        np.array(times),
        np.array(labels, dtype="U1"),
        np.array(cycles),
        np.array(stretch_indices, dtype=np.intp),
    )


def _sinus_interval(time: float, cycle: float, random: np.random.Generator) -> float:
    swing = (
        0.025 * math.sin(2 * math.pi * _BREATHING_HZ * time)
        + 0.02 * math.sin(2 * math.pi * _MAYER_HZ * time + 1)
        + 0.008 * random.standard_normal()
    )
    return cycle * (1 + swing * min(1.0, cycle))  # variability fades as the rate rises


def _af_interval(cycle: float, random: np.random.Generator) -> float:
    spread = _AF_RR_SPREAD * min(2.5, max(-2.2, random.standard_normal()))
    return cycle * math.exp(spread - _AF_RR_SPREAD**2 / 2)


def _coupling(label: str, cycle: float, random: np.random.Generator) -> float:
    """The interval from the beat before to a premature one."""
    share = 0.6 if label == "V" else 0.64
    return share * min(cycle, math.sqrt(cycle)) * (1 + 0.02 * random.standard_normal())


def _waves(
    times: Floats,
    labels: NDArray[np.str_],
    cycles: Floats,
    in_af: NDArray[np.bool_],
    t_wave: float,
    random: np.random.Generator,
) -> Iterable[tuple[Floats, Floats, Floats, Floats]]:
    """For each kind of wave, its centre, height and two widths in the beats that have it."""
    wide = labels == "V"
    size = 1 + 0.04 * np.sin(2 * np.pi * _BREATHING_HZ * times) + 0.015 * random.standard_normal(len(times))
    # QT follows Bazett's square root above 60 a minute, and Fridericia's cube root below.
    qt = np.minimum(np.sqrt(cycles), np.cbrt(cycles))
    pr = np.minimum(1.05, cycles**0.35)
    sinus, atrial = (labels == "N") & ~in_af, labels == "S"
    table: list[tuple[NDArray[np.bool_], tuple[Floats | float, ...]]] = [
        (sinus, (-0.175 * pr, 0.075, 0.018 * pr, 0.016 * pr)),  # right atrium, then left
        (sinus, (-0.148 * pr, 0.095, 0.016 * pr, 0.014 * pr)),
        (atrial, (-0.125 * pr, -0.1, 0.018 * pr, 0.016 * pr)),  # a low focus: inverted, with a short PR
        *((~wide, wave) for wave in _NARROW_QRS),
        (~wide, (0.29 * qt - 0.02, t_wave, 0.058 * qt, 0.036 * qt)),
        (~wide, (0.45 * qt, 0.015, 0.04 * qt, 0.05 * qt)),  # U
        *((wide, wave) for wave in _WIDE_QRS),
        (wide, (0.02 + 0.26 * qt, -0.58, 0.07 * qt, 0.048 * qt)),
    ]
    for has, (offset, height, left, right) in table:
        centres, heights, lefts, rights = np.broadcast_arrays(times + offset, size * height, left, right)
        yield centres[has], heights[has], lefts[has], rights[has]


def _add_waves(
    samples: Floats, rate: float, centres: Floats, heights: Floats, left: Floats, right: Floats
) -> None:
    batch = 1000  # waves at a time, to bound memory
    for first in range(0, len(centres), batch):
        part = np.s_[first : first + batch, None]
        reach = np.arange(-math.ceil(4.5 * left[part].max() * rate), 4.5 * right[part].max() * rate + 1)
        index = (np.round(centres[part] * rate) + reach).astype(int)
        offset = index / rate - centres[part]
        values = heights[part] * np.exp(-0.5 * (offset / np.where(offset < 0, left[part], right[part])) ** 2)
        inside = (index >= 0) & (index < len(samples))
        np.add.at(samples, index[inside], values[inside])


def _drift(time: Floats, step: float, random: np.random.Generator) -> Floats:
    """A smooth random curve between -1 and 1 that turns about every `step` seconds."""
    if not len(time):
        return time
    position = (time - time[0]) / step
    knots = random.uniform(-1, 1, int(position[-1]) + 2)
    index = position.astype(int)
    blend = position - index
    return knots[index] + (knots[index + 1] - knots[index]) * blend**2 * (3 - 2 * blend)


def _f_waves(time: Floats, random: np.random.Generator) -> Floats:
    """Fibrillating atria: a sawtooth near 6 Hz whose rate and size vary (Stridh and Sörnmo 2001)."""
    phase = 2 * np.pi * (6.2 * time + 0.35 * _drift(time, 0.45, random))
    sawtooth = np.sin(phase) + np.sin(2 * phase) / 3 + np.sin(3 * phase) / 8
    return 0.04 * (1 + 0.5 * _drift(time, 0.6, random)) * sawtooth


def _fibrillation(time: Floats, random: np.random.Generator) -> Floats:
    """Coarse VF: near 5 Hz, waxing and waning, with no isoelectric line."""
    phase = 2 * np.pi * (4.8 * time + 0.3 * _drift(time, 0.6, random))
    waves = np.sin(phase) + 0.22 * np.sin(2 * phase + 3 * _drift(time, 0.5, random))
    return 0.5 * (1 + 0.5 * _drift(time, 0.9, random)) * waves + 0.14 * _drift(time, 0.12, random)
