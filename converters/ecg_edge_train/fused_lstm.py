"""Training LSTM layers with TensorFlow's one-operator loop, which on a CPU is about twice as fast."""

from functools import partial
from typing import Any

import keras
import tensorflow as tf


def fuse_lstms(model: Any) -> None:
    """Replace the loop of every plain LSTM in this instance. Its weights and results stay the same."""
    for layer in model._flatten_layers():
        if type(layer) is keras.layers.LSTM and _is_plain(layer):
            layer.inner_loop = partial(_loop, layer.cell, layer.go_backwards)


def _is_plain(layer: Any) -> bool:
    config = layer.get_config()
    settings = [config[name] for name in ("activation", "recurrent_activation", "use_bias")]
    return settings == ["tanh", "sigmoid", True] and not (config["dropout"] or config["recurrent_dropout"])


def _reordered(weights: Any) -> Any:
    """Keras's gates in the operator's order. BlockLSTMV2 has Keras's own, but its gradient is wrong."""
    entry, forget, candidate, output = tf.split(weights, 4, axis=-1)
    return tf.concat([entry, candidate, forget, output], axis=-1)


def _loop(
    cell: Any, backwards: bool, sequences: Any, initial_state: Any, mask: Any, training: bool = False
) -> Any:
    assert mask is None
    steps = tf.transpose(sequences[:, ::-1] if backwards else sequences, (1, 0, 2))
    no_peephole = tf.zeros(cell.units)
    found = tf.raw_ops.BlockLSTM(
        seq_len_max=tf.shape(steps, tf.int64)[0],
        x=steps,
        h_prev=initial_state[0],
        cs_prev=initial_state[1],
        w=_reordered(tf.concat([cell.kernel, cell.recurrent_kernel], 0)),
        b=_reordered(cell.bias),
        forget_bias=0,
        cell_clip=-1,
        wci=no_peephole,
        wcf=no_peephole,
        wco=no_peephole,
    )
    return found.h[-1], tf.transpose(found.h, (1, 0, 2)), [found.h[-1], found.cs[-1]]
