"""Clusters, strata, lags and coupled losses, against statsmodels, lifelines and sums by hand."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from lifelines import CoxPHFitter
from lifelines.datasets import load_rossi
from scipy import signal, stats
from torch.nn.functional import softplus

import torchgb
from tests.targets import regression
from torchgb import losses
from torchgb.infer.calibration.coupling import coupling
from torchgb.infer.calibration.design import read_design
from torchgb.infer.calibration.meat import serial_excess
from torchgb.infer.density.prepared import prepare_model

pytestmark = pytest.mark.filterwarnings("error::torchgb.FitWarning")
GAUSSIAN = {"method": "laplace", "chains": 4, "draws": 5000, "seed": 0}
SQUARES = regression(losses.Squared(), 2)


def sds(fit, name="beta"):
    return fit.draws[name].flatten(0, 1).std(0).numpy()


def posterior(loss, size=2):
    return torchgb.GibbsPosterior(
        loss, {"beta": dist.Normal(0.0, 10.0).expand([size])}, "calibrate"
    )


def clustered(count=60, size=10, seed=0):
    rng, ids = np.random.default_rng(seed), np.arange(count * size) // size
    x = np.c_[np.ones(len(ids)), rng.normal(size=count)[ids]]
    return x, x[:, 1] + rng.normal(size=count)[ids] + 0.5 * rng.normal(size=len(ids)), ids


def autoregressive(count=600):
    column, noise = signal.lfilter(
        [0.6], [1, -0.8], np.random.default_rng(0).normal(size=(2, count))
    )
    return np.c_[np.ones(count), column], column + noise


def by_clusters(x, y, ids):
    return sm.OLS(y, x).fit(cov_type="cluster", cov_kwds={"groups": ids}).bse


def test_cluster_robust_errors_on_real_data():
    table = sm.datasets.modechoice.load_pandas().data
    formula = "choice ~ gc + ttme + hinc + C(mode)"
    found = torchgb.regress(formula, table, loss="logistic", clusters="individual", **GAUSSIAN)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": table.individual}, "disp": False}
    expected = smf.logit(formula, table).fit(**options)
    summary = found.summary().loc[expected.bse.index]
    np.testing.assert_allclose(summary.sd, expected.bse, rtol=0.1)
    assert ((summary["mean"] - expected.params).abs() < 0.1 * expected.bse).all()


def test_newey_west_errors_on_real_data():
    table = sm.datasets.macrodata.load_pandas().data
    found = torchgb.regress("tbilrate ~ infl + unemp", table, lags=4, **GAUSSIAN)
    expected = smf.ols("tbilrate ~ infl + unemp", table).fit(
        cov_type="HAC", cov_kwds={"maxlags": 4}
    )
    np.testing.assert_allclose(found.summary().sd, expected.bse, rtol=0.1)


@pytest.mark.parametrize("weighted", [False, True])
def test_robust_cox_errors_on_real_data(weighted):
    table = load_rossi().assign(w=1 + weighted * (np.arange(432) % 3))
    # lifelines breaks ties in its residuals by the order of the rows, so these have none.
    table["week"] += np.linspace(0, 0.5, 432)
    terms = "fin + age + race + wexp + mar + paro + prio"
    found = torchgb.regress(
        f"Surv(week, arrest) ~ {terms}", table, loss="cox", sampling_weights="w", **GAUSSIAN
    ).summary()
    expected = CoxPHFitter().fit(table, "week", "arrest", weights_col="w", robust=True)
    ratios = found.sd / expected.standard_errors_
    np.testing.assert_allclose(ratios.drop("mar"), 1, rtol=0.1)
    assert (
        1 < ratios["mar"] < stats.t.ppf(0.975, 5) / 1.96
    )  # It rests on 8 events of uneven weight.
    assert ((found["mean"] - expected.params_).abs() < 0.1 * found.sd).all()


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_coxs_loss_sums_to_the_partial_likelihood(ties):
    table = load_rossi()
    x, beta = table[["fin", "age"]].to_numpy(float), np.array([-0.4, 0.07])
    expected = sm.PHReg(table.week, x, table.arrest, ties=ties).loglike(beta)
    data = (torch.tensor(np.asarray(part, float)) for part in (x @ beta, table.week, table.arrest))
    assert -losses.Cox(ties)(*data).sum() == pytest.approx(expected)


def test_cox_by_hand_gets_each_rows_influence_though_torch_has_no_second_derivative():
    generator = torch.Generator().manual_seed(0)
    x, (time, end) = (
        torch.randn(300, 2, generator=generator),
        -torch.rand(2, 300, generator=generator).log(),
    )
    time = time / (x @ torch.tensor([1.0, -0.5])).exp()
    table = (
        pd.DataFrame(x.numpy())
        .assign(t=time.minimum(2 * end).numpy(), e=(time < 2 * end).numpy())
        .sort_values("t")[::-1]
    )
    fit = posterior(lambda p, x, e: e * ((x @ p["beta"]).logcumsumexp(0) - x @ p["beta"])).fit(
        table[[0, 1]].to_numpy(), table.e.to_numpy(np.float32), **GAUSSIAN
    )
    np.testing.assert_allclose(
        sds(fit), CoxPHFitter().fit(table, "t", "e", robust=True).standard_errors_, rtol=0.1
    )


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 0.1),
        ({"eta": 3.0}, 0.1),
        ({"eta": "sandwich"}, 0.2),
        ({"eta": "bootstrap"}, 0.25),
        ({"eta": "coverage"}, 0.25),
    ],
)
def test_every_way_of_choosing_eta_takes_clusters(options, tolerance):
    x, y, ids = clustered()
    fit = SQUARES.fit(x, y, clusters=[f"c{at}" for at in ids], **GAUSSIAN | options)
    np.testing.assert_allclose(sds(fit), by_clusters(x, y, ids), rtol=tolerance)
    assert "60 clusters" in repr(fit) and "(calibrated)" in repr(fit)


def test_few_even_clusters_give_students_interval_and_a_warning():
    _, y, ids = clustered(6)
    with pytest.warns(torchgb.FitWarning, match="too few clusters.*5.0 degrees"):
        fit = posterior(lambda p, y: (y - p["beta"]) ** 2, 1).fit(y, clusters=ids, **GAUSSIAN)
    expected = stats.t.ppf(0.975, 5) * stats.sem(y.reshape(6, 10).mean(1))
    assert 1.96 * sds(fit)[0] == pytest.approx(expected, rel=0.02) and not fit.info["calibrated"]


def test_a_weighted_and_stratified_mean_has_the_surveys_variance():
    rng, strata, ids = np.random.default_rng(0), np.arange(1200) // 30, np.arange(1200) // 10
    y, weights = (
        strata / 4 + rng.normal(size=120)[ids] + rng.normal(size=1200),
        rng.uniform(50, 300, 1200),
    )

    def model(y):
        torchgb.loss_factor("loss", (y - pyro.sample("beta", dist.Normal(0.0, 30.0))) ** 2)

    fit = torchgb.infer.fit(model, y, weights=weights, clusters=ids % 3, strata=strata, **GAUSSIAN)
    mean = np.average(y, weights=weights)
    totals = (weights * (y - mean)).reshape(40, 3, 10).sum(2) / weights.sum()
    assert sds(fit) == pytest.approx(np.sqrt(3 * totals.var(1, ddof=1).sum()), rel=0.05)
    assert abs(fit.draws["beta"].mean() - mean) < 0.1 * sds(fit)


def test_resampled_clusters_stay_in_their_strata():
    design = read_design(np.arange(24) // 2 % 4, np.arange(24) // 8, None)
    weights = design.resamples(24, 4000, torch.zeros(1)).view(4000, 3, 4, 2)
    assert weights[..., 0].equal(weights[..., 1]) and torch.allclose(
        weights.sum((2, 3)), torch.tensor(8.0)
    )
    torch.testing.assert_close(weights.var(0), torch.ones(3, 4, 2), rtol=0.15, atol=0)


def test_a_loss_may_sum_each_cluster():
    x, y, ids = clustered()
    summed = posterior(lambda p, x, y, g: x.new_zeros(60).index_add(0, g, (y - x @ p["beta"]) ** 2))
    for options in ({}, {"clusters": ids}):
        np.testing.assert_allclose(
            sds(summed.fit(x, y, ids, **GAUSSIAN | options)), by_clusters(x, y, ids), rtol=0.1
        )


@pytest.mark.parametrize("eta", ["calibrate", "bootstrap"])
def test_automatic_lags_find_the_long_run_variance(eta):
    x, y = autoregressive(6000)
    fit = posterior(lambda p, y: (y - p["beta"]) ** 2, 1).fit(
        y - x[:, 1], lags="auto", eta=eta, **GAUSSIAN
    )
    assert sds(fit) == pytest.approx(3 / 6000**0.5, rel=0.2)


def test_serial_rows_get_a_series_intervals_unless_they_are_sorted_or_called_independent():
    (x, y), options = autoregressive(), GAUSSIAN | {"eta": "calibrate"}
    plain, wanted = (sds(SQUARES.fit(x, y, lags=lags, **options)) for lags in (0, "auto"))
    with pytest.warns(torchgb.FitWarning, match="were widened"):
        found = sds(SQUARES.fit(x, y, **options))
    assert found == pytest.approx(wanted, rel=0.03) and (found > 1.7 * plain).all()
    with pytest.warns(torchgb.FitWarning, match="should be wider"):
        ordered = sds(SQUARES.fit(x[y.argsort()], np.sort(y), **options))
    assert ordered == pytest.approx(plain, rel=0.05)


def test_serial_correlation_is_warned_of():
    with pytest.warns(torchgb.FitWarning, match="Neighbouring rows.*lags='auto'"):
        assert "(calibrated)" not in repr(
            SQUARES.fit(*autoregressive(), eta="calibrate", **GAUSSIAN)
        )
    noise = torch.randn(300, 300, 3, generator=torch.Generator().manual_seed(0)).double()
    volatile = noise * torch.linspace(0, 6, 300).sin().exp()[:, None]
    assert np.mean([bool((serial_excess(series) > 1.2).any()) for series in volatile]) <= 0.03


def test_one_eta_that_leaves_an_interval_narrow_is_warned_of():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 3))
    y = x.sum(1) + x[:, 0] ** 2 * rng.normal(size=1000)
    with pytest.warns(torchgb.FitWarning, match=r"intervals of 'beta\[0\]' should be"):
        fit = regression(losses.Squared(), 3).fit(x, y, eta="sandwich", **GAUSSIAN)
    assert "(calibrated)" not in repr(fit) and fit.info["calibration"] == "sandwich"


N = 80
FIRST, SECOND = torch.triu_indices(N, N, 1)
X = torch.randn(N, 2, generator=torch.Generator().manual_seed(0)).double()
Y = X[:, 0] + torch.randn(N, generator=torch.Generator().manual_seed(1))


OTHER = Y.clone()
PARAMETER, ARRAY = torch.nn.Parameter(Y.clone(), requires_grad=False), Y.numpy().copy()


def ranked(p, x, y, first=FIRST, second=SECOND):
    return softplus((x[second] - x[first]) @ p["beta"] * (y[first] - y[second]).sign())


def by_row(p, x, y):
    return softplus((x - x[:, None]) @ p["beta"] * (y[:, None] - y).sign()).mean(1)


def smoothed(p, x, y):
    level, errors = 0.0, []
    for value in y:
        errors.append(value - level)
        level = level + p["beta"][0].sigmoid() * errors[-1]
    return torch.stack(errors) ** 2


SOME = torch.randperm(len(FIRST), generator=torch.Generator().manual_seed(0))[:1500]


@pytest.mark.parametrize(
    ("loss", "more", "kind"),
    [
        (lambda p, x, y: (y - x @ p["beta"]) ** 2, (), "rows"),
        (lambda p, x, y: ((y - x @ p["beta"]) ** 2).view(-1, 4).sum(1), (), "sums"),
        (lambda p, x, y: ((y - x @ p["beta"]) ** 2)[x[:, 0] > 0], (), "sums"),
        (
            lambda p, x, y: (y[2:] - p["beta"][0] * y[1:-1] - p["beta"][1] * y[:-2]) ** 2,
            (),
            "series",
        ),
        (smoothed, (), "series"),
        (ranked, (), "pooled"),
        (by_row, (), "pooled"),
        (lambda p, x, y: ranked(p, x, y, FIRST[SOME], SECOND[SOME]), (), "shared"),
        (ranked, (FIRST[SOME], SECOND[SOME]), "shared"),
        (lambda p, x, y: losses.Cox()(x @ p["beta"], y, (x[:, 1] < 1).double()), (), "rows"),
    ],
)
def test_the_way_that_a_loss_couples_rows_is_found(loss, more, kind):
    model = torchgb.GibbsPosterior(loss, {"beta": dist.Normal(0.0, 1.0).expand([2])})
    assert coupling(prepare_model(model, (X, Y, *more))).kind == kind


def u_statistic_sds(beta, first, second):
    gaps = (X[second] - X[first]) * (Y[first] - Y[second]).sign()[:, None]
    chances = (gaps @ beta).sigmoid()
    scores, bread = gaps * chances[:, None], (gaps.T * chances * (1 - chances) @ gaps).inverse()
    sums = X.new_zeros(N, 2).index_add(0, first, scores).index_add(0, second, scores)
    return (bread @ (sums.T @ sums - scores.T @ scores) @ bread).diag().sqrt()


@pytest.mark.parametrize(
    ("loss", "pairs", "eta"),
    [
        (by_row, (), "calibrate"),
        (ranked, (), "calibrate"),
        (ranked, (FIRST[SOME], SECOND[SOME]), "calibrate"),
        (by_row, (), "bootstrap"),
    ],
)
def test_a_ranking_loss_gets_the_variance_of_a_u_statistic(loss, pairs, eta):
    fit = posterior(loss).fit(X, Y, *pairs, eta=eta, **GAUSSIAN)
    expected = u_statistic_sds(fit.draws["beta"].mean((0, 1)), *(pairs or (FIRST, SECOND)))
    np.testing.assert_allclose(sds(fit), expected, rtol=0.1 if eta == "calibrate" else 0.35)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
def test_an_auc_loss_is_calibrated_by_resampling_its_rows():
    def loss(p, x, y):
        score = x[:, 0] + p["beta"] * x[:, 1]
        return ((score[:, None] < score) & (y[:, None] > y)).double().mean(1)

    fit = posterior(loss, 1).fit(X, Y, replicates=100, chains=16, draws=100, warmup=50, seed=0)
    grid, rng = torch.linspace(-1.5, 1.5, 121).double(), np.random.default_rng(0)
    refits = []
    for rows in rng.integers(N, size=(200, N)):
        refits.append(
            grid[torch.stack([loss({"beta": b}, X[rows], Y[rows]).sum() for b in grid]).argmin()]
        )
    assert fit.info["calibration"] == "coverage"
    assert sds(fit)[0] == pytest.approx(np.std(refits), rel=0.35)


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (lambda p, x, y: by_row(p, x, OTHER), {}, "not among its data"),
        (lambda p, x, y: by_row(p, x, PARAMETER), {}, "not among its data"),
        (lambda p, x, y: by_row(p, x, torch.as_tensor(ARRAY)), {}, "not among its data"),
        (
            lambda p, x, y: sum((y - x @ p["beta"]).roll(13 * k) for k in range(6)) ** 2,
            {},
            "their order matters",
        ),
        (lambda p, x, y: (y - x @ p["beta"]).square().sum(0, keepdim=True), {}, "do not sum"),
        (by_row, {"clusters": np.arange(N - 1)}, "79 ids, but there are 80 rows"),
        (by_row, {"clusters": np.zeros(N)}, "one cluster"),
        (by_row, {"clusters": [None] + ["a", "b"] * 39 + ["c"]}, "missing in the rows 0"),
        (by_row, {"clusters": "site"}, "the text 'site'"),
        (by_row, {"clusters": np.arange(N), "lags": 2}, "pass only clusters"),
        (by_row, {"lags": 50}, "over half"),
        (by_row, {"lags": 2, "eta": 2.0, "adjust": False}, "Leave adjust out"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(loss, options, message):
    with pytest.raises(torchgb.InputError, match=message):
        posterior(loss).fit(X, Y, **GAUSSIAN | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:One eta does not suit")
def test_a_threshold_gets_gibbs_steps_and_coverage():
    generator = torch.Generator().manual_seed(0)
    x = 10 * torch.rand(300, generator=generator)
    y = 1 + 2 * (x > 6) + 0.5 * torch.randn(300, generator=generator)
    prior = {"a": dist.Normal(0.0, 10.0), "b": dist.Normal(0.0, 10.0), "c": dist.Uniform(0.0, 10.0)}
    model = torchgb.GibbsPosterior(lambda p, x, y: (y - p["a"] - p["b"] * (x > p["c"])) ** 2, prior)
    fit = model.fit(x, y, eta="calibrate", seed=0)
    assert fit.converged and (fit.info["method"], fit.info["calibration"]) == ("gibbs", "coverage")
    table = fit.summary()
    np.testing.assert_allclose(table["mean"], [1, 2, 6], atol=0.15)
    np.testing.assert_allclose(table.sd[:2], [0.5 / 180**0.5, 0.5 / 72**0.5], rtol=0.3)
    assert table.sd["c"] < 0.1
    with pytest.warns(torchgb.ConvergenceWarning, match="no gradient in 'c'"):
        model.fit(x, y, eta=2.0, method="svi", steps=200, seed=0)


def test_stages_take_clusters():
    _, y, ids = clustered()
    stages = [
        torchgb.Stage(
            lambda p, y: (y - p["mean"]) ** 2, {"mean": dist.Normal(0.0, 10.0)}, "calibrate"
        )
    ]
    fit = torchgb.SequentialPosterior(stages).fit(
        y, clusters=ids, weights=np.full(600, 7.0), seed=0
    )
    assert sds(fit, "mean") == pytest.approx(stats.sem(y.reshape(60, 10).mean(1)), rel=0.15)
    with pytest.raises(torchgb.InputError, match="eta='calibrate'"):
        torchgb.SequentialPosterior(stages).fit(y, clusters=ids, eta=1.0)


def test_pca_takes_copies_of_a_row_for_one_cluster_or_one_weight():
    rng = np.random.default_rng(0)
    x, counts = rng.normal(size=(150, 5)) * [4, 2, 1, 1, 1], np.arange(150) % 3 + 3
    y, ids = x[:, 0] + rng.normal(size=150), np.arange(150).repeat(counts)
    options = {"scale": False, "seed": 0}
    weighted = torchgb.pca(x, response=y, sampling_weights=counts, **options)
    copied = torchgb.pca(x[ids], response=y[ids], clusters=ids, **options)
    torch.testing.assert_close(weighted.components, copied.components)
    torch.testing.assert_close(weighted.radius, copied.radius, rtol=0.15, atol=0)
    for name in ("explained_variance", "coefficient", "intercept"):
        np.testing.assert_allclose(sds(weighted, name), sds(copied, name), rtol=0.15)
    with pytest.warns(torchgb.FitWarning, match="Neighbouring rows"):
        assert (torchgb.pca(x[ids], **options).radius < 0.65 * copied.radius).all()
