"""Boots the output of `convert --to c` under qemu, feeds it real records, and compares with the desktop.

    python benchmarks/microcontroller.py [--seconds 300] [--model BUNDLE] [--store]

Fails unless every event is the same, character for character, and the build is within LIMITS.
Debian: cmake gcc-arm-none-eabi
libnewlib-arm-none-eabi gcc-riscv64-unknown-elf picolibc-riscv64-unknown-elf qemu-system-arm qemu-system-misc
"""

import json
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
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
from ecg_edge_convert.c.library import write_library

HARNESS = Path(__file__).parents[1] / "firmware_bridge/firmware/emulated"
RESULTS = Path(__file__).with_name("results") / "microcontroller.json"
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


def make_case(data: Path, name: str, seconds: int, models: dict[str, str], without: list[str]) -> Trial:
    """The record as counts, with a short loss, a gap and a lead-off; and the desktop's events for it."""
    recording = ecg_edge.read(data / name)
    rate = round(recording.sampling_rate)
    counts = np.round(200 * recording.samples[RECORDS[name] * rate :][: seconds * rate] + 1024).astype(
        np.int32
    )
    counts[20 * rate :][:2], counts[41 * rate :][: rate // 3], counts[52 * rate :][: 3 * rate] = (
        LOST,
        LOST,
        LEAD_OFF,
    )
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
    options = [
        "-display",
        "none",
        "-serial",
        "none",
        "-monitor",
        "none",
        "-semihosting",
        "-icount",
        "shift=0",
        "-kernel",
    ]
    output = run(*board.emulator.split(), *options, program, folder=program.parent)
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
@click.option("--data", type=click.Path(exists=True, path_type=Path), envvar="ECG_EDGE_DATA", required=True)
@click.option("--seconds", type=click.IntRange(60), default=300, show_default=True, help="Of each record.")
@click.option("--model", "names", multiple=True, help="A bundle to use in place of its task's default.")
@click.option("--board", "boards", type=click.Choice(list(BOARDS)), multiple=True, default=list(BOARDS))
@click.option("--without", type=click.Choice(list(EVENTS_OF)), multiple=True)
@click.option("--store", is_flag=True, help=f"Write results/{RESULTS.name}.")
def main(
    data: Path, seconds: int, names: list[str], boards: list[str], without: list[str], store: bool
) -> None:
    bundles = [read_bundle(find_bundle(name)) for name in names]
    models = {f"{bundle.manifest.spec.task}_model": name for bundle, name in zip(bundles, names, strict=True)}
    cases = [make_case(data, name, seconds, models, without) for name in RECORDS]
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor() as pool:
        library = Path(scratch, "library")
        click.echo("\n".join(write_library(library, bundles, without=without)))
        jobs = {
            name: pool.submit(measure, BOARDS[name], library, Path(scratch, name), cases) for name in boards
        }
        results = {name: job.result() for name, job in jobs.items()}
    click.echo(f"{'':32}" + "".join(f"{name:>12}" for name in results))
    for key in results[boards[0]]:
        click.echo(f"{key.replace('_', ' '):32}" + "".join(f"{each[key]:12,}" for each in results.values()))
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
        RESULTS.write_text(json.dumps({**about, "boards": results}, indent=1) + "\n")


if __name__ == "__main__":
    main()
