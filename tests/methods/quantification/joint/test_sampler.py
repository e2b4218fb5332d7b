"""The samplers against independent answers, in mean and spread."""

from functools import partial

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy.special import softmax
from scipy.stats import dirichlet

import torchgb
from scripts.simulations.quantification import MATRIX, PREVALENCES, simulate
from tests.montecarlo import assert_moments, assert_same_distribution
from tests.prevalences import PAIR, SKEWED, THREE
from torchgb.core.random import log_gamma_draws

SPARSE = np.array([[0.8, 0.2, 0.0], [0.1, 0.7, 0.2], [0.0, 0.0, 1.0]])


def test_reference_values_on_verbal_autopsies(autopsy):
    table = torchgb.quantify(*autopsy, "cause", prior="flat", eta=1, seed=0).summary()
    assert table["mean"].tolist() == pytest.approx([0.127, 0.164, 0.389, 0.244, 0.076], abs=0.005)
    assert table["sd"].tolist() == pytest.approx([0.065, 0.110, 0.099, 0.070, 0.033], abs=0.005)


def test_the_coarsened_sampler_gives_the_papers_narrow_posterior_and_says_so(autopsy):
    fit = torchgb.quantify(*autopsy, "cause", prior="flat", eta=1, method="coarsened", seed=0)
    assert fit.summary()["sd"].tolist() == pytest.approx(
        [0.047, 0.075, 0.064, 0.045, 0.024], abs=0.005
    )
    assert fit.info["approximate"]
    assert any("approximate" in warning for warning in fit.warnings)


@pytest.mark.parametrize("matrix_prior", ["auto", "identity"])
@pytest.mark.slow
def test_without_coarsening_hard_labels_make_the_papers_sampler_exact(matrix_prior):
    unlabeled, labeled, beliefs = simulate(SKEWED, PAIR, unlabeled=60, labeled=40, uncertain=True)
    data = list(unlabeled.argmax(-1)), list(labeled.argmax(-1)), beliefs
    settings = {"eta": 1, "matrix_prior": matrix_prior, "seed": 0}
    gibbs = torchgb.quantify(*data, method="coarsened", coarsening=1, **settings)
    exact = torchgb.quantify(*data, **settings)
    for name in exact.draws.keys() - {"misclassification"}:
        assert_same_distribution(exact.draws[name], gibbs.draws[name])


@pytest.mark.parametrize(
    ("eta", "rows", "data", "prior"),
    [
        (0.7, 80, {"matrix": PAIR, "uncertain": True}, {}),
        (0.7, 80, {"matrix": PAIR}, {}),
        (1.0, 80, {"matrix": THREE, "uncertain": True}, {"prior": [2.0, 1.0, 0.8]}),
        (
            1.0,
            80,
            {"matrix": SPARSE},
            {"zeros": SPARSE == 0, "matrix_prior": torchgb.Shrinkage(THREE), "whole_score": False},
        ),
    ],
    ids=[
        "an ensemble with uncertain labels",
        "ensemble",
        "uncertain labels",
        "zeros and a sampled strength",
    ],
)
@pytest.mark.slow
def test_agrees_with_pyros_nuts_on_the_pyro_model(eta, rows, data, prior):
    fit = torchgb.quantify(
        *simulate(SKEWED, unlabeled=rows, labeled=45, **data), eta=eta, seed=0, **prior
    )
    pyro.set_rng_seed(0)
    kernel = pyro.infer.NUTS(
        fit.model, max_tree_depth=4, jit_compile=True, ignore_jit_warnings=True
    )
    nuts = pyro.infer.MCMC(kernel, 700, 150, disable_progbar=True)
    nuts.run()
    draws = nuts.get_samples(group_by_chain=True)
    assert_same_distribution(fit.draws["prevalence"], draws["prevalence"])
    if "strength" in fit.draws:
        assert_same_distribution(fit.draws["strength"], draws["strength_0"])


@pytest.fixture
def with_zeros():
    data = simulate(SKEWED, SPARSE, unlabeled=300, labeled=150)
    return partial(
        torchgb.quantify,
        *data,
        zeros=SPARSE == 0,
        matrix_prior=torchgb.Shrinkage(THREE),
        whole_score=False,
        seed=0,
    )


@pytest.mark.slow
def test_the_nuts_engine_agrees_with_the_exact_sampler(with_zeros):
    exact = with_zeros()
    with torch.device("meta"):
        nuts = with_zeros(method="nuts", chains=32, draws=60, warmup=60, max_thin=1)
    for name in ("prevalence", "strength"):
        assert_same_distribution(exact.draws[name], nuts.draws[name])


@pytest.mark.slow
def test_the_svi_engine_is_close_to_the_exact_sampler(with_zeros):
    with pytest.warns(torchgb.FitWarning, match="SVI is approximate"):
        svi = with_zeros(method="svi").summary()
    table = with_zeros().summary()
    assert ((svi["mean"] - table["mean"]).abs() < 0.3 * table["sd"]).all()
    assert (svi["sd"] / table["sd"]).between(0.7, 1.2).all()


def importance_reference(data, eta, matrix_prior):
    """Draw M from the labelled rows and q from the unlabelled, and solve for p. Default prior."""
    rng, size = np.random.default_rng(1), 400_000
    classes = data.unlabeled.shape[1]
    shape = matrix_prior + eta * np.eye(classes)[data.labels].T @ data.labeled
    matrix = softmax(log_gamma_draws(rng, np.broadcast_to(shape, (size, *shape.shape))), -1)
    q = rng.dirichlet(eta * data.unlabeled.sum(0) + 1, size)
    p = np.linalg.solve(matrix.swapaxes(1, 2), q[..., None])[..., 0]
    inside = (p > 0).all(1)
    p, matrix = p[inside] / p[inside].sum(1, keepdims=True), matrix[inside]
    components = [np.full(classes, 0.5), np.ones(classes), 1 + 10 * data.unlabeled.mean(0)]
    weights = sum(dirichlet.pdf(p.T, alpha) for alpha in components) / abs(np.linalg.det(matrix))
    mean = np.average(p, 0, weights)
    return mean, np.average((p - mean) ** 2, 0, weights) ** 0.5


@pytest.mark.parametrize("rows", [300, 1_000_000])
@pytest.mark.parametrize("off_diagonal", [1 / 3, 0.001])
def test_agrees_with_importance_sampling_also_on_the_ridge(rows, off_diagonal):
    data, prior = simulate(SKEWED, SPARSE, unlabeled=rows, labeled=60), np.eye(3) + off_diagonal
    fit = torchgb.quantify(*data, eta=1.5, matrix_prior=prior, labeled_by="class", seed=0)
    assert_moments(fit.draws["prevalence"], *importance_reference(data, 1.5, prior))


@pytest.mark.parametrize("rows", [300, 1_000_000])
@pytest.mark.slow("1000000")
def test_the_torch_backend_is_exact_and_makes_no_tensor_on_the_default_device(rows):
    data = simulate(SKEWED, THREE, unlabeled=rows, labeled=150)
    tensors = [torch.from_numpy(a) for a in data]
    with torch.device("meta"):
        fit = torchgb.quantify(
            *tensors, eta=1.5, backend="torch", chains=32, draws=80, warmup=80, max_thin=1, seed=0
        )
    assert_moments(fit.draws["prevalence"], *importance_reference(data, 1.5, np.eye(3) + 1 / 3))


@pytest.mark.parametrize("backend", [None, "torch"])
def test_cuda_input_is_sampled_on_the_cpu_unless_torch_is_asked_for(backend, cuda):
    data = simulate(SKEWED, THREE, unlabeled=300, labeled=150)
    tensors = [torch.from_numpy(a).to(cuda) for a in data]
    short = {"chains": 32, "draws": 80, "warmup": 80, "max_thin": 1} if backend else {}
    fit = torchgb.quantify(*tensors, eta=1.5, backend=backend, seed=0, **short)
    assert fit.info["backend"] == (backend or "numba") and fit.draws["prevalence"].is_cuda
    assert_moments(
        fit.draws["prevalence"].cpu(), *importance_reference(data, 1.5, np.eye(3) + 1 / 3)
    )


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"unlabeled": 1_000_000},
        {"unlabeled": 300_000, "matrix": np.stack([MATRIX] * 2), "uncertain": True},
    ],
)
@pytest.mark.slow("design2")
def test_defaults_converge(design):
    table = torchgb.quantify(*simulate(PREVALENCES[2], **design), seed=0).summary()
    assert table.r_hat.max() <= 1.01
    assert table.ess.min() >= 400


def test_defaults_converge_with_34_causes(data_dir):
    deaths = pd.read_csv(data_dir / "autopsy" / "india_insilico_34_causes.csv.gz")
    labeled = deaths.sample(400, random_state=0)
    table = torchgb.quantify(deaths.drop(labeled.index), labeled, "cause", seed=0).summary()
    assert len(table) == 34
    assert table.r_hat.max() <= 1.01
    assert table.ess.min() >= 400
