"""ECG on small devices: denoising, beat detection, beat labels and rhythm, from arrays or live streams."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `ecg-edge --help` does not wait for NumPy. __init__.pyi lists them too.
_MODULES = {
    "AlarmSettings": "alarm_settings",
    "Analysis": "results",
    "Analyzer": "analyzer",
    "Beats": "results",
    "EcgEdgeError": "errors",
    "Episode": "results",
    "InputError": "errors",
    "Intervals": "results",
    "Recording": "readers",
    "Waves": "waves.delineation",
    "analyze": "analysis",
    "delineate": "waves.delineation",
    "denoise": "dsp",
    "detect_beats": "dsp",
    "read": "readers",
}

__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
