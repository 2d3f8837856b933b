"""Telling which kind of file a path is."""

import os
from pathlib import Path

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge.readers.channels import Channel
from ecg_edge.readers.recording import Recording, errors_naming
from ecg_edge.readers.text_decoding import text_chunks
from ecg_edge.readers.wfdb_record import find_header, read_wfdb


def read(
    path: str | os.PathLike[str], *, sampling_rate: float | None = None, channel: Channel = None
) -> Recording:
    name, file = os.fspath(path), Path(path)
    with errors_naming(name):
        if header := find_header(file):
            return read_wfdb(header, name=name, sampling_rate=sampling_rate, channel=channel)
        if sampling_rate is None and file.is_file():
            raise InputError("it states no sampling rate: give it with --rate")
        values = np.array([float(x.replace("!", "nan")) for x in "".join(text_chunks(file)).split()])
        return Recording(lambda: [values], sampling_rate or 0, name=name, channel="column 0", files=(file,))
