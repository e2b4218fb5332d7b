"""Every engine against a closed form or quadrature, in mean and spread."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoNormal

import torchgb
from tests.montecarlo import assert_moments
from tests.targets import (
    COUNTS,
    gamma_posterior,
    gaussian_answer,
    linear_data,
    quadrature,
    regression,
)
from torchgb import losses

QUICK = {"chains": 32, "draws": 100, "warmup": 100, "seed": 0}
SAMPLERS = ["nuts", "slice", "metropolis", "nuts within gibbs"]


def options(sampler, *sites):
    if sampler == "nuts":
        return QUICK | {"method": "nuts"}
    return QUICK | {"method": "gibbs", "updates": {sites: sampler.split()[0]}}


def assert_close_fit(draws, mean, sd, error=0.08):
    """For an approximation, whose optimiser's noise adds to that of 3,200 independent draws."""
    flat = draws.flatten(0, 1).numpy()
    assert (np.abs(flat.mean(0) - np.asarray(mean)) < 1.5 * error * np.asarray(sd)).all()
    np.testing.assert_allclose(flat.std(0), sd, rtol=error)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow("nuts within gibbs")
def test_samplers_match_a_skewed_gamma(sampler):
    posterior, shape, rate = gamma_posterior()
    fit = posterior.fit(COUNTS, **options(sampler, "rate"))
    assert_moments(fit.draws["rate"], shape / rate, shape**0.5 / rate)
    assert not fit.info["approximate"]


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow("nuts")
def test_samplers_match_a_weighted_and_badly_scaled_regression(sampler):
    x, y = linear_data()
    weights = torch.linspace(0, 2, len(y), dtype=y.dtype)
    mean, precision = gaussian_answer(x, y, 0.3, weights=weights)
    fit = regression(losses.Squared(), 3, 0.3).fit(
        x, y, weights=weights, **options(sampler, "beta")
    )
    assert_moments(fit.draws["beta"], mean, precision.inverse().diagonal().sqrt())


@pytest.mark.parametrize("sampler", ["nuts", "slice"])
@pytest.mark.slow("nuts")
def test_samplers_match_quadrature_for_a_loss_with_kinks(sampler):
    y = torch.tensor([0.1, 0.3, 0.4, 1.2, 5.0])
    loss = losses.Quantile(0.8)
    posterior = torchgb.GibbsPosterior(lambda p, y: loss(p["q"], y), {"q": dist.Normal(0.0, 3.0)})
    expected = quadrature(
        lambda q: -loss(torch.tensor(q)[:, None], y).sum(1).numpy() - q**2 / 18, -15, 20
    )
    assert_moments(posterior.fit(y, eta=1, **options(sampler, "q")).draws["q"], *expected)


@pytest.mark.parametrize("method", ["nuts", "gibbs"])
@pytest.mark.slow("nuts")
def test_a_simplex_and_deterministic_sites(method):
    counts = torch.tensor([3.0, 0.0, 1.0])

    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        pyro.deterministic("first", shares[0])
        torchgb.loss_factor("fit", -counts * shares.log(), 2.0)

    fit = torchgb.infer.fit(model, method=method, **QUICK)
    exact = dist.Dirichlet(1 + 2 * counts)
    assert_moments(fit.draws["shares"], exact.mean, exact.stddev)
    assert torch.equal(fit.draws["first"], fit.draws["shares"][..., 0])
    assert fit.eta == 2


@pytest.mark.slow
def test_a_support_that_depends_on_another_site():
    def model():
        top = pyro.sample("top", dist.Gamma(3.0, 1.0))
        pyro.sample("inner", dist.Uniform(0.0, top))

    fit = torchgb.infer.fit(model, method="gibbs", **QUICK)
    assert_moments(fit.draws["inner"], 1.5, math.sqrt(12 / 3 - 1.5**2))


@pytest.mark.slow
def test_a_model_that_branches_on_a_value_runs_in_a_loop():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("tilt", -3 * x if x > 0 else 0 * x)

    fit = torchgb.infer.fit(model, chains=2, draws=400, warmup=50, max_thin=1, seed=0)
    assert_moments(fit.draws["x"], *quadrature(lambda x: -(x**2) / 2 - 3 * np.maximum(x, 0), -8, 8))


@pytest.mark.parametrize(
    "engine",
    [
        {"method": "laplace"},
        *({"method": "svi", "guide": g} for g in ("full", "low-rank", "mean-field")),
    ],
    ids=str,
)
@pytest.mark.slow("svi")
def test_gaussian_approximations_find_their_optimum_on_a_gaussian(engine):
    x, y = linear_data()
    mean, precision = gaussian_answer(x, y, 0.3)
    fit = regression(losses.Squared(), 3, 0.3).fit(x, y, **engine, **QUICK)
    independent = engine.get("guide") == "mean-field"
    variance = 1 / precision.diagonal() if independent else precision.inverse().diagonal()
    assert_close_fit(fit.draws["beta"], mean, variance.sqrt())
    assert fit.converged != independent  # The columns are correlated, so its sds are off.
    assert fit.info["approximate"]


@pytest.mark.parametrize(("method", "shift"), [("laplace", 0), ("svi", 0.5)])
def test_gaussian_approximations_find_their_optimum_on_a_skewed_target(method, shift):
    # The log rate has density exp(a u - b e^u). Both have variance 1 / a, and their means differ.
    posterior, a, b = gamma_posterior()
    draws = posterior.fit(COUNTS, method=method, **QUICK).draws["rate"].log()
    assert_close_fit(draws, math.log(a / b) - shift / a, a**-0.5)


def test_laplace_smooths_a_loss_with_kinks():
    y = torch.tensor(np.random.default_rng(0).exponential(size=2000))
    posterior = torchgb.GibbsPosterior(
        lambda p, y: (y - p["q"]).abs(), {"q": dist.Normal(0.0, 9.0)}
    )
    fit = posterior.fit(y, method="laplace", **QUICK)
    expected = quadrature(lambda q: -np.array([np.abs(y.numpy() - at).sum() for at in q]), 0.4, 1)
    assert fit.info["smoothed"]
    assert_close_fit(fit.draws["q"], *expected, error=0.15)


@pytest.mark.slow
def test_minibatches_are_scaled_to_the_whole_data():
    x, y = linear_data(rows=200)
    mean, precision = gaussian_answer(x, y, 0.3)
    fit = regression(losses.Squared(), 3, 0.3).fit(x, y, method="svi", batch_size=50, **QUICK)
    assert_close_fit(fit.draws["beta"], mean, precision.inverse().diagonal().sqrt(), error=0.25)


@pytest.mark.slow
def test_one_of_pyros_own_guides_trains_too():
    posterior, a, b = gamma_posterior()
    with pyro.get_param_store().scope():
        fit = posterior.fit(COUNTS, method="svi", guide=AutoNormal(posterior), chains=1, seed=0)
    assert_close_fit(fit.draws["rate"].log(), math.log(a / b) - 0.5 / a, a**-0.5, error=0.2)
