"""NumPy's `.npy` files: one signal, a signal a column or row, or named fields."""

import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge.readers.channels import Channel
from ecg_edge.readers.limits import BLOCK_SAMPLES, READ_BYTES, check_channel_count
from ecg_edge.readers.recording import Recording, Samples
from ecg_edge.readers.table import Table, read_table


def read_npy(path: Path, *, name: str, sampling_rate: float | None, channel: Channel) -> Recording:
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a header is in an old style
        try:
            is_first_version = np.lib.format.read_magic(file) == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0
                if is_first_version
                else np.lib.format.read_array_header_2_0
            )
            shape, is_fortran_order, dtype = read(file)
        except (ValueError, SyntaxError, TypeError, TokenError):
            raise InputError("its .npy header is damaged: save it again with numpy.save") from None
        offset = file.tell()
    fields = dtype.names or ()
    sizes = [size for size in shape if size != 1]
    kinds = [dtype[field].kind for field in fields] or [dtype.kind]
    if set(kinds) - set("iuf") or len(sizes) > (1 if fields else 2):
        raise InputError(f"it holds {dtype} of shape {shape}: save real numbers in one or two dimensions")
    if not sizes or min(sizes) <= 0:
        raise InputError("it is empty: give a file with samples")
    if offset + math.prod(sizes) * dtype.itemsize > path.stat().st_size:
        raise InputError(f"it is too short for its shape {shape}: save or copy it again")
    length = max(sizes)
    width = math.prod(sizes) // length
    check_channel_count(width)
    is_interleaved = len(sizes) == 1 or (sizes[0] == length) != is_fortran_order

    def rows(columns: Sequence[int], subject: int | None) -> Iterator[Samples]:
        step = max(1, min(BLOCK_SAMPLES, READ_BYTES // (width * dtype.itemsize)))
        with path.open("rb") as file:

            def items(first: int, count: int) -> Any:
                file.seek(offset + first * dtype.itemsize)
                return np.frombuffer(file.read(count * dtype.itemsize), dtype)

            for start in range(0, length, step):
                count = min(step, length - start)
                if is_interleaved:
                    block = items(start * width, count * width)
                    parts = [block[fields[i]] if fields else block[i::width] for i in columns]
                else:
                    parts = [items(i * length + start, count) for i in columns]
                with np.errstate(invalid="ignore", over="ignore"):
                    table = np.column_stack([part.astype(np.float64) for part in parts])
                yield table

    table = Table(list(fields) or [""] * width, rows, length)
    return read_table(table, name=name, sampling_rate=sampling_rate, channel=channel)
