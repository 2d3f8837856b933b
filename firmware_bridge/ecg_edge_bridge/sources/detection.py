"""Finding a source's baud rate and protocol: by listening first, and only then by handshakes."""

import math
import re
import time
from collections.abc import Collection, Iterable

from ecg_edge.errors import EcgEdgeError, InputError
from ecg_edge_bridge.protocols import Decoder, decoder_class
from ecg_edge_bridge.protocols.registry import WINDOW_BYTES, is_text, recognise, usable_decoders
from ecg_edge_bridge.sources.base import ByteSource, Connection, NotDetected, Request, Search, SourceClosed

_BAUDS = (115200, 57600, 9600, 230400, 38400, 19200, 250000, 460800, 500000, 921600, 1000000)
_BOOT_SECONDS = 2.5  # opening a port resets an Arduino, and its boot loader is silent for up to 2 s
_QUIET_SECONDS = 0.3  # a device that is streaming is never silent for this long
_GARBAGE_SECONDS = 0.7  # of bytes that fit no protocol, after which the speed is taken to be wrong
_TEXT_SECONDS = 7.0  # a banner shows the right speed, and some sketches then pause for seconds
_START_SECONDS = 2.5  # from the end of a handshake to the first frames
_GIVE_UP_SECONDS = 10.0
_STRAY_BYTES = 8  # opening a port or changing its speed can make this many from nothing
_GATHER_SECONDS = 0.03  # between small reads, as each one is tried on every decoder
_MAX_RECEIVED_BYTES = 1 << 22
_TEXT_REMEDY = "make the sketch print one number a line, at least 50 times a second"


def _candidates(request: Request) -> dict[str, type[Decoder]]:
    return {request.protocol: decoder_class(request.protocol)} if request.protocol else usable_decoders()[0]


def bauds_to_try(request: Request, first: int | None = None) -> list[int]:
    usual = [baud for decoder in _candidates(request).values() for baud in decoder.bauds]
    bauds = [request.baud, first, *(usual if request.protocol else ()), *_BAUDS, *usual]
    return [baud for baud in dict.fromkeys(bauds) if baud]


class Detector:
    """Detects on an open source, at its present speed first.

    `handshakes` names the protocols whose commands may be written.
    """

    def __init__(self, source: ByteSource, request: Request, handshakes: Collection[str]) -> None:
        self._source, self._request = source, request
        self._decoders = _candidates(request)
        self._handshakes = [
            name for name, decoder in self._decoders.items() if name in handshakes and decoder().start_steps()
        ]
        self._received = b""
        self._found: str | None = None
        """The protocol, once one has been recognised."""
        self._latest_text = b""
        self._first_arrival = math.inf

    def run(self) -> Search[Connection]:
        """Return the connection once a protocol is recognised, or raise an error that says what came."""
        began = time.monotonic()
        # A device that the user named and that waits for a command need not be given time to boot:
        # its handshake is repeated.
        yield from self._listen(
            _QUIET_SECONDS if self._request.protocol and self._handshakes else _BOOT_SECONDS
        )
        while not self._found:
            if (
                len(self._received) > _STRAY_BYTES
                and not is_text(self._received)
                and (yield from self._garbage_goes_on())
            ):
                yield from self._try_every_baud()
                break
            if detected := (yield from self._try_handshakes()):
                return detected
            if not self._found and time.monotonic() - began > _GIVE_UP_SECONDS:
                raise self._nothing_found(time.monotonic() - began)
            yield from self._listen(_QUIET_SECONDS)
        return (yield from self._accept(None))

    def diagnose_end(self, end: SourceClosed) -> EcgEdgeError:
        """What was wrong with a stream that ended during `run`: a short replay does so at once."""
        self._try_every_protocol()
        if self._found and self._request.protocol not in (None, self._found):
            return self._wrong_protocol(self._found)
        if line := self._last_line():
            cause = f"it sent text, such as {line}, but no stream of samples; {_TEXT_REMEDY}"
        elif len(self._received) > _STRAY_BYTES:
            cause = (
                f"its {len(self._received):,} bytes fit no known protocol; check the sketch and its baud rate"
            )
        else:
            cause = "check the board and its cable"
        return NotDetected(f"{end} before any ECG came: {cause}")

    def _new_decoder(self, name: str) -> Decoder:
        return self._decoders[name](channel=self._request.channel, sampling_rate=self._request.sampling_rate)

    def _poll(self) -> Search[int]:
        """Read once and try to recognise the stream. Return the number of new bytes."""
        yield
        data = self._source.read()
        if data:
            self._received = (self._received + data)[-_MAX_RECEIVED_BYTES:]
            self._latest_text = self._received[-256:] if is_text(self._received) else self._latest_text
            self._first_arrival = min(self._first_arrival, time.monotonic())
            self._recognise()
            if not self._found and len(data) < WINDOW_BYTES // 4:
                time.sleep(_GATHER_SECONDS)
        # A protocol that the user named is tried alone at first; the others then serve the diagnosis.
        if time.monotonic() - self._first_arrival > _QUIET_SECONDS:
            self._try_every_protocol()
        return len(data)

    def _try_every_protocol(self) -> None:
        if not self._found and len(self._decoders) == 1:
            self._decoders = usable_decoders()[0]
            self._recognise()

    def _recognise(self) -> None:
        # A long banner may precede the frames, and frames may precede garbage.
        for window in (self._received[-WINDOW_BYTES // 4 :], self._received, self._received[:WINDOW_BYTES]):
            self._found = self._found or recognise(window, self._decoders)

    def _wait(self, seconds: float, reply: bytes | None = None) -> Search[bool]:
        """Read until a protocol is recognised, `reply` comes or the time is up; return whether it came."""
        deadline, start = time.monotonic() + seconds, len(self._received)
        while not self._found and time.monotonic() < deadline:
            if (
                (yield from self._poll())
                and reply
                and re.search(reply, self._received[start:][-WINDOW_BYTES:])
            ):
                return True
        return False

    def _listen(self, seconds: float) -> Search[None]:
        """Wait out a silence of `seconds`, and then as long as what arrives may yet become a stream."""
        began, start = time.monotonic(), len(self._received)
        while not self._found and len(self._received) - start <= _STRAY_BYTES:
            if time.monotonic() - began > seconds:
                return
            yield from self._poll()
        began, size = time.monotonic(), -1
        while not self._found and size != len(self._received) and time.monotonic() - began < _TEXT_SECONDS:
            size = len(self._received)
            yield from self._wait(_GARBAGE_SECONDS)
            if not is_text(self._received):
                break

    def _garbage_goes_on(self) -> Search[bool]:
        size = len(self._received)
        yield from self._wait(_QUIET_SECONDS)
        return len(self._received) > size and not is_text(self._received)

    def _switch_baud(self, baud: int | None, *, keeps_replay: bool = False) -> bool:
        """Change speed and forget what came at the old one. Return whether the port allows that speed."""
        changes = baud != self._source.baud
        if baud and not self._source.set_baud(baud):
            return False
        # A pseudo-terminal ignores its speed, so what it sent may be the start of a recording.
        if changes and not (keeps_replay and self._source.may_be_replay):
            self._received = b""
        return True

    def _try_every_baud(self) -> Search[None]:
        """Bytes come but make no sense: try every speed."""
        if not self._source.baud:  # it has no speed to change, but a board's boot messages can be garbage
            yield from self._wait(_BOOT_SECONDS)
            if not self._found:
                raise self._text_without_samples() or NotDetected(
                    f"{self._source.name} sends bytes that fit no known protocol: check the sketch, and "
                    "the baud rate of any serial link on the way"
                )
            return
        tried = [self._source.baud]
        for baud in bauds_to_try(self._request):
            if self._found:
                return
            if baud not in tried and self._switch_baud(baud):
                tried.append(baud)
                yield from self._listen(_QUIET_SECONDS)
        if not self._found:
            raise self._text_without_samples() or NotDetected(
                f"{self._source.name} sends bytes that fit no known protocol at {_listed(sorted(tried))} "
                "baud: the baud rate is probably wrong; give the sketch's Serial.begin speed with --baud"
            )

    def _try_handshakes(self) -> Search[Connection | None]:
        """Try each allowed handshake at each of its speeds, until one starts a stream."""
        first_baud = self._source.baud
        for name in self._handshakes:
            given = [self._request.baud] if self._request.baud else None
            for baud in (given or self._decoders[name].bauds) if first_baud else [None]:
                if self._found:
                    return None
                if self._switch_baud(baud, keeps_replay=True) and (
                    decoder := (yield from self._try_handshake(name))
                ):
                    return (yield from self._accept(decoder if self._found == name else None))
                if len(self._received) > _STRAY_BYTES and (yield from self._garbage_goes_on()):
                    return None
        if not self._found:
            self._switch_baud(first_baud, keeps_replay=True)
        return None

    def _try_handshake(self, name: str) -> Search[Decoder | None]:
        """Send one protocol's start commands. If a stream follows, return a decoder for it."""
        named = self._request.protocol == name
        try:
            decoder = self._new_decoder(name)
            decoder.wanted_second_channel = self._request.second_channel
            steps, start = decoder.start_steps(), len(self._received)
        except InputError:  # the channel or the rate is one that this device does not have
            if named:
                raise
            return None
        for step in steps:
            if self._found:
                return self._new_decoder(self._found)
            self._source.write(step.command)
            has_replied = yield from self._wait(step.wait, step.reply)
            if not self._found and (failure := decoder.explain_failure(self._received[start:])):
                raise NotDetected(f"{self._source.name} answered {failure}")
            if step.reply and not has_replied and not named and not self._found:
                return None
        try:
            yield from self._wait(_START_SECONDS)
        finally:
            if not self._found:
                self._source.write(decoder.stop_command)
        return decoder if self._found else None

    def _accept(self, decoder: Decoder | None) -> Search[Connection]:
        """Make the connection, unless what was found contradicts the baud rate or protocol that was given."""
        name, request, port = self._found or "", self._request, self._source
        if port.baud and request.baud not in (None, port.baud) and not port.may_be_replay:
            raise self._wrong_baud(name)
        if port.baud and request.baud not in (None, port.baud):
            # A pseudo-terminal usually ignores its speed, so the garbage may simply have ended.
            found, self._found = port.baud, None
            self._switch_baud(request.baud or 0)
            yield from self._listen(_QUIET_SECONDS)
            if not self._found:
                port.set_baud(found)
                raise self._wrong_baud(name)
        if request.protocol not in (None, name):
            if not recognise(self._received, {name: self._decoders[request.protocol or ""]}):
                raise self._wrong_protocol(name)
            name = request.protocol or ""
        return Connection(port, name, decoder or self._new_decoder(name), self._received)

    def _wrong_protocol(self, name: str) -> InputError:
        return InputError(
            f"{self._source.name} sends {name}, not {self._request.protocol}: give --protocol {name}"
        )

    def _wrong_baud(self, name: str) -> InputError:
        return InputError(
            f"{self._request.baud} is the wrong baud rate: {self._source.name} sends {name} at "
            f"{self._source.baud} baud; give --baud {self._source.baud}, or leave --baud out"
        )

    def _last_line(self) -> str | None:
        """The latest whole line of text, quoted so that it cannot steer a terminal."""
        lines = [
            line
            for line in self._latest_text.splitlines()[:-1] or self._latest_text.splitlines()
            if line.strip()
        ]
        return ascii(lines[-1][:60])[1:] if lines else None

    def _text_without_samples(self) -> NotDetected | None:
        if not (line := self._last_line()):
            return None
        return NotDetected(
            f"{self._source.name} sends text, such as {line}, but no stream of samples: {_TEXT_REMEDY}"
        )

    def _nothing_found(self, seconds: float) -> NotDetected:
        if self._handshakes:
            asked = f", nor after the handshake of {_listed(self._handshakes)}"
        else:
            asked = "" if self._request.port else "; if it waits for a start command, name it as PORT"
        what = "no ECG" if self._received else "no data"
        checks = "power, its sketch and the baud rate" if self._source.baud else "power and its sketch"
        return self._text_without_samples() or NotDetected(
            f"{what} came from {self._source.name} in {seconds:.0f} s{asked}: check the board's {checks}"
        )


def _listed(items: Iterable[object]) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} or {last}" if others else last
