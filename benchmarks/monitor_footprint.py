"""The CPU time and memory of `ecg-edge monitor` on a live 360 Hz stream.

python benchmarks/monitor_footprint.py   # writes benchmarks/results/monitor_footprint.json

Each set-up reads its own `ecg-edge simulate` in real time and draws its live view on a pseudo-terminal.
CPU time is counted once start-up is over; memory is the peak of the whole run.
"""

import os
import select
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from monitor_runs import ECG_EDGE, cpu_seconds, finish, resident_megabytes

START_UP_SECONDS = 30
SETUPS = {
    "text": ("text", "--rate 360"),
    "ecg-edge": ("ecg-edge", ""),
    "ecg-edge --jsonl --record": ("ecg-edge", "--jsonl events.jsonl --record records"),
}


@contextmanager
def running(*arguments: str, **options: Any) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(
        [*ECG_EDGE, *arguments], stderr=subprocess.DEVNULL, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


def drain_screen(screen: int, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if select.select([screen], [], [], 0.1)[0]:
            os.read(screen, 1 << 16)


@click.command(help=__doc__)
@click.option("--seconds", type=click.IntRange(10), default=120)
def main(seconds: int) -> None:
    screen, terminal = os.openpty()
    monitors = {}
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        for name, (protocol, options) in SETUPS.items():
            simulator = stack.enter_context(
                running("simulate", "--protocol", protocol, stdout=subprocess.PIPE)
            )
            port = simulator.stdout.readline().strip() if simulator.stdout else ""
            monitor = running("monitor", port, *options.split(), stdout=terminal, cwd=folder)
            monitors[name] = stack.enter_context(monitor).pid
        drain_screen(screen, START_UP_SECONDS)
        before = {name: cpu_seconds(process_id) for name, process_id in monitors.items()}
        drain_screen(screen, seconds)
        rows = {
            name: {
                "percent_of_one_core": round(100 * (cpu_seconds(process_id) - before[name]) / seconds, 2),
                "peak_resident_mb": round(resident_megabytes(process_id, peak=True), 1),
            }
            for name, process_id in monitors.items()
        }
    targets = {
        "under 1% of one core": all(0 < row["percent_of_one_core"] < 1 for row in rows.values()),
        "under 60 MB resident": all(row["peak_resident_mb"] < 60 for row in rows.values()),
    }
    finish("monitor_footprint", {"seconds": seconds, "setups": rows}, targets, store=seconds == 120)


if __name__ == "__main__":
    main()
