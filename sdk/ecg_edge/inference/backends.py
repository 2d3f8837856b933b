"""The interface that every back end offers, and the choice between them."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ecg_edge.errors import InputError

BACKENDS = ("litert", "tflite-runtime", "onnx", "onnx:cpu", "onnx:cuda", "onnx:tensorrt")
MAX_THREADS = 256

Floats = NDArray[np.float32]


class Runner(Protocol):
    """A model file loaded into an interpreter. Shapes leave out the batch dimension."""

    backend: str
    input_shapes: list[tuple[int, ...]]
    output_shape: tuple[int, ...]

    def run(self, inputs: Sequence[Floats]) -> Floats:
        """Outputs for one or more rows; `inputs` are in the file's order."""


def backend_format(backend: str) -> str:
    """The model format that a back end reads."""
    if backend not in BACKENDS:
        raise InputError(f"unknown back end {backend!r}: choose from {', '.join(BACKENDS)}")
    return "onnx" if backend.startswith("onnx") else "tflite"


def open_runner(
    model: bytes, model_format: str, *, backend: str | None = None, threads: int = 1, batched: bool = False
) -> Runner:
    """Load a model file. Only the interpreter that runs it is imported."""
    if not isinstance(threads, int) or not 1 <= threads <= MAX_THREADS:
        raise InputError(f"threads must be a whole number from 1 to {MAX_THREADS}, not {threads!r}")
    if backend is not None and backend_format(backend) != model_format:
        raise InputError(
            f"the back end {backend} cannot run a model in {model_format} format: "
            f"leave the back end out, or convert the model with --to {backend_format(backend)}"
        )
    if model_format == "onnx":
        from ecg_edge.inference.onnx_runner import OnnxRunner

        return OnnxRunner(model, backend=backend, threads=threads)
    from ecg_edge.inference.tflite_runner import TfliteRunner

    return TfliteRunner(model, backend=backend, threads=threads, batched=batched)
