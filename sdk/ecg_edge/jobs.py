"""Running one function over many inputs, on several cores or on a Dask cluster.

A worker that dies loses at most its own job. The modules for processes and clusters are imported where they
are used, because they would slow the start of every run on a single file.
"""

import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

from ecg_edge import __version__
from ecg_edge.bundle.shipped import shipped_bundles
from ecg_edge.errors import EcgEdgeError, InputError, import_extra

if TYPE_CHECKING:
    from multiprocessing.connection import Connection
    from queue import SimpleQueue

Job = TypeVar("Job")
Result = TypeVar("Result")
Progress = Callable[[float], object]
_Work = Callable[[Any, Progress], Any]
_Results = Generator[tuple[int, Any], None, None]
"""Results as they come, each with its job's position."""

_STOP_SECONDS = 5.0
_CONNECT_SECONDS = 10.0
_POLL_SECONDS = 2.0
_NO_WORKERS_SECONDS = 120.0  # long enough for a cluster to restart its workers, or to start some on demand
_JOBS_IN_FLIGHT = 2000  # keeps hundreds of workers busy, and the scheduler's memory small

_thread_state = threading.local()


@dataclass(frozen=True)
class Lost:
    """Stands for the result of a job that has none, as when its worker died."""

    reason: str


def portable_models(names: Mapping[str, str]) -> dict[str, str]:
    """Bundles by absolute path, for a worker that has another working folder. Shipped names stay."""
    shipped = shipped_bundles()
    return {task: name if name in shipped else str(Path(name).absolute()) for task, name in names.items()}


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(
    work: Callable[[Job, Progress], Result],
    jobs: Sequence[Job],
    *,
    processes: int = 1,
    cluster: str | None = None,
    on_progress: Progress = lambda done: None,
    on_result: Callable[[int, Result | Lost], object] = lambda position, result: None,
) -> Generator[Result | Lost, None, None]:
    """Yield `work(job, report)` for each job, in the jobs' order. `cluster` is a Dask scheduler's address.

    `work` may call `report` with the fraction of its job that is done, and `on_progress` gets the number
    of jobs done, with those fractions. `on_result` gets each result at once, in whatever order they come.

    `work`, the jobs and the results must be fit for pickle, and `work` should return its failures and not
    raise them. Each process or thread gets a copy of `work` for itself, which may keep models loaded.
    """
    if cluster is not None:
        arriving = _run_on_cluster(work, jobs, cluster, on_progress)
    elif min(processes, len(jobs)) > 1:
        arriving = _run_in_processes(work, jobs, processes, on_progress)
    else:
        arriving = _run_here(work, jobs, on_progress)
    out_of_order: dict[int, Result | Lost] = {}
    next_position = 0
    with closing(arriving):
        for position, result in arriving:
            on_result(position, result)
            out_of_order[position] = result
            while next_position in out_of_order:
                yield out_of_order.pop(next_position)
                next_position += 1


def _run_here(work: _Work, jobs: Sequence[Any], on_progress: Progress) -> _Results:
    for done, job in enumerate(jobs):
        yield done, work(job, lambda fraction, done=done: on_progress(done + fraction))  # type: ignore[misc]
        on_progress(done + 1)


@contextmanager
def _sigint_blocked() -> Iterator[None]:
    """A process started in this block inherits it, so Ctrl-C reaches only the parent, which stops it."""
    from multiprocessing import resource_tracker

    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # it unblocks SIGINT when it starts, so it must start first
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


class _Worker:
    """A process that takes a job at a time, and answers with fractions done, then a tuple of the result."""

    def __init__(self, work: _Work) -> None:
        import multiprocessing

        context = multiprocessing.get_context("spawn")  # an inference runtime's threads do not survive a fork
        self.connection, worker_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(worker_end, work), daemon=True)
        with _sigint_blocked():
            self.process.start()
        worker_end.close()
        self.position, self.fraction = 0, 0.0

    def stop(self) -> None:
        """The worker finds the connection closed when it next reports, and unwinds its job."""
        self.connection.close()
        self.process.join(_STOP_SECONDS)
        if self.process.is_alive():
            self.process.terminate()


def _serve(connection: "Connection", work: _Work) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(EOFError, OSError, KeyboardInterrupt):
        while True:
            connection.send((work(connection.recv(), connection.send),))


def _run_in_processes(work: _Work, jobs: Sequence[Any], processes: int, on_progress: Progress) -> _Results:
    from multiprocessing.connection import wait

    busy: list[_Worker] = []
    idle: list[_Worker] = []
    started = done = 0
    try:
        while done < len(jobs):
            while started < len(jobs) and len(busy) < processes:
                busy.append(worker := idle.pop() if idle else _Worker(work))
                worker.position, worker.fraction = started, 0.0
                with suppress(OSError):  # if it has died, that shows below
                    worker.connection.send(jobs[started])
                started += 1
            ready = wait([worker.connection for worker in busy])
            for worker in [worker for worker in busy if worker.connection in ready]:
                try:
                    message = worker.connection.recv()
                    if isinstance(message, tuple):
                        idle.append(worker)
                except (EOFError, OSError):
                    worker.stop()
                    reason = f"its process died with status {worker.process.exitcode}"
                    message = (Lost(f"{reason}: if memory ran out, lower --jobs"),)
                if isinstance(message, tuple):
                    busy.remove(worker)
                    done += 1
                    yield worker.position, message[0]
                else:
                    worker.fraction = message
            on_progress(done + sum(worker.fraction for worker in busy))
    finally:
        for worker in busy + idle:
            worker.stop()


def _run_on_cluster(work: _Work, jobs: Sequence[Any], address: str, on_progress: Progress) -> _Results:
    """Dask itself gives a dead worker's jobs to the others, and gives up on one that kills several."""
    from queue import SimpleQueue

    if not jobs:
        return
    dask = import_extra("distributed", extra="cluster", purpose="--cluster")
    run, packed = os.urandom(8).hex(), pickle.dumps(work)
    waiting = enumerate(jobs)
    positions: dict[Any, int] = {}
    finished: SimpleQueue[Any] = SimpleQueue()
    with _connect(dask, address) as client:
        for done in range(len(jobs)):
            for position, job in islice(waiting, _JOBS_IN_FLIGHT - len(positions)):
                # Dask would take a tuple or a dataclass apart, so the job travels packed too.
                arguments = (__version__, run, packed, pickle.dumps(job))
                future = client.submit(_work_remotely, *arguments, key=f"ecg_edge-{run}-{position}")
                positions[future] = position
                future.add_done_callback(finished.put)
            future = _next_finished(client, finished, address)
            yield positions.pop(future), _result_of(dask, future, address)
            future.release()
            on_progress(done + 1)


def _connect(dask: ModuleType, address: str) -> Any:
    import logging

    remedy = "give --cluster the address that `dask scheduler` printed, such as tcp://10.0.0.5:8786"
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError(f"the scheduler's address is empty: {remedy}")
    for name in ("distributed", "distributed.client"):  # failures are reported here, in one line
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        return dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot use the scheduler {address}: {error}; {remedy}") from error
    except (OSError, RuntimeError) as error:
        raise EcgEdgeError(
            f"cannot reach the scheduler {address}: {_first_cause(error)}; {remedy}"
        ) from error


def _first_cause(error: BaseException) -> str:
    """The system's own words, without the names of the objects that Dask wraps them in."""
    while cause := error.__cause__:
        error = cause
    error = getattr(error, "real_error", None) or error  # where Tornado keeps a socket's error
    return getattr(error, "strerror", None) or str(error) or "no answer"


def _next_finished(client: Any, finished: "SimpleQueue[Any]", address: str) -> Any:
    """Wait for a job to finish, but not for ever on a cluster that has no workers, as Dask would."""
    from queue import Empty

    had_workers = time.monotonic()
    while time.monotonic() - had_workers < _NO_WORKERS_SECONDS:
        with suppress(Empty):
            return finished.get(timeout=_POLL_SECONDS)
        if client.status != "running":
            raise _scheduler_lost(address)
        with suppress(OSError):  # a lost scheduler shows in the status next time
            if client.nthreads():
                had_workers = time.monotonic()
    raise EcgEdgeError(
        f"the cluster has had no worker for {_NO_WORKERS_SECONDS:g} s: run `dask worker {address}`"
    )


def _result_of(dask: ModuleType, future: Any, address: str) -> Any:
    from concurrent.futures import CancelledError

    try:
        return pickle.loads(future.result())
    except dask.KilledWorker:
        return Lost("each worker that tried it died: if memory ran out, give the workers more")
    except (CancelledError, OSError) as error:
        raise _scheduler_lost(address) from error
    except EcgEdgeError:
        raise
    except Exception as error:
        raise EcgEdgeError(
            f"a worker cannot run the job ({error!r}): install the same ecg-edge on the scheduler and workers"
        ) from error


def _scheduler_lost(address: str) -> EcgEdgeError:
    return EcgEdgeError(f"lost the scheduler {address}: start it again, then repeat this command")


def _work_remotely(version: str, run: str, packed_work: bytes, packed_job: bytes) -> bytes:
    """Run one job on a worker. Each thread unpacks its own `work`, and does so again for a new run."""
    if version != __version__:
        raise EcgEdgeError(f"a worker has ecg-edge {__version__}, not {version}: install the same on all")
    if getattr(_thread_state, "run", None) != run:
        _thread_state.work, _thread_state.run = pickle.loads(packed_work), run
    return pickle.dumps(_thread_state.work(pickle.loads(packed_job), lambda fraction: None))
