"""Influence against refits, and sensitivity against closed forms."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import statsmodels.formula.api as smf
import torch
from click.testing import CliRunner

import torchgb
from torchgb import InputError, infer
from torchgb.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.normal(size=400), "z": RNG.normal(50, 10, 400)})
TABLE["site"], TABLE["id"] = RNG.integers(40, size=400), [f"k{i % 60}" for i in range(400)]
TABLE["y"] = 0.15 * TABLE.x + 0.01 * TABLE.z + RNG.standard_t(4, 400)
TABLE["event"], TABLE["w"] = (TABLE.y > 0.8).astype(int), RNG.uniform(0.5, 2, 400)
TABLE.index = [f"row {i}" for i in range(400)]
X = torch.tensor(np.c_[TABLE.x, TABLE.x + 0.3 * RNG.normal(size=400), np.ones(400)])
Y = torch.tensor(TABLE.y.to_numpy())


def line(x, y):
    b = pyro.sample("b", dist.Normal(0.0, 0.1).expand([3]).to_event(1))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(x @ b, 1.0), obs=y)


def exact(kept=slice(None)):
    covariance = torch.linalg.inv(X[kept].T @ X[kept] + 100 * torch.eye(3))
    return (covariance @ X[kept].T @ Y[kept]).numpy(), covariance.numpy()


def gap(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    return (np.linalg.norm(found - expected, axis=0) / np.linalg.norm(expected, axis=0)).max()


@pytest.mark.parametrize(
    "options", [{}, {"method": "laplace"}, {"method": "svi", "guide": "mean-field"}], ids=str
)
def test_effects_are_those_of_leaving_each_row_or_cluster_out(options, tmp_path):
    infer.fit(line, X, Y, seed=0, **options).save(tmp_path / "fit")
    fit = torchgb.load(tmp_path / "fit")
    for ids in (None, TABLE.site.to_numpy()):
        effects = infer.influence(line, fit, X, Y, clusters=ids).effects
        own = np.arange(400) if ids is None else ids
        assert gap(effects, [exact(own != at)[0] - exact()[0] for at in effects.index]) < 0.1


def test_a_skewed_posteriors_effects_are_those_of_its_mean():
    def counts(y):
        rate = pyro.sample("rate", dist.Gamma(1.0, 1.0))
        pyro.sample("y", dist.Poisson(rate).expand([len(y)]).to_event(1), obs=y)

    y = (torch.arange(80) % 16 == 0).double()
    found = infer.influence(counts, infer.fit(counts, y, seed=0), y)
    assert gap(found.effects["rate"], (6 - y) / 80 - 6 / 81) < 0.1
    removal = found.fewest("rate", "sign", threshold=0.045)
    assert removal.changed and len(removal.rows) == 3 and y[removal.rows].all()


def test_the_fewest_rows_change_the_conclusion_and_fewer_do_not():
    found = infer.influence(line, infer.fit(line, X, Y, method="laplace", draws=5000, seed=0), X, Y)
    removal = found.fewest("b[0]")

    def lower(rows):
        mean, covariance = exact(~np.isin(np.arange(400), rows))
        return mean[0] - 1.96 * covariance[0, 0] ** 0.5

    assert removal.changed and lower(removal.rows[:-2]) < 0 < lower(removal.rows) + 0.002
    assert abs(found.summary().loc["b[0]", "to_change_significance"] - len(removal.rows)) <= 2
    assert not found.fewest("b[2]", "sign", threshold=-5).changed and found.plot()


def test_a_calibrated_loss_is_refitted_without_its_rows_and_their_weights():
    posterior = torchgb.GibbsPosterior(
        lambda p, x, y: (y - x @ p["b"]) ** 2, {"b": dist.Normal(0.0, 9.0).expand([2])}
    )
    x, options = TABLE[["x", "z"]], {"sampling_weights": TABLE.w}
    fit = posterior.fit(x, TABLE.y, seed=0, **options)
    with pytest.raises(InputError, match="had weights"):
        infer.influence(posterior, fit, x, TABLE.y)
    removal = infer.influence(posterior, fit, x, TABLE.y, **options).fewest("b[x]", "sign")
    left = TABLE.drop(removal.rows)
    slope = smf.wls("y ~ 0 + x + z", left, weights=left.w).fit().params["x"]
    assert removal.changed and removal.refit.info["adjusted"] and -0.02 < slope < 0.005


def test_groups_with_effects_of_their_own_get_a_warning():
    def groups(site, y):
        effects = pyro.sample(
            "effects",
            dist.Normal(pyro.sample("mu", dist.Normal(0.0, 5.0)), 2.0).expand([40]).to_event(1),
        )
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(effects[site], 1.0), obs=y)

    fit = infer.fit(groups, TABLE.site, Y, seed=0)
    with pytest.warns(torchgb.FitWarning, match="much larger"):
        infer.influence(groups, fit, TABLE.site, Y, clusters=TABLE.site, variables="mu")
    assert set(infer.sensitivity(groups, fit, TABLE.site, Y).summary()["prior"]) == {"mu"}


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_the_priors_pull_and_share_are_the_exact_ones(method):
    found = infer.sensitivity(line, infer.fit(line, X, Y, method=method, draws=4000, seed=0), X, Y)
    (mean, covariance), table = exact(), found.summary()
    variances = covariance.diagonal()
    assert np.allclose(table["shift"], -100 * covariance @ mean / variances**0.5, atol=0.05)
    shares = 100 * (covariance @ covariance).diagonal() / variances
    assert (abs(table["share"] - shares) < 4 * table["error"]).all() and table["error"].max() < 0.05
    assert found.plot()


@pytest.mark.parametrize(
    ("formula", "options", "peer"),
    [
        ("y ~ x + z", {}, smf.ols),
        ("y ~ x + id", {}, smf.ols),
        ("y ~ x + z", {"sampling_weights": "w"}, lambda f, own: smf.wls(f, own, weights=own.w)),
        ("y ~ x + z", {"clusters": "site"}, smf.ols),
        ("event ~ x + z", {"loss": "logistic"}, smf.logit),
    ],
    ids=["mean", "absorbed", "weights", "clusters", "logistic"],
)
def test_a_regressions_effects_are_those_of_refits(formula, options, peer):
    found = torchgb.regress(formula, TABLE, method="laplace", seed=0, **options).influence(TABLE)
    ids, effects = TABLE.site if "clusters" in options else TABLE.index, found.effects[:25]

    def estimates(table):
        return peer(formula, table).fit(disp=0).params[effects.columns]

    assert (
        gap(effects, [estimates(TABLE[ids != at]) - estimates(TABLE) for at in effects.index])
        < 0.06
    )
    removal = found.fewest("x", "sign")
    assert removal.changed and estimates(TABLE[~ids.isin(removal.rows)])["x"] < 0.005


def test_a_regression_says_which_estimate_rests_on_the_prior():
    table = TABLE.assign(
        rare=(np.arange(400) < 4) * 1.0, event=TABLE.event.where(np.arange(400) >= 4, 0)
    )
    fit = torchgb.regress("event ~ x + rare", table, loss="logistic", seed=0)
    shifts = fit.sensitivity(table).summary()["shift"]
    assert shifts["rare"] > 0.3 > 3 * abs(shifts["x"])
    with pytest.raises(InputError, match="Pass its table"):
        fit.influence(table[:300])
    with pytest.raises(InputError, match="as values"):
        torchgb.regress("y ~ x", TABLE, clusters=TABLE.site, method="laplace").influence(TABLE)


def test_the_command_writes_the_rows_influence(tmp_path):
    TABLE.assign(name="=" + TABLE.index).to_csv(tmp_path / "table.csv", index=False)
    words = [
        "regress",
        "y ~ x",
        str(tmp_path / "table.csv"),
        "--id-column",
        "name",
        "--method",
        "laplace",
    ]
    assert CliRunner().invoke(main, [*words, "--out", str(tmp_path / "out")]).exit_code == 0
    effects = pd.read_csv(tmp_path / "out" / "influence.csv", index_col=0)
    assert gap(effects, -smf.ols("y ~ x", TABLE).fit().get_influence().dfbeta) < 0.001
    summary = pd.read_csv(tmp_path / "out" / "robustness.csv", index_col=0)
    assert summary.loc["x", "most_influential"] == effects.x.abs().idxmax()
    assert effects.index[0] == "'=row 0" and "prior_share" in summary


def test_rows_of_several_outputs_keep_their_shared_sites_and_plates_are_not_merged():
    def items(y, other):
        means = pyro.sample("means", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
        with pyro.plate("items", 3), pyro.plate("people", 40):
            pyro.sample("y", dist.Normal(means, 1.0), obs=y)
        with pyro.plate("more items", 3), pyro.plate("others", 40):
            pyro.sample("other", dist.Normal(means, 1.0), obs=other)

    y, other = Y[:240].view(2, 40, 3)
    fit = infer.fit(items, y, other, method="laplace", seed=0)
    with pytest.raises(InputError, match="sites="):
        infer.influence(items, fit, y, other)
    effects = infer.influence(items, fit, y, other, sites="y").effects["means[1]"].unstack()[1]
    assert gap(effects, ((y + other).sum(0)[1] / 81 - y[:, 1]) / 80) < 0.05
    assert len(infer.sensitivity(items, fit, y, other).summary()) == 3


def test_a_regression_refuses_a_table_of_other_values():
    fit = torchgb.regress("y ~ x", TABLE, method="laplace", seed=0)
    for y in (3 * TABLE.y, TABLE.y.to_numpy()[::-1]):
        with pytest.raises(InputError, match="other values"):
            fit.influence(TABLE.assign(y=y))
    assert fit.influence(TABLE[::-1]).effects.index[0] == "row 399"
