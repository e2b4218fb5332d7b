"""Calibration against sandwich formulas that are derived by hand."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, stats

import torchgb
from tests.targets import regression
from torchgb import losses
from torchgb.infer.density.evaluation.bfgs import maximise

GAUSSIAN = {"method": "laplace", "chains": 4, "draws": 5000, "seed": 0}
QUICK = {"chains": 32, "draws": 100, "warmup": 60, "seed": 0}


def design(rows, seed=0):
    rng = np.random.default_rng(seed)
    return np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))]), rng


def sds(fit):
    return fit.draws["beta"].flatten(0, 1).std(0).numpy()


def hc3(x, y, weights=1.0):
    bread = np.linalg.inv((x.T * weights) @ x)
    leverage = weights * np.einsum("ij,jk,ik->i", x, bread, x)
    scores = x.T * weights * (y - x @ bread @ (x.T * weights) @ y) / (1 - leverage)
    return np.sqrt(np.diag(bread @ scores @ scores.T @ bread))


def with_students_t(x, y, weights=1.0):
    """HC3, widened for Satterthwaite's degrees of freedom of the sum of the squared scores."""
    bread = np.linalg.inv((x.T * weights) @ x)
    residuals = weights * (y - x @ bread @ (x.T * weights) @ y)
    squares = residuals**2 * np.einsum("ij,jk,ik->i", x, bread, x)
    freedom = 2 * squares.sum() ** 2 / np.square(squares).sum()
    return hc3(x, y, weights) * stats.t.ppf(0.975, freedom) / stats.norm.ppf(0.975)


@pytest.mark.parametrize("noise", [1e-3, 1, 1e3])
def test_eta_is_one_over_twice_the_variance_on_any_scale(noise):
    x, rng = design(2000)
    y = noise * (x.sum(1) + rng.normal(size=2000))
    fit = regression(losses.Squared(), 3, scale=100 * noise).fit(x, y, eta="sandwich", **GAUSSIAN)
    assert fit.eta == pytest.approx(0.5 / noise**2, rel=0.15)
    assert (fit.info["calibration"], fit.info["adjusted"]) == ("sandwich", False)


@pytest.mark.parametrize(
    "engine", [GAUSSIAN, QUICK, QUICK | {"method": "svi", "guide": "mean-field"}]
)
@pytest.mark.slow("engine2")
def test_adjusted_draws_have_the_sandwich_sd_of_every_coefficient(engine):
    x, rng = design(300)
    y, weights = x.sum(1) + x[:, 1] ** 2 * rng.normal(size=300), rng.uniform(0.5, 2, 300)
    posterior = regression(losses.Squared(), 3, "calibrate")
    np.testing.assert_allclose(
        sds(posterior.fit(x, y, weights=weights, **engine)),
        with_students_t(x, y, weights),
        rtol=0.08,
    )


def test_one_eta_cannot_do_that_and_a_given_one_can_be_adjusted():
    x, rng = design(300)
    y = x.sum(1) + x[:, 1] ** 2 * rng.normal(size=300)
    posterior = regression(losses.Squared(), 3)
    ratio = sds(posterior.fit(x, y, eta="sandwich", **GAUSSIAN)) / hc3(x, y)
    assert ratio.min() < 0.8 < 1.2 < ratio.max()
    fit = posterior.fit(x, y, eta=3.0, adjust=True, **GAUSSIAN)
    np.testing.assert_allclose(sds(fit), with_students_t(x, y), rtol=0.03)
    assert fit.eta == 3


@pytest.mark.parametrize("level", [0.5, 0.8])
def test_a_loss_with_no_hessian_gets_the_quantile_sandwich(level):
    x, rng = design(4000)
    y = x.sum(1) + 5 * rng.gumbel(size=4000)
    density = stats.gumbel_r.pdf(stats.gumbel_r.ppf(level)) / 5
    fit = regression(losses.Quantile(level), 3).fit(x, y, eta="calibrate", **GAUSSIAN)
    # About 700 residuals carry the density estimate, which makes it good to 4%, and 7% by entry.
    assert fit.eta == pytest.approx(density / (level * (1 - level)), rel=0.15)
    np.testing.assert_allclose(sds(fit), np.sqrt(level * (1 - level) / 4000) / density, rtol=0.25)


@pytest.mark.parametrize("method", ["bootstrap", "coverage"])
def test_bootstrap_methods_find_the_dispersion_of_counts(method):
    rng = np.random.default_rng(0)
    y = torch.tensor(rng.negative_binomial(2, 0.25, 300), dtype=torch.float32)
    posterior = torchgb.GibbsPosterior(
        lambda p, y: p["rate"] - y * p["rate"].log(), {"rate": dist.LogNormal(0.0, 3.0)}
    )
    fit = posterior.fit(y, eta=method, **GAUSSIAN)
    # A 95% quantile of 400 replicates is good to 5%, and eta goes as its square.
    assert fit.eta == pytest.approx(float(y.mean() / y.var()), rel=0.3)
    assert (fit.info["calibration"], fit.warnings) == (method, [])


@pytest.mark.filterwarnings("ignore::torchgb.ConvergenceWarning")
@pytest.mark.slow
def test_a_zero_one_loss_is_calibrated_and_sampled_without_gradients():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = x + 0.5 * rng.logistic(size=200) > 0.3
    posterior = torchgb.GibbsPosterior(
        lambda p, x, y: (x > p["cut"]) != y, {"cut": dist.Normal(0.0, 2.0)}
    )
    fit = posterior.fit(x, y, eta="calibrate", replicates=100, **QUICK)
    assert (fit.info["method"], fit.info["calibration"]) == ("gibbs", "coverage")

    grid = np.linspace(-3, 3, 1201)
    errors = (x > grid[:, None]) != y

    def quantiles(counts):
        totals = counts @ errors.T
        mass = np.exp(-fit.eta * (totals - totals.min(-1, keepdims=True)) - grid**2 / 8).cumsum(-1)
        return [(mass < level * mass[..., -1:]).sum(-1) for level in (0.025, 0.5, 0.975)]

    low, _, high = quantiles(rng.multinomial(200, np.full(200, 1 / 200), 2000))
    anchor = quantiles(np.ones(200))[1]
    assert 0.88 < np.mean((low <= anchor) & (anchor <= high)) < 0.995
    with pytest.raises(torchgb.InputError, match="'loss' has no gradient"):
        posterior.fit(x, y, eta="sandwich")


def test_a_loss_in_a_model_of_ones_own_is_calibrated_and_a_free_parameter_keeps_its_prior():
    y = torch.tensor(3 * np.random.default_rng(0).normal(size=500))

    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        pyro.sample("unused", dist.Exponential(1.0))
        with pyro.plate("rows", len(y)):
            torchgb.loss_factor("fit", (y - mean) ** 2, eta=7.0)

    fit = torchgb.infer.fit(model, y, eta="calibrate", **QUICK)
    assert fit.eta == pytest.approx(0.5 / y.var().item(), rel=0.02)
    assert fit.draws["mean"].std().item() == pytest.approx(y.std().item() / 500**0.5, rel=0.08)
    assert fit.draws["unused"].log().std().item() == pytest.approx(np.pi / 6**0.5, rel=0.12)


def test_too_few_rows_warn_and_a_perfect_fit_is_refused():
    x, rng = design(20)
    posterior = regression(losses.Squared(), 3, "calibrate")
    with pytest.warns(torchgb.FitWarning, match="20 observations for 3 parameters"):
        posterior.fit(x, rng.normal(size=20), **GAUSSIAN)
    with pytest.raises(torchgb.InputError, match="a number for eta"):
        posterior.fit(x[:3], rng.normal(size=3), **GAUSSIAN)


def test_a_batch_of_median_regressions_matches_linear_programming():
    x, rng = design(40)
    y, counts = x.sum(1) + rng.standard_t(2, 40), rng.multinomial(40, np.full(40, 1 / 40), 6)

    def function(beta):
        residuals = torch.tensor(y) - beta @ torch.tensor(x).T
        weights = torch.tensor(counts)
        return -(weights * residuals.abs()).sum(1), (weights * residuals.sign()) @ torch.tensor(x)

    found = maximise(function, torch.zeros(6, 3, dtype=torch.float64), torch.ones(3), 1e-8, 2000)
    duals = [
        optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(3), bounds=np.c_[-w, w]).fun for w in counts
    ]
    np.testing.assert_allclose(found.value, duals, rtol=1e-5)
    assert found.reached.all()
