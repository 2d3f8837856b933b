"""Boots the output of `convert --to c` under qemu, feeds it real records, and compares with the desktop.

\b
python benchmarks/microcontroller.py [--seconds 300] [--model BUNDLE] [--store]

Fails unless every event is the same, character for character, and the build takes at most 400 KB of flash and
96 KB of RAM. Without --data or ECG_EDGE_DATA, it uses a generated signal.

On Debian, install cmake, gcc-arm-none-eabi, libnewlib-arm-none-eabi, gcc-riscv64-unknown-elf,
picolibc-riscv64-unknown-elf, qemu-system-arm and qemu-system-misc.
"""

import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from difflib import unified_diff
from pathlib import Path
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray

import ecg_edge
from ecg_edge.bundle import find_bundle, read_bundle
from ecg_edge.events import SummaryEvent
from ecg_edge_bench.device.signals import generated_signal
from ecg_edge_bench.speed.tables import store_result
from ecg_edge_convert.c.library import write_library

HARNESS = Path(__file__).parents[1] / "firmware_bridge/firmware/emulated"
RESULTS = Path(__file__).with_name("results")
PAGE = Path(__file__).parents[1] / "docs/microcontroller.md"
# Training records, and the second to start from: ventricular beats at 360 Hz, AF, 128 Hz, and VF at 250 Hz.
RECORDS = {"mitdb/208": 0, "mitdb/201": 0, "svdb/803": 0, "vfdb/418": 360}
LOST, LEAD_OFF = -(2**31), -(2**31) + 1
EVENTS_OF = {"review": "correction", "waves": "intervals"}
LIMITS = {"flash_bytes": 400 * 1024, "ram_bytes": 96 * 1024}
WARNINGS = "-std=c99 -pedantic -Wall -Wextra -Werror"


@dataclass(frozen=True)
class Board:
    tools: str
    flags: str
    flash_start: int
    ram_start: int
    emulator: str


BOARDS = {
    "Cortex-M4": Board(
        "arm-none-eabi", "-mcpu=cortex-m4 -mthumb", 0, 0x2000_0000, "qemu-system-arm -M mps2-an386"
    ),
    "RV32IMC": Board(
        "riscv64-unknown-elf",
        "-march=rv32imc -mabi=ilp32",
        0x8000_0000,
        0x8020_0000,
        "qemu-system-riscv32 -M virt -bios none -cpu rv32,a=false,f=false,d=false",
    ),
}


@dataclass(frozen=True)
class Trial:
    name: str
    rate: int
    counts: NDArray[np.int32]
    lines: list[str]
    summary: tuple[str, float | None, float] | None
    """The rhythm, heart rate and AF burden. Without corrections they are not the desktop's."""


def read_counts(data: Path | None, seconds: int) -> dict[str, tuple[int, NDArray[np.int32]]]:
    """Each signal's rate, and its samples as a converter's counts with a short loss, a gap and a lead-off."""
    sources: dict[str, Any] = (
        {name: ecg_edge.read(data / name) for name in RECORDS} if data else {"generated": generated_signal()}
    )
    signals = {}
    for name, source in sources.items():
        rate = round(source.sampling_rate)
        millivolts = source.samples[RECORDS.get(name, 0) * rate :][: seconds * rate]
        counts = np.round(200 * millivolts + 1024).astype(np.int32)
        counts[20 * rate :][:2] = LOST
        counts[41 * rate :][: rate // 3] = LOST
        counts[52 * rate :][: 3 * rate] = LEAD_OFF
        signals[name] = rate, counts
    return signals


def make_case(
    name: str, rate: int, counts: NDArray[np.int32], models: dict[str, str], without: Sequence[str]
) -> Trial:
    """The signal with the desktop's events for it."""
    analyzer = ecg_edge.Analyzer(rate, **models)  # type: ignore[arg-type]
    events = analyzer.push(np.where(counts == LOST, np.nan, counts), lead_off=counts == LEAD_OFF)
    *events, summary = events + analyzer.flush()
    assert isinstance(summary, SummaryEvent)
    lines = [event.to_json() for event in events if event.type not in map(EVENTS_OF.get, without)]
    figures = (summary.rhythm, summary.heart_rate, summary.af_burden)
    return Trial(name, rate, counts, lines, None if "review" in without else figures)


def run(*command: Any, folder: Path | None = None) -> str:
    words = [str(word) for word in command]
    if not shutil.which(words[0]):
        raise click.ClickException(f"{words[0]} is missing: install the packages that --help names")
    done = subprocess.run(
        words, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=1800
    )
    if done.returncode:
        raise click.ClickException(f"{' '.join(words)} failed:\n{done.stdout[-3000:]}")
    return done.stdout


def build(board: Board, library: Path, folder: Path) -> Path:
    """The library is built by its own CMake file."""
    compiler, program = f"{board.tools}-gcc", folder / "firmware.elf"
    flags = f"{board.flags} -O2 {WARNINGS}" + " --specs=picolibc.specs" * ("riscv" in board.tools)
    settings = {
        "SYSTEM_NAME": "Generic",
        "C_COMPILER": compiler,
        "C_FLAGS": flags,
        "TRY_COMPILE_TARGET_TYPE": "STATIC_LIBRARY",
    }
    run("cmake", "-S", library, "-B", folder, *(f"-DCMAKE_{key}={value}" for key, value in settings.items()))
    run("cmake", "--build", folder)
    starts = f"--defsym=flash_start={board.flash_start},--defsym=ram_start={board.ram_start}"
    places = f"-Wl,--gc-sections,-e,reset,{starts}"
    sources = [HARNESS / "main.c", folder / "libecg_edge.a", f"-I{library}/src"]
    run(compiler, *flags.split(), "-nostartfiles", places, f"-T{HARNESS}/memory.ld", *sources, "-o", program)
    return program


def boot(board: Board, program: Path, case: Trial) -> dict[str, Any]:
    np.append(case.rate, case.counts).astype("<i4").tofile(program.with_name("samples.bin"))
    options = "-display none -serial none -monitor none -semihosting -icount shift=0 -kernel"
    output = run(*board.emulator.split(), *options.split(), program, folder=program.parent)
    *lines, last = (line for line in output.splitlines() if line.startswith("{"))
    figures: dict[str, Any] = json.loads(last)
    summary = (figures["rhythm"], figures["heart_rate"] / 10 or None, figures["af_burden"] / 10_000)
    if lines != case.lines or case.summary not in (None, summary):
        difference = list(unified_diff(case.lines, lines, "desktop", board.emulator, lineterm="", n=0))
        raise click.ClickException("\n".join([f"{case.name} differs:", *difference[:20], str(summary)]))
    return figures


def measure(board: Board, library: Path, folder: Path, cases: list[Trial]) -> dict[str, int]:
    program = build(board, library, folder)
    text, data, bss = map(int, run(f"{board.tools}-size", program).splitlines()[1].split()[:3])
    runs = [boot(board, program, case) for case in cases]
    seconds = [len(case.counts) / case.rate for case in cases]
    stack = max(each["stack"] for each in runs)
    return {
        "same_events": sum(len(case.lines) for case in cases),
        "flash_bytes": text + data,
        "ram_bytes": data + bss + stack,
        "stack_bytes": stack,
        "instructions_a_second": round(sum(each["instructions"] for each in runs) / sum(seconds)),
        "in_the_costliest_record": round(
            max(each["instructions"] / s for each, s in zip(runs, seconds, strict=True))
        ),
        "in_the_worst_tenth_of_a_second": max(each["worst"] for each in runs),
    }


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), envvar="ECG_EDGE_DATA")
@click.option("--seconds", type=click.IntRange(60), default=300, show_default=True, help="Of each record.")
@click.option("--model", "names", multiple=True, help="A bundle to use in place of its task's default.")
@click.option("--board", "boards", type=click.Choice(list(BOARDS)), multiple=True, default=list(BOARDS))
@click.option("--without", type=click.Choice(list(EVENTS_OF)), multiple=True)
@click.option(
    "--store", is_flag=True, help="Also build without the review, and rewrite the result and table."
)
def main(
    data: Path | None, seconds: int, names: list[str], boards: list[str], without: list[str], store: bool
) -> None:
    if store and (names or without or not data):
        raise click.UsageError("a stored run has all the default models and real records: give only --data")
    bundles = [read_bundle(find_bundle(name)) for name in names]
    models = {f"{bundle.manifest.spec.task}_model": name for bundle, name in zip(bundles, names, strict=True)}
    signals = read_counts(data, seconds)
    builds = {tuple(without): {name: BOARDS[name] for name in boards}}
    if store:
        builds["review",] = {"M4, `--without review`": BOARDS["Cortex-M4"]}
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(os.cpu_count()) as pool:
        jobs: dict[str, Future[dict[str, int]]] = {}
        for left_out, targets in builds.items():
            library = Path(scratch, "-".join(["library", *left_out]))
            click.echo("\n".join(write_library(library, bundles, without=left_out)))
            cases = [make_case(name, *signal, models, left_out) for name, signal in signals.items()]
            for name, board in targets.items():
                jobs[name] = pool.submit(measure, board, library, Path(scratch, str(len(jobs))), cases)
        results = {name: job.result() for name, job in jobs.items()}
    click.echo(f"{'':32}" + "".join(f"{name:>24}" for name in results))
    for key in results[boards[0]]:
        click.echo(f"{key.replace('_', ' '):32}" + "".join(f"{each[key]:24,}" for each in results.values()))
    for name, result in results.items():
        for key, limit in LIMITS.items():
            if result[key] > limit:
                raise click.ClickException(f"{name} needs {result[key]:,} {key}, over the limit of {limit:,}")
    if store:
        about = {
            "records": list(RECORDS),
            "seconds_of_each": seconds,
            "emulator": run("qemu-system-arm", "--version").splitlines()[0],
        }
        store_result("microcontroller", {**about, "boards": results}, RESULTS, PAGE)


if __name__ == "__main__":
    main()
