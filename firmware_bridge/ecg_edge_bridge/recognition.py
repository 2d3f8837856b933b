"""Telling which protocol some bytes are in."""

from collections.abc import Mapping

from ecg_edge_bridge.protocols import Decoder

WINDOW_BYTES = 4096
_MIN_SAMPLES = 24
_MIN_SHARE = 0.6
_PRINTABLE = bytes(range(0x20, 0x7F)) + b"\t\r\n"


def recognise(data: bytes, decoders: Mapping[str, type[Decoder]]) -> str | None:
    """The protocol that accounts for most of the latest bytes, if any does."""
    window = data[-WINDOW_BYTES:]
    shares = {name: _share(window, decoder()) for name, decoder in decoders.items()}
    best = max(shares, key=shares.__getitem__, default=None)
    return best if best and shares[best] >= _MIN_SHARE else None


def _share(window: bytes, decoder: Decoder) -> float:
    try:
        samples = sum(len(block.samples) for block in decoder.feed(window))
    except Exception:  # an installed decoder that chokes on another device's bytes must not hide that device
        return 0.0
    return 1 - decoder.discarded / len(window) if samples >= _MIN_SAMPLES else 0.0


def is_text(data: bytes) -> bool:
    """Whether the latest bytes read as lines of text, which they do only at the right baud rate."""
    tail = data[-256:]
    return b"\n" in tail and len(tail.translate(None, _PRINTABLE)) <= len(tail) // 10
