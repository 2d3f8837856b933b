"""Which interpreter can be installed on a system, and the command that does it.

This imports only the standard library, because setup.py reads it, and `doctor` needs it when NumPy is broken.
"""

import os
import platform
import shlex
import sys
import sysconfig
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

INTERPRETERS = {"litert": "ai_edge_litert", "tflite-runtime": "tflite_runtime"}
"""The module of each TFLite back end, in order of preference."""
LITERT = "ai-edge-litert>=1.2"
TFLITE_RUNTIME = ("tflite-runtime>=2.14", "numpy<2")  # it was built against NumPy 1
LITERT_PYTHON_END = (3, 15)
"""The first Python for which LiteRT has no wheel."""
_LITERT_PLATFORMS = {
    "linux": ("x86_64", "aarch64"),
    "darwin": ("arm64",),
    "win32": ("AMD64", "ARM64"),
}
_GLIBC_FOR_ALL_WHEELS = (2, 34)


@dataclass(frozen=True)
class System:
    platform: str
    """As in sys.platform."""
    machine: str
    """The kernel's architecture. 32-bit Raspberry Pi OS often has a 64-bit kernel, which reports aarch64."""
    bits: int
    python: tuple[int, int]
    glibc: tuple[int, ...] = ()
    """The version of glibc; empty if the system has another C library."""
    standard_python: bool = True
    """Whether this is CPython with the GIL."""


def this_system() -> System:
    library, version = platform.libc_ver() if sys.platform == "linux" else ("", "")
    return System(
        sys.platform,
        platform.machine(),
        64 if sys.maxsize > 2**32 else 32,
        sys.version_info[:2],
        tuple(map(int, version.split(".")[:2])) if library == "glibc" else (),
        sys.implementation.name == "cpython" and not sysconfig.get_config_var("Py_GIL_DISABLED"),
    )


def interpreter_packages(system: System) -> tuple[str, ...]:
    """The requirements for an interpreter that installs and loads there. Empty if there is none."""
    if not system.standard_python or system.python >= LITERT_PYTHON_END:
        return ()
    if system.bits == 32:
        has_wheel = system.machine in ("armv7l", "armv8l", "aarch64") and system.python < (3, 12)
        return TFLITE_RUNTIME if has_wheel and system.glibc >= _GLIBC_FOR_ALL_WHEELS else ()
    if system.machine not in _LITERT_PLATFORMS.get(system.platform, ()):
        return ()
    if system.platform != "linux" or system.glibc >= _GLIBC_FOR_ALL_WHEELS:
        return (LITERT,)
    if system.machine == "aarch64":
        # Whatever their tags say, these wheels need glibc 2.29, and from 2.1.1 on they need 2.34.
        return (f"{LITERT},<2.1.1",) if system.glibc >= (2, 29) and system.python < (3, 14) else ()
    return (LITERT,) if system.glibc >= ((2, 27) if system.python >= (3, 13) else (2, 17)) else ()


def interpreter_dependencies(system: System) -> list[str]:
    """What a wheel that is built on `system` declares.

    Markers let one wheel serve many systems. They cannot see the C library, nor that Python is 32-bit on a
    64-bit kernel, so where those matter the wheel names just what works on the system that built it.
    """
    old_library = system.platform == "linux" and system.glibc < _GLIBC_FOR_ALL_WHEELS
    if system.bits == 32 or old_library or not system.standard_python:
        end = "3.12" if system.bits == 32 else "{}.{}".format(*LITERT_PYTHON_END)
        return [f"{package}; python_version < '{end}'" for package in interpreter_packages(system)]
    platforms = " or ".join(
        f"(sys_platform == '{name}' and platform_machine == '{machine}')"
        for name, machines in _LITERT_PLATFORMS.items()
        for machine in machines
    )
    return [
        "{}; python_version < '{}.{}' and ({})".format(LITERT, *LITERT_PYTHON_END, platforms),
        *(
            f"{package}; python_version < '3.12' and platform_machine == 'armv7l'"
            for package in TFLITE_RUNTIME
        ),
    ]


def installed_interpreter() -> str | None:
    """The first TFLite interpreter that is installed, without importing it."""
    return next((name for name, package in INTERPRETERS.items() if find_spec(package)), None)


def is_jetson() -> bool:
    return Path("/etc/nv_tegra_release").exists()


def pip_command(*words: str) -> str:
    """A command line for the pip of this very Python, since the `pip` on the path may be another's."""
    if sys.platform == "win32":  # both of its shells take double quotes, and read < and > without them
        return " ".join(
            f'"{word}"' if set(word) & set(" <>,[") else word
            for word in (sys.executable, "-m", "pip", *words)
        )
    sudo = (
        [] if os.access(sysconfig.get_path("purelib"), os.W_OK) or sys.prefix == sys.base_prefix else ["sudo"]
    )
    return shlex.join([*sudo, sys.executable, "-m", "pip", *words])


def interpreter_remedy(*, reinstall: bool = False) -> str:
    """How to get a working TFLite interpreter here, or what to do without one."""
    packages = interpreter_packages(this_system())
    if not packages:
        removal = f"run {pip_command('uninstall', 'ai-edge-litert', 'tflite-runtime')}, since " * reinstall
        instead = "use the default models, or --backend onnx"
        return f"{removal}no TFLite interpreter is built for this system; {instead}"
    if is_jetson() and "numpy<2" not in packages:  # NVIDIA's ONNX Runtime must not lose NumPy 1
        packages += ("numpy<2",)
    return f"run {pip_command('install', *['--force-reinstall'] * reinstall, *packages)}"


def onnx_remedy() -> str:
    """What to do about an ONNX Runtime that is installed but does not work."""
    if not is_jetson():
        return f"run {pip_command('install', '--force-reinstall', 'onnxruntime')}"
    return (
        f"run {pip_command('uninstall', 'onnxruntime')}, install NVIDIA's onnxruntime-gpu wheel for this "
        f"JetPack, and give it NumPy 1 with {pip_command('install', 'numpy<2')}"
    )
