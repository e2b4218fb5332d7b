"""Denoised values that follow the subjects' covariates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import torchgb
from tests.replicates import TINY, quickly

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")
COUNT = 1500


def subjects(rng, count=COUNT):
    """Return two rows of each subject's covariates, and the mean true value that these give."""
    male, age = rng.integers(2, size=count), rng.uniform(20, 80, count)
    table = pd.DataFrame({"id": np.arange(count), "sex": np.array(["F", "M"])[male], "age": age})
    return table.loc[table.index.repeat(2)].reset_index(drop=True), male + (age - 50) / 40


def test_gaussian_values_have_the_closed_form_for_new_subjects_too(tmp_path):
    rng = np.random.default_rng(0)
    table, expected = subjects(rng)
    table["w"] = (expected + rng.normal(size=COUNT))[table.id] + 1.5 * rng.normal(size=2 * COUNT)
    table = table[(table.index % 2 == 0) | (table.id % 3 > 0)]  # A third have one row.
    fit = quickly(table, "id", subject_covariates=["sex", "age"], errors="independent", draws=300)
    rows = table.groupby("id").w
    variance = 1 / (1 + rows.count() / 1.5**2)
    exact = variance * (expected + rows.sum() / 1.5**2)
    # Five parameters are estimated, and ignoring the covariates would leave an error of 0.33.
    assert np.sqrt(np.mean((fit.denoised.w - exact) ** 2)) < 0.12
    np.testing.assert_allclose(fit.denoised_sd.w.mean(), np.sqrt(variance).mean(), rtol=0.1)

    fit.save(tmp_path / "fit")
    mean, sd = torchgb.load(tmp_path / "fit").denoise(table[:300], "id", seed=0)
    assert ((mean - fit.denoised).dropna() / sd).w.std() < 0.15
    with pytest.raises(torchgb.InputError, match="'age'"):
        fit.denoise(table.drop(columns="age"), "id")


@pytest.mark.parametrize("episodic", [False, True])
def test_skewed_values_stay_positive_and_give_no_false_effect(episodic):
    rng = np.random.default_rng(1)
    table, expected = subjects(rng)
    level = 0.5 * expected + 0.4 * rng.normal(size=COUNT)
    chance = expit(expected - 0.5 + rng.normal(size=COUNT)) if episodic else np.ones(COUNT)
    table["w"] = np.exp(level[table.id] + 0.6 * rng.normal(size=2 * COUNT) - 0.18)
    table["w"] *= rng.random(2 * COUNT) < chance[table.id]
    fit, usual = quickly(table, "id", subject_covariates=["sex", "age"]), chance * np.exp(level)
    plain = quickly(table, "id", columns="w")
    assert fit.summary().equals(plain.summary()) and fit.denoised.w.min() > 0
    assert not [said for said in fit.warnings if "subject_covariates" in said]

    def left_over(denoised):
        """What the covariates predict of the errors, and the standard error of that."""
        noise = stats.linregress(expected, table.groupby("id").w.mean() - usual).stderr
        return abs(stats.linregress(expected, usual - denoised).slope) / noise

    assert left_over(fit.denoised.w) < 3 and left_over(plain.denoised.w) > 6
    error = np.mean((fit.denoised.w - usual) ** 2)
    assert error < np.mean((plain.denoised.w - usual) ** 2)
    assert np.mean(fit.denoised_sd.w**2) == pytest.approx(error, rel=0.35)


def test_a_placeholder_with_a_huge_error_does_not_move_the_gap():
    rng = np.random.default_rng(2)
    male, vague = np.arange(600) % 2, np.arange(600) % 20 == 0
    w = np.where(vague, -999, 2 * male + 2**0.5 * rng.normal(size=600))
    fit = quickly(w[:, None], error_covariance=np.where(vague, 1e10, 1), subject_covariates=male)
    raw = stats.linregress(male[~vague], w[~vague]).slope
    assert stats.linregress(male, fit.denoised[0]).slope == pytest.approx(raw, abs=0.05)


def test_a_group_leaves_out_the_covariate_that_defines_it():
    table = subjects(np.random.default_rng(0), 80)[0]
    table["w"] = np.random.default_rng(1).normal(size=160) + table.age / 20
    fit = quickly(table, "id", subject_covariates=["sex", "age"], by="sex", **TINY)
    mean, _ = fit.group("M").denoise(table.drop(columns="sex"), "id", seed=0)
    assert stats.linregress(table.age[::2], mean.w).slope == pytest.approx(0.05, abs=0.025)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"covariates": "sex"}, "two readings.*subject_covariates"),
        ({"subject_covariates": np.arange(80) % 2}, "differs between the rows.*--covariates"),
        ({"subject_covariates": np.ones(80)}, "1 levels"),
        ({"subject_covariates": np.r_[np.nan, np.nan, np.arange(78) // 2]}, "missing"),
        ({"subject_covariates": np.arange(80) // 8}, "too many for 40 subjects"),
    ],
)
def test_covariates_that_cannot_serve_are_refused(options, said):
    table = subjects(np.random.default_rng(0), 40)[0]
    table["w"] = np.random.default_rng(1).normal(size=80)
    with pytest.raises(torchgb.InputError, match=said):
        quickly(table, "id", columns="w", **options)


def uneven_return():
    rng = np.random.default_rng(0)
    male = np.arange(3000) % 2
    usual = 70 + 25 * male + rng.normal(0, 10, 3000)
    table = pd.DataFrame({"id": np.arange(3000), "male": male, "fibre": usual})
    table = pd.concat([table, table[rng.random(3000) < np.where(male, 0.4, 0.9)]])
    return table.assign(fibre=table.fibre + rng.normal(0, 15, len(table))).sort_values(
        "id", kind="stable"
    )


@pytest.mark.filterwarnings("ignore")
def test_who_comes_back_is_not_taken_for_an_effect_of_the_day():
    options = {"chains": 1, "draws": 20, "warmup": 50, "max_thin": 1, "seed": 0}
    fit = torchgb.deconvolve(uneven_return(), "id", columns="fibre", order_effect=True, **options)
    effect = fit.covariate_effects().iloc[0]
    assert abs(effect["mean"]) < 3 * effect["sd"] < 1.6
    assert any("more replicates have other values" in warning for warning in fit.warnings)


def test_a_level_that_has_only_weights_of_zero_is_refused():
    table = uneven_return().assign(weight=lambda own: 1 - own.male)
    with pytest.raises(torchgb.InputError, match="only weights of 0"):
        torchgb.deconvolve(
            table, "id", columns="fibre", weights="weight", subject_covariates="male"
        )
