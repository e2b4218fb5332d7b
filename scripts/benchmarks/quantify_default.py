"""The time of a default fit over that of the paper's model, `whole_score=False`."""

import argparse
import statistics
import time
import warnings

import numpy as np
import torch
from scipy.special import softmax

import torchgb

# Classes, unlabelled rows and labelled rows.
SIZES = [(2, 1000, 100), (2, 1_000_000, 1000), (5, 1000, 300), (5, 100_000, 5000)]
SIZES += [(10, 500, 1000), (26, 500, 100), (26, 500, 1000)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    warnings.simplefilter("ignore", torchgb.FitWarning)

    print("classes unlabelled labelled  paper, s  default, s  ratio")
    for classes, rows, labels in SIZES:
        rng = np.random.default_rng(0)
        hidden = rng.choice(classes, rows, p=rng.dirichlet(np.full(classes, 2)))
        truths = hidden, np.arange(labels) % classes
        signals = (
            2.5 * np.eye(classes)[y] + rng.standard_normal((len(y), classes)) for y in truths
        )
        data = *(softmax(2.5 * signal, 1) for signal in signals), truths[1]
        times: dict[bool, list[float]] = {False: [], True: []}
        for seed in range(1 + options.repeats):
            for whole_score, own in times.items():
                start = time.perf_counter()
                torchgb.quantify(*data, whole_score=whole_score, seed=seed, progress=False)
                own.append(time.perf_counter() - start)
        paper, default = (
            statistics.median(own[1:]) for own in times.values()
        )  # The first compiles.
        print(
            f"{classes:7} {rows:10,} {labels:8,}",
            f"{paper:9.2f} {default:11.2f}",
            f"{default / paper:6.2f}",
        )


if __name__ == "__main__":
    main()
