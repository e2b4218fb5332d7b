"""Ten variational programs, written as a Pyro user would. The last four have networks.

Each function returns a model, a guide, an ELBO and the arguments. All data are simulated.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import param, plate, sample
from pyro.distributions import constraints
from pyro.infer import Trace_ELBO, TraceEnum_ELBO, TraceMeanField_ELBO, autoguide
from torch import Tensor, nn
from torch.nn.functional import softplus


class Program(NamedTuple):
    model: Callable[..., Any]
    guide: Callable[..., Any]
    elbo: Any
    data: tuple[Tensor, ...]


def logistic(kind: Any = None) -> Program:
    x = torch.randn(1000, 10)
    y = torch.bernoulli((x @ torch.randn(10) / 3).sigmoid())

    def model(x: Tensor, y: Tensor) -> None:
        beta = sample("beta", dist.Normal(x.new_zeros(10), 1.0).to_event(1))
        with plate("rows", len(y)):
            sample("y", dist.Bernoulli(logits=x @ beta), obs=y)

    def guide(x: Tensor, y: Tensor) -> None:
        loc = param("loc", x.new_zeros(10))
        scale = param("scale", x.new_full((10,), 0.1), constraint=constraints.positive)
        sample("beta", dist.Normal(loc, scale).to_event(1))

    return Program(model, kind(model) if kind else guide, Trace_ELBO(), (x, y))


def intercepts(rows: int) -> Program:
    group, x = torch.randint(1000, (rows,)), torch.randn(rows)
    y = torch.randn(1000)[group] + 0.5 * x + torch.randn(rows)

    def model(group: Tensor, x: Tensor, y: Tensor) -> None:
        one = x.new_ones(())
        tau, sigma = (sample(name, dist.HalfNormal(one)) for name in ("tau", "sigma"))
        slope = sample("slope", dist.Normal(0 * one, one))
        with plate("groups", 1000):
            level = sample("level", dist.Normal(0 * one, tau))
        with plate("rows", rows, subsample_size=512, device=x.device) as batch:
            sample("y", dist.Normal(level[group[batch]] + slope * x[batch], sigma), obs=y[batch])

    return Program(model, autoguide.AutoNormal(model), Trace_ELBO(), (group, x, y))


def mixture() -> Program:
    y = torch.randn(10_000) + 4 * torch.randint(3, (10_000,))

    def model(y: Tensor) -> None:
        weights = sample("weights", dist.Dirichlet(y.new_ones(3)))
        scale = sample("scale", dist.LogNormal(y.new_zeros(()), 1.0))
        with plate("components", 3):
            locs = sample("locs", dist.Normal(y.new_zeros(()), 10.0))
        with plate("rows", len(y), subsample_size=128, device=y.device) as batch:
            z = sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
            sample("y", dist.Normal(locs[z], scale), obs=y[batch])

    guide = autoguide.AutoNormal(pyro.poutine.block(model, hide=["z"]))
    return Program(model, guide, TraceEnum_ELBO(max_plate_nesting=1), (y,))


def layers(*sizes: int) -> nn.Sequential:
    parts = [(nn.Linear(a, b), nn.Softplus()) for a, b in pairwise(sizes)]
    return nn.Sequential(*[part for pair in parts for part in pair][:-1])


def normal(outputs: Tensor) -> Any:
    loc, scale = outputs.chunk(2, -1)
    return dist.Normal(loc, softplus(scale)).to_event(1)


def deep_markov() -> Program:
    x = torch.bernoulli(torch.full((16, 20, 24), 0.3))
    move, emit, combine = layers(8, 32, 16), layers(8, 32, 24), layers(8 + 32, 16)
    reader = nn.RNN(24, 32, batch_first=True)

    def model(x: Tensor) -> None:
        pyro.module("move", move), pyro.module("emit", emit)
        z = x.new_zeros(len(x), 8)
        with plate("sequences", len(x)):
            for t in range(x.shape[1]):
                z = sample(f"z{t}", normal(move(z)))
                sample(f"x{t}", dist.Bernoulli(logits=emit(z)).to_event(1), obs=x[:, t])

    def guide(x: Tensor) -> None:
        pyro.module("combine", combine), pyro.module("reader", reader)
        z, future = x.new_zeros(len(x), 8), reader(x.flip(1))[0].flip(1)
        with plate("sequences", len(x)):
            for t in range(x.shape[1]):
                z = sample(f"z{t}", normal(combine(torch.cat([z, future[:, t]], -1))))

    return Program(model, guide, Trace_ELBO(), (x,))


def autoencoder(
    x: Tensor, batch: int, hidden: list[int], size: int, decoder: nn.Module, law: Any, elbo: Any
) -> Program:
    encoder = layers(x.shape[1], *hidden, 2 * size)

    def model(x: Tensor) -> None:
        pyro.module("decoder", decoder)
        with plate("rows", len(x), subsample_size=batch, device=x.device) as rows:
            z = sample("z", dist.Normal(x.new_zeros(size), 1.0).to_event(1))
            sample("x", law(decoder(z), x[rows]), obs=x[rows])

    def guide(x: Tensor) -> None:
        pyro.module("encoder", encoder)
        with plate("rows", len(x), subsample_size=batch, device=x.device) as rows:
            sample("z", normal(encoder(x[rows].log1p())))

    return Program(model, guide, elbo, (x,))


def prodlda() -> Program:
    def words(logits: Tensor, counts: Tensor) -> Any:
        return dist.Multinomial(10_000, logits=logits)

    counts = torch.poisson(0.05 * torch.randn(500).exp().expand(2000, -1))
    decoder = nn.Sequential(nn.Softmax(-1), nn.Dropout(0.2), nn.Linear(20, 500, bias=False))
    decoder.append(nn.BatchNorm1d(500, affine=False))
    return autoencoder(counts, 64, [100, 100], 20, decoder, words, TraceMeanField_ELBO())


def cells() -> Program:
    def genes(outputs: Tensor, counts: Tensor) -> Any:
        shape = param("shape", counts.new_ones(300), constraint=constraints.positive)
        mean = outputs.log_softmax(-1) + counts.sum(-1, keepdim=True).log()
        return dist.NegativeBinomial(shape, logits=mean - shape.log()).to_event(1)

    counts = torch.poisson(torch.randn(2700, 300).exp())
    return autoencoder(counts, 128, [64], 10, layers(10, 64, 300), genes, Trace_ELBO())


def images() -> Program:
    def pixels(logits: Tensor, _: Tensor) -> Any:
        return dist.Bernoulli(logits=logits).to_event(1)

    x = torch.bernoulli(torch.rand(784).expand(10_000, -1))
    return autoencoder(x, 128, [200], 20, layers(20, 200, 784), pixels, Trace_ELBO())


PROGRAMS: dict[str, Callable[[], Program]] = {
    "logistic": logistic,
    "multivariate": partial(logistic, autoguide.AutoMultivariateNormal),
    "flow": partial(logistic, autoguide.AutoIAFNormal),
    "intercepts": partial(intercepts, 10**5),
    "million": partial(intercepts, 10**6),
    "mixture": mixture,
    "markov": deep_markov,
    "prodlda": prodlda,
    "cells": cells,
    "images": images,
}


def made(name: str, device: str = "cpu") -> Program:
    """Return a program on a device, with a fresh store and a fixed seed."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    with torch.device(device):
        program = PROGRAMS[name]()
        if isinstance(program.guide, autoguide.AutoGuide):  # It makes its parameters now.
            program.guide(*program.data)
    return program
