"""How long each alarm takes from the moment that its definition is met, and how many lethal ones are found.

\b
python benchmarks/alarms.py                                      # rewrites results/alarms.json
python benchmarks/alarms.py --fold-models 'fold{fold}/screen.ecgm'   # adds the training side

Delays are in seconds of signal, so they do not depend on the computer. `accuracy.py` has the other figures.
The model of fold K, from 0, comes from `ecg-edge train screen --set fold=K+1`, and `ecg-edge convert`.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray

import ecg_edge
from ecg_edge.commands.root import run_command
from ecg_edge.events import AlarmEvent
from ecg_edge.synthetic import Stretch, generate
from ecg_edge.writers.atomic import write_file
from ecg_edge_bench.scoring.alarm_scores import ALARM_SECONDS, ANSWERS, EARLIEST_SECONDS
from ecg_edge_train.augmentation.source import FOLDS
from ecg_edge_train.databases.annotated import read_annotations
from ecg_edge_train.databases.diagnoses import read_alarms
from ecg_edge_train.databases.splits import fold_of, list_records, split_of

RESULTS = Path(__file__).parent / "results" / "alarms.json"

_RATE, _SEEDS, _CALM_SECONDS = 250, 8, 15
_PUSH_SECONDS = 0.2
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


def first_sounding(samples: NDArray[np.float64], rate: float, label: str, since: float) -> float | None:
    """The first time from `since` on at which a live analyzer has the alarm ongoing."""
    analyzer, step = ecg_edge.Analyzer(rate), round(_PUSH_SECONDS * rate)
    first = round(since * rate)
    analyzer.push(samples[:first])
    for start in range(first, len(samples), step):
        begun = [
            each for each in analyzer.push(samples[start : start + step]) if isinstance(each, AlarmEvent)
        ]
        if any(alarm.label == label for alarm in (*analyzer.alarms, *begun)):
            return analyzer.duration
    return None


def generated_delays(label: str) -> Iterator[float | None]:
    for seed in range(_SEEDS):
        onset = _CALM_SECONDS + seed / 4  # so that it falls on every part of a screening window
        ecg = generate([Stretch("sinus", onset), _EMERGENCIES[label]], sampling_rate=_RATE, seed=seed)
        before, after = ecg.beat_times[ecg.beat_times < onset], ecg.beat_times[ecg.beat_times >= onset]
        if label in _BEATS_NEEDED:
            met = after[_BEATS_NEEDED[label] - 1]
        else:
            met = (before[-1] if label == "asystole" else onset) + 4
        seen = first_sounding(ecg.samples, _RATE, label, onset)
        yield None if seen is None else seen - met


def recorded_vf_delays(data: Path) -> Iterator[float | None]:
    """For each episode of VF or flutter in vfdb's test records that lasts, and follows another rhythm."""
    for record in list_records(data, "vfdb", "test"):
        recording, notes = ecg_edge.read(record), read_annotations(record)
        rate, is_vf = recording.sampling_rate, np.char.startswith(notes.rhythms, "VF")
        times = np.append(notes.rhythm_times, len(recording.samples) / rate)
        edges = np.flatnonzero(np.diff(is_vf, prepend=False, append=False)).reshape(-1, 2)
        for onset, end in times[edges]:
            if end - onset >= _SUSTAINED_SECONDS:
                start = max(onset - _CONTEXT_SECONDS, 0)
                samples = recording.samples[round(start * rate) : round(min(end, onset + 60) * rate)]
                seen = first_sounding(samples, rate, "ventricular_fibrillation", onset - start + 4)
                yield None if seen is None else seen - (onset - start + 4)


def summary(delays: Iterator[float | None]) -> dict[str, Any]:
    every = list(delays)
    found = [round(float(delay), 1) for delay in every if delay is not None]
    return {
        "episodes": len(every),
        "missed": len(every) - len(found),
        "median_seconds": round(float(np.median(found)), 1) if found else None,
        "longest_seconds": max(found, default=None),
    }


def lethal_alarms(data: Path, fold_models: str | None) -> dict[str, dict[str, bool]]:
    """Whether each true alarm for asystole or VF in cinc2015 is raised, by a model that never saw it."""
    alarms = read_alarms(data)
    sides: dict[str, dict[str, bool]] = {"test": {}, "training, cross-validated": {}}
    for record in list_records(data, "cinc2015", "train", "validation", "test"):
        alarm, is_test = alarms[record.name], split_of("cinc2015", record) == "test"
        if not alarm.is_true or alarm.kind not in ("asystole", "ventricular_flutter_fib"):
            continue
        if is_test:
            side, model = "test", None
        elif fold_models:
            fold = fold_of(record, "cinc2015", FOLDS)
            side, model = "training, cross-validated", fold_models.replace("{fold}", str(fold))
        else:
            continue
        recording = ecg_edge.read(record, channel=0)
        samples = recording.samples[: round(ALARM_SECONDS * recording.sampling_rate)]
        raised = ecg_edge.analyze(samples, recording.sampling_rate, screen_model=model).alarms
        sides[side][record.name] = any(
            each.label in ANSWERS[alarm.kind] and each.end >= EARLIEST_SECONDS for each in raised
        )
    return {side: records for side, records in sides.items() if records}


@click.command(help=__doc__)
@click.option("--data", type=click.Path(path_type=Path), envvar="ECG_EDGE_DATA", required=True)
@click.option("--fold-models", metavar="PATH", help="Screen bundles; {fold} stands for the fold's number.")
@click.option("--output", "-o", type=click.Path(dir_okay=False, path_type=Path), default=RESULTS)
def main(data: Path, fold_models: str | None, output: Path) -> None:
    result = {
        "delay, generated signals": {label: summary(generated_delays(label)) for label in _EMERGENCIES},
        "delay, VF in vfdb's test records": summary(recorded_vf_delays(data)),
        "true asystole and VF in cinc2015": lethal_alarms(data, fold_models),
    }
    write_file(output, text := json.dumps(result, indent=1) + "\n")
    click.echo(text, nl=False)


if __name__ == "__main__":
    run_command(main)
