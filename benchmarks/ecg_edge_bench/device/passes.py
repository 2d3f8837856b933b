"""A worker's two passes over a pack: its first minutes live, then every signal whole."""

import math
import zipfile
from pathlib import Path
from time import perf_counter
from typing import Any

from ecg_edge.analysis import analyze
from ecg_edge.dsp import denoise
from ecg_edge_bench.device.hardware import peak_megabytes
from ecg_edge_bench.device.live import measure_live
from ecg_edge_bench.device.outputs import Measures, Output
from ecg_edge_bench.device.pack import Pack, write_outputs
from ecg_edge_bench.device.seams import FloatCore
from ecg_edge_bench.device.signals import Signal


def _timed_analysis(signal: Signal, models: dict[str, Any]) -> tuple[Output, float]:
    start = perf_counter()
    analysis = analyze(signal.samples, signal.sampling_rate, **models)
    return Output.of(analysis), perf_counter() - start


def _float_analysis(signal: Signal, models: dict[str, Any]) -> tuple[Output, float, FloatCore]:
    core = FloatCore(signal.sampling_rate)
    with core.listening():
        denoise(signal.samples, signal.sampling_rate)
    start = perf_counter()
    core.filter()
    filtering = perf_counter() - start
    with core.answering():
        output, seconds = _timed_analysis(signal, models)
    return output, filtering + seconds, core


def measure_pack(path: Path, destination: Path, models: dict[str, Any], *, reference: bool) -> Measures:
    """Writes the outputs to `destination` as the run "core", and for the reference also as "float"."""
    pack = Pack(path)
    filters: Any = None
    if reference:
        from ecg_edge_bench.device.float_filters import float_filters

        filters = float_filters
    live, rate = pack.array("live", "samples"), pack.entries[0]["sampling_rate"]
    measures = measure_live(live, rate, models, filters)
    measures["live_megabytes"] = peak_megabytes()

    chosen = {f"{task}_model": model for task, model in models.items()}
    analyze(live, rate, **chosen)  # warms up the batched calls
    outputs: dict[str, list[Output]] = {"core": [], "float": []}
    spent = duration = energy = error = 0.0
    for index in range(len(pack.entries)):
        signal = pack.signal(index)
        output, seconds = _timed_analysis(signal, chosen)
        outputs["core"].append(output)
        if reference:
            output, seconds, core = _float_analysis(signal, chosen)
            outputs["float"].append(output)
            energy, error = energy + core.signal_energy, error + core.error_energy
        spent, duration = spent + seconds, duration + signal.duration
    measures |= {"file_speed": duration / spent, "file_megabytes": peak_megabytes()}
    if energy and error:
        measures["core_decibels"] = 10 * math.log10(energy / error)
    with zipfile.ZipFile(destination, "w") as archive:
        for run, each in outputs.items():
            write_outputs(archive, run, each)
    return measures
