"""Bounds that move, matrices and angles."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchgb
from tests.montecarlo import assert_moments, on_grid
from torchgb.core.latents.supports import LowerCholesky, PositiveDefinite
from torchgb.infer import NUTS, fit


def nested():
    a = pyro.sample("a", dist.Uniform(0.0, 1.0))
    with pyro.plate("pair", 2):
        pyro.deterministic("share", pyro.sample("b", dist.Uniform(0.0, a)) / a)


NESTED = {"a": (1 / 2, 12**-0.5), "b": (np.full(2, 1 / 4), np.full(2, 7**0.5 / 12))}


def kernel_draws(model, *args, draws=2000, **options):
    pyro.set_rng_seed(0)
    mcmc = pyro.infer.MCMC(NUTS(model, **options), draws, 200, disable_progbar=True)
    mcmc.run(*args)
    return mcmc.get_samples(group_by_chain=True)


@pytest.mark.parametrize("seed", range(3))
def test_a_bound_that_is_another_site(seed):
    found = fit(nested, seed=seed)
    assert found.converged and not found.info["divergences"]
    for name, moments in NESTED.items():
        assert_moments(found.draws[name], *moments)
    assert torch.allclose(found.draws["share"], found.draws["b"] / found.draws["a"][..., None])


@pytest.mark.parametrize("backend", ["compiled", pytest.param("torch", marks=pytest.mark.slow)])
def test_the_kernel_follows_it_too(backend):
    draws = kernel_draws(nested, backend=backend, draws=800)
    for name, moments in NESTED.items():
        assert_moments(draws[name], *moments)


@pytest.mark.parametrize("flat", ["improper", "masked", "under a mask"])
def test_a_flat_prior_on_a_triangle_stays_flat(flat):
    def model():
        a = pyro.sample("a", dist.Uniform(0.0, 1.0))
        law = dist.ImproperUniform(dist.constraints.interval(0.0, 1 - a), (), ())
        with pyro.poutine.mask(mask=flat != "under a mask"):
            pyro.sample(
                "b", law if flat == "improper" else dist.Uniform(0.0, 1 - a).mask(flat != "masked")
            )

    for draws in fit(model, init={"a": 0.2, "b": 0.7}, seed=0).draws.values():
        assert_moments(draws, 1 / 3, 18**-0.5)


def test_a_bound_that_a_discrete_site_sets():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("b", dist.Uniform(0.0, 1 + 2 * z))

    assert_moments(fit(model, seed=0).draws["b"], 1.0, (2 / 3) ** 0.5)
    with pytest.raises(torchgb.InputError, match=r"bounds of 'b'.*infer\.fit"):
        kernel_draws(model)


def shifted(by):
    return dist.TransformedDistribution(
        dist.Exponential(1.0), dist.transforms.AffineTransform(by, 1.0)
    )


def test_a_transformed_distribution_keeps_the_bounds_of_its_base():
    def model():
        pyro.sample("b", shifted(pyro.sample("a", dist.Normal(0.0, 1.0))))

    found = fit(model, seed=0)
    assert found.converged and (found.draws["b"] >= found.draws["a"]).all()
    assert_moments(found.draws["b"], 1.0, 2**0.5)


def test_data_below_such_a_bound_have_no_density():
    def model():
        pyro.sample("y", shifted(pyro.sample("a", dist.Normal(-1.0, 1.0))), obs=torch.tensor(0.5))

    with pytest.warns(torchgb.FitWarning, match="an edge, beyond which 'y' has no density"):
        found = fit(model, seed=0)
    assert_moments(
        found.draws["a"], stats.truncnorm.mean(-np.inf, 0.5), stats.truncnorm.std(-np.inf, 0.5)
    )


@pytest.mark.parametrize("kind", [LowerCholesky, PositiveDefinite])
def test_a_matrix_transform_has_its_inverse_and_jacobian(kind):
    transform, x = kind(), torch.linspace(-1, 1.3, 10, dtype=torch.float64)
    rows, columns = torch.tril_indices(4, 4)
    jacobian = torch.autograd.functional.jacobian(lambda x: transform(x)[rows, columns], x)
    assert torch.allclose(transform.inv(transform(x)), x) and transform.codomain.check(transform(x))
    assert torch.isclose(transform.log_abs_det_jacobian(x, transform(x)), jacobian.slogdet()[1])


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("way", ["fit", "kernel"])
def test_a_wishart_prior_gives_its_conjugate_posterior(way):
    y = torch.tensor([[1.0, 2.0], [-2.0, -1.5], [0.5, 0.0], [3.0, 2.0]])

    def model():
        precision = pyro.sample("precision", dist.Wishart(torch.tensor(4.0), torch.eye(2)))
        with pyro.plate("rows", 4):
            pyro.sample(
                "y", dist.MultivariateNormal(torch.zeros(2), precision_matrix=precision), obs=y
            )

    draws = fit(model, seed=0).draws if way == "fit" else kernel_draws(model)
    exact = stats.wishart(8, torch.linalg.inv(torch.eye(2) + y.T @ y).numpy())
    assert_moments(draws["precision"], exact.mean(), exact.var() ** 0.5)


ANGLES = torch.tensor([3.0, -3.0, 2.8, -2.9, 3.1, 2.6])


def direction(prior):
    centre = pyro.sample("centre", prior)
    with pyro.plate("rows", len(ANGLES)):
        pyro.sample("y", dist.VonMises(centre, 4.0), obs=ANGLES)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_an_angle_near_pi_is_summarised_on_the_circle(method):
    grid = np.linspace(0, math.tau, 4000)
    mean, sd = on_grid(grid, 4 * np.cos(ANGLES.numpy()[:, None] - grid).sum(0) + 0.1 * np.cos(grid))
    found = fit(direction, dist.VonMises(0.0, 0.1), method=method, seed=0)
    assert found.converged and list(found.summary().index) == ["centre"]
    assert_moments(found.draws["centre"], mean, sd)


def test_a_phase_under_a_uniform_prior_crosses_its_ends():
    grid = np.linspace(-math.pi, math.pi, 4000)
    found = fit(direction, dist.Uniform(-math.pi, math.pi), seed=0)
    assert found.converged
    assert_moments(
        found.draws["centre"], *on_grid(grid, 4 * np.cos(ANGLES.numpy()[:, None] - grid).sum(0))
    )


def test_an_angle_that_is_used_as_a_number_stays_within_its_turn():
    def model():
        pyro.sample(
            "y", dist.Normal(pyro.sample("a", dist.VonMises(0.0, 0.5)), 3.0), obs=torch.tensor(2.0)
        )

    grid = np.linspace(-math.pi, math.pi, 4000)
    assert_moments(
        fit(model, seed=0).draws["a"], *on_grid(grid, np.cos(grid) / 2 - (grid - 2) ** 2 / 18)
    )


def test_a_checkpoint_of_such_a_model_resumes(tmp_path):
    first, again = (fit(nested, checkpoint=tmp_path / "run", seed=0).draws for _ in range(2))
    assert all(torch.equal(first[name], again[name]) for name in first)


def test_an_approximation_that_reaches_beyond_an_edge_says_so():
    def model():
        top = pyro.sample("top", dist.LogNormal(0.0, 2.0))
        pyro.sample("y", dist.Uniform(0.0, top).expand([3]).to_event(1), obs=torch.full((3,), 0.5))

    with pytest.warns(torchgb.FitWarning, match="no density at .* of this approximation's draws"):
        assert not fit(model, method="laplace", seed=0).converged
