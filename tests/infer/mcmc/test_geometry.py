"""Hierarchies as users write them, funnels that remain, and many correlated parameters."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchgb
from tests.montecarlo import assert_chances, assert_moments, assert_same_distribution
from torchgb.core.diagnostics import meets_standard
from torchgb.infer.density.centring import Centring, hierarchical_sites
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import prepare_model
from torchgb.infer.enumeration.modes import chain_starts
from torchgb.infer.mcmc.adaptation import matched_factor, refined

Y = torch.tensor(1.25 * stats.norm.ppf((np.arange(40) + 0.5) / 40)).float()
LEVELS = torch.tensor([0.025, 0.5, 0.975])


def centred(y, noise):
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("groups", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(mu, tau)), noise), obs=y)


def assert_scale_is_right(fit, y, noise):
    tau = torch.linspace(-10, 6, 20_001).double().exp()
    weights = 1 / (tau[:, None] ** 2 + noise**2 + 0 * y)
    precision = weights.sum(1) + 1 / 25
    squares = (weights * y**2).sum(1) - (weights * y).sum(1) ** 2 / precision
    log_density = (weights.log().sum(1) - precision.log() - squares) / 2 - (tau**2 / 25).log1p()
    quantiles = tau[torch.searchsorted((log_density + tau.log()).softmax(0).cumsum(0), LEVELS)]
    assert_chances(fit.draws["tau"][..., None] < quantiles, LEVELS)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noise", [1.0, 0.01, 30.0, torch.logspace(-0.5, 1.5, 40)], ids=range(4))
def test_a_centred_hierarchy_reaches_its_neck_whatever_the_data_say(noise, seed):
    fit = torchgb.infer.fit(centred, Y, noise, seed=seed)
    assert fit.converged and fit.info["thin"] <= 2 and list(fit.draws) == ["mu", "tau", "theta"]
    assert_scale_is_right(fit, Y, noise)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*steps diverged")
@pytest.mark.parametrize("options", [{"method": "hmc"}, {"backend": "torch", "chains": 16}])
def test_so_it_does_under_the_samplers_in_torch(options):
    fit = torchgb.infer.fit(centred, Y, 1.0, seed=0, **options)
    assert fit.converged
    assert_scale_is_right(fit, Y, 1.0)


def families():
    scale = pyro.sample("scale", dist.LogNormal(torch.zeros(3).double(), 0.5).to_event(1))
    lower = scale[:, None] * pyro.sample("lower", dist.LKJCholesky(3, scale.new_tensor(2.0)))
    with pyro.plate("groups", 4):
        pairs = pyro.sample("pairs", dist.MultivariateNormal(scale, scale_tril=lower))
        rates = pyro.sample("rates", dist.LogNormal(pairs[:, 0], scale[0]))
        pyro.sample("heavy", dist.StudentT(4.0, 1.0, rates))
        pyro.sample("fixed", dist.Normal(rates, 1.0))


def test_the_coordinates_have_the_right_jacobian_and_inverse():
    target = LogJoint(prepare_model(families), "")
    names = hierarchical_sites(target.model)
    assert names == ["pairs", "rates", "heavy"]
    torch.manual_seed(0)
    centring, position = Centring(target, names), torch.randn(1, target.space.size).double()
    centring.information = torch.rand_like(centring.information)
    plain = centring.plain(position)
    torch.testing.assert_close(centring.entered(plain), position)
    jacobian = torch.autograd.functional.jacobian(
        lambda x: centring._priors(x, centring.information)[0], position[0]
    )
    expected = target.value(plain) + jacobian.slogdet()[1]
    torch.testing.assert_close(centring.value_and_gradient(position)[0], expected)


def test_correlated_slopes_agree_with_the_non_centred_form():
    def model(x, y, centred):
        sds = pyro.sample("sds", dist.HalfNormal(torch.ones(2)).to_event(1))
        lower = sds[:, None] * pyro.sample("lower", dist.LKJCholesky(2, 2.0))
        with pyro.plate("groups", len(x)):
            own = lower if centred else torch.eye(2)
            b = pyro.sample("b", dist.MultivariateNormal(torch.zeros(2), scale_tril=own))
            b = b if centred else b @ lower.T
            pyro.sample("y", dist.Normal(b[:, :1] + b[:, 1:] * x, 1.0).to_event(1), obs=y)

    torch.manual_seed(0)
    x, y = torch.randn(12, 5), torch.randn(12, 5) + torch.randn(12, 1)
    fits = [torchgb.infer.fit(model, x, y, form, seed=0) for form in (True, False)]
    assert_same_distribution(*(fit.draws["sds"].log() for fit in fits))


def test_a_few_draws_show_the_directions_that_differ():
    torch.manual_seed(0)
    size, directions = 1000, torch.linalg.qr(torch.randn(1000, 6).double()).Q
    gains = torch.tensor([30, 10, 5, 0.2, 0.1, 0.02]).double() - 1
    root = torch.randn(size, 1).double().exp() * (
        torch.eye(size) + directions * gains @ directions.T
    )
    noise = torch.randn(4, 100, size).double()
    factor = matched_factor(noise @ root.T, -noise @ root.inverse(), torch.ones(size).double())
    dense = torch.eye(size).double() @ factor
    torch.testing.assert_close(factor.row_norms(), dense.norm(dim=1))
    torch.testing.assert_close(torch.eye(size).double() @ factor.T, dense.T)
    assert torch.linalg.cond(torch.linalg.solve(dense, root)) < 4  # It is 1,500 under a diagonal.


def test_hundreds_of_correlated_coefficients_take_short_trajectories():
    def model(x, y):
        b = pyro.sample("b", dist.Normal(torch.zeros(300), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(x @ b, 1.0).to_event(1), obs=y)

    torch.manual_seed(0)
    x, y = (
        0.03 * torch.randn(100, 300) + torch.randn(100, 5) @ torch.randn(5, 300),
        torch.randn(100),
    )
    fit, covariance = torchgb.infer.fit(model, x, y, seed=0), (x.T @ x + torch.eye(300)).inverse()
    assert fit.converged and fit.to_arviz().sample_stats["n_steps"].mean() < 32
    seen = torch.cat([torch.eye(300)[:5], x[:5]])
    sds = (seen @ covariance @ seen.T).diagonal().sqrt()
    assert_moments(fit.draws["b"] @ seen.T, (seen @ covariance @ x.T @ y).numpy(), sds.numpy())


def test_only_a_few_of_many_r_hats_may_pass_the_limit_and_not_by_much():
    def passes(count, *r_hats):
        return meets_standard(
            np.full(count, 500), np.r_[r_hats, np.ones(count - len(r_hats))]
        ).all()

    assert passes(100, 1.015, 1.015) and not passes(100, 1.015, 1.015, 1.015)
    assert not passes(1000, 1.03) and not passes(20, 1.015)


@pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
def test_the_step_and_the_depth_can_be_chosen():
    def statistics(**options):
        return torchgb.infer.fit(centred, Y, 1.0, seed=0, **options).to_arviz().sample_stats

    low, high = (statistics(target_accept=own).mean() for own in (0.6, 0.98))
    assert low["acceptance_rate"] < 0.95 < high["acceptance_rate"]
    assert low["step_size"] > high["step_size"]
    assert statistics(max_tree_depth=2)["tree_depth"].max() == 2
    for wrong in ({"target_accept": 95}, {"max_tree_depth": 1000}, {"max_tree_depth": 0}):
        with pytest.raises(torchgb.InputError, match=next(iter(wrong))):
            statistics(**wrong)
    with pytest.raises(torchgb.InputError, match="is for 'nuts'"):
        statistics(target_accept=0.9, method="laplace")


@pytest.mark.parametrize("size", [5, 500])
def test_a_gaussian_takes_three_gradients_a_draw_whatever_its_size(size):
    sds = torch.logspace(-2, 2, size).double()
    fit = torchgb.infer.fit(lambda: pyro.sample("x", dist.Normal(1.0, sds).to_event(1)), seed=0)
    assert fit.converged and fit.to_arviz().sample_stats["n_steps"].mean() < 4 * fit.info["thin"]
    standard = ((fit.draws["x"] - 1) / sds)[..., :: size // 5]
    assert_chances(standard[..., None] < dist.Normal(0.0, 1.0).icdf(LEVELS), LEVELS.expand(5, 3))


def test_a_dense_factor_is_kept_only_where_further_draws_prefer_it():
    torch.manual_seed(0)
    rows, noise = torch.randn(1500, 250).double(), torch.randn(8, 50, 250).double()
    precision, ones = rows.T @ rows / 1500, torch.ones(250).double()
    x = noise @ torch.linalg.cholesky(precision.inverse()).T
    factor = refined(ones, x, -x @ precision)
    assert torch.linalg.eigvalsh(factor.T @ precision @ factor).log().std() < 0.1
    assert refined(ones, noise, torch.randn_like(noise) / 2 - noise) is ones


def test_a_mode_with_a_small_basin_gets_a_chain():
    x = torch.tensor([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]]).double()

    def model():
        """By quadrature, the first coefficient is negative with a probability of 0.37."""
        b = pyro.sample("b", dist.Normal(torch.zeros(3).double(), 2.0).to_event(1))
        rates = x.new_tensor([142, 161, 138, 159]) * (x @ b[:2] + b[2] * (x @ b[:2]).tanh()).exp()
        pyro.sample("y", dist.Poisson(rates).to_event(1), obs=x.new_tensor([198, 203, 278, 357]))

    target = LogJoint(prepare_model(model), "")
    for seed in range(20):
        torch.manual_seed(seed)
        first = chain_starts(target, 8)[:, 0]
        assert first.min() < 0 < first.max()
