import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchgb
from tests.replicates import TINY, quickly, recalls
from torchgb.methods.deconvolution.denoised import residuals
from torchgb.methods.deconvolution.model.functionals import Mixtures


@pytest.fixture(scope="module")
def fit():
    return quickly(recalls(200)[0], "id", components=4, error_components=3)


def random_mixture(seed, size):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(3, size, size + 1))
    parts = rng.dirichlet([1] * 3), rng.normal(size=(3, size)), np.linalg.cholesky(root @ root.mT)
    return Mixtures(*map(torch.tensor, parts)), rng


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_boxes_of_marginals_match_scipy(seed, size):
    mixture, rng = random_mixture(seed, 4)
    at, factor = rng.permutation(4)[:size], rng.choice([-2.0, 0.5], 4)
    lower = np.where(rng.random(size) < 0.5, -np.inf, rng.normal(size=size) - 2)
    upper = np.maximum(lower, -1) + rng.uniform(0.5, 4, size)
    expected = 0
    for weight, loc, root in zip(*(part.numpy() for part in mixture), strict=True):
        root = (factor[:, None] * root)[at]
        gaussian = stats.multivariate_normal((1 + factor * loc)[at], root @ root.T, seed=0)
        expected += weight * gaussian.cdf(upper, lower_limit=lower)
    marginal = mixture.affine(1.0, torch.tensor(factor)).marginal(at.tolist())
    found = marginal.boxes(torch.tensor(lower[None]), torch.tensor(upper[None]), 256)
    assert found.item() == pytest.approx(expected, abs=3e-3)


@given(st.integers(0, 10**6), st.floats(1e-4, 1 - 1e-4))
def test_quantiles_invert_the_cdf(seed, share):
    mixture, _ = random_mixture(seed, 2)
    assert np.allclose(mixture.marginal_cdfs(mixture.quantiles(share)), share, atol=1e-10)


def test_samples_density_cdf_and_summary_describe_one_distribution(fit):
    sample = fit.sample(100_000, seed=0).numpy()
    assert np.allclose(sample.mean(0), fit.summary("mean")["mean"], rtol=0.005)
    assert np.allclose(sample.std(0), fit.summary("sd")["mean"], rtol=0.02)
    corner = [11.0, 1900.0]
    share = (sample < corner).all(1).mean()
    box = fit.probability(below={"potassium": 1900, "fibre": 11})
    assert fit.cdf(corner).item() == pytest.approx(share, abs=0.006)
    assert box["mean"] == pytest.approx(share, abs=0.006) and box["lower"] < share < box["upper"]
    assert fit.cdf_intervals([corner])["mean"][0] == pytest.approx(box["mean"])
    band = fit.probability(above={"fibre": 9}, below={"fibre": 11})["mean"]
    assert band == pytest.approx(fit.cdf([9, 11], "fibre").diff().item(), abs=1e-3)
    line = np.linspace(9, 11, 101)
    density = fit.density_intervals(line, "fibre")
    assert np.trapezoid(density["mean"], line) == pytest.approx(band, abs=1e-4)
    assert np.allclose(fit.log_prob(line, ["fibre"]).exp(), density["mean"], rtol=1e-3)
    median = fit.quantiles(0.5).loc[("potassium", 0.5), "mean"]
    assert median == pytest.approx(np.median(sample[:, 1]), rel=0.005)
    assert fit.cdf([[np.inf, np.inf], [-np.inf, 0]]).tolist() == pytest.approx([1, 0])


def test_the_error_law_agrees_with_the_variance_functions(fit):
    at = {"fibre": 12.0, "potassium": 1500.0}
    errors = fit.error_distribution(at)
    assert np.allclose(errors.variance, fit.variance_functions(at)["mean"], rtol=0.01)
    assert (errors.mean.abs() < 1e-3 * errors.stddev).all()
    line = np.linspace(-12, 12, 200)
    density = fit.density_intervals(line, "fibre", errors=True)["mean"]
    assert np.trapezoid(density, line) == pytest.approx(1, abs=0.01)


def test_points_are_matched_by_name_and_keep_their_gradient(fit):
    x = torch.tensor([[9.0, 1800.0]], requires_grad=True)
    frame = pd.DataFrame({"potassium": [1800.0], "note": ["a"], "fibre": [9.0]})
    value = fit.log_prob(x)
    assert value.dtype == torch.float32 and torch.autograd.grad(value.sum(), x)[0].all()
    assert np.allclose(
        value.item(), [fit.log_prob(frame).item(), fit.log_prob(frame.iloc[0]).item()]
    )
    assert fit.distribution().log_prob(x.double()).item() == pytest.approx(value.item())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.log_prob([1.0, 2.0, 3.0]), "columns="),
        (lambda fit: fit.log_prob(pd.DataFrame({"fibre": [1.0]})), "potassium"),
        (lambda fit: fit.cdf([1.0], "iron"), "'iron'"),
        (lambda fit: fit.cdf(["a", "b"]), "numbers"),
        (lambda fit: fit.probability(), "finite bound"),
        (lambda fit: fit.probability(above={"fibre": 3}, below={"fibre": 2}), "under its upper"),
        (lambda fit: fit.quantiles(50), "between 0 and 1"),
        (lambda fit: fit.density_intervals([np.nan, 1]), "missing"),
    ],
)
def test_bad_questions_are_refused(fit, call, message):
    with pytest.raises(torchgb.InputError, match=message):
        call(fit)


def test_a_saved_fit_answers_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.safetensors")
    loaded = torchgb.load(tmp_path / "fit.safetensors")
    assert repr(loaded) == repr(fit) and torch.equal(
        loaded.sample(5, seed=1), fit.sample(5, seed=1)
    )
    assert loaded.denoised.equals(fit.denoised) and loaded.denoised.index.name == "id"
    assert loaded.variance_functions().equals(fit.variance_functions())
    assert loaded.residual_tests().equals(fit.residual_tests())


@pytest.mark.parametrize(
    "errors", ["naive", pytest.param("multiplicative", marks=pytest.mark.slow)]
)
def test_one_variable_by_the_variational_fit_is_saved_exported_and_drawn(errors, tmp_path):
    with torch.inference_mode(), torch.device("meta"):
        fit = quickly(recalls(40)[0], "id", columns="fibre", errors=errors, method="svi", **TINY)
    fit.save(tmp_path / "fit.safetensors")
    loaded = torchgb.load(tmp_path / "fit.safetensors")
    assert list(loaded.to_arviz().posterior["sd"].coords["column"]) == ["fibre"]
    assert loaded.cdf([0, 10, 20]).tolist() == pytest.approx([0, 0.5, 1], abs=0.2)
    assert len(loaded.plot().axes) == 1


def test_a_fit_with_known_errors_has_no_error_law():
    fit = quickly(recalls(30)[0], "id", error_covariance=[4, 500**2], **TINY)
    with pytest.raises(torchgb.InputError, match="learns nothing about the errors"):
        fit.variance_functions()


def test_the_order_selection_test_holds_its_level_and_has_power():
    rng = np.random.default_rng(0)
    x, variance = rng.normal(size=(300, 20)), rng.lognormal(0, 2, (300, 20))
    variance[:, 0] *= np.exp(x[:, 1] ** 2)
    raw, adjusted = residuals.p_values(x, variance, rng.integers(2, 4, (300, 20)))
    assert adjusted[1, 0] < 0.01
    assert abs((raw[:, 1:] < 0.1).mean() - 0.1) < 3 * np.sqrt(0.09 / 380)
