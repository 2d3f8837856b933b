"""The `ecg-edge` command: finds subcommands through entry points and turns errors into one line."""

import atexit
import gc
import os
import pkgutil
import re
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NoReturn

import click

from ecg_edge import __version__
from ecg_edge.errors import EcgEdgeError

_GROUP = "ecg_edge.commands"


def _own_subcommands() -> dict[str, str]:
    """This distribution's entry points, read directly: importlib.metadata would add a tenth to start-up."""
    for folder in sys.path:
        with suppress(OSError):
            text = Path(folder, f"ecg_edge-{__version__}.dist-info", "entry_points.txt").read_text()
            section = text.partition(f"[{_GROUP}]")[2].partition("[")[0]
            return dict(re.findall(r"(\S+)\s*=\s*(\S+)", section))
    return {}


@cache
def _all_subcommands() -> dict[str, str]:
    from importlib.metadata import entry_points

    return {entry.name: entry.value for entry in entry_points(group=_GROUP)}


class _EntryPointGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_all_subcommands())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        target = _own_subcommands().get(cmd_name) or _all_subcommands().get(cmd_name)
        return pkgutil.resolve_name(target) if target else None


@click.group(cls=_EntryPointGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="ecg-edge")
def root() -> None:
    """ECG on small devices: beats, their labels and the rhythm, live or from files.

    For research and prototypes; not a medical device. Start with `ecg-edge demo`.
    """


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Make SIGTERM act as Ctrl-C does, so that unfinished files are removed and worker processes ended."""
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous_handler)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"error: {' '.join(message.splitlines())}", err=True)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command. Exit status: 0 done, 1 failed, 2 bad usage or input, 130 interrupted."""
    # Python's last garbage collection would take a tenth of a short run, and freezing skips it.
    atexit.register(gc.freeze)
    gc.set_threshold(20_000)  # imports make many objects and next to no garbage
    run_command(root, arguments, "ecg-edge")


def run_command(
    command: click.Command, arguments: Sequence[str] | None = None, name: str | None = None
) -> NoReturn:
    """Run a command and exit, with any expected error as one line."""
    try:
        status = command.main(arguments, prog_name=name, standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.UsageError as error:
        hint = f" See '{error.ctx.command_path} --help'." if error.ctx else ""
        _fail(error.format_message() + hint, error.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        sys.exit(130)
    except EcgEdgeError as error:
        _fail(str(error), error.exit_status)
    except BrokenPipeError:
        # The reader left, as `head` does. Without this Python reports the pipe again while it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    sys.exit(status if isinstance(status, int) else 0)
