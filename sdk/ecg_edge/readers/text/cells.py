"""What one cell of a text table holds: a number, a time stamp, the mark of a lost sample, or words."""

import math
import re
import unicodedata
from collections.abc import Sequence
from datetime import date, datetime, timedelta, timezone
from functools import lru_cache

from ecg_edge.readers.limits import SECONDS_PER_DAY

MAX_CELL = 64

# What loggers and spreadsheets write for a missing value: nothing, `!`, `NaN`, `null`, `#N/A` and the like.
_LOST = re.compile(
    r"|!+|-+|\?+|\.|—|[+-]?(nan|inf(inity)?|ovf)|n/?a|n\.a\.|<na>|null|none|nil|#[a-z/0]+[!?]?"
)
# The groups are the sign, the digits with any thousands and decimal marks, and the exponent. A unit may
# follow.
_NUMBER = re.compile(
    r"([+-]?)([1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d+)?|\d+(?:[.,]\d+)*\.?|[.,]\d+)"
    r"([eE][+-]?\d+)? ?(?:[mµμun]?[Vs])?"
)
# Digits in groups of three, as in 1,023 or 12.345.678.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*")
# Spreadsheets may write -0.5 as (0.5) or as 0.5-.
_ACCOUNTING_NEGATIVE = re.compile(r"\((\d.*)\)|(\d.*)-")
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    r"|\d\d?[- ][^\W\d]{3,9}[- ]\d{4}|[^\W\d]{3,9} \d\d?,? \d{4}|\d+ days?"
)
# A time of day, with an optional fraction, AM or PM, and zone. A date may come before or after it.
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:[T_]|,? +))?(?P<clock>(?:\d{{1,4}}:)?\d{{1,4}}:\d\d?)(?:[.,](?P<fraction>\d+))?"
    rf"(?::(?P<millis>\d{{3}}))? ?(?P<meridiem>[AaPp][Mm])? ?(?P<zone>Z|UTC|[+-]\d\d:?\d\d)?"
    rf"(?: (?P<trailing_date>{_DATE}))?"
)
_WRAPPING = " \t\"'[]"


def bare(cell: str) -> str:
    """The cell without the spaces, quotes and brackets around it."""
    return cell.strip(_WRAPPING)


@lru_cache(maxsize=4096)  # An ADC has few levels, so the same texts recur.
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
        # The last mark is the decimal mark, unless it occurs twice or the column uses it for thousands.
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

    A point or a comma is the decimal mark, unless it is in `grouping` and groups the digits in threes.
    """
    text = bare(cell)
    return _parse_short_number(text, grouping) if len(text) <= MAX_CELL else None


def is_number(cell: str) -> bool:
    """Whether the cell holds a number, and not the mark of a lost sample."""
    value = parse_number(cell)
    return value is not None and not math.isnan(value)


def find_grouping(cells: Sequence[str]) -> str:
    """The marks that separate thousands in a column: 1,023 among numbers like 998 is not 1.023."""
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
    """A time in seconds: since 2000 if it has a date with the year first, else since midnight."""
    text = bare(cell)
    if len(text) > MAX_CELL:
        return None
    # The fraction is taken off first, so that the rest can come from the cache.
    whole, _, fraction = text.rpartition(".")
    if fraction.isdecimal() and whole[-3:-2] == ":" and (seconds := _parse_short_stamp(whole)) is not None:
        return seconds + float(f"0.{fraction}")
    return _parse_short_stamp(text)


@lru_cache(maxsize=16)  # Many rows share their whole second.
def _parse_short_stamp(text: str) -> float | None:
    if not (match := _STAMP.fullmatch(text)):
        return None
    day, clock, fraction, millis, meridiem, zone, trailing_date = match.groups("")
    return _whole_seconds(day or trailing_date, clock, meridiem, zone) + float(f"0.{fraction or millis}")


@lru_cache(maxsize=16)
def _whole_seconds(day: str, clock: str, meridiem: str, zone: str) -> int:
    hours, minutes, seconds = [0, *map(int, clock.split(":"))][-3:]
    hours = hours % 12 + 12 * (meridiem.lower() == "pm") if meridiem else hours
    known = _parse_date(day, only_year_first=True)
    days = (known - date(2000, 1, 1)).days if known else 0
    return days * SECONDS_PER_DAY + hours * 3600 + (minutes - _zone_minutes(zone)) * 60 + seconds


def _zone_minutes(zone: str) -> int:
    return int(f"{zone[0]}1") * (int(zone[1:3]) * 60 + int(zone[-2:])) if zone[1:3].isdigit() else 0


def _parse_date(text: str, *, only_year_first: bool) -> date | None:
    """The date, or None if it is invalid or, like 01/02/2024, means different days in different countries."""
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
        day = _parse_date(match["date"] or match["trailing_date"] or "", only_year_first=False)
        if day and 1900 < day.year < 2200 and match["clock"].count(":") == 2:
            offset = timedelta(minutes=_zone_minutes(match["zone"] or ""))
            zone = timezone(offset) if match["zone"] and abs(offset) < timedelta(days=1) else None
            seconds = _whole_seconds("", match["clock"], match["meridiem"] or "", "")
            is_cut_by_comma = line[match.end("clock") :].startswith(",")  # The comma may start a column.
            fraction = 0.0 if is_cut_by_comma else float(f"0.{match['fraction'] or ''}")
            return datetime(day.year, day.month, day.day, tzinfo=zone) + timedelta(seconds=seconds + fraction)
    return None
