"""Geweke's joint-distribution test, with the Pyro model as the simulator.

Parameters start as prior draws. Data are drawn given them, and they are updated given the data, in
turn. If every update leaves its conditional alone, the joint distribution never changes. Many short
runs stand in for one long one, so the standard errors need no assumption about mixing.
"""

import numpy as np
import pyro
import pytest
import torch

from tests.montecarlo import SIGMAS
from torchgb.core.random import seeded
from torchgb.methods.deconvolution.batched.chains import BatchedChains
from torchgb.methods.deconvolution.compiled import chains as compiled
from torchgb.methods.deconvolution.functionals import Mixtures
from torchgb.methods.deconvolution.model import Deconvolution
from torchgb.methods.deconvolution.problem import SAMPLING, Mixture, Parameters, Problem, factors
from torchgb.methods.deconvolution.scales import scale
from torchgb.methods.deconvolution.starts import Start

RUNS, TURNS, SWEEPS, SIZE = 1000, 6, 3, 3
SUBJECT = np.array([0, 1, 1, 1, 2, 2, 3, 3, 4, 5, 5, 6])
MISSING = ([1, 4, 5, 8], [0, 2, 2, 1])


def make_model(errors, prior):
    model = Deconvolution(SIZE, errors=errors, prior=prior, components=2, error_components=3)
    correlation = 0.5 + 0.5 * torch.eye(SIZE, dtype=torch.float64)
    model._fixed = model._fixed._replace(
        level=torch.tensor([0.5, 1.0, 0.8]).double(),
        origin=torch.tensor([-3.0, -1.0, 2.0]).double(),
        truth_correlation=correlation,
        error_correlation=correlation.inverse(),
    )
    return model


def from_prior(model):
    with pyro.plate("runs", RUNS):
        theta = model.parameters(torch.zeros((), dtype=torch.float64))

    def complete(mixture):
        count, width = mixture.loc.shape[-2], factors(SIZE)
        shapes = [(count,), (count, SIZE), (count, SIZE, SIZE), (2,), (SIZE, SIZE)]
        shapes += [(count, SIZE, width), (count, width), (count, SIZE), (count,)]
        fields = [torch.ones(()).double() if field is None else field for field in mixture]
        return Mixture(*(f.expand(RUNS, *shape) for f, shape in zip(fields, shapes, strict=True)))

    return Parameters(
        complete(theta.truth), complete(theta.error), theta.spline.expand(RUNS, -1, -1)
    )


def draw_data(model, theta):
    x = Mixtures(*theta.truth[:3]).distribution().sample((SUBJECT.max() + 1,)).transpose(0, 1)
    errors = Mixtures(*theta.error[:3]).distribution().sample((len(SUBJECT),)).transpose(0, 1)
    size = scale(x, theta.spline.unsqueeze(1), model._fixed)[0]
    return x, errors, x[:, SUBJECT] + size[:, SUBJECT] * errors


def update(backend, model, theta, x, errors, w, rng):
    """Sweep, with each chain on data of its own."""
    pattern = np.zeros(w.shape[1:])
    pattern[MISSING] = np.nan
    problem = Problem(pattern, SUBJECT, np.ones(x.shape[1]), model._fixed.map(torch.Tensor.numpy))
    start = Start(theta.map(torch.Tensor.numpy), x.numpy(), errors.numpy())
    if backend == "torch":
        chains = BatchedChains(problem, start, rng, torch.device("cpu"), "reference")
        chains._data = chains._data._replace(measured=w)
        chains.advance(SWEEPS, SAMPLING)
    else:
        chains = compiled.CompiledChains(problem, start, rng)
        for own, latent, state in zip(w.numpy(), chains._latent, chains._own, strict=True):
            data = chains._data._replace(measured=compiled._tiled(own, chains._rows))
            fixed = chains._fixed
            compiled._sweeps(rng, data, latent, state, fixed, chains._known, SAMPLING, (0, SWEEPS))
    return chains.parameters(), chains.true_values()


def statistics(model, theta, x, w):
    """Functions of parameters and data, squashed, and their squares."""
    size = scale(x, theta.spline.unsqueeze(1), model._fixed)[0]
    errors = ((w - x[:, SUBJECT]) / size[:, SUBJECT])[:, [0, 2, 3, 6, 7, 9]]
    found = {"x": x[:, :5], "e": errors.abs().log().mean(1), "spline": theta.spline[..., ::3]}
    found["roughness"] = theta.spline.diff(n=2).square().sum(-1) * 5
    for name, mixture, points in ("truth", theta.truth, x), ("error", theta.error, errors):
        top = torch.arange(RUNS), mixture.weights.argmax(-1)
        factor, density = mixture.scale_tril[top], Mixtures(*mixture[:3]).distribution()
        own = {
            "weight": mixture.weights[top],
            "loc": mixture.loc[top].square().sum(-1),
            "other loc": mixture.loc[:, 0],
            "volume": factor.diagonal(dim1=1, dim2=2).log(),
            "slant": factor[:, 2, 0] / factor[:, 2, 2],
            "other volume": mixture.scale_tril[:, 0].det().log() / 3,
            "degrees": mixture.degrees.log() - 4,
            "shared": mixture.shared[:, 0].abs().log(),
            "shrinkage": mixture.shrinkage[top].log(),
            "loadings": mixture.loadings[top].abs().log().mean(1),
            "noise": mixture.noise[top].log(),
            "fit": density.log_prob(points.transpose(0, 1)).mean(0) + factor.det().log() + 4,
        }
        found |= {f"{name} {key}": value for key, value in own.items()}
    squashed = {key: (value / 2).tanh().reshape(RUNS, -1) for key, value in found.items()}
    return {key: torch.cat([value, value.square()], 1) for key, value in squashed.items()}


def largest_drift(backend, errors, prior):
    model, rng, history = make_model(errors, prior), np.random.default_rng(0), []
    with seeded(0):
        theta = from_prior(model)
        for turn in range(TURNS):
            x, scaled, w = draw_data(model, theta)
            if turn == 0:
                first = statistics(model, theta, x, w)
            theta, x = update(backend, model, theta, x, scaled, w, rng)
            history.append(statistics(model, theta, x, w))
            means = theta.error.weights.unsqueeze(-1) * theta.error.loc
            assert means.sum(1).abs().max() < 1e-12
    drifts = {}
    for key, before in first.items():
        change = torch.stack([later[key] for later in history]).mean(0) - before
        drifts[key] = float((change.mean(0).abs() / (change.std(0) / RUNS**0.5 + 1e-12)).max())
    return max(drifts.items(), key=lambda item: item[1])


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize(
    ("errors", "prior"),
    [
        ("heteroscedastic", "auto"),
        ("multiplicative", "miw"),
        ("independent", "mlfa"),
        ("heteroscedastic", "mlfa2"),
    ],
)
@pytest.mark.slow("(miw|mlfa2)-torch")
def test_the_sweep_keeps_the_joint_distribution(backend, errors, prior):
    name, drift = largest_drift(backend, errors, prior)
    assert drift < SIGMAS, name


def test_ignoring_the_constraint_in_the_weights_would_be_noticed(monkeypatch):
    """This is the paper's printed update, which takes every Dirichlet draw."""
    from torchgb.methods.deconvolution.batched import mixtures

    monkeypatch.setattr(mixtures, "accepts", lambda gain: torch.ones_like(gain, dtype=torch.bool))
    assert largest_drift("torch", "independent", "miw")[1] > SIGMAS
