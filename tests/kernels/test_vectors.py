import numba
import numpy as np
import pytest

from torchgb.kernels.vectors import load, store


@numba.njit
def combine(x, factors, out):
    total = load(x, (0, 3), 16) * load(x, (1, 1), 16) - 2
    for i in range(len(x)):
        total += load(x, (i, 0), 16) * factors[i]
    store(out, (5,), total)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_unaligned_vectors_do_arithmetic_and_touch_nothing_else(dtype):
    rng = np.random.default_rng(0)
    x, factors, out = rng.normal(size=(4, 19)).astype(dtype), rng.normal(size=4), np.ones(23, dtype)
    expected = out.copy()
    expected[5:21] = x[0, 3:] * x[1, 1:17] - 2 + factors @ x[:, :16]
    combine(x, factors, out)
    np.testing.assert_allclose(out, expected, rtol=0, atol=20 * np.finfo(dtype).eps)
