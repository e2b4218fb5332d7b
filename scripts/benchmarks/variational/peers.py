"""The variational programs in NumPyro, as one compiled loop. It has no ProdLDA or Markov model."""

import os
from collections.abc import Callable
from typing import Any

os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.example_libraries import stax
from numpyro import param, plate, sample
from numpyro.infer import SVI, Trace_ELBO, autoguide


def logistic(x: Any, y: Any) -> None:
    beta = sample("beta", dist.Normal().expand([10]).to_event(1))
    sample("y", dist.Bernoulli(logits=x @ beta).to_event(1), obs=y)


def by_hand(x: Any, y: Any) -> None:
    scale = param("scale", jnp.full(10, 0.1), constraint=dist.constraints.positive)
    sample("beta", dist.Normal(param("loc", jnp.zeros(10)), scale).to_event(1))


def intercepts(group: Any, x: Any, y: Any) -> None:
    tau, sigma = (sample(name, dist.HalfNormal()) for name in ("tau", "sigma"))
    slope, level = (
        sample("slope", dist.Normal()),
        sample("level", dist.Normal(0, tau).expand([1000]).to_event(1)),
    )
    with plate("rows", len(y), subsample_size=512) as batch:
        sample("y", dist.Normal(level[group[batch]] + slope * x[batch], sigma), obs=y[batch])


def mixture(y: Any) -> None:
    weights, scale = (
        sample("weights", dist.Dirichlet(jnp.ones(3))),
        sample("scale", dist.LogNormal()),
    )
    parts = dist.Normal(sample("locs", dist.Normal(0, 10).expand([3]).to_event(1)), scale)
    with plate("rows", len(y), subsample_size=128) as batch:
        sample("y", dist.MixtureSameFamily(dist.Categorical(weights), parts), obs=y[batch])


def autoencoder(hidden: int, size: int, law: Callable[..., Any]) -> tuple[Any, Any]:
    def network(name: str, inputs: int, outputs: int) -> Any:
        layers = stax.serial(stax.Dense(hidden), stax.Softplus, stax.Dense(outputs))
        return numpyro.module(name, layers, (128, inputs))

    def model(x: Any) -> None:
        decoder = network("decoder", size, x.shape[1])
        with plate("rows", len(x), subsample_size=128) as rows:
            z = sample("z", dist.Normal().expand([size]).to_event(1))
            sample("x", law(decoder(z), x[rows]).to_event(1), obs=x[rows])

    def guide(x: Any) -> None:
        encoder = network("encoder", x.shape[1], 2 * size)
        with plate("rows", len(x), subsample_size=128) as rows:
            loc, scale = jnp.split(encoder(jnp.log1p(x[rows])), 2, -1)
            sample("z", dist.Normal(loc, jax.nn.softplus(scale)).to_event(1))

    return model, guide


def genes(outputs: Any, counts: Any) -> Any:
    shape = param("shape", jnp.ones(300), constraint=dist.constraints.positive)
    mean = jax.nn.log_softmax(outputs) + jnp.log(counts.sum(-1, keepdims=True))
    return dist.NegativeBinomialLogits(shape, mean - jnp.log(shape))


PROGRAMS: dict[str, Callable[[], tuple[Any, Any]]] = {
    "logistic": lambda: (logistic, by_hand),
    "multivariate": lambda: (logistic, autoguide.AutoMultivariateNormal(logistic)),
    "flow": lambda: (logistic, autoguide.AutoIAFNormal(logistic, num_flows=1, hidden_dims=[31])),
    "intercepts": lambda: (intercepts, autoguide.AutoNormal(intercepts)),
    "million": lambda: (intercepts, autoguide.AutoNormal(intercepts)),
    "mixture": lambda: (mixture, autoguide.AutoNormal(mixture)),
    "cells": lambda: autoencoder(64, 10, genes),
    "images": lambda: autoencoder(200, 20, lambda logits, _: dist.Bernoulli(logits=logits)),
}


def loop(name: str, arrays: list[Any], rate: float) -> Callable[[int], Any]:
    """Return a function that takes so many steps, compiled once for all counts."""
    numpyro.enable_validation(False)
    data = list(map(jnp.asarray, arrays))
    svi = SVI(*PROGRAMS[name](), numpyro.optim.Adam(rate), Trace_ELBO())
    first = svi.init(jax.random.key(0), *data)

    @jax.jit
    def hundred(state: Any, *data: Any) -> Any:
        return jax.lax.scan(lambda own, _: svi.update(own, *data), state, length=100)[0]

    def run(steps: int) -> Any:
        state = first
        for _ in range(steps // 100):
            state = hundred(state, *data)
        return jax.block_until_ready(state)

    return run
