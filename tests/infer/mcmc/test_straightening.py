"""Funnels that the trace does not show, against quadrature, with default settings."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchgb
from tests.infer.mcmc.test_geometry import LEVELS, Y, assert_scale_is_right
from tests.montecarlo import assert_chances
from torchgb.infer.mcmc import funnel_search
from torchgb.infer.mcmc.funnel import Funnel


def flat(name, count):
    return pyro.sample(name, dist.Normal(torch.zeros(count), 1.0).to_event(1).mask(False))


def hidden(y):
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    pyro.factor("groups", dist.Normal(mu, tau).log_prob(theta := flat("theta", len(y))).sum())
    pyro.sample("y", dist.Normal(theta, 1.0).to_event(1), obs=y)


def assert_quantiles(draws, grid, log_density):
    shares = log_density.softmax(0).cumsum(0) - log_density.softmax(0) / 2
    quantiles = torch.from_numpy(np.interp(LEVELS, shares, grid))
    assert_chances(draws[..., None] < quantiles, LEVELS)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("y", [Y[2::5], Y], ids=len)
def test_a_hierarchy_in_a_factor_reaches_its_neck(y, seed):
    fit = torchgb.infer.fit(hidden, y, seed=seed)
    assert fit.converged and fit.info["thin"] <= 2 and list(fit.draws) == ["mu", "tau", "theta"]
    assert_scale_is_right(fit, y, 1.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*steps diverged")
@pytest.mark.parametrize("options", [{"method": "hmc"}, {"backend": "torch", "chains": 16}])
def test_so_it_does_under_the_samplers_in_torch(options):
    fit = torchgb.infer.fit(hidden, Y, seed=0, **options)
    assert fit.converged
    assert_scale_is_right(fit, Y, 1.0)


@pytest.mark.parametrize("seed", range(2))
def test_a_random_walk_in_a_factor(seed):
    def model(y):
        tau, level = pyro.sample("tau", dist.HalfNormal(1.0)), flat("level", len(y))
        pyro.factor("start", dist.Normal(0.0, 5.0).log_prob(level[0]))
        pyro.factor("steps", dist.Normal(0.0, tau).log_prob(level.diff()).sum())
        pyro.sample("y", dist.Normal(level, 1.0).to_event(1), obs=y)

    rng, at = np.random.default_rng(seed), torch.arange(50).double()
    y = torch.from_numpy(rng.normal(size=50) + rng.normal(0, 0.07, 50).cumsum())
    fit = torchgb.infer.fit(model, y, seed=seed)
    assert fit.converged and fit.info["thin"] <= 2
    tau = torch.linspace(-12, 2, 500).double().exp()
    covariance = tau[:, None, None] ** 2 * at.minimum(at[:, None]) + torch.eye(50) + 25
    marginal = dist.MultivariateNormal(0 * y, covariance).log_prob(y)
    assert_quantiles(fit.draws["tau"], tau, marginal - tau**2 / 2 + tau.log())


@pytest.mark.parametrize("seed", range(2))
def test_a_beta_hierarchy_with_two_shapes_whose_sum_is_the_scale(seed):
    def model(counts):
        a, b = (pyro.sample(name, dist.LogNormal(2.0, 2.0)) for name in "ab")
        with pyro.plate("groups", len(counts)):
            pyro.sample("y", dist.Binomial(30, pyro.sample("p", dist.Beta(a, b))), obs=counts)

    rng = np.random.default_rng(seed)
    counts = torch.from_numpy(rng.binomial(30, rng.beta(12, 48, 25))).double()
    fit = torchgb.infer.fit(model, counts, seed=seed)
    assert fit.converged and fit.info["thin"] <= 2
    a = torch.linspace(-3, 12, 500).double()[:, None]
    b = a + torch.linspace(0, 3, 150)
    marginal = dist.BetaBinomial(a.exp()[..., None], b.exp()[..., None], 30).log_prob(counts)
    joint = marginal.sum(-1) - ((a - 2) ** 2 + (b - 2) ** 2) / 8
    assert_quantiles(fit.draws["a"].log(), a[:, 0], joint.logsumexp(1))


def test_nested_funnels_with_heavy_tails_give_back_their_priors():
    def model():
        scales = [pyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in ("between", "within")]
        upper, lower = flat("upper", 4), flat("lower", 20)
        pyro.factor("above", dist.Normal(0.0, scales[0]).log_prob(upper).sum())
        pyro.factor("below", dist.StudentT(5.0, upper.repeat(5), scales[1]).log_prob(lower).sum())

    fit = torchgb.infer.fit(model, seed=0)
    assert fit.converged
    for name in ("between", "within"):
        below = fit.draws[name].log()[..., None] < torch.from_numpy(stats.norm.ppf(LEVELS))
        assert_chances(below, LEVELS)


@pytest.mark.parametrize("seed", range(2))
def test_a_small_funnel_among_many_other_parameters(seed):
    def model(y):
        hidden(y)
        pyro.sample("others", dist.Normal(torch.zeros(400), 1.0).to_event(1))

    fit = torchgb.infer.fit(model, Y[8::12], seed=seed)
    assert fit.converged and fit.info["thin"] <= 2
    assert_scale_is_right(fit, Y[8::12], 1.0)


def test_a_funnel_that_remains_is_named(monkeypatch):
    monkeypatch.setattr(funnel_search, "_LARGEST_BLOCK", 10)
    y = torch.tensor(1.1 * stats.norm.ppf((np.arange(100) + 0.5) / 100))
    with pytest.warns(torchgb.FitWarning, match="funnel in 'tau'"):
        assert not torchgb.infer.fit(hidden, y, max_thin=1, seed=0).converged


def test_the_map_has_the_right_jacobian_and_inverse():
    torch.manual_seed(0)
    parts = (torch.rand(shape).double() for shape in [2, 3, (3, 3), (5, 3)])
    funnel, position = Funnel(1, torch.tensor([0, 2, 4]), *parts), torch.randn(2, 5).double()
    plain, log_jacobians = funnel.plain(position)
    torch.testing.assert_close(funnel.entered(plain), position)
    jacobians = torch.vmap(torch.func.jacrev(lambda x: funnel.plain(x)[0]))(position)
    torch.testing.assert_close(jacobians.slogdet()[1].diff(), log_jacobians.diff())
