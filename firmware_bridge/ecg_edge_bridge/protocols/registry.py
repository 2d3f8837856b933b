"""Finding decoders by name."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points

from ecg_edge.errors import EcgEdgeError, InputError
from ecg_edge_bridge.protocols.base import Decoder

GROUP = "ecg_edge.decoders"

# Handshakes are tried in this order, so that no device is sent a command that means something else to
# it: Cyton's `v` would start a BITalino, and the letters of Chords' commands are Cyton settings.
_BUILT_IN = {
    "ecg-edge": "native:NativeDecoder",
    "text": "text:TextDecoder",
    "protocentral": "protocentral:ProtocentralDecoder",
    "olimex": "olimex:OlimexDecoder",
    "bmd101": "bmd101:Bmd101Decoder",
    "bitalino": "bitalino:BitalinoDecoder",
    "cyton": "cyton:CytonDecoder",
    "chords": "chords:ChordsDecoder",
}


@cache
def _entries() -> dict[str, EntryPoint]:
    entries = {name: EntryPoint(name, f"{__package__}.{path}", GROUP) for name, path in _BUILT_IN.items()}
    for entry in entry_points(group=GROUP):
        entries.setdefault(entry.name.lower(), entry)
    return entries


def protocol_names() -> list[str]:
    return list(_entries())


def decoder_class(name: str) -> type[Decoder]:
    """The decoder of the protocol `name`, built in or installed."""
    entry = _entries().get(name.lower())
    if entry is None:
        raise InputError(f"unknown protocol {name!r}: choose from {', '.join(_entries())}")
    try:
        found = entry.load()
    except Exception as error:
        raise EcgEdgeError(f"the decoder {name!r} ({entry.value}) does not load: {error}") from error
    if not (isinstance(found, type) and issubclass(found, Decoder)):
        raise EcgEdgeError(f"the decoder {name!r} ({entry.value}) is not a subclass of Decoder")
    return found


def usable_decoders() -> tuple[dict[str, type[Decoder]], list[str]]:
    """Every decoder that loads, and why the others do not."""
    decoders, faults = {}, []
    for name in _entries():
        try:
            decoders[name] = decoder_class(name)
        except EcgEdgeError as error:
            faults.append(str(error))
    return decoders, faults
