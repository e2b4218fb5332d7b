import numba
import numpy as np
import pytest

from torchgb.kernels import simd


@numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")
def both(x, exps, logs):
    for i in range(len(x)):
        exps[i] = simd.exp(x[i])
    for i in range(len(x)):
        logs[i] = simd.log(x[i])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exp_and_log_match_libm_over_the_whole_range(dtype):
    info = np.finfo(dtype)
    exponents = np.linspace(np.log(info.tiny) + 0.01, np.log(info.max) - 1, 20001)
    special = [0, -1, 1, np.inf, -np.inf, np.nan, info.smallest_subnormal, info.max, -info.max]
    x = np.concatenate([exponents, np.exp(exponents), special]).astype(dtype)
    exps, logs = np.empty_like(x), np.empty_like(x)
    both(x, exps, logs)
    with np.errstate(all="ignore"):
        top = (x > np.log(info.max) - 1) & (x < np.log(info.max))  # Overflows a little early.
        np.testing.assert_allclose(exps[~top], np.exp(x)[~top], rtol=4 * info.eps)
        np.testing.assert_allclose(logs, np.log(x), rtol=4 * info.eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_log1p_keeps_its_digits_near_zero(dtype):
    log1p = numba.njit(fastmath={"reassoc", "contract"})(lambda x: simd.log1p(x))
    x = np.append(np.geomspace(1e-30, 1, 500), 0).astype(dtype)
    np.testing.assert_allclose([log1p(v) for v in x], np.log1p(x), rtol=4 * np.finfo(dtype).eps)
