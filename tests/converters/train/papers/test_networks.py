import keras
import numpy as np
import pytest
import tensorflow as tf

from ecg_edge_train.fitting import fuse_lstms
from ecg_edge_train.papers.plain_stack import fold
from ecg_edge_train.recipes import bilstm_attention, bilstm_treg, dcnn_bilstm


def spec_of(module, preset=None, **options):
    recipe = module.RECIPE
    return recipe.spec({**recipe.options, **recipe.presets.get(preset, {}), **options})


def layers_of(model, kind):
    return [layer for layer in model._flatten_layers() if isinstance(layer, kind)]


@pytest.mark.parametrize("every_step", [True, False])
def test_the_fused_loop_has_keras_outputs_and_gradients(every_step):
    keras.utils.set_random_seed(0)
    layer = keras.layers.Bidirectional(keras.layers.LSTM(5, return_sequences=every_step))
    model, rows = keras.Sequential([keras.Input((20, 3)), layer]), tf.random.normal((4, 20, 3))

    def results():
        with tf.GradientTape() as tape:
            tape.watch(rows)
            total = tf.reduce_sum((outputs := model(rows)) ** 2)
        return [outputs, *tape.gradient(total, [rows, *model.trainable_variables])]

    wanted = results()
    fuse_lstms(model)
    graph = tf.function(model).get_concrete_function(rows).graph
    assert [op.type for op in graph.get_operations()].count("BlockLSTM") == 2
    for found, expected in zip(results(), wanted, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_dcnn_defaults_are_the_papers_network():
    model = dcnn_bilstm.network(spec_of(dcnn_bilstm), folded=True)
    convolutions = [
        (layer.filters, *layer.kernel_size) for layer in model.layers if hasattr(layer, "filters")
    ]
    assert convolutions == [(32, 16)] * 8 + [(64, 16)] * 8 + [(128, 16)] * 8
    assert len(layers_of(model, keras.layers.MaxPooling1D)) == 12
    assert sorted(layer.units for layer in layers_of(model, keras.layers.LSTM)) == [64, 64, 128, 128]
    assert [layer.units for layer in model.layers if isinstance(layer, keras.layers.Dense)] == [
        128,
        64,
        32,
        4,
    ]


@pytest.mark.parametrize("width", [4, 7])
def test_folding_the_shortcuts_and_normalisation_changes_no_output(width):
    keras.utils.set_random_seed(0)
    spec, rng = spec_of(dcnn_bilstm, "small", filters=3, cells=4, width=width), np.random.default_rng(0)
    trained = dcnn_bilstm.network(spec, folded=False)
    for norm in layers_of(trained, keras.layers.BatchNormalization):
        norm.set_weights([values + rng.uniform(0, 0.1, values.shape) for values in norm.get_weights()])
    plain = fold(trained, dcnn_bilstm.network(spec, folded=True))
    rows = {"signal": rng.normal(size=(3, 9000, 1)).astype(np.float32) * np.float32([[[0.1]], [[1]], [[3]]])}
    assert np.ptp(trained(rows), axis=0).max() > 1e-3
    np.testing.assert_allclose(plain(rows), trained(rows), atol=1e-5)


def test_the_three_losses():
    true, given = np.float32([[1, 0, 0, 0]]), np.float32([[0.5, 0.5, 0, 0]])
    found = [
        float(dcnn_bilstm.loss_function(name)(true, given)[0]) for name in ("tan-mse", "mse", "cross-entropy")
    ]
    assert found == pytest.approx([np.tan(0.25) / 2, 0.125, np.log(2)], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({}, 491),
        ({"leads": 1}, 256),
        ({"inputs": "morphology"}, 470),
        ({"inputs": "rr"}, 21),
        ({"attention": False}, 491),
    ],
)
def test_attention_variants(options, steps):
    model = bilstm_attention.network(spec_of(bilstm_attention, **options))
    (recurrent,) = layers_of(model, keras.layers.Bidirectional)
    assert (recurrent.input.shape[1:], recurrent.output.shape[-1]) == ((steps, 1), 256)
    weights = [layer.output.shape[1:] for layer in layers_of(model, keras.layers.Softmax)]
    assert weights == [(steps,)] * options.get("attention", True)


@pytest.mark.parametrize(
    ("options", "kind", "count", "shape", "step"),
    [
        ({}, "LSTM", 2, (15, 235), 7),
        ({"cell": "gru", "directions": 1, "beats": 5}, "GRU", 1, (5, 235), 4),
        ({"cell": "rnn", "beats": 10, "samples": "paper"}, "SimpleRNN", 2, (10, 10), 4),
    ],
)
def test_a_treg_variant_labels_on_the_device_the_step_that_is_its_beat(options, kind, count, shape, step):
    spec = spec_of(bilstm_treg, **options)
    trained, device = (bilstm_treg.network(spec, every_step=flag) for flag in (True, False))
    device.set_weights(trained.get_weights())
    rows = {"beats": np.random.default_rng(0).normal(size=(2, *shape)).astype(np.float32)}
    assert len(layers_of(device, getattr(keras.layers, kind))) == count
    assert spec.inputs[0].options["after"] == shape[0] - 1 - step
    np.testing.assert_allclose(device(rows), trained(rows)[:, step], atol=1e-6)
