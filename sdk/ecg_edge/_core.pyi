import numpy as np
from numpy.typing import NDArray

ECG_BLOCK: int
ECG_SAMPLE_MAX: int
ECG_DENOISE_DELAY: int
ECG_CORE_DELAY: int
ECG_SEGMENT_LENGTH: int
ECG_SEGMENT_BEFORE: int
ECG_SEGMENT_AFTER: int
ECG_CHANNELS: int
ECG_MEASURES: int

def new_core(inputs: int, ticks: int, /) -> bytearray: ...
def run_core(
    state: bytearray, samples: NDArray[np.float64], offset: float, scale: float, finish: bool, /
) -> tuple[bytes, int, bytes, int, int]: ...
def resample(samples: NDArray[np.int32], inputs: int, outputs: int, output: NDArray[np.int32], /) -> None: ...
def shrink(samples: NDArray[np.int32], thresholds: tuple[int, int, int], /) -> None: ...
def new_segmenter() -> bytearray: ...
def segment(
    state: bytearray, signal: NDArray[np.int32], peaks: NDArray[np.int32], timings: NDArray[np.int32], /
) -> bytes: ...
def extremes(samples: NDArray[np.float64], width: int, /) -> bytes: ...
