import keras
import numpy as np
import pytest
import tensorflow as tf

from ecg_edge_train import fitting
from ecg_edge_train.examples import Examples
from ecg_edge_train.job import Job
from ecg_edge_train.papers.penalties import NormPenalty, Surrogate, TreePenalty, flattened
from ecg_edge_train.papers.trees import MimickingTree
from ecg_edge_train.recipes import bilstm_treg

RECIPE = bilstm_treg.RECIPE
OPTIONS = {
    **RECIPE.options,
    "beats": 3,
    "samples": "0,1,2,3",
    "cells": 6,
    "epochs": 14,
    "learning_rate": 0.02,
}
# The true border is slanted, which takes a tree many questions to follow.
BEATS = np.random.default_rng(0).normal(0, 0.2, (512, 3, 4)).astype(np.float32)
EXAMPLES = Examples(
    {"beats": BEATS}, (BEATS @ [1, 0.2, 0.2, 0.2] > 0)[..., None] == np.arange(5), np.ones(512, np.float32)
)


def build():
    return bilstm_treg.network(RECIPE.spec(OPTIONS), every_step=True)


def path_length(model):
    return MimickingTree.of(model, BEATS).path_length


def fitted(folder, strength, **options):
    folder.mkdir(exist_ok=True)
    penalty = TreePenalty(BEATS, build().count_params(), strength, folder) if strength else None
    job = Job(folder, folder, 0, OPTIONS | options)
    return fitting.fit(job, build, EXAMPLES, None, loss=bilstm_treg.sequence_loss, penalty=penalty), penalty


def test_the_surrogate_learns_a_function_of_the_weights_and_its_gradient():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(500, 3)))[0].T
    weights = (rng.normal(size=(100, 3)) @ axes).astype(np.float32)
    surrogate, point = Surrogate(500), tf.zeros(500)
    assert surrogate(weights[0]) == 0
    surrogate.fit(weights, 7 + 2 * weights @ axes[0])
    with tf.GradientTape() as tape:
        tape.watch(point)
        value = surrogate(point)
    assert float(value) == pytest.approx(7, abs=0.2)
    np.testing.assert_allclose(axes @ tape.gradient(value, point).numpy(), [2, 0, 0], atol=0.3)


def test_the_gradient_reaches_every_weight_and_the_path_length_falls(tmp_path):
    (plain, _), (pressed, penalty) = fitted(tmp_path / "plain", 0), fitted(tmp_path / "tree", 0.15)
    with tf.GradientTape() as tape:
        value = penalty(pressed)
    assert all(np.abs(each).max() > 0 for each in tape.gradient(value, pressed.trainable_weights))
    assert path_length(pressed) < 0.9 * path_length(plain)
    right = fitting.predict(pressed, EXAMPLES.inputs).argmax(axis=-1) == EXAMPLES.targets.argmax(axis=-1)
    assert right.mean() > 0.85


def test_a_resumed_run_has_the_same_surrogate(tmp_path, monkeypatch):
    unbroken, save = fitted(tmp_path / "unbroken", 0.05, epochs=2)[0], fitting.save

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fitting, "save", save_and_stop)
        fitted(tmp_path / "resumed", 0.05, epochs=2)
    resumed = fitted(tmp_path / "resumed", 0.05, epochs=2)[0]
    np.testing.assert_allclose(flattened(resumed), flattened(unbroken), atol=1e-5)


@pytest.mark.parametrize(("power", "wanted"), [(1, 3.5), (2, 12.5)])
def test_l1_and_l2_count_kernels_and_not_biases(power, wanted):
    model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)])
    model.set_weights([np.array([[3], [-4]]), np.array([100])])
    assert float(NormPenalty(power, 0.5)(model)) == wanted
