"""CPU time and peak memory of a live Analyzer, pushed 0.2 s at a time, beside another checkout's.

    python benchmarks/live_cost.py --against ../release [--store]

The other checkout must have its C code built in place. Each runs its own default models, in a fresh
process, in turns. The exit status is 1 if a target is missed.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np

import ecg_edge
from ecg_edge_bench.device.hardware import describe_hardware
from ecg_edge_bench.speed.tables import store_result

RESULTS = Path(__file__).with_name("results")
PAGE = Path(__file__).parents[1] / "docs/benchmarks.md"
RECORDS = ("101", "108", "203", "208")  # of DS1: clean, noisy, irregular and ectopic
SECONDS, PUSH_SECONDS, ROUNDS = 600, 0.2, 3
MOST_RATIO, MOST_MEGABYTES = 0.1, 40

# The peak is read from /proc, since getrusage would count the memory of the parent process too.
RUN = """
import json, re, sys, time
import numpy as np
from ecg_edge import Analyzer

spent, step = 0.0, int(sys.argv[1])
for path in sys.argv[2:]:
    samples, analyzer = np.load(path), Analyzer(360)
    began = time.process_time()
    for first in range(0, len(samples), step):
        analyzer.push(samples[first : first + step])
    spent += time.process_time() - began
    del samples, analyzer
print(json.dumps([spent, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024]))
"""


@click.command(help=__doc__)
@click.option("--against", type=click.Path(exists=True, file_okay=False, path_type=Path), required=True)
@click.option("--data", type=click.Path(exists=True, path_type=Path), envvar="ECG_EDGE_DATA", required=True)
@click.option("--store", is_flag=True, help="Rewrite the result and its table. The other must be 07cd673.")
def main(against: Path, data: Path, store: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{name}.npy") for name in RECORDS]
        for name, path in zip(RECORDS, paths, strict=True):
            np.save(path, ecg_edge.read(data / "mitdb" / name).samples[: SECONDS * 360])

        def measure(checkout: Path) -> list[float]:
            environment = {**os.environ, "PYTHONPATH": str(checkout / "sdk"), "OPENBLAS_NUM_THREADS": "1"}
            command = [sys.executable, "-c", RUN, str(round(PUSH_SECONDS * 360)), *map(str, paths)]
            return list(json.loads(subprocess.check_output(command, env=environment)))

        rounds = [[measure(Path(__file__).parents[1]), measure(against)] for _ in range(ROUNDS)]
    ours, theirs = np.min(rounds, axis=0)
    results = {"hardware": describe_hardware()}
    for name, (seconds, megabytes) in (("this", ours), ("other", theirs)):
        each = seconds * PUSH_SECONDS / SECONDS / len(RECORDS)
        click.echo(f"{name:6}{1e6 * each:8.1f} µs a push{megabytes:7.1f} MB")
        results[name] = {"microseconds": 1e6 * each, "megabytes": megabytes}
    if store:
        store_result("live_cost", results, RESULTS, PAGE)
    click.echo(f"ratio {ours[0] / theirs[0]:8.3f}")
    sys.exit(bool(ours[0] / theirs[0] > MOST_RATIO or ours[1] > MOST_MEGABYTES))


if __name__ == "__main__":
    main()
