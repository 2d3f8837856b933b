"""Option types and signal handling that the bridge's commands share."""

import math
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import click


class Positive(click.FloatRange):
    """A finite number above zero, or from `minimum` up."""

    name = "number"

    def __init__(self, minimum: float = 0) -> None:
        super().__init__(min=minimum, min_open=not minimum)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number) or number > 1e12:
            self.fail(f"{value} is not a usable number.", param, ctx)
        return number


PROTOCOLS = "text, ecg-edge, protocentral, olimex, cyton, chords, bmd101, bitalino, or an installed one"

jsonl_option = click.option(
    "--jsonl", type=click.Path(allow_dash=True), help="Append events as JSON lines; - is standard output."
)
web_option = click.option("--web", metavar="[HOST:]PORT", help="Serve the bedside page.")
web_token_option = click.option(
    "--web-token",
    metavar="TEXT",
    envvar="ECG_EDGE_WEB_TOKEN",
    show_envvar=True,
    help="What a viewer of the page must present. Default: none on loopback, else a random one.",
)
duration_option = click.option(
    "--duration", type=Positive(), metavar="SECONDS", help="Stop after this much signal, gaps included."
)


class _Stoppable(Protocol):
    stopping: bool


@contextmanager
def stopping_on_signals(target: _Stoppable) -> Iterator[None]:
    """Ctrl-C, SIGTERM and a closed terminal set `target.stopping`. A second Ctrl-C ends the program."""

    def stop(number: int, frame: object) -> None:
        if target.stopping and number == signal.SIGINT:
            raise KeyboardInterrupt
        target.stopping = True

    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # not under nohup
        numbers.append(signal.SIGHUP)
    previous = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
