"""Every sampler on one skewed, correlated and badly scaled target."""

import numpy as np
import pytest
import torch
from scipy.special import digamma, polygamma

from tests.montecarlo import assert_moments
from torchgb.core.latents.space import probes
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import ALONE
from torchgb.infer.density.evaluation.compiled import Compiled, seeds
from torchgb.infer.mcmc.base import evaluate
from torchgb.infer.mcmc.gradient_free import Metropolis, Slice
from torchgb.infer.mcmc.hmc import Hamiltonian
from torchgb.infer.mcmc.many_chains import ManyChains
from torchgb.infer.mcmc.method_chains.in_torch import BatchedChains
from torchgb.infer.mcmc.method_chains.native import NativeChains
from torchgb.infer.mcmc.method_chains.tuning import tune
from torchgb.infer.mcmc.native import metropolis
from torchgb.infer.mcmc.native.nuts import NativeNuts, Options
from torchgb.infer.mcmc.nuts import NoUTurn
from torchgb.infer.mcmc.short_chains import ShortChains

# The target is a linear map of the logs of independent gamma variables.
SHAPE = torch.tensor([1.5, 3.0, 20.0], dtype=torch.float64)
SCALE = SHAPE.new_tensor([0.03, 1.0, 30.0])
MIX = SCALE[:, None] * SHAPE.new_tensor([[1.0, 0.0, 0.0], [0.9, 0.6, 0.0], [-0.5, 0.4, 2.0]])
MEAN = MIX.numpy() @ digamma(SHAPE.numpy())
SD = (MIX.numpy() ** 2 @ polygamma(1, SHAPE.numpy())) ** 0.5
START, UNMIX = torch.tensor(MEAN).repeat(32, 1), MIX.inverse().T


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def density(x):
    logs = x @ UNMIX
    return (SHAPE * logs - logs.exp()).sum(-1), (SHAPE - logs.exp()) @ UNMIX.T


TRANSITIONS = {
    "NUTS": lambda: (NoUTurn(torch.ones_like(SCALE), 150), START),
    "HMC": lambda: (Hamiltonian(torch.full_like(START[:, 0], 0.15), 8, SCALE), START),
    "many chains": lambda: (ManyChains(torch.ones_like(SCALE), 150), START),
    "slice": lambda: (Slice(SCALE.diag()[None], 150), START[:, None]),
    "Metropolis": lambda: (Metropolis(SCALE.diag()[None], 150), START[:, None]),
}


@pytest.mark.parametrize("name", TRANSITIONS)
def test_a_transition_leaves_the_target_invariant(name):
    transition, start = TRANSITIONS[name]()
    state, draws = evaluate(density, start), []
    for _ in range(450):
        state, info = transition.step(density, state)
        draws.append(state.position.flatten(1))
    torch.testing.assert_close(state.log_density, density(state.position)[0])
    assert info.acceptance.shape == info.divergent.shape == (len(start),)
    assert 0.1 < info.acceptance.mean() <= 1 and info.divergent.dtype == torch.bool
    assert_moments(torch.stack(draws[150:], 1), MEAN, SD)


@pytest.mark.parametrize("native", [False, True])
def test_a_methods_chains_tune_themselves_and_sample_it(native):
    given = (
        lambda x, solver_state: (density(x)[0], x, solver_state),
        START,
        START[:, :0],
        np.random.default_rng(0),
    )
    if native:
        chains = NativeChains(given[0], *map(np.asarray, given[1:3]), given[3], ALONE)
    else:
        chains = BatchedChains(*given)
    block = chains.sample(tune(chains, SCALE.numpy() / 3, 150, slice(None), Monitor("")), 300, 1)
    assert_moments(block.values, MEAN, SD)


def test_native_nuts_and_metropolis_sample_it():
    compiled = Compiled(lambda x: density(x)[:1], probes(START[0], SCALE))
    nuts = NativeNuts(compiled, (), START, torch.ones_like(SCALE), 150)
    for _ in nuts.stops:
        nuts.tune()
    assert_moments(nuts.sample(3000, 1).positions, MEAN, SD)
    states, proposal = [seeds(32), nuts.position], (nuts.factor.contiguous().numpy(),)
    walked = compiled.drive(metropolis.run, (), states, [(3000, 3), ()], proposal, 9000, False)
    assert_moments(walked[2], MEAN, SD)


@pytest.mark.parametrize("halvings", [-1, -3])
def test_steps_that_are_mostly_split_and_long_jumps_leave_it_invariant(halvings):
    compiled = Compiled(lambda x: density(x)[:1], probes(START[0], SCALE))
    nuts = NativeNuts(compiled, (), START, torch.ones_like(SCALE), 150, Options(jumps=SCALE))
    for _ in nuts.stops:
        nuts.tune()
    moves = nuts.sample(20_000, 1, halvings)
    assert moves.leapfrog_steps.mean() > 1.3 * (2**moves.tree_depth - 1).mean()
    assert_moments(moves.positions, MEAN, SD)


@pytest.mark.parametrize("has_gradient", [False, True])
def test_short_chains_end_in_it(has_gradient):
    def whitened(x):
        value, gradient = density(START[0] + x * SCALE)
        return (value, gradient * SCALE)[: 1 + has_gradient]

    chains = ShortChains(torch.randn(2000, 3, dtype=torch.float64), has_gradient)
    assert_moments((START[0] + chains.settle(whitened) * SCALE).view(4, -1, 3), MEAN, SD)
    assert chains.mixed
