"""The trainings behind the table, and the files that each leaves in the work folder."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from ecg_edge.errors import EcgEdgeError


@dataclass(frozen=True)
class PaperRun:
    """One training of a recipe. `published` and `target` are values of `measure`, from 0 to 1."""

    name: str
    recipe: str
    settings: tuple[str, ...] = ()
    preset: str | None = None
    measure: str = "accuracy"
    published: float | None = None
    target: float | None = None
    variant: str = ""
    """How it differs from the method's own run. Only a run that does not differ is converted and shipped."""
    patient_wise: bool = False
    """Whether it is trained a second time, on the default models' patients."""


def _treg(name: str, variant: str, published: float | None, *settings: str) -> PaperRun:
    return PaperRun(f"bilstm-treg-{name}", "bilstm-treg", settings, published=published, variant=variant)


RUNS = (
    PaperRun("bilstm-treg", "bilstm-treg", published=0.9932, target=0.992, patient_wise=True),
    _treg("none", "unregularised", 0.9918, "regularizer=none"),
    _treg("l1", "L1", 0.9926, "regularizer=l1"),
    _treg("l2", "L2", 0.9923, "regularizer=l2"),
    _treg("strong", "tree penalty × 30", None, "strength=30"),
    _treg("key-samples", "the paper's 10 key samples", 0.9845, "samples=paper"),
    PaperRun(
        "bilstm-attention", "bilstm-attention", (), "small", published=0.9949, target=0.991, patient_wise=True
    ),
    PaperRun("bilstm-attention-1lead", "bilstm-attention", ("leads=1",), "small", patient_wise=True),
    PaperRun("t-gru", "t-gru", published=0.9831, target=0.983, patient_wise=True),
    PaperRun("dcnn-bilstm", "dcnn-bilstm", (), "small", "challenge_score", published=0.875, target=0.80),
    PaperRun("spectral-bilstm", "spectral-bilstm", measure="balanced_accuracy", published=0.941, target=0.92),
)
PUBLISHED_PARTS = {"the GRU alone": 0.9752, "the tree alone": 0.9667}
"""The accuracy that t-gru's paper gives for each of its parts."""


def _run_unless_present(path: Path, *arguments: object) -> Path:
    """The output of an `ecg-edge` command, which is run unless the file is there already."""
    if not path.exists():
        command = [sys.executable, "-m", "ecg_edge", *map(str, arguments), "-o", str(path)]
        if subprocess.run(command, stdout=sys.stderr, check=False).returncode:
            raise EcgEdgeError(f"{path} could not be made: mend the error above and run this again")
    return path


def trained(run: PaperRun, data: Path, work: Path, *, patient_wise: bool = False) -> Path:
    """The path of the run's Keras model, which is trained unless `work` has it already."""
    settings = [*run.settings, *["split=patients"] * patient_wise]
    options = [*(["--preset", run.preset] if run.preset else []), *(f"--set={each}" for each in settings)]
    path = work / f"{run.name}{'-patients' * patient_wise}.keras"
    return _run_unless_present(path, "train", run.recipe, "--data", data, *options)


def converted(model: Path, to: str, quantize: str = "int8") -> Path:
    """The path of a bundle of `model`, which is converted unless it is there already.

    It is named as a shipped bundle is. All activations are 16-bit, so that the methods are compared on equal
    terms.
    """
    name = model.stem + "-onnx" * (to == "onnx")
    options = ["--to", to, "--quantize", quantize, *["--activations", "16"] * (quantize == "int8")]
    return _run_unless_present(model.with_name(f"{name}.ecgm"), "convert", model, *options, "--name", name)
