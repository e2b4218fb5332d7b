"""Skewed, episodic and shifted measurements, groups, and new subjects."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import torchgb
from scripts.simulations.deconvolution import recalls
from tests.montecarlo import SIGMAS
from tests.replicates import TINY, quickly

SHARES = [0.1, 0.5, 0.9]
SMALL = {"components": 4, "error_components": 4}


def assert_holds(table, truth):
    sd = (table["upper"] - table["lower"]) / 3.92
    assert (np.abs(table["mean"] - truth) < 3.5 * sd).all(), f"{table}\n{truth}"


def as_table(w, **beside):
    rows = {"id": np.arange(len(w)).repeat(w.shape[1]), "food": w.ravel()}
    return pd.DataFrame(rows | {name: np.ravel(own) for name, own in beside.items()})


@pytest.fixture(scope="module")
def eaten():
    """Half the days are zero, and weekends raise the amount."""
    rng = np.random.default_rng(0)
    w, usual = recalls(rng, 2000, odds=(0, 1, 0.5))
    weekend = rng.random(w.shape) < 0.5
    table = as_table(w * np.exp(0.4 * weekend), weekend=weekend)
    options = {"covariates": "weekend", "at": {"weekend": False}, "draws": 200}
    return quickly(table, "id", max_thin=3, **options), table, usual


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"errors": "heteroscedastic"},
    ],
    ids=str,
)
def test_log_normal_intake_is_the_mean_over_days_and_not_the_median(options):
    fit = quickly(recalls(np.random.default_rng(0), 1500)[0], **SMALL | options)
    truth = stats.lognorm(0.5, scale=np.exp(3 + 0.6**2 / 2))
    assert fit.powers[0] <= 0.15 and "Box-Cox" in fit.notes[0]
    assert_holds(fit.quantiles(SHARES), truth.ppf(SHARES))
    assert_holds(fit.summary(), [truth.mean(), truth.std()])
    assert fit.denoised[0].mean() == pytest.approx(fit.summary()["mean"].iloc[0], rel=0.02)
    assert fit.cdf(0.0).item() == 0 and (fit.sample(10_000, seed=0) > 0).all()
    variance = fit.variance_functions([15.0, 40.0])
    assert np.allclose(variance["mean"], np.square([15, 40]) * np.expm1(0.6**2), rtol=0.3)
    errors = fit.error_distribution(40.0)
    assert (
        errors.mean.abs() < 0.01 * errors.stddev and errors.log_prob(torch.tensor([-41.0])) < -1e30
    )
    assert errors.variance.item() == pytest.approx(variance["mean"].iloc[1], rel=0.05)


@pytest.mark.slow
def test_the_variational_fit_gives_usual_values_too():
    """Its intervals are known to be too narrow, so the sampler's are the yardstick."""
    w = recalls(np.random.default_rng(0), 1500)[0]
    exact, fit = quickly(w, draws=500, **SMALL), quickly(w, method="svi", max_thin=8, **SMALL)
    expected, found = (pd.concat([own.summary(), own.quantiles(SHARES)]) for own in (exact, fit))
    assert (np.abs(found["mean"] - expected["mean"]) < 2 * expected["sd"]).all()
    assert fit.denoised[0].mean() == pytest.approx(w.mean(), rel=0.02) and fit.cdf(0.0) == 0


def test_without_a_transform_the_model_is_the_plain_one():
    w = recalls(np.random.default_rng(0), 200, odds=(0, 1, 0))[0]
    fit = quickly(w, transform="none", **TINY)
    assert type(fit.distribution()) is torchgb.distributions.GaussianMixture
    assert fit.powers[0] == 1 and not fit.episodic and "many exact zeros" in str(fit.warnings)


def test_skewed_values_with_errors_of_one_size_keep_their_scale():
    rng = np.random.default_rng(0)
    x = 6 + rng.gamma(2, 3, 1500)
    fit = quickly(x[:, None, None] + 1.5 * rng.normal(size=(1500, 2, 1)), **SMALL)
    assert fit.powers[0] > 0.7
    assert_holds(fit.quantiles(SHARES), 6 + stats.gamma(2, scale=3).ppf(SHARES))


def test_a_positive_variable_near_zero_gets_no_mass_below_it():
    rng = np.random.default_rng(0)
    w = rng.random((300, 1, 1)) * rng.uniform(0.9, 1.1, (300, 2, 1))
    fit = quickly(w, **SMALL)
    assert fit.powers[0] == 1 and fit.probability(below=0.0)["upper"] == 0
    assert_holds(fit.summary(), [0.5, 12**-0.5])


def test_an_episodic_food_is_a_chance_times_an_amount(eaten):
    fit, _, usual = eaten
    truth = recalls(np.random.default_rng(1), 10**6, odds=(0, 1, 0.5))[1]
    assert fit.episodic == ["food"] and "zeros" not in " ".join(fit.warnings)
    assert_holds(fit.quantiles(SHARES), np.quantile(truth, SHARES))
    assert_holds(fit.summary(), [truth.mean(), truth.std()])
    scores = (fit.denoised["food"] - usual) / fit.denoised_sd["food"]
    assert 0.7 < scores.std() < 1.4
    effects = fit.covariate_effects().loc["food"]
    assert_holds(effects.loc["log odds"], 0)
    assert_holds(effects.loc["value"], 0.4 * np.exp(3.3))


def test_a_food_that_moves_another_on_the_same_day_is_warned_of():
    rng = np.random.default_rng(0)
    drink, rest = recalls(rng, 600, odds=(0, 1, 0))[0], recalls(rng, 600)[0]
    for other, said in (rest, False), (rest + drink, True):
        fit = quickly(np.concatenate([drink, other], -1), **TINY)
        assert any("'0, 1': within a subject" in own for own in fit.warnings) == said


def shifted(subjects=500):
    rng = np.random.default_rng(0)
    return rng.normal(10, 1, (subjects, 1)) + rng.normal(0, 0.5, (subjects, 2)) + [0.6, -0.6]


@pytest.mark.parametrize("errors", [None, "independent", "multiplicative"])
def test_a_shift_between_days_is_found_and_taken_out(errors):
    fit = quickly(shifted()[..., None], errors=errors, **SMALL)
    assert_holds(fit.summary(), [10, 1])
    assert_holds(fit.covariate_effects(), -1.2)
    assert any("order is a covariate" in note for note in fit.notes)


def test_the_shift_can_be_ignored_or_referred_to_one_day():
    w = shifted()[..., None]
    assert quickly(w, order_effect=False, **SMALL).summary("sd")["upper"].item() < 0.95
    first = quickly(w, at={"order": 1}, **SMALL).summary("mean")
    assert first["mean"].item() == pytest.approx(w[:, 0].mean(), abs=0.02)
    assert first["sd"].item() == pytest.approx(w[:, 0].std() / 500**0.5, rel=0.25)


def test_rows_in_another_order_are_not_taken_for_days():
    rng = np.random.default_rng(0)
    w = rng.normal(10, 1, (300, 1)) + rng.normal(size=(300, 2))
    for table in as_table(np.sort(w)), as_table(w).sort_values("food"):
        fit = quickly(table, "id", **SMALL)
        assert "seem sorted" in " ".join(fit.warnings)
        assert_holds(fit.summary("sd"), 1)
    table = as_table(shifted(), day=[["Mon", "Tue"]] * 500).sample(frac=1, random_state=0)
    assert_holds(quickly(table, "id", covariates=["day"], **SMALL).summary("sd"), 1)


def test_weekends_count_for_their_share_of_the_week():
    rng = np.random.default_rng(0)
    w = recalls(rng, 2000, within=0.3)[0]
    weekend, heat = rng.random(w.shape) < 0.8, rng.normal(20, 5, w.shape)
    w = w * np.exp(0.7 * weekend + 0.02 * (heat - 20))
    covariates, reference = {"weekend": weekend[..., 0], "heat": heat[..., 0]}, {"weekend": 2 / 7}
    fit = quickly(w, covariates=covariates, at=reference, **SMALL)
    factor = (5 + 2 * np.exp(0.7)) / 7 * np.exp(0.1**2 / 2)
    assert_holds(fit.quantiles(SHARES), factor * np.exp(3.045 + 0.5 * special.ndtri(SHARES)))
    assert_holds(fit.covariate_effects(), np.median(w) * np.array([0.7, 0.02]))


def test_each_group_has_its_own_spread_and_errors(tmp_path):
    rng = np.random.default_rng(0)
    old = np.arange(800) < 300
    w = rng.normal(size=(800, 1)) * (1 + old[:, None]) + rng.normal(size=(800, 2)) * (
        2 - old[:, None]
    )
    table = as_table(w + 3 * old[:, None], age=np.where(old, "old/er", "young").repeat(2))
    fit = quickly(table, "id", by="age", log_dir=tmp_path, **SMALL)
    assert fit.groups == ["old/er", "young"]
    assert_holds(fit.group_summary(), [3, 2, 0, 1])
    assert fit.summary().equals(quickly(table, "id", columns="food", **SMALL).summary())
    fit.save(tmp_path / "fit.safetensors")
    young = torchgb.load(tmp_path / "fit.safetensors").group("young")
    assert young.quantiles().equals(fit.group("young").quantiles()) and len(young.denoised) == 500
    assert not young.converged and "In the group 'young': The chains" in " ".join(fit.warnings)
    assert len(fit.plot("groups").axes[0].lines) == 2
    both = quickly(table.assign(odd=table["id"] % 2), "id", by=["odd", "age"], **TINY)
    assert both.groups == ["0, old/er", "0, young", "1, old/er", "1, young"]


@pytest.mark.parametrize(
    ("centre", "fill", "variance", "count"),
    [(0, -999, 1e12, 60), (20, 99, 1e6, 60), (20, 0, 1e4, 300)],
)
def test_a_placeholder_with_a_huge_variance_counts_for_nothing(centre, fill, variance, count):
    rng = np.random.default_rng(0)
    w = centre + rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 400)
    w, known = w + rng.normal(0, 0.5, w.shape), np.full(w.shape, 0.25)
    found = []
    for value in fill, np.nan:
        w[:count, 1], known[:count, 1] = value, variance
        found.append(quickly(w, error_covariance=known, draws=300))
    fit, blank = (own.summary() for own in found)
    assert (np.abs(fit["mean"] - blank["mean"]) < 0.5 * blank["sd"]).all()
    assert np.allclose(fit["sd"], blank["sd"], rtol=0.3)
    assert not any("outliers" in own or "fitted mean" in own for own in found[0].warnings)
    assert_holds(fit, [centre, centre, 1, 1, 0.7])


def assert_denoised_alike(fit, mean, sd):
    own, own_sd = fit.denoised.loc[mean.index], fit.denoised_sd.loc[mean.index]
    assert ((mean - own) / own_sd).pow(2).mean().max() < 0.25**2
    assert np.allclose((sd / own_sd).median(), 1, atol=0.15)


@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_a_stored_fit_denoises_its_own_subjects_again(eaten, tmp_path):
    fit, table, _ = eaten
    fit.save(tmp_path / "fit.safetensors")
    fit = torchgb.load(tmp_path / "fit.safetensors")
    assert_denoised_alike(fit, *fit.denoise(table.iloc[:600, ::-1], "id", seed=0))
    mean, _ = fit.denoise(pd.DataFrame({"food": [0, 20, np.nan], "weekend": False}), seed=0)
    assert mean["food"][0] < mean["food"][2] < mean["food"][1]
    assert mean["food"][2] == pytest.approx(fit.summary()["mean"].iloc[0], rel=0.15)
    with pytest.raises(torchgb.InputError, match="'weekend'"):
        fit.denoise(table[["id", "food"]], "id")
    with pytest.raises(torchgb.InputError, match="negative values"):
        fit.denoise(table.assign(food=-1), "id")


@pytest.mark.filterwarnings("ignore:The fit has not converged")
@pytest.mark.parametrize("options", [{}, {"error_covariance": [0.25, 1.0]}], ids=str)
def test_new_subjects_are_shrunk_as_a_gaussian_model_says(options):
    rng = np.random.default_rng(0)
    w = rng.normal(size=(3000, 1, 1)) + rng.normal(0, 0.5, (3000, 2, 1))
    fit = quickly(np.concatenate([w, np.full_like(w, 7)], -1), **SMALL | options)
    mean, sd = fit.denoise([[1.5, 7], [-1, 7]], seed=0, **options)
    assert np.allclose(mean, [[1.2, 7], [-0.8, 7]], atol=SIGMAS * 0.025)
    assert np.allclose(sd, [0.2**0.5, 0], rtol=0.15)


@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_a_fit_of_the_first_release_denoises():
    fit = torchgb.load(Path(__file__).parents[2] / "stored" / "deconvolution.safetensors")
    centre, spread = (fit.summary(name)["mean"].to_numpy() for name in ("mean", "sd"))
    mean, sd = fit.denoise(centre + np.array([[np.nan], [1.5]]) * spread, seed=0)
    assert np.allclose(mean.iloc[0], centre, atol=0.25 * spread.max())
    assert np.allclose(sd.iloc[0], spread, rtol=0.25) and (mean.iloc[1] > centre).all()


def test_every_plot_of_an_unconverged_fit_says_so(eaten):
    fit = quickly(eaten[1][:400], "id", columns="food", **TINY)
    for kind in "densities", "variances", "errors", "residuals", "trace":
        assert fit.plot(kind).get_suptitle().startswith("NOT CONVERGED")
    fit.converged = True
    assert "CONVERGED" not in fit.plot().get_suptitle()


TABLE = as_table(shifted(40), day=[[1, 2]] * 40, sex=[["F", "F"]] * 37 + [["M", "M"]] * 3)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"transform": "sqrt"}, "Box-Cox power"),
        (TABLE, {"transform": {"fod": 0}}, "'fod'"),
        (TABLE, {"transform": "log", "errors": "naive"}, "your own scale"),
        (TABLE.assign(food=TABLE["food"] - 10), {"transform": "log"}, "negative values"),
        (TABLE, {"episodic": "food"}, "no zeros"),
        (TABLE, {"episodic": ["food"], "method": "svi"}, "method='gibbs'"),
        (TABLE, {"covariates": "sex"}, "never changes within a subject.*--by"),
        (TABLE, {"covariates": ["dai"]}, "'dai'"),
        (TABLE.assign(day=[None, 2] * 40), {"covariates": "day"}, "missing or infinite"),
        (TABLE.assign(copy=TABLE["day"]), {"covariates": ["day", "copy"]}, "follows from"),
        (TABLE, {"covariates": "day", "order_effect": True}, "gives it already"),
        (TABLE, {"covariates": "day", "at": {"day": 3}}, "new levels"),
        (TABLE, {"covariates": "day", "at": {"day": {1: -1}}}, "shares"),
        (TABLE, {"order_effect": False, "at": {"order": 1}}, "no covariates"),
        (TABLE, {"by": "day"}, "different groups"),
        (TABLE, {"by": "sex"}, "In the group 'M'.*3 subjects"),
    ],
)
def test_bad_options_are_refused(table, options, message):
    with pytest.raises(torchgb.InputError, match=message):
        torchgb.deconvolve(table, "id", columns="food", **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diet_2017_2018.csv.gz", "blood_pressure_2017_2018.csv"])
def test_nhanes_converges_with_defaults(name, data_dir):
    table = pd.read_csv(data_dir / "replicates" / f"nhanes_{name}")
    table = table[table["subject"].duplicated(keep=False)]
    columns = ["carbohydrate_g", "fibre_g", "protein_g", "potassium_mg"]
    table, columns = (
        (table[table["age"] >= 19], columns)
        if "diet" in name
        else (table, ["systolic", "diastolic"])
    )
    fit, rows = (
        torchgb.deconvolve(table, "subject", columns=columns, seed=0),
        table.groupby("subject"),
    )
    between = [rows[own].first().cov(rows[own].last()) ** 0.5 for own in columns]
    assert fit.converged and fit.episodic == ["diastolic"] * ("pressure" in name)
    assert np.allclose(fit.summary("mean")["mean"], rows[columns].mean().mean(), rtol=0.02)
    assert np.allclose(fit.summary("sd")["mean"], between, rtol=0.1)
    if "diet" in name:
        assert len(fit.denoised) == 4240 and "two" in " ".join(fit.notes).lower()
        assert np.allclose(fit.summary("mean")["mean"], [237.1, 16.6, 77.7, 2509], rtol=0.02)
        assert np.allclose(fit.summary("sd")["mean"], [87.3, 7.45, 26.4, 844], rtol=0.1)


def test_a_day_effect_in_a_table_by_date_is_not_left_in():
    dates = np.random.default_rng(0).uniform(0, 100, (500, 1)) + np.array([0, 7])
    table = as_table(shifted()).iloc[dates.ravel().argsort()]
    with pytest.raises(torchgb.InputError, match=r"order_effect=True.*order_effect=False"):
        quickly(table, "id", **SMALL)
    assert_holds(quickly(table, "id", order_effect=True, **SMALL).summary("sd"), 1)
