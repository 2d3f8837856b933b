"""Which records train, validate and test the default models. No patient is on two sides, but see 201."""

from pathlib import Path
from typing import Literal

from ecg_edge.errors import InputError

Split = Literal["train", "validation", "test"]

# The inter-patient split of de Chazal et al. 2004. It puts 201 and 202, one person, on different sides.
DS1 = (101, 106, 108, 109, 112, 114, 115, 116, 118, 119, 122,
       124, 201, 203, 205, 207, 208, 209, 215, 220, 223, 230)  # fmt: skip
DS2 = (100, 103, 105, 111, 113, 117, 121, 123, 200, 202, 210,
       212, 213, 214, 219, 221, 222, 228, 231, 232, 233, 234)  # fmt: skip
PACED_TEST = (217,)

_MITDB_VALIDATION = (106, 107, 118, 203, 220, 223)
_VFDB_VALIDATION = (418, 424, 427)  # only five training-side records have fibrillation


def split_of(database: str, record: str) -> Split:
    """The side that a record is on. Validation records are taken from the training side."""
    if database in ("afdb", "nsrdb"):
        return "test"
    number = int("".join(filter(str.isdigit, Path(record).name)))
    test, validation = {
        "mitdb": (number in DS2 + PACED_TEST, number in _MITDB_VALIDATION),
        "svdb": (number % 5 == 0, number % 5 == 1),
        "cinc2017": (number % 7 == 1, number % 7 == 2),
        "vfdb": (number % 3 == 0, number in _VFDB_VALIDATION),
        "ltafdb": (False, number % 6 == 1),
    }[database]
    return "test" if test else "validation" if validation else "train"


def list_records(data: Path, database: str, *splits: Split) -> list[Path]:
    """Paths, without a suffix, of the records under `data/database` that are in any of `splits`."""
    folder = data / database
    found = {path.with_suffix("") for pattern in ("*.hea", "*.atr") for path in folder.rglob(pattern)}
    # PhysioNet's complete downloads repeat records in subfolders, and mitdb has derived ones in x_mitdb.
    by_name = {path.name: path for path in sorted(found, key=lambda path: -len(path.parts))}
    records = [path for name, path in sorted(by_name.items()) if name.removeprefix("A").isdigit()]
    if not records:
        raise InputError(f"no {database} records in {folder}: run `ecg-edge data download {database}`")
    return [path for path in records if split_of(database, path.name) in splits]
