"""What an exporter hands to the parity gate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Candidate:
    content: bytes
    batched: bool
    operators: list[str]
    settings: dict[str, Any]
    notes: list[str]
    layer_losses: Callable[[Sequence[np.ndarray]], dict[str, float]]
    """Runs the file beside its float form, and gives the error that is added at each named tensor."""
