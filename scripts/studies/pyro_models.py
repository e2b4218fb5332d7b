"""Simulation-based calibration of `infer.fit`, on small Pyro models put together at random.

Each seed makes a model of one to three parts, draws its parameters and data from the prior, and
fits it with default settings. The truth's rank among right draws is uniform (Talts et al. 2018,
"Validating Bayesian Inference Algorithms with Simulation-Based Calibration"). So is that of the
data's misfit, which unlike a parameter's shows a sampler that has returned the prior.
"""

import argparse
import math
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from scipy import stats
from torch import Tensor

import torchgb


class Part:
    """Some sites of a model, with their settings. Each method in PARTS is one kind."""

    def __init__(self, kind: str, rng: np.random.Generator, dtype: Any, odd: bool) -> None:
        self.kind, self.dtype, self.data = kind, dtype, None
        self.rows, self.variant = int(rng.choice([5, 15, 40, 150])), int(rng.integers(6))
        self.x = self.number(rng.normal(size=self.rows))
        self.present = torch.tensor(rng.random(self.rows) < 0.75)
        self.present[0] = True
        # Beyond these distances from zero, the data's own rounding would be part of the model.
        self.unit = 10 ** rng.uniform(-5, 5) if odd else 1.0
        self.zero = self.unit * odd * 10 ** rng.uniform(0, 4 if dtype == torch.float32 else 8)

    def number(self, value: Any) -> Tensor:
        return torch.tensor(value, dtype=self.dtype)

    def sample(self, name: str, law: Any, **options: Any) -> Tensor:
        return pyro.sample(f"{self.kind}: {name}", law, **options)

    def normal(self, name: str, mean: Any = 0.0, sd: float = 1.0) -> Tensor:
        law = dist.Normal(self.number(mean), sd)
        return self.sample(name, law.to_event(len(law.batch_shape)))

    def scale(self, name: str = "sd") -> Tensor:
        laws = [dist.LogNormal(self.number(0.0), 0.5), dist.Gamma(self.number(4.0), 4.0)]
        laws += [dist.InverseGamma(self.number(4.0), 3.0)]
        return self.sample(name, laws[self.variant % 3])

    def level(self) -> Tensor:
        return self.normal("level", self.zero, 3 * self.unit)

    def observe(self, law: Any, centre: Any, **options: Any) -> None:
        """Observe the rows, in a plate or as one event."""
        if self.variant % 2 or options or self.kind == "masks":
            with pyro.plate(f"{self.kind}: rows", self.rows):
                self.sample("y", law, obs=self.data, **options)
        else:
            self.sample("y", law.expand([self.rows]).to_event(1), obs=self.data)
        if self.data is not None:
            misfit = (self.data - centre).nan_to_num(0).abs().sum()
            pyro.deterministic(f"{self.kind}: misfit", misfit)

    def regression(self) -> None:
        mean = self.level() + self.normal("slope", sd=self.unit) * self.x
        sd = self.unit * self.scale()
        self.observe(
            dist.StudentT(4.0, mean, sd) if self.variant > 2 else dist.Normal(mean, sd), mean
        )

    def hierarchy(self) -> None:
        spread = self.sample("spread", dist.HalfNormal(self.number(1.0)))
        with pyro.plate("groups", 5):
            effects = spread * self.normal("effects")
        own = effects[torch.arange(self.rows) % 5]
        if self.variant > 2:
            rate = (self.normal("level") + own).exp()
            self.observe(dist.Poisson(rate), rate)
        else:
            mean = self.level() + self.unit * own
            self.observe(dist.Normal(mean, self.unit * self.scale()), mean)

    def funnel(self) -> None:
        middle, spread = (
            self.level(),
            self.sample("spread", dist.HalfCauchy(self.number(self.unit))),
        )
        with pyro.plate("units", 8):
            if self.variant > 3:
                means = self.sample("means", dist.StudentT(5.0, middle, spread))
            else:
                means = self.sample("means", dist.Normal(middle, spread))
        mean = means[torch.arange(self.rows) % 8]
        self.observe(dist.Normal(mean, self.unit * 3.0 ** (self.variant % 4 - 1)), mean)

    def bounded(self) -> None:
        if self.variant < 2:
            share = self.sample("share", dist.Beta(self.number(0.4), 1.5))
            self.observe(dist.Bernoulli(share), share)
        elif self.variant < 4:
            shares = self.sample("shares", dist.Dirichlet(self.number([0.3, 1.0, 2.0, 0.7])))
            self.observe(dist.Categorical(shares), 3 * shares[3] + 2 * shares[2] + shares[1])
        else:
            mean = self.sample("mean", dist.Uniform(self.number(self.zero), self.zero + self.unit))
            self.observe(dist.Normal(mean, self.unit), mean)

    def dependent(self) -> None:
        first = self.sample("first", dist.Uniform(self.number(0.1), 1.0))
        shifted = dist.transforms.AffineTransform(first, 0.5)
        laws = [dist.Uniform(0.0, 1.1 - first), dist.Pareto(first, 3.0)]
        laws += [dist.TransformedDistribution(dist.Exponential(self.number(1.0)), shifted)]
        second = self.sample("second", laws[self.variant % 3])
        third = self.sample("third", dist.Uniform(-second, first))
        mean = first + second * self.x + third * self.x.square()
        self.observe(dist.Normal(mean, 1.0), mean)

    def matrices(self) -> None:
        size = 2 + self.variant % 2
        eye, zero = torch.eye(size, dtype=self.dtype), self.number([0.0] * size)
        if self.variant < 4:
            matrix = self.sample(
                "precision", dist.Wishart(self.number(size + 3.0), eye / self.unit**2)
            )
            law = dist.MultivariateNormal(zero, precision_matrix=matrix)
        else:
            lower = self.sample("factor", dist.LKJCholesky(size, self.number(2.0)))
            law = dist.MultivariateNormal(zero, scale_tril=self.unit * self.scale() * lower)
        self.observe(law, law.variance.sqrt())

    def angles(self) -> None:
        prior = dist.VonMises(self.number(3.0), 0.5)
        if self.variant > 2:
            prior = dist.Uniform(self.number(0.0), math.tau)
        angle = self.sample("angle", prior)
        mean = self.scale("amplitude") * (2 * self.x + angle).sin()
        self.observe(dist.Normal(mean, 1.0), mean)

    def masks(self) -> None:
        mean = self.level() + self.normal("slope", sd=self.unit) * self.x
        sd = self.unit * self.scale()
        with poutine.mask(mask=self.present):
            self.observe(dist.Normal(mean, sd), mean)

    def missing(self) -> None:
        mean, sd = self.level(), self.unit * self.scale()
        self.observe(
            dist.Normal(mean, sd), mean, obs_mask=None if self.data is None else self.present
        )

    def mixtures(self) -> None:
        share = self.sample("share", dist.Beta(self.number(3.0), 3.0))
        means = self.level() + self.unit * 3 * self.scale("gap") * self.number([0.0, 1.0])
        labels = dist.Categorical(torch.stack([share, 1 - share]))
        if self.variant < 3:
            law = dist.MixtureSameFamily(labels, dist.Normal(means, self.unit))
            return self.observe(law, law.mean)
        with pyro.plate("members", self.rows):
            mean = means[self.sample("label", labels)]
            self.sample("y", dist.Normal(mean, self.unit), obs=self.data)
        return None

    def rare(self) -> None:
        chance = self.normal("log chance", -17.0).exp()
        if self.data is None:  # Torch's own binomial sampler loses so small a chance in float32.
            self.sample("y", dist.Poisson(1e7 * chance).expand([self.rows]).to_event(1))
        else:
            self.observe(dist.Binomial(10**7, chance), 1e7 * chance)

    def branches(self) -> None:
        onset, x = self.normal("onset", sd=0.5), self.x
        mean = torch.where(x > onset, self.scale("size") * (x - onset) ** 1.5, 0.0)
        self.observe(dist.Normal(mean, 0.5), mean)

    def modes(self) -> None:
        if self.variant < 2:  # A peak, somewhere across a wide prior.
            place = (self.normal("place", self.zero, self.unit) - self.zero) / self.unit
            mean = 2 * (-(((self.x - place) / 0.2) ** 2)).exp()
            return self.observe(dist.Normal(mean, 0.3), mean)
        frequency = self.sample("frequency", dist.Uniform(self.number(0.5), 8.0))
        mean = (2 * frequency * self.x).sin()
        return self.observe(dist.Normal(mean, 0.2 if self.rows < 40 else 0.5), mean)


PARTS = ["regression", "hierarchy", "bounded", "dependent", "matrices", "angles", "masks"]
PARTS += ["missing", "mixtures", "rare", "branches", "modes", "funnel"]


def trial(seed: int) -> list[dict[str, Any]]:
    """Return a record for each part of the seed's model, with the ranks of its truths."""
    rng = np.random.default_rng(seed)
    dtype, odd = [torch.float32, torch.float64][rng.integers(2)], bool(rng.random() < 0.4)
    parts = [Part(kind, rng, dtype, odd) for kind in rng.choice(PARTS, rng.integers(1, 4), False)]

    def model() -> None:
        for part in parts:
            getattr(part, part.kind)()

    def run(values: dict[str, Tensor]) -> dict[str, Tensor]:
        nodes = poutine.trace(poutine.condition(model, values)).get_trace().nodes
        return {name: node["value"] for name, node in nodes.items() if node["type"] == "sample"}

    record = {"seed": seed, "traits": [str(dtype)[6:]] + ["odd scales"] * odd}
    with warnings.catch_warnings(), torch.random.fork_rng([]):
        warnings.simplefilter("ignore")
        torch.manual_seed(seed)
        truth = run({})
        for part in parts:
            part.data = truth.pop(f"{part.kind}: y")
            if part.kind in ("masks", "missing"):
                truth[f"{part.kind}: y_unobserved"] = part.data
                part.data = part.data.where(part.present, math.nan)
        with pyro.validation_enabled(False):
            truth, start = run(truth), time.process_time()
        try:
            fit = torchgb.infer.fit(model, seed=seed)
        except (ValueError, RuntimeError) as error:  # One model must not lose the others' records.
            return [
                record | {"part": p.kind, "converged": False, "said": str(error)} for p in parts
            ]
    record |= {"converged": fit.converged, "said": " ".join(fit.warnings)}
    record |= {"seconds": time.process_time() - start, "method": fit.info["method"]}
    own = [ranks(part, fit, truth, rng) if fit.converged else {} for part in parts]
    return [record | {"part": part.kind} | more for part, more in zip(parts, own, strict=True)]


def ranks(part: Part, fit: Any, truth: dict[str, Tensor], rng: Any) -> dict[str, Any]:
    """Rank one parameter that is picked at random, and the misfit. Ties are broken at random."""
    entries, misfit = [], f"{part.kind}: misfit"
    for name in (n for n in fit.draws if n.startswith(part.kind) and n[-3:] != ": y"):
        draws, true = fit.draws[name].flatten(0, 1).double(), truth[name].double()
        if name.endswith("angle"):
            draws, true = draws % math.tau, true % math.tau
        below, ties = ((draws < true).sum(0).flatten(), (draws == true).sum(0).flatten())
        own = (below + torch.tensor(rng.random(len(ties))) * (ties + 1)) / (len(draws) + 1)
        varies = (draws != draws[0]).any(0).flatten() | (not truth[name].is_floating_point())
        entries += [(name, float(rng.choice(own[varies])))] if varies.any() else []
    others = [entry for entry in entries if entry[0] != misfit]
    site, rank = others[rng.integers(len(others))]
    return {"site": site, "rank": rank, "misfit": dict(entries).get(misfit, np.nan)}


def report(records: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the converged fits' ranks: Kolmogorov's p, and the percentages in two tails."""
    groups = {"all": records} | dict(list(records.groupby("part")))
    groups |= dict(list(records.explode("traits").groupby("traits")))
    rows = {}
    for name, group in groups.items():
        fits, kept = group.drop_duplicates("seed"), group[group.converged]
        rows[name] = {"models": len(fits), "converged": 100 * fits.converged.mean()}
        for column in ("rank", "misfit"):
            own = kept[column].dropna()
            edge = 2 * np.minimum(own, 1 - own)
            rows[name] |= {f"{column} p": stats.kstest(own, "uniform").pvalue}
            rows[name] |= {f"{column} {n}%": 100 * (edge < n / 100).mean() for n in (5, 1)}
    return pd.DataFrame(rows).T.round(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1500)
    parser.add_argument("--first", type=int, default=100_000, help="seed")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--out", help="a JSON file for each part's record")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.models)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.processes, context, torch.set_num_threads, (1,)) as pool:
        records = pd.DataFrame([own for found in pool.map(trial, seeds) for own in found])
    if options.out:
        records.to_json(options.out, orient="records", lines=True)
    print(report(records).to_string())


if __name__ == "__main__":
    main()
