"""`ecg-edge simulate`."""

import itertools
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ecg_edge.errors import InputError
from ecg_edge.rates import CORE_RATE, check_rate
from ecg_edge_bridge.commands.options import PROTOCOLS, Positive, stopping_on_signals

if TYPE_CHECKING:
    from ecg_edge_bridge.protocols import Encoder
    from ecg_edge_bridge.sources.simulator import Piece, PseudoTerminal, SocketServer

_BAUDS = ("9600", "19200", "38400", "57600", "115200", "230400")


def new_encoder(protocol: str, rate: float, variant: str | None = None) -> "Encoder":
    from ecg_edge_bridge.protocols import decoder_class

    kind = decoder_class(protocol).encoder
    if kind is None:
        raise InputError(f"the protocol {protocol} has no encoder: choose another to simulate")
    variants = {name.lower(): name for name in kind.variants}
    if variant and variant.lower() not in variants:
        remedy = f"choose from {', '.join(kind.variants)}" if variants else "leave --variant out"
        raise InputError(f"{protocol} has no variant {variant!r}: {remedy}")
    return kind(rate, variants[variant.lower()] if variant else None)


def generated_scene(rate: float, seed: int = 0, *, with_alarm: bool = False) -> "Piece":
    from ecg_edge.synthetic import ALARM_SCENE, DEMO_SCENE, generate

    scene = generate(DEMO_SCENE + ALARM_SCENE * with_alarm, sampling_rate=rate, seed=seed)
    return scene.samples.round(4), scene.lead_off


def _open_record(
    path: str, rate: float | None, channel: str | None, second_channel: str | None, exact: bool
) -> tuple[Callable[[], Iterator["Piece"]], float]:
    """A function that plays the file from its start, and its rate. `exact` leaves the values unscaled."""
    import numpy as np

    from ecg_edge.readers import read

    recording = read(path, sampling_rate=rate, channel=channel, second_channel=second_channel)
    first = next(
        (block[np.isfinite(block)] for block in recording.blocks() if np.isfinite(block).any()), None
    )
    if first is None:
        raise InputError(f"{path} holds no samples to play")
    scale, level = 1.0, 0.0
    if not exact:  # a converter has a range: centre the signal in it, and take raw counts to peak at 1 mV
        level = float(np.median(first))
        scale = recording.millivolts_per_unit or 1 / (float(np.percentile(np.abs(first - level), 99.9)) or 1)

    def pieces() -> Iterator["Piece"]:
        return (((block - level) * scale, np.zeros(len(block), bool)) for block in recording.leads())

    return pieces, recording.sampling_rate


def _open_line(tcp: str | None, baud: str | None, link: Path | None) -> "PseudoTerminal | SocketServer":
    from ecg_edge_bridge.sources.simulator import PseudoTerminal, SocketServer, has_pseudo_terminals

    if tcp is None and has_pseudo_terminals():
        return PseudoTerminal(int(baud) if baud else None)
    if baud or link:
        raise InputError("--baud and --link need a pseudo-terminal, and this is a TCP source: leave them out")
    return SocketServer.listen("0" if tcp is None else tcp)


@contextmanager
def _linked(link: Path | None, target: str) -> Iterator[None]:
    """Keep a symbolic link to `target` meanwhile. Only a link to a pseudo-terminal is replaced."""
    if link:
        try:
            if link.is_symlink() and str(link.readlink()).startswith(("/dev/pts/", "/dev/ttys")):
                link.unlink()
            link.symlink_to(target)
        except OSError as error:
            raise InputError(f"cannot make the link {link}: {error.strerror}; give another path") from error
    try:
        yield
    finally:
        with suppress(OSError):
            if link and str(link.readlink()) == target:
                link.unlink()


@click.command("simulate")
@click.argument("record", required=False)
@click.option("--protocol", default="text", metavar="NAME", help=f"{PROTOCOLS}. Default: text.")
@click.option("--variant", metavar="NAME", help="The device's model, for protocentral and chords.")
@click.option("--speed", type=Positive(0.01), default=1.0, metavar="X", help="Times real time. Default: 1.")
@click.option("--rate", type=float, metavar="HZ", help="The rate of RECORD, or of the generated ECG (360).")
@click.option("--channel", metavar="NAME|N", help="The channel of RECORD to play.")
@click.option("--second-channel", metavar="NAME|N", help="Play a second lead beside it; for text only.")
@click.option("--loop", is_flag=True, help="Play RECORD again and again.")
@click.option(
    "--link", type=click.Path(path_type=Path), help="Also make this link to the port, a lasting name."
)
@click.option("--baud", type=click.Choice(_BAUDS), help="Send garbage to a reader at any other speed.")
@click.option(
    "--tcp", metavar="[HOST:]PORT", help="Be a TCP source, by default on loopback. Port 0 is any free one."
)
def command(
    record: str | None,
    protocol: str,
    variant: str | None,
    speed: float,
    rate: float | None,
    channel: str | None,
    second_channel: str | None,
    loop: bool,
    link: Path | None,
    baud: str | None,
    tcp: str | None,
) -> None:
    """Be a front-end: play RECORD, or an endless generated ECG, into a pseudo-terminal or over TCP.

    Prints the port's path or address, then waits for a program to open it. RECORD is any file that `analyze`
    reads. Windows has no pseudo-terminals, so there it is always a TCP source.
    """
    is_text = protocol.lower() == "text"
    if second_channel is not None and not (record and is_text):
        raise InputError("only a RECORD played as text has a second lead: name one, or drop --second-channel")
    if record:
        play_once, rate = _open_record(record, rate, channel, second_channel, exact=is_text)
        pieces = itertools.chain.from_iterable(play_once() for _ in (itertools.count() if loop else [0]))
    else:
        rate = check_rate(CORE_RATE if rate is None else rate)
        pieces = itertools.chain(generated_scene(rate, seed) for seed in itertools.count())
    encoder = new_encoder(protocol, rate, variant)

    from ecg_edge_bridge.sources.simulator import Simulator

    simulator = Simulator(pieces, rate, encoder, speed=speed, line=_open_line(tcp, baud, link))
    with stopping_on_signals(simulator), _linked(link, simulator.path):
        click.echo(simulator.path)
        port = shlex.quote(str(link or simulator.path))
        click.echo(
            f"playing {'the record' if record else 'a simulated ECG'} as {protocol}; read it with: "
            f"ecg-edge monitor {port} --rate {encoder.sampling_rate:.12g}",
            err=True,
        )
        simulator.play()
