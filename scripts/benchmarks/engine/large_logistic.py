"""Logistic regression on many rows, beside NumPyro on the same device, in float32.

It prints the effective draws per second of the slowest coefficient, for a first call, which
compiles, and for a second. torchgb runs with its defaults. NumPyro's settings are given as chains,
mass matrix and precision of products; its chains are vectorised, and its warm-up's trees are short.
"""

import argparse
import os
import time
from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import torchgb
from torchgb.core.diagnostics import ess_and_r_hat

os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
Sampler = Callable[[int], np.ndarray]


def model(x: torch.Tensor, y: torch.Tensor) -> None:
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(x.shape[1]), 1.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)


def simulate(rows: int, columns: int, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    """The columns share a factor, which correlates them by 0.2."""
    torch.manual_seed(0)
    with torch.device(device):
        x = 0.8**0.5 * torch.randn(rows, columns) + 0.2**0.5 * torch.randn(rows, 1)
        return x, torch.bernoulli((x @ torch.randn(columns) / columns**0.5).sigmoid())


def ours(x: torch.Tensor, y: torch.Tensor) -> Sampler:
    return lambda seed: torchgb.infer.fit(model, x, y, seed=seed).draws["beta"].cpu().numpy()


def theirs(x: torch.Tensor, y: torch.Tensor, setting: str) -> Sampler:
    import jax
    import numpyro
    from numpyro import distributions, infer

    def same(x: jax.Array, y: jax.Array) -> None:
        beta = numpyro.sample("beta", distributions.Normal().expand(x.shape[1:]).to_event(1))
        numpyro.sample("y", distributions.Bernoulli(logits=x @ beta), obs=y)

    count, mass, precision = setting.split(",")
    data = jax.block_until_ready([jax.numpy.asarray(part.cpu().numpy()) for part in (x, y)])
    kernel = infer.NUTS(
        same, dense_mass=mass == "dense", max_tree_depth=(6, 10), init_strategy=infer.init_to_median
    )
    options = {"num_warmup": 200, "num_samples": 4000 // int(count), "num_chains": int(count)}
    mcmc = infer.MCMC(
        kernel, **options, chain_method="vectorized", progress_bar=False, jit_model_args=True
    )

    def sample(seed: int) -> np.ndarray:
        with jax.default_matmul_precision(precision):
            mcmc.run(jax.random.key(seed), *data)
        return np.asarray(mcmc.get_samples(group_by_chain=True)["beta"])

    return sample


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--columns", type=int, default=100)
    parser.add_argument("--tools", nargs="+", default=["torchgb", "16,diagonal,highest"])
    parser.add_argument("--calls", type=int, default=2)
    options = parser.parse_args()
    data = simulate(options.rows, options.columns, options.device)
    for tool in options.tools:
        try:
            sample = ours(*data) if tool == "torchgb" else theirs(*data, tool)
        except ImportError as error:
            print(f"{tool}: {error}")
            continue
        for seed in range(options.calls):
            begun = time.perf_counter()
            draws = sample(seed)
            seconds, (ess, r_hat) = time.perf_counter() - begun, ess_and_r_hat(draws)
            print(
                f"{tool:24} call {seed + 1}: {seconds:5.1f} s, ESS {ess.min():5.0f}, R-hat "
                f"{r_hat.max():.3f}, mean sd {draws.std((0, 1)).mean():.3g}, "
                f"{ess.min() / seconds:7.1f} a second",
                flush=True,
            )


if __name__ == "__main__":
    main()
