"""Funnels, sparse priors, stuck chains and impossible data."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchgb
from tests.montecarlo import assert_chances, assert_moments


def funnel(sd):
    def model():
        scale = (pyro.sample("v", dist.Normal(0.0, sd)) / 2).exp()
        pyro.sample("x", dist.Normal(0.0, scale).expand([3]).to_event(1))

    return model


@pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
@pytest.mark.parametrize("seed", range(3))
def test_neals_funnel_is_right(seed):
    fit = torchgb.infer.fit(funnel(2.0), draws=2000, seed=seed)
    assert fit.converged and not fit.info["divergences"]
    assert_moments(fit.draws["v"], 0.0, 2.0)


@pytest.mark.parametrize("options", [{}, {"backend": "torch", "chains": 40, "draws": 30}])
@pytest.mark.slow("options1")
def test_a_fit_whose_divergences_remain_has_not_converged(options):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("cliff", -1e4 * (x > 2.2))

    with pytest.warns(torchgb.ConvergenceWarning, match="diverged"):
        fit = torchgb.infer.fit(model, seed=0, **options)
    assert not fit.converged and fit.info["step_halvings"] > 0


def counted(counts):
    p = pyro.sample("p", dist.Dirichlet(torch.full((4,), 0.01)))
    pyro.sample("counts", dist.Multinomial(8, p), obs=counts)


COUNTS = torch.tensor([5.0, 3.0, 0.0, 0.0])
EXACT = dist.Dirichlet(COUNTS + 0.01)


@pytest.mark.filterwarnings("ignore:.*steps diverged")
def test_a_sparse_dirichlet_is_exact_in_float32_down_to_its_tails():
    fit = torchgb.infer.fit(counted, COUNTS, seed=0)
    p = fit.draws["p"]
    assert fit.converged and p.dtype == torch.float32
    assert_moments(p[..., :2], EXACT.mean[:2], EXACT.stddev[:2])
    tiny = stats.beta(0.01, 8.03).cdf(1e-10)
    assert_moments(p[..., 2:] < 1e-10, [tiny] * 2, [(tiny * (1 - tiny)) ** 0.5] * 2)


def test_laplace_is_close_on_a_sparse_dirichlet():
    p = torchgb.infer.fit(counted, COUNTS, method="laplace", seed=0).draws["p"].flatten(0, 1)
    torch.testing.assert_close(p.mean(0), EXACT.mean, atol=0.02, rtol=0)
    torch.testing.assert_close(p.std(0)[:2], EXACT.stddev[:2], atol=0, rtol=0.1)


@pytest.mark.filterwarnings("ignore:.*steps diverged")
def test_sparse_beta_and_gamma_sites_are_exact_too():
    def model():
        with pyro.plate("members", 2):
            pyro.sample("share", dist.Beta(0.05, 0.15))
        pyro.sample("rate", dist.Gamma(0.1, 2.0).expand([2]).to_event(1))

    draws = torchgb.infer.fit(model, draws=1000, seed=0).draws
    for name, prior in {"share": dist.Beta(0.05, 0.15), "rate": dist.Gamma(0.1, 2.0)}.items():
        assert_moments(draws[name], prior.mean.expand(2), prior.stddev.expand(2))


@pytest.mark.parametrize("method", ["nuts", "gibbs", "laplace", "svi"])
@pytest.mark.parametrize("family", [dist.Beta, dist.Gamma])
def test_an_impossible_observation_is_named(family, method):
    def model(y):
        a = pyro.sample("a", dist.Gamma(2.0, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", family(a, 3.0), obs=y)

    with pytest.raises(torchgb.InputError, match=r"Site 'y' is infinite .* entries \(2\)"):
        torchgb.infer.fit(model, torch.tensor([0.2, 0.5, 0.0, 0.3]), method=method, seed=0)


def two_modes(gap):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        modes = torch.stack([-200 * (x + 0.6) ** 2, -200 * (x - 2.2) ** 2 - gap])
        pyro.factor("modes", 2 * modes.logsumexp(0))

    return model


def test_a_chain_is_fetched_from_a_mode_without_mass_and_from_no_other():
    fit = torchgb.infer.fit(two_modes(100), chains=32, draws=50, seed=0)
    assert fit.converged and (fit.draws["x"] < 0).all()
    with pytest.warns(torchgb.ConvergenceWarning):
        torchgb.infer.fit(two_modes(0), chains=32, draws=50, seed=0)


@pytest.mark.parametrize("size, unit", [(1e3, 1.0), (1e5, 1.0), (1.0, 1e9)])
def test_a_regression_whose_fit_is_far_from_the_start_or_narrow(size, unit):
    def model(x, y):
        beta = pyro.sample("beta", dist.Normal(x.new_zeros(6), 10 * size).to_event(1))
        sd = pyro.sample("sd", dist.HalfCauchy(x.new_tensor(1.0)))
        pyro.sample("y", dist.Normal(x @ beta, sd).to_event(1), obs=y)

    torch.manual_seed(0)
    x = torch.randn(5000, 6).double()
    y = x @ (size * torch.randn(6).double()) + torch.randn(5000)
    best = torch.linalg.lstsq(x, y).solution
    errors = (x.T @ x).inverse().diagonal().sqrt() * (y - x @ best).std()
    units = x.new_tensor([unit, 1, 1, 1, 1, 1])
    fit = torchgb.infer.fit(model, x * units, y, seed=0)
    assert fit.converged and fit.info["thin"] == 1
    z, levels = (fit.draws["beta"] * units - best) / errors, torch.tensor([0.025, 0.5, 0.975])
    assert_chances(z[..., None] < torch.special.ndtri(levels), levels.expand(6, 3))
