"""Recognising a table in long format, such as `time,channel,value`, whose rows belong to several channels.

Read as one signal, such a table would give a mixture of its channels at a multiple of their rate.
"""

from collections.abc import Sequence

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge.readers import vocabulary
from ecg_edge.readers.recording import Samples

MAX_LONG_CHANNELS = 16
"""A column with more different values than this holds samples or counts, not the marks of channels."""
_MIN_ROWS = 64
_JUDGED_ROWS = 2048


def holds_few_integers(values: Samples) -> bool:
    """Whether a column's numbers, if it has any, could be the numbers of channels."""
    different = set(values[np.isfinite(values)].tolist())  # np.unique would import numpy.ma, which is slow
    return len(different) <= MAX_LONG_CHANNELS and all(value % 1 == 0 for value in different)


def marks_channels(names: Sequence[str], values: Samples, column: int, marks: Sequence[object]) -> bool:
    """Whether `column` says which of several channels each row belongs to.

    `values` are consecutive rows of the table, with NaN for words. `marks` are the column's cells in those
    rows, which may be followed by more from elsewhere in the file.
    """
    name, different = names[column], set(marks) - {""}
    if not 1 < len(different) <= MAX_LONG_CHANNELS or not holds_few_integers(values[:, column]):
        return False
    # A column named `lead` that holds only 0 and 1 may be a flag for the electrodes' contact.
    may_be_flag = vocabulary.words(name) == "lead" and different <= {"0", "1", 0, 1}
    is_named_for_channels = vocabulary.is_channel_column(name) and not may_be_flag
    own = np.array(marks[: len(values)])
    alternates = len(own) >= _MIN_ROWS and np.mean(own[1:] != own[:-1]) >= 0.9
    if vocabulary.is_counter(name) or not (is_named_for_channels or alternates):
        return False
    signals = [
        values[:, i]
        for i, other in enumerate(names)
        if i != column and not (vocabulary.is_time(other) or vocabulary.is_not_ecg(other))
    ]
    if vocabulary.is_channel_column(name) or vocabulary.is_device_column(name):
        return any(np.isfinite(signal).any() for signal in signals)
    return any(_is_interleaved(signal, own) for signal in signals)


def _is_interleaved(values: Samples, marks: np.ndarray) -> bool:
    """Whether values change far less between rows with the same mark than between neighbouring rows.

    That tells the numbers of channels from a packet counter, which also goes round and round.
    """
    values, marks = values[np.isfinite(values)], marks[np.isfinite(values)]
    if len(values) < _MIN_ROWS:
        return False
    steps = np.concatenate([np.diff(values[marks == mark]) for mark in np.unique(marks)])
    return bool(np.abs(steps).mean() < 0.5 * np.abs(np.diff(values)).mean())


def refuse_long_format(names: Sequence[str], head: Samples) -> None:
    """Refuse a table whose first rows still mix channels. Only the reader of text can pick one's rows."""
    middle = head[max(0, len(head) - _JUDGED_ROWS) // 2 :][:_JUDGED_ROWS]
    for column, name in enumerate(names):
        is_marked = np.isfinite(middle[:, column])
        rows = middle if is_marked.all() else middle[is_marked]
        if marks_channels(names, rows, column, rows[:, column].tolist()):
            raise InputError(
                f"{name or f'column {column}'!r} divides its rows among several channels: "
                "save each channel as a column of its own, or save the table as CSV"
            )
