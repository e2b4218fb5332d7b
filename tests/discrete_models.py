"""Small Pyro models with one discrete site, "z", and their answers by brute force."""

import itertools

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import config_enumerate

import torchgb
from torchgb.infer.density.prepared import prepare_model

FIELD = torch.tensor([0.6, -0.3, 0.0, 0.2, -0.5, 0.1])
LINKS = torch.tensor([[0.0, 1, 1, 0], [1, 0, 0, 0], [1, 0, 0, 1], [0, 0, 1, 0]])
RATES = torch.tensor([[0.8, 0.2, 0.4], [0.2, 0.6, 0.1], [0.4, 0.1, 0.3]])


def ising():
    with pyro.plate("spins", 6):
        spins = 2 * pyro.sample("z", dist.Bernoulli(logits=FIELD)) - 1
    pyro.factor("coupling", 0.5 * (spins * spins.roll(1)).sum())


def ising_inside_its_plate():
    with pyro.plate("spins", 6):
        spins = 2 * pyro.sample("z", dist.Bernoulli(logits=FIELD)) - 1
        pyro.factor("coupling", 0.5 * spins * spins.roll(1))


def ising_as_one_event():
    spins = 2 * pyro.sample("z", dist.Bernoulli(logits=FIELD).to_event(1)) - 1
    torchgb.loss_factor("coupling", -spins * spins.roll(1), 0.5)


def at_most_two():
    with pyro.plate("items", 6):
        z = pyro.sample("z", dist.Bernoulli(logits=FIELD + 1))
    pyro.factor("limit", (z.sum() <= 2).float().log())


def block_model():
    with pyro.plate("nodes", 4):
        z = pyro.sample("z", dist.Categorical(torch.tensor([0.5, 0.3, 0.2])))
    row, column = torch.triu_indices(4, 4, 1)
    with pyro.plate("pairs", 6):
        pyro.sample("link", dist.Bernoulli(RATES[z[row], z[column]]), obs=LINKS[row, column])


def masked_and_scaled():
    with pyro.plate("columns", 2, dim=-1), pyro.plate("rows", 2, dim=-2):
        z = pyro.sample("z", dist.Binomial(torch.tensor([2.0, 1.0]), 0.4))
        with poutine.mask(mask=LINKS[:2, :2] > 0), poutine.scale(scale=2.0):
            pyro.sample("x", dist.Normal(z, 1.0), obs=torch.tensor([[9.0, 1.5], [2.0, 9.0]]))


def chains_in_rows():
    with pyro.plate("rows", 2, dim=-2):
        with pyro.plate("steps", 3, dim=-1):
            z = pyro.sample("z", dist.Bernoulli(logits=FIELD.view(2, 3)))
        pyro.sample(
            "sum", dist.Normal(z.sum(-1, keepdim=True), 0.7), obs=torch.tensor([[1.0], [3.0]])
        )


def clusters(count=150, centres=(-20.0, 0.0, 6.0)):
    generator = torch.Generator().manual_seed(1)
    which = torch.arange(count) % 6 // 2 % len(centres)
    return torch.tensor(centres)[which] + torch.randn(count, generator=generator) * (1 + which / 4)


@config_enumerate
def mixture(x, count=3):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(count)))
    with pyro.plate("components", count):
        means = pyro.sample("means", dist.Normal(0.0, 20.0))
        scales = pyro.sample("scales", dist.LogNormal(0.0, 0.5))
    with pyro.plate("points", len(x)):
        z = pyro.sample("z", dist.Categorical(weights))
        pyro.sample("x", dist.Normal(means[z], scales[z]), obs=x)


def brute_force(model, values):
    """Return every state of "z", and its log density."""
    like = prepare_model(model).values["z"]
    states = torch.tensor(list(itertools.product(range(values), repeat=like.numel()))).to(like)
    with pyro.validation_enabled(False):
        runs = [poutine.condition(model, {"z": state.view(like.shape)}) for state in states]
        heights = torch.stack([poutine.trace(run).get_trace().log_prob_sum() for run in runs])
    return states, heights.double()
