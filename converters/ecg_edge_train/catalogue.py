"""The PhysioNet databases that train and test the default models, and which of their files are needed."""

import re
from dataclasses import dataclass
from pathlib import Path

from ecg_edge.errors import InputError

PHYSIONET_URL = "https://physionet.org/files"


@dataclass(frozen=True)
class Database:
    """A database at `path` under PHYSIONET_URL, with `count` records that each have files with `suffixes`.

    `files` lists what to fetch where that is not simply every record. `aliases` are the names of the
    folders that PhysioNet's own archives unpack to.
    """

    name: str
    title: str
    credit: str
    path: str
    count: int
    suffixes: tuple[str, ...]
    aliases: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    record_pattern: str = "[0-9]+"

    def is_record(self, name: str) -> bool:
        return re.fullmatch(self.record_pattern, name) is not None

    def needs(self, file_name: str) -> bool:
        """Only plain names pass, so a list from a server cannot lead outside the folder."""
        record, dot, suffix = file_name.partition(".")
        is_record_file = self.is_record(record) and dot + suffix in self.suffixes
        return is_record_file or file_name in (self.files or ("RECORDS",))


_SIGNALS, _LABELS = (".hea", ".dat", ".atr"), (".hea", ".atr")

DATABASES = {
    database.name: database
    for database in (
        Database(
            "mitdb", "MIT-BIH Arrhythmia", "Moody and Mark 2001",
            "mitdb/1.0.0", 48, _SIGNALS, ("mit-bih-arrhythmia-database",),
        ),
        Database(
            "svdb", "MIT-BIH Supraventricular Arrhythmia", "Greenwald 1990",
            "svdb/1.0.0", 78, _SIGNALS, ("mit-bih-supraventricular-arrhythmia-database",),
        ),
        Database(
            "cinc2017", "CinC Challenge 2017, training set", "Clifford et al. 2017",
            "challenge-2017/1.0.0", 8528, (".hea", ".mat"), ("challenge-2017", "training2017"),
            files=("REFERENCE-v3.csv", "training2017.zip"), record_pattern="A[0-9]{5}",
        ),
        Database(
            "vfdb", "MIT-BIH Malignant Ventricular Ectopy", "Greenwald 1986",
            "vfdb/1.0.0", 22, _SIGNALS, ("mit-bih-malignant-ventricular-ectopy-database",),
        ),
        Database(
            "nstdb", "MIT-BIH Noise Stress Test, noise only", "Moody, Muldrow and Mark 1984",
            "nstdb/1.0.0", 3, (".hea", ".dat"),
            files=("bw.hea", "bw.dat", "em.hea", "em.dat", "ma.hea", "ma.dat"), record_pattern="bw|em|ma",
        ),
        Database(
            "ltafdb", "Long Term AF, annotations only", "Petrutiu, Sahakian and Swiryn 2007",
            "ltafdb/1.0.0", 84, _LABELS, ("long-term-af-database",),
        ),
        Database(
            "afdb", "MIT-BIH AF, annotations only", "Moody and Mark 1983",
            "afdb/1.0.0", 25, (*_LABELS, ".qrs"), ("mit-bih-atrial-fibrillation-database",),
        ),
        Database(
            "nsrdb", "MIT-BIH Normal Sinus Rhythm, annotations only", "PhysioNet",
            "nsrdb/1.0.0", 18, _LABELS, ("mit-bih-normal-sinus-rhythm-database",),
        ),
    )
}  # fmt: skip


def get_database(name: str) -> Database:
    if name not in DATABASES:
        raise InputError(f"unknown database {name!r}: choose from {', '.join(DATABASES)}")
    return DATABASES[name]


def identify(folder: Path) -> str | None:
    """The name of the database in `folder`, judged by the folder's name, or None."""
    folder = folder.absolute()
    name = (folder.parent if folder.name == "1.0.0" else folder).name.lower().removesuffix("-1.0.0")
    return next((entry.name for entry in DATABASES.values() if name in (entry.name, *entry.aliases)), None)
