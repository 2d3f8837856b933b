"""What the readers accept. A 14-day Holter is far inside every limit."""

from ecg_edge.errors import InputError

MAX_FILE_BYTES = 1 << 40
MAX_CHANNELS = 1024
MAX_LINE_CHARACTERS = 1 << 20
"""A file that holds all its samples on one line is exempt."""
MAX_DAYS = 366
MAX_GAP_DAYS = 31
BLOCK_SAMPLES = 1 << 16
"""The most samples in one block."""
READ_BYTES = 1 << 21
"""About the most that a binary reader takes from a file at once."""

SECONDS_PER_DAY = 86400


def check_channel_count(count: int) -> None:
    if count > MAX_CHANNELS:
        raise InputError(f"it has {count:,} channels and the limit is {MAX_CHANNELS:,}: export the ECG alone")


def check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_FILE_BYTES >> 40} TiB: split it")


def check_duration(seconds: float) -> None:
    if seconds > MAX_DAYS * SECONDS_PER_DAY:
        raise InputError(f"it lasts longer than the limit of {MAX_DAYS} days: check its rate, or split it")


def check_gap(seconds: float, where: str) -> None:
    if seconds > MAX_GAP_DAYS * SECONDS_PER_DAY:
        raise InputError(
            f"its clock jumps by {seconds / SECONDS_PER_DAY:,.0f} days {where}, and the limit for a gap is "
            f"{MAX_GAP_DAYS}: split the file there"
        )
