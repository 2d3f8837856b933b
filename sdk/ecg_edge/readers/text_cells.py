"""What one cell of text holds: a number, a time stamp, a mark for a lost sample, or words."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from datetime import date, datetime, timedelta, timezone
from functools import lru_cache

from ecg_edge.readers.limits import SECONDS_PER_DAY

WHITESPACE = " "
"""As a delimiter: any run of spaces and tabs. An empty delimiter means one cell a line."""
MAX_CELL = 64

_LOST = re.compile(
    r"|!+|-+|\?+|\.|—|[+-]?(nan|inf(inity)?|ovf)|n/?a|n\.a\.|<na>|null|none|nil|#[a-z/0]+[!?]?"
)
_NUMBER = re.compile(
    r"([+-]?)(\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d+)?|\d+(?:[.,]\d+)*\.?|[.,]\d+)"
    r"([eE][+-]?\d+)? ?(?:[mµμun]?[Vs])?"
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*")
_ACCOUNTING_NEGATIVE = re.compile(r"\((\d.*)\)|(\d.*)-")
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    r"|\d\d?[- ][^\W\d]{3,9}[- ]\d{4}|[^\W\d]{3,9} \d\d?,? \d{4}|\d+ days?"
)
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:[T_]|,? +))?(?P<clock>(?:\d{{1,4}}:)?\d{{1,4}}:\d\d?)(?:[.,](?P<fraction>\d+))?"
    rf"(?::(?P<millis>\d{{3}}))? ?(?P<half>[AaPp][Mm])? ?(?P<zone>Z|UTC|[+-]\d\d:?\d\d)?"
    rf"(?: (?P<after>{_DATE}))?"
)
_PADDING = " \t\"'[]"


def split_cells(line: str, delimiter: str) -> list[str]:
    if not delimiter:
        return [line]
    if '"' in line and len(line) < csv.field_size_limit():
        text = line.replace("\t", " ").strip() if delimiter == WHITESPACE else line
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    return line.split(None if delimiter == WHITESPACE else delimiter)


def bare(cell: str) -> str:
    return cell.strip(_PADDING)


@lru_cache(maxsize=4096)  # a converter has few levels
def _parse_short_number(text: str, grouping: str) -> float | None:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    if not (match := _NUMBER.fullmatch(text)):
        if negative := _ACCOUNTING_NEGATIVE.fullmatch(text):
            return parse_number(f"-{negative[1] or negative[2]}", grouping)
        return math.nan if _LOST.fullmatch(text.lower()) else None
    sign, digits, exponent = match.groups("")
    digits = digits.replace(" ", "").replace("'", "").replace("’", "")
    if "." in digits or "," in digits:
        whole, mark, fraction = digits.rpartition("." if digits.rfind(".") > digits.rfind(",") else ",")
        if (mark in whole or mark in grouping) and not exponent and _GROUPED.fullmatch(digits):
            digits = digits.replace(mark, "")
        elif whole.isdigit() or not whole or (mark not in whole and _GROUPED.fullmatch(whole)):
            digits = f"{whole.replace(',', '').replace('.', '')}.{fraction}"
        else:
            return None
    return float(sign + digits + exponent)


def parse_number(cell: str, grouping: str = "") -> float | None:
    """A number; NaN for an empty cell or a mark such as `!` or `NA`; None for anything else.

    A point or a comma is the decimal mark, unless it is in `grouping` and parts the digits in threes.
    """
    text = bare(cell)
    return _parse_short_number(text, grouping) if len(text) <= MAX_CELL else None


def is_number(cell: str) -> bool:
    value = parse_number(cell)
    return value is not None and not math.isnan(value)


def find_grouping(cells: Sequence[str]) -> str:
    """The marks that part thousands in a column: 1,023 among numbers like 998 is not 1.023."""
    numbers = [bare(cell) for cell in cells if is_number(cell)]
    marked = [cell for cell in numbers if not cell.lstrip("+-").isdigit()]
    plain = {abs(int(cell)) for cell in numbers if cell.lstrip("+-").isdigit()}
    if not all(_GROUPED.fullmatch(cell) for cell in marked) or max(plain, default=0) < 100:
        return ""
    return ".," if len(plain) > 1 and (not marked or max(plain) < 1000) else ""


def may_be_grouped(cells: Sequence[str]) -> bool:
    """Whether every number is like 2,044, which is a whole number in some countries."""
    numbers = [bare(cell) for cell in cells if is_number(cell)]
    return bool(numbers) and all(_GROUPED.fullmatch(cell) for cell in numbers)


def parse_stamp(cell: str) -> float | None:
    """Seconds: since midnight, or since 2000 where the date's order is plain."""
    text = bare(cell)
    if len(text) > MAX_CELL:
        return None
    whole, _, fraction = text.rpartition(".")
    if fraction.isdecimal() and whole[-3:-2] == ":" and (seconds := _parse_short_stamp(whole)) is not None:
        return seconds + float(f"0.{fraction}")
    return _parse_short_stamp(text)


@lru_cache(maxsize=16)  # many rows share their whole second
def _parse_short_stamp(text: str) -> float | None:
    if not (match := _STAMP.fullmatch(text)):
        return None
    day, clock, fraction, millis, half, zone, after = match.groups("")
    return _whole_seconds(day or after, clock, half, zone) + float(f"0.{fraction or millis}")


@lru_cache(maxsize=16)
def _whole_seconds(day: str, clock: str, half: str, zone: str) -> int:
    hours, minutes, seconds = [0, *map(int, clock.split(":"))][-3:]
    hours = hours % 12 + 12 * (half.lower() == "pm") if half else hours
    known = _parse_date(day, only_year_first=True)
    days = (known - date(2000, 1, 1)).days if known else 0
    return days * SECONDS_PER_DAY + hours * 3600 + (minutes - _zone_minutes(zone)) * 60 + seconds


def _zone_minutes(zone: str) -> int:
    return int(f"{zone[0]}1") * (int(zone[1:3]) * 60 + int(zone[-2:])) if zone[1:3].isdigit() else 0


def _parse_date(text: str, *, only_year_first: bool) -> date | None:
    """None also for 01/02/2024, which is another day in another country."""
    try:
        first, second, third = map(int, re.split(r"[-/.]", text))
        if first > 31:
            return date(first, second, third)
        if only_year_first or third < 100:
            return None
        if "." in text or first > 12 or first == second:
            return date(third, second, first)
        return date(third, first, second) if second > 12 else None
    except ValueError:
        return None


def find_datetime(line: str) -> datetime | None:
    """The first date with a time of day in `line`, if it is unambiguous."""
    for match in _STAMP.finditer(line[:400]):
        day = _parse_date(match["date"] or match["after"] or "", only_year_first=False)
        if day and 1900 < day.year < 2200 and match["clock"].count(":") == 2:
            offset = timedelta(minutes=_zone_minutes(match["zone"] or ""))
            zone = timezone(offset) if match["zone"] and abs(offset) < timedelta(days=1) else None
            seconds = _whole_seconds("", match["clock"], match["half"] or "", "")
            is_cut_by_comma = line[match.end("clock") :].startswith(",")  # it may start the next column
            fraction = 0.0 if is_cut_by_comma else float(f"0.{match['fraction'] or ''}")
            return datetime(day.year, day.month, day.day, tzinfo=zone) + timedelta(seconds=seconds + fraction)
    return None
