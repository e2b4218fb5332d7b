"""Intervals hold where few rows, few events, ties or an outlier decide them."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import statsmodels.formula.api as smf
import torch
from scipy import special, stats

import torchgb
from scripts.studies import awkward_tables
from torchgb import losses

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
GAUSSIAN = {"method": "laplace", "seed": 0}


def test_a_slice_of_the_trials():
    """A table's share of intervals that hold has an sd of 0.15, so their mean has one of 0.012."""
    records = pd.DataFrame(map(awkward_tables.trial, range(150)))
    assert 0.92 < records.held.mean() < 0.995 and records.error.median() > 0.2
    assert records.end.isin(["refused", "unconverged"]).sum() <= 4
    assert "crashed" not in set(records.end)
    assert records.width.median() < 1.2


def test_a_level_of_one_row_has_the_variance_of_all():
    table = pd.DataFrame({"site": ["a"] * 100 + ["b"] * 99 + ["c"]})
    table["y"] = np.random.default_rng(1).normal(size=200)
    expected = smf.ols("y ~ site", table).fit().bse
    for site in (table.site, table.site.replace("c", "A")):  # It may be the reference.
        found = torchgb.regress("y ~ site", table.assign(site=site), **GAUSSIAN).summary().sd
        assert found.iloc[-1] == pytest.approx(expected.iloc[-1], rel=0.1)


def test_a_row_of_high_leverage_does_not_hide_its_noise():
    x, held = np.exp(2 * np.random.default_rng(3).normal(size=60)), []
    for seed in range(40):
        y = x + np.sqrt(x) * np.random.default_rng(seed).normal(size=60)
        row = (
            torchgb.regress("y ~ x", pd.DataFrame({"x": x, "y": y}), **GAUSSIAN).summary().loc["x"]
        )
        held.append(row.lower < 1 < row.upper)
    assert sum(held) >= 33  # The sandwich of statsmodels' default holds 12 times.


@pytest.mark.parametrize("subjects", [15, 40])
def test_small_levels_do_not_widen_a_slope(subjects):
    table = pd.DataFrame({"id": np.arange(2 * subjects) // 2, "after": [0, 1] * subjects})
    table["y"] = np.random.default_rng(0).normal(size=2 * subjects) + table.id
    row = torchgb.regress("y ~ after + C(id)", table, **GAUSSIAN).summary().loc["after"]
    paired = stats.ttest_rel(table.y[1::2], table.y[::2]).confidence_interval()
    assert row.upper - row.lower == pytest.approx(paired.high - paired.low, rel=0.12)


@pytest.mark.parametrize("mean", [-0.3, -0.1, 0.05, 0.2])
@pytest.mark.parametrize("prior", [dist.HalfNormal(10.0), dist.Uniform(0.0, 5.0)])
def test_a_mean_near_its_bound_has_the_truncated_normal(mean, prior):
    y = mean + stats.zscore(np.random.default_rng(0).normal(size=100))
    posterior = torchgb.GibbsPosterior(lambda p, y: (y - p["m"]) ** 2, {"m": prior})
    row = posterior.fit(y, draws=8000, seed=0).summary().iloc[0]
    expected = stats.truncnorm(-10 * mean, np.inf, mean, 0.1)
    assert row["mean"] == pytest.approx(expected.mean(), rel=0.12)
    assert row.upper == pytest.approx(expected.ppf(0.975), rel=0.15)


def test_a_narrow_positive_parameter_in_float32():
    y = (500 + np.random.default_rng(0).normal(size=2000)).astype(np.float32)
    posterior = torchgb.GibbsPosterior(lambda p, y: (y - p["m"]) ** 2, {"m": dist.HalfNormal(1e3)})
    assert posterior.fit(y, seed=0).summary().sd.item() == pytest.approx(2000**-0.5, rel=0.1)


def test_hubers_scale_does_not_collapse_on_ties():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": (rng.random(500) < 0.3) * rng.gamma(2, 40, 500)})
    found = torchgb.regress("y ~ 1", table, loss="huber", **GAUSSIAN).summary()["mean"].item()
    assert 0.7 * table.y.mean() < found < table.y.mean()


def two_arms(way, table):
    if way == "glm":
        return torchgb.glm(table[["arm"]], table.y, family="binomial", seed=0).summary("common")
    if way == "by hand":
        prior = {"b": dist.Normal(0.0, 10.0).expand([2])}
        posterior = torchgb.GibbsPosterior(
            lambda p, arm, y: losses.Logistic()(p["b"][0] + p["b"][1] * arm, y), prior
        )
        return posterior.fit(1.0 * table.arm, 1.0 * table.y, seed=0).summary()
    response = "Surv(time, y)" if way == "cox" else "y"
    return torchgb.regress(f"{response} ~ arm", table, loss=way, seed=0).summary()


@pytest.mark.parametrize("way", ["logistic", "poisson", "cox", "glm", "by hand"])
@pytest.mark.parametrize(("control", "treated"), [(3, 0), (8, 0), (6, 2)])
def test_few_events_give_about_jeffreys_interval(way, control, treated):
    """Given their sum, the treated arm's events are binomial. Its upper end decides a finding."""
    y = 1 * np.r_[np.arange(200) < control, np.arange(200) < treated]
    time = np.where(y, np.random.default_rng(0).random(400), 1.0)
    row = two_arms(way, pd.DataFrame({"arm": np.arange(400) // 200, "y": y, "time": time})).iloc[-1]
    low, high = special.logit(stats.beta(treated + 0.5, control + 0.5).ppf([0.025, 0.975]))
    exact = special.logit(stats.binomtest(treated, control + treated).proportion_ci().high)
    assert high - 0.25 < row.upper < exact + 0.25 and row.lower == pytest.approx(low, rel=0.3)


@pytest.mark.parametrize("events", [1, 2, 5])
def test_a_rare_proportion_by_least_squares_reaches_nearly_as_far_as_the_exact_interval(events):
    table = pd.DataFrame({"y": 1.0 * (np.arange(200) < events)})
    upper = torchgb.regress("y ~ 1", table, seed=0).summary().upper.item()
    assert upper == pytest.approx(stats.binomtest(events, 200).proportion_ci().high, rel=0.2)


def test_a_likelihood_of_the_losss_own_rows_is_not_called_calibrated():
    def model(y, plate):
        a, b = pyro.sample("a", dist.Normal(0.0, 9.0).expand([2]).to_event(1))
        rows = pyro.plate("rows", len(y))
        with rows:
            torchgb.loss_factor("loss", (y - a) ** 2)
        with rows if plate == "rows" else pyro.plate(plate, len(y)):
            pyro.sample("y", dist.Normal(b, 1.0), obs=y)

    y = np.random.default_rng(0).normal(size=100)
    assert torchgb.infer.fit(model, y, "others", **GAUSSIAN).info["calibrated"]
    fit = torchgb.infer.fit(model, y, "rows", **GAUSSIAN)
    assert not fit.info["calibrated"] and "'y' share the loss's rows" in fit.warnings[0]


def test_laplaces_mode_is_firths_estimate():
    """For two arms, that adds half an event and half a non-event to each."""
    table = pd.DataFrame({"arm": np.arange(40) // 20, "y": 1 * (np.arange(40) < 5)})
    row = torchgb.regress("y ~ arm", table, loss="logistic", **GAUSSIAN).summary().loc["arm"]
    assert row["mean"] == pytest.approx(np.log(0.5 / 20.5 * 15.5 / 5.5), abs=0.15)


def test_a_hinge_that_is_flat_on_one_side_is_not_narrowed():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": ["a"] * 200 + ["b"] * 4, "x": rng.normal(size=204)})
    table["y"] = 1 * ((table.x + rng.normal(size=204) > 0) | (table.g == "b"))
    row = torchgb.regress("y ~ x + g", table, loss="hinge", seed=0).summary().loc["g[T.b]"]
    assert row.lower < 1 and row.upper > 10


def test_a_median_of_counts_near_a_jump():
    """The medians of Poisson(2.6) and Poisson(3.6) are 2 and 3."""
    rng, g, held = np.random.default_rng(1), np.arange(300) % 2, []
    for _ in range(40):
        table = pd.DataFrame({"g": g, "y": rng.poisson(2.6 + g)})
        row = torchgb.regress("y ~ g", table, loss="median", seed=0).summary().loc["g"]
        held.append(row.lower <= 1 <= row.upper)
        assert row.upper - row.lower < 5.5
    assert sum(held) >= 36


def test_a_median_of_mostly_zeros_is_zero():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.integers(0, 4, 1000), "male": rng.integers(0, 2, 1000)})
    table["stays"] = rng.poisson(0.15 + 0.05 * table.x)
    found = torchgb.regress("stays ~ x + male", table, loss="median", seed=0).summary()
    assert found[["lower", "upper"]].abs().max(axis=None) < 0.05


@pytest.mark.parametrize("loss", ["huber", "median"])
@pytest.mark.parametrize("rows", [20, 300])
def test_an_outlier_of_any_size(loss, rows):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=rows)})
    table["y"], found = 2 * table.x + rng.normal(size=rows), []
    for table.loc[6, "y"] in (30.0, 1e9, 1e30):
        found.append(torchgb.regress("y ~ x", table, loss=loss, seed=0).summary().loc["x"])
    for row in found[1:]:
        assert row["mean"] == pytest.approx(found[0]["mean"], abs=0.3 * found[0].sd)
        assert row.sd == pytest.approx(found[0].sd, rel=0.3)


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e9])
@pytest.mark.parametrize(("power", "ratio"), [(2, 1.0), (1, 1.25)])
def test_a_loss_without_eta_is_calibrated_in_any_unit(unit, power, ratio):
    y = unit * np.random.default_rng(0).normal(120, 15, 400)
    prior = {"centre": dist.Normal(0.0, max(1000 * unit, 1.0))}
    fit = torchgb.GibbsPosterior(lambda p, y: (y - p["centre"]).abs() ** power, prior).fit(
        y, seed=0
    )
    assert fit.info["calibrated"]
    assert fit.summary().sd.item() == pytest.approx(ratio * y.std() / 20, rel=0.2)


def test_a_mode_between_two_floats_is_found():
    y = (1e4 + np.random.default_rng(0).normal(size=20_000)).astype(np.float32)
    posterior = torchgb.GibbsPosterior(lambda p, y: (y - p["m"]) ** 2, {"m": dist.Normal(0.0, 1e5)})
    assert posterior.fit(y, seed=0).summary().sd.item() == pytest.approx(20_000**-0.5, rel=0.1)


def test_an_eta_that_is_given_keeps_its_meaning():
    y = torch.from_numpy(np.random.default_rng(0).normal(120, 15, 400))
    prior = {"mean": dist.Normal(0.0, 1000.0)}

    def loss(p, y):
        return (y - p["mean"]) ** 2

    def model(y, **eta):
        torchgb.loss_factor("loss", loss({"mean": pyro.sample("mean", prior["mean"])}, y), **eta)

    posterior = torchgb.GibbsPosterior(loss, prior)
    for fit in (
        posterior.fit(y, eta=1, **GAUSSIAN),
        torchgb.GibbsPosterior(loss, prior, eta=1.0).fit(y, **GAUSSIAN),
        torchgb.infer.fit(model, y, kwargs={"eta": 1.0}, **GAUSSIAN),
    ):
        assert fit.summary().sd.item() == pytest.approx(800**-0.5, rel=0.05)
    assert torchgb.infer.fit(model, y, **GAUSSIAN).summary().sd.item() == pytest.approx(
        0.75, rel=0.05
    )
    for own in (posterior, model):  # Pyro's algorithms see an eta of 1.
        trace = pyro.poutine.trace(pyro.condition(own, {"mean": y.mean()})).get_trace(y)
        assert trace.log_prob_sum(lambda name, _: name == "loss") == pytest.approx(-399 * y.var())


def test_whole_weights_are_refused_unless_their_kind_is_named():
    rng = np.random.default_rng(0)
    x, counts = rng.normal(size=(200, 3)), rng.integers(1, 40, 200)
    y, prior = x[:, 0], {"mean": dist.Normal(0.0, 10.0)}
    posterior = torchgb.GibbsPosterior(lambda p, y: (y - p["mean"]) ** 2, prior)
    fits = [
        lambda **given: posterior.fit(y, **given, **GAUSSIAN),
        lambda **given: torchgb.infer.fit(posterior, y, **given, **GAUSSIAN),
        lambda **given: torchgb.glm(x[:, 1:], y, **given, seed=0),
        lambda **given: torchgb.pca(x, 1, replicates=40, draws=20, **given, seed=0),
    ]
    for fit in fits:
        with pytest.raises(torchgb.InputError, match=r"two readings.*repeated.*sampling_weights"):
            fit(weights=counts)
        found, expected = (
            fit(**given).summary().sd
            for given in ({"sampling_weights": counts}, {"weights": counts * 1.01})
        )
        np.testing.assert_allclose(found, expected, rtol=0.01)
    for fit in fits[:2]:
        expected = stats.sem(y.repeat(counts))
        assert fit(frequency_weights=counts).summary().sd.item() == pytest.approx(
            expected, rel=0.05
        )
        assert fit(weights=counts, eta=0.5).summary().sd.item() == pytest.approx(
            counts.sum() ** -0.5, rel=0.05
        )


def test_glms_common_slope_counts_the_variation_between_groups():
    rng, group = np.random.default_rng(0), np.arange(1200) // 40
    x, own = rng.normal(size=1200), rng.normal(size=(2, 30))[:, group]
    y = own[0] + (1 + 0.7 * own[1]) * x + rng.normal(size=1200)
    slopes = [np.polyfit(x[group == g], y[group == g], 1)[0] for g in range(30)]
    found = torchgb.glm(pd.DataFrame({"x": x}), y, group, seed=0).summary("common").sd.iloc[1]
    assert found == pytest.approx(stats.sem(slopes), rel=0.2)


def test_pcas_intervals_are_for_the_loadings_unless_components_are_tied():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 6)) * np.sqrt([16, 9, 4, 4, 0.3, 0.3])
    auto, unrotated, paper = (
        torchgb.pca(x, 4, scale=False, seed=0, **options).loadings().sd.to_numpy().reshape(4, 6)
        for options in ({}, {"align": "sign"}, {"align": "procrustes"})
    )
    anderson = np.sqrt(16 * 9 / 2000) / (16 - 9)  # The large-sample sd of the second loading.
    assert auto[0, 1] == pytest.approx(anderson, rel=0.2) and paper[0, 1] < anderson / 4
    assert auto[2:, 2:4].max() < 0.02 < unrotated[2:, 2:4].max()


def test_a_checkpoint_knows_which_kind_its_weights_were(tmp_path):
    rng = np.random.default_rng(0)
    y, counts = rng.normal(size=50), rng.integers(1, 40, 50)
    posterior = torchgb.GibbsPosterior(lambda p, y: (y - p["m"]) ** 2, {"m": dist.Normal(0.0, 9.0)})
    options = GAUSSIAN | {"checkpoint": tmp_path / "run"}
    posterior.fit(y, sampling_weights=counts, **options)
    with pytest.raises(torchgb.InputError, match="frequency weights"):
        posterior.fit(y, frequency_weights=counts, **options)


def test_a_group_that_fits_a_wild_value_exactly_does_not_crash():
    assert awkward_tables.trial(200_411)["end"] != "crashed"


@pytest.mark.parametrize("seed", range(9, 14))
def test_hubers_narrow_middle_is_not_taken_for_separation(seed):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=20)})
    table["y"] = (2 * table.x + rng.normal(size=20)).mask(table.index == 6, 1e9)
    found = torchgb.regress("y ~ x", table, loss="huber", seed=seed).summary().loc["x"]
    assert found["lower"] < 2 < found["upper"] < 4
