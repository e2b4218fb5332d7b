"""The whole tuned fit on the paper's design, against the paper's solver in plain torch.

That is blockwise proximal gradient with a line search and warm starts, on the same grids and with
the same early stop. It gets float32, hand-derived gradients, cached products, steps that may grow,
and the loosest tolerance at which its validation loss is within 0.002 of ours. A shared
machine's speed drifts, so our fit is timed both before and after each of its runs.
With --large: the peak memory for 200,000 sparse cells, 2,000 genes and 28 types.
"""

import argparse
import math
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from threadpoolctl import threadpool_limits
from torch import Tensor

import torchgb

sys.path.append(str(Path(__file__).parents[2]))
from scripts.simulations.binned import TYPES, Sample, Simulated, simulate

_REPEATS = 3


class Paper:
    def __init__(self, data: Simulated) -> None:
        bins = data.label_map.groupby(["dataset", "label"])["fine_type"].agg(list).to_dict()
        mean, sd = data.train.x.mean(0), data.train.x.std(0)

        def tensors(rows: Sample) -> tuple[Tensor, Tensor]:
            inside = np.array(
                [np.isin(TYPES, bins[at]) for at in zip(rows.dataset, rows.y, strict=True)]
            )
            return torch.tensor((rows.x - mean) / sd).float(), torch.tensor(inside).float()

        (self.x, self.inside), self.held = tensors(data.train), tensors(data.validation)
        z = torch.tensor(pd.get_dummies(data.train.dataset).to_numpy()).float()
        self.designs = [self.x, z, torch.ones(len(z), 1)]

    def loss(self, logits: Tensor, inside: Tensor) -> float:
        return -float((logits.softmax(1) * inside).sum(1).log().mean(dtype=torch.float64))

    def gradient(self, block: int, logits: Tensor) -> Tensor:
        p = logits.softmax(1)
        c = p * self.inside
        return self.designs[block].T @ (p - c / c.sum(1, keepdim=True)) / len(p)

    def solve(self, weights: list[Tensor], lam: float, rho: float, tolerance: float) -> Tensor:
        """Update beta, gamma and alpha in turn, and return the logits."""
        logits = sum(design @ part for design, part in zip(self.designs, weights, strict=True))
        loss, objective, steps = self.loss(logits, self.inside), math.inf, [1.0, 1.0, 1.0]
        for _ in range(10_000):
            for block in range(int(lam == math.inf), 3):
                gradient, old = self.gradient(block, logits), weights[block]
                step = 1.5 * steps[block]
                for _ in range(30):
                    new = old - step * gradient
                    if block == 0:
                        new *= (1 - step * lam / new.norm(dim=1, keepdim=True)).relu()
                    new /= 1 + step * rho * (block == 1)
                    move = new - old
                    tried = logits + self.designs[block] @ move
                    found = self.loss(tried, self.inside)
                    if found <= loss + float(((gradient + move / (2 * step)) * move).sum()) + 1e-8:
                        break
                    step /= 2
                weights[block], logits, loss, steps[block] = new, tried, found, min(step, 1e3)
            penalty = (
                min(lam, 1) * weights[0].norm(dim=1).sum() + rho / 2 * weights[1].square().sum()
            )
            objective, before = loss + float(penalty), objective
            if before - objective < tolerance * objective:
                break
        return logits

    def tune(self, rho_max: float, tolerance: float) -> float:
        best = math.inf
        for rho in np.geomspace(rho_max, 1e-4 * rho_max, 5):
            weights, lowest = [torch.zeros(d.shape[1], len(TYPES)) for d in self.designs], math.inf
            top = self.gradient(0, self.solve(weights, math.inf, rho, tolerance)).norm(dim=1).max()
            for at, lam in enumerate(np.geomspace(float(top), 1e-4 * float(top), 25)):
                self.solve(weights, lam, rho, tolerance)
                loss = self.loss(self.held[0] @ weights[0] + weights[2], self.held[1])
                lowest = min(lowest, loss)
                if at >= 25 / 4 and loss > 1.01 * lowest:
                    break
            best = min(best, lowest)
        return best


def race() -> None:
    data, small = simulate(np.random.default_rng(0)), simulate(np.random.default_rng(0), 30, 20)
    torchgb.BinnedClassifier(small.label_map, n_lam=2).fit(*small.train)  # Compiles, off the clock.
    fitted = torchgb.BinnedClassifier(data.label_map)

    def ours() -> float:
        start = time.perf_counter()
        for _ in range(_REPEATS):
            fitted.fit(*data.train, validation=data.validation)
        return (time.perf_counter() - start) / _REPEATS

    after, paper, loss = ours(), Paper(data), fitted.result_.info["validation_loss"]
    print(f"torchgb: {len(fitted.path_)} fits, validation loss {loss:.4f}", flush=True)
    for tolerance in (1e-4, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7):
        start = time.perf_counter()
        found, spent = paper.tune(fitted.rho_max_, tolerance), time.perf_counter() - start
        before, after = after, ours()
        own = (before + after) / 2
        times = f"{spent:.1f} s against {own:.1f} s, {spent / own:.1f}x"
        print(f"paper, to {tolerance:g}: {found:.4f} in {times}", flush=True)
        if abs(found - loss) < 0.002:
            break


def large() -> None:
    rng, blocks = np.random.default_rng(0), []
    chances = (
        0.08
        * rng.gamma(0.7, 1 / 0.7, 2000)
        * np.exp(rng.normal(size=(28, 2000)) * (rng.random(2000) < 0.1))
    )
    types, datasets = rng.integers(28, size=200_000), rng.integers(4, size=200_000)
    for part in np.split(types, 200):
        block = sparse.csr_matrix(rng.poisson(chances[part]).astype(np.float32))
        blocks.append(block.log1p())
    x = sparse.vstack(blocks, "csr")
    del blocks
    pairs = [(d, t // 2**d, t) for d in range(4) for t in range(28)]
    classifier = torchgb.BinnedClassifier(
        pd.DataFrame(pairs, columns=["dataset", "label", "fine_type"])
    )
    start = time.perf_counter()
    classifier.fit(x, types // 2**datasets, datasets)
    spent, accuracy = time.perf_counter() - start, (classifier.predict(x) == types).mean()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{x.nnz:,} non-zeros: {spent:.0f} s, peak {peak:.2f} GiB, accuracy {accuracy:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--large", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    threadpool_limits(options.threads)
    warnings.simplefilter("ignore", torchgb.FitWarning)
    large() if options.large else race()


if __name__ == "__main__":
    main()
