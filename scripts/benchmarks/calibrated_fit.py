"""The cost of calibration, and of an uncalibrated fit beside the same model in plain Pyro.

There are 10 correlated coefficients and 1,000 rows. torchgb runs with its defaults, and its time is
the whole call. Pyro's NUTS is credited with the best of a diagonal and a dense mass matrix, each
with and without its JIT. Its time includes its warm-up. Each figure is the median over the seeds.
"""

import argparse
import itertools
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torchgb
from torchgb import losses
from torchgb.core.diagnostics import ess_and_r_hat

PRIOR = dist.Normal(0.0, 10.0).expand([10]).to_event(1)
LOSSES = {
    "squared": (losses.Squared(), lambda r: r.square()),
    "quantile": (losses.Quantile(0.5), lambda r: r.abs() / 2),
}


def ours(loss: Callable, x: Tensor, y: Tensor, eta: float | str, seed: int) -> Tensor:
    posterior = torchgb.GibbsPosterior(lambda p, x, y: loss(x @ p["beta"], y), {"beta": PRIOR})
    return posterior.fit(x, y, eta=eta, seed=seed, progress=False).draws["beta"]


def plain(loss: Callable, x: Tensor, y: Tensor, dense: bool, jit: bool, seed: int) -> Tensor:
    def model() -> None:
        pyro.factor("loss", -loss(y - x @ pyro.sample("beta", PRIOR)).sum())

    pyro.set_rng_seed(seed)
    kernel = pyro.infer.NUTS(model, full_mass=dense, jit_compile=jit, ignore_jit_warnings=True)
    mcmc = pyro.infer.MCMC(kernel, 2000, 500, disable_progbar=True)
    mcmc.run()
    return mcmc.get_samples(group_by_chain=True)["beta"]


def measure(name: str, sample: Callable[[int], Tensor], repeats: int) -> tuple[float, float]:
    """Print and return the seconds, and the effective draws per second of the slowest entry."""
    runs = []
    for seed in range(repeats):
        begun = time.perf_counter()
        draws = sample(seed)
        seconds = time.perf_counter() - begun
        runs.append((seconds, ess_and_r_hat(draws.numpy())[0].min() / seconds))
    seconds, rate = map(statistics.median, zip(*runs, strict=True))
    print(f"  {name:32}{seconds:6.1f} s {rate:7.0f} ESS/s", flush=True)
    return seconds, rate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    x = torch.randn(1000, 10) + 0.7 * torch.randn(1000, 1)
    y = x @ torch.randn(10) + (0.5 + x[:, 0].abs()) * torch.randn(1000)

    for name, (loss, direct) in LOSSES.items():
        print(name)
        ours(loss, x, y, 1.0, 0)  # Imports are left out.
        fixed = measure("torchgb, eta = 1", partial(ours, loss, x, y, 1.0), options.repeats)
        chosen = measure(
            "torchgb, calibrated", partial(ours, loss, x, y, "calibrate"), options.repeats
        )
        best = max(
            measure(
                f"Pyro, {dense=}, {jit=}", partial(plain, direct, x, y, dense, jit), options.repeats
            )[1]
            for dense, jit in itertools.product([False, True], repeat=2)
        )
        print(
            f"  calibration costs {chosen[0] / fixed[0]:.2f}x; {fixed[1] / best:.1f}x Pyro's ESS/s"
        )


if __name__ == "__main__":
    main()
