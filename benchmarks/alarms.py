"""How soon alarms come, whether the lethal ones are found, and how they fare in trials on real patients.

\b
python benchmarks/alarms.py                        # the test side; rewrites results/alarms.json
python benchmarks/alarms.py --folds 'fold{fold}'   # the training side; rewrites results/alarms_folds.json

Delays are in seconds of signal, so they do not depend on the computer. `accuracy.py` has the other figures.
The folder of fold K, from 0, holds beat.ecgm and screen.ecgm, from `ecg-edge train NAME --set fold=K+1` and
`ecg-edge convert`.
"""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import click
import numpy as np

import ecg_edge
from ecg_edge.commands.root import run_command
from ecg_edge.inference import load_model
from ecg_edge.synthetic import Stretch, generate
from ecg_edge.writers.atomic import write_file
from ecg_edge_bench.scoring import trials
from ecg_edge_bench.scoring.alarm_scores import ALARM_SECONDS, ANSWERS, EARLIEST_SECONDS
from ecg_edge_bench.scoring.spans import as_spans
from ecg_edge_train.augmentation.source import FOLDS
from ecg_edge_train.databases.annotated import read_annotations
from ecg_edge_train.databases.diagnoses import read_alarms
from ecg_edge_train.databases.splits import fold_of, list_records

RESULTS = Path(__file__).parent / "results"

_RATE, _SEEDS, _CALM_SECONDS = 250, 8, 15
_SUSTAINED_SECONDS, _CONTEXT_SECONDS = 10, 40
_EMERGENCIES = {
    "asystole": Stretch("pause", 15),
    "ventricular_fibrillation": Stretch("vf", 15),
    "ventricular_tachycardia": Stretch("sinus", 15, 170, "V"),
    "extreme_bradycardia": Stretch("sinus", 18, 32),
    "extreme_tachycardia": Stretch("sinus", 15, 165),
    "signal_lost": Stretch("gap", 15),
}
# By the definitions of the CinC Challenge 2015.
_BEATS_NEEDED = {"ventricular_tachycardia": 5, "extreme_bradycardia": 5, "extreme_tachycardia": 17}

Records = Callable[[str], Iterator[tuple[Path, dict[str, Any]]]]
"""Gives a database's records on one side, each with the models that never saw it."""


def test_records(data: Path) -> Records:
    return lambda database: ((record, {}) for record in list_records(data, database, "test"))


def training_records(data: Path, folds: str) -> Records:
    @cache
    def models(fold: int) -> dict[str, Any]:
        folder = Path(folds.replace("{fold}", str(fold)))
        return {f"{task}_model": load_model(folder / f"{task}.ecgm") for task in ("beat", "screen")}

    return lambda database: (
        (record, models(fold_of(record, database, FOLDS)))
        for record in list_records(data, database, "train", "validation")
    )


def delay(heard: Iterable[trials.Sounding], label: str, since: float) -> float | None:
    """Seconds from `since` to the start of the first such alarm that is not over by then."""
    return min(
        (each.first - since for each in heard if each.label == label and each.last >= since), default=None
    )


def generated_delays(label: str) -> Iterator[float | None]:
    for seed in range(_SEEDS):
        onset = _CALM_SECONDS + seed / 4  # so that it falls on every part of a screening window
        ecg = generate([Stretch("sinus", onset), _EMERGENCIES[label]], sampling_rate=_RATE, seed=seed)
        before, after = ecg.beat_times[ecg.beat_times < onset], ecg.beat_times[ecg.beat_times >= onset]
        if label in _BEATS_NEEDED:
            met = after[_BEATS_NEEDED[label] - 1]
        else:
            met = (before[-1] if label == "asystole" else onset) + 4
        yield delay(trials.listen(ecg.samples, _RATE), label, met)


def recorded_vf_delays(records: Records) -> Iterator[float | None]:
    """For each episode of VF or flutter in vfdb that lasts. Each is played by itself, after a lead-in."""
    for record, models in records("vfdb"):
        recording, notes = ecg_edge.read(record), read_annotations(record)
        rate = recording.sampling_rate
        for onset, end in as_spans(notes.episodes("VF", len(recording.samples) / rate)):
            if end - onset >= _SUSTAINED_SECONDS:
                start = max(onset - _CONTEXT_SECONDS, 0)
                samples = recording.samples[round(start * rate) : round(min(end, onset + 60) * rate)]
                late = delay(
                    trials.listen(samples, rate, **models), "ventricular_fibrillation", onset - start + 4
                )
                yield late and max(late, 0)  # an earlier episode may have raised it already


def summary(delays: Iterator[float | None]) -> dict[str, Any]:
    every = list(delays)
    found = [round(float(each), 1) for each in every if each is not None]
    return {
        "episodes": len(every),
        "missed": len(every) - len(found),
        "over_6_seconds": sum(each > 6 for each in found),
        "median_seconds": round(float(np.median(found)), 1) if found else None,
        "longest_seconds": max(found, default=None),
    }


def lethal_alarms(data: Path, records: Records) -> dict[str, bool]:
    """Whether each true alarm for asystole or VF in cinc2015 is raised."""
    alarms, is_raised = read_alarms(data), {}
    for record, models in records("cinc2015"):
        alarm = alarms[record.name]
        if alarm.is_true and alarm.kind in ("asystole", "ventricular_flutter_fib"):
            recording = ecg_edge.read(record, channel=0)
            samples = recording.samples[: round(ALARM_SECONDS * recording.sampling_rate)]
            is_raised[record.name] = any(
                each.label in ANSWERS[alarm.kind] and each.end >= EARLIEST_SECONDS
                for each in ecg_edge.analyze(samples, recording.sampling_rate, **models).alarms
            )
    return is_raised


def trial_counts(records: Records) -> dict[str, Counter[str]]:
    counts: dict[str, Counter[str]] = {kind: Counter() for kind in trials.EXPECTED}
    for database in trials.DATABASES:
        for record, models in records(database):
            for trial in trials.trials_of(record):
                outcome = trials.judge(trial, trials.listen(trial.samples, trial.rate, **models))
                counts[trial.kind].update(
                    {"trials": 1, **{name: int(each) for name, each in outcome.items()}}
                )
    return counts


@click.command(help=__doc__)
@click.option("--data", type=click.Path(path_type=Path), envvar="ECG_EDGE_DATA", required=True)
@click.option("--folds", metavar="FOLDER", help="Of each fold's bundles; {fold} stands for its number.")
@click.option("--output", "-o", type=click.Path(dir_okay=False, path_type=Path))
def main(data: Path, folds: str | None, output: Path | None) -> None:
    records = training_records(data, folds) if folds else test_records(data)
    result: dict[str, Any] = {
        "split": "training side, cross-validated" if folds else "test",
        "beat_source": "detected",
        "delay, VF in vfdb": summary(recorded_vf_delays(records)),
        "true asystole and VF in cinc2015": lethal_alarms(data, records),
        "trials": trial_counts(records),
    }
    if not folds:
        result["delay, generated signals"] = {
            label: summary(generated_delays(label)) for label in _EMERGENCIES
        }
    text = json.dumps(result, indent=1) + "\n"
    write_file(output or RESULTS / ("alarms_folds.json" if folds else "alarms.json"), text)
    click.echo(text, nl=False)


if __name__ == "__main__":
    run_command(main)
