"""WFDB records, single- and multi-segment."""

from collections.abc import Iterator
from pathlib import Path

from ecg_edge.errors import InputError
from ecg_edge.readers.channels import PREVIEW_SECONDS, Channel, choose_channel
from ecg_edge.readers.limits import check_size
from ecg_edge.readers.recording import Recording, Samples, first_samples, lost_samples
from ecg_edge.readers.vocabulary import millivolts_per
from ecg_edge.readers.wfdb_header import Header, Signal, read_header
from ecg_edge.readers.wfdb_signals import signal_blocks, signal_path, stored_frames

_GAP_SEGMENT = "~"
_OWN_FORMAT_SUFFIXES = (".csv", ".tsv", ".txt", ".log", ".json", ".jsonl", ".edf", ".bdf", ".npy", ".xlsx")

_Segment = tuple[Header | None, int]


def find_header(path: Path) -> Path | None:
    """The header of the record that `path` names or is a file of."""
    if path.suffix.lower() == ".hea":
        return path if path.is_file() else None
    stems = [] if path.is_file() else [path.name]
    if path.is_file() and path.suffix and path.suffix.lower() not in _OWN_FORMAT_SUFFIXES:
        stems.append(path.stem)
    headers = (path.parent / f"{stem}{suffix}" for stem in stems for suffix in (".hea", ".HEA"))
    return next((header for header in headers if header.is_file()), None)


def find_owner(path: Path) -> Path | None:
    """The header that lists a signal file of another name, such as `rec.hea` for `rec_1.dat`."""
    for header in sorted(path.parent.glob("*.hea")):
        try:
            if any(signal.file_name == path.name for signal in read_header(header).signals):
                return header
        except InputError:
            continue
    return None


def record_files(header: Header) -> list[Path]:
    """Every header and signal file of a record, its own header first."""
    parts = [part for part, _ in _segments(header) if part]
    signals = (signal_path(part, i) for part in parts for i in range(len(part.signals)))
    return list(dict.fromkeys([header.path, *(part.path for part in parts), *signals]))


def read_wfdb(path: Path, *, name: str, sampling_rate: float | None, channel: Channel) -> Recording:
    header = read_header(path)
    segments = _segments(header)
    parts = [part for part, _ in segments if part]
    if not parts or not parts[0].signals:
        raise InputError("the record has no signals: give a record with an ECG, not annotations alone")
    signals = parts[0].signals
    frame_rate = header.frame_rate
    if not frame_rate and sampling_rate is None:
        raise InputError("its header states no sampling rate: give it with --rate")

    def rate(index: int) -> float:
        return sampling_rate or (frame_rate or 0) * signals[index].samples_per_frame

    def blocks(index: int) -> Iterator[Samples]:
        return _segment_blocks(segments, signals, index) if header.segments else signal_blocks(header, index)

    def preview(index: int) -> tuple[Samples, float]:
        present = (block[block == block] for block in blocks(index))
        return first_samples(present, int(PREVIEW_SECONDS * rate(index))), rate(index)

    index, choice = choose_channel([signal.name for signal in signals], channel, preview)
    notes = [choice]
    frames = sum(length for _, length in segments) if header.segments else stored_frames(header, index)
    for part in parts:
        position = _position(part, signals, index)
        if position is not None and (stored := stored_frames(part, position)) < (part.frames or 0):
            file_name = part.signals[position].file_name
            notes.append(f"{file_name} is cut short: it holds {stored:,} of {part.frames:,} samples")
    files = record_files(header)
    for file in files:
        check_size(file.stat().st_size if file.is_file() else 0)
    return Recording(
        lambda: blocks(index),
        rate(index),
        name=name,
        channel=signals[index].name,
        unit=signals[index].unit,
        start_time=header.start_time,
        length=frames * signals[index].samples_per_frame,
        notes=notes,
        files=tuple(files),
    )


def _segments(header: Header) -> list[_Segment]:
    if not header.segments:
        return [(header, header.frames or 0)]
    names = {name for name, _ in header.segments} - {_GAP_SEGMENT}
    parts = {name: read_header(header.path.parent / f"{name}.hea") for name in sorted(names)}
    if any(part.segments for part in parts.values()):
        raise InputError("a segment has segments of its own, which WFDB does not allow: correct the header")
    return [(parts.get(name), length) for name, length in header.segments]


def _position(part: Header, signals: tuple[Signal, ...], index: int) -> int | None:
    """Where a segment holds a signal of the record; segments may differ in their signals and their order."""
    names, name = [signal.name for signal in part.signals], signals[index].name
    if names[index : index + 1] == [name]:
        return index
    return names.index(name) if name in names else None


def _segment_blocks(segments: list[_Segment], signals: tuple[Signal, ...], index: int) -> Iterator[Samples]:
    wanted = signals[index]
    for part, frames in segments:
        remaining = frames * wanted.samples_per_frame
        position = _position(part, signals, index) if part else None
        if part and position is not None and remaining:
            here, there = millivolts_per(part.signals[position].unit), millivolts_per(wanted.unit)
            for block in signal_blocks(part, position):
                yield block[:remaining] * (here / there if here and there else 1.0)
                remaining = max(0, remaining - len(block))
        yield from lost_samples(remaining)
