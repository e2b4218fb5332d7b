"""`regress` and its command, and what `glm` shares with it."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from click.testing import CliRunner
from scipy import stats

import torchgb
from torchgb.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::torchgb.FitWarning")
GAUSSIAN = {"method": "laplace", "seed": 0}
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.lognormal(0, 0.4, 600), "site": RNG.choice(["b", "NA", "a 1"], 600)})
TABLE["clinic"] = RNG.integers(40, size=600)
TABLE["y"] = 2 * TABLE.x + (TABLE.site == "b") + TABLE.x * RNG.normal(size=600)
TABLE["count"] = RNG.poisson(np.exp(0.5 * TABLE.x) * RNG.gamma(2, 0.5, 600))
TABLE["high"], TABLE["cost"] = 1 * (TABLE.y > 2.5), RNG.gamma(2, np.exp(0.3 * TABLE.x))
FAMILIES = sm.families


@pytest.mark.parametrize(
    ("response", "loss", "family"),
    [
        ("y", "squared", FAMILIES.Gaussian()),
        ("count", "poisson", FAMILIES.Poisson()),
        ("high", "logistic", FAMILIES.Binomial()),
        ("cost", "gamma", FAMILIES.Gamma(FAMILIES.links.Log())),
    ],
)
def test_it_matches_robust_glms_and_their_predictions(response, loss, family):
    formula = f"{response} ~ np.log(x) + site"
    with torch.device("meta"):
        fit = torchgb.regress(formula, TABLE, loss=loss, seed=0)
        predicted = fit.predict(TABLE[:5])
    expected = smf.glm(formula, TABLE, family=family).fit(cov_type="HC1")
    table = fit.summary().loc[expected.params.index]
    assert fit.converged and ((table["mean"] - expected.params).abs() < 0.2 * table.sd).all()
    np.testing.assert_allclose(table.sd, expected.bse, rtol=0.1)
    reference = expected.get_prediction(TABLE[:5]).summary_frame()
    assert ((predicted["mean"] - reference["mean"]).abs() < 0.3 * predicted.sd).all()
    np.testing.assert_allclose(predicted.sd, reference.mean_se, rtol=0.1)


@pytest.mark.parametrize(
    ("options", "level"),
    [
        ({"loss": "median"}, 0.5),
        ({"loss": "quantile", "quantile": 0.8}, 0.8),
        ({"loss": "huber"}, None),
    ],
)
def test_quantiles_and_units(options, level):
    fit = torchgb.regress("y ~ x + site", TABLE, **options, **GAUSSIAN)
    found = fit.predict(TABLE)
    if level:
        assert (found["mean"] > TABLE.y).mean() == pytest.approx(level, abs=0.02)
    else:  # Huber's centre is no quantile.
        peer = smf.rlm("y ~ x + site", TABLE).fit().fittedvalues
        assert ((found["mean"] - peer).abs() < 0.1 * found["sd"]).all()
    other = TABLE.assign(x=1e-6 * TABLE.x + 3, y=1e8 * TABLE.y - 5)
    scaled = torchgb.regress("y ~ x + site", other, **options, **GAUSSIAN).summary().loc["x"] / 1e14
    np.testing.assert_allclose(scaled[:2], fit.summary().loc["x"][:2], rtol=0.05)


def test_a_loaded_fit_repeats_what_the_formula_learned(tmp_path):
    table = TABLE.rename(columns={"x": "dose (mg)"}).assign(ward=TABLE.clinic % 3)
    formula = "y ~ cr(`dose (mg)`, df=3, constraints='center') + C(ward) + site:poly(clinic, 2)"
    fit = torchgb.regress(formula, table, **GAUSSIAN)
    fit.save(tmp_path / "fit")
    loaded = torchgb.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        loaded.predict(table.iloc[[7], ::-1]), fit.predict(table).iloc[[7]]
    )
    for column in ("ward", "site"):
        with pytest.raises(torchgb.InputError, match=r"levels.*9"):
            loaded.predict(table.assign(**{column: 9}))
    loaded.info["formula"] = f"y ~ I(open({str(tmp_path / 'made')!r}, 'w').close())"
    with pytest.raises(torchgb.InputError, match="may use arithmetic"):
        loaded.predict(table)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ dose", {}, {}, "names 'dose'"),
        ("y = x", {}, {}, "one ~"),
        ("y ~ x +* (", {}, {}, "cannot be read"),
        ("y ~ x.values", {}, {}, "names 'x.values'"),
        ("y ~ I((x + 1).values)", {}, {}, "may use arithmetic"),
        ("y ~ x + I(2 * x)", {}, {}, "follow from the others"),
        ("y ~ x + one", {"one": 1.0}, {}, "'one' follow from"),
        ("y ~ log(x - 1)", {}, {}, "missing or infinite in"),
        ("y ~ x", {"x": TABLE.x.where(TABLE.index > 1)}, {}, "'x' are missing in 2 of 600"),
        ("y ~ x", {"x": TABLE.x.astype(str).where(TABLE.index > 0, "1..2")}, {}, "but for '1..2'"),
        ("site ~ x", {}, {}, "is a factor"),
        ("y ~ x", {}, {"loss": "cox"}, r"Surv\(time, event\)"),
        ("y ~ x", {}, {"loss": "logistic"}, "Recode"),
        ("y ~ x", {}, {"quantile": 0.9}, "loss='quantile'"),
        ("y ~ x", {}, {"clusters": "ward"}, "names 'ward'"),
    ],
)
def test_errors_name_the_cause(formula, change, options, message):
    with pytest.raises(torchgb.InputError, match=message):
        torchgb.regress(formula, TABLE.assign(**change), **options, **GAUSSIAN)


def test_dropped_rows_a_worded_response_and_effects_of_single_clusters_are_told():
    table = TABLE.assign(high=np.array(["no", "yes"])[TABLE.high], x=TABLE.x.where(TABLE.index > 1))
    fit = torchgb.regress("high ~ x", table, loss="logistic", missing="drop-rows", **GAUSSIAN)
    assert (
        fit.info["rows"] == 598
        and "left out" in fit.notes[0]
        and "'yes' counts as 1" in fit.notes[1]
    )
    table = TABLE.assign(clinic=TABLE.clinic % 12)
    with pytest.warns(torchgb.FitWarning, match="rest on single clusters"):
        fit = torchgb.regress("y ~ x + C(clinic)", table, clusters="clinic", **GAUSSIAN)
    plain = smf.ols("y ~ x + C(clinic)", table).fit(cov_type="HC1").bse["C(clinic)[T.3]"]
    assert fit.summary().sd["C(clinic)[T.3]"] == pytest.approx(plain, rel=0.2)


def test_the_command_fits_a_clustered_median_from_the_file_as_it_is(data_dir, tmp_path):
    path, formula = (
        data_dir / "crime/communities.csv.gz",
        "ViolentCrimesPerPop ~ PctPopUnderPov + PctKids2Par",
    )
    options = ["--loss", "median", "--clusters", "state", "--out", str(tmp_path), "--json"]
    result = CliRunner().invoke(main, ["regress", formula, str(path), *options])
    assert result.exit_code == 0, result.output
    report, expected = json.loads(result.stdout), smf.quantreg(formula, pd.read_csv(path)).fit()
    table = pd.DataFrame(report["summary"]).set_index("name")
    assert report["converged"] and report["info"]["clusters"] == 46
    assert ((table["mean"] - expected.params).abs() < 0.3 * table.sd).all() and (
        table.sd > 1.5 * expected.bse
    ).all()
    assert (
        len(pd.read_csv(tmp_path / "fitted.csv")) == 1994 and (tmp_path / "intervals.png").exists()
    )
    assert "median loss" in CliRunner().invoke(main, ["show", str(tmp_path)]).stdout


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
def test_a_median_with_levels_of_a_single_row(data_dir):
    table = pd.read_csv(data_dir / "crime/communities.csv.gz")
    formula = "ViolentCrimesPerPop ~ PctPopUnderPov + C(state)"
    found = (
        torchgb.regress(formula, table, loss="median", **GAUSSIAN).summary().loc["PctPopUnderPov"]
    )
    assert (
        abs(found["mean"] - smf.quantreg(formula, table).fit().params["PctPopUnderPov"]) < found.sd
    )


def test_glm_is_robust_on_engels_data():
    table = sm.datasets.engel.load_pandas().data.sample(frac=1, random_state=0)
    expected = smf.ols("foodexp ~ income", table)
    # A few rich households carry the variance, which leaves it few degrees of freedom.
    squares = expected.fit().resid ** 2 * expected.fit().get_influence().hat_matrix_diag
    freedom = 2 * squares.sum() ** 2 / (squares**2).sum()
    widened = expected.fit(cov_type="HC2").bse * stats.t.ppf(0.975, freedom) / 1.96
    robust, plain = (
        torchgb.glm(table[["income"]], table.foodexp, robust=own, draws=4000, seed=0).summary().sd
        for own in (None, False)
    )
    assert (expected.fit(cov_type="HC3").bse < robust.values).all() and (
        robust.values < widened
    ).all()
    np.testing.assert_allclose(plain, expected.fit().bse, rtol=0.1)


def test_glm_takes_factors_weights_and_clusters_and_predicts(tmp_path):
    table = TABLE.assign(y=TABLE.y + np.cos(TABLE.clinic**2), w=1 + TABLE.index % 4)
    torchgb.glm(table[["x", "site"]], table.y, weights=table.w, clusters=table.clinic, seed=0).save(
        tmp_path / "fit"
    )
    fit = torchgb.load(tmp_path / "fit")
    options = {"cov_type": "cluster", "cov_kwds": {"groups": table.clinic}}
    expected = smf.wls("y ~ x + site", table, weights=table.w).fit(**options)
    assert list(fit.summary().index)[2:] == ["common[site[T.a 1]]", "common[site[T.b]]"]
    found, reference = fit.predict(table[:4]), expected.get_prediction(table[:4]).summary_frame()
    np.testing.assert_allclose(found.sd, reference.mean_se, rtol=0.15)
    assert ((found["mean"] - reference["mean"]).abs() < 0.2 * found.sd).all()


def test_glms_groups_are_robust_too_and_predict_their_own_rows():
    rng, groups = np.random.default_rng(0), np.arange(3000) % 3
    x = rng.normal(size=3000)
    y = groups * x + x**2 * rng.normal(size=3000)
    fit = torchgb.glm(x, y, groups, spread=10.0, seed=0)
    expected = sm.OLS(y[groups == 2], sm.add_constant(x[groups == 2])).fit(cov_type="HC3")
    np.testing.assert_allclose(fit.draws["group"][0, :, 2].std(0), expected.bse, rtol=0.15)
    np.testing.assert_allclose(fit.predict(np.ones(3), [2, 0, 1])["mean"], [2, 0, 1], atol=0.4)
    with pytest.raises(torchgb.InputError, match="new levels 7"):
        fit.predict(np.ones(1), [7])


@pytest.mark.parametrize("term", ["Q(print('ran') or 'x')", "Q('x', _context=print('ran'))"])
def test_q_takes_a_name_and_runs_nothing(term, capsys):
    table = pd.DataFrame({"x": np.arange(30.0), "y": np.sin(np.arange(30))})
    with pytest.raises(torchgb.InputError, match="one name in quotes"):
        torchgb.regress(f"y ~ {term}", table)
    assert "ran" not in capsys.readouterr().out
