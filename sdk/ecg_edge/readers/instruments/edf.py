"""EDF, EDF+ and BDF through edfio, which is handed a few data records at a time so that memory stays flat."""

import re
import warnings
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ecg_edge.errors import InputError, import_extra
from ecg_edge.readers.channels import Channel
from ecg_edge.readers.instruments.signals import Signal, read_signals
from ecg_edge.readers.limits import READ_BYTES, check_channel_count, check_gap
from ecg_edge.readers.recording import Recording, Samples, lost_samples

_FIXED_HEADER = 256
_SIGNAL_HEADER = 256
_LABEL_WIDTH = 16
_SAMPLE_COUNTS_OFFSET = 216
"""For each signal, this many bytes of other fields precede the table of samples per data record."""
_MAX_RECORD_BYTES = 1 << 26
_ONSET = re.compile(rb"[+-]\d+(\.\d+)?")
_DAMAGED = "its EDF header is damaged: export or copy it again"


class _EdfFile:
    """An EDF or BDF file, with just enough of its header parsed to split it between data records."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._edfio = import_extra("edfio", extra="files", purpose="Reading EDF and BDF")
        with path.open("rb") as file:
            fixed = file.read(_FIXED_HEADER)
            count = _integer(fixed[252:256])
            check_channel_count(count)
            described = file.read(count * _SIGNAL_HEADER)
        self._header = fixed + described
        self._is_bdf = fixed[0] == 0xFF
        counts = described[count * _SAMPLE_COUNTS_OFFSET :]
        sizes = [_integer(counts[8 * i : 8 * i + 8]) * (3 if self._is_bdf else 2) for i in range(count)]
        self._record_bytes = sum(sizes)
        if len(described) < count * _SIGNAL_HEADER or not 0 < self._record_bytes <= _MAX_RECORD_BYTES:
            raise InputError(_DAMAGED)
        labels = [described[_LABEL_WIDTH * i :][:_LABEL_WIDTH] for i in range(count)]
        annotations = [
            sum(sizes[:i]) for i, label in enumerate(labels) if label[1:].startswith(b"DF Annotations")
        ]
        # In a discontinuous file, the first annotation signal begins with the onset of its data record.
        self._onset_offset = annotations[0] if annotations and fixed[193:197] == b"DF+D" else None
        self.is_discontinuous = self._onset_offset is not None
        stored = (path.stat().st_size - len(self._header)) // self._record_bytes
        self.stated_records = int(fixed[236:244]) if fixed[236:244].strip().isdigit() else 0
        self.records = min(stored, self.stated_records or stored)
        if not self.records:
            raise InputError("it has a header and no data: export or copy it again")

    def parts(self) -> Iterator[tuple[Any, list[float]]]:
        """Runs of data records as edfio objects, with each record's onset if the file is discontinuous."""
        step = max(1, READ_BYTES // 4 // self._record_bytes)
        read = self._edfio.read_bdf if self._is_bdf else self._edfio.read_edf
        with self._path.open("rb") as file:
            file.seek(len(self._header))
            for start in range(0, self.records, step):
                data = file.read(min(step, self.records - start) * self._record_bytes)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # edfio warns that the header counts more records.
                    part = read(self._header + data, header_encoding="latin-1")
                yield part, self._onsets(data)

    def _onsets(self, data: bytes) -> list[float]:
        if self._onset_offset is None:
            return []
        starts = range(self._onset_offset, len(data), self._record_bytes)
        matches = [_ONSET.match(data, start, start + 32) for start in starts]
        if not all(matches):
            raise InputError("a data record lacks the onset that EDF+D requires: export it again")
        return [float(match[0]) for match in matches if match]


def _integer(field: bytes) -> int:
    if not field.strip(b" \x00").isdigit():
        raise InputError(_DAMAGED)
    return int(field.strip(b" \x00"))


def read_edf(path: Path, *, name: str, sampling_rate: float | None, channel: Channel) -> Recording:
    file = _EdfFile(path)
    try:
        first = next(file.parts())[0]
        signals = first.signals
        rates = [float(signal.sampling_frequency) for signal in signals]
        names = [_text(signal.label) or f"signal {i}" for i, signal in enumerate(signals)]
        ranges = [(*signal.physical_range, *signal.digital_range) for signal in signals]
    except InputError:
        raise
    except (ValueError, ArithmeticError, LookupError, AttributeError, UnboundLocalError) as error:
        raise InputError(_DAMAGED) from error
    if not signals:
        raise InputError("it holds annotations and no signals: give the file with the ECG")
    if not np.isfinite([*rates, *np.ravel(ranges)]).all() or min(rates) < 0:
        raise InputError(_DAMAGED)

    def describe(index: int) -> Signal:
        low, high, digital_low, digital_high = ranges[index]
        is_calibrated = low != high and digital_low != digital_high
        length = file.records * signals[index].samples_per_data_record
        return Signal(
            names[index],
            rates[index],
            lambda: _blocks(file, index, rates[index]),
            length,
            unit=_text(signals[index].physical_dimension) if is_calibrated else "",
            has_gaps=file.is_discontinuous,
            start_time=start_time,
        )

    start_time = _start_time(first)
    described = [describe(index) for index in range(len(signals))]
    recording = read_signals(described, name=name, sampling_rate=sampling_rate, channel=channel)
    if file.records < file.stated_records:
        recording.notes.append(
            f"it is cut short: it holds {file.records:,} of {file.stated_records:,} data records"
        )
    return recording


def _text(field: str) -> str:
    """The standard allows ASCII alone; exporters write µ in Latin-1 or UTF-8."""
    try:
        return field.encode("latin-1").decode("utf-8").strip(" \x00")
    except UnicodeError:
        return field.strip(" \x00")


def _physical(part: Any, index: int) -> Samples:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # edfio warns of an uncalibrated signal, which gets no unit.
        return part.signals[index].data


def _blocks(file: _EdfFile, index: int, rate: float) -> Iterator[Samples]:
    """One signal's samples. In a discontinuous file, the pauses between data records become lost samples."""
    origin, position = None, 0
    for part, onsets in file.parts():
        samples = _physical(part, index)
        if not onsets:
            yield samples
            continue
        origin = onsets[0] if origin is None else origin
        for onset, record in zip(onsets, samples.reshape(len(onsets), -1), strict=True):
            check_gap(onset - origin - position / rate, f"{position / rate:,.0f} s in")
            missing = max(0, round((onset - origin) * rate) - position)
            yield from lost_samples(missing)
            yield record
            position += missing + len(record)


def _start_time(edf: Any) -> datetime | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # edfio warns if the header's two dates differ.
            return datetime.combine(edf.startdate, edf.starttime)
    except (ValueError, LookupError, OverflowError):  # The date is anonymised or malformed.
        return None
