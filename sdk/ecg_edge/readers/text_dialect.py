"""How the lines of a text file divide into cells."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from ecg_edge.errors import InputError
from ecg_edge.readers.text_cells import WHITESPACE, is_number, parse_number, parse_stamp, split_cells
from ecg_edge.readers.vocabulary import is_heart_rate

ABSENT = "\x00"
"""Stands for a label that a line does not have. Decoding removes this character from the text."""

_CLOCK = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T ])?\d\d?:\d\d:\d\d"
_PREFIX = re.compile(
    rf"\s*(?:\[?({_CLOCK}(?:[.,:]\d{{1,9}})?)(?:\]:?| *->| *>|:(?= ))"
    rf"|({_CLOCK}(?:\.\d{{1,9}}|,\d{{3}}(?= +\S))?) +"
    r"(?![AaPp][Mm]\b|UTC|[+-]\d\d:?\d\d[,;\t]|[ ,;|\t]|\d+/\d+/))"
    r" *"
)
_WHOLE_STAMP = re.compile(rf"{_CLOCK}[.,]\d+\S*|\S*[T ]\d\d:\d\d:\d\d")
_LABELLED = re.compile(
    r"""(?<![\w.])(?![^:=]{0,40} \d\d?:\d\d:\d\d)"""  # not the month in a date
    r"""([^\W\d][\w ]{0,40}?(?: ?[(\[][^()\[\]]{1,12}[)\]])?)["']? ?[:=]\s{0,8}"""
    r"""("[^"]{0,40}"|[+-]?\d+,\d+(?=$|[;\s])|[^\s,;|}]{0,64})"""
)
_COMMA_DECIMAL = re.compile(r"([+-]?(?:\d{1,20}|[1-9]\d{0,2}\.\d{3}))(?:,(\d{1,20})([eE][+-]?\d+)?)?")
_COMMA_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_PADDED = re.compile(r"0\d+|-0")
_COMMENT_MARKS = ("#", "//", "%", "*")
_DOUBTFUL = ("", ",", WHITESPACE, ":")
_UNMISTAKABLE = ("\t", ";", "|")
_TRAILING = " \t;,|"


@dataclass(frozen=True)
class Dialect:
    """With `has_prefix`, cell 0 is a terminal's time stamp. `labels` name the cells in `ecg:512,hr:70`."""

    delimiter: str = ""
    has_prefix: bool = False
    labels: tuple[str, ...] = ()

    def cells(self, line: str) -> list[str]:
        line = line.partition(" # ")[0]
        stamp, rest = split_prefix(line) if self.has_prefix else ("", line)
        if self.labels:
            found = _labelled_cells(rest)
            filler = "!" if rest.strip() == "!" else ABSENT
            cells = [found.get(label, filler) for label in self.labels]
        else:
            cells = split_cells(rest if self.delimiter else rest.rstrip(_TRAILING), self.delimiter)
        return [stamp, *cells] if self.has_prefix else cells


def split_prefix(line: str) -> tuple[str, str]:
    match = _PREFIX.match(line)
    return (match[1] or match[2], line[match.end() :]) if match else ("", line)


def is_comment(line: str) -> bool:
    return (
        line.lstrip(' \t"').startswith(_COMMENT_MARKS) and parse_number(re.split(r"[,;\t]", line)[0]) is None
    )


def is_blank(line: str) -> bool:
    return not line.strip(_TRAILING)


def detect_dialect(lines: Sequence[str]) -> Dialect:
    """`lines` are a sample of the file's lines, in order."""
    lines = [line for line in lines if re.search(r"\d", line) and not is_comment(line)]
    has_prefix = sum(bool(split_prefix(line)[0]) for line in lines) > len(lines) / 2
    bodies = [(split_prefix(line)[1] if has_prefix else line).rstrip(_TRAILING) for line in lines]
    labelled = [_labelled_cells(body) for body in bodies]
    traces = [cells for cells in labelled if any(_is_trace(*item) for item in cells.items())]
    plain = [body for body, cells in zip(bodies, labelled, strict=True) if not cells]
    delimiter = _detect_delimiter(plain)
    if len(traces) > sum(_share_of_values(body, delimiter) > 0 for body in plain):
        counts = Counter(label for cells in traces for label in cells)
        labels = tuple(label for label, count in counts.items() if count > max(1, len(traces) / 50))
        if labels:
            return Dialect("", has_prefix, labels)
    return Dialect(delimiter, has_prefix)


def _is_trace(label: str, value: str) -> bool:
    return bool(label) and is_number(value) and not is_heart_rate(label)


def _labelled_cells(text: str) -> dict[str, str]:
    """Values by label. A value before the first label, usually a time, has the empty label."""
    matches = list(_LABELLED.finditer(text)) if ":" in text or "=" in text else []
    leading = text[: matches[0].start()].strip(_TRAILING + '{">') if matches else ""
    cells = {"": leading} if leading else {}
    cells.update((match[1].strip(), match[2]) for match in matches)
    return cells


def _share_of_values(line: str, delimiter: str) -> float:
    cells = split_cells(line, delimiter)[:64]
    if not any(map(is_number, cells)) or (delimiter == ":" and _WHOLE_STAMP.fullmatch(line)):
        return 0.0
    return sum(parse_number(cell) is not None or parse_stamp(cell) is not None for cell in cells) / len(cells)


def _detect_delimiter(lines: Sequence[str]) -> str:
    few = lines[:: 1 + len(lines) // 200]
    if all(line.removeprefix("-").isdecimal() and is_number(line) for line in lines):  # a plain log
        return ""
    shares = {mark: sum(_share_of_values(line, mark) for line in few) for mark in _UNMISTAKABLE + _DOUBTFUL}
    for mark in _UNMISTAKABLE:
        parted = sum(mark in line.strip() and f",{mark}" not in line for line in few)
        if shares[mark] and parted > len(few) / 2:
            return mark
    # Words lower a line's share. Between two delimiters that fit, the earlier is the likelier.
    best = next(mark for mark in _DOUBTFUL if shares[mark] >= 0.98 * max(map(shares.__getitem__, _DOUBTFUL)))
    rows = [line.strip() for line in lines if _share_of_values(line, best) == 1]
    if best in ("", ",") and any("," in row and '"' not in row for row in rows):
        return "" if _has_decimal_commas(rows) or _has_grouping_commas(rows) else ","
    if not best:  # a second column that only some rows have, such as a heart rate
        for mark in (*_UNMISTAKABLE, ",", WHITESPACE):
            cut = [split_cells(line, mark) for line in lines if not is_number(line)]
            if sum(len(cells) > 1 and all(map(is_number, cells[:2])) for cells in cut) > 1:
                return mark
    return best


def _has_decimal_commas(rows: Sequence[str]) -> bool:
    """Whether `12,345` is one number. A fraction has leading zeros now and then, and a reading does not."""
    matches = [match for row in rows if (match := _COMMA_DECIMAL.fullmatch(row))]
    if len(matches) < 0.9 * len(rows):
        _refuse_split_decimals(rows)
        return False
    wholes = [int(match[1].replace(".", "")) for match in matches]
    fractions = [match[2] for match in matches if match[2]]
    rises = sum(b > a for a, b in pairwise(wholes)) > 0.9 * len(wholes)
    if rises or any(match[1][0] == "0" and len(match[1]) > 1 for match in matches):
        return False
    if any(match[1] == "-0" or match[3] or _PADDED.fullmatch(match[2] or "") for match in matches):
        return True
    return set(wholes) == {0} or (len(set(fractions)) > 7 and all(len(digits) == 1 for digits in fractions))


def _has_grouping_commas(rows: Sequence[str]) -> bool:
    """Whether `1,234.5` is one number: the rows without a comma are then the ones below a thousand."""
    marked = [row for row in rows if "," in row]
    plain = [abs(parse_number(row) or 0) for row in rows if "," not in row]
    is_padded = any(",0" in row for row in marked)
    fits = all(_COMMA_GROUPED.fullmatch(row) for row in marked) and max(plain, default=0) < 1000
    return fits and (is_padded or (len(plain) > 2 and all(row.lstrip("+-")[1] == "," for row in marked)))


def _refuse_split_decimals(rows: Sequence[str]) -> None:
    cut = [cells for row in rows if re.fullmatch(r"[-\d,]+", row) and len(cells := row.split(",")) > 2]
    padded = [cells for cells in cut if any(map(_PADDED.fullmatch, cells[1:]))]
    has_fixed_width = len({len(",".join(cells[1:])) for cells in cut}) == 1 and len(padded) > len(cut) / 2
    if len(cut) > len(rows) / 2 and len(padded) > len(cut) / 25 and not has_fixed_width:
        raise InputError(
            f"commas part both its columns and its decimals, as in {','.join(padded[0])[:40]!r}: "
            "save it with semicolons between the columns"
        )
