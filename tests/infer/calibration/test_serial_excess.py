"""The check for serial correlation, which every calibrated fit runs on all of its rows."""

import numpy as np
import torch
from scipy import signal

from torchgb.infer.calibration.meat import serial_excess


def test_it_is_the_ratio_of_newey_wests_sd_to_the_plain_one():
    noise = np.random.default_rng(0).standard_exponential((2, 3000))
    slow = signal.lfilter([1], [1, -0.9], noise[0] - 1)
    products = np.correlate(slow - slow.mean(), slow - slow.mean(), "full")[2999 - 32 : 2999 + 33]
    expected = (products @ (1 - np.abs(np.arange(-32, 33)) / 33) / products[32]) ** 0.5
    found = serial_excess(torch.from_numpy(np.c_[slow, noise[1]]))
    np.testing.assert_allclose(found, [expected, 1], rtol=1e-10)


def test_it_makes_nothing_larger_than_the_series():
    series = torch.ones(20_000, 5, dtype=torch.float64)
    with torch.profiler.profile(profile_memory=True) as profile:
        serial_excess(series)
    assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) <= 2 * series.nbytes
