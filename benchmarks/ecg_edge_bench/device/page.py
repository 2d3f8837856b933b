"""Sections and plots as one HTML file that needs nothing else."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from ecg_edge_bench.device.sections import Section


def _table(section: Section) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        kinds = ["word" if index < section.words else "number" for index in range(len(cells))]
        joined = "".join(
            f'<{tag} class="{k}">{escape(cell)}</{tag}>' for k, cell in zip(kinds, cells, strict=True)
        )
        return f"<tr>{joined}</tr>"

    header, *body = section.rows
    rows = row(header, "th") + "".join(row(cells, "td") for cells in body)
    return f'<div class="wide"><table>{rows}</table></div>'


def as_page(title: str, sections: Iterable[Section], plots: Mapping[str, Sequence[str]]) -> str:
    parts = []
    for section in sections:
        parts += [f"<h2>{escape(section.title)}</h2>"] if section.title else []
        parts += [f"<p>{escape(note)}</p>" for note in section.notes]
        if drawn := "".join(plots.get(section.key, ())):
            parts.append(f'<div class="plots">{drawn}</div>')
        parts += [_table(section)] if section.rows else []
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{style}</style><h1>{escape(title)}</h1>\n"
        + "\n".join(parts)
        + "</html>\n"
    )
