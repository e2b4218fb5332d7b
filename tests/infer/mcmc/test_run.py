import numpy as np
import torch
from scipy.special import digamma, polygamma

from tests.montecarlo import assert_moments
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.mcmc.hmc import Block, warm_up
from torchgb.infer.mcmc.hmc_torch import BatchedChains
from torchgb.infer.mcmc.run import run_chains


def test_batched_chains_match_a_skewed_closed_form():
    shape = torch.tensor([0.7, 3.0, 200.0], dtype=torch.float64)

    def log_gammas(x, memo):
        return (shape * x - x.exp()).sum(-1), x, memo

    start = shape.log().expand(16, 3)
    chains = BatchedChains(log_gammas, start, start[:, :0], np.random.default_rng(0))
    block = chains.sample(warm_up(chains, np.ones(3), 150, slice(None), Monitor("test")), 500, 1)
    assert_moments(block.values, digamma(shape.numpy()), polygamma(1, shape.numpy()) ** 0.5)


def run_autoregression(max_thin):
    rng = np.random.default_rng(0)
    state = rng.normal(size=(4, 1))

    def sample(draws, thin):
        values = []
        for _ in range(draws):
            state[:] = 0.95**thin * state + (1 - 0.95 ** (2 * thin)) ** 0.5 * rng.normal(
                size=(4, 1)
            )
            values.append(state.copy())
        return Block(np.stack(values, 1), 1.0, 0)

    settings = {"variable": "x", "names": ["slow"], "monitor": Monitor("test"), "eta": 1.0}
    return run_chains(sample, rng, draws=501, max_thin=max_thin, **settings)


def test_a_slow_run_is_lengthened_and_keeps_its_shape():
    run = run_autoregression(max_thin=128)
    assert run.values.shape == (4, 501, 1)
    assert run.info["thin"] >= 8
    assert run.complaint is None
    assert_moments(run.values, [0], [1])


def test_a_run_that_stays_slow_says_what_to_change():
    complaint = run_autoregression(max_thin=2).complaint
    assert "'slow'" in complaint
    assert "Raise draws" in complaint
