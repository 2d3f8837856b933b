"""Builds the C core. Everything else is declared in pyproject.toml."""

import sys
from pathlib import Path

from setuptools import Extension, setup

CORE = Path("sdk/ecg_edge/core")
# Without contraction, quantising gives the same counts on processors with and without FMA.
FLAGS = ["-std=c99", "-O3", "-fno-wrapv", "-ffp-contract=off", "-fno-trapping-math", "-fvisibility=hidden"]

setup(
    ext_modules=[
        Extension(
            "ecg_edge._core",
            sources=["sdk/ecg_edge/_core.c", *sorted(path.as_posix() for path in CORE.glob("*.c"))],
            depends=sorted(path.as_posix() for path in CORE.glob("*.h")),
            extra_compile_args=[] if sys.platform == "win32" else FLAGS,
        )
    ]
)
