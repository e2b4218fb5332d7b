"""Each row's density, leave-one-out against refitting, and what ArviZ is handed."""

import arviz
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torchgb
from torchgb import infer

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(60, 4, generator=GENERATOR).double()
Y = X.sum(1) + torch.randn(60, generator=GENERATOR) * (0.5 + X[:, 0].abs())
PRIOR = dist.Normal(torch.zeros(4).double(), 3.0).to_event(1)


def regression(x, y=None):
    b = pyro.sample("b", PRIOR)
    pyro.factor("no prior", 0 * b.sum())
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(x @ b, 1.5), obs=y)


SQUARES = torchgb.GibbsPosterior(lambda p, x, y: (y - x @ p["b"]) ** 2, {"b": PRIOR})


def refitted(precisions, groups=range(60)):
    """Return each row's residual and the variance of its mean, without its group."""
    found, groups = [], np.array(groups)
    for row in range(len(X)):
        own = precisions * torch.tensor(groups != groups[row])
        covariance = (X.T * own @ X + torch.eye(4) / 9).inverse()
        found.append([Y[row] - X[row] @ covariance @ (X.T * own @ Y), X[row] @ covariance @ X[row]])
    return torch.tensor(found).T


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit"
    infer.fit(regression, X, Y, seed=0).save(path)
    return torchgb.load(path)


def test_the_densities_are_the_models_on_fitted_and_new_rows(fit):
    for x, y in ((X, Y), (X[:7] + 1, Y[:7])):
        expected = dist.Normal(fit.get_samples()["b"] @ x.T, 1.5).log_prob(y)
        assert_close(infer.log_likelihood(regression, fit, x, y), {"y": expected})


def test_arviz_gets_all_groups_and_its_leave_one_out_is_that_of_refitting(fit):
    data = infer.to_arviz(regression, fit, X, Y, seed=0)
    assert data.sample_stats["diverging"].dtype == bool and data.sample_stats["energy"].std() > 1
    assert (data.observed_data["y"].values == Y.numpy()).all()
    noise = data.posterior_predictive["y"].values - (fit.draws["b"] @ X.T).numpy()
    assert noise.std() == pytest.approx(1.5, rel=0.01)
    residuals, variances = refitted(1 / 1.5**2)
    exact = float(dist.Normal(0.0, (variances + 1.5**2).sqrt()).log_prob(residuals).sum())
    found = arviz.loo(data)
    assert (found.elpd if hasattr(found, "elpd") else found.elpd_loo) == pytest.approx(
        exact, abs=0.3
    )


@pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
@pytest.mark.parametrize("design", ["plain", "weights", "clusters"])
def test_a_calibrated_losss_leave_one_out_is_that_of_refitting(design):
    weights, groups = 0.5 + torch.rand(60, generator=GENERATOR).double(), np.arange(60) // 2
    options = {"plain": {}, "weights": {"weights": weights}, "clusters": {"clusters": groups}}[
        design
    ]
    fit = SQUARES.fit(X, Y, seed=0, **options)
    weights, groups = options.get("weights", torch.ones(60)), options.get("clusters", range(60))
    residuals, variances = refitted(2 * fit.eta * weights, groups)
    exact = float(((residuals**2 + variances) * weights).sum() / weights.sum())
    found = infer.expected_loss(SQUARES, fit, X, Y, **options)
    assert fit.info["adjusted"] and found.training < 0.92 * exact
    assert abs(found.estimate - exact) < 0.1 * found.standard_error
    if options:
        with pytest.raises(torchgb.InputError, match=f"{design}="):
            infer.expected_loss(SQUARES, fit, X, Y)


def mixture(y):
    means = pyro.sample("means", dist.Normal(torch.tensor([-2.0, 2.0]), 0.5).to_event(1))
    with pyro.plate("rows", len(y)):
        z = pyro.sample("z", dist.Categorical(torch.tensor([0.3, 0.7])))
        pyro.sample("y", dist.Normal(means[z], 1.0), obs=y)


@pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
def test_a_rows_class_is_summed_out():
    fit, y = infer.fit(mixture, Y.float(), seed=0), torch.linspace(-3, 3, 9)
    parts = dist.Normal(fit.get_samples()["means"][:, None], 1.0).log_prob(y[:, None])
    expected = (parts + torch.tensor([0.3, 0.7]).log()).logsumexp(-1)
    assert_close(infer.log_likelihood(mixture, fit, y)["y"], expected)


def test_what_does_not_belong_to_the_fit_is_refused(fit):
    def effects(y):
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("u", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    with pytest.raises(torchgb.InputError, match="'u' are for other data"):
        infer.log_likelihood(effects, infer.fit(effects, Y, seed=0), Y + 1)
    with pytest.raises(torchgb.InputError, match="no draws of 'u'"):
        infer.log_likelihood(effects, fit, Y)
    with pytest.raises(torchgb.InputError, match="Pass its observations"):
        infer.log_likelihood(regression, fit, X)


def test_a_model_that_writes_in_place_predicts_in_compiled_code(fit):
    def model(x):
        b, out = pyro.sample("b", PRIOR), torch.zeros(len(x)).double()
        runs.append(1)
        for t in range(len(x)):
            out[t] = x[t] @ b
        pyro.sample("y", dist.Normal(out, 1.5).to_event(1))

    runs = []
    noise = infer.predict(model, fit, X, seed=0)["y"] - fit.get_samples()["b"] @ X.T
    assert len(runs) < 20 and noise.std() == pytest.approx(1.5, rel=0.01)
    assert (noise.T.corrcoef() - torch.eye(60)).abs().max() < 0.08


def test_the_pictures_show_what_is_asked_for(fit):
    assert [axes.get_title("left") for axes in fit.plot("ranks", ["b[2]"]).axes] == ["b[2]"]
    fit._tensors["sample_stats/diverging"][0, :3] = 1
    marks = fit.plot("pairs", "b").axes[1].lines[1]
    fit._tensors["sample_stats/diverging"][0, :3] = 0
    assert (marks.get_xdata() == fit.draws["b"][0, :3, 0].numpy()).all()
    [axes] = fit.plot("predictive", regression, X, Y).axes
    assert len(axes.patches) == 101 and axes.patches[-1].get_data().values.sum() == 60
    with pytest.raises(torchgb.InputError, match="needs the model"):
        fit.plot("predictive")


def test_other_data_than_the_fitted_are_refused(fit):
    for check in (infer.to_arviz, infer.expected_loss, infer.influence, infer.sensitivity):
        with pytest.raises(torchgb.InputError, match="another density"):
            check(regression, fit, X, Y.flip(0))


def test_censored_rows_in_a_factor_count_and_masked_rows_do_not():
    seen = Y < 1

    def censored(y):
        law = dist.Normal(pyro.sample("mean", dist.Normal(0.0, 5.0)), 2.0)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", law.mask(seen), obs=y.where(seen, torch.nan))
        pyro.factor("beyond", (1 - law.cdf(torch.tensor(1.0))).log().expand(int((~seen).sum())))

    fit = infer.fit(censored, Y, method="laplace", seed=0)
    assert infer.to_arviz(censored, fit, Y).log_likelihood["observations"].shape[2:] == (60,)
    assert len(infer.expected_loss(censored, fit, Y).pointwise) == 60
    assert len(infer.expected_loss(censored, fit, Y, sites="y").pointwise) == seen.sum()


def test_a_factor_that_is_left_out_is_named(fit):
    with pytest.warns(torchgb.FitWarning, match="'no prior' are taken for priors"):
        infer.log_likelihood(regression, fit, X, Y)


def test_a_tables_columns_are_matched_by_name():
    table = pd.DataFrame(X.numpy(), columns=list("abcd"))
    fit = SQUARES.fit(table, Y, method="laplace", seed=0)
    assert_close(
        *(infer.log_likelihood(SQUARES, fit, own, Y) for own in (table, table[list("dcab")]))
    )


def test_predict_says_when_it_draws_nothing_or_cannot(fit):
    def renamed(x):
        pyro.sample(
            "y",
            dist.Normal(x @ pyro.sample("c", PRIOR) + pyro.sample("a", dist.Normal(0.0, 1.0)), 1.0),
        )

    with pytest.warns(torchgb.FitWarning, match="come back as they are"):
        infer.predict(regression, fit, X, Y, draws=2)
    more = torchgb.Fit(fit.draws | {"a": fit.draws["b"][..., 0]}, 1.0)
    with pytest.warns(torchgb.FitWarning, match="renamed"):
        infer.predict(renamed, more, X, draws=2)
    with pytest.raises(torchgb.InputError, match="'a' has a flat prior"):
        infer.predict(lambda: pyro.sample("a", dist.ImproperUniform(dist.constraints.real, (), ())))
