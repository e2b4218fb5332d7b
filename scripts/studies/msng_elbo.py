"""The ELBO after 100 default steps, beside the supplement's."""

import argparse
import statistics
from pathlib import Path

import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from discrete_data import problems
from torch import Tensor

import torchgb


def plain_blocks(links: Tensor) -> None:
    """The block model as a user would write it, with no batch axes and no conditionals."""
    row, column = torch.triu_indices(len(links), len(links), 1)
    nodes, pairs = pyro.plate("nodes", len(links)), pyro.plate("pairs", len(row))
    with nodes:
        z = pyro.sample("z", dist.Categorical(torch.ones(5)))
    with pairs:
        rates = 0.05 + 0.85 * torch.eye(5)
        pyro.sample("x", dist.Bernoulli(rates[z[row], z[column]]), obs=links[row, column])


def plain_probit(links: Tensor) -> None:
    upper = tuple(torch.triu_indices(len(links), len(links), 1))
    with pyro.plate("nodes", len(links), dim=-2), pyro.plate("features", 4, dim=-1):
        z = pyro.sample("z", dist.Bernoulli(0.5))
    with pyro.plate("pairs", len(upper[0])):
        chance = dist.Normal(0.0, 1.0).cdf(torch.einsum("id,jd->ij", 2 * z, z)[upper] - 2)
        pyro.sample("x", dist.Bernoulli(chance), obs=links[upper])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds crowd/ and networks/")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    torch.set_num_threads(1)

    for name in ("rte", "wsd"):
        votes = pd.read_csv(options.data / "crowd" / f"{name}_labels.csv")
        fits = [
            torchgb.aggregate_labels(votes, prior=(5, 1), seed=seed)
            for seed in range(options.seeds)
        ]
        elbo = statistics.median(fit.elbo for fit in fits) / len(votes)
        print(f"{name}: ELBO {elbo:.4f}", flush=True)

    cases = problems(options.data)
    for name, model in (("blocks", plain_blocks), ("probit", plain_probit)):
        cases[f"countries, {name}, black box"] = cases[f"countries, {name}"]._replace(model=model)
    for name, (model, args, observations, published) in cases.items():
        elbos = []
        for seed in range(options.seeds):
            msng = torchgb.infer.MSNG(model, seed=seed)
            for _ in range(100):
                msng.step(*args)
            samples = 100 + 500_000 // observations
            elbos.append(round(-msng.evaluate_loss(*args, samples=samples) / observations, 4))
        print(
            f"{name}: {statistics.median(elbos)} against {published}; {sorted(elbos)}", flush=True
        )


if __name__ == "__main__":
    main()
