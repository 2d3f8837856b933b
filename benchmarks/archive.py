"""What a cluster costs and gains: `analyze` on many short records, in one process and on Dask workers.

    python benchmarks/archive.py [--records N] [--write]

The records are generated and last 30 s, so that the overhead for each shows. The wall times need an idle
machine. Fails if any run's table differs. `--write` stores results/archive.json.
"""

import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import click
import psutil

from ecg_edge.synthetic import Stretch, generate
from ecg_edge_bench.loopback_cluster import loopback_cluster
from monitor_runs import ECG_EDGE, finish

RATE, SECONDS = 250, 30


def write_records(folder: Path, count: int) -> None:
    folder.mkdir()
    for number in range(count):
        scene = [Stretch("af" if number % 5 == 0 else "sinus", SECONDS, 55 + number % 50, "NNNNNNV")]
        samples = generate(scene, sampling_rate=RATE, seed=number).samples
        (200 * samples).astype("<i2").tofile(folder / f"{number}.dat")
        (folder / f"{number}.hea").write_text(f"{number} 1 {RATE}\n{number}.dat 16 200 12 0 0 0 0 II\n")


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    """Of the command, its own processes, and the scheduler and workers."""
    table: bytes


def cpu_seconds() -> float:
    """Used so far by this script's children, whether they have ended or still run."""
    own = psutil.Process()
    return sum(own.cpu_times()[2:4]) + sum(sum(child.cpu_times()[:2]) for child in own.children())


def timed_run(folder: Path, *options: str) -> Run:
    command = [*ECG_EDGE, "analyze", "records", "--table=table.csv", "-q", *options]
    started, used = time.perf_counter(), cpu_seconds()
    subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)
    seconds, cpu = time.perf_counter() - started, cpu_seconds() - used
    return Run(round(seconds, 2), round(cpu, 2), (folder / "table.csv").read_bytes())


@click.command(help=__doc__)
@click.option("--records", type=click.IntRange(2), default=1000)
@click.option("--write", is_flag=True)
def main(records: int, write: bool) -> None:
    with TemporaryDirectory() as name:
        folder = Path(name)
        write_records(folder / "records", records)
        runs = {"one_process": timed_run(folder, "-j1"), "two_processes": timed_run(folder, "-j2")}
        with loopback_cluster() as cluster:
            for label in ("one_worker", "two_workers"):
                cluster.add_workers(1)
                runs[label] = timed_run(folder, "--cluster", cluster.address)
        runs["skip_done"] = timed_run(folder, "--skip-done")
    if len({run.table for run in runs.values()}) > 1:
        sys.exit("the runs' tables differ")
    seconds = {label: run.seconds for label, run in runs.items()}
    cpu = {label: run.cpu_seconds for label, run in runs.items()}
    result = {
        "records": records,
        "record_seconds": SECONDS,
        "seconds": seconds,
        "cpu_seconds": cpu,
        "cpu_overhead_ms_per_record": round(1e3 * (cpu["one_worker"] - cpu["one_process"]) / records, 1),
        "overhead_ms_per_record": round(1e3 * (seconds["one_worker"] - seconds["one_process"]) / records, 1),
        "speedup_of_two_workers": round(seconds["one_worker"] / seconds["two_workers"], 2),
    }
    finish("archive", result, {}, store=write)


if __name__ == "__main__":
    main()
