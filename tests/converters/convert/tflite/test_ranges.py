import numpy as np
from scipy.special import softmax

from ecg_edge_convert.tflite.ranges import _useful_logit_range


def test_saturating_logits_narrows_their_range_and_keeps_their_softmax():
    logits = np.random.default_rng(0).normal(0, 12, (200, 5))
    low, high = _useful_logit_range(logits)
    assert high - low < 0.85 * np.ptp(logits)
    assert np.abs(softmax(logits.clip(low, high), axis=1) - softmax(logits, axis=1)).max() < 1 / 512
