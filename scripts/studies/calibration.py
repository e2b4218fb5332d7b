"""Coverage of 95% intervals for each regression coefficient, calibrated and at eta = 1.

Each data set has an intercept, a Gaussian, a uniform and a binary column. The noise grows with the
uniform column, so no single eta suits every coefficient. The fits at eta = 1 are there for
comparison, and use the Laplace approximation to save time.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from scipy import stats

import torchgb
from torchgb import losses

BETA = np.array([0.5, 0.3, -0.4, 0.2])
NAMES = ["intercept", "gaussian", "uniform", "binary"]
LEVEL = 0.75

Noise = Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]


def t_errors(rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return mean + scale * (rng.standard_t(3, len(mean)) - stats.t.ppf(LEVEL, 3))


def counts(rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return rng.poisson(np.exp(mean) * rng.gamma(1 / scale, scale))


def normal_errors(rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return mean + scale * rng.normal(size=len(mean))


PROBLEMS: dict[str, tuple[torch.nn.Module, Noise]] = {
    "quantile": (losses.Quantile(LEVEL), t_errors),
    "poisson": (losses.QuasiLikelihood("poisson"), counts),
    "squared": (losses.Squared(), normal_errors),
}


def simulate(rng: np.random.Generator, respond: Noise, n: int) -> tuple[np.ndarray, np.ndarray]:
    x = np.c_[np.ones(n), rng.normal(size=n), rng.uniform(-1, 1, n), rng.random(n) < 0.3]
    return x, respond(rng, x @ BETA, 0.5 + 4 * x[:, 2] ** 2)


def study(problem: str, options: argparse.Namespace) -> pd.DataFrame:
    loss, respond = PROBLEMS[problem]
    prior = {"beta": dist.Normal(0.0, 10.0).expand([len(BETA)]).to_event(1)}
    posterior = torchgb.GibbsPosterior(lambda params, x, y: loss(x @ params["beta"], y), prior)
    # Many short chains give about 1,000 effective draws in the least time.
    settings = {"chains": 32, "draws": 30, "warmup": 30, "max_thin": 1}
    records = []
    for seed in range(options.repeats):
        x, y = simulate(np.random.default_rng(seed), respond, options.rows)
        for eta, method in ((options.eta, options.method), (1.0, "laplace")):
            fit = posterior.fit(x, y, eta=eta, method=method, seed=seed, **settings)
            table = fit.summary()
            record = dict(zip(NAMES, (table.lower <= BETA) & (table.upper >= BETA), strict=True))
            record |= {"width": (table.upper - table.lower).mean(), "mean eta": fit.eta}
            records.append(record | {"problem": problem, "eta": str(eta), "ess": table.ess.min()})
    return pd.DataFrame(records).groupby(["problem", "eta"], sort=False).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--repeats", type=int, default=300)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--method", default="nuts")
    parser.add_argument("--eta", default="calibrate")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchgb.ConvergenceWarning)
    for problem in options.problems:
        print(study(problem, options).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
