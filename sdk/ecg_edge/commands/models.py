"""`ecg-edge models`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ecg_edge.display import printable

if TYPE_CHECKING:
    from ecg_edge.bundle import Bundle


def _format_text(bundle: "Bundle") -> str:
    return f"{bundle.manifest.format} {bundle.manifest.quantization.replace('none', 'float')}"


def _classes_text(classes: tuple[str, ...]) -> str:
    """Commas separate the classes if a name has a space in it, as "P rise" does."""
    return (", " if any(" " in name for name in classes) else " ").join(classes)


def _table(bundles: list[tuple[Path, "Bundle"]]) -> Iterator[str]:
    rows = [("name", "task", "format", "size", "classes")]
    for path, bundle in bundles:
        spec = bundle.manifest.spec
        rows.append(
            (
                path.stem,
                spec.task,
                _format_text(bundle),
                f"{path.stat().st_size / 1000:.0f} KB",
                _classes_text(spec.classes),
            )
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def _outline(value: Any, indent: str) -> Iterator[str]:
    """The lines of an indented outline of nested tables. A table of plain values takes one line."""

    def plain(entry: Any) -> str:
        if isinstance(entry, dict):
            return ", ".join(f"{key} {plain(inner)}" for key, inner in entry.items() if inner is not None)
        return f"{entry:.4g}" if isinstance(entry, float) else str(entry)

    for key, entry in value.items():
        nested = isinstance(entry, dict) and any(isinstance(inner, dict | list) for inner in entry.values())
        if nested and len(indent) < 8:
            yield f"{indent}{key}"
            yield from _outline(entry, indent + "  ")
        elif isinstance(entry, list) and all(isinstance(inner, dict) for inner in entry):
            yield f"{indent}{key}"
            yield from (f"{indent}  {plain(inner)}" for inner in entry)
        elif entry is not None:
            yield f"{indent}{key}: {plain(entry)}"


def _short(option: Any) -> Any:
    """An input's option as it is printed. A table, such as a decision tree, is too long for that."""
    return "(see --json)" if isinstance(option, dict) else option


def _details(path: Path, bundle: "Bundle") -> Iterator[str]:
    manifest, spec = bundle.manifest, bundle.manifest.spec
    facts = {
        "name": spec.name,
        "file": f"{path} ({path.stat().st_size:,} bytes, checksums match)",
        "task": spec.task,
        "classes": _classes_text(spec.classes),
        "format": f"{_format_text(bundle)}, {len(bundle.model):,} bytes",
        "target": manifest.target,
        "rate": spec.sampling_rate and f"{spec.sampling_rate:g} Hz",
        "look-ahead": spec.sampling_rate and f"{spec.look_ahead:.3g} s",
        "recipe": spec.recipe,
        "options": " ".join(f"{name}={value}" for name, value in spec.recipe_options.items()),
        "trained on": ", ".join(
            f"{name} ({len(records)} records)" for name, records in spec.training_data.items()
        ),
        "credit": spec.credit,
    }
    yield from (f"{name:<12}{value}" for name, value in facts.items() if value)
    yield "inputs"
    for entry in spec.inputs:
        options = "".join(f", {key} {_short(value)}" for key, value in entry.options.items())
        yield f"  {entry.name}: {entry.feature}, shape {list(entry.shape)}{options}"
    for title, table in (("scores", spec.scores), ("conversion", manifest.conversion)):
        if table:
            yield title
            yield from _outline(table, "  ")


@click.command("models")
@click.argument("models", nargs=-1, metavar="[NAME|PATH]...")
@click.option("--json", "as_json", is_flag=True, help="Print the manifests as a JSON list.")
def command(models: tuple[str, ...], as_json: bool) -> None:
    """List the shipped models, or verify and describe the bundles that are named."""
    from ecg_edge.bundle import find_bundle, read_bundle, shipped_bundles

    paths = [find_bundle(model) for model in models] or list(shipped_bundles().values())
    bundles = [(path, read_bundle(path)) for path in paths]
    if as_json:
        click.echo(json.dumps([{"path": str(path), **bundle.manifest.to_dict()} for path, bundle in bundles]))
        return
    pages = [_details(*entry) for entry in bundles] if models else [_table(bundles)]
    click.echo("\n\n".join("\n".join(map(printable, page)) for page in pages))
