"""Reference beats and rhythms of a record, from its WFDB annotations."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecg_edge.errors import InputError, import_extra
from ecg_edge_bench.spans import Spans, as_spans, clip
from ecg_edge_train.beat_classes import MAPPINGS


@dataclass(frozen=True, eq=False)
class Reference:
    """Times are seconds. `vf` holds ventricular fibrillation and flutter; `flutter` is atrial."""

    beat_times: NDArray[np.float64]
    beat_labels: NDArray[np.str_]
    af: Spans
    flutter: Spans
    vf: Spans
    has_rhythms: bool
    """False where the database does not label rhythms, so that a missing AF note means nothing."""


def parse_reference(
    times: ArrayLike,
    symbols: Sequence[str],
    notes: Sequence[str],
    *,
    duration: float,
    mapping: str = "papers",
) -> Reference:
    """Interpret annotations, given in time order. Episodes still open at `duration` end there."""
    seconds, classes = np.asarray(times, dtype=float), MAPPINGS[mapping]
    beats = [index for index, symbol in enumerate(symbols) if symbol in classes and seconds[index] < duration]
    changes = [
        (time, note)
        for time, symbol, note in zip(seconds.tolist(), symbols, notes, strict=True)
        if symbol == "+" and note.startswith("(")
    ]
    brackets = [(time, symbol) for time, symbol in zip(seconds, symbols, strict=True) if symbol in ("[", "]")]

    def episodes(marks: list[tuple[float, str]], prefix: str) -> Spans:
        ends = [time for time, _ in marks[1:]] + [duration]
        pairs = [
            (time, end) for (time, mark), end in zip(marks, ends, strict=False) if mark.startswith(prefix)
        ]
        return clip(as_spans(pairs), 0, duration)

    return Reference(
        beat_times=seconds[beats],
        beat_labels=np.array([classes[symbols[index]] for index in beats], dtype="U1"),
        af=episodes(changes, "(AFIB"),
        flutter=episodes(changes, "(AFL"),
        vf=as_spans([*episodes(changes, "(VF"), *episodes(brackets, "[")]),  # (VF, (VFIB and (VFL
        has_rhythms=bool(changes or brackets),
    )


def read_reference(
    record: Path, *, duration: float, annotator: str = "atr", mapping: str = "papers"
) -> Reference:
    """Read the annotations of `record`, a path without a suffix, whose signal lasts `duration` seconds."""
    wfdb = import_extra("wfdb", extra="files", purpose="reading reference annotations")
    path = Path(f"{record}.{annotator}")
    if not path.is_file():
        raise InputError(f"{path} is missing: name the suffix of the reference annotations with --annotator")
    damaged = f"{path} is not a complete WFDB annotation file: fetch it again, or choose another --annotator"
    if not path.read_bytes().endswith(b"\0\0"):  # wfdb would read a torn file without complaint
        raise InputError(damaged)
    try:
        annotations = wfdb.rdann(str(record.absolute()), annotator)
        times = annotations.sample / annotations.fs
    except Exception as error:  # wfdb raises bare Exception, IndexError and more
        raise InputError(damaged) from error
    order = np.argsort(times, kind="stable")
    symbols, notes = (
        [values[index] for index in order] for values in (annotations.symbol, annotations.aux_note)
    )
    return parse_reference(times[order], symbols, notes, duration=duration, mapping=mapping)
