"""The HTML document around a report or an explanation."""

import html
from collections.abc import Iterable
from importlib.resources import files

from ecg_edge.display import printable

_MAX_NAME = 200
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def safe_text(from_file: str) -> str:
    """Text from a user's file, shortened and escaped so that it can stand in a page."""
    return html.escape(printable(from_file[:_MAX_NAME]))


def document(title: str, body: Iterable[str], more_style: str = "") -> str:
    """A page that loads nothing and runs no script. `title` and `body` must be escaped already."""
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8") + more_style
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<link rel="icon" href="data:,">'
        f"<title>{title}</title><style>{style}</style></head>\n<body>" + "\n".join(body) + "</body></html>\n"
    )
