"""Offsets, repeated rows, trials and Cox's strata, against statsmodels or the rows written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from click.testing import CliRunner
from scipy import special

import torchgb
from torchgb.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::torchgb.FitWarning")
GAUSSIAN = {"method": "laplace", "seed": 0}
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.integers(6, size=900), "centre": RNG.integers(4, size=900)})
TABLE["years"] = 1000 * RNG.lognormal(0.2 * TABLE.x, 0.5)
TABLE["cases"] = RNG.poisson(0.002 * TABLE.years * np.exp(0.1 * TABLE.x))
TABLE["high"] = 1 * (RNG.random(900) < special.expit(np.log(TABLE.years / 1000) - 0.3 * TABLE.x))
TABLE["time"] = np.ceil(20 * RNG.exponential(np.exp(-0.5 * TABLE.centre - 0.1 * TABLE.x)))


def assert_near(fit, means, sds, rtol=0.1):
    table = fit.summary()
    assert (np.abs(table["mean"].to_numpy() - means) < 0.2 * table.sd.to_numpy()).all()
    np.testing.assert_allclose(table.sd, sds, rtol=rtol)


@pytest.mark.parametrize(
    ("response", "loss", "family"),
    [
        ("cases", "poisson", sm.families.Poisson()),
        ("high", "logistic", sm.families.Binomial()),
        ("cases", "squared", sm.families.Gaussian()),
        ("time", "gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_an_offset(response, loss, family):
    fit = torchgb.regress(f"{response} ~ x + offset(log(years))", TABLE, loss=loss, **GAUSSIAN)
    offset = np.log(TABLE.years)
    peer = smf.glm(f"{response} ~ x", TABLE, family=family, offset=offset).fit(cov_type="HC1")
    assert_near(fit, peer.params, peer.bse)
    predicted = fit.predict(TABLE[:5])
    assert ((predicted["mean"] - peer.fittedvalues[:5]).abs() < 0.3 * predicted.sd).all()


@pytest.mark.parametrize(
    ("response", "loss"),
    [("high", "logistic"), ("cases", "poisson"), ("cases", "squared"), ("cases", "huber")],
)
@pytest.mark.parametrize("clustered", [False, True])
def test_counts_are_the_rows_repeated(response, loss, clustered):
    table = TABLE.assign(id=np.arange(900) % 30 * clustered)
    counted = table.value_counts(["x", response, "id"]).reset_index()
    options = {"loss": loss, "clusters": "id" if clustered else None} | GAUSSIAN
    whole = torchgb.regress(f"{response} ~ x", table, **options).summary()
    fit = torchgb.regress(f"{response} ~ x", counted, frequency_weights="count", **options)
    assert fit.info["rows"] == 900
    assert_near(fit, whole["mean"], whole.sd, 0.05)


def test_counts_for_a_quantile_and_for_cox():
    counted = TABLE.value_counts(["x", "time", "high"]).reset_index()
    for formula, loss in (("time ~ x", "median"), ("Surv(time, high) ~ x", "cox")):
        whole = torchgb.regress(formula, TABLE, loss=loss, **GAUSSIAN).summary()
        fit = torchgb.regress(formula, counted, loss=loss, frequency_weights="count", **GAUSSIAN)
        assert_near(fit, whole["mean"], whole.sd, 0.3)


def test_whole_weights_have_two_readings():
    counted = TABLE.value_counts(["x", "high"]).reset_index()
    with pytest.raises(
        torchgb.InputError, match=r"two readings.*frequency_weights.*sampling_weights"
    ):
        torchgb.regress("high ~ x", counted, loss="logistic", weights="count")
    weights = 1 + TABLE.centre
    surveyed = torchgb.regress("cases ~ x", TABLE, sampling_weights=weights, **GAUSSIAN)
    peer = smf.wls("cases ~ x", TABLE, weights=weights).fit(cov_type="HC2")
    assert_near(surveyed, peer.params, peer.bse)


def test_successes_out_of_trials():
    table = TABLE.groupby(["x", "centre"]).high.agg(k="sum", n="size").reset_index()
    peer = smf.logit("high ~ x", TABLE).fit(disp=False)
    for formula, options in (("k ~ x", {"trials": "n"}), ("cbind(k, n - k) ~ x", {})):
        fit = torchgb.regress(formula, table, loss="logistic", **options, **GAUSSIAN)
        assert_near(fit, peer.params, peer.bse)
    with pytest.raises(torchgb.InputError, match="from 0 to the number of trials"):
        torchgb.regress("I(k / n) ~ x", table, loss="logistic", trials="n")


def test_trials_that_go_together_widen_the_intervals():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.normal(size=80), "k": rng.binomial(50, rng.beta(2, 3, 80))})
    fit = torchgb.regress("cbind(k, 50 - k) ~ x", table, loss="logistic", **GAUSSIAN)
    peer = smf.glm("I(k / 50) ~ x", table, family=sm.families.Binomial()).fit(cov_type="HC1")
    assert "counts as a cluster" in fit.notes[0]
    assert_near(fit, peer.params, peer.bse, 0.15)


def test_a_stratified_cox_model():
    table = TABLE.assign(x=TABLE.x + TABLE.centre)
    with pytest.raises(torchgb.InputError, match=r"two readings.*strata\(name\).*sampling_strata"):
        torchgb.regress("Surv(time, high) ~ x", table, loss="cox", strata="centre")
    fit = torchgb.regress("Surv(time, high) ~ x + strata(centre)", table, loss="cox", seed=0)
    peer = sm.PHReg(table.time, table[["x"]], table.high, strata=table.centre, ties="efron").fit()
    assert_near(fit, peer.params, peer.bse, 0.15)
    assert len(fit.predict(table[["x"]])) == 900


def test_matched_pairs_as_coxs_strata():
    """With one case in each and no time, that is a conditional logistic regression."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    first = rng.random(300) < special.expit(0.5 * (x[:, 0] - x[:, 1]))
    table = pd.DataFrame({"x": x.ravel(), "case": np.c_[first, ~first].ravel(), "time": 1})
    table["pair"] = np.arange(600) // 2
    fit = torchgb.regress("Surv(time, case) ~ x + strata(pair)", table, loss="cox", **GAUSSIAN)
    peer = sm.Logit(first, x[:, 0] - x[:, 1]).fit(disp=False)
    assert_near(fit, peer.params, peer.bse)
    with pytest.raises(torchgb.InputError, match=r"coded 1, 2.*status == 2"):
        torchgb.regress("Surv(time, case + 1) ~ x", table, loss="cox")


def test_a_table_of_two_rates():
    table = pd.DataFrame({"arm": ["c", "t"], "cases": [300, 150], "years": 1e4})
    with pytest.warns(torchgb.FitWarning, match="rests on 2 observations"):
        fit = torchgb.regress("cases ~ arm + offset(log(years))", table, loss="poisson", seed=0)
    assert_near(fit, np.log([0.03, 0.5]), [300**-0.5, 0.1])


def test_the_command_reads_them(tmp_path):
    table = TABLE.groupby(["x", "centre"]).high.agg(k="sum", n="size").reset_index()
    table.to_csv(tmp_path / "t.csv", index=False)
    given = ["regress", "k ~ x", str(tmp_path / "t.csv"), "--loss", "logistic", "--trials", "n"]
    result = CliRunner().invoke(main, [*given, "--out", str(tmp_path / "out")])
    assert result.exit_code == 0 and "900 rows" in result.stdout, result.output
    assert len(pd.read_csv(tmp_path / "out" / "fitted.csv")) == len(table)
    result = CliRunner().invoke(main, [*given[:3], "--weights", "n"])
    assert result.exit_code == 2 and "--frequency-weights" in result.stderr


def test_a_response_may_compare_a_column_with_text():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"x": rng.normal(size=300), "n": rng.poisson(1, 300), "t": rng.random(300)}
    )
    table["status"] = np.where(rng.random(300) < 1 / (1 + np.exp(-table.x)), "case", "control")
    table = table.assign(case=1 * (table.status == "case"))
    table = table.assign(either=1 * ((table.case == 1) | (table.n > 2)))
    pairs = {'status == "case"': "case", 'I(status == "case" | n > 2)': "either"}
    pairs['Surv(t, status == "case")'] = "Surv(t, case)"
    for written, plain in pairs.items():
        options = {"loss": "cox" if "Surv" in plain else "logistic", "method": "laplace", "seed": 0}
        found, expected = (torchgb.regress(f"{y} ~ x", table, **options) for y in (written, plain))
        assert found.draws["coefficient"].allclose(expected.draws["coefficient"])
    with pytest.raises(torchgb.InputError, match="never holds"):
        torchgb.regress('status == "Case" ~ x', table, loss="logistic")


def test_the_eta_of_poissons_likelihood_is_named():
    table = pd.DataFrame({"deaths": [30, 60, 45, 105], "exposed": [0, 1, 0, 1]})
    options = {"loss": "poisson", "method": "laplace", "seed": 0}
    for eta in (1, "calibrate"):
        with pytest.warns(torchgb.FitWarning):
            fit = torchgb.regress("deaths ~ exposed", table, eta=eta, **options)
        assert "eta=60" in fit.warnings[-1]
    sd = torchgb.regress("deaths ~ exposed", table, eta=60, **options).summary()["sd"]["exposed"]
    assert sd == pytest.approx((1 / 75 + 1 / 165) ** 0.5, 0.04)
