"""Usual values on a transformed scale, against simulation and closed forms."""

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from tests.montecarlo import SIGMAS
from torchgb.core.random import seeded
from torchgb.methods.deconvolution.model.box_cox import BoxCox
from torchgb.methods.deconvolution.model.functionals import Mixtures
from torchgb.methods.deconvolution.model.problem import BASES, CONSTANT, Specification
from torchgb.methods.deconvolution.usual_values.averaging import Averaging
from torchgb.methods.deconvolution.usual_values.population import Population

# A log, a power, a positive variable without a power, and one that is left alone.
SCALES = BoxCox(
    *torch.tensor([[0, 0.4, 1, 1], [2, 3, 2, 1], [0.3, 0.2, 0.1, 0], [40, 30, 9, 1]]).double()
)
SAMPLES = 200_000


def population(seed, episodic):
    rng, size = np.random.default_rng(seed), 4 + len(episodic)
    root = rng.normal(size=(3, size, size + 3)) * np.r_[[0.3] * 4, [0.6] * len(episodic)][:, None]
    loc = np.r_[[2.5] * 4, [0] * len(episodic)] + 0.5 * rng.normal(size=(3, size))
    parts = rng.dirichlet([2] * 3), loc, np.linalg.cholesky(root @ root.mT)
    return Population(Mixtures(*map(torch.tensor, parts)), SCALES, episodic)


@given(st.floats(1e-6, 1e4))
def test_a_scale_has_an_inverse_and_a_slope(value):
    x = torch.full((4,), value, dtype=torch.float64, requires_grad=True)
    working = SCALES.forward(x)
    assert torch.allclose(SCALES.inverse(working.detach()), x, rtol=1e-9)
    assert torch.allclose(
        torch.autograd.grad(working.sum(), x)[0].log().sum(), SCALES.with_slope(x)[1]
    ) or (value in SCALES.low.tolist() + SCALES.high.tolist())
    if 0.3 <= value <= 9:
        expected = [2 + 2 * np.log(value / 2), 3 + 3 * special.boxcox(value / 3, 0.4), value, value]
        assert np.allclose(working.detach(), expected)
        assert np.allclose(SCALES.measured(x.detach()), expected)


@pytest.mark.parametrize("episodic", [[], [1], [0, 2], [0, 1, 2]])
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_every_answer_agrees_with_simulation(episodic, seed):
    own = population(seed, episodic)
    with seeded(seed):
        sample = own.distribution().sample((SAMPLES,))
    assert (sample[:, :3] > 0).all()
    found, sd = own.summaries(), sample.std(0)
    assert ((found["mean"] - sample.mean(0)).abs() < SIGMAS * sd / SAMPLES**0.5).all()
    assert np.allclose(found["sd"], sd, rtol=0.02)
    assert np.allclose(found["correlation"], sample.T.corrcoef()[np.triu_indices(4, 1)], atol=0.015)
    error = SIGMAS * 0.5 / SAMPLES**0.5
    for share in 0.1, 0.9:
        point = own.quantiles(share)
        assert np.allclose((sample < point).double().mean(0), share, atol=error)
        assert np.allclose(own.marginal_cdfs(point), share, atol=1e-5)
    lower, upper = sample.quantile(0.2, 0)[None], point[None]
    inside = ((sample > lower) & (sample < upper)).all(1).double().mean()
    assert own.boxes(lower, upper, 2048).item() == pytest.approx(inside.item(), abs=0.015)
    for at in range(4):
        line = torch.linspace(lower[0, at], upper[0, at], 400, dtype=torch.float64)
        density = own.marginal([at]).log_prob(line[:, None]).exp()
        assert torch.trapezoid(density, line).item() == pytest.approx(0.7, abs=error)


@pytest.mark.parametrize("episodic", [[], [1]])
def test_the_distribution_serves_as_a_prior(episodic):
    prior = population(0, episodic).distribution()
    with seeded(0), pyro.plate("subjects", 5):
        x = pyro.sample("x", prior)
    assert x.shape == (5, 4) and prior.support.check(x).all() and not prior.support.check(-x).any()
    free = torch.randn(7, 4, dtype=torch.float64, requires_grad=True)
    density = prior.log_prob(torch.distributions.biject_to(prior.support)(free))
    assert torch.autograd.grad(density.sum(), free)[0].isfinite().all()
    assert prior.log_prob(-x).isneginf().all() and prior.expand([2, 5]).log_prob(x).shape == (2, 5)
    each = [
        Population(Mixtures(*(part[[k]] for part in prior._population.latent)), SCALES, episodic)
        for k in range(3)
    ]
    odds = torch.stack([one.pooled().log_prob(x) for one in each], -1)
    assert np.allclose(prior.responsibilities(x), (odds + prior.logits).softmax(-1), atol=0.01)


@pytest.mark.parametrize("power", [0.0, 0.3])
def test_averaging_gives_the_mean_measurement(power):
    """The errors are skewed, two days in seven are higher, and so is the chance of eating then."""
    one = torch.ones(1, dtype=torch.float64)
    scales = BoxCox(power * one, 10 * one, 0.01 * one, 1e4 * one)
    days = torch.tensor([[5 / 7, -1, -2 / 7], [2 / 7, 2.5, 5 / 7]]).double()
    fixed = Specification(0, CONSTANT, 0.9 * one, one, None, None, None)
    averaging = Averaging(
        scales, 10 * one, 5 * one, fixed, [0], (days[:, 0], days[:, 1:2], days[:, 2:])
    )
    draws = {"weights": [1], "loc": [[0.2]], "scale_tril": [[[0.8]]], "spline": [[0] * BASES]}
    draws |= {"error_weights": [0.8, 0.2], "error_loc": [[0.2], [-0.8]]}
    draws |= {"error_scale_tril": [[[0.8]], [[1.5]]], "occurrence": [[-0.5, 1.0, 0.7, -1.2]]}
    draws = {name: torch.tensor(value).double() for name, value in draws.items()}

    x, effects = torch.special.ndtri(
        torch.quasirandom.SobolEngine(2, True, 0).draw(2048).double()
    ).T
    x, usual = 0.2 + 0.8 * x, 0
    grid = special.ndtri((np.arange(2000) + 0.5) / 2000)
    errors = torch.tensor(np.r_[0.2 + 0.8 * grid, -0.8 + 1.5 * grid])
    weights = torch.tensor([0.8, 0.2]).double().repeat_interleave(2000) / 2000
    for share, offset, weekend in days:
        working = 10 + 5 * (x[:, None] + 0.9 * errors) + offset
        amount = scales.inverse(working[..., None])[..., 0] @ weights
        usual = usual + share * amount * (-0.5 + weekend + 0.7 * x - 1.2 * effects).sigmoid()
    found = 10 + 5 * averaging.subjects(draws, x[:, None], effects[:, None])[:, 0]
    # The days' chances are weighted by a typical subject's amounts, so extremes are off a little.
    assert np.allclose(found, usual, rtol=0.05) and (found / usual - 1).abs().median() < 0.005
    assert found.mean().item() == pytest.approx(usual.mean().item(), rel=0.01)
    for share in 0.1, 0.5, 0.9:
        quantile = averaging.population(draws).quantiles(share).item()
        assert quantile == pytest.approx(usual.quantile(share).item(), rel=0.02)
