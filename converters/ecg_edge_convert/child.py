"""Running a conversion in a child process, so that a crash in native code becomes a message.

The child writes no output file: it sends the bytes back, and only once the gate is passed.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress

from ecg_edge.display import printable
from ecg_edge.errors import EcgEdgeError, import_extra
from ecg_edge_convert.gate.report import ConversionReport
from ecg_edge_convert.request import ConversionRequest

# The parent's path replaces the child's, which would otherwise begin with the working folder.
_START = (
    "import sys; del sys.path[0]; import json; sys.path[:] = json.loads(sys.argv[1]); "
    "from ecg_edge_convert.child import serve; serve()"
)
_ENVIRONMENT = {
    "KERAS_BACKEND": "tensorflow",
    "CUDA_VISIBLE_DEVICES": "-1",  # with a GPU, Keras traces cuDNN operators that no exporter knows
    "TF_ENABLE_ONEDNN_OPTS": "0",
}


def serve() -> None:
    """The child's side: read a `ConversionRequest`, then send lines of progress and a result or an error."""
    # Messages get the real standard output. Whatever TensorFlow prints there goes to standard error.
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    request = pickle.load(sys.stdin.buffer)

    def send(message: object) -> None:
        pickle.dump(message, channel)
        channel.flush()

    def exit_with_parent() -> None:
        """The read returns when the parent's end of the pipe closes, even if the parent was killed."""
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    try:
        conversion = import_extra("ecg_edge_convert.conversion", extra="train", purpose="converting a model")
        send(conversion.run_conversion(request, send))
    except EcgEdgeError as error:
        traceback.print_exc()
        send(error)
    except Exception as error:
        traceback.print_exc()
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
        send(EcgEdgeError(f"the conversion failed ({cause}): run it with --verbose for the details"))
    sys.stdout.flush()
    os._exit(0)  # TensorFlow takes seconds to unload


def _crash_message(status: int, stage: str) -> str:
    ending = f"exit status {status}"
    with suppress(ValueError):
        ending = signal.Signals(-status).name
    remedy = "it may be out of memory" if ending == "SIGKILL" else "try another --quantize or --to"
    return f"the converter crashed ({ending}) while {stage}: {remedy}; --verbose shows its log"


def convert_in_child(
    request: ConversionRequest, progress: Callable[[str], None], *, verbose: bool = False
) -> tuple[ConversionReport, bytes | None]:
    """`run_conversion`, in a child. Its log goes to standard error if `verbose`, and otherwise nowhere."""
    stage = "starting"
    with (
        tempfile.TemporaryDirectory(prefix="ecg-edge-") as scratch,
        subprocess.Popen(
            [sys.executable, "-c", _START, json.dumps(sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if verbose else subprocess.DEVNULL,
            env=os.environ | _ENVIRONMENT | {"TMPDIR": scratch},
        ) as child,
    ):
        assert child.stdin and child.stdout
        try:
            pickle.dump(request, child.stdin)
            child.stdin.flush()
            while isinstance(message := pickle.load(child.stdout), str):
                progress(stage := message)
        except (EOFError, pickle.UnpicklingError):
            raise EcgEdgeError(_crash_message(child.wait(), stage)) from None
        finally:
            child.kill()
    if isinstance(message, EcgEdgeError):
        raise type(message)(printable(" ".join(str(message).split())))  # it may quote the model file
    return message
