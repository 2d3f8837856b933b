"""Running code under tflite-runtime 2.14 and NumPy 1, with the Python that ECG_EDGE_LEGACY_PYTHON names."""

import os
import pickle
import subprocess

import numpy as np
import pytest

_PREAMBLE = """
import importlib.metadata, importlib.util, pickle, sys
import numpy as np
assert np.__version__.startswith("1.") and importlib.metadata.version("tflite-runtime").startswith("2.14")
assert importlib.util.find_spec("ai_edge_litert") is None
given = pickle.load(sys.stdin.buffer)
"""
# A 32-bit Pi may run without XNNPACK, so each model also runs on the built-in kernels alone.
_RUN_MODEL = """
import functools
from ecg_edge.inference.backends import open_runner
from tflite_runtime import interpreter
model, inputs, batched = given
inputs = [np.array(values, np.float32) for values in inputs]
result = [open_runner(model, "tflite", backend="tflite-runtime", batched=batched).run(inputs).tolist()]
plain = interpreter.OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES
interpreter.Interpreter = functools.partial(interpreter.Interpreter, experimental_op_resolver_type=plain)
result.append(open_runner(model, "tflite", backend="tflite-runtime", batched=batched).run(inputs).tolist())
"""


def legacy_python():
    reason = (
        "set ECG_EDGE_LEGACY_PYTHON to a Python with the project, tflite-runtime 2.14, NumPy 1 and no LiteRT"
    )
    return os.environ.get("ECG_EDGE_LEGACY_PYTHON") or pytest.skip(reason)


def run_legacy(code, given=None):
    """`code` reads `given` and sets `result`; both are plain Python values."""
    script = f"{_PREAMBLE}\n{code}\npickle.dump(result, sys.stdout.buffer)"
    child = subprocess.run(
        [legacy_python(), "-I", "-c", script], input=pickle.dumps(given), capture_output=True
    )
    assert child.returncode == 0, child.stderr.decode()
    return pickle.loads(child.stdout)


def legacy_outputs(model, inputs, *, batched):
    """Outputs with XNNPACK and without: (2, rows, classes)."""
    return np.array(run_legacy(_RUN_MODEL, (model, [values.tolist() for values in inputs], batched)))
