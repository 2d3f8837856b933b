"""What the monitor's benchmarks share: reading a process's costs from Linux, and storing a result.

Run as a script, it only rewrites the manual's tables from the stored results.
"""

import json
import os
import platform
import sys
from pathlib import Path
from typing import Any

from ecg_edge.inference.processor import describe_processor
from ecg_edge.writers.atomic import write_file
from ecg_edge_bench.monitor_tables import PAGES, with_tables

ECG_EDGE = [sys.executable, "-m", "ecg_edge"]
RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parent.parent / "docs"


def resident_megabytes(process_id: int, *, peak: bool = False) -> float:
    status = Path(f"/proc/{process_id}/status").read_text()
    return int(status.partition("VmHWM:" if peak else "VmRSS:")[2].split()[0]) * 1024 / 1e6


def cpu_seconds(process_id: int) -> float:
    """User and system time of all the process's threads."""
    user, system = Path(f"/proc/{process_id}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def rewrite_pages() -> None:
    for page in (DOCS / name for name in PAGES):
        write_file(page, with_tables(page.read_text(encoding="utf-8"), RESULTS))


def finish(name: str, result: dict[str, Any], targets: dict[str, bool], *, store: bool) -> None:
    """Print the result, put it in results/NAME.json and the manual, and exit with 1 on a missed target."""
    hardware = f"{describe_processor()}, {os.cpu_count()} cores"
    content = {"hardware": hardware, "python": platform.python_version(), **result, "targets_met": targets}
    print(text := json.dumps(content, indent=1))
    if store:
        write_file(RESULTS / f"{name}.json", text + "\n")
        rewrite_pages()
    sys.exit(not all(targets.values()))


if __name__ == "__main__":
    rewrite_pages()
