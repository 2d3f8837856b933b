"""Connecting to a device, and after a loss to the same device again."""

from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from dataclasses import replace

from ecg_edge.errors import InputError
from ecg_edge_bridge.protocols import Decoder
from ecg_edge_bridge.protocols.registry import protocol_names
from ecg_edge_bridge.sources.base import ByteSource, Connection, NotDetected, Request, Search, SourceClosed
from ecg_edge_bridge.sources.detection import Detector


class Locator:
    """Finds and opens a device, and decides what may be written to it. Each kind of source has one."""

    can_return = True
    """False if the end of the source is the end of the run."""
    reopens_when_silent = True
    """False if a silent source is to be kept open and listened to."""

    def __init__(self, request: Request, note: Callable[[str], None]) -> None:
        self.request, self.note = request, note

    def connect(self) -> Search[Connection]:
        """The first connection."""
        raise NotImplementedError

    def reconnect(self) -> Search[Connection]:
        """One attempt to reach the device of the first connection, and no other."""
        raise NotImplementedError

    def close(self) -> None:
        """The run is over."""

    def allowed_handshakes(self) -> Collection[str]:
        """The protocols whose commands may be sent. A device that the user named may be sent any."""
        return protocol_names()

    def keep_protocol(self, connection: Connection) -> Connection:
        """Accept no other protocol at later connections."""
        self.request = replace(self.request, protocol=connection.protocol)
        return connection

    def detect(self, source: ByteSource) -> Search[Connection]:
        """Find what a newly opened source sends, or close it."""
        detector = Detector(source, self.request, self.allowed_handshakes())
        try:
            return (yield from closing_unless_found(source, detector.run()))
        except SourceClosed as error:
            raise detector.diagnose_end(error) from error

    def wait_on(self, source: ByteSource) -> Search[Connection]:
        """Wait on an open source for the stream to start again, or raise SourceClosed."""
        baud = source.baud
        while True:
            with suppress(NotDetected, InputError):
                return (yield from Detector(source, self.request, self.allowed_handshakes()).run())
            if baud:
                source.set_baud(baud)

    def disconnect(self, source: ByteSource, decoder: Decoder) -> None:
        """Stop the device, if it is one that may be written to, and close the source."""
        if decoder.stop_command and self.request.protocol in self.allowed_handshakes():
            source.write(decoder.stop_command)
        source.close()


def closing_unless_found(source: ByteSource, search: Search[Connection]) -> Search[Connection]:
    """Close `source` if the search fails or is abandoned."""
    with ExitStack() as cleanup:
        cleanup.callback(source.close)
        connection = yield from search
        cleanup.pop_all()
    return connection
