"""`ecg-edge demo`."""

import itertools
import socket
import threading
from typing import Any

import click

from ecg_edge.commands.model_options import alarm_options, model_options, review_model_option
from ecg_edge.rates import CORE_RATE
from ecg_edge_bridge.commands.monitor import add_web_and_jsonl, new_monitor
from ecg_edge_bridge.commands.options import (
    Positive,
    duration_option,
    jsonl_option,
    stopping_on_signals,
    web_option,
    web_token_option,
)
from ecg_edge_bridge.commands.simulate import generated_scene, new_encoder

_PROTOCOL = "ecg-edge"
_NAME = "the simulated board"
_SPEED = 5.0


@click.command("demo")
@click.option(
    "--speed", type=Positive(0.01), metavar="X", help="Times real time. Default: 5, or 1 with --web."
)
@click.option("--loop", is_flag=True, help="Go on until Ctrl-C.")
@duration_option
@jsonl_option
@web_option
@web_token_option
@review_model_option
@model_options
@alarm_options
def command(
    speed: float | None,
    loop: bool,
    duration: float | None,
    jsonl: str | None,
    web: str | None,
    web_token: str | None,
    **analysis: Any,
) -> None:
    """Run the whole path on a simulated front-end; needs no hardware, data or network.

    A generated ECG goes to the monitor as a board's frames. The labels shown come from the models.
    """
    speed = speed or (1.0 if web else _SPEED)
    monitor = new_monitor(jsonl)
    with stopping_on_signals(monitor), monitor:
        encoder = new_encoder(_PROTOCOL, CORE_RATE)

        from ecg_edge_bridge.sources.base import Request
        from ecg_edge_bridge.sources.simulator import Simulator, SocketServer
        from ecg_edge_bridge.sources.tcp import SocketSource

        add_web_and_jsonl(monitor, jsonl, web, web_token, "Demo", simulated=True)
        monitor.note(
            "This signal is simulated: sinus rhythm, ventricular beats, lead-off, AF, then asystole."
        )
        monitor.note(f"It plays at {speed:g}x real time. The labels come from the models.")
        scenes = (
            generated_scene(CORE_RATE, seed, with_alarm=True) for seed in (itertools.count() if loop else [0])
        )
        board_end, monitor_end = socket.socketpair()
        simulator = Simulator(
            scenes, CORE_RATE, encoder, speed=speed, line=SocketServer(_NAME, reader=board_end)
        )
        request = Request(SocketSource(_NAME, monitor_end, may_be_replay=True), _PROTOCOL)
        player = threading.Thread(target=simulator.play, daemon=True)
        player.start()
        try:
            monitor.run(request, duration=duration, reconnect=True, **analysis)
        finally:
            simulator.stopping = True
            player.join()
