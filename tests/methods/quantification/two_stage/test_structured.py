"""Structured matrices, and matrices that depend on covariates."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import xlogy
from scipy.stats import beta

import torchgb
from scripts.simulations.quantification import simulate
from tests.montecarlo import assert_moments, assert_same_distribution
from tests.prevalences import NAMES, QUICK, SKEWED, THREE, auto_prior, doubles, nuts, quadrature
from torchgb.core.fit import to_numpy
from torchgb.infer.mcmc.method_chains.native import compile_density
from torchgb.methods.quantification.data.moments import Sums
from torchgb.methods.quantification.data.statistics import Labeled
from torchgb.methods.quantification.model import regression
from torchgb.methods.quantification.model.pyro_model import logit_model
from torchgb.methods.quantification.model.regression_density import RegressionDensity
from torchgb.methods.quantification.two_stage import structured
from torchgb.methods.quantification.two_stage.strata import stratify

DATA = simulate(SKEWED, THREE, unlabeled=400, labeled=60)
CPU = torch.device("cpu")
SHARP = 0.85 * np.eye(3) + 0.05


@pytest.fixture(autouse=True)
def any_structure_is_used(monkeypatch):
    """These check the sampler, on data that need not suit the structure."""
    monkeypatch.setattr("torchgb.methods.quantification.checks.structure.LEVEL", 0)


def two_sites(rows=(500, 1500), labeled=(900, 300)):
    """The classifier is worse at the second site, where the shares differ too."""
    tables = [[], []]
    shares = np.array([[0.2, 0.3, 0.5], [0.6, 0.25, 0.15]])
    for at, matrix in enumerate([SHARP, THREE]):
        data = simulate(shares[at], matrix, unlabeled=rows[at], labeled=labeled[at], seed=at)
        new, old = (pd.DataFrame(a, columns=NAMES).assign(site=f"s{at}") for a in data[:2])
        tables[0].append(new)
        tables[1].append(old.assign(truth=np.array(NAMES)[data.labels]))
    return *(pd.concat(parts, ignore_index=True) for parts in tables), shares


@given(
    structure=st.sampled_from(regression.STRUCTURES),
    members=st.integers(1, 2),
    terms=st.integers(0, 2),
    uncertain=st.booleans(),
    sparse=st.booleans(),
    seed=st.integers(0, 100),
)
def test_the_compiled_density_is_the_pyro_models(
    structure, members, terms, uncertain, sparse, seed
):
    rng = np.random.default_rng(seed)
    prior = rng.uniform(0.2, 2, (members, 3, 3)) * ~(np.eye(3, k=1, dtype=bool) & sparse)
    data = simulate(SKEWED, prior / prior.sum(-1, keepdims=True), labeled=12, uncertain=uncertain)
    sums = Sums.zeros(12, members, 3, CPU)
    sums.add(torch.from_numpy(data.labeled), group=torch.arange(12))
    beliefs = data.labels if uncertain else np.eye(3)[data.labels]
    labeled = Labeled.summed(rng.integers(-1, 2, (12, terms)) / 1, beliefs, sums)
    model = regression.make_logits(labeled, prior, structure, 0.7)[0]._replace(eta=1.7)

    program = compile_density(RegressionDensity(model, CPU), model.centre, model.centre[:0])
    offsets, weights = [], model.weights.transpose(2, 0, 1)
    for theta in rng.normal(size=(2, 1, len(model.centre))):
        whitened = torch.tensor(theta[0], requires_grad=True)
        run = pyro.condition(logit_model(model, CPU), {"white": whitened})
        height = pyro.poutine.trace(run).get_trace().log_prob_sum()
        value, gradient, *_ = program.each(theta, theta[:, :0])
        assert value.item() == pytest.approx(height.item())
        np.testing.assert_allclose(gradient[0], torch.autograd.grad(height, whitened)[0], atol=1e-8)
        central = regression.matrices_at(model, theta, model.design[:1, 1:])[0, ..., 0]
        expected = xlogy(prior, central).sum() - model.precision @ theta[0] ** 2 / 2
        offsets.append(
            value.item() - expected - 1.7 * xlogy(weights, regression.fitted(model, theta)).sum()
        )
    assert np.ptp(offsets) < 1e-8


@pytest.mark.parametrize("structure", ["equicorrelated", "row-equicorrelated"])
def test_accuracy_has_its_beta_posterior_and_the_prevalence_follows(structure):
    with torch.device("meta"):
        fit = torchgb.quantify(*DATA, structure=structure, eta=1.3, seed=0)
    table = 1.3 * np.eye(3)[DATA.labels].T @ DATA.labeled
    right, wrong = np.diag(table), table.sum(1) - np.diag(table)
    if structure == "equicorrelated":
        right, wrong = np.full(3, right.sum()), np.full(3, wrong.sum())
    exact, matrices = beta(right + 4 / 3, wrong + 2 / 3), to_numpy(fit.draws["misclassification"])
    assert_moments(np.einsum("...ii->...i", matrices), exact.mean(), exact.std())
    assert matrices[..., 0, 1] == pytest.approx(matrices[..., 0, 2])
    sums, prior = 1.3 * DATA.unlabeled.sum(0)[None], auto_prior(DATA.unlabeled)
    assert_moments(
        fit.draws["prevalence"], *quadrature(sums, matrices.reshape(-1, 1, 3, 3), prior, 36)
    )


@pytest.mark.parametrize("structure", ["equicorrelated", "row-equicorrelated"])
@pytest.mark.slow
def test_structures_agree_with_nuts_under_uncertain_labels(structure):
    data = simulate(SKEWED, THREE, labeled=60, uncertain=True)
    a, b, eye = doubles(data.labeled, data.labels, np.eye(3))

    def model():
        size = 1 if structure == "equicorrelated" else 3
        right = pyro.sample("right", dist.Beta(a.new_full((size, 1), 4 / 3), 2 / 3).to_event(2))
        pyro.factor("loss", 2 * (a * (b @ (eye * right + (1 - eye) * (1 - right) / 2)).log()).sum())

    fit = torchgb.quantify(*data, structure=structure, eta=2, seed=0)
    reference = nuts(model)["right"][..., 0].expand(-1, -1, 3)
    assert_same_distribution(fit.draws["misclassification"].diagonal(0, -2, -1), reference)


@pytest.mark.slow
def test_the_covariate_model_agrees_with_nuts():
    rng = np.random.default_rng(0)
    new, old = rng.normal(50, 10, 400).round(), rng.normal(45, 10, 60)
    fit = torchgb.quantify(*DATA, covariates=new, labeled_covariates=old, eta=2, seed=0)
    scale = np.concatenate([new, old]).std()
    a, x, alpha = doubles(DATA.labeled, (old - old.mean()) / scale, np.eye(3) + 1 / 3)
    labels = torch.from_numpy(DATA.labels)

    def model():
        central = pyro.sample("central", dist.Dirichlet(alpha).to_event(1))
        slope = pyro.sample("slope", dist.Normal(0 * alpha, 1).to_event(2))
        logs = (central.log()[labels] + x[:, None] * slope[labels]).log_softmax(-1)
        pyro.factor("loss", 2 * (a * logs).sum())

    draws = nuts(model, draws=100)
    slope = (draws["slope"] - draws["slope"].diagonal(0, -2, -1).unsqueeze(-1)) / scale
    wrong = ~np.eye(3, dtype=bool)
    assert_same_distribution(fit.draws["slope"][:, :, 0, wrong], slope[:, :, wrong])
    central = fit.misclassification_at({0: old.mean()}).to_numpy()
    assert (np.abs(central - draws["central"].mean((0, 1)).numpy()) < 0.005).all()


def test_a_covariate_removes_the_bias_of_one_matrix_for_two_sites(tmp_path):
    unlabeled, labeled, shares = two_sites(rows=(2000, 6000), labeled=(3000, 1000))
    truth = np.array([0.25, 0.75]) @ shares
    plain = torchgb.quantify(
        *(t.drop(columns="site") for t in (unlabeled, labeled)), "truth", whole_score=False, **QUICK
    )
    fit = torchgb.quantify(unlabeled, labeled, "truth", covariates="site", by="site", **QUICK)

    def misses(table, truth):
        return (np.abs(table["mean"] - truth) / table.sd).max()

    assert misses(plain.summary(), truth) > 5
    assert misses(fit.summary("overall"), truth) < 3
    assert misses(fit.summary(), shares.ravel()) < 3.5
    assert fit.waic < plain.waic
    fit.save(tmp_path / "fit")
    loaded = torchgb.load(tmp_path / "fit")
    for site, matrix in [("s0", SHARP), ("s1", THREE)]:
        assert loaded.misclassification_at({"site": site}).to_numpy() == pytest.approx(
            matrix, abs=0.04
        )
    assert loaded.model()["misclassification"].shape == (1, 3, 3)
    with pytest.raises(torchgb.InputError, match="no level 's2'"):
        loaded.misclassification_at({"site": "s2"})


def test_the_overall_prevalence_is_the_strata_s_by_quadrature():
    unlabeled, labeled, _ = two_sites(rows=(100, 300), labeled=(150, 150))
    fit = torchgb.quantify(unlabeled, labeled, "truth", covariates="site", prior=2, eta=1, **QUICK)
    model, theta = fit._logits(), to_numpy(fit._tensors["parameters"].flatten(0, 1))
    matrices = regression.matrices_at(model, theta, np.array([[0.5, -0.5], [-0.5, 0.5]]))
    parts = []
    for at, share in enumerate([0.25, 0.75]):
        sums = unlabeled[unlabeled.site == f"s{at}"][NAMES].sum().to_numpy()[None]
        parts.append(share * np.array(quadrature(sums, matrices[..., at], [[2 * share] * 3], 36)))
    # With this many labelled rows the sites' matrices, and so their shares, are independent.
    assert_moments(
        fit.draws["prevalence"], parts[0][0] + parts[1][0], np.hypot(*np.array(parts)[:, 1])
    )


def test_clustering_many_patterns_changes_the_mean_matrices_by_little():
    rng = np.random.default_rng(0)
    new, old = rng.normal(0.5, 1, (400, 3)), rng.normal(size=(60, 3))
    fit = torchgb.quantify(*DATA, covariates=new, labeled_covariates=old, draws=100, seed=0)
    arguments = fit._logits(), to_numpy(fit._tensors["parameters"][0]), new, rng.random(400)
    exact = regression.mean_matrices(*arguments)
    assert (
        np.abs(structured._mean_matrices(*arguments) - exact).mean(0) < 0.05 * exact.std(0)
    ).all()


def test_strata_separate_levels_and_cut_a_trend_into_runs():
    levels = np.repeat(np.eye(3), 4, 0)
    assert len(set(zip(stratify(levels, np.ones(12), 16), levels.argmax(1), strict=True))) == 3
    stratum = stratify(np.linspace(0, 1, 40)[:, None] * [1, -2], np.ones(40), 4)
    assert np.bincount(stratum).tolist() == [10] * 4
    assert np.count_nonzero(np.diff(stratum)) == 3


def test_a_level_without_labelled_rows_is_named():
    unlabeled, labeled, _ = two_sites(labeled=(90, 0))
    fit = torchgb.quantify(unlabeled, labeled, "truth", covariates=["site"], **QUICK)
    assert "No labelled row has 's1' for 'site'" in fit.warnings[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"structure": "diagonal"}, "structure must be one of"),
        ({"structure": "equicorrelated", "matrix_prior": "identity"}, "not sampled"),
        ({"covariates": np.arange(400)}, "both the unlabelled and the labelled"),
        ({"covariates": np.ones(400), "labeled_covariates": np.ones(60)}, "same in every row"),
        ({"covariates": np.eye(400, 2), "labeled_covariates": np.ones(60)}, "Give both the same"),
        ({"covariates": [*range(399), "?"], "labeled_covariates": range(60)}, "'\\?' among its"),
        ({"covariates": np.eye(400, 200), "labeled_covariates": np.eye(60, 200)}, "parameters"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(torchgb.InputError, match=message):
        torchgb.quantify(*DATA, **settings)
