"""Models with discrete sites, as a Pyro user writes them, against sums that are done by hand."""

import gzip
import itertools
import json

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.ops.indexing import Vindex

import torchgb
from tests.discrete_models import clusters, mixture
from tests.montecarlo import assert_chances, assert_moments, assert_same_distribution

pytestmark = pytest.mark.filterwarnings("ignore:The model is unchanged if")


def on_grid(grid, log_density):
    """Return the weights of a grid's points, and the mean and sd of each coordinate."""
    weights = log_density.softmax(0)
    mean = weights @ grid
    return weights, mean, (weights @ (grid - mean) ** 2).sqrt()


def test_a_gaussian_mixture():
    def by_hand(x):
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
        means = pyro.sample("means", dist.Normal(torch.zeros(3), 20.0).to_event(1))
        scales = pyro.sample("scales", dist.LogNormal(torch.zeros(3), 0.5).to_event(1))
        terms = weights.log() + dist.Normal(means, scales).log_prob(x[:, None])
        pyro.factor("x", terms.logsumexp(-1).sum())
        pyro.deterministic("chances", terms.softmax(-1))

    x = clusters()
    with pytest.warns(torchgb.FitWarning, match="one labelling"):
        fit = torchgb.infer.fit(mixture, x, seed=0)
    assert fit.converged and fit.info["method"] == "nuts" and fit.info["backend"] == "compiled"
    assert list(fit.draws) == ["weights", "means", "scales", "z"]
    start = {"means": torch.tensor([-20.0, 0.0, 6.0])}
    reference = torchgb.infer.fit(by_hand, x, init=start, seed=1).draws
    order, own = (d["means"].mean((0, 1)).argsort() for d in (fit.draws, reference))
    for name in ("weights", "means", "scales"):
        assert_same_distribution(fit.draws[name][..., order], reference[name][..., own])
    assert_chances(fit.draws["z"] == order[2], reference["chances"][..., own[2]].mean((0, 1)))


def hidden_markov(y):
    flat = dist.Dirichlet(torch.ones(2, dtype=y.dtype))
    moves = torch.stack([pyro.sample("theta1", flat), pyro.sample("theta2", flat)])
    mu = pyro.sample("mu", dist.ImproperUniform(dist.constraints.positive_ordered_vector, (), (2,)))
    pyro.factor("mu_prior", dist.Normal(y.new_tensor([3.0, 10.0]), 1.0).log_prob(mu).sum())
    chances = y.new_full((2,), 0.5)
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(f"z{t}", dist.Categorical(chances))
        pyro.sample(f"y{t}", dist.Normal(mu[state], 1.0), obs=y[t])
        chances = moves[state]


def smoothed(moves, emitted):
    """Map (draws, K, K) and (draws, T, K) to the chances of pairs (draws, T - 1, K, K)."""
    forward, backward = [emitted[:, 0]], [torch.ones_like(emitted[:, 0])]
    for t in range(1, emitted.shape[1]):
        forward.append((forward[-1][:, None] @ moves)[:, 0] * emitted[:, t])
        backward.insert(0, (moves @ (backward[0] * emitted[:, -t])[..., None])[..., 0])
    after = (torch.stack(backward, 1) * emitted)[:, 1:, None]
    pairs = torch.stack(forward, 1)[:, :-1, :, None] * moves[:, None] * after
    return pairs / pairs.sum((-1, -2), keepdim=True)


def test_hmm_example_matches_its_reference(data_dir):
    stored = json.loads(
        gzip.decompress((data_dir / "posteriordb/hmm_example.json.gz").read_bytes())
    )
    fit = torchgb.infer.fit(hidden_markov, np.array(stored["data"]["y"]), seed=0)
    assert (
        fit.converged and fit.info["backend"] == "compiled" and len(fit.info["summed_out"]) == 100
    )
    for name in ("theta1", "theta2", "mu"):
        for at in range(2):
            expected, draws = stored["reference"][f"{name}[{at + 1}]"], fit.draws[name][..., at]
            assert abs(draws.mean() - expected["mean"]) < 0.1 * expected["sd"]
            assert abs(draws.std() / expected["sd"] - 1) < 0.1


@pytest.mark.parametrize("method", [None, "gibbs"])
def test_hidden_states_are_drawn_jointly(method):
    y = 6.5 + 0.7 * torch.randn(21, generator=torch.Generator().manual_seed(0)).double()

    def model():
        moves = pyro.sample("moves", dist.Dirichlet(1 + 6 * torch.eye(3).double()).to_event(1))
        state = 0
        for t in range(len(y)):
            state = pyro.sample(f"z{t}", dist.Categorical(moves[state]))
            pyro.sample(f"y{t}", dist.Normal(5.5 + state, 0.8), obs=y[t])

    fit = torchgb.infer.fit(model, method=method, seed=0)
    assert fit.converged and fit.info["backend"] == "compiled"
    moves = fit.draws["moves"].flatten(0, 1)
    emitted = dist.Normal(5.5 + torch.arange(3), 0.8).log_prob(y[:, None]).exp()
    emitted = emitted.repeat(len(moves), 1, 1)
    emitted[:, 0] *= moves[:, 0]
    z = torch.stack([fit.draws[f"z{t}"] for t in range(len(y))], -1)
    pairs = torch.nn.functional.one_hot(3 * z[..., :-1] + z[..., 1:], 9)
    assert_chances(pairs, smoothed(moves, emitted).mean(0))


def test_capture_recapture():
    generator = torch.Generator().manual_seed(0)
    first = torch.arange(60) % 4
    alive = (torch.rand(60, 6, generator=generator) < 0.8) | (torch.arange(6) <= first[:, None])
    seen = alive.cumprod(1) * (torch.rand(60, 6, generator=generator) < 0.6).float()

    def model():
        phi, rho = (pyro.sample(name, dist.Uniform(0.0, 1.0)) for name in ("phi", "rho"))
        with pyro.plate("animals", 60):
            z = torch.ones(60)
            for t in pyro.markov(range(6)):
                marked = first < t
                chance = torch.where(marked, phi * z, 1.0)
                z = pyro.sample(f"z{t}", dist.Bernoulli(chance), infer={"enumerate": "parallel"})
                with poutine.mask(mask=marked):
                    pyro.sample(f"y{t}", dist.Bernoulli(rho * z), obs=seen[:, t])

    grid = torch.cartesian_prod(*[torch.linspace(0.002, 0.998, 250).double()] * 2)
    (phi, rho), living, dead = grid.T[..., None], 1.0, 0.0
    for t in range(6):
        after = living * phi * torch.where(seen[:, t] > 0, rho, 1 - rho)
        dead = torch.where(first < t, (dead + living * (1 - phi)) * (1 - seen[:, t]), 0.0)
        living = torch.where(first < t, after, 1.0)
    weights, mean, sd = on_grid(grid, (living + dead).log().sum(1))
    fit = torchgb.infer.fit(model, seed=0)
    assert fit.converged and fit.info["method"] == "nuts"
    assert_moments(torch.stack([fit.draws["phi"], fit.draws["rho"]], -1), mean, sd)
    assert_chances(fit.draws["z5"], weights @ (living / (living + dead)))


@pytest.mark.parametrize("method", [None, "gibbs"])
def test_a_change_point(method):
    days, generator = torch.arange(60), torch.Generator().manual_seed(0)
    counts = torch.poisson(torch.where(days < 25, 3.0, 1.2), generator)

    def model():
        with pyro.plate("periods", 2):
            rates = pyro.sample("rates", dist.Gamma(2.0, 1.0))
        day = pyro.sample("day", dist.Categorical(torch.ones(60)))
        with pyro.plate("days", 60):
            pyro.sample(
                "counts", dist.Poisson(torch.where(days < day, rates[0], rates[1])), obs=counts
            )

    before = counts.double().cumsum(0) - counts
    shape, rate = (
        2 + torch.stack([before, counts.sum() - before]),
        1 + torch.stack([days, 60 - days]),
    )
    chances = (shape.lgamma() - shape * rate.log()).sum(0).softmax(0)
    mean, square = shape / rate @ chances, shape * (shape + 1) / rate**2 @ chances
    fit = torchgb.infer.fit(model, method=method, seed=0)
    assert fit.converged and fit.info["method"] == (method or "nuts")
    assert_moments(fit.draws["rates"], mean, (square - mean**2).sqrt())
    assert_chances(fit.draws["day"][..., None] <= days, chances.cumsum(0))


@pytest.mark.parametrize("method", [None, "gibbs"])
def test_a_small_topic_model(method):
    words = torch.tensor([[0, 2, 1], [0, 3, 1], [1, 3, 2], [0, 2, 3]])  # (words, documents)
    prior = torch.tensor([[2.0, 1.0, 0.4, 0.4], [0.4, 0.4, 1.0, 2.0]])

    def model():
        with pyro.plate("topics", 2):
            topic_words = pyro.sample("topic_words", dist.Dirichlet(prior))
        with pyro.plate("documents", 3):
            shares = pyro.sample("shares", dist.Dirichlet(torch.full((2,), 0.7)))
            with pyro.plate("words", 4):
                z = pyro.sample("z", dist.Categorical(shares), infer={"enumerate": "parallel"})
                pyro.sample("w", dist.Categorical(Vindex(topic_words)[z]), obs=words)

    states = torch.tensor(list(itertools.product(range(2), repeat=12))).view(-1, 4, 3)
    hot = torch.nn.functional.one_hot(states).double()
    by_topic = prior + torch.einsum("swdk,wdv->skv", hot, torch.eye(4).double()[words])
    by_document = 0.7 + hot.sum(1)
    weights = sum(
        (a.lgamma().sum(-1) - a.sum(-1).lgamma()).sum(-1) for a in (by_topic, by_document)
    ).softmax(0)
    total = by_topic.sum(-1, keepdim=True)
    mean = torch.tensordot(weights, by_topic / total, 1)
    square = torch.tensordot(weights, by_topic * (by_topic + 1) / total / (total + 1), 1)
    fit = torchgb.infer.fit(model, method=method, seed=0)
    assert fit.converged and fit.info["backend"] == "compiled"
    assert_moments(fit.draws["topic_words"], mean, (square - mean**2).sqrt())
    assert_chances(fit.draws["z"], torch.tensordot(weights, states.double(), 1))


def spike_prior(x, y):
    with pyro.plate("columns", x.shape[1]):
        on = pyro.sample("on", dist.Bernoulli(0.2))
        beta = pyro.sample("beta", dist.Normal(0.0, torch.where(on > 0, 1.0, 0.001)))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x @ beta, 1.0), obs=y)


def switched_effects(x, y):
    on = pyro.sample("on", dist.Bernoulli(0.2).expand([x.shape[1]]).to_event(1))
    slab = pyro.sample("slab", dist.Normal(0.0, 1.0).expand([x.shape[1]]).to_event(1))
    beta = pyro.deterministic("beta", on * slab)
    pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)


@pytest.mark.parametrize("model", [spike_prior, switched_effects])
@pytest.mark.slow("switched")
def test_spike_and_slab_regression_on_30_columns(model):
    """Ten blocks of three correlated columns are orthogonal to each other, so each has 8 states."""
    generator = torch.Generator().manual_seed(0)
    basis = torch.linalg.qr(torch.randn(100, 30, generator=generator)).Q * 10
    x = basis @ torch.block_diag(*[torch.tensor([[1, 0.6, 0.3], [0, 0.8, 0.4], [0, 0, 0.9]])] * 10)
    y = x[:, ::5] @ torch.tensor([2, -1, 0.5, 0.35, -0.3, 0.2]) + torch.randn(
        100, generator=generator
    )
    states = torch.tensor(list(itertools.product([0.0, 1.0], repeat=3))).double()
    prior = torch.where(states > 0, 1.0, 1e-6)
    chances, means, squares = [], [], []
    for block in x.double().split(3, 1):
        covariance = torch.linalg.inv(block.T @ block + (1 / prior).diag_embed())
        mean = covariance @ (block.T @ y.double())
        evidence = (mean @ block.T @ y.double() + covariance.logdet() - prior.log().sum(1)) / 2
        weights = (evidence + states.sum(1) * np.log(0.25)).softmax(0)
        chances.append(weights @ states)
        means.append(weights @ mean)
        squares.append(weights @ (mean**2 + covariance.diagonal(0, 1, 2)))
    fit = torchgb.infer.fit(model, x, y, seed=0)
    assert fit.converged and fit.info["method"] == "gibbs" and fit.info["backend"] == "compiled"
    assert_chances(fit.draws["on"], torch.cat(chances))
    mean, often = torch.cat(means), torch.cat(chances) > 0.1
    sd = (torch.cat(squares) - mean**2).sqrt()
    assert_moments(fit.draws["beta"][..., often], mean[often], sd[often])
