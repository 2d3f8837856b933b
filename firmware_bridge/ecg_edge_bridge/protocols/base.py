"""What every decoder and encoder provides."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecg_edge.errors import InputError

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Block:
    """`lost` samples that never arrived, then `samples`, in which NaN marks one that was unusable.

    A decoder gives one channel; a stream of two leads makes that shape (n, 2).
    """

    lost: int
    samples: Floats
    lead_off: Flags
    offsets: NDArray[np.int64] | None = None
    """Where in the byte stream each sample began, for a stream that may have no clock but its wire."""

    @classmethod
    def gap(cls, count: int) -> "Block":
        return cls(count, np.empty(0), np.empty(0, bool))

    @property
    def span(self) -> int:
        """The sampling intervals that the block covers."""
        return self.lost + len(self.samples)

    def head(self, span: int) -> "Block":
        """The first `span` sampling intervals."""
        kept = max(0, span - self.lost)
        return Block(min(self.lost, span), self.samples[:kept], self.lead_off[:kept])

    def after(self, span: int) -> "Block":
        """All but the first `span` sampling intervals."""
        skipped = max(0, span - self.lost)
        return Block(max(0, self.lost - span), self.samples[skipped:], self.lead_off[skipped:])


@dataclass(frozen=True)
class Step:
    """Send `command`, then wait `wait` seconds or until the answer matches the regular expression `reply`."""

    command: bytes
    wait: float = 0.0
    reply: bytes | None = None


class Encoder:
    """A simulated device. `sampling_rate` is the signal's; a device with a fixed rate replaces it."""

    variants: ClassVar[tuple[str, ...]] = ()
    """Models of the device, the default first."""

    def __init__(self, sampling_rate: float, variant: str | None = None) -> None:
        self.sampling_rate = sampling_rate
        self.variant = variant or next(iter(self.variants), "")
        self.streaming = True
        self._sent = 0

    def encode(self, millivolts: Floats, lead_off: Flags) -> bytes:
        """The bytes for the next samples. NaN marks a sample whose frame is lost on the way."""
        raise NotImplementedError

    def answer(self, commands: bytes) -> bytes:
        """Obey bytes from the host, which may change `streaming`, and return the reply."""
        return b""

    def number(self, millivolts: Floats) -> tuple[NDArray[np.int64], Floats]:
        """The running numbers and values of the samples that are not lost."""
        kept = np.flatnonzero(np.isfinite(millivolts))
        first, self._sent = self._sent, self._sent + len(millivolts)
        return first + kept, millivolts[kept]


class Decoder:
    """Turns one connection's bytes into samples of one channel, the same however the bytes are split.

    A subclass implements `decode`, which calls `emit` and `lose` and adds to `discarded`.
    """

    bauds: ClassVar[tuple[int, ...]] = (115200,)
    """The usual baud rates, the likeliest first."""
    encoder: ClassVar[type[Encoder] | None] = None
    stop_command: ClassVar[bytes] = b""
    checksummed: ClassVar[bool] = False
    """True if a damaged sample cannot pass. Other streams are screened for one-sample spikes."""

    starts_one_channel: ClassVar[bool] = False
    """True if the handshake switches on the wanted channel alone, so that there is no second lead."""
    has_clock: ClassVar[bool] = False
    """True if samples are timed by the device's own clock, which runs on while it is disconnected."""

    wanted_second_channel: str | None = None
    """Set before `start_steps` if another decoder will read a second lead: a name, a position or "auto"."""
    sample_offsets: list[int] | None = None
    """If set to a list, the text decoder appends the offset in the stream of each sample's line."""
    takes_next_channel = False
    """Set on a second lead's decoder, which then picks the channel after the one that it would have."""
    counter_period: int | None = None
    """The number of samples after which the frame counter wraps."""
    sampling_rate: float | None = None
    """Hz, nominal."""
    rate_basis: Literal["usual", "fixed", "announced"] = "usual"
    """Whether `sampling_rate` is a guess, is fixed by the device's model, or was stated in the stream."""
    millivolts_per_count: float | None = None
    bits: int | None = None
    """The width of a signed integer that holds any sample, or None if samples can be fractions."""
    device = ""
    """The board's model, where the stream shows it."""
    channel = "ECG"
    """The name of the channel that is being read."""

    def __init__(self, *, channel: str | None = None, sampling_rate: float | None = None) -> None:
        self.wanted_channel = channel
        self.wanted_rate = sampling_rate
        self.discarded = 0
        """Bytes that belonged to no frame."""
        self.restarts = 0
        """The times that the stream showed the device to have started again."""
        self._pieces: list[tuple[int, list[Floats], list[Flags]]] = []
        """For each block to come: the samples lost before it, and the parts of its samples and flags."""

    def start_steps(self) -> Sequence[Step]:
        """The handshake that starts a silent device. Replies are passed to `feed` like any other bytes."""
        return ()

    def explain_failure(self, replies: bytes) -> str | None:
        """If the replies to the handshake report a failure, that report and its remedy."""
        return None

    def continue_from(self, earlier: "Decoder") -> None:
        """Learn from the decoder of the last connection to the same device, before any `feed`."""

    def feed(self, data: bytes) -> list[Block]:
        """Decode the next bytes. A few samples may be held until later bytes confirm them."""
        self.decode(data, final=False)
        return self._take_blocks()

    def flush(self) -> list[Block]:
        """End the stream and return what was held."""
        self.decode(b"", final=True)
        return self._take_blocks()

    def decode(self, data: bytes, *, final: bool) -> None:
        raise NotImplementedError

    def emit(self, samples: ArrayLike, lead_off: ArrayLike = False) -> None:
        """Add samples to the output."""
        values = np.array(samples, np.float64, ndmin=1)
        if len(values):
            if not self._pieces:
                self._pieces.append((0, [], []))
            self._pieces[-1][1].append(values)
            self._pieces[-1][2].append(np.full(len(values), lead_off, bool))

    def lose(self, count: int) -> None:
        """Record that `count` samples are missing at this point."""
        if count > 0:
            self._pieces.append((int(count), [], []))

    def pick_channel(self, names: Sequence[str], default: int = 0) -> int:
        """The position of the channel that the user asked for by name or position."""
        index = default
        if self.wanted_channel is not None:
            from ecg_edge.readers.channels import find_channel

            index = find_channel(names, self.wanted_channel)
        if self.takes_next_channel and (index := index + 1) == len(names):
            from ecg_edge.readers.channels import no_second_lead

            raise (
                no_second_lead()
                if index == 1
                else InputError(f"no channel follows {names[-1]!r}: give --second-channel")
            )
        self.channel = names[index]
        return index

    def _take_blocks(self) -> list[Block]:
        pieces, self._pieces = self._pieces, []
        return [
            Block(lost, np.concatenate(values), np.concatenate(flags)) if values else Block.gap(lost)
            for lost, values, flags in pieces
        ]


def to_counts(millivolts: Floats, per_count: float, bits: int, *, signed: bool = False) -> NDArray[Any]:
    """What a converter of `bits` bits reads; unsigned, it is centred on half its range."""
    half = 1 << (bits - 1)
    counts = np.clip(np.round(millivolts / per_count), -half, half - 1).astype(np.int64)
    return counts if signed else counts + half
