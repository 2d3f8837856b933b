"""Peak memory of `ecg-edge analyze`, with every output, on a long recording and on one ten times as long.

python benchmarks/analyze_memory.py   # writes benchmarks/results/analyze_memory.json

The signal is generated: ten minutes of sinus rhythm, ectopy and AF at 360 Hz, repeated. Linux only.
"""

import json
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import click
import edfio
import numpy as np

from ecg_edge.synthetic import Stretch, generate
from monitor_runs import finish

RATE = 360
SCENE = [
    Stretch("sinus", 300, heart_rate=68),
    Stretch("sinus", 120, heart_rate=75, pattern="NNNNVNNNNS"),
    Stretch("af", 180, heart_rate=105),
]
MILLIVOLTS = generate(SCENE, sampling_rate=RATE).samples
COUNTS = np.round(200 * MILLIVOLTS).astype("<i2")
REPEATS_AN_HOUR = 6
# The peak that the kernel reports for a child starts at its parent's, so the child reports its own.
MEASURED_COMMAND = """
import atexit, pathlib, sys
from ecg_edge.commands.root import main
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(status.read_text().partition("VmHWM:")[2].split()[0]))
main(sys.argv[1:])
"""


def write_repeated(path: Path, header: bytes, body: bytes, repeats: int) -> Path:
    with path.open("wb") as file:
        file.writelines([header, *[body] * repeats])
    return path


def wfdb_record(folder: Path, repeats: int) -> Path:
    (folder / "long.hea").write_text(f"long 1 {RATE}\nlong.dat 16 200 12 0 0 0 0 II\n")
    return write_repeated(folder / "long.dat", b"", COUNTS.tobytes(), repeats)


def edf_file(folder: Path, repeats: int) -> Path:
    edf = edfio.Edf([edfio.EdfSignal(MILLIVOLTS, RATE, label="ECG", physical_dimension="mV")])
    data, size = edf.to_bytes(), edf.bytes_in_header_record
    header = data[:236] + b"%-8d" % (edf.num_data_records * repeats) + data[244:size]
    return write_repeated(folder / "long.edf", header, data[size:], repeats)


def text_with_times(folder: Path, repeats: int) -> Path:
    """Each repeat's stamps differ only in their leading digits, which makes them quick to write."""
    kilosecond = np.resize(COUNTS, 1000 * RATE)
    body = "".join(f"@{i / RATE:07.3f},{count}\n" for i, count in enumerate(kilosecond)).splitlines(
        keepends=True
    )
    with (folder / "long.csv").open("w") as file:
        file.write("time,ecg\n")
        for start in range(0, repeats * len(COUNTS), len(body)):
            file.write(
                "".join(body[: repeats * len(COUNTS) - start]).replace("@", str(start // len(body) or ""))
            )
    return folder / "long.csv"


def measure(write: Callable[[Path, int], Path], hours: float) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        path = write(Path(name), round(hours * REPEATS_AN_HOUR))
        outputs = [f"--{option}={name}/out/" for option in ("jsonl", "csv", "annotations", "report")]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        arguments = [sys.executable, "-c", MEASURED_COMMAND, "analyze", str(path), "--json", "-q", *outputs]
        line, kibibytes = subprocess.check_output(arguments, text=True).splitlines()
        after, summary = resource.getrusage(resource.RUSAGE_CHILDREN), json.loads(line)
        return {
            "hours": round(summary["duration"] / 3600, 2),
            "beats": sum(summary["beats"].values()),
            "peak_resident_mb": round(int(kibibytes) * 1024 / 1e6, 1),
            "cpu_seconds": round(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, 1),
            "report_mb": round(Path(name, "out", "long.html").stat().st_size / 1e6, 2),
        }


@click.command(help=__doc__)
@click.option("--hours", type=click.IntRange(2), default=24, help="Only a run of 24 is stored.")
def main(hours: int) -> None:
    pairs = {
        "WFDB": [measure(wfdb_record, hours), measure(wfdb_record, 10 * hours)],
        "EDF": [measure(edf_file, hours / 10), measure(edf_file, hours)],
        "text with a time column": [measure(text_with_times, hours / 10), measure(text_with_times, hours)],
    }
    runs = [run for pair in pairs.values() for run in pair]
    targets = {
        "under 150 MB": all(run["peak_resident_mb"] < 150 for run in runs),
        "ten times the length within 15% of the memory": all(
            long["peak_resident_mb"] < 1.15 * short["peak_resident_mb"] for short, long in pairs.values()
        ),
        "report under 5 MB": all(run["report_mb"] < 5 for run in runs),
    }
    finish("analyze_memory", {"runs": pairs}, targets, store=hours == 24)


if __name__ == "__main__":
    main()
