"""Small random Bayesian networks, and their posteriors by brute force.

Switches are coins, noisy copies and gates. Each Gaussian has a mean that is linear in the earlier
ones, and a switch moves its mean or narrows it. Given the switches, the posterior is Gaussian.
"""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats

GATES = {
    "or": lambda a, b: a + b - a * b,
    "and": lambda a, b: a * b,
    "xor": lambda a, b: a + b - 2 * a * b,
    "noisy": lambda a, b: 0.02 + 0.9 * a + 0.05 * b,
}


class Network:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.switches = [("coin", rng.uniform(0.1, 0.9)) for _ in range(2)]
        for count in range(2, rng.integers(2, 6)):
            gate = (str(rng.choice(list(GATES))), *rng.choice(count, 2, replace=False))
            self.switches.append(gate if rng.random() < 0.75 else ("coin", rng.uniform(0.1, 0.9)))
        count, self.latent = len(self.switches), int(rng.integers(0, 4))
        self.gaussians = []
        for at in range(self.latent + rng.integers(1, 3)):
            earlier, observed = min(at, self.latent), at >= self.latent
            weights = rng.normal(size=earlier) * (rng.random(earlier) < (0.8 if observed else 0.4))
            sds = rng.uniform(0.3, 3, 2) if observed else [rng.choice([0.001, 0.03, 1]), 2.0]
            shift = rng.choice([0, 2, 12]) * rng.choice([-1, 1])
            self.gaussians.append(
                (rng.integers(count), float(shift), rng.permutation(sds), weights)
            )
        self.data = None
        with pyro.poutine.seed(rng_seed=seed):
            self.data = self()[self.latent :]

    def chance(self, at, on):
        kind, *rest = self.switches[at]
        return rest[0] if kind == "coin" else GATES[kind](on[rest[0]], on[rest[1]])

    def __call__(self):
        on, values = [], []
        for at in range(len(self.switches)):
            on.append(pyro.sample(f"on{at}", dist.Bernoulli(self.chance(at, on))))
        for at, (switch, shift, sds, weights) in enumerate(self.gaussians):
            mean = shift * on[switch] + sum(
                float(w) * x for w, x in zip(weights, values, strict=False)
            )
            sd = float(sds[0]) * (1 - on[switch]) + float(sds[1]) * on[switch]
            seen = self.data[at - self.latent] if self.data and at >= self.latent else None
            values.append(pyro.sample(f"x{at}", dist.Normal(mean, sd), obs=seen))
        return values

    def moments(self):
        """Return the first four moments (4, sites) of the switches and the latent Gaussians."""
        size, n, data = len(self.gaussians), self.latent, np.array(self.data)
        log_weights, found = [], []
        for on in itertools.product([0, 1], repeat=len(self.switches)):
            chances = np.array([self.chance(at, on) for at in range(len(on))])
            if not (prior := np.where(on, chances, 1 - chances).prod()):
                continue
            links, shifts, noise = np.eye(size), np.zeros(size), np.zeros(size)
            for at, (switch, shift, sds, weights) in enumerate(self.gaussians):
                links[at, : len(weights)] -= weights
                shifts[at], noise[at] = shift * on[switch], sds[on[switch]]
            factor = np.linalg.inv(links)
            mean, cov = factor @ shifts, factor * noise**2 @ factor.T
            gain = np.linalg.solve(cov[n:, n:], cov[n:, :n]).T
            m = np.append(on, mean[:n] + gain @ (data - mean[n:]))
            v = np.append(np.zeros(len(on)), (cov[:n, :n] - gain @ cov[n:, :n]).diagonal())
            found.append([m, m**2 + v, m**3 + 3 * m * v, m**4 + 6 * m**2 * v + 3 * v**2])
            evidence = stats.multivariate_normal(mean[n:], cov[n:, n:]).logpdf(data)
            log_weights.append(np.log(prior) + evidence)
        return np.tensordot(torch.tensor(log_weights).softmax(0).numpy(), np.array(found), 1)

    def errors(self, fit):
        """Return how many standard errors the fit's worst mean or variance is off.

        The errors are those of 400 independent draws, the fewest that count as converged, or of as
        many as the chains show. A few draws from a rare state are allowed for.
        """
        first, second, third, fourth = self.moments()
        variance = np.maximum(second - first**2, 0)
        kurtosis = fourth - 4 * third * first + 6 * second * first**2 - 3 * first**4
        draws = torch.stack(list(fit.draws.values()), -1).double().numpy()
        count = min(np.nanmin([*fit.summary().ess, np.inf]), draws[..., 0].size) / 2
        reach = np.abs(draws - first).max((0, 1))
        found = draws.mean((0, 1)) - first, np.square(draws - first).mean((0, 1)) - variance
        errors = [
            np.sqrt(np.maximum(spread, 0) / count) + reach**power / count / 2 + 1e-6
            for power, spread in enumerate([variance, kurtosis - variance**2], 1)
        ]
        return np.abs(np.array(found) / errors).max()
