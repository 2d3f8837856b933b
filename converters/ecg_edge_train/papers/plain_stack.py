"""A deep stack of plain convolutions that trains like a residual network (after Ding et al. 2021).

While it trains, a convolution has batch normalisation and a shortcut around both. All three are linear, so
afterwards they fold exactly into one convolution.
"""

from typing import Any

import keras
import numpy as np
from keras import layers

# The normalisation starts with this gain, so that the stack starts near the identity.
_BRANCH_START = 0.3


def convolution(values: Any, name: str, filters: int, width: int, *, folded: bool) -> Any:
    """One convolution, without its activation.

    Unless it is `folded`, it has batch normalisation, and a shortcut wherever the number of channels stays
    the same.
    """
    branch = layers.Conv1D(filters, width, padding="same", use_bias=folded, name=name)(values)
    if folded:
        return branch
    has_shortcut = values.shape[-1] == filters
    gain = keras.initializers.Constant(_BRANCH_START if has_shortcut else 1)
    branch = layers.BatchNormalization(momentum=0.95, gamma_initializer=gain, name=f"{name}_norm")(branch)
    return values + branch if has_shortcut else branch


def fold(trained: Any, plain: Any) -> Any:
    """Give `plain`, the same network built with `folded`, the weights that make it equal `trained`."""
    norms = [
        trained.get_layer(f"{layer.name}_norm") for layer in plain.layers if isinstance(layer, layers.Conv1D)
    ]
    sources = [layer for layer in trained.layers if layer.weights and layer not in norms]
    for target, source in zip((layer for layer in plain.layers if layer.weights), sources, strict=True):
        weights = source.get_weights()
        if isinstance(source, layers.Conv1D):
            norm = trained.get_layer(f"{source.name}_norm")
            gain, offset, mean, variance = norm.get_weights()
            scale = gain / np.sqrt(variance + norm.epsilon)
            weights = [kernel := weights[0] * scale, offset - mean * scale]
            if kernel.shape[1] == kernel.shape[2]:
                kernel[(len(kernel) - 1) // 2] += np.eye(kernel.shape[1])
        target.set_weights(weights)
    return plain
