"""Scoring the groups of records on which the default models are judged, in one or two processes."""

import multiprocessing
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from ecg_edge.errors import InputError
from ecg_edge_bench.scoring.evaluation import Settings
from ecg_edge_bench.scoring.noise import Noise
from ecg_edge_bench.scoring.replay import Models
from ecg_edge_bench.scoring.report import Report, run_record, summarize
from ecg_edge_bench.scoring.selection import EmptySplitError, Fold, Kind, Selection, select, trained_on
from ecg_edge_bench.scoring.tables import look_up

PARTS = ("mitdb", "svdb", "nsrdb", "vfdb", "noise", "strips", "cinc2017", "cinc2015")
SCHEDULES = ("nst", "continuous")
SNR = 6.0

_PACED = ("102", "104", "107", "217")
# Each of these records holds about three quarters of its test side's S beats, so scores are also given
# without it.
_DOMINANT = {"mitdb": "232", "svdb": "865"}
_SHORT_RECORDS_PER_TASK = 32

Choices = tuple[tuple[str, str | None], ...]
"""The keywords of `Models.load`, in a form that can be a cache's key."""


class _Job(NamedTuple):
    """One analysis of one record. Groups that hold equal jobs share the result."""

    kind: Kind
    database: str
    record: Path
    is_test: bool
    choices: Choices
    noise: Noise | None = None


@dataclass(frozen=True)
class _Group:
    title: str
    selection: Selection
    jobs: Sequence[_Job]


@cache
def load_models(choices: Choices) -> Models:
    return Models.load(**dict(choices))


def measure_groups(
    data: Path,
    side: str,
    models: Mapping[str | Fold, Choices],
    parts: Collection[str],
    *,
    processes: int,
    warn: Callable[[str], None],
) -> dict[str, Report]:
    """The figures of each group, pooled over the splits or folds in `models`, which `side` names for titles.

    Only the side "test" reads test records, or the second half of the noise.
    """
    groups = {name: group for name, group in _plan(data, side, models, parts, warn) if group.jobs}
    results = _run(list(dict.fromkeys(job for group in groups.values() for job in group.jobs)), processes)
    for job, result in results.items():
        if isinstance(result, InputError):
            warn(f"{job.database} {job.record.name} is left out: {result}")
    figures = {name: _figures(group, results) for name, group in groups.items()}
    for name in figures.keys() & {f"noise_{schedule}" for schedule in SCHEDULES}:
        clean, noisy = figures["mitdb"], figures[name]
        for before, after in ((clean, noisy), (clean["live"], noisy["live"])):
            high, low = look_up(before, "af.duration_ppv"), look_up(after, "af.duration_ppv")
            after["af_ppv_fall"] = None if high is None or low is None else high - low
    return figures


def _plan(
    data: Path,
    side: str,
    models: Mapping[str | Fold, Choices],
    parts: Collection[str],
    warn: Callable[[str], None],
) -> Iterator[tuple[str, _Group]]:
    """Each group of records that `parts` asks for, under its name in the results."""

    def of_database(database: str, splits: Mapping[str | Fold, Choices] = models) -> _Group | None:
        selection, jobs = None, []
        for split, choices in splits.items():
            try:
                selection = select(data / database, split=split)
            except EmptySplitError:
                warn(f"{database} has no record in {split}")
                continue
            for record in selection.records:
                jobs.append(_Job(selection.kind, database, record, selection.side(record) == "test", choices))
        return _Group(f"{database} {side}", selection, jobs) if selection else None

    def without_dominant(database: str, group: _Group) -> Iterator[tuple[str, _Group]]:
        name = _DOMINANT.get(database)
        others = [job for job in group.jobs if job.record.name != name]
        if len(others) < len(group.jobs):
            yield (
                f"{database}_without_{name}",
                _Group(f"{group.title} without {name}", group.selection, others),
            )

    if ("mitdb" in parts or "noise" in parts) and (mitdb := of_database("mitdb")):
        paced = [job for job in mitdb.jobs if job.record.name in _PACED]
        unpaced = replace(mitdb, jobs=[job for job in mitdb.jobs if job not in paced])
        everything = replace(mitdb, title=f"{mitdb.title}, paced included")
        if side == "test":
            unpaced = replace(unpaced, title="DS2")
            everything = replace(of_database("mitdb", {"all": models["test"]}) or mitdb, title="all of mitdb")
        yield "mitdb", unpaced
        yield "mitdb_all", everything
        yield from without_dominant("mitdb", unpaced)
        yield "paced", replace(mitdb, title=f"mitdb {' '.join(job.record.name for job in paced)}", jobs=paced)
        for schedule in SCHEDULES if "noise" in parts else ():
            jobs = [job._replace(noise=Noise(data / "nstdb" / "em", SNR, schedule)) for job in unpaced.jobs]
            title = f"{unpaced.title}, em {SNR:g} dB, {schedule}"
            yield f"noise_{schedule}", replace(unpaced, title=title, jobs=jobs)
    for database in ("svdb", "nsrdb", "vfdb", "cinc2017", "cinc2015"):
        if database in parts and (group := of_database(database)):
            yield database, group
            yield from without_dominant(database, group)
    if "strips" in parts:
        strips = {name: group for name in ("chapman", "ptbxl") if (group := of_database(name))}
        yield from strips.items()
        if strips:
            jobs = [job for group in strips.values() for job in group.jobs]
            yield (
                "strips",
                _Group(f"{' and '.join(strips)} {side}", next(iter(strips.values())).selection, jobs),
            )


def _run_jobs(jobs: Sequence[_Job]) -> list[Any]:
    """The result of each job, or the InputError that says why its record cannot be read."""
    results = []
    for job in jobs:
        models, settings = load_models(job.choices), Settings(noise=job.noise)
        try:
            results.append(
                run_record(
                    job.kind,
                    job.database,
                    job.record,
                    models,
                    settings,
                    is_test=job.is_test,
                    delays=not job.noise,
                )
            )
        except InputError as error:
            results.append(error)
    return results


def _run(jobs: Sequence[_Job], processes: int) -> dict[_Job, Any]:
    if processes == 1:
        return dict(zip(jobs, _run_jobs(jobs), strict=True))
    # Long records go first and singly, so that the processes finish together.
    short, size = [job for job in jobs if job.kind != "annotations"], _SHORT_RECORDS_PER_TASK
    tasks = [[job] for job in jobs if job.kind == "annotations"]
    tasks += [short[first : first + size] for first in range(0, len(short), size)]
    context = multiprocessing.get_context("spawn")  # an inference runtime's threads do not survive a fork
    with ProcessPoolExecutor(processes, context) as workers:
        done = zip(tasks, workers.map(_run_jobs, tasks), strict=True)
        return {job: result for task, results in done for job, result in zip(task, results, strict=True)}


def _figures(group: _Group, results: Mapping[_Job, Any]) -> Report:
    """The pooled figures of one group, with how many of its records a model was trained on."""
    scored = [job for job in group.jobs if not isinstance(results[job], InputError)]
    if not scored:
        raise InputError(f"no record of {group.title} could be scored: {results[group.jobs[0]]}")
    seen: dict[str, list[str]] = {}
    for database, choices in dict.fromkeys((job.database, job.choices) for job in scored):
        records = tuple(job.record for job in scored if (job.database, job.choices) == (database, choices))
        chosen = replace(group.selection, database=database, records=records)
        for model, names in trained_on(chosen, load_models(choices).specs).items():
            seen.setdefault(model, []).extend(names)
    report = summarize(group.selection, {job.record.name: results[job] for job in scored})
    figures = {
        "title": group.title,
        "record_count": len(scored),
        "failed_count": len(group.jobs) - len(scored),
        "trained_on_count": len({name for names in seen.values() for name in names}),
    }
    if group.selection.kind == "annotations":
        figures |= {"records": list(report["records"]), "trained_on": seen}
    key = {"annotations": "gross", "classes": "cinc", "alarms": "cinc2015", "diagnoses": "strips"}[
        group.selection.kind
    ]
    return figures | report[key] | ({"live": report["live"][key]} if "live" in report else {})
