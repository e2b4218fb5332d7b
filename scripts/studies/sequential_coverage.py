"""Coverage of a mean and a variance (Table 1 of Winter, Melikechi and Dunson), and of `glm`.

The sequential posterior is calibrated on each data set alone. The joint one, as in the paper, gets
the single eta at which its variance intervals cover 95% of all the data sets.
"""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from scipy import optimize, special, stats

import torchgb

sys.path.append(str(Path(__file__).parents[2]))
from scripts.simulations.glm import TRIALS, simulate

LAWS = {
    "normal": stats.norm(),
    "t5": stats.t(5),
    "skew-normal": stats.skewnorm(1),
    "Gumbel": stats.gumbel_r(),
}


def variance_given_mean(earlier: dict, eta: float, x: torch.Tensor) -> dict:
    centre = (x.var(correction=0) + (x.mean() - earlier["mean"]) ** 2).numpy()
    sd = (len(x) * eta) ** -0.5
    share = torch.rand(len(centre), dtype=x.dtype).clamp(min=1e-16).numpy()
    return {"variance": centre - sd * special.ndtri(share * special.ndtr(centre / sd))}


POSTERIOR = torchgb.SequentialPosterior(
    [
        torchgb.Stage(
            lambda p, x: (x - p["mean"]) ** 2 / 2,
            {"mean": dist.Normal(0.0, 1e3)},
            conditional=lambda _, eta, x: {"mean": dist.Normal(x.mean(), (len(x) * eta) ** -0.5)},
        ),
        torchgb.Stage(
            lambda p, x: (p["variance"] - (x - p["mean"]) ** 2) ** 2 / 2,
            {"variance": dist.HalfNormal(1e3)},
            conditional=variance_given_mean,
        ),
    ]
)


def joint_coverage(samples: np.ndarray, law: Any) -> np.ndarray:
    """By quadrature over the mean. Given that, the variance is Gaussian."""
    grid, count = law.mean() + np.linspace(-2, 3, 4001), samples.shape[1]
    m = [(samples**power).mean(1, keepdims=True) for power in range(5)]
    second = m[2] - 2 * grid * m[1] + grid**2
    fourth = sum(special.comb(4, k) * m[k] * (-grid) ** (4 - k) for k in range(5))

    def coverage(log_eta: float) -> np.ndarray:
        rate = count * np.exp(log_eta)
        mass = special.softmax(-rate / 2 * (second + fourth - second**2), 1)
        below = grid < law.mean(), special.ndtr((law.var() - second) * rate**0.5)
        return np.array([(abs((mass * part).sum(1) - 0.5) < 0.475).mean() for part in below])

    return coverage(optimize.bisect(lambda at: coverage(at)[1] - 0.9501, -9, 3, xtol=1e-3))


def holds(table: Any, truth: np.ndarray) -> np.ndarray:
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    sets, rng = parser.parse_args().sets, np.random.default_rng(0)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchgb.FitWarning)
    for name, law in LAWS.items():
        samples, truth = law.rvs((sets, 1000), random_state=rng), np.array(law.stats())
        hits = [
            holds(POSTERIOR.fit(x, eta="calibrate", replicates=500, seed=seed).summary(), truth)
            for seed, x in enumerate(samples)
        ]
        # The joint posterior's eta rests on the wildest 5% of the data sets, so it needs many more.
        more = law.rvs((4 * sets, 1000), random_state=np.random.default_rng(1))
        joint = joint_coverage(np.vstack([samples, more]), law)
        print(f"{name}: (mean, variance) sequential {np.mean(hits, 0)}, joint {joint}", flush=True)
    for family in ("gaussian", "poisson", "binomial"):
        hits = []
        for seed in range(sets // 2):
            x, y, group, theta = simulate(rng, family)
            trials = np.full(len(y), TRIALS) if family == "binomial" else None
            fit = torchgb.glm(x, y, group, family=family, trials=trials, seed=seed)
            hits.append(holds(fit.summary("group"), theta.ravel()).reshape(theta.shape))
        print(f"glm, {family}: groups' coefficients {np.mean(hits, (0, 1)).round(3)}", flush=True)


if __name__ == "__main__":
    main()
