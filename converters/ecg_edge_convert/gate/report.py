"""The outcome of a conversion, and how it is printed."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from ecg_edge_convert.gate.parity import MAX_F1_LOSS, Parity

_ACTIVATION_WORDS = {
    "8": "8-bit activations",
    "mixed": "8-bit convolutions and wider activations after them",
    "16": "wide activations throughout",
}


@dataclass(frozen=True)
class ConversionReport:
    format: str
    quantization: str
    settings: dict[str, Any]
    operators: list[str]
    size: int
    """Bytes of the model file."""
    calibration: str | None
    check: str
    parity: Parity
    min_agreement: float
    backend: str
    latency: float
    """Median seconds for one row, on one thread."""
    hardware: str
    notes: list[str] = field(default_factory=list)
    worst_layers: list[tuple[str, float]] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return self.parity.agreement >= self.min_agreement and math.isfinite(self.parity.largest_error)

    def to_dict(self) -> dict[str, Any]:
        return {"passed": self.passed, **asdict(self)}

    def failure(self, *, activations_fixed: bool = True) -> str:
        """Why the gate failed, and what to try.

        Wider activations are advised only if the user fixed them, since otherwise they have been tried
        already.
        """
        layers = ", ".join(name for name, _ in self.worst_layers)
        blame = f"; the layers that lose most are {layers}" if layers else ""
        remedy = {
            "int8": "calibrate on data like the check's, or use --quantize float16",
            "none": "the conversion itself is at fault, so try the other format",
        }.get(self.quantization, "use --quantize none")
        if activations_fixed and self.settings.get("activations") in ("8", "mixed"):
            remedy = f"try --activations 16, {remedy}"
        cause = f"label agreement is {self.parity.agreement:.2%}, under {100 * self.min_agreement:g}%"
        if not math.isfinite(self.parity.largest_error):
            cause = "the converted model gives NaN or infinity"
        return f"{cause}, so nothing was written{blame}: {remedy}"

    def lines(self) -> list[str]:
        parity, activations = self.parity, _ACTIVATION_WORDS.get(self.settings.get("activations", ""))
        facts = {
            "format": ", ".join(
                filter(None, [self.format, self.quantization.replace("none", "float"), activations])
            ),
            "calibration": self.calibration,
            "checked on": self.check,
            "agreement": f"{parity.agreement:.2%} of labels (at least {100 * self.min_agreement:g}% needed)",
            "largest error": f"{parity.largest_error:.3g} (mean {parity.mean_error:.2g})",
            "size": f"{self.size:,} bytes",
            "latency": f"{1e3 * self.latency:.3f} ms a row on {self.backend}, one thread of {self.hardware}",
        }
        lines = [f"{name:<15}{value}" for name, value in facts.items() if value]
        lines += ["", *self._class_table()]
        if self.worst_layers:
            lines += ["", "layers that lose most (error added, as a share of the signal):"]
            lines += [f"  {loss:7.2%}  {name}" for name, loss in self.worst_layers]
        return lines + [f"note: {note}" for note in self.notes]

    def _class_table(self) -> list[str]:
        def shown(value: float | None, style: str) -> str:
            return "-" if value is None else format(value, style)

        labelled = self.parity.classes[0].cases is not None
        width = max(len(name) for name in ("class", *(entry.name for entry in self.parity.classes)))
        rows = [["class", "rows", "agreement", "true cases", "float F1", "F1", "F1 loss", ""]]
        for entry in self.parity.classes:
            scores = [shown(entry.float_f1, ".4f"), shown(entry.f1, ".4f"), shown(entry.f1_loss, "+.4f")]
            flag = f"over {MAX_F1_LOSS}" if entry.loses_too_much else ""
            rows.append(
                [entry.name, str(entry.rows), shown(entry.agreement, ".2%"), str(entry.cases), *scores, flag]
            )
        columns = slice(1, None if labelled else 3)
        return [
            (row[0].ljust(width) + "".join(cell.rjust(12) for cell in row[columns])).rstrip() for row in rows
        ]
