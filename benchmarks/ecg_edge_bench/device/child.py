"""Starting a worker, and turning its crash into a message."""

import json
import os
import signal
import subprocess
import sys
import time
from typing import Any

from ecg_edge.errors import EcgEdgeError, InputError

# The parent's path replaces the child's, which would otherwise begin with the working folder.
_START = (
    "import sys; del sys.path[0]; import json; sys.path[:] = json.loads(sys.argv[1]); "
    "from ecg_edge_bench.device.worker import serve; serve()"
)


def run_worker(job: dict[str, Any], **environment: str) -> dict[str, Any]:
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(job.get("threads", 1)))
    arguments = json.dumps(sys.path), json.dumps(job | {"spawned": time.time()}, default=str)
    child = subprocess.run(
        [sys.executable, "-c", _START, *arguments],
        env=os.environ | threads | {"KERAS_BACKEND": "tensorflow"} | environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if child.returncode:
        last = child.stderr.strip().rpartition("\n")[2][:300]
        cause = signal.strsignal(-child.returncode) if child.returncode < 0 else last
        raise EcgEdgeError(f"the measuring process crashed ({cause}): check the install with ecg-edge doctor")
    answer = json.loads(child.stdout)
    if "error" in answer:
        raise (InputError if answer["status"] == InputError.exit_status else EcgEdgeError)(answer["error"])
    return answer
