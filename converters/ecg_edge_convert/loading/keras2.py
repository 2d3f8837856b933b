"""Files that Keras 2 wrote, whose layer settings Keras 3 refuses or understands differently."""

import json
import re
import shutil
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import keras

from ecg_edge.errors import InputError

_KERNEL_SETTINGS = ("kernel_initializer", "kernel_regularizer", "kernel_constraint")
_UNUSED = {
    "SeparableConv1D": ("groups", *_KERNEL_SETTINGS),
    "SeparableConv2D": ("groups", *_KERNEL_SETTINGS),
    "DepthwiseConv1D": ("groups", *_KERNEL_SETTINGS),
    "DepthwiseConv2D": ("groups", *_KERNEL_SETTINGS),
    "Conv1DTranspose": ("groups",),
    "Conv2DTranspose": ("groups",),
    "SpatialDropout1D": ("noise_shape", "trainable"),
}
"""Settings that Keras 2 saved although they had no effect."""


def keras_2_hard_sigmoid(values: Any) -> Any:
    """Keras 3 kept the name and changed the slope from 1/5 to 1/6."""
    return keras.ops.clip(0.2 * values + 0.5, 0.0, 1.0)


def _modernise(entry: dict[str, Any], *, keras_2: bool) -> dict[str, Any]:
    """Correct, in place, one layer's entry in a model's configuration."""
    config = entry.get("config")
    if isinstance(config, dict) and isinstance(entry.get("class_name"), str):
        for key in _UNUSED.get(entry["class_name"], ()):
            config.pop(key, None)
        if config.get("score_mode") == "dot":  # the default, which the .h5 reader takes for keras.layers.dot
            del config["score_mode"]
        if not config.get("time_major"):
            config.pop("time_major", None)
        for key in ("activation", "recurrent_activation"):
            if keras_2 and config.get(key) == "hard_sigmoid":
                config[key] = keras_2_hard_sigmoid.__name__
    return entry


def check_archive(path: Path) -> None:
    """Refuse a `.keras` archive from Keras 2.

    Keras 3 loads few of them, and changes the activations of some.
    """
    with zipfile.ZipFile(path) as archive:
        if "metadata.json" in archive.namelist():
            with archive.open("metadata.json") as stream:
                if re.search(rb'"keras_version":\s*"2\.', stream.read(4096)):
                    raise InputError("Keras 2 wrote it; there, save the model as .h5 or as a SavedModel")


def modernised(path: Path, scratch: Path) -> Path:
    """A `.h5` file itself, or where it needs correcting, a copy in the folder `scratch`."""
    with h5py.File(path, "r") as file:
        version, text = file.attrs.get("keras_version", ""), file.attrs.get("model_config", "{}")
    keras_2 = (version.decode() if isinstance(version, bytes) else str(version)).startswith("2.")
    config = json.loads(text, object_hook=partial(_modernise, keras_2=keras_2))
    if config == json.loads(text):
        return path
    copy = Path(shutil.copyfile(path, scratch / "model.h5"))
    with h5py.File(copy, "r+") as file:
        file.attrs["model_config"] = json.dumps(config)
    return copy
