"""The boundaries and peaks of P, QRS and T, as the annotators of ludb and of the QT database marked them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecg_edge.readers import Recording, read
from ecg_edge.readers.wfdb.header import read_header
from ecg_edge_train.databases.annotated import AAMI_CLASSES, Times, read_annotation_file

# A P or T wave belongs to a beat if it lies within these seconds of its R peak.
_LONGEST_PR, _LONGEST_RT = 0.45, 0.75


@dataclass(frozen=True, eq=False)
class WaveMarks:
    """Each array has a row for each wave: onset, peak and offset in seconds, NaN where one is not marked."""

    p: Times
    qrs: Times
    t: Times

    def by_beat(self) -> Times:
        """A row for each QRS complex: the marks of the P wave before it, its own, and those of its T wave."""
        peaks = self.qrs[:, 1]
        earliest = np.maximum(np.append(-np.inf, peaks[:-1]), peaks - _LONGEST_PR)
        latest = np.minimum(np.append(peaks[1:], np.inf), peaks + _LONGEST_RT)
        rows = np.full((len(peaks), 9), np.nan)
        rows[:, 3:6] = self.qrs
        for index, peak in enumerate(peaks):
            if len(p := self.p[(self.p[:, 1] > earliest[index]) & (self.p[:, 1] < peak)]):
                rows[index, :3] = p[-1]
            if len(t := self.t[(self.t[:, 1] > peak) & (self.t[:, 1] < latest[index])]):
                rows[index, 6:] = t[0, 0], t[0, 1], t[-1, 2]  # each half of a biphasic wave may have a peak
        return rows


def parse_marks(times: Sequence[float] | Times, symbols: Sequence[str]) -> WaveMarks:
    """A wave is a peak, `p`, `t` or a beat's symbol, which `(` may precede and `)` may follow."""
    waves: dict[str, list[tuple[float, float, float]]] = {"p": [], "qrs": [], "t": []}
    for index, symbol in enumerate(symbols):
        if (kind := "qrs" if symbol in AAMI_CLASSES else symbol) in waves:
            onset = times[index - 1] if index and symbols[index - 1] == "(" else np.nan
            offset = times[index + 1] if list(symbols[index + 1 : index + 2]) == [")"] else np.nan
            waves[kind].append((onset, times[index], offset))
    return WaveMarks(**{kind: np.array(rows, float).reshape(-1, 3) for kind, rows in waves.items()})


def read_marks(path: Path, sampling_rate: float) -> WaveMarks:
    """The marks in one WFDB annotation file."""
    times, symbols, _ = read_annotation_file(
        path.with_suffix(""), path.suffix[1:], sampling_rate=sampling_rate
    )
    return parse_marks(times, symbols)


def leads_of(record: Path) -> Iterator[Recording]:
    header = Path(f"{record}.hea")
    return (read(header, channel=index) for index in range(len(read_header(header).signals)))


def marked_leads(record: Path, annotator: str | None = None) -> Iterator[tuple[Recording, WaveMarks]]:
    """Each lead of a record with its marks.

    An `annotator`'s one file holds for every lead. Without an annotator, each lead has a file of its own, as
    in ludb.
    """
    for lead in leads_of(record):
        yield lead, read_marks(Path(f"{record}.{annotator or lead.channel.lower()}"), lead.sampling_rate)
