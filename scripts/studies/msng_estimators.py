"""Every estimator's ELBO against iterations and seconds, on two networks with learned weights.

A noisy-OR network learns from postings' words, and a sigmoid network from scikit-learn's digits.
Each estimator then infers the units of 100 held-out rows, from the prior, with 10 samples a step.
Those with a free step size get the best of three. Concrete gets the best of three temperatures too.
"""

import argparse
import itertools
import time
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor

from torchgb import models
from torchgb.infer import MSNG

STEPS = [{"step_size": size} for size in (0.1, 0.5, 2.5)]
GRIDS: dict[str, list[dict]] = {name: [{}] for name in ("msng", "scavi", "auxiliary")}
GRIDS |= dict.fromkeys(("sng", "sng-cv", "reinforce", "reinforce-cv"), STEPS)
GRIDS["concrete"] = [
    step | {"temperature": t} for step, t in itertools.product(STEPS, (0.1, 0.5, 2))
]


def curve(model: Any, x: Tensor, steps: int, **options: Any) -> pd.DataFrame:
    msng = MSNG(model, samples=10, train_model=False, seed=0, **options)
    msng.evaluate_loss(x, samples=1)  # Set-up is left out.
    rows, spent = [], 0.0
    for step in range(1, steps + 1):
        begun = time.perf_counter()
        loss = msng.step(x)
        spent += time.perf_counter() - begun
        rows.append({"iteration": step, "seconds": spent, "elbo": -loss / len(x)})
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("documents", type=Path, help="a CSV of a group and 100 binary words")
    parser.add_argument("picture", type=Path)
    parser.add_argument("--steps", type=int, default=100)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    words = torch.tensor(pd.read_csv(options.documents).iloc[:, 1:].to_numpy()).float()
    pixels = torch.tensor(load_digits().data > 8).float()
    cases = {
        "noisy-OR, newsgroups": (models.NoisyOrNetwork((4, 16, 100)), words),
        "sigmoid, digits": (models.SigmoidBeliefNetwork((8, 24, 64)), pixels),
    }

    figure = Figure((10, 7), dpi=110, layout="constrained")
    for (title, (model, data)), pair in zip(
        cases.items(), figure.subplots(2, 2, sharey="row"), strict=True
    ):
        training, held = data[torch.randperm(len(data))[:1100]].split(1000)
        learner = MSNG(model, samples=1, blocks=4, seed=0)
        for _ in range(300):
            learner.step(training)
        finals, lowest = {}, 0.0
        for name, grid in GRIDS.items():
            curves = [
                curve(model, held, options.steps, estimator=name, **setting) for setting in grid
            ]
            best = max(curves, key=lambda table: table["elbo"].tail(10).mean())
            finals[name] = round(float(best["elbo"].tail(10).mean()), 2)
            lowest = min(lowest, best["elbo"][1:].min())  # A wild first step would flatten all.
            for axes, clock in zip(pair, ("iteration", "seconds"), strict=True):
                axes.plot(
                    best[clock], best["elbo"], label=name, linewidth=2.5 if name == "msng" else 1.2
                )
                axes.set(xscale="log", xlabel=clock, title=title)
        pair[0].set(ylabel="ELBO per row", ylim=(lowest - 1, max(finals.values()) + 1))
        print(title, finals, flush=True)
    figure.legend(*pair[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.savefig(options.picture)


if __name__ == "__main__":
    main()
