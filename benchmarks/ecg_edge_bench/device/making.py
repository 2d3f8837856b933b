"""The desktop's part: gathering signals and bundles into a pack, and running the reference on it."""

import json
import zipfile
from collections.abc import Callable, Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ecg_edge.errors import EcgEdgeError, MissingExtraError
from ecg_edge.model_spec import TASKS
from ecg_edge_bench.device.child import run_worker
from ecg_edge_bench.device.model_sets import ModelSet
from ecg_edge_bench.device.pack import REFERENCE_MEMBER, Archive, write_contents, write_outputs, write_signal
from ecg_edge_bench.device.report import Run
from ecg_edge_bench.device.runs import measure_run
from ecg_edge_bench.device.signals import Signal

# int8 is missing on purpose: calibrating it on the pack would be calibrating on the patients under test.
_PRECISIONS = (
    ("tflite", "dynamic"),
    ("tflite", "float16"),
    ("tflite", "none"),
    ("onnx", "float16"),
    ("onnx", "none"),
)


def check_reference_installed() -> None:
    if missing := [name for name in ("tensorflow", "keras", "scipy", "pywt") if not find_spec(name)]:
        raise MissingExtraError(
            f"the float reference needs {missing[0]}: in the ecg-edge folder, run pip install '.[train]'"
        )


def other_precisions(
    sets: list[ModelSet], keras: dict[str, Path], scratch: Path, progress: Callable[[str], None]
) -> tuple[list[ModelSet], list[str]]:
    """The new sets, and a note on each that could not be made."""
    present = {(each.format, each.precision.replace("float32", "none")) for each in sets}
    wanted = [pair for pair in _PRECISIONS if pair not in present]
    progress(f"converting the float models to {len(wanted)} more precisions")
    job = {"precisions": wanted, "bundles": sets[0].paths, "keras": keras, "folder": scratch}
    try:
        answer = run_worker(job, CUDA_VISIBLE_DEVICES="-1", TF_ENABLE_ONEDNN_OPTS="0", TMPDIR=str(scratch))
    except EcgEdgeError as error:
        return [], [f"No other precision could be made: {error}."]
    return [ModelSet.of(paths) for paths in answer["sets"]], answer["failed"]


def write_pack(path: Path, title: str, signals: Iterable[Signal], start: float, sets: list[ModelSet]) -> None:
    """A pack without a reference."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        entries = [write_signal(archive, index, signal) for index, signal in enumerate(signals)]
        members = [{task: f"models/{number}/{task}.ecgm" for task in TASKS} for number in range(len(sets))]
        for names, each in zip(members, sets, strict=True):
            for task in TASKS:
                archive.writestr(names[task], each.paths[task].read_bytes())
        write_contents(archive, {"title": title, "start": start, "signals": entries, "bundles": members})


def add_reference(path: Path, models: ModelSet, keras: dict[str, Path], threads: int, scratch: Path) -> None:
    """Run float Keras after the float filters and after the fixed-point core, and add both to the pack."""
    result = Archive(scratch / "reference.zip")
    job: dict[str, Any] = {"pack": path, "outputs": result.path, "bundles": models.paths, "keras": keras}
    run: Run = measure_run(job | {"threads": threads}, starts=1)
    run["name"] = f"reference, {'GPU' if run['accelerator'] else 'CPU'}"
    run["measures"]["model_kilobytes"] = sum(file.stat().st_size for file in keras.values()) / 1e3
    count = len(Archive(path).contents()["signals"])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        for name in ("float", "core"):
            write_outputs(archive, name, result.outputs(name, count))
        archive.writestr(REFERENCE_MEMBER, json.dumps(run, allow_nan=False))
