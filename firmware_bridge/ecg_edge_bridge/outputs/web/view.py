"""The live page as an output of the monitor."""

import errno
import math
import socket
import threading
from collections.abc import Iterable
from ipaddress import ip_address
from urllib.parse import quote

from numpy.typing import ArrayLike

from ecg_edge.errors import InputError
from ecg_edge.events import Event
from ecg_edge_bridge.outputs.outlet import Output, Update
from ecg_edge_bridge.outputs.web.feed import Feed
from ecg_edge_bridge.outputs.web.server import Access, PageServer, build_page, parse_address

_STOP_POLL_SECONDS = 0.1


class WebView(Output):
    """Serves the page at `address`, which is `[HOST:]PORT`, from now until `close`. Open it at `url`.

    The host defaults to loopback. On any other address a viewer needs `token`; if none is given, `url`
    carries a random one. Sending never waits for a viewer.
    """

    name = "web"

    def __init__(
        self, address: str | int, *, token: str | None = None, title: str = "", simulated: bool = False
    ) -> None:
        host, port = parse_address(address)
        self._feed = Feed()
        self._blank_until = 0.0
        self.on_trace = self.send_trace
        page = build_page(title, simulated=simulated)
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            family, _, _, _, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
            access = Access.for_server(host, str(place[0]), token)
            self._server = PageServer(family, place, access, page, self._feed)
        except (OSError, UnicodeError) as error:
            port_is_at_fault = getattr(error, "errno", None) in (errno.EADDRINUSE, errno.EACCES)
            remedy = "choose another port" if port_is_at_fault else "give an address of this machine"
            reason = getattr(error, "strerror", None) or "not a host name"
            raise InputError(f"cannot serve the page on {address}: {reason}; {remedy}") from error
        if ip_address(place[0]).is_unspecified:
            host = socket.gethostname()
        query = f"?token={quote(access.token, safe='')}" if access.token else ""
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self._server.server_address[1]}/{query}"
        threading.Thread(
            target=self._server.serve_forever, args=(_STOP_POLL_SECONDS,), name="live page", daemon=True
        ).start()

    def send_events(self, events: Iterable[Event]) -> None:
        self._feed.add_events(events)

    def send_trace(self, start_seconds: float, samples: ArrayLike) -> None:
        """Add to the trace: samples at 360 Hz in any unit, as `Analyzer`'s `on_trace` gives them."""
        self._feed.add_trace(start_seconds, samples)

    def select(self, update: Update) -> Iterable[tuple[Event, int]]:
        # A device that sends only events has no trace, so a blank one keeps the page's clock running.
        if update.info is None and update.status.time > self._blank_until:
            self._blank_until = update.status.time
            self.send_trace(update.status.time, [math.nan])
        return super().select(update)

    def write(self, items: list[Event]) -> None:
        self.send_events(items)

    def close(self) -> None:
        self._server.stop()

    def __enter__(self) -> "WebView":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
