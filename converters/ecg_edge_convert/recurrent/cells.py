"""SimpleRNN, GRU and LSTM cells, written once for NumPy and for graph builders to run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

ACTIVATIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "tanh": np.tanh,
    "sigmoid": lambda values: 0.5 + 0.5 * np.tanh(0.5 * values),
    "relu": lambda values: np.maximum(values, 0),
    "hard_sigmoid": lambda values: np.clip(values / 6 + 0.5, 0, 1),
    "keras_2_hard_sigmoid": lambda values: np.clip(values / 5 + 0.5, 0, 1),
    "linear": lambda values: values,
}
HARD_SIGMOID_SLOPES = {"hard_sigmoid": 1 / 6, "keras_2_hard_sigmoid": 1 / 5}
KINDS = {1: "RNN", 3: "GRU", 4: "LSTM"}
"""The kind of cell that has each number of gates."""


class Arithmetic(Protocol):
    """The operations that a cell is made of.

    NumPy computes them, and a graph builder emits operators for them.

    `name` identifies a result, so that its range can be measured in the one and looked up in the other.
    """

    def dense(self, name: str, values: Any, kernel: np.ndarray, bias: np.ndarray | None) -> Any: ...
    def combine(self, name: str, kind: str, left: Any, right: Any) -> Any: ...
    def activate(self, name: str, activation: str, values: Any) -> Any: ...
    def split(self, values: Any, sizes: Sequence[int]) -> list[Any]: ...
    def update_memory(self, keep_gate: Any, memory: Any, added: Any, activation: str) -> tuple[Any, Any]:
        """An LSTM's next memory, `keep_gate * memory + added`, and its activation.

        The memory may be in any form, since only this method reads it.
        """


@dataclass(frozen=True, eq=False)
class Cell:
    """One direction of one recurrent layer, with Keras's gate order. It starts from a zero state."""

    kernel: np.ndarray
    recurrent_kernel: np.ndarray
    bias: np.ndarray
    recurrent_bias: np.ndarray | None = None
    """Present exactly for a GRU that resets after its matrix product."""
    activation: str = "tanh"
    gate_activation: str = "sigmoid"

    @property
    def units(self) -> int:
        return len(self.recurrent_kernel)

    @property
    def kind(self) -> str:
        return KINDS[len(self.bias) // self.units]

    @property
    def state_names(self) -> tuple[str, ...]:
        """The first state is the output."""
        return ("hidden", "memory") if self.kind == "LSTM" else ("hidden",)

    def project(self, arithmetic: Arithmetic, inputs: Any) -> Any:
        """The inputs' share of the gates, which needs no state and so runs for many steps at once."""
        return arithmetic.dense("projected", inputs, self.kernel, self.bias)

    def step(self, arithmetic: Arithmetic, projected: Any, states: Sequence[Any]) -> list[Any]:
        """The next states, from one step of `project`'s result and the present states."""
        if self.kind == "GRU":
            return [self._gru_step(arithmetic, projected, states[0])]
        total = arithmetic.combine(
            "total", "ADD", projected, arithmetic.dense("recurrent", states[0], self.recurrent_kernel, None)
        )
        if self.kind == "RNN":
            return [arithmetic.activate("hidden", self.activation, total)]
        input_gate, keep_gate, candidate, output_gate = arithmetic.split(total, [self.units] * 4)
        input_gate, keep_gate, output_gate = (
            arithmetic.activate("gate", self.gate_activation, gate)
            for gate in (input_gate, keep_gate, output_gate)
        )
        added = arithmetic.combine(
            "added", "MUL", input_gate, arithmetic.activate("candidate", self.activation, candidate)
        )
        memory, activated = arithmetic.update_memory(keep_gate, states[1], added, self.activation)
        return [arithmetic.combine("hidden", "MUL", output_gate, activated), memory]

    def _gru_step(self, arithmetic: Arithmetic, projected: Any, hidden: Any) -> Any:
        parts = [2 * self.units, self.units]
        for_gates, for_candidate = arithmetic.split(projected, parts)
        if self.recurrent_bias is not None:
            recurrent = arithmetic.dense("recurrent", hidden, self.recurrent_kernel, self.recurrent_bias)
            recurrent_gates, recurrent_candidate = arithmetic.split(recurrent, parts)
        else:
            recurrent_gates = arithmetic.dense(
                "recurrent", hidden, self.recurrent_kernel[:, : parts[0]], None
            )
        gates = arithmetic.activate(
            "gate", self.gate_activation, arithmetic.combine("total", "ADD", for_gates, recurrent_gates)
        )
        keep_gate, reset = arithmetic.split(gates, [self.units] * 2)
        if self.recurrent_bias is not None:
            past = arithmetic.combine("past", "MUL", reset, recurrent_candidate)
        else:
            cleared = arithmetic.combine("cleared", "MUL", reset, hidden)
            past = arithmetic.dense("past", cleared, self.recurrent_kernel[:, parts[0] :], None)
        candidate = arithmetic.activate(
            "candidate", self.activation, arithmetic.combine("sum", "ADD", for_candidate, past)
        )
        kept = arithmetic.combine(
            "kept", "MUL", keep_gate, arithmetic.combine("change", "SUB", hidden, candidate)
        )
        # This equals keep_gate * hidden + (1 - keep_gate) * candidate, with one product fewer.
        return arithmetic.combine("hidden", "ADD", candidate, kept)


class NumpyArithmetic:
    """Runs cells in float.

    By name, `peaks` keeps each result's largest magnitude and `moments` each dense input's second moments.
    `memory_peaks` has an LSTM's largest memory for each of its units.
    """

    def __init__(self) -> None:
        self.peaks: dict[str, float] = {}
        self.moments: dict[str, np.ndarray] = {}
        self.memory_peaks = np.zeros(1)

    def _record_peak(self, name: str, values: np.ndarray) -> np.ndarray:
        self.peaks[name] = max(self.peaks.get(name, 0.0), float(np.abs(values).max()))
        return values

    def dense(self, name: str, values: Any, kernel: np.ndarray, bias: np.ndarray | None) -> Any:
        exact = values.astype(np.float64)
        self.moments[name] = self.moments.get(name, 0) + exact.T @ exact
        return self._record_peak(name, values @ kernel if bias is None else values @ kernel + bias)

    def combine(self, name: str, kind: str, left: Any, right: Any) -> Any:
        operation: np.ufunc = {"ADD": np.add, "SUB": np.subtract, "MUL": np.multiply}[kind]
        return self._record_peak(name, operation(left, right))

    def activate(self, name: str, activation: str, values: Any) -> Any:
        return self._record_peak(name, ACTIVATIONS[activation](values))

    def split(self, values: Any, sizes: Sequence[int]) -> list[Any]:
        return np.split(values, np.cumsum(sizes)[:-1], axis=-1)

    def update_memory(self, keep_gate: Any, memory: Any, added: Any, activation: str) -> tuple[Any, Any]:
        memory = self._record_peak("memory", keep_gate * memory + added)
        self.memory_peaks = np.maximum(self.memory_peaks, np.abs(memory).max(axis=0))
        return memory, self.activate("activated", activation, memory)

    def run(self, cell: Cell, sequence: np.ndarray) -> np.ndarray:
        """(steps, batch, features) to (steps, batch, units)."""
        states = [np.zeros((sequence.shape[1], cell.units), np.float32) for _ in cell.state_names]
        outputs = []
        for inputs in sequence:
            states = cell.step(self, cell.project(self, inputs), states)
            outputs.append(states[0])
        return np.stack(outputs)
