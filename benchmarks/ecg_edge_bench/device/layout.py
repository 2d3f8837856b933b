"""Sections as text for a terminal, and as Markdown."""

import textwrap
from collections.abc import Iterable

from ecg_edge.printable import printable
from ecg_edge_bench.device.sections import Section

_WIDTH = 110


def _aligned(section: Section) -> list[str]:
    cells = [[printable(cell) for cell in row] for row in section.rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pads = [str.ljust if index < section.words else str.rjust for index in range(len(widths))]
    return [
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)).rstrip()
        for row in cells
    ]


def _wrapped(note: str) -> str:
    return textwrap.fill(printable(note), _WIDTH, break_on_hyphens=False)


def as_text(sections: Iterable[Section]) -> str:
    return "\n\n".join(
        "\n".join(filter(None, [printable(each.title), *map(_wrapped, each.notes), *_aligned(each)]))
        for each in sections
    )


def as_markdown(section: Section) -> str:
    """Its notes and table, without the title."""
    blocks = [_wrapped(note) for note in section.notes]
    if section.rows:
        header, *body = section.rows
        rule = ["---" if index < section.words else "--:" for index in range(len(header))]
        blocks.append("\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *body)))
    return "\n\n".join(blocks)
