"""The HTTP side of the live page: who may see it, the document at `/`, and its updates at `/events`."""

import base64
import hashlib
import hmac
import html
import json
import os
import re
import secrets
import socket
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from ipaddress import ip_address
from socketserver import ThreadingTCPServer
from string import Template
from typing import Any
from urllib.parse import parse_qs

from ecg_edge.errors import InputError
from ecg_edge_bridge.outputs.web.feed import Feed

MAX_CONNECTIONS = 64
TIMEOUT_SECONDS = 10.0
"""A connection that neither sends its request nor takes its updates for this long is dropped."""

_UPDATE_SECONDS = 0.1
_HEARTBEAT_SECONDS = 1.0
_SEND_BUFFER_BYTES = 1 << 15  # small, so that a slow viewer skips ahead instead of falling behind
_CLOSE_SECONDS = 0.25

_LOOPBACK = "127.0.0.1"
_MIN_TOKEN_LENGTH = 8
_LOCAL_DOMAINS = ("", ".local", ".lan", ".home.arpa", ".internal")  # none can be registered in public DNS
_HOST = r"\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<name>[A-Za-z0-9_.-]*)"


def parse_address(address: str | int) -> tuple[str, int]:
    """Split `[HOST:]PORT`. The host defaults to loopback; port 0 asks for any free port."""
    match = re.fullmatch(rf"(?:(?:{_HOST}):)?(?P<port>[0-9]{{1,5}})", str(address).strip())
    if not match or int(match["port"]) > 65535:
        raise InputError(f"{address!r} is not an address for the page: give PORT or HOST:PORT, such as 8080")
    return match["ipv6"] or match["name"] or _LOOPBACK, int(match["port"])


@dataclass(frozen=True)
class Access:
    """The rules for one server. `names` are the host names, besides addresses, that it answers to."""

    is_loopback: bool
    names: frozenset[str]
    token: str | None

    @classmethod
    def for_server(cls, host: str, bound_address: str, token: str | None) -> "Access":
        """Beyond loopback there is always a token: a random one, if none is given."""
        if token is not None and (len(token) < _MIN_TOKEN_LENGTH or not token.isprintable()):
            raise InputError(
                f"the page's token is too weak: give {_MIN_TOKEN_LENGTH} or more printable characters"
            )
        names = {"localhost", host.lower().removesuffix(".")}
        if ip_address(bound_address).is_loopback:
            return cls(True, frozenset(names), token)
        machine = socket.gethostname().lower()
        names |= {machine, *(machine.partition(".")[0] + domain for domain in _LOCAL_DOMAINS)}
        return cls(False, frozenset(names), token or secrets.token_urlsafe(16))

    def accepts_host(self, header: str) -> bool:
        """Whether the Host header is one of this server's own, and not another site's that points here.

        Any port passes, as tunnels change it.
        """
        match = re.fullmatch(rf"(?:{_HOST})(?::[0-9]{{1,5}})?", header)
        if not match:
            return False
        host = (match["ipv6"] or match["name"]).lower().removesuffix(".")
        try:
            return ip_address(host).is_loopback or not self.is_loopback
        except ValueError:
            return host in self.names

    def accepts_origin(self, origin: str | None, host: str) -> bool:
        return origin is None or origin.lower() in (f"http://{host.lower()}", f"https://{host.lower()}")

    def accepts_token(self, offered: str) -> bool:
        return self.token is None or hmac.compare_digest(
            offered.encode(errors="replace"), self.token.encode()
        )


@dataclass(frozen=True)
class Page:
    """`policy` is a Content-Security-Policy that admits only this page's own script and style."""

    body: bytes
    policy: str


def build_page(title: str, *, simulated: bool) -> Page:
    """The page is one document, so that it needs no other request and no internet."""
    style, script = _asset("live.css"), "".join(map(_asset, ("trace.js", "alarms.js", "live.js")))
    body = Template(_asset("live.html")).substitute(
        title=html.escape(title or "ECG"),
        simulated="" if simulated else "hidden",
        style=style,
        script=script,
    )
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; img-src data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    return Page(body.encode(errors="replace"), policy)


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


class PageServer(ThreadingTCPServer):
    """Not an HTTPServer, whose start looks up its own name and can hang where there is no DNS."""

    allow_reuse_address = os.name != "nt"  # on Windows it would let two servers share the port
    daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(
        self, family: socket.AddressFamily, address: Any, access: Access, page: Page, feed: Feed
    ) -> None:
        self.address_family = family
        self.access, self.page, self.feed = access, page, feed
        self.closing = threading.Event()
        self._connections: set[socket.socket] = set()
        super().__init__(address, _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        self._connections.add(request)
        return len(self._connections) <= MAX_CONNECTIONS

    def shutdown_request(self, request: Any) -> None:
        self._connections.discard(request)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exc_info()[1], OSError):  # a viewer that leaves is no error
            super().handle_error(request, client_address)

    def stop(self) -> None:
        """Give viewers a moment to take the last update, then drop them."""
        self.closing.set()
        self.shutdown()
        self.server_close()
        deadline = time.monotonic() + _CLOSE_SECONDS
        while self._connections and time.monotonic() < deadline:
            time.sleep(0.01)
        for connection in self._connections.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    server_version, sys_version = "ecg-edge", ""
    timeout = TIMEOUT_SECONDS
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        access = self.server.access
        path, _, query = self.path.partition("?")
        hosts = self.headers.get_all("Host", [])
        bearer = self.headers.get("Authorization", "").removeprefix("Bearer ")
        if len(hosts) != 1 or not access.accepts_host(hosts[0]):
            self._refuse(HTTPStatus.FORBIDDEN, "Unknown host name: open the page by the device's IP address.")
        elif not access.accepts_origin(self.headers.get("Origin"), hosts[0]):
            self._refuse(HTTPStatus.FORBIDDEN, "Other sites may not read this page.")
        elif not access.accepts_token(parse_qs(query).get("token", [bearer])[0]):
            self._refuse(
                HTTPStatus.UNAUTHORIZED, "Open the whole address that ecg-edge printed, with its token."
            )
        elif path == "/":
            self._respond(HTTPStatus.OK, "text/html", self.server.page.body)
        elif path == "/events":
            self._respond(HTTPStatus.OK, "text/event-stream")
            self._stream()
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "The page is at /.")

    def log_message(self, format: str, *args: Any) -> None:
        """Say nothing: the terminal belongs to the monitor, and request lines hold the token."""

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self._respond(status, "text/plain", f"{reason}\n".encode())

    def _respond(self, status: HTTPStatus, content_type: str, body: bytes | None = None) -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{content_type}; charset=utf-8")
        self.send_header("Content-Security-Policy", self.server.page.policy)
        self.send_header("Cache-Control", "no-store")
        self.send_header("Referrer-Policy", "no-referrer")
        self.send_header("X-Content-Type-Options", "nosniff")
        if status == HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", "Bearer")
        if body is not None:
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body or b"")

    def _stream(self) -> None:
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        feed, version, sent, is_last = self.server.feed, -1, 0.0, False
        while True:
            if feed.version != version or time.monotonic() - sent >= _HEARTBEAT_SECONDS:
                version, update = feed.since(version)
                self.wfile.write(f"data: {json.dumps(update, separators=(',', ':'))}\n\n".encode())
                sent = time.monotonic()
            if is_last:
                return
            is_last = self.server.closing.wait(_UPDATE_SECONDS)
