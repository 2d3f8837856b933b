"""TFLite models on LiteRT or on its predecessor, tflite-runtime."""

from collections.abc import Sequence
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from ecg_edge.errors import EcgEdgeError, InputError
from ecg_edge.inference.backends import Floats
from ecg_edge.inference.native_log import without_lines
from ecg_edge.printable import printable

INTERPRETERS = {"litert": "ai_edge_litert", "tflite-runtime": "tflite_runtime"}
_INSTALL = {"litert": "pip install ai-edge-litert", "tflite-runtime": "pip install tflite-runtime 'numpy<2'"}
BATCH_ROWS = 32
_BATCH_INPUT_VALUES = 1 << 17  # long windows gain nothing from a batch, and their activations cost memory


def import_interpreter(backend: str | None) -> tuple[str, Any]:
    """The name and Interpreter class of the back end asked for, or else of the first that is installed."""
    wanted = [backend] if backend else list(INTERPRETERS)
    name = next((name for name in wanted if find_spec(INTERPRETERS[name])), None)
    if name is None:
        remedy = ", or ".join(_INSTALL[name] for name in wanted)
        raise EcgEdgeError(f"the TFLite interpreter {' or '.join(wanted)} is not installed: run {remedy}")
    if name == "tflite-runtime" and int(np.__version__.split(".")[0]) >= 2:
        raise EcgEdgeError(
            f"tflite-runtime was built for NumPy 1 and cannot run with NumPy {np.__version__}: "
            f"run pip install 'numpy<2', or {_INSTALL['litert']}"
        )
    try:
        return name, import_module(f"{INTERPRETERS[name]}.interpreter").Interpreter
    except (ImportError, OSError) as error:
        raise EcgEdgeError(
            f"{name} does not load ({error}): run {_INSTALL[name]} --force-reinstall"
        ) from error


def quantize(values: Floats, details: dict[str, Any]) -> np.ndarray:
    """Values as the input tensor with these details takes them. Integers saturate."""
    scale, zero_point = details["quantization"]
    if not scale:
        return values.astype(details["dtype"], copy=False)
    low, high = _limits(details["dtype"])
    steps = np.maximum(values, np.float32((low - zero_point) * scale))
    np.minimum(steps, np.float32((high - zero_point) * scale), out=steps)
    steps /= np.float32(scale)
    np.rint(steps, out=steps)
    steps += zero_point
    return steps.astype(details["dtype"])


@cache
def _limits(dtype: Any) -> tuple[int, int]:
    return np.iinfo(dtype).min, np.iinfo(dtype).max


class TfliteRunner:
    """Keeps one interpreter for single rows and one for full batches, so that neither is ever resized."""

    def __init__(self, model: bytes, *, backend: str | None, threads: int, batched: bool) -> None:
        self.backend, self._interpreter_class = import_interpreter(backend)
        self._model, self._threads = model, threads
        self._interpreters = {1: self._allocate(1)}
        self._inputs = self._interpreters[1].get_input_details()
        self._output = self._interpreters[1].get_output_details()[0]
        self.input_shapes = [tuple(map(int, details["shape"][1:])) for details in self._inputs]
        self.output_shape = tuple(map(int, self._output["shape"][1:]))
        values = sum(int(np.prod(shape)) for shape in self.input_shapes)
        self._batch_rows = min(BATCH_ROWS, max(1, _BATCH_INPUT_VALUES // max(values, 1))) if batched else 1

    def _allocate(self, rows: int) -> Any:
        try:
            with without_lines(b"XNNPACK delegate"):
                interpreter = self._interpreter_class(model_content=self._model, num_threads=self._threads)
                if rows > 1:
                    for details in interpreter.get_input_details():
                        interpreter.resize_tensor_input(details["index"], [rows, *details["shape"][1:]])
                interpreter.allocate_tensors()
        except (ValueError, RuntimeError) as error:
            raise InputError(
                f"{self.backend} cannot load the model ({printable(' '.join(str(error).split()))}): "
                "convert it again with --target set to this device"
            ) from error
        return interpreter

    def run(self, inputs: Sequence[Floats]) -> Floats:
        count = len(inputs[0])
        outputs = np.empty((count, *self.output_shape), np.float32)
        feeds = [
            (entry["index"], quantize(values, entry))
            for entry, values in zip(self._inputs, inputs, strict=True)
        ]
        start = 0
        while start < count:
            rows = self._batch_rows if count - start >= self._batch_rows else 1
            if rows not in self._interpreters:
                self._interpreters[rows] = self._allocate(rows)
            interpreter = self._interpreters[rows]
            try:
                for index, values in feeds:
                    interpreter.set_tensor(index, values[start : start + rows])
                interpreter.invoke()
                outputs[start : start + rows] = interpreter.get_tensor(self._output["index"])
            except (ValueError, RuntimeError) as error:
                raise EcgEdgeError(f"{self.backend} failed to run the model: {error}") from error
            start += rows
        scale, zero_point = self._output["quantization"]
        if scale:
            outputs -= zero_point
            outputs *= scale
        return outputs
