"""What the gate saves and changes: the default models with it and without, on training records.

\b
python benchmarks/gate.py [--store]    # --store rewrites results/gate.json and the table in docs/pipeline.md

Beats are detected, and scored after corrections. The exit status is 1 if the gate costs more than 0.001 of
any F1, or changes an alarm.
"""

import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

import ecg_edge
from ecg_edge.analysis import analyze_with
from ecg_edge.commands.root import run_command
from ecg_edge.inference import Model, load_model
from ecg_edge.model_spec import TASKS
from ecg_edge.pipeline.engine import Engine
from ecg_edge.results import Analysis, Episode
from ecg_edge_bench.device.signals import BenchSignal, recorded_signal
from ecg_edge_bench.device.tables import as_text
from ecg_edge_bench.scoring.beat_scores import BeatScore, score_beats
from ecg_edge_bench.speed.tables import gate_section, store_result
from ecg_edge_train.databases.splits import list_records

RESULTS = Path(__file__).with_name("results")
PAGE = Path(__file__).parents[1] / "docs/pipeline.md"
DATABASES = ("mitdb", "svdb", "vfdb")
GATED_TASKS = ("beat", "screen", "review")
MOST_LOSS = 0.001
NOISE_GAIN = 2  # its standard deviation over the signal's
NOISE_SECONDS = 60  # on and off in turn, so that the gate meets many onsets


def training_signals(data: Path, database: str) -> Iterator[BenchSignal]:
    return map(recorded_signal, list_records(data, database, "train", "validation"))


def with_noise(signals: Iterator[BenchSignal], data: Path) -> Iterator[BenchSignal]:
    """Adds electrode motion from the training half of nstdb's record, which has mitdb's rate."""
    noise = ecg_edge.read(data / "nstdb/em").samples
    noise = noise[: len(noise) // 2] - noise[: len(noise) // 2].mean()
    for signal in signals:
        is_on = np.arange(len(signal.samples)) // (NOISE_SECONDS * signal.sampling_rate) % 2
        gain = NOISE_GAIN * signal.samples.std() / noise.std()
        yield replace(signal, samples=signal.samples + gain * is_on * np.resize(noise, len(is_on)))


def label_each_second(episodes: tuple[Episode, ...], duration: float) -> np.ndarray:
    starts, labels = [each.start for each in episodes], np.array([each.label for each in episodes])
    return labels[np.searchsorted(starts, np.arange(duration), "right") - 1]


def count_changes(first: Analysis, second: Analysis, duration: float) -> dict[str, int]:
    beats = [set(zip(each.beats.time.tolist(), each.beats.label, strict=True)) for each in (first, second)]
    counts = {
        "beats": len(first.beats),
        "beats_changed": len({time for time, _ in beats[0] ^ beats[1]}),
        "seconds": round(duration),
        "alarms": len(first.alarms),
        "alarms_changed": len({(each.label, each.start) for each in set(first.alarms) ^ set(second.alarms)}),
    }
    for name in "rhythms", "signals":
        before, after = (label_each_second(getattr(each, name), duration) for each in (first, second))
        counts[f"{name}_changed"] = int(np.sum(before != after))
    return counts


def compare(signals: Iterator[BenchSignal], models: dict[str, Model]) -> dict[str, Any]:
    counts, scores = Counter[str](), {False: BeatScore(), True: BeatScore()}
    for signal in signals:
        analyses, truth = {}, signal.truth
        for gated in scores:
            engine = Engine(signal.sampling_rate, models, None, gated=gated)
            analyses[gated] = analysis = analyze_with(engine, [signal.samples])
            beats = analysis.beats
            scores[gated] += score_beats(
                truth.beat_times, truth.beat_labels, beats.time, beats.label, vf=truth.vf
            )
        counts.update(count_changes(analyses[False], analyses[True], signal.duration))
        for task, (asked, repeats) in engine.gate_counts().items():
            counts.update({f"{task}_asked": asked, f"{task}_skipped": repeats})
    has_beats = scores[False].qrs.f1
    f1 = {label: [score.counts(label).f1 for score in scores.values()] for label in "VS" if has_beats}
    skipped = {task: counts[f"{task}_skipped"] / counts[f"{task}_asked"] for task in GATED_TASKS}
    changes = {key: count for key, count in counts.items() if not key.endswith(("_asked", "_skipped"))}
    return {"skipped": skipped, "f1_without_and_with": f1, **changes}


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), envvar="ECG_EDGE_DATA", required=True)
@click.option("--store", is_flag=True)
def main(data: Path, store: bool) -> None:
    models = {task: load_model(task) for task in TASKS}
    groups = {database: training_signals(data, database) for database in DATABASES}
    groups["mitdb in noise"] = with_noise(training_signals(data, "mitdb"), data)
    results = {name: compare(signals, models) for name, signals in groups.items()}
    click.echo(as_text([gate_section(results)]))
    if store:
        store_result("gate", results, RESULTS, PAGE)
    losses = [
        before - after for each in results.values() for before, after in each["f1_without_and_with"].values()
    ]
    sys.exit(max(losses) > MOST_LOSS or any(each["alarms_changed"] for each in results.values()))


if __name__ == "__main__":
    run_command(main)
