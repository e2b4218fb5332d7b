"""Geweke's joint-distribution test, with the Pyro model as the simulator.

Parameters start as prior draws. Data are drawn given them, and they are updated given the data, in
turn. If every update leaves its conditional alone, the joint distribution never changes. Many short
runs stand in for one long one, so the standard errors need no assumption about mixing.
"""

from dataclasses import replace

import numba
import numpy as np
import pyro
import pytest
import torch
from scipy import stats

from tests.montecarlo import SIGMAS
from torchgb.core.random import seeded
from torchgb.methods.deconvolution.model.functionals import Mixtures
from torchgb.methods.deconvolution.model.problem import (
    SAMPLING,
    Mixture,
    Occurrences,
    Parameters,
    Problem,
    factors,
)
from torchgb.methods.deconvolution.model.pyro_model import Deconvolution
from torchgb.methods.deconvolution.model.variance_function import scale
from torchgb.methods.deconvolution.sampler import chains as compiled
from torchgb.methods.deconvolution.sampler.relaxed import relaxed_gamma
from torchgb.methods.deconvolution.sampler.starts import Start

RUNS, TURNS, SWEEPS, SIZE = 1000, 6, 3, 3
SUBJECT = np.array([0, 1, 1, 1, 2, 2, 3, 3, 4, 5, 5, 6])
MISSING = ([1, 4, 5, 8], [0, 2, 2, 1])
EPISODIC, DESIGN = [0, 2], np.column_stack([np.ones(12), np.linspace(-0.3, 0.3, 12)])
PRECISION = np.array([1, 0.3, 4, 4, 4, 0.5, 0.5])  # Tighter than the default, so that days vary.


def make_model(errors, prior, level=1.0):
    model = Deconvolution(SIZE, errors=errors, prior=prior, components=2, error_components=3)
    correlation = 0.5 + 0.5 * torch.eye(SIZE, dtype=torch.float64)
    model._fixed = model._fixed._replace(
        level=level * torch.tensor([0.5, 1.0, 0.8]).double(),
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


def draw_days(coefficients, x):
    """Return the subjects' effects, and on which rows the episodic variables are above zero."""
    effects = torch.randn(RUNS, x.shape[1], len(EPISODIC)).double()
    design = torch.tensor(DESIGN).expand(RUNS, -1, -1)
    odds = torch.cat([design, x[:, SUBJECT], effects[:, SUBJECT]], -1) @ coefficients.mT
    return effects, 2 * odds.sigmoid().bernoulli() - 1


def make_problem(model, backend):
    pattern, fixed = np.zeros((len(SUBJECT), SIZE)), model._fixed.map(torch.Tensor.numpy)
    pattern[MISSING] = np.nan
    return Problem(
        pattern, SUBJECT, np.ones(SUBJECT.max() + 1), fixed, relaxed=backend == "relaxed"
    )


def update(backend, model, theta, x, errors, w, rng):
    """Sweep, with each chain on data of its own."""
    problem = make_problem(model, backend)
    start = Start(theta.map(torch.Tensor.numpy), x.numpy(), errors.numpy())
    chains = compiled.Chains(problem, start, rng)
    rest = chains._options(SAMPLING)
    for own, latent, state in zip(w.numpy(), chains._latent, chains._own, strict=True):
        data = chains._data._replace(measured=compiled._tiled(own, chains._rows))
        compiled.run_sweeps(rng, data, latent, None, state, *rest, SAMPLING, (0, SWEEPS))
    return chains.parameters(), chains.true_values()


def update_with_zeros(backend, model, theta, x, errors, w, occurrence, sign, rng):
    """Each run has zeros of its own, and so missing amounts of its own."""
    problem, found = make_problem(model, backend), []
    for run in range(RUNS):
        measured = w[run].numpy() + problem.measured
        measured[:, EPISODIC] = np.where(sign[run] > 0, measured[:, EPISODIC], np.nan)
        own = replace(
            problem, measured=measured, occurrences=Occurrences(sign[run].numpy(), DESIGN, EPISODIC)
        )

        def one(field, run=run):
            return field[run : run + 1].numpy()

        start = Start(theta.map(one), one(x), one(errors), tuple(map(one, occurrence)))
        chains = compiled.Chains(own, start, rng)
        chains.advance(SWEEPS + 1, SAMPLING)
        found.append((chains._own[0], chains.true_values(), *chains.occurrence()))
    thetas, *rest = zip(*found, strict=True)
    return Parameters.stack(thetas).map(torch.tensor), *map(torch.cat, rest)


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
    return squash(found)


def squash(found):
    squashed = {key: (value / 2).tanh().reshape(RUNS, -1) for key, value in found.items()}
    return {key: torch.cat([value, value.square()], 1) for key, value in squashed.items()}


def largest_drift(backend, errors, prior, level=1.0):
    model, rng, history = make_model(errors, prior, level), np.random.default_rng(0), []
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
    return worst(first, history)


def worst(first, history):
    drifts = {}
    for key, before in first.items():
        change = torch.stack([later[key] for later in history]).mean(0) - before
        drifts[key] = float((change.mean(0).abs() / (change.std(0) / RUNS**0.5 + 1e-12)).max())
    return max(drifts.items(), key=lambda item: item[1])


@pytest.mark.parametrize(
    ("errors", "prior"),
    [
        ("heteroscedastic", "auto"),
        ("multiplicative", "miw"),
        ("independent", "mlfa"),
        ("heteroscedastic", "mlfa2"),
    ],
)
def test_the_sweep_keeps_the_joint_distribution(errors, prior):
    name, drift = largest_drift("numba", errors, prior)
    assert drift < SIGMAS, name


@pytest.mark.parametrize("level", [0.4, 1.0])
@pytest.mark.parametrize("prior", ["auto", pytest.param("miw", marks=pytest.mark.slow)])
def test_the_over_relaxed_sweep_keeps_it_too(prior, level):
    """With small errors, their mixture is updated less often."""
    name, drift = largest_drift("relaxed", "independent", prior, level)
    assert drift < SIGMAS, name


@pytest.mark.parametrize(
    ("backend", "errors"), [("relaxed", "independent"), ("numba", "heteroscedastic")]
)
@pytest.mark.slow("numba")
def test_and_so_does_a_sweep_with_episodic_variables(backend, errors, monkeypatch):
    monkeypatch.setattr(Occurrences, "precision", lambda self, variables: PRECISION)
    model, rng, history = make_model(errors, "auto"), np.random.default_rng(0), []

    def measure(theta, x, coefficients, effects, sign):
        odds = torch.cat([x, effects], -1) @ coefficients[..., 2:].mT + coefficients[:, None, :, 0]
        found = {"x": x, "coefficients": coefficients, "effects": effects, "loc": theta.truth.loc}
        found["fit"] = (sign * odds[:, SUBJECT]).mean(1)
        found["own amount"] = (sign * x[:, SUBJECT][..., EPISODIC]).mean(1) * coefficients[..., 2]
        for name, mixture in ("truth", theta.truth), ("error", theta.error):
            found[name] = Mixtures(*mixture[:3]).moments()[1].diagonal(dim1=1, dim2=2).log()
        return squash(found)

    with seeded(0):
        theta = from_prior(model)
        coefficients = (
            torch.randn(RUNS, 2, len(PRECISION)).double() / torch.tensor(PRECISION).sqrt()
        )
        coefficients[:, 0, -1] = 0
        for turn in range(TURNS):
            x, scaled, w = draw_data(model, theta)
            effects, sign = draw_days(coefficients, x)
            if turn == 0:
                first = measure(theta, x, coefficients, effects, sign)
            state = theta, x, scaled, w, (coefficients, effects), sign, rng
            theta, x, coefficients, effects = update_with_zeros(backend, model, *state)
            history.append(measure(theta, x, coefficients, effects, sign))
    name, drift = worst(first, history)
    assert drift < SIGMAS, name


@pytest.mark.parametrize("shape", [0.5, 3.0, 40.0])
def test_a_relaxed_gamma_variable_keeps_its_law_and_changes_sides(shape):
    step, rng = numba.njit(lambda *given: relaxed_gamma(*given)), np.random.default_rng(0)
    before = after = rng.gamma(shape, size=20_000)
    for _ in range(5):
        before, after = after, np.array([step(rng, own, shape, -0.9) for own in after])
    assert stats.kstest(after, stats.gamma(shape).cdf).pvalue > 1e-4
    assert shape < 3 or stats.spearmanr(before, after).statistic < -0.8


def test_ignoring_the_constraint_in_the_weights_would_be_noticed(monkeypatch):
    """This is like the paper's printed update, which takes every Dirichlet draw."""

    def unconstrained(*state, sweep=update):
        theta, x = sweep(*state)
        error = theta.error
        weights = torch.distributions.Dirichlet(error.members + 1 / error.members.shape[1]).sample()
        loc = error.loc - weights.unsqueeze(1) @ error.loc
        return theta._replace(error=error._replace(weights=weights, loc=loc)), x

    monkeypatch.setitem(globals(), "update", unconstrained)
    assert largest_drift("numba", "independent", "miw")[1] > SIGMAS
