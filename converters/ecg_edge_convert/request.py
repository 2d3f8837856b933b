"""What to convert and how, checked before TensorFlow is imported."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ecg_edge.errors import InputError

ACTIVATIONS = ("8", "mixed", "16")
C_SUFFIXES = (".h", ".c", ".cc", ".cpp")


@dataclass(frozen=True)
class Target:
    """What suits a device: its default format, the formats that it can run, and its default for ONNX."""

    to: str
    formats: tuple[str, ...]
    onnx_quantize: str
    portable: bool
    """Whether TFLite operators are held to the versions of tflite-runtime 2.14."""


TARGETS = {
    "pi64": Target("tflite", ("tflite", "onnx"), "none", portable=False),
    "pi32": Target("tflite", ("tflite",), "none", portable=True),
    "jetson": Target("onnx", ("onnx", "tflite"), "float16", portable=False),
}
_ANY_TARGET = Target("tflite", ("tflite", "onnx"), "none", portable=True)


@dataclass(frozen=True)
class ConversionRequest:
    """The options of `ecg-edge convert`, under the same names."""

    model: Path
    output: Path
    to: str = ""
    quantize: str = ""
    target: str | None = None
    activations: str | None = None
    min_agreement: float = 0.99
    calibration: tuple[Path, ...] = ()
    check: tuple[Path, ...] = ()
    data: Path | None = None
    recording_rate: float | None = None
    channel: str | None = None
    description: dict[str, Any] = field(default_factory=dict)
    """The keys of a spec file: task, classes, rate, window and so on."""
    keep_output: int | None = None
    layers: tuple[Path, ...] = ()
    allow_code: bool = False

    @property
    def suffix(self) -> str:
        return self.output.suffix.lower()

    @property
    def micro(self) -> bool:
        """Whether the output is a C array for TFLite Micro."""
        return self.suffix in C_SUFFIXES

    @property
    def portable(self) -> bool:
        return TARGETS.get(self.target or "", _ANY_TARGET).portable

    def activation_choices(self, *, recurrent: bool) -> tuple[str, ...]:
        """The widths of activations to try, narrowest first.

        A recurrent model skips "8": beside its loop, 16-bit layers cost little, and attention needs them.
        """
        return (self.activations,) if self.activations else ACTIVATIONS[recurrent:]

    def resolved(self) -> "ConversionRequest":
        """Fill in the format and the quantisation, and refuse choices that do not go together."""
        implied = {".ecgm": "", ".onnx": "onnx", ".tflite": "tflite"} | dict.fromkeys(C_SUFFIXES, "tflite")
        if self.suffix not in implied:
            raise InputError(
                f"cannot tell what {self.output} should be: end its name in {', '.join(implied)}"
            )
        target = TARGETS.get(self.target or "", _ANY_TARGET)
        to = self.to or implied[self.suffix] or target.to
        quantize = self.quantize or ("int8" if to == "tflite" else target.onnx_quantize)
        if implied[self.suffix] not in ("", to):
            raise InputError(f"--to {to} cannot be written as {self.suffix}: end the name in .{to} or .ecgm")
        if to not in target.formats:
            raise InputError(f"ONNX Runtime has no wheel for --target {self.target}: use --to tflite")
        if (to, quantize) == ("onnx", "dynamic"):
            raise InputError("--quantize dynamic is for TFLite: for ONNX choose int8, float16 or none")
        if self.micro and quantize in ("dynamic", "float16"):
            raise InputError(f"TFLite Micro cannot run --quantize {quantize}: choose int8 or none")
        if self.activations and quantize != "int8":
            raise InputError(f"--activations needs --quantize int8, not {quantize}")
        for path in (self.model, *self.layers):
            if not path.exists():
                raise InputError(f"{path} does not exist")
        return replace(self, to=to, quantize=quantize)
