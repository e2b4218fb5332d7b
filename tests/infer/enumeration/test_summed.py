"""The summed density against brute force, and the engines on top of it."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine

import torchgb
from tests import discrete_models
from tests.discrete_models import brute_force, clusters, mixture
from tests.montecarlo import assert_chances, assert_moments, assert_same_distribution
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import prepare_model
from torchgb.infer.density.replay import log_factors, replay, total
from torchgb.infer.enumeration.summed import Summed

pytestmark = pytest.mark.filterwarnings("ignore:The model is unchanged if")
Y = torch.tensor([0.3, -1.2, 2.0])


def shift():
    return pyro.sample("shift", dist.Normal(0.0, 1.0))


def does_not_broadcast():
    table = torch.stack([shift(), torch.tensor(2.0)])[:, None] * torch.tensor([1.0, -1.0])
    with pyro.plate("rows", 3):
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        pyro.sample("y", dist.Normal(table[z][:, 1], 1.0), obs=Y)


def branches():
    mean, first = shift(), pyro.sample("first", dist.Bernoulli(0.3))
    z = pyro.sample("z", dist.Categorical(torch.tensor([1.0, 2, 3])))
    pyro.sample("y", dist.Normal([0.0, mean, 1.0][z] if first else -mean, 1.0), obs=Y[0])


def writes_in_place():
    means = torch.zeros(3)
    for at in range(3):
        means[at] = pyro.sample(f"z{at}", dist.Bernoulli(0.4))
    pyro.sample("y", dist.Normal(means.cumsum(0), shift().exp()).to_event(1), obs=Y)


def breaks_its_plate():
    mean = shift()
    with pyro.plate("rows", 3):
        z = pyro.sample("z", dist.Bernoulli(0.4))
        pyro.sample("y", dist.Normal(z + mean * z.roll(1), 1.0), obs=Y)


def nested():
    mean, top = shift(), pyro.sample("top", dist.OneHotCategorical(torch.tensor([1.0, 2.0])))
    with pyro.plate("groups", 2, dim=-2):
        group = pyro.sample("group", dist.Bernoulli(0.2 + 0.5 * top[1]))
        with pyro.plate("rows", 3, dim=-1), poutine.mask(mask=Y > 0):
            z = pyro.sample("z", dist.Bernoulli(logits=group + mean))
            pyro.sample("y", dist.Normal(z + top[0], 1.0), obs=Y * torch.tensor([[1.0], [0.5]]))


def pairs_in_a_plate():
    mean = shift()
    with pyro.plate("rows", 3):
        z = pyro.sample("z", dist.Binomial(2, torch.tensor([0.3, 0.6])).to_event(1))
        pyro.sample("y", dist.Normal(z[:, 0] - mean * z[:, 1], 1.0), obs=Y)


def zero_inflated():
    rate = shift().exp()
    with pyro.plate("rows", 3):
        z = pyro.sample("z", dist.Bernoulli(0.6))
        pyro.sample("y", dist.Poisson(rate * z), obs=torch.tensor([0.0, 2.0, 0.0]))


def summed_by_hand(model, value):
    seen = prepare_model(model)
    sites = [seen.sites[name] for name in seen.discrete]
    each = [itertools.product(range(len(s.choices)), repeat=s.element_shape.numel()) for s in sites]
    terms = []
    for state in itertools.product(*each):
        values = {
            s.name: s.choices[list(own)].view(s.value.shape)
            for s, own in zip(sites, state, strict=True)
        }
        terms.append(total(log_factors(replay(seen, values | {"shift": torch.tensor(value)}))))
    return torch.stack(terms).logsumexp(0)


@pytest.mark.parametrize(
    "model",
    [does_not_broadcast, branches, writes_in_place, breaks_its_plate, nested, pairs_in_a_plate],
)
def test_the_summed_density_is_that_of_plain_replays(model):
    target = LogJoint(Summed(prepare_model(model), False).reduced(), "")
    found = target.value(torch.tensor([[0.7]]))[0]
    torch.testing.assert_close(found, summed_by_hand(model, 0.7), rtol=0, atol=1e-4)


@given(st.integers(0, 10**6))
def test_any_small_factor_graph_is_summed_exactly(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 4, 5)
    scopes = [rng.choice(5, rng.integers(1, 4), replace=False) for _ in range(rng.integers(1, 7))]
    tables = [torch.tensor(rng.normal(size=sizes[scope])).float() for scope in scopes]

    def model():
        scale = shift()
        z = [
            pyro.sample(f"z{at}", dist.Categorical(torch.arange(n) + 1.0))
            for at, n in enumerate(sizes)
        ]
        for at, (scope, table) in enumerate(zip(scopes, tables, strict=True)):
            pyro.factor(f"factor{at}", scale * table[tuple(z[site] for site in scope)])

    joint = torch.zeros(*sizes) + dist.Normal(0.0, 1.0).log_prob(torch.tensor(0.7))
    index = torch.meshgrid(*map(torch.arange, sizes), indexing="ij")
    joint += sum(((own + 1) * 2 / n / (n + 1)).log() for own, n in zip(index, sizes, strict=True))
    joint += sum(
        0.7 * t[tuple(index[s] for s in scope)] for scope, t in zip(scopes, tables, strict=True)
    )
    target = LogJoint(Summed(prepare_model(model), False).reduced(), "")
    assert abs(target.value(torch.tensor([[0.7]]))[0] - joint.flatten().logsumexp(0)) < 1e-4


@pytest.mark.parametrize(
    ("model", "method"), [(zero_inflated, "nuts"), (zero_inflated, "gibbs"), (branches, "nuts")]
)
def test_the_posterior_matches_quadrature(model, method):
    grid = torch.linspace(-5, 5, 41).double()
    weights = torch.stack([summed_by_hand(model, float(x)) for x in grid]).softmax(0)
    fit = torchgb.infer.fit(model, method=method, draws=200, seed=0)
    assert fit.converged and fit.info["method"] == method
    mean = weights @ grid
    assert_moments(fit.draws["shift"], mean, (weights @ (grid - mean) ** 2).sqrt())


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("ising", 2),
        ("at_most_two", 2),
        ("block_model", 3),
        ("masked_and_scaled", 3),
        ("chains_in_rows", 2),
    ],
)
def test_a_small_discrete_model_gets_independent_exact_draws(name, values):
    model = getattr(discrete_models, name)
    fit = torchgb.infer.fit(model, seed=0)
    assert fit.converged and fit.info["method"] == "enumeration" and fit.info["independent"]
    states, log_densities = brute_force(model, values)
    likely = log_densities.argsort(descending=True)[:20]
    hits = (fit.draws["z"].flatten(2)[:, :, None] == states[likely]).all(-1)
    assert_chances(hits, log_densities.softmax(0)[likely])


def test_an_or_gate():
    def model():
        a, b = pyro.sample("a", dist.Bernoulli(0.3)), pyro.sample("b", dist.Bernoulli(0.4))
        either = pyro.sample("either", dist.Bernoulli(torch.maximum(a, b)))
        pyro.sample("alarm", dist.Bernoulli(0.05 + 0.9 * either), obs=torch.tensor(1.0))

    for method in (None, "gibbs"):
        fit = torchgb.infer.fit(model, method=method, seed=0)
        assert fit.converged
        assert_chances(fit.draws["either"][..., None], torch.tensor(0.551 / 0.572))


def test_what_cannot_be_summed_out_says_why():
    def ring():
        with pyro.plate("spins", 40):
            z = pyro.sample("z", dist.Bernoulli(logits=shift() * torch.ones(1)))
        pyro.factor("coupling", 0.3 * (z * z.roll(1)).sum())

    with pytest.raises(torchgb.InputError, match=r"40 elements of 'z' are coupled.*method='gibbs'"):
        torchgb.infer.fit(ring, method="nuts")
    with pytest.raises(torchgb.InputError, match="Leave sum_out or method out"):
        torchgb.infer.fit(ring, method="gibbs", sum_out=True)
    fit = torchgb.infer.fit(nested, sum_out=False, draws=200, seed=0)
    assert fit.info["method"] == "gibbs" and "summed_out" not in fit.info


@pytest.mark.parametrize("method", ["laplace", "svi"])
def test_approximations_find_every_cluster(method):
    centres = (-30.0, -8.0, 25.0)
    fit = torchgb.infer.fit(mixture, clusters(600, centres), method=method, seed=0)
    assert (
        fit.converged
        and fit.info["backend"] == "compiled"
        and fit.draws["z"].shape == (8, 500, 600)
    )
    means = fit.draws["means"].flatten(0, 1)
    order, error = means.mean(0).argsort(), torch.tensor([1, 1.25, 1.5]) / 200**0.5
    assert ((means.mean(0)[order] - torch.tensor(centres)).abs() < 4 * error).all()
    assert ((means.std(0)[order] / error - 1).abs() < 0.2).all()


@pytest.mark.parametrize("eta", ["calibrate", "bootstrap"])
def test_a_chosen_eta_multiplies_each_rows_summed_loss(eta):
    generator = torch.Generator().manual_seed(0)
    y = 1.5 * torch.randn(400, generator=generator) + 5 * (
        torch.rand(400, generator=generator) < 0.3
    )

    def model(by_hand):
        centre, share = shift(), pyro.sample("share", dist.Beta(2.0, 2.0))
        with pyro.plate("rows", 400):
            if by_hand:
                terms = [
                    (1 - share).log() - (y - centre) ** 2 / 2,
                    share.log() - (y - centre - 5) ** 2 / 2,
                ]
                return torchgb.loss_factor("loss", -torch.logaddexp(*terms))
            z = pyro.sample("z", dist.Bernoulli(share))
            torchgb.loss_factor("loss", (y - centre - 5 * z) ** 2 / 2)

    fit, expected = (
        torchgb.infer.fit(model, by_hand, eta=eta, seed=0) for by_hand in (False, True)
    )
    assert fit.converged and fit.eta == pytest.approx(
        expected.eta, rel=0.01 if eta == "calibrate" else 0.25
    )
    assert fit.eta < 0.8 and fit.draws["z"].shape == (8, 500, 400)
    for name in ("shift", "share") if eta == "calibrate" else ():
        assert_same_distribution(fit.draws[name], expected.draws[name])


def test_a_given_eta_multiplies_the_loss_inside_the_sum():
    def model():
        centre = shift()
        with pyro.plate("rows", 3):
            torchgb.loss_factor(
                "loss", (Y - centre - 3 * pyro.sample("z", dist.Bernoulli(0.4))) ** 2
            )

    summed, swept = (torchgb.infer.fit(model, eta=0.2, sum_out=x, seed=0) for x in (True, False))
    assert summed.eta == swept.eta == 0.2
    for name in ("shift", "z"):
        assert_same_distribution(summed.draws[name], swept.draws[name])


@pytest.mark.parametrize("method", [None, "gibbs"])
def test_no_tensor_is_made_on_the_default_device(method):
    def model(y):
        centre = pyro.sample("shift", dist.Normal(y.new_zeros(()), 1.0))
        with pyro.plate("rows", 3, device=y.device):
            z = pyro.sample("z", dist.Bernoulli(y.new_tensor(0.3)))
            pyro.sample("y", dist.Normal(centre + z, 1.0), obs=y)

    with torch.device("meta"):
        fit = torchgb.infer.fit(model, Y, method=method, draws=200, seed=0)
    assert fit.draws["z"].is_cpu and fit.info["backend"] == "compiled"
