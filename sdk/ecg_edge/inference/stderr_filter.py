"""Keeping what native libraries print out of the user's terminal."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_REDIRECTING = threading.RLock()


@contextmanager
def without_lines(*markers: bytes) -> Iterator[None]:
    """Drop lines of standard error that hold a marker. Others, from any thread, appear afterwards."""
    import tempfile  # only an interpreter needs it, and it would slow every start

    with _REDIRECTING, ExitStack() as stack:
        try:
            original = stack.enter_context(os.fdopen(os.dup(2), "wb", buffering=0))
            held = stack.enter_context(tempfile.TemporaryFile())
        except OSError:  # no standard error, or a read-only system: not worth failing for
            held = None
        if held is None:
            yield
            return
        with suppress(AttributeError, OSError, ValueError):
            sys.stderr.flush()
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original.fileno(), 2)
            held.seek(0)
            with suppress(OSError):
                original.writelines(line for line in held if not any(marker in line for marker in markers))
