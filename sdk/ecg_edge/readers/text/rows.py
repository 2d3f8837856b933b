"""Lines of text to rows of numbers. NumPy parses a clean stretch; anything else goes line by line."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge.readers.limits import LARGEST_VALUE, MAX_LINE_CHARACTERS, SECONDS_PER_DAY
from ecg_edge.readers.recording import Samples, add_note
from ecg_edge.readers.text.cells import bare, is_number, parse_number, parse_stamp
from ecg_edge.readers.text.dialect import ABSENT, WHITESPACE, is_blank, is_comment
from ecg_edge.readers.text.layout import STAMP, WORDS, TextLayout, has_tag
from ecg_edge.readers.vocabulary import is_heart_rate

_MIN_EMPTY_ROWS_IN_A_GAP = 5
"""This many empty lines together stand for lost samples. Fewer are only spacing, and are skipped."""
_MAX_BAD_RUN = 2000
"""After this many unreadable lines in a row, the file has changed its form."""
_MIN_CONTEXT = 50
"""It takes this many neighbouring rows to judge whether a line is torn."""
_PIECE_LINES = 256
_TRUNCATES_FRACTIONS = np.lib.NumpyVersion(np.__version__) < "2.3.0"
"""Older versions of `loadtxt` read 1.023 into an integer column as 1, where newer ones raise an error."""
_WORD = re.compile(r"[^\W\d_]{2}")
_NOTES = {
    "other": "lines that are not ECG samples, skipped",
    "damaged": "unreadable values, kept as lost samples",
    "empty": "empty rows, skipped",
    "torn": "torn lines at the start or end, dropped",
}


def whole_lines(chunks: Iterable[str], skip: int) -> Iterator[tuple[list[str], bool]]:
    """Lists of the lines after the first `skip`, each with whether its last line has a line end."""
    rest = ""
    for chunk in chunks:
        *lines, rest = (rest + chunk).split("\n")
        if max(len(rest), len(lines[0]) if lines else 0) > MAX_LINE_CHARACTERS:
            raise InputError(
                f"a line is longer than the limit of {MAX_LINE_CHARACTERS:,} characters: split it"
            )
        if len(lines) > skip:
            yield lines[skip:], True
        skip = max(0, skip - len(lines))
    if rest and not skip:
        yield [rest], False


class RowParser:
    """One pass over a file's rows, for some of its columns.

    `ecg_column` is None while the ECG is still being chosen. After that it comes first among `columns`, or
    second after a time column.
    """

    def __init__(self, layout: TextLayout, columns: Sequence[int], ecg_column: int | None) -> None:
        self._layout = layout
        self._columns = list(columns)
        self._ecg_column = ecg_column
        self._described = [layout.columns[i] for i in columns]
        self._stamps = [i for i, column in enumerate(self._described) if column.kind == STAMP]
        self._has_time_column = self._columns[0] != ecg_column and ecg_column is not None
        self._sparse = [i for i, column in enumerate(layout.columns) if column.is_sparse and i != ecg_column]
        # If rows start with a number, a line that starts with a word is a message, whatever else it holds.
        first = int(layout.dialect.has_prefix)
        is_numeric = layout.columns[first].kind != WORDS and not layout.columns[first].is_sparse
        self._message_column = (
            [first] if is_numeric and not layout.dialect.labels and first != ecg_column else []
        )
        self._line_number = layout.start
        self._has_rows = False
        self._empty_run = self._bad_run = 0
        self._first_bad = ""
        self._counts: Counter[str] = Counter()
        self._last_stamps = dict.fromkeys(self._stamps, math.nan)
        self._days = dict.fromkeys(self._stamps, 0)

    def parse(self, batches: Iterable[tuple[list[str], bool]], notes: list[str]) -> Iterator[Samples]:
        """Blocks of rows from the batches of `whole_lines`.

        At the end, `notes` gains what was skipped or lost.
        """
        recent, recent_lines = np.empty((0, len(self._columns))), [""]
        for lines, has_end in batches:
            is_first = self._line_number == self._layout.start == 0
            for block in self._blocks(lines):
                # A log that was started or stopped in the middle of a line has half a number there.
                if is_first and self._is_torn(lines[0], block[0], lines[1:], block[1:]):
                    block = block[1:]
                elif not has_end and self._is_torn(lines[0], block[-1], recent_lines[::-1], recent[::-1]):
                    block = block[:-1]
                is_first = False
                recent, recent_lines = np.concatenate([recent, block])[-2000:], lines
                yield self._across_midnight(block)
        if self._ecg_column is not None:
            for kind, count in self._counts.items():
                add_note(notes, f"{_NOTES[kind]}: {count:,}")

    def _blocks(self, lines: list[str]) -> Iterator[Samples]:
        """The rows of these lines: all at once if they are clean, else in pieces, else line by line."""
        block = self._parse_clean(lines) if self._empty_run < _MIN_EMPTY_ROWS_IN_A_GAP else None
        if block is not None:
            is_last_empty = not lines[-1]
            if skipped := self._empty_run + len(lines) - len(block) - is_last_empty:
                self._counts["empty"] += skipped
            self._line_number += len(lines)
            self._has_rows, self._bad_run, self._empty_run = True, 0, int(is_last_empty)
            yield block
        elif len(lines) > 2 * _PIECE_LINES:  # One odd line should not slow down thousands.
            for start in range(0, len(lines), _PIECE_LINES):
                yield from self._blocks(lines[start : start + _PIECE_LINES])
        else:
            yield from self._parse_each(lines)

    def _parse_each(self, lines: list[str]) -> Iterator[Samples]:
        """The rows of these lines, parsed one by one, with lost samples for a long run of empty lines."""
        rows: list[list[float]] = []
        for line in lines:
            self._line_number += 1
            if (row := self._parse_line(line)) is None:
                continue
            if self._empty_run >= _MIN_EMPTY_ROWS_IN_A_GAP and self._has_rows and not self._has_time_column:
                yield from [np.array(rows)] if rows else []
                rows = []
                for start in range(0, self._empty_run, 4096):
                    yield np.full((min(4096, self._empty_run - start), len(row)), np.nan)
            elif self._empty_run and self._has_rows:
                self._counts["empty"] += self._empty_run
            self._has_rows, self._empty_run = True, 0
            rows.append(row)
        if rows:
            yield np.array(rows)

    def _parse_clean(self, lines: list[str]) -> Samples | None:
        """The rows as `numpy.loadtxt` parses them, which is many times faster than line by line.

        Returns None unless every line is a plain row or a lone empty line, so that both ways give the same
        rows.
        """
        dialect, text = self._layout.dialect, "\n".join(lines)
        row_count = len(lines) - lines.count("")
        if self._layout.tag or dialect.labels or any(mark in text for mark in ("#", "%", "//", "\n\n\n")):
            return None
        if dialect.inner_delimiters:
            return None
        if row_count < 2 or not text.strip() or not any(lines[-2:]) or (self._empty_run and not lines[0]):
            return None
        if dialect.delimiter != ",":
            text = text.replace(",", ".")
        delimiter = dialect.delimiter or "\x00"
        if dialect.has_prefix:
            if text.count(" -> ") != row_count:
                return None
            text = text.replace(" -> ", delimiter)
        # A column that may hold 1.023 for 1023 is read as integers, which fails on such a cell.
        formats = ["i8" if column.grouping else "f8" for column in self._described]
        if "i8" in formats and "." in text and _TRUNCATES_FRACTIONS:
            return None
        used = self._columns + [i for i in self._message_column if i not in self._columns]
        types = np.dtype([("", kind) for kind in formats + ["f8"] * (len(used) - len(formats))])
        try:
            table = np.loadtxt(
                text.split("\n"),
                types,
                comments=None,
                delimiter=None if delimiter == WHITESPACE else delimiter,
                converters={i: _required_stamp for i in used if self._layout.columns[i].kind == STAMP},
                usecols=used,
                ndmin=1,
                encoding=None,
                quotechar='"',
            )
        except ValueError:
            return None
        # Beside a sparse column, a row without an ECG value may be a row of that other column alone.
        ecg = table[f"f{int(self._has_time_column)}"]
        if len(table) != row_count or (self._sparse and np.isnan(ecg).any()):
            return None
        return np.column_stack([table[f"f{i}"].astype(np.float64) for i in range(len(self._columns))])

    def _parse_line(self, line: str) -> list[float] | None:
        """The line's row, or None if it is not a sample."""
        if is_blank(line):
            self._empty_run += 1
            return None
        layout = self._layout
        cells = layout.dialect.cells(line)
        body = cells[layout.dialect.has_prefix :]
        is_lead_off = "!" in line and len(body) == 1 and not bare(body[0]).strip("!")
        if layout.tag and not is_lead_off and not has_tag(cells, layout.tag):
            return self._skip(line)
        if not is_lead_off and (self._is_message(cells) or (line[0] in "#/%* " and is_comment(line))):
            return self._skip(line)
        row = []
        for position, column in zip(self._columns, self._described, strict=True):
            cell = cells[position] if position < len(cells) else ""
            value = parse_stamp(cell) if column.kind == STAMP else parse_number(cell, column.grouping)
            row.append(math.nan if value is None else value)
        if self._ecg_column is None:
            return row if is_lead_off or not all(map(math.isnan, row)) else None
        if is_lead_off or not math.isnan(row[self._has_time_column]):
            self._bad_run = 0
            return row
        return row if self._is_lost_sample(line, cells, self._ecg_column) else self._skip(line)

    def _is_message(self, cells: list[str]) -> bool:
        """Whether the line has words where the rows have their first number, as a status message does."""
        first = (
            cells[self._message_column[0]]
            if self._message_column and len(cells) > self._message_column[0]
            else ""
        )
        return bool(_WORD.search(first)) and parse_number(first) is None and parse_stamp(first) is None

    def _is_lost_sample(self, line: str, cells: list[str], ecg_column: int) -> bool:
        """Whether a line without a readable ECG value stands for a sample, or is a row of something else."""
        dialect = self._layout.dialect
        cell = cells[ecg_column] if ecg_column < len(cells) else ""
        if dialect.labels or self._layout.tag:
            return cell != ABSENT
        others = [
            text for i, text in enumerate(cells) if dialect.has_prefix <= i != ecg_column and bare(text)
        ]
        has_values = any(parse_number(text) is not None or parse_stamp(text) is not None for text in others)
        if parse_number(cell) is not None and (bare(cell) or has_values):
            return "!" in cell or not any(is_number(cells[i]) for i in self._sparse if i < len(cells))
        if not bare(cell) and not others:
            return not dialect.has_prefix
        is_words = _WORD.search(cell) and not has_values
        if is_words or is_heart_rate(line) or not re.search(r"\d", line):
            return False
        self._count_bad("damaged", line)
        return True

    def _skip(self, line: str) -> list[float] | None:
        if self._layout.tag or self._layout.dialect.labels:  # Other channels may come in long runs.
            self._counts["other"] += 1
        else:
            self._count_bad("other", line)
        return None

    def _count_bad(self, kind: str, line: str) -> None:
        """Count a skipped or damaged line, and refuse the file if too many come together."""
        self._counts[kind] += 1
        if kind == "other" and (is_comment(line) or not re.search(r"\d", line) or is_heart_rate(line)):
            return
        self._first_bad = self._first_bad if self._bad_run else f"line {self._line_number:,} ({line[:40]!r})"
        self._bad_run += 1
        if self._bad_run > _MAX_BAD_RUN:
            raise InputError(f"its rows change their form at {self._first_bad}: split the file there")

    def _is_torn(self, line: str, row: Samples, lines: Sequence[str], rows: Samples) -> bool:
        """Whether a first or last line is only part of a row.

        `lines` and `rows` are its neighbours, nearest first.

        It must be shorter than its neighbour, and also lack its ECG value, jump further than the signal near
        it ever does, or have fewer decimals than all the others.
        """
        if self._ecg_column is None or len(rows) < _MIN_CONTEXT or not lines or len(line) >= len(lines[0]):
            return False
        value, values = row[int(self._has_time_column)], rows[:2000, int(self._has_time_column)]
        values = values[np.abs(values) < LARGEST_VALUE]
        if math.isnan(value):
            is_torn = "!" not in line and not _WORD.search(line)
        else:
            is_torn = (
                len(values) >= _MIN_CONTEXT and abs(value - values[0]) > 1.5 * np.abs(np.diff(values)).max()
            )
            decimals = {_decimals(neighbour) for neighbour in lines[:_MIN_CONTEXT]}
            is_torn = is_torn or (len(decimals) == 1 and _decimals(line) < decimals.pop())
        self._counts.update(["torn"] * bool(is_torn))
        return bool(is_torn)

    def _across_midnight(self, block: Samples) -> Samples:
        """Add a day wherever a time of day falls by more than twelve hours."""
        for column in self._stamps:
            known = np.flatnonzero(np.isfinite(block[:, column]))
            if len(known):
                stamps = block[known, column]
                steps = np.diff(stamps, prepend=self._last_stamps[column])
                is_time_of_day = (stamps >= 0) & (stamps < SECONDS_PER_DAY)
                days = self._days[column] + np.cumsum((steps < -SECONDS_PER_DAY / 2) & is_time_of_day)
                self._last_stamps[column], self._days[column] = stamps[-1], int(days[-1])
                block[known, column] = stamps + days * SECONDS_PER_DAY
        return block


def _required_stamp(cell: str) -> float:
    if (seconds := parse_stamp(cell)) is None:
        raise ValueError(cell)
    return seconds


def _decimals(line: str) -> int:
    """How many characters follow the decimal point of the line's last number."""
    match = re.search(r"\.(\d+(?:[eE][+-]?\d*)?)$", line[-64:])
    return len(match[1]) if match else 0
