"""Bytes to text: encodings and line ends are settled here and nowhere else."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

from ecg_edge.readers.vocabulary import is_known, is_time, voltage_unit

SNIFF_BYTES = 1 << 16
_CHUNK_BYTES = 1 << 17
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1251", "cp1250", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp850", "cp866")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_REPLACEMENTS = (
    *((mark, "") for mark in "\ufeff\u200b\u200e\u200f\x00\x1a"),
    *((space, " ") for space in "\u00a0\u202f\u2009\u3000"),
    *((end, "\n") for end in "\u2028\u2029\x85\x0b\x0c"),
    *((minus, "-") for minus in "\u2212\u2013"),
    ("\u066b", ","),
    ("\uff0c", ","),
)


def detect_encoding(head: bytes) -> str:
    """Guess the encoding. Digits are the same in every code page, so a wrong guess can only garble a name."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # In UTF-16 without a byte-order mark, every other byte of ASCII text is zero.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return max(("utf-8", *_CODE_PAGES), key=lambda encoding: _known_names(head[:4096], encoding))
    return "utf-8"


def _known_names(head: bytes, encoding: str) -> tuple[int, bool]:
    """How many familiar column names this encoding reveals. Western European wins a tie."""
    cells = re.split(r"[,;\t\r\n]", head.decode(encoding, errors="replace"))
    known = sum(
        is_known(cell) + is_time(cell) + bool(voltage_unit(cell)) for cell in cells if not cell.isascii()
    )
    return known, encoding == _CODE_PAGES[0]


def decode_whole(data: bytes) -> str:
    return _normalised(data.decode(detect_encoding(data[:SNIFF_BYTES]), errors="replace"))


def text_chunks(path: Path) -> Iterator[str]:
    """The file's text in bounded pieces, with every line end as a line feed."""
    with path.open("rb") as file:
        head = file.read(SNIFF_BYTES)
        encoding = detect_encoding(head)
        file.seek(0)
        characters = codecs.getincrementaldecoder(encoding)(errors="replace")
        decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        while data := file.read(_CHUNK_BYTES):
            yield _normalised(decoder.decode(data))
        yield _normalised(decoder.decode(b"", final=True))


def is_binary(head: bytes) -> bool:
    """Whether the start of a file has more control characters than a noisy serial log would."""
    text = head.decode(detect_encoding(head), errors="replace")
    body = text.rstrip("\x00")  # A logger that loses power leaves zeros after its text.
    return len(_CONTROL.findall(body)) > max(16, len(body) / 25) or bool(text and not body)


def _normalised(text: str) -> str:
    """Drop invisible characters, and write typographic spaces, line ends, minus signs and commas as ASCII."""
    for old, new in _REPLACEMENTS:
        text = text.replace(old, new)
    return text
