"""Fetching one file over HTTP, continuing where an earlier attempt stopped."""

import re
import ssl
import time
from collections.abc import Callable
from http import HTTPStatus
from http.client import HTTPException, IncompleteRead
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from ecg_edge import __version__
from ecg_edge.errors import EcgEdgeError
from ecg_edge_train.databases.verification import sha256

Progress = Callable[[int, int | None], None]
"""Takes the bytes on disk and, if the server says, the file's size."""

MAX_BYTES = 1 << 30  # ten times the largest file in the catalogue
TIMEOUT_SECONDS = 30.0
RETRY_WAITS = (0.5, 2.0, 5.0)

_BLOCK_BYTES = 1 << 16


class NotFoundError(EcgEdgeError):
    """The server has no such file."""


class _DiskError(EcgEdgeError):
    """A failed write. It is not an OSError, so that it is never mistaken for a network fault and retried."""


def fetch(
    url: str, target: Path, *, digest: str | None = None, progress: Progress = lambda done, size: None
) -> None:
    """Download to `target`, which appears only when whole and, given a SHA-256 `digest`, correct."""
    partial = target.with_name(f"{target.name}.part")
    if digest is None:
        _transfer(url, partial, progress)
    else:
        # The first try may continue a damaged part from an earlier run, so the second starts afresh.
        for _ in range(2):
            _transfer(url, partial, progress)
            if sha256(partial) == digest:
                break
            partial.unlink()
        else:
            raise EcgEdgeError(f"{url} does not match its checksum: try later, or another --url")
    partial.replace(target)


def _transfer(url: str, partial: Path, progress: Progress) -> None:
    """Fetch the rest of a file into `partial`, trying again after faults that may pass."""
    waits, furthest = list(RETRY_WAITS), _size(partial)
    while True:
        try:
            return _request(url, partial, progress)
        except HTTPError as error:
            error.close()
            if error.code == HTTPStatus.NOT_FOUND:
                raise NotFoundError(f"the server has no {url}: check --url") from None
            if error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE and partial.exists():
                partial.unlink()
                continue
            reason = f"HTTP status {error.code}"
            if error.code < 500 and error.code != HTTPStatus.TOO_MANY_REQUESTS:
                raise EcgEdgeError(f"the server refused {url} ({reason}): check --url") from None
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", error)
            if isinstance(cause, ssl.SSLCertVerificationError):
                raise EcgEdgeError(f"cannot trust {url} ({cause.verify_message}): check the clock") from None
            reason = "the connection closed early" if isinstance(error, IncompleteRead) else str(cause)
        if _size(partial) > furthest:  # a poor link that gets somewhere deserves more attempts
            waits, furthest = list(RETRY_WAITS), _size(partial)
        if not waits:
            raise EcgEdgeError(f"cannot fetch {url} ({reason}): check the network, and run again to resume")
        time.sleep(waits.pop(0))


def _request(url: str, partial: Path, progress: Progress) -> None:
    """One request, for the bytes that `partial` lacks. A server may answer with the whole file."""
    done = _size(partial)
    headers = {"User-Agent": f"ecg-edge/{__version__}"} | ({"Range": f"bytes={done}-"} if done else {})
    with urlopen(Request(url, headers=headers), timeout=TIMEOUT_SECONDS) as response:
        size = None if response.length is None else int(response.length)
        if response.status == HTTPStatus.PARTIAL_CONTENT:
            match = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
            if not match or int(match[1]) != done:
                partial.unlink(missing_ok=True)
                raise HTTPException("the server sent another part of the file")
            size = int(match[2])
        else:
            done = 0
        _write(partial, b"", append=done > 0)
        while max(done, size or 0) <= MAX_BYTES and (block := response.read1(_BLOCK_BYTES)):
            _write(partial, block, append=True)
            done += len(block)
            progress(done, size)
    if max(done, size or 0) > MAX_BYTES:
        partial.unlink()
        raise EcgEdgeError(f"{url} is over {MAX_BYTES:,} bytes, unlike any database file: check --url")
    if size is not None and done < size:
        raise IncompleteRead(b"")


def _write(path: Path, block: bytes, *, append: bool) -> None:
    try:
        with path.open("ab" if append else "wb") as file:
            file.write(block)
    except OSError as error:
        raise _DiskError(
            f"cannot write {path} ({error.strerror}): fix that, and run again to resume"
        ) from error


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0
