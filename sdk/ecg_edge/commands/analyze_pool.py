"""Running jobs across the cores. A worker that dies takes only its own input with it."""

import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait

from ecg_edge.commands.analyze_job import Outcome, Settings, run_job
from ecg_edge.commands.analyze_plan import Job

_STOP_SECONDS = 5.0


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """A process started meanwhile never sees Ctrl-C. The parent sees it afterwards, and stops the workers."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it would lift the block
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


class _Worker:
    """A process that takes a job at a time, and answers with fractions done and then the outcome."""

    def __init__(self, settings: Settings) -> None:
        context = multiprocessing.get_context("spawn")  # an inference runtime's threads do not survive a fork
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, settings), daemon=True)
        with _interrupts_held():
            self.process.start()
        theirs.close()
        self.position, self.fraction = 0, 0.0

    def stop(self) -> None:
        """It finds the connection closed at its next block, and removes its unfinished files."""
        self.connection.close()
        self.process.join(_STOP_SECONDS)
        if self.process.is_alive():
            self.process.terminate()


def _serve(connection: Connection, settings: Settings) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(EOFError, OSError, KeyboardInterrupt):
        while True:
            connection.send(run_job(connection.recv(), settings, connection.send))


def run_in_parallel(
    jobs: Sequence[Job], settings: Settings, processes: int, on_progress: Callable[[float], None]
) -> Iterator[Outcome]:
    busy: list[_Worker] = []
    idle: list[_Worker] = []
    finished: dict[int, Outcome] = {}
    started = reported = 0
    try:
        while reported < len(jobs):
            while started < len(jobs) and len(busy) < processes:
                busy.append(worker := idle.pop() if idle else _Worker(settings))
                worker.position, worker.fraction = started, 0.0
                with suppress(OSError):  # if it has died, that shows below
                    worker.connection.send(jobs[started])
                started += 1
            ready = wait([worker.connection for worker in busy])
            for worker in [worker for worker in busy if worker.connection in ready]:
                try:
                    message = worker.connection.recv()
                    idle += [worker] if isinstance(message, Outcome) else []
                except (EOFError, OSError):
                    worker.stop()
                    message = _died(jobs[worker.position], worker.process.exitcode)
                if isinstance(message, Outcome):
                    finished[worker.position] = message
                    busy.remove(worker)
                else:
                    worker.fraction = message
            while reported in finished:
                yield finished.pop(reported)
                reported += 1
            on_progress(reported + len(finished) + sum(worker.fraction for worker in busy))
    finally:
        for worker in busy + idle:
            worker.stop()


def _died(job: Job, exit_code: int | None) -> Outcome:
    error = f"{job.name}: its process died with status {exit_code}: if memory ran out, lower --jobs"
    return Outcome(job.name, error=error, status=1)
