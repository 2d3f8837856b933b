"""Seven days of signal through a pseudo-terminal to `ecg-edge monitor`, as fast as it will take them.

python benchmarks/monitor_soak.py            # writes benchmarks/results/monitor_soak.json
python benchmarks/monitor_soak.py --days 0.2

One generated scene repeats, so every beat's true time is known, and any drift shows against the scene.
"""

import itertools
import json
import subprocess
import tempfile
import threading
from collections import Counter
from pathlib import Path

import click
import numpy as np

from ecg_edge.synthetic import Stretch, generate
from ecg_edge_bridge.protocols.native import NativeEncoder
from ecg_edge_bridge.sources.simulator import Simulator
from monitor_runs import ECG_EDGE, cpu_seconds, finish, resident_megabytes

RATE = 250  # not the core's 360 Hz, so that the resampler is part of the test
SCENE = (
    Stretch("sinus", 200, heart_rate=66),
    Stretch("sinus", 100, heart_rate=75, pattern="NNNV"),
    Stretch("lead_off", 10),
    Stretch("af", 180, heart_rate=100),
    Stretch("gap", 5),
    Stretch("sinus", 105, heart_rate=66),
)
SCENE_SECONDS = 600
WARM_UP_SECONDS = 3600
MATCH_SECONDS = 0.05


@click.command(help=__doc__)
@click.option("--days", type=click.FloatRange(0.1), default=7.0)
def main(days: float) -> None:
    scene, repeats = generate(SCENE, sampling_rate=RATE), round(days * 86_400 / SCENE_SECONDS)
    encoder = NativeEncoder(RATE)
    encoder.samples_per_frame = 120  # fewer frames, so that the run takes minutes
    simulator = Simulator(
        itertools.repeat((scene.samples, scene.lead_off), repeats), RATE, encoder, speed=1e9
    )
    threading.Thread(target=simulator.play, daemon=True).start()
    errors = np.full((repeats, len(scene.beat_times)), np.nan)
    memory: list[float] = []
    breaks: Counter[tuple[str, float]] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        command = [*ECG_EDGE, "monitor", simulator.path, "--quiet", "--jsonl", "-", "--record", folder]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as monitor:
            for event in map(json.loads, monitor.stdout or ()):
                repeat, offset = divmod(event.get("time", 0), SCENE_SECONDS)
                if event["type"] == "beat":
                    nearest = np.abs(scene.beat_times - offset).argmin()
                    if abs(error := offset - scene.beat_times[nearest]) < MATCH_SECONDS:
                        errors[int(repeat), nearest] = error
                    if len(memory) <= repeat < repeats - 3:  # at the very end the process may be gone
                        memory.append(resident_megabytes(monitor.pid))
                        cpu_used = cpu_seconds(monitor.pid)
                elif event.get("label") in ("gap", "lead_off"):
                    breaks[event["label"], round(offset, 3)] += 1
        headers = [path.read_text().split() for path in Path(folder).glob("*.hea")]
    settled, tenth = memory[WARM_UP_SECONDS // SCENE_SECONDS :], max(1, repeats // 10)
    drift = np.nanmean(errors[-tenth:]) - np.nanmean(errors[1 : 1 + tenth])
    result = {
        "days": days,
        "signal": f"generated, {RATE} Hz, ecg-edge protocol, with --jsonl and --record",
        "cpu_seconds": cpu_used,
        "resident_mb_after_first_hour": {"least": round(min(settled), 2), "most": round(max(settled), 2)},
        "resident_mb_by_day": [
            round(value, 2) for value in memory[WARM_UP_SECONDS // SCENE_SECONDS :: 86_400 // SCENE_SECONDS]
        ],
        "summary_duration": event["duration"],
        "records": len(headers),
        "recorded_seconds": sum(int(header[3]) for header in headers) / RATE,
        "beats_generated": errors.size,
        "beats_matched": int(np.isfinite(errors).sum()),
        "worst_beat_error_ms": round(1000 * float(np.nanmax(np.abs(errors))), 2),
        "drift_first_to_last_tenth_ms": round(1000 * float(drift), 4),
        "breaks_by_time_in_scene": {f"{label} at {time}": count for (label, time), count in breaks.items()},
    }
    targets = {
        "memory flat to 2 MB": max(settled) - min(settled) <= 2,
        "no sample lost": event["duration"] == result["recorded_seconds"] == repeats * SCENE_SECONDS,
        "beats drift under 0.1 ms": bool(abs(drift) < 1e-4 and np.isfinite(errors[-1]).mean() > 0.98),
        "breaks at their exact times": breaks == {("lead_off", 300): repeats, ("gap", 490): repeats},
    }
    finish("monitor_soak", result, targets, store=days == 7)


if __name__ == "__main__":
    main()
