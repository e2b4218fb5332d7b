"""Clusters and strata, against the textbook's variances and simulated surveys."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchgb
from scripts.studies import deconvolution_surveys
from tests.replicates import TINY, quickly, recalls
from torchgb.methods.deconvolution.data.survey import SamplingUnits

#: An sd from 1,000 effective draws and 2,000 simulated surveys has a relative error of about 4%.
RUN, CLOSE = {"chains": 4, "draws": 300, "max_thin": 3}, 0.15


def survey(effects, size=40, seed=0):
    """Return two rows of each subject, in clusters with these effects, and the usual values."""
    rng, count = np.random.default_rng(seed), len(effects) * size
    psu, ids = np.arange(count) // size, np.repeat(np.arange(count), 2)
    usual = 100 + np.asarray(effects)[psu] + 15 * rng.normal(size=count)
    intake = usual[ids] + 10 * rng.normal(size=2 * count)
    return pd.DataFrame({"id": ids, "psu": psu[ids], "intake": intake}), usual


def fitted(table, **options):
    options = RUN | {"columns": "intake", "errors": "independent"} | options
    return quickly(table, "id", **options)


def test_the_case_of_a_survey_with_two_sexes():
    rng, n = np.random.default_rng(0), 1200
    psu, male = np.arange(n) // 40, rng.integers(2, size=n)
    usual = 100 + 20 * male + 6 * rng.normal(size=30)[psu] + 15 * rng.normal(size=n)
    ids = np.repeat(np.arange(n), 2)
    table = pd.DataFrame({"id": ids, "w": 1.0, "male": male[ids], "psu": psu[ids]})
    table["intake"] = usual[ids] + 25 * rng.normal(size=2 * n)
    options = {"weights": "w", "clusters": "psu", "subject_covariates": "male"}
    fit = fitted(table, transform="none", errors=None, **options)
    means, denoised = table.groupby("id").intake.mean(), fit.denoised.intake
    assert fit.summary().sd.iloc[0] == pytest.approx(means.groupby(psu).mean().sem(), rel=CLOSE)
    gap = stats.linregress(male, denoised).slope
    assert gap == pytest.approx(stats.linregress(male, means).slope, abs=0.01)
    assert gap == pytest.approx(20, abs=3 * stats.linregress(male, means).stderr)
    y, design = 0.1 * usual + rng.normal(size=n), np.c_[denoised, male, np.ones(n)]
    found, squares = np.linalg.lstsq(design, y)[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / n)
    assert abs(found[1]) < 3 * errors[1] < 0.5  # It is 1.16 without the covariate.


def test_the_jackknife_is_the_textbooks():
    rng = np.random.default_rng(0)
    units = SamplingUnits(rng.integers(7, size=200), np.array([0, 0, 1, 1, 1, 2, 2]))
    y, weight = rng.lognormal(size=(200, 2)), rng.lognormal(size=200)
    mean, expected = np.average(y, 0, weight), 0
    for unit, stratum in enumerate(units.stratum):
        size = (units.stratum == stratum).sum()
        own = np.where(units.stratum[units.unit] == stratum, size / (size - 1), 1)
        change = np.average(y, 0, weight * own * (units.unit != unit)) - mean
        expected += (size - 1) / size * np.outer(change, change)
    scores = (y - mean) * (weight / weight.sum())[:, None]
    np.testing.assert_allclose(units.jackknife(scores, weight), expected)
    pairs = SamplingUnits(np.arange(30), np.arange(30) // 2)
    assert pairs.freedom(np.ones(30)) == pytest.approx(15)
    assert pairs.freedom(np.arange(30.0) ** 2) < 8


def test_every_result_follows_the_clusters_and_is_saved_so(tmp_path):
    table, _ = survey(8 * stats.norm.ppf((np.arange(12) + 0.5) / 12))
    table["group"] = table.id % 2
    fit, plain = fitted(table, clusters="psu", by="group"), fitted(table)
    fit.save(tmp_path / "fit")
    fit, means = torchgb.load(tmp_path / "fit"), table.groupby("psu").intake.mean()
    row = fit.summary().iloc[0]
    assert row.sd == pytest.approx(means.sem(), rel=CLOSE) and "12 clusters" in repr(fit)
    assert (row.upper - row.lower) / 2 / row.sd == pytest.approx(stats.t(11).ppf(0.975), rel=0.07)
    assert row["mean"] == pytest.approx(plain.summary()["mean"].iloc[0])
    # Of a Gaussian, the median and the share below it move with the mean.
    density = stats.norm.pdf(0, scale=fit.summary()["mean"].iloc[1])
    assert fit.quantiles(0.5).sd.iloc[0] == pytest.approx(means.sem(), rel=CLOSE)
    for sd in (fit.probability(below=100).sd, fit.cdf_intervals([100.0]).sd[0]):
        assert sd == pytest.approx(density * means.sem(), rel=CLOSE)
    assert fit.density_intervals([85.0]).sd[0] > 1.2 * plain.density_intervals([85.0]).sd[0]
    own = table[table.group == 1].groupby("psu").intake.mean()
    assert fit.group(1).summary().sd.iloc[0] == pytest.approx(own.sem(), rel=CLOSE)


def test_strata_take_their_differences_out_and_may_number_their_clusters_anew():
    table, _ = survey(np.repeat(np.linspace(-60, 60, 10), 2), size=20)
    table = table.assign(stratum=table.psu // 2, psu=table.psu % 2)
    fit = fitted(table, clusters="psu", strata="stratum")
    means = table.groupby(["stratum", "psu"]).intake.mean().unstack()
    expected = np.sqrt(((means[0] - means[1]) ** 2).sum()) / 20
    assert (fit.info["clusters"], fit.info["strata"]) == (20, 10)
    # What the statistics miss of the posterior's variance, a tenth or so, stays as it was.
    independent = table.groupby("id").intake.mean().sem()
    assert abs(fit.summary().sd.iloc[0] ** 2 - expected**2) < CLOSE * independent**2
    assert expected < 0.75 * independent


def test_a_shift_that_differs_between_clusters_has_their_error():
    table, _ = survey(np.zeros(20), size=20)
    table["day"] = table.index % 2
    table["intake"] += table.day * np.linspace(-10, 10, 20)[table.psu]
    fit = quickly(table, "id", columns="intake", covariates="day", clusters="psu", **TINY)
    steps = table.groupby(["psu", "day"]).intake.mean().unstack().diff(axis=1)[1]
    assert fit.covariate_effects().sd.iloc[0] == pytest.approx(steps.sem(), rel=0.02)


def test_an_array_takes_an_id_and_a_covariate_for_each_subject():
    table = recalls(60)[0].assign(psu=np.arange(120) // 12, sex=np.arange(120) // 2 % 2)
    named = quickly(table, "id", clusters="psu", subject_covariates="sex", **TINY)
    array = table[named.columns].to_numpy().reshape(60, 2, 2)
    each = {"clusters": table.psu.to_numpy()[::2], "subject_covariates": table.sex.to_numpy()[::2]}
    other = quickly(array, **each, **TINY)
    assert named.columns == ["fibre", "potassium"]
    np.testing.assert_allclose(named.summary(), other.summary())
    np.testing.assert_allclose(named.denoised, other.denoised)


@pytest.mark.slow
def test_a_variational_fit_is_widened_by_the_design_effect():
    """Its own sd is approximate, and stays so."""
    table, _ = survey(8 * stats.norm.ppf((np.arange(12) + 0.5) / 12), size=25)
    fits = (fitted(table, method="svi", rounds=4, clusters=own) for own in ("psu", None))
    designed, plain = (fit.summary().sd.iloc[0] for fit in fits)
    by_unit, by_subject = (table.groupby(own).intake.mean().sem() for own in ("psu", "id"))
    assert designed / plain == pytest.approx(by_unit / by_subject, rel=CLOSE)


def test_a_weak_design_is_pointed_out():
    table = survey(np.zeros(5), size=10)[0].assign(w=lambda t: 1 + t.psu, s=lambda t: t.psu // 2)
    said = " ".join(fitted(table, clusters="psu", strata="s", **TINY).warnings)
    assert "single cluster" in said and "degrees of freedom" in said
    assert "pass clusters and strata" in " ".join(fitted(table, weights="w", **TINY).notes)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"clusters": np.arange(100) % 2}, "different clusters"),
        ({"clusters": "psu", "strata": np.arange(100) % 2}, "different strata"),
        ({"clusters": np.zeros(100)}, "one cluster"),
        ({"clusters": "psu", "by": "psu"}, "In the group.*one cluster"),
        ({"clusters": np.r_[np.nan, np.arange(99)]}, "missing in the rows"),
        ({"strata": [1, 2]}, "one value per row"),
    ],
)
def test_a_design_that_cannot_be_right_is_refused(options, said):
    with pytest.raises(torchgb.InputError, match=said):
        fitted(survey(np.zeros(5), size=10)[0], **options)


@pytest.mark.parametrize("count", [8, pytest.param(40, marks=pytest.mark.slow)])
def test_a_slice_of_the_trials(count):
    """A survey's share of intervals that hold has an sd of about 0.17."""
    short = {"chains": 2, "draws": 250, "warmup": 300, "max_thin": 2}
    records = pd.concat(deconvolution_surveys.trial(seed, short) for seed in range(count))
    assert "refused" not in set(records.end)
    assert records.held.mean() > 0.95 - 3 * 0.17 / count**0.5 and records.width.median() < 0.5
    gaps = records.groupby("seed").gap.first()
    assert abs(gaps.mean() - 1) < 3 * gaps.sem() < 0.3


@pytest.mark.parametrize(
    "options",
    [
        {"errors": "naive"},
        {"errors": "multiplicative"},
        {"errors": None, "error_covariance": 100},
    ],
    ids=lambda options: str(next(iter(options.values()))),
)
def test_other_errors_and_engines_follow_the_clusters_beside_a_constant_column(options):
    table, _ = survey(8 * stats.norm.ppf((np.arange(12) + 0.5) / 12), size=25)
    table = table.assign(one=1.0, sex=table.id % 2)
    given = {"columns": ["one", "intake"], "clusters": "psu", "subject_covariates": "sex"}
    fit, expected = fitted(table, **given | options), table.groupby("psu").intake.mean().sem()
    assert fit.summary().sd["mean[intake]"] == pytest.approx(expected, rel=CLOSE)
    assert (fit.denoised.one == 1).all() and fit.quantiles().notna().all(axis=None)
