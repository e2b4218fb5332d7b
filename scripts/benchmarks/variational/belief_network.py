"""The seconds in which MSNG reaches Pyro's best ELBO on a sigmoid belief network of binary digits.

The model is plain Pyro, and its weights are learned. Each image has logits of its own. Pyro gets
TraceGraph_ELBO with decaying baselines, and the best of three learning rates. Its time is when it
first comes within a tenth of a nat an image of its best. MSNG's is given with and without what
its first steps spend on compiling. It runs with its defaults, and with constant, large steps.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from sklearn.datasets import load_digits
from torch import Tensor

import torchgb

SIZES = {"top": 8, "hidden": 16}


def network(batch: int | None) -> tuple[Callable[[Tensor], None], Callable[[Tensor], None]]:
    def layer(name: str, parents: Tensor, size: int) -> Any:
        weights = pyro.param(f"{name}_weights", lambda: 0.1 * torch.randn(parents.shape[-1], size))
        bias = pyro.param(f"{name}_bias", lambda: torch.zeros(size))
        return dist.Bernoulli(logits=parents @ weights + bias).to_event(1)

    def model(x: Tensor) -> None:
        prior = pyro.param("top_bias", lambda: torch.zeros(SIZES["top"]))
        with pyro.plate("images", len(x), subsample_size=batch) as rows:
            top = pyro.sample("top", dist.Bernoulli(logits=prior).to_event(1))
            hidden = pyro.sample("hidden", layer("hidden", top, SIZES["hidden"]))
            pyro.sample("x", layer("x", hidden, x.shape[1]), obs=x[rows])

    def guide(x: Tensor) -> None:
        baseline = {"baseline": {"use_decaying_avg_baseline": batch is None}}
        with pyro.plate("images", len(x), subsample_size=batch):
            for name, size in SIZES.items():
                logits = pyro.param(name + "_logits", torch.zeros(len(x), size), event_dim=1)
                pyro.sample(name, dist.Bernoulli(logits=logits).to_event(1), infer=baseline)

    return model, guide


def curve(trainer: Any, x: Tensor, steps: int, every: int, goal: float = 0) -> list[tuple]:
    """Return the seconds and the ELBO of an image, every so many steps, until it is at the goal."""
    found, spent, looks = [], 0.0, 1 if isinstance(trainer, torchgb.infer.MSNG) else 30
    while len(found) * every < steps and not (found and found[-1][1] >= goal):
        begun = time.perf_counter()
        for _ in range(every):
            trainer.step(x)
        spent += time.perf_counter() - begun
        found.append(
            (
                spent,
                -sum(trainer.evaluate_loss(x) for _ in range(looks)) / looks / len(x),
            )
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=500)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--batch", type=int)
    parser.add_argument("--steps", type=int, default=6000, help="of Pyro, at each rate")
    options = parser.parse_args()
    torch.set_num_threads(1)
    pyro.enable_validation(False)
    x = torch.tensor(load_digits().data[: options.images] > 7).float()
    (model, guide), curves = network(options.batch), {}
    for rate in (0.003, 0.01, 0.03):
        pyro.clear_param_store(), pyro.set_rng_seed(0)
        svi: Any = pyro.infer.SVI(
            model, guide, pyro.optim.Adam({"lr": rate}), pyro.infer.TraceGraph_ELBO()
        )
        curves[rate] = curve(svi, x, options.steps, options.steps // 40)
    rate = max(curves, key=lambda own: max(elbo for _, elbo in curves[own]))
    goal = max(elbo for _, elbo in curves[rate]) - 0.1
    theirs = next(spent for spent, elbo in curves[rate] if elbo >= goal)
    print(f"Pyro, at a rate of {rate}: {goal:.2f} after {theirs:.1f} s")
    for seed, tuned in itertools.product(range(options.seeds), [True, False]):
        pyro.clear_param_store(), pyro.set_rng_seed(seed)
        own: Any = {"optim": pyro.optim.Adam({"lr": 0.3, "betas": (0.9, 0.99)}), "step_size": 0.7}
        msng = torchgb.infer.MSNG(model, seed=seed, **own if tuned else {})
        found = curve(msng, x, 1500, 10, goal)
        spent, elbo = found[-1]
        warm = (spent - found[0][0]) * len(found) / (len(found) - 1)
        print(
            f"MSNG, {'tuned' if tuned else 'by default'}: {elbo:.2f} after {10 * len(found)} steps "
            f"and {spent:.1f} s, {theirs / spent:.1f} times as quick; "
            f"without compiling {warm:.1f} s, {theirs / warm:.1f} times",
            flush=True,
        )


if __name__ == "__main__":
    main()
