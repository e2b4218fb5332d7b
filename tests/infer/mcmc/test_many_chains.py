"""The tuning of `method="hmc"`, and its verdict on short chains."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchgb
from tests.montecarlo import assert_moments
from torchgb.infer import engines
from torchgb.infer.mcmc import many_chains
from torchgb.infer.mcmc.base import evaluate


@pytest.mark.parametrize("seed", range(3))
def test_trajectories_grow_to_a_quarter_turn_of_a_direction_that_no_coordinate_shows(
    seed, monkeypatch
):
    def density(x):  # The sd is 8 along the diagonal, and else 1.
        gradient = (1 - 1 / 64) * x.mean(-1, keepdim=True) - x
        return (x * gradient).sum(-1) / 2, gradient

    monkeypatch.setattr(many_chains, "matched_factor", lambda *given, **_: given[2])
    torch.manual_seed(seed)
    transition = many_chains.ManyChains(torch.ones(300, dtype=torch.float64), 200)
    state, draws = evaluate(density, torch.randn(64, 300, dtype=torch.float64)), []
    for _ in range(260):
        state = transition.step(density, state)[0]
        draws.append(state.position.sum(-1, keepdim=True) / 300**0.5)
    assert 0.5 < transition._length / (8 * math.pi / 2) < 1.5
    assert_moments(torch.stack(draws[200:], 1), [0], [8])


def test_a_cauchys_tails_are_reached():
    def model():
        pyro.sample("x", dist.Cauchy(0.0, 1.0))

    with warnings.catch_warnings(action="ignore"):
        fits = [torchgb.infer.fit(model, method="hmc", max_thin=1, seed=seed) for seed in range(4)]
    far = torch.stack([(fit.draws["x"].abs() > 31.82).double().mean() for fit in fits])
    assert far.min() > 0.005 and far.mean() == pytest.approx(0.02, abs=0.008)


def test_chains_that_part_at_random_for_good_have_not_converged(monkeypatch):
    def model():
        modes = dist.Normal(torch.tensor([-30.0, 30.0]), 1.0)
        pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.2, 0.8])), modes))

    def started(*args):  # Each group of nested chains then has both modes, in about equal shares.
        sampler = plain(*args)
        positions = 30 * torch.randn_like(sampler._point.position).sign()
        sampler._point = evaluate(sampler.target.value_and_gradient, positions)
        return sampler

    plain = engines.chains_for
    monkeypatch.setattr(engines, "chains_for", started)
    monkeypatch.setattr(engines, "nesting", lambda *_: 200)
    monkeypatch.setattr(many_chains, "matched_factor", lambda *given, **_: given[2] * 0 + 1)
    with pytest.warns(torchgb.ConvergenceWarning):
        fit = torchgb.infer.fit(model, method="hmc", draws=6000, max_thin=1, warmup=60, seed=0)
    assert "Single chains keep to parts" in fit.warnings[0]


def test_a_run_resumes_to_the_same_draws(tmp_path, monkeypatch):
    def model():
        pyro.sample("x", dist.Gamma(torch.ones(3) * 2, 1.0).to_event(1))

    def step(transition, *args):
        if next(counter) in (33, 260):
            raise KeyboardInterrupt
        return plain(transition, *args)

    expected, plain = torchgb.infer.fit(model, method="hmc", seed=0), many_chains.ManyChains.step
    counter = iter(range(10**6))
    monkeypatch.setattr(many_chains.ManyChains, "step", step)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            torchgb.infer.fit(model, method="hmc", seed=0, checkpoint=tmp_path / "run")
    fit = torchgb.infer.fit(model, method="hmc", seed=0, checkpoint=tmp_path / "run")
    torch.testing.assert_close(fit.draws, expected.draws, rtol=0, atol=0)
    assert_moments(fit.draws["x"], [2] * 3, [2**0.5] * 3)
