"""From columns of numbers to a recording: which column is time, which the ECG, and what the rate is."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timezone

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge.rates import MAX_RATE, MIN_RATE
from ecg_edge.readers import vocabulary
from ecg_edge.readers.channels import Channel, choose_channel
from ecg_edge.readers.limits import SECONDS_PER_DAY, check_channel_count
from ecg_edge.readers.recording import Recording, Samples, first_samples
from ecg_edge.readers.time_axis import Clock, direction, fit_clock, place_samples

_HEAD_ROWS = 1 << 16
_HEAD_CELLS = 1 << 20
_CLOCK_ROWS = 1 << 17
_UNIT_NAMES = {1.0: "s", 1e-3: "ms", 1e-6: "µs", 1e-9: "ns", float(SECONDS_PER_DAY): "days"}
_UNIX_SECONDS = (1e9, 4e9)  # the years 2001 to 2096
_MAX_RATE_DISAGREEMENT = 0.02


@dataclass
class Table:
    """Columns, and what the file says about them. An unnamed column's name is empty.

    `rows(columns, subject)` yields arrays with those columns, for the rows that are samples of the
    column `subject` (any row, if None). `clock_columns` held dates or times of day, now seconds.
    `stated_rate` is called only if the rate is needed; it also says whether the file calls it the rate.
    """

    names: list[str]
    rows: Callable[[Sequence[int], int | None], Iterator[Samples]]
    row_estimate: int
    clock_columns: frozenset[int] = frozenset()
    stated_rate: Callable[[], tuple[float, bool] | None] = lambda: None
    unit: str | None = None
    start_time: datetime | None = None
    notes: list[str] = field(default_factory=list)

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column}"


def read_table(table: Table, *, name: str, sampling_rate: float | None, channel: Channel) -> Recording:
    width = len(table.names)
    check_channel_count(width)
    head = first_samples(table.rows(range(width), None), min(_HEAD_ROWS, _HEAD_CELLS // width))
    head = np.where(np.abs(head) < 1e30, head, np.nan).reshape(-1, width)
    time_columns = _time_columns(table, head)
    signals = _signal_columns(table, head, time_columns)
    packed = _packed_columns(table, head, signals) if channel is None else []
    time_column = _best_time_column(table, head, time_columns, len(packed) or 1)

    def preview(column: int) -> tuple[Samples, float]:
        stamps = None if time_column is None else head[:, time_column]
        clock = None if stamps is None else fit_clock(stamps, np.ones(len(head), bool))
        return head[:, column], sampling_rate or _rate(table, head, time_column, clock)[0]

    if packed:
        columns, choice = packed, f"each row holds {len(packed)} consecutive samples"
    else:
        column, choice = choose_channel([table.label(i) for i in range(width)], channel, preview, signals)
        columns = [column]
        if column in time_columns and (column in table.clock_columns or len(signals) > 0):
            raise InputError(f"{table.label(column)!r} counts time or rows: give --channel a signal, from 0")
    table.notes.insert(0, choice)

    def stamped() -> Iterator[tuple[Samples, Samples]]:
        leading = [] if time_column is None else [time_column]
        for block in table.rows([*leading, *columns], columns[0]):
            values = block[:, len(leading) :]
            kept = np.logical_or.accumulate(~np.isnan(values[:, ::-1]), axis=1)[:, ::-1]  # a short row
            kept[:, 0] = True
            yield np.broadcast_to(block[:, :1], values.shape)[kept], values[kept]

    clock = None
    if time_column is not None:
        start = first_samples(map(np.column_stack, stamped()), _CLOCK_ROWS).reshape(-1, 2)
        clock = fit_clock(start[:, 0], ~np.isnan(start[:, 1]))
    rate, origin = (sampling_rate, "") if sampling_rate else _rate(table, head, time_column, clock)
    table.notes[1:1] = [origin] if origin else []

    def source() -> Iterator[Samples]:
        if clock is None:
            return (values for _, values in stamped())
        return place_samples(stamped(), clock, rate, table.notes, is_strict=not sampling_rate)

    return Recording(
        source,
        rate,
        name=name,
        channel=table.label(columns[0]),
        unit=vocabulary.voltage_unit(table.names[columns[0]]) or table.unit,
        start_time=table.start_time or _epoch_start(table, head, time_column, clock),
        length_hint=table.row_estimate * len(columns),
        notes=table.notes,
    )


def _time_columns(table: Table, head: Samples) -> list[int]:
    """Columns that count time or rows."""
    found = []
    for column, name in enumerate(table.names):
        if column in table.clock_columns or vocabulary.is_time(name):
            if direction(head[:, column]) < 0:
                raise InputError(f"its times in {table.label(column)!r} run backwards: sort it oldest first")
            may_be_a_title = vocabulary.ecg_rank(name) or len(table.names) == 1  # as in "ECG over time"
            if column in table.clock_columns or not may_be_a_title or direction(head[:, column]):
                found.append(column)
        elif len(table.names) > 1 and not _is_named_signal(name) and direction(head[:, column]) > 0:
            found.append(column)
    if len(found) == len(table.names) and found[-1] not in table.clock_columns and not table.names[found[-1]]:
        found.pop()
    return found


def _is_named_signal(name: str) -> bool:
    return bool(vocabulary.ecg_rank(name) or vocabulary.voltage_unit(name) or vocabulary.is_not_ecg(name))


def _signal_columns(table: Table, head: Samples, time_columns: list[int]) -> list[int]:
    others = [i for i in range(len(table.names)) if i not in time_columns]
    others = [i for i in others if not vocabulary.is_counter(table.names[i])] or others
    if not others:
        raise InputError("it holds times and no signal: export the ECG with them")
    return [
        i for i in others if vocabulary.ecg_rank(table.names[i]) or np.isfinite(head[:, i]).any()
    ] or others


def _packed_columns(table: Table, head: Samples, signals: list[int]) -> list[int]:
    """The columns, if one signal runs along each row and on into the next, as in a log of packets."""
    columns = [i for i in signals if not vocabulary.is_not_ecg(table.names[i])]
    values = head[:, columns]
    values = values[np.isfinite(values).all(axis=1)]
    if len(columns) < 2 or len(values) < 8:
        return []
    along, down = (np.abs(np.diff(values, axis=axis)).mean() for axis in (1, 0))
    onward = np.abs(values[1:, 0] - values[:-1, -1]).mean()
    return columns if max(along, onward) < 0.8 * down else []


def _best_time_column(table: Table, head: Samples, columns: list[int], per_row: int) -> int | None:
    """A device's own clock is steadier than the one of the computer that logged it."""

    def merit(column: int) -> tuple[bool, float]:
        clock = fit_clock(head[:, column], np.ones(len(head), bool))
        if clock is None:
            return False, -np.inf
        unit = _time_unit(table, head, column, Clock(clock.period / per_row, clock.routine_step, 0.0))
        is_usable = unit is not None and _is_in_range(per_row / (clock.period * unit))
        return is_usable, -round(clock.routine_step, 1)

    return max((i for i in columns if not _counts_rows(table, head, i)), key=merit, default=None)


def _counts_rows(table: Table, head: Samples, column: int) -> bool:
    name = table.names[column]
    if column in table.clock_columns or vocabulary.is_time(name):
        return False
    return vocabulary.is_counter(name) or _steps_by_one(head[:, column])


def _steps_by_one(stamps: Samples) -> bool:
    """Such a column may count rows or packets, unless it is as large as a Unix time."""
    stamps = stamps[np.isfinite(stamps)]
    steps = np.diff(stamps)
    return bool(np.sum(steps == 1) > 0.9 * np.sum(steps != 0) and np.median(stamps) < _UNIX_SECONDS[0])


def _is_in_range(rate: float) -> bool:
    return 0.999 * MIN_RATE <= rate <= 1.001 * MAX_RATE


def _time_unit(table: Table, head: Samples, column: int, clock: Clock) -> float | None:
    """Seconds per unit. The units lie further apart than the accepted rates, so at most one of them fits."""
    stated = 1.0 if column in table.clock_columns else vocabulary.seconds_per_unit(table.names[column])
    if stated or (_steps_by_one(head[:, column]) and abs(clock.period - 1) < 0.1):
        return stated
    return next((unit for unit in _UNIT_NAMES if _is_in_range(1 / (clock.period * unit))), None)


def _rate(table: Table, head: Samples, column: int | None, clock: Clock | None) -> tuple[float, str]:
    """The rate, and a note that says where it comes from."""
    measured, where, problem = None, "", "it states no sampling rate and has no time column"
    if column is not None:
        where = f"the times in {table.label(column)!r}"
        unit = None if clock is None else _time_unit(table, head, column, clock)
        if clock is None:
            problem = f"{where} do not advance steadily"
        elif unit is None:
            problem = f"{where} step by {clock.period:.4g} in a unit that is not stated"
        elif _is_in_range(clock.rate(unit)):
            measured = min(max(clock.rate(unit), MIN_RATE), MAX_RATE)
            where += "" if column in table.clock_columns else f", read as {_UNIT_NAMES[unit]}"
        else:
            problem = (
                f"{where} give {clock.rate(unit):.4g} Hz, not the {MIN_RATE:g} to {MAX_RATE:g} of an ECG"
            )
    stated, is_explicit = table.stated_rate() or _rate_column(table, head) or (None, False)
    if stated is not None and (is_explicit or measured is None):
        if measured and abs(measured / stated - 1) > _MAX_RATE_DISAGREEMENT:
            raise InputError(
                f"its header says {stated:g} Hz, but {where} give {measured:g}: choose with --rate"
            )
        if not MIN_RATE <= stated <= MAX_RATE:
            raise InputError(
                f"its header says {stated:g} Hz, outside {MIN_RATE:g} to {MAX_RATE:g}: give --rate"
            )
        return stated, f"{stated:g} Hz: from the header"
    if measured is None:
        raise InputError(f"{problem}: give the rate in Hz with --rate")
    return measured, f"{measured:g} Hz: from {where}"


def _rate_column(table: Table, head: Samples) -> tuple[float, bool] | None:
    for name, values in zip(table.names, head.T, strict=True):
        if vocabulary.is_sampling_rate(name) and len(rates := np.unique(values[np.isfinite(values)])) == 1:
            return float(rates[0]), True
    return None


def _epoch_start(table: Table, head: Samples, column: int | None, clock: Clock | None) -> datetime | None:
    if column is None or clock is None or column in table.clock_columns:
        return None
    seconds = head[0, column] * (_time_unit(table, head, column, clock) or 0.0)
    is_unix_time = _UNIX_SECONDS[0] < seconds < _UNIX_SECONDS[1]
    return datetime.fromtimestamp(seconds, timezone.utc) if is_unix_time else None
