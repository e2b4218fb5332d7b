"""Seconds to reach an ELBO of -0.506 a vote on the RTE crowd labels, and the cost of many votes.

Pyro's TraceGraph_ELBO has a decaying baseline and Adam, and is credited with the best of several
numbers of vectorised particles and step sizes. It and the black box run the same plain model. The
ELBO is checked off the clock, from the same 200 draws' noise. Set-up is on the clock.
"""

import argparse
import math
import resource
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torchgb

GOAL = -0.506
TUNINGS = [(32, 0.1), (8, 0.1), (32, 0.05), (16, 0.2)]  # The most promising in short trials.
PRIOR = 1 + 4 * torch.eye(2)

Runner = tuple[Callable[[], object], Callable[[], Tensor]]  # A step, and the probabilities.


def log_beta(concentration: Tensor) -> Tensor:
    return concentration.lgamma().sum(-1) - concentration.sum(-1).lgamma()


class RTE:
    def __init__(self, path: Path) -> None:
        self.task, self.worker, self.label = torch.tensor(pd.read_csv(path).to_numpy()).T
        self.tasks, self.workers = int(self.task.max()) + 1, int(self.worker.max()) + 1
        self.cell = 4 * self.worker + self.label
        self.noise = torch.rand(200, self.tasks, generator=torch.Generator().manual_seed(0))

    def log_votes(self, z: Tensor) -> Tensor:
        where = self.cell + 2 * z[..., self.task]
        empty = torch.zeros(*z.shape[:-1], 4 * self.workers)
        counts = empty.scatter_add(-1, where, torch.ones(1).expand(where.shape))
        return (log_beta(counts.unflatten(-1, (-1, 2, 2)) + PRIOR) - log_beta(PRIOR)).sum((-1, -2))

    def model(self) -> None:
        with pyro.plate("tasks", self.tasks):
            z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        pyro.factor("votes", self.log_votes(z)[..., None] if z.ndim > 1 else self.log_votes(z))

    def elbo(self, q: Tensor) -> float:
        entropy = torch.special.entr(q).sum() - self.tasks * math.log(2)
        return float(self.log_votes((self.noise < q[:, 1]).long()).mean() + entropy) / len(
            self.task
        )

    def trace_graph(self, rate: float, particles: int, seed: int) -> Runner:
        def guide() -> None:
            logits = pyro.param("logits", torch.zeros(self.tasks, 2))
            marks = {"baseline": {"use_decaying_avg_baseline": True, "baseline_beta": 0.7}}
            with pyro.plate("tasks", self.tasks):
                pyro.sample("z", dist.Categorical(logits=logits), infer=marks)

        pyro.clear_param_store()
        pyro.set_rng_seed(seed)
        loss = pyro.infer.TraceGraph_ELBO(particles, 1, vectorize_particles=True)
        svi = pyro.infer.SVI(self.model, guide, pyro.optim.Adam({"lr": rate}), loss)
        return svi.step, lambda: pyro.param("logits").detach().softmax(-1)

    def msng(self, built_in: bool, seed: int) -> Runner:
        model: Callable = self.model
        if built_in:
            model = torchgb.models.Annotation(self.task, self.worker, self.label, PRIOR, [1, 1])
        msng = torchgb.infer.MSNG(model, seed=seed)
        return msng.step, lambda: msng.probabilities("z")

    def seconds(self, start: Callable[[], Runner], limit: float) -> tuple[float, int]:
        begun = time.perf_counter()
        step, probabilities = start()
        spent, steps = time.perf_counter() - begun, 0
        while spent < limit:
            begun, count = time.perf_counter(), 1 + steps // 30
            for _ in range(count):
                step()
            spent, steps = spent + time.perf_counter() - begun, steps + count
            if self.elbo(probabilities()) >= GOAL:
                return spent, steps
        return math.inf, steps


def race(problem: RTE, limit: float) -> None:
    pyro.enable_validation(False)
    best = limit
    for particles, rate in TUNINGS:
        spent, steps = problem.seconds(
            lambda r=rate, p=particles: problem.trace_graph(r, p, 0), best
        )
        print(
            f"TraceGraph, {particles} particles, rate {rate}: {spent:.1f} s, {steps} steps",
            flush=True,
        )
        best = min(best, spent)
    for built_in in (False, True):
        runs = [
            problem.seconds(lambda b=built_in, s=s: problem.msng(b, s), limit) for s in range(5)
        ]
        spent, steps = map(statistics.median, zip(*runs, strict=True))
        name = "built in" if built_in else "black box"
        ratio = f"{'over ' * (best == limit)}{best / spent:.0f}x"
        print(
            f"MSNG, {name}: {spent:.3f} s, {steps} steps: {ratio}",
            flush=True,
        )


def scale() -> None:
    for count in (10**4, 10**5, 10**6):
        rng = np.random.default_rng(0)
        task, worker = np.arange(count) // 10, rng.integers(count // 100, size=count)
        right = rng.random(count) < rng.uniform(0.4, 0.9, count // 100)[worker]
        label = np.where(right, task % 4, rng.integers(4, size=count))
        votes = pd.DataFrame({"task": task, "worker": worker, "label": label})
        begun = time.perf_counter()
        fit = torchgb.aggregate_labels(votes, prior=(5, 1), seed=0, progress=False)
        spent, peak = (
            time.perf_counter() - begun,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        )
        accuracy = (fit.labels == fit.labels.index % 4).mean()
        print(f"{count:9,} votes: {spent:.1f} s, {peak / 2**20:.2f} GiB, accuracy {accuracy:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "votes", type=Path, nargs="?", help="rte_labels.csv. Without it, many votes"
    )
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--limit", type=float, default=120, help="seconds for one attempt")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    if options.votes:
        race(RTE(options.votes), options.limit)
    else:
        scale()


if __name__ == "__main__":
    main()
