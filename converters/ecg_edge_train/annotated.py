"""Records of the training databases with their annotators' labels."""

import csv
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ecg_edge.errors import InputError, import_extra
from ecg_edge.readers import read
from ecg_edge_train.beat_classes import MAPPINGS
from ecg_edge_train.splits import Split, list_records

AAMI_CLASSES = MAPPINGS["papers"]
CINC_RHYTHMS = {"N": "SINUS", "A": "AF", "O": "OTHER", "~": "UNREADABLE"}

Times = NDArray[np.float64]
CincRecords = list[tuple[str, NDArray[np.float64], str]]


@dataclass(frozen=True, eq=False)
class Annotations:
    """Times are seconds. Rhythms are spelled as in the database, without the opening parenthesis."""

    beat_times: Times
    beat_symbols: NDArray[np.str_]
    rhythm_times: Times
    rhythms: NDArray[np.str_]
    """The first, at time 0, is empty: nothing is known until the first note."""

    @cached_property
    def beat_labels(self) -> NDArray[np.str_]:
        return np.array([AAMI_CLASSES[symbol] for symbol in self.beat_symbols], dtype="U1")

    def rhythm_at(self, times: Times) -> NDArray[np.str_]:
        return self.rhythms[np.maximum(np.searchsorted(self.rhythm_times, times, "right") - 1, 0)]

    def excerpt(self, start: float, end: float) -> "Annotations":
        """The notes between two times, counted from the first."""
        beats, changes = (
            slice(*np.searchsorted(self.beat_times, [start, end])),
            slice(*np.searchsorted(self.rhythm_times, [start, end])),
        )
        rhythms = np.append(self.rhythm_at(np.array([start])), self.rhythms[changes])
        return Annotations(
            self.beat_times[beats] - start,
            self.beat_symbols[beats],
            np.append(0, self.rhythm_times[changes] - start),
            rhythms,
        )

    def share(self, prefix: str, starts: Times, ends: Times) -> Times:
        """How much of each span is in rhythms that begin with `prefix`."""
        edges = np.append(self.rhythm_times, max(self.rhythm_times[-1], ends.max(initial=0)) + 1)
        total = np.concatenate([[0], np.cumsum(np.diff(edges) * np.char.startswith(self.rhythms, prefix))])
        return (np.interp(ends, edges, total) - np.interp(starts, edges, total)) / (ends - starts)


def count_between(times: Times, starts: Times, ends: Times) -> NDArray[np.intp]:
    return np.searchsorted(times, ends) - np.searchsorted(times, starts)


def nearest(times: Times, among: Times) -> tuple[NDArray[np.intp], Times]:
    """For each time, the index of the nearest in the ascending `among`, and the distance to it."""
    if not len(among):
        return np.zeros(len(times), np.intp), np.full(len(times), np.inf)
    index = np.searchsorted((among[1:] + among[:-1]) / 2, times)
    return index, np.abs(among[index] - times)


def read_annotations(record: Path) -> Annotations:
    wfdb = import_extra("wfdb", extra="train", purpose="training")
    try:
        notes = wfdb.rdann(str(record), "atr")
        times = notes.sample / notes.fs
    except Exception as error:  # wfdb raises bare Exception
        raise InputError(f"cannot read {record}.atr ({error}): run `ecg-edge data verify`") from error
    symbols = np.array(notes.symbol)
    is_beat = np.isin(symbols, list(AAMI_CLASSES))
    changes = [(0.0, "")]
    for index in np.flatnonzero(np.isin(symbols, ["+", "["])):
        name = "(VFL" if symbols[index] == "[" else notes.aux_note[index].rstrip("\0")
        if name.startswith("("):
            changes.append((times[index], name[1:]))
    rhythm_times, rhythms = zip(*changes, strict=True)
    return Annotations(times[is_beat], symbols[is_beat], np.array(rhythm_times), np.array(rhythms))


def read_leads(record: Path) -> tuple[NDArray[np.float64], float]:
    """All leads as rows, MLII first where there is one, with lost samples zeroed; and the rate in Hz."""
    wfdb = import_extra("wfdb", extra="train", purpose="training")
    try:
        signals = wfdb.rdrecord(str(record))
    except Exception as error:
        raise InputError(f"cannot read {record} ({error}): run `ecg-edge data verify`") from error
    order = np.argsort([name != "MLII" for name in signals.sig_name], kind="stable")
    return np.nan_to_num(signals.p_signal.T[order]), float(signals.fs)


def read_cinc(data: Path, *splits: Split) -> CincRecords:
    """Name, samples at 300 Hz and rhythm label of CinC 2017's records."""
    records = list_records(data, "cinc2017", *splits)
    tables = sorted((data / "cinc2017").rglob("REFERENCE-v3.csv"), key=lambda path: len(path.parts))
    if not tables:
        raise InputError(
            f"REFERENCE-v3.csv is missing from {data / 'cinc2017'}: run `ecg-edge data download cinc2017`"
        )
    with tables[0].open(newline="") as table:
        labels = {Path(row[0]).name: CINC_RHYTHMS[row[1]] for row in csv.reader(table) if row}
    return [(path.name, read(path).samples, labels[path.name]) for path in records if path.name in labels]
