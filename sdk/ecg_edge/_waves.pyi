import numpy as np
from numpy.typing import NDArray

ECG_WAVES_BEFORE: int
ECG_WAVES_TICKS: int
ECG_WAVES_STEPS: int
ECG_WAVES_CHANNELS: int
ECG_WAVES_LONGEST_RR: int
ECG_INTERVALS_PERIOD: int
ECG_ABSENT: int

def beat_inputs(
    padded: NDArray[np.int32], peaks: NDArray[np.int32], first: int, end: int, averaged: bool, /
) -> bytes: ...
def mark(inputs: NDArray[np.int8], shares: NDArray[np.uint8], /) -> bytes: ...
