"""Penalties on a network's weights: L1, L2, and the tree regularisation of Wu et al. 2018."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from ecg_edge.writers.atomic import atomic_path
from ecg_edge_train.fitting import Penalty
from ecg_edge_train.job import report
from ecg_edge_train.papers.trees import MimickingTree

_COMPONENTS, _HIDDEN = 8, 25
_REMEMBERED_EPOCHS = 2
_PRUNINGS = (0.004, 0.02)
"""For each of two simpler trees, the share of the beats that a leaf must correct to be kept."""
_STEPS = (-0.3, 0.4, 0.8)
"""The sizes of the trial steps, as shares of the step that would reach a loss of zero on a straight line."""


class NormPenalty(Penalty):
    """`strength` times the sum of the kernels' absolute values (power 1) or squares (power 2)."""

    def __init__(self, power: int, strength: float) -> None:
        self._norm, self._strength = tf.abs if power == 1 else tf.square, strength

    def __call__(self, model: Any) -> Any:
        kernels = [weight for weight in model.trainable_weights if weight.ndim > 1]
        return self._strength * tf.add_n([tf.reduce_sum(self._norm(kernel)) for kernel in kernels])


class Surrogate:
    """An MLP from a network's weights to a number, with a gradient. It gives zero until it is fitted.

    Its first layer is the samples' principal components, since so few samples cannot fit a full one.
    """

    def __init__(self, size: int) -> None:
        shapes = [(size,), (_COMPONENTS, size), (_COMPONENTS, _HIDDEN), (_HIDDEN, 1), (_HIDDEN,), (1,)]
        self._variables = [tf.Variable(tf.zeros(shape), trainable=False) for shape in shapes]

    def __call__(self, weights: Any) -> Any:
        centre, axes, first, second, first_bias, second_bias = self._variables
        hidden = tf.tanh(tf.linalg.matvec(axes, weights - centre)[None] @ first + first_bias)
        return (hidden @ second + second_bias)[0, 0]

    def fit(self, weights: NDArray[np.float32], values: NDArray[np.float64]) -> None:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPRegressor

        centre = weights.mean(axis=0)
        centred = weights - centre
        # There are far fewer samples than weights, so the components come from the samples' Gram matrix.
        variances, mixtures = np.linalg.eigh(centred @ centred.T)
        axes = np.zeros((_COMPONENTS, len(centre)), np.float32)
        real = np.flatnonzero(variances > 1e-6 * variances[-1])[-_COMPONENTS:]
        axes[: len(real)] = (mixtures[:, real] / variances[real]).T @ centred * np.sqrt(len(weights))
        network = MLPRegressor(
            hidden_layer_sizes=(_HIDDEN,), activation="tanh", solver="lbfgs", alpha=0.3, random_state=0
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            network.fit(centred @ axes.T, values)
        for variable, value in zip(
            self._variables, (centre, axes, *network.coefs_, *network.intercepts_), strict=True
        ):
            variable.assign(np.asarray(value, np.float32))


def flattened(model: Any) -> Any:
    return _as_one_vector(model.trainable_weights)


def _as_one_vector(tensors: Any) -> Any:
    return tf.concat([tf.reshape(tensor, [-1]) for tensor in tensors], 0)


class TreePenalty(Penalty):
    """`strength` times the average path length of a tree that mimics the model, as a surrogate estimates it.

    Before each epoch the true length is measured on `sequences`, for the model and for variants of it, and
    the surrogate is fitted to the recent measurements. They are kept in `folder` for a resumed run.
    """

    def __init__(self, sequences: NDArray[np.floating], size: int, strength: float, folder: Path) -> None:
        self._sequences, self._strength, self._folder = sequences.astype(np.float32), strength, folder
        self.surrogate = Surrogate(size)
        self._loss_and_gradient = tf.function(_loss_and_gradient)

    def __call__(self, model: Any) -> Any:
        return self._strength * self.surrogate(flattened(model))

    def prepare(self, model: Any, epoch: int) -> None:
        own, mimic = flattened(model).numpy(), MimickingTree.of(model, self._sequences)
        weights, lengths = [own], [mimic.path_length]
        for variant in self._variants(model, own, mimic):
            _assign(model, variant)
            weights.append(variant)
            lengths.append(MimickingTree.of(model, self._sequences).path_length)
        _assign(model, own)
        with atomic_path(self._file(epoch)) as scratch:
            np.savez(scratch, weights=weights, lengths=lengths)
        self._file(epoch - _REMEMBERED_EPOCHS).unlink(missing_ok=True)
        kept = [dict(np.load(self._file(each))) for each in range(epoch + 1)[-_REMEMBERED_EPOCHS:]]
        self.surrogate.fit(
            *(np.concatenate([each[name] for each in kept]) for name in ("weights", "lengths"))
        )
        report(f"average path length {lengths[0]:.2f}; the surrogate says {self.surrogate(own):.2f}")

    def _variants(
        self, model: Any, own: NDArray[np.float32], mimic: MimickingTree
    ) -> list[NDArray[np.float32]]:
        """Trial weights, a few steps towards and away from the labels of simpler trees.

        Among so many weights a random step changes no label, and so would teach the surrogate nothing.
        """
        variants = []
        for share in _PRUNINGS:
            labels = mimic.simpler_labels(share).reshape(self._sequences.shape[:2])
            loss, gradient = (
                each.numpy() for each in self._loss_and_gradient(model, self._sequences, labels)
            )
            variants += [own - step * loss / max(gradient @ gradient, 1e-12) * gradient for step in _STEPS]
        return variants

    def _file(self, epoch: int) -> Path:
        return self._folder / f"path-lengths-{epoch}.npz"


def _loss_and_gradient(model: Any, sequences: Any, labels: Any) -> tuple[Any, Any]:
    with tf.GradientTape() as tape:
        loss = -tf.reduce_mean(
            tf.math.log(tf.gather(model({"beats": sequences}), labels, batch_dims=2) + 1e-7)
        )
    return loss, _as_one_vector(tape.gradient(loss, model.trainable_weights))


def _assign(model: Any, values: NDArray[np.float32]) -> None:
    ends = np.cumsum([np.prod(weight.shape) for weight in model.trainable_weights])
    for weight, part in zip(model.trainable_weights, np.split(values, ends[:-1]), strict=True):
        weight.assign(part.reshape(weight.shape))
