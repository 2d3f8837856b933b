"""Packing and reading the zip. Reading checks sizes before it inflates, and extracts nothing to disk."""

import io
import json
import os
import reprlib
import struct
import zipfile
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

from ecg_edge.bundle.manifest import Manifest, check_version, parse_manifest
from ecg_edge.errors import InputError

MANIFEST_MEMBER = "manifest.json"
MAX_MANIFEST_BYTES = 1 << 20
MAX_MODEL_BYTES = 64 << 20
MAX_MEMBERS = 16

_MAX_DIRECTORY_BYTES = 1 << 16
_END_RECORD = struct.Struct("<4s6xHI6x")  # signature, member count, size of the zip's directory
_ZIP64_LOCATOR_BYTES = 20
_FETCH_AGAIN = "copy it again, or convert the model again"


@dataclass(frozen=True)
class Bundle:
    """A verified bundle."""

    manifest: Manifest
    model: bytes = field(repr=False)
    """The `.tflite` or `.onnx` file."""


def sha256_hex(content: bytes) -> str:
    """Python's own implementation is tried first, since `hashlib` loads OpenSSL, which takes 3 MB."""
    for module in "_sha2", "_sha256":  # its name from Python 3.12, and before
        with suppress(ImportError):
            return str(import_module(module).sha256(content).hexdigest())
    return str(import_module("hashlib").sha256(content).hexdigest())


def _manifest_checksum(fields: dict[str, Any]) -> str:
    covered = {key: value for key, value in fields.items() if key != "manifest_sha256"}
    return sha256_hex(json.dumps(covered, sort_keys=True, separators=(",", ":")).encode())


def pack_bundle(manifest: Manifest, model: bytes) -> bytes:
    """Return the bytes of a bundle. Equal arguments give equal bytes."""
    try:
        fields = json.loads(json.dumps(manifest.to_dict(), allow_nan=False))
    except (TypeError, ValueError) as error:
        raise InputError(f"the manifest holds a value that JSON cannot: {error}") from None
    parse_manifest(fields)
    fields["model_sha256"] = sha256_hex(model)
    fields["manifest_sha256"] = _manifest_checksum(fields)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content, limit in (
            (MANIFEST_MEMBER, json.dumps(fields, indent=1).encode(), MAX_MANIFEST_BYTES),
            (f"model.{manifest.format}", model, MAX_MODEL_BYTES),
        ):
            _check_size(name, len(content), limit)
            member = zipfile.ZipInfo(name)
            member.external_attr = 0o644 << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED, compresslevel=9)
    return packed.getvalue()


def read_bundle(path: str | os.PathLike[str]) -> Bundle:
    """Read and verify a bundle, or raise InputError with what is wrong."""
    try:
        if Path(path).exists() and not Path(path).is_file():
            raise InputError("it is not a regular file; give a .ecgm file")
        with Path(path).open("rb") as stream:
            return _read(stream)
    except InputError as error:
        raise InputError(f"cannot use the bundle {path}: {error}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OverflowError) as error:
        raise InputError(f"the bundle {path} is damaged ({error}); {_FETCH_AGAIN}") from None
    except OSError as error:
        raise InputError(f"cannot read the bundle {path}: {error.strerror or error}") from None


def _check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{what} is too large: {size / 2**20:.1f} MiB, where a bundle allows {limit >> 20} MiB"
        )


def _check_ends(stream: BinaryIO) -> None:
    """Check the size, first bytes and end record, since `zipfile` would parse a directory of any length."""
    size = os.fstat(stream.fileno()).st_size
    _check_size("the file", size, MAX_MODEL_BYTES + 2 * MAX_MANIFEST_BYTES)
    if stream.read(2) != b"PK":
        raise InputError("it is not a .ecgm file; make one with `ecg-edge convert MODEL -o NAME.ecgm`")
    stream.seek(max(0, size - _MAX_DIRECTORY_BYTES))
    tail = stream.read()
    start = tail.rfind(b"PK\x05\x06")
    if start < 0 or len(tail) - start < _END_RECORD.size:
        raise InputError(f"it is truncated; {_FETCH_AGAIN}")
    _, members, directory_bytes = _END_RECORD.unpack_from(tail, start)
    zip64 = tail.startswith(b"PK\x06\x07", max(0, start - _ZIP64_LOCATOR_BYTES))
    if members > MAX_MEMBERS or directory_bytes > _MAX_DIRECTORY_BYTES or zip64:
        raise InputError(f"its zip directory is too large for a manifest and a model; {_FETCH_AGAIN}")


def _inflate(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    if name not in archive.namelist():
        raise InputError(f"it has no {name}; make a bundle with `ecg-edge convert MODEL -o NAME.ecgm`")
    member = archive.getinfo(name)
    _check_size(name, member.file_size, limit)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} is neither stored nor deflated; {_FETCH_AGAIN}")
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} in the manifest")


def _read(stream: BinaryIO) -> Bundle:
    _check_ends(stream)
    with zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
        for name in names:
            if name.startswith("/") or ".." in name.split("/") or "\\" in name or ":" in name:
                raise InputError(f"it holds the unsafe path {reprlib.repr(name)}; do not unpack it")
        text = _inflate(archive, MANIFEST_MEMBER, MAX_MANIFEST_BYTES)
        fields = json.loads(text, parse_constant=_refuse_constant)
        check_version(fields)
        if fields.get("manifest_sha256") != _manifest_checksum(fields):
            raise InputError(f"its manifest was altered (the checksum differs); {_FETCH_AGAIN}")
        manifest = parse_manifest(fields)
        model_member = f"model.{manifest.format}"
        model = _inflate(archive, model_member, MAX_MODEL_BYTES)
    if len(names) != 2:
        raise InputError(f"it holds more than {MANIFEST_MEMBER} and {model_member}; {_FETCH_AGAIN}")
    if fields.get("model_sha256") != sha256_hex(model):
        raise InputError(f"its model was altered (the checksum differs); {_FETCH_AGAIN}")
    return Bundle(manifest, model)
