"""The options that choose models and a back end, shared by every command that runs the pipeline."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

_OPTIONS = (
    click.option("--beat-model", metavar="NAME|PATH", help="Beat bundle; `ecg-edge models` lists the names."),
    click.option("--rhythm-model", metavar="NAME|PATH", help="Rhythm bundle."),
    click.option(
        "--backend",
        metavar="NAME",
        help="litert, tflite-runtime, onnx, or onnx:cpu|cuda|tensorrt. Default: what the bundle needs.",
    ),
)


second_channel_option = click.option(
    "--second-channel",
    metavar="NAME|N",
    help="The other lead of a two-lead beat model. Default: the next ECG.",
)


def model_options(command: Command) -> Command:
    """Add `beat_model`, `rhythm_model` and `backend`, named as `Analyzer` takes them."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
