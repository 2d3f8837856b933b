"""The page as one document, so that it needs no other request and no internet."""

import base64
import hashlib
import html
from dataclasses import dataclass
from importlib.resources import files
from string import Template


@dataclass(frozen=True)
class Page:
    """`policy` is a Content-Security-Policy that admits only this page's own script and style."""

    body: bytes
    policy: str


def build_page(title: str, *, simulated: bool) -> Page:
    style, script = _asset("live.css"), _asset("trace.js") + _asset("live.js")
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
    return files("ecg_edge_bridge.web").joinpath(name).read_text(encoding="utf-8")


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
