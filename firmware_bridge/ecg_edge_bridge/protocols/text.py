"""Numbers as lines of text: what `Serial.println` sends, and what the Arduino plotter reads."""

import math
import re
from collections import Counter
from itertools import accumulate, pairwise

import numpy as np

from ecg_edge_bridge.protocols.base import Decoder, Encoder, Flags, Floats

MAX_LINE_BYTES = 1024
_ROWS_TO_SETTLE = 48  # lines of numbers from which the column is chosen
_MAX_WAITING_LINES = 1024
_MAX_LOST_IN_A_LINE = 4  # samples that one damaged line may stand for, as line ends can be lost

_NUMBER = rb"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf|ovf)"
_LABEL = rb"[a-z_][^,;:=\t]{0,39}[:=]|[a-z_][\w.-]{0,39}[ \t]"
_FIELD = re.compile(rb">?(%s)??[ \t]*(%s|!)(?: ?[mu]?v)?(?:[ \t,;|]+|$)" % (_LABEL, _NUMBER), re.IGNORECASE)
_WORDS_COLUMN = re.compile(rb"[,;\t][A-Za-z_ ,;\t]+")
_WORD = re.compile(rb"[A-Za-z]{3}")
_NAMES_ECG = re.compile(r"e[ck]g", re.IGNORECASE)
_PLAIN_BYTES = b"0123456789.+-eE"

Row = tuple[tuple[str, ...], tuple[bytes, ...]]
"""Each field's label, empty where it has none, and each field's text."""


def _split(line: bytes) -> Row | None:
    """The line's fields, or None unless it is numbers with optional labels. Words at the end are ignored."""
    labels, values, at = [], [], 0
    if b";" in line.rstrip(b";"):  # between semicolons, a comma is a decimal mark
        line = line.replace(b",", b".")
    while at < len(line):
        field = _FIELD.match(line, at)
        if not field and at and _WORDS_COLUMN.fullmatch(line, len(line[:at].rstrip(b" ")) - 1):
            break
        if not field:
            return None
        labels.append((field[1] or b"").rstrip(b":= \t").decode("ascii", "replace"))
        values.append(field[2])
        at = field.end()
    return tuple(labels), tuple(values)


def _number(text: bytes) -> float:
    value = math.nan if text == b"!" or text.lower().endswith(b"ovf") else float(text)
    return value if math.isfinite(value) else math.nan


class TextEncoder(Encoder):
    """Millivolts with every digit, so that the monitor sees exactly the samples that were played."""

    def encode(self, millivolts: Floats, lead_off: Flags) -> bytes:
        rows = millivolts.tolist()
        lines = map(repr, rows) if millivolts.ndim == 1 else (",".join(map(repr, row)) for row in rows)
        pairs = zip(lines, lead_off.tolist(), strict=True)
        return "".join("!\r\n" if off else f"{line}\r\n" for line, off in pairs).encode()


class TextDecoder(Decoder):
    """Learns the lines' shape and the ECG's column from the first lines, and holds them until it has.

    After that, a line with words that are not the ECG's label is a message, and any other line of the
    wrong shape is a damaged sample.
    """

    bauds = (115200, 9600)
    encoder = TextEncoder

    def __init__(self, *, channel: str | None = None, sampling_rate: float | None = None) -> None:
        super().__init__(channel=channel, sampling_rate=sampling_rate)
        self._partial = b""
        self._received = self._partial_offset = self._line_offset = 0
        self._waiting: list[tuple[bytes, Row | None, int]] = []
        """Each line, its fields and its offset, until the column is chosen."""
        self._rows_waiting = 0
        self._labels: tuple[str, ...] = ()
        self._column = 0
        self._mean_line_bytes = 1.0
        self._last_line = b""
        self._last_value = 0.0
        """The last usable value, which lead-off samples repeat."""
        self._started = False
        self._samples: list[float] = []
        self._flags: list[bool] = []

    def decode(self, data: bytes, *, final: bool) -> None:
        *lines, partial = (self._partial + data).replace(b"\r", b"\n").split(b"\n")
        self._partial = partial[: MAX_LINE_BYTES + 1]
        self.discarded += len(partial) - len(self._partial)
        offsets = self._offsets_of(lines, len(partial), len(data))
        lines = [line for line in lines if line]
        previous, self._last_line = self._last_line, lines[-1] if lines else self._last_line
        if final:  # a last line with no end is torn if it is shorter than the one before
            whole = len(self._partial) >= max(1, len(previous))
            lines += [self._partial] * whole
            offsets += [self._partial_offset] * whole
            self.discarded += 0 if whole else len(self._partial)
            self._partial = b""
        if self._take_plain(lines):
            if self.sample_offsets is not None:
                self.sample_offsets += offsets
        else:
            for line, offset in zip(lines, offsets, strict=True):
                self._line_offset = offset
                self._take_line(line)
        if final and self._rows_waiting:
            self._settle()
        self._emit_gathered()

    def _offsets_of(self, lines: list[bytes], partial_size: int, new_size: int) -> list[int]:
        """Where in the stream each line that is not empty began. The first may have begun in earlier data."""
        self._received += new_size
        if self.sample_offsets is None or not lines:
            return [0] * (len(lines) - lines.count(b""))
        first, self._partial_offset = self._partial_offset, self._received - partial_size
        sizes = [len(line) + 1 for line in lines[1:]]
        starts = [first, *accumulate(sizes, initial=self._partial_offset - sum(sizes))]
        return [start for start, line in zip(starts, lines, strict=False) if line]

    def _take_plain(self, lines: list[bytes]) -> bool:
        """The usual case, one bare number a line, without a regular expression a line."""
        if self._labels != ("",) or not lines or max(map(len, lines)) > MAX_LINE_BYTES:
            return False
        if b"".join(lines).translate(None, _PLAIN_BYTES):
            return False
        try:
            values = np.array(list(map(float, lines)))
        except ValueError:
            return False
        if not np.isfinite(values).all():
            return False
        self.emit(values)
        self._last_value = float(values[-1])
        return True

    def _take_line(self, line: bytes) -> None:
        if len(line) > MAX_LINE_BYTES:
            self.discarded += len(line)
            return
        line = line.removeprefix(b"\xef\xbb\xbf").strip()
        if not line:
            return
        row = _split(line)
        if self._labels or (line == b"!" and not self._rows_waiting):
            self._take_row(line, row)
            return
        self._waiting.append((line, row, self._line_offset))
        self._rows_waiting += row is not None and line != b"!"
        if self._rows_waiting >= _ROWS_TO_SETTLE:
            self._settle()
        elif row is None:
            self.discarded += len(line)
        if len(self._waiting) > _MAX_WAITING_LINES:
            if self._rows_waiting and any(text == b"!" for text, _, _ in self._waiting[-8:]):
                self._settle()
            else:
                dropped, row, _ = self._waiting.pop(0)
                self._rows_waiting -= row is not None and dropped != b"!"

    def _settle(self) -> None:
        """Choose the shape of line and the column from the waiting lines, then decode them."""
        waiting, self._waiting, self._rows_waiting = self._waiting, [], 0
        shapes = Counter(row[0] for line, row, _ in waiting if row and line != b"!")
        most = max(shapes.values())
        common = [labels for labels, count in shapes.most_common() if 3 * count >= most]
        self._labels = next((labels for labels in common if any(map(self._is_wanted, labels))), common[0])
        fitting = [
            (line, row[1]) for line, row, _ in waiting if row and row[0] == self._labels and line != b"!"
        ]
        self._mean_line_bytes = sum(len(line) + 1 for line, _ in fitting) / len(fitting)
        columns = [[_number(texts[index]) for _, texts in fitting] for index in range(len(self._labels))]
        names = self._names([line for line, row, _ in waiting if row is None])
        self._column = self.pick_channel(names, _likeliest_column(names, columns))
        if waiting[0][0] is fitting[0][0] and _is_torn(columns[self._column], [line for line, _ in fitting]):
            self.discarded += len(waiting.pop(0)[0])
        for line, row, offset in waiting:
            self._line_offset = offset
            self.discarded -= len(line) if row is None else 0  # it was counted while it waited
            self._take_row(line, row)

    def _is_wanted(self, label: str) -> bool:
        if self.wanted_channel is None:
            return bool(_NAMES_ECG.search(label))
        return label.lower() == self.wanted_channel.lower()

    def _names(self, other_lines: list[bytes]) -> list[str]:
        """The columns' names: their labels, else a heading among `other_lines`, else their positions."""
        if not any(self._labels) and len(self._labels) > 1:
            for line in reversed(other_lines):
                headings = re.split(
                    r"\s*[,;\t]\s*" if re.search(rb"[,;\t]", line) else " +", ascii(line)[2:-1]
                )
                if len(headings) == len(self._labels):
                    return headings
        return [label or f"column {index}" for index, label in enumerate(self._labels)]

    def _take_row(self, line: bytes, row: Row | None) -> None:
        label = self._labels[self._column] if self._labels else ""
        if line == b"!":
            self._add(line)
        elif row and row[0] == self._labels:
            self._add(row[1][self._column])
        elif row and label and row[0].count(label) == 1:
            self._add(row[1][row[0].index(label)])
        elif row and not label and row[0][: len(self._labels)] == self._labels and row[0][len(self._labels)]:
            self._add(row[1][self._column])  # a labelled extra, such as a heart rate, on some lines
        elif row and any(row[0]) and label and label[1:] not in row[0][0] and label[:-1] not in row[0][0]:
            pass  # another quantity on a line of its own, and not the ECG's label with a byte missing
        else:
            self.discarded += len(line)
            is_message = _WORD.search(line) and not (label and label[1:].encode() in line)
            if self._started and not is_message:
                self._emit_gathered()
                self.lose(
                    min(_MAX_LOST_IN_A_LINE, max(1, int((len(line) + 1) / self._mean_line_bytes + 0.4)))
                )

    def _add(self, text: bytes) -> None:
        off = text == b"!"
        value = self._last_value if off else _number(text)
        self._last_value = self._last_value if math.isnan(value) else value
        self._started = True
        self._samples.append(value)
        self._flags.append(off)
        if self.sample_offsets is not None:
            self.sample_offsets.append(self._line_offset)

    def _emit_gathered(self) -> None:
        self.emit(self._samples, self._flags)
        self._samples, self._flags = [], []


def _likeliest_column(names: list[str], columns: list[list[float]]) -> int:
    """One named as an ECG; else the first that is no clock or counter, preferring one that varies."""

    def rank(index: int) -> tuple[bool, bool, bool]:
        steps = [after - before for before, after in pairwise(columns[index])]
        rises, falls = sum(step > 0 for step in steps), sum(step < 0 for step in steps)
        return not _NAMES_ECG.search(names[index]), falls <= 1 and rises > 0.8 * len(steps), not rises + falls

    return min(range(len(names)), key=rank)


def _is_torn(values: list[float], lines: list[bytes]) -> bool:
    """A port can open in the middle of a line, leaving `12` of `512`: short, and far from what follows."""
    following = values[1:9]
    if len(following) < 2 or len(lines[0]) >= len(lines[1]):
        return False
    return abs(values[0] - following[0]) > 4 * (max(following) - min(following))
