"""Do viewers delay acquisition? Times the monitor's step with no viewer and with ten, one of them stalled.

    python benchmarks/live_page.py [--write]

Fails if the median step takes over 1.5 times as long. `--write` stores results/live_page.json.
"""

import multiprocessing
import select
import socket
import statistics
import sys
import time
from collections.abc import Iterator
from itertools import cycle, islice
from multiprocessing.synchronize import Event
from urllib.parse import urlsplit

import numpy as np
from numpy.typing import NDArray

from ecg_edge import Analyzer
from ecg_edge.synthetic import Stretch, generate
from ecg_edge_bridge.web import WebView
from monitor_runs import finish

VIEWERS = 10
ROUNDS, STEPS = 4, 150
STEP_SAMPLES, STEP_INTERVAL = 72, 0.01  # 0.2 s of signal every 10 ms: twenty times real time
LIMIT = 1.5


def watch(port: int, ready: Event) -> None:
    viewers = [socket.socket() for _ in range(VIEWERS)]
    viewers[0].setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)  # it never reads, and is soon full
    for viewer in viewers:
        viewer.connect(("127.0.0.1", port))
        viewer.sendall(b"GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        viewer.recv(1)
    ready.set()
    while all(viewer.recv(1 << 16) for viewer in select.select(viewers[1:], [], [])[0]):
        pass


def time_steps(viewers: bool, chunks: Iterator[NDArray[np.float64]]) -> list[float]:
    """Wall seconds of each step, since waiting is what this is about."""
    context = multiprocessing.get_context("spawn")
    with WebView("0") as view:
        analyzer = Analyzer(360, on_trace=view.send_trace)
        view.send_events(analyzer.push(np.concatenate(list(islice(chunks, STEPS)))))
        ready = context.Event()
        watcher = context.Process(target=watch, args=(urlsplit(view.url).port, ready), daemon=True)
        if viewers:
            watcher.start()
            if not ready.wait(60):
                sys.exit("the viewers did not connect")
        seconds = []
        for chunk in islice(chunks, STEPS):
            time.sleep(STEP_INTERVAL)
            started = time.perf_counter()
            view.send_events(analyzer.push(chunk))
            seconds.append(time.perf_counter() - started)
    if viewers:
        watcher.join(60)
    return seconds


def main() -> None:
    chunks = cycle(generate([Stretch("sinus", 60, 75, "NNNV")]).samples.reshape(-1, STEP_SAMPLES))
    steps: dict[bool, list[float]] = {False: [], True: []}
    for viewers in (False, True) * ROUNDS:
        steps[viewers] += time_steps(viewers, chunks)
    alone, watched = (statistics.median(steps[viewers]) for viewers in (False, True))
    result = {
        "viewers": VIEWERS,
        "median_step_ms_alone": round(alone * 1e3, 3),
        "median_step_ms_watched": round(watched * 1e3, 3),
        "longest_step_ms_alone": round(max(steps[False]) * 1e3, 1),
        "longest_step_ms_watched": round(max(steps[True]) * 1e3, 1),
        "ratio": round(watched / alone, 2),
    }
    targets = {f"viewers slow a step by at most {LIMIT} times": watched / alone <= LIMIT}
    finish("live_page", result, targets, store="--write" in sys.argv[1:])


if __name__ == "__main__":
    main()
