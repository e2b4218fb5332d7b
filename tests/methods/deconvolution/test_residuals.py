import numpy as np
from scipy.stats import false_discovery_control

from torchgb.methods.deconvolution.denoised.residuals import p_values


def test_the_adjustment_is_scipys():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 3))
    raw, adjusted = p_values(x, rng.exponential(np.exp(x / 3)), np.full(x.shape, 3))
    assert raw.min() < 0.05 < raw.max()
    np.testing.assert_allclose(adjusted.ravel(), false_discovery_control(raw.ravel()))
