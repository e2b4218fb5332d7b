"""Does the fit find the truth, with the right uncertainty?"""

import numpy as np
import pytest
import torch
from scipy import stats

from scripts.simulations.deconvolution import simulate, squared_error
from tests.montecarlo import SIGMAS, assert_moments
from tests.replicates import CORRELATION, MEAN, SD, TINY, quickly, recalls
from torchgb.core.random import seeded
from torchgb.methods.deconvolution.caveats import about_misfit
from torchgb.methods.deconvolution.data.inputs import read_measurements


def assert_covers(fit, variable, truth):
    """Return the sds that the intervals imply. Under MLFA the sd itself has no finite variance."""
    table = fit.summary(variable)
    sd = (table["upper"] - table["lower"]) / 3.92
    assert (np.abs(table["mean"] - truth) < 3.5 * sd).all(), f"{table}\n{truth}"
    return sd


def ise(fit, truth):
    with seeded(0):
        return 1e4 * squared_error(fit.log_prob, truth, truth.sample((2000,)))


def test_the_papers_design_is_fitted_better_than_published():
    data = simulate(np.random.default_rng(1), 1000, "AR", "mixture")
    fit = quickly(data.w, data.subject, chains=1, warmup=600)
    assert ise(fit, data.truth) < 12.06 / 2
    assert (
        np.abs(fit.denoised.to_numpy() - data.x).mean()
        < 0.7 * np.abs(data.w.reshape(-1, 3, 4).mean(1) - data.x).mean()
    )
    scaled = torch.einsum("cdk,cdki->cdi", fit._tensors["error_weights"], fit._tensors["error_loc"])
    assert scaled.abs().max() < 1e-12
    x = np.array([[1.0, 4.0, 3.0, 4.0], [5.0, 6.0, 5.0, 6.0]])
    truth = (0.3 + np.array([0.816, 0.384, 0.816, 0])) * (1 + x / 4) ** 2
    found = fit.variance_functions(x)
    assert (np.abs(found["mean"] - truth.T.ravel()) < SIGMAS * found["sd"]).all()
    assert (found["sd"] < 0.1 * found["mean"]).all()


def test_one_gaussian_with_known_errors_matches_quadrature():
    """Twelve subjects leave the posterior of the sd skewed, and the prior matters."""
    rng = np.random.default_rng(0)
    variance = rng.uniform(0.2, 3, 12)
    w = rng.normal(5, np.sqrt(2 + variance))
    options = {"prior": "miw", "components": 1, "draws": 1000}
    fit = quickly(w, error_covariance=variance, **options)

    mean, sd = np.meshgrid(np.linspace(1, 9, 300), np.geomspace(0.1, 12, 400))
    unit = w.std()
    log = stats.norm.logpdf(mean, np.median(w), 2 * unit) + 2 * np.log(sd)
    log += stats.invgamma.logpdf(sd**2, 1.5, scale=unit**2 / 2)
    log += stats.norm.logpdf(w, mean[..., None], np.sqrt(sd[..., None] ** 2 + variance)).sum(-1)
    mass = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
    for name, grid in ("mean", mean), ("sd", sd):
        centre = (mass * grid).sum()
        assert_moments(
            fit.draws[name][..., 0], centre, np.sqrt((mass * (grid - centre) ** 2).sum())
        )
    share = sd**2 / (sd**2 + variance[0])
    own = mean + share * (w[0] - mean)
    centre = (mass * own).sum()
    spread = np.sqrt((mass * ((own - centre) ** 2 + share * variance[0])).sum())
    assert fit.denoised.iloc[0, 0] == pytest.approx(centre, abs=SIGMAS * spread / 1000**0.5)
    assert fit.denoised_sd.iloc[0, 0] == pytest.approx(spread, rel=SIGMAS / 2000**0.5)


@pytest.mark.parametrize("prior", ["auto", "miw", "mlfa", "mlfa2"])
def test_ragged_and_incomplete_replicates_give_the_true_spread(prior):
    table, _ = recalls(600, 3)
    rng = np.random.default_rng(1)
    table = table[rng.random(len(table)) < 0.7].sample(frac=1, random_state=0)
    table[["fibre", "potassium"]] = table[["fibre", "potassium"]].mask(
        rng.random((len(table), 2)) < 0.15
    )
    options = {"components": 4, "error_components": 3, "draws": 600}
    fit = quickly(table, "id", errors="independent", prior=prior, **options)
    assert_covers(fit, "mean", MEAN)
    assert (assert_covers(fit, "sd", SD) < 0.08 * SD).all()
    assert_covers(fit, "correlation", CORRELATION)
    assert (fit.naive_distribution().stddev.numpy() > 1.15 * SD).all()
    assert np.allclose(fit.error_distribution().stddev, SD, rtol=0.1)
    assert any("cells are missing" in note for note in fit.notes)


def test_the_naive_fit_is_that_of_the_subjects_means():
    table, _ = recalls()
    fit, means = quickly(table, "id", errors="naive"), table.groupby("id", sort=False).mean()
    assert np.allclose(fit.summary("sd")["mean"], means.std(), rtol=0.02)
    assert np.allclose(fit.summary("mean")["sd"], means.sem(), rtol=0.2)
    assert np.allclose(fit.denoised, means, rtol=1e-4)


def test_multiplicative_errors_with_skewed_true_values():
    rng = np.random.default_rng(0)
    x = rng.gamma(4, 10, 1000)
    fit = quickly(x[:, None, None] * rng.gamma(9, 1 / 9, (1000, 3, 1)), errors="multiplicative")
    assert_covers(fit, "sd", 20)
    quantiles = fit.quantiles([0.1, 0.5, 0.9])
    truth = stats.gamma.ppf([0.1, 0.5, 0.9], 4, scale=10)
    assert (np.abs(quantiles["mean"] - truth) < 3.5 * quantiles["sd"]).all()
    assert np.allclose(fit.variance_functions([15, 60])["mean"], [25, 400], rtol=0.15)


def test_known_covariances_by_row_with_missing_cells():
    rng = np.random.default_rng(0)
    _, x = recalls(800)
    covariance = rng.uniform(0.2, 2, (800, 1, 1)) * np.outer(SD, SD) * [[1, -0.7], [-0.7, 1]]
    w = x + (np.linalg.cholesky(covariance) @ rng.normal(size=(800, 2, 1)))[..., 0]
    w[:100, 0], covariance[:100, 0] = np.nan, np.nan
    fit = quickly(w, error_covariance=covariance, components=3)
    assert_covers(fit, "sd", SD)
    assert_covers(fit, "correlation", CORRELATION)


@pytest.mark.parametrize("method", ["gibbs", pytest.param("svi", marks=pytest.mark.slow)])
def test_survey_weights_undo_the_sampling_design_and_widen_the_interval(method):
    table, x = recalls(3000)
    chance = np.where(x[:, 0] > MEAN[0], 0.5, 0.1)
    taken = np.repeat(np.random.default_rng(1).random(3000) < chance, 2)
    table = table.assign(weight=np.repeat(1e4 / chance, 2))[taken]
    options = {"components": 3, "error_components": 2, "draws": 300, "method": method}
    fit = quickly(table, "id", weights="weight", errors="independent", **options)
    assert_covers(fit, "mean", MEAN)
    assert_covers(fit, "sd", SD)
    people = table.groupby("id").mean()
    assert people["fibre"].mean() > MEAN[0] + 0.4 * SD[0]
    share = people["weight"] / people["weight"].sum()
    error = np.sqrt((share**2 * (people["fibre"] - share @ people["fibre"]) ** 2).sum())
    assert fit.summary("mean")["sd"].iloc[0] == pytest.approx(error, rel=0.2)
    assert fit.info["approximate"]


def test_the_variational_fit_agrees_with_the_sampler():
    rng = np.random.default_rng(0)
    x = np.where(rng.random((600, 1)) < 0.3, 4, 0) + rng.normal(size=(600, 2))
    w = x[:, None] + rng.normal(size=(600, 3, 2)) * (1 + x[:, None] / 8)
    w[:50, 0, 0] = np.nan
    options = {"components": 2, "error_components": 1, "draws": 400}
    exact, fit = (quickly(w, method=method, **options) for method in ("gibbs", "svi"))
    expected, found = exact.summary(), fit.summary()
    assert fit.converged and fit.info["approximate"] and fit.info["non_finite_steps"] == 0
    assert (np.abs(found["mean"] - expected["mean"]) < 0.5 * expected["sd"]).all()
    assert np.allclose(found["sd"], expected["sd"], rtol=0.25)
    assert (
        np.abs(fit.denoised - exact.denoised).mean().max() < 0.25 * exact.denoised_sd.mean().min()
    )


def test_the_residual_check_finds_what_independent_errors_miss():
    data = simulate(np.random.default_rng(0), 600)
    fits = [
        quickly(data.w[:, :2], data.subject, errors=errors, chains=1, draws=10)
        for errors in ("independent", "heteroscedastic")
    ]
    assert "rejects independent errors" in fits[0].warnings[0]
    wrong, right = (fit.residual_tests()["adjusted"] for fit in fits)
    assert wrong[0, 0] < 1e-3 and right.min() > 0.01


def test_a_fitted_mean_that_the_data_contradict_is_warned_of():
    table, _ = recalls(100)
    fit, data = quickly(table, "id", **TINY), read_measurements(table, None, None, subject="id")
    assert about_misfit(data, fit) == []
    fit.draws["mean"][..., 1] += SD[1]
    assert about_misfit(data, fit)[0].startswith("'potassium': the fitted mean")
