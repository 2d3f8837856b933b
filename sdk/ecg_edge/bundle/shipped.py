"""The bundles that come with the package, and how a name or a path finds one."""

import os
from pathlib import Path

from ecg_edge.errors import InputError

SHIPPED_FOLDER = Path(__file__).parent.parent / "models"


def shipped_bundles() -> dict[str, Path]:
    """Paths of the shipped bundles, by name."""
    return {path.stem: path for path in sorted(SHIPPED_FOLDER.glob("*.ecgm"), key=lambda path: path.stem)}


def find_bundle(name_or_path: str | os.PathLike[str], *, onnx: bool = False) -> Path:
    """Resolve a shipped name, or else a path. With `onnx`, a name means its ONNX twin."""
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"a model is a name or a path, not {type(name_or_path).__name__}")
    shipped = shipped_bundles()
    if isinstance(name_or_path, str) and name_or_path in shipped:
        return shipped.get(f"{name_or_path}-onnx" if onnx else name_or_path, shipped[name_or_path])
    if not os.path.exists(name_or_path):  # noqa: PTH110 - Path.exists raises on an over-long name
        names = f" or one of {', '.join(shipped)}" if shipped else ""
        raise InputError(f"no model {os.fspath(name_or_path)!r}: give the path of a .ecgm bundle{names}")
    return Path(name_or_path)
