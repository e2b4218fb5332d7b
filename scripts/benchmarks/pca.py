"""A calibrated PCA at n = p = 100 and J = 5, against the paper's algorithms as NumPy loops.

Both take 1,000 bootstraps and 1,000 draws. The baseline is spared where it can be: it starts each
eta near its answer, steps as radii go (eta^-1/2), calibrates on 300 draws, and stops within 3%.
Then comes the peak memory of a fit with n = 200 and p = 20,000, saved and summarised.
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy import linalg, optimize
from threadpoolctl import threadpool_limits

import torchgb

sys.path.append(str(Path(__file__).parents[2]))
from scripts.simulations.pca import simulate

COMPONENTS = 5


def bingham(rng: np.random.Generator, matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    gaps, q = values[-1] - values, len(values)
    b = optimize.brentq(lambda b: (1 / (b + 2 * gaps)).sum() - 1, 0.5, q + 1)
    precision = 1 + 2 * gaps / b
    while True:
        x = rng.normal(size=q) / np.sqrt(precision)
        x /= np.linalg.norm(x)
        log_chance = -gaps @ x**2 + q / 2 * np.log(precision @ x**2 * b / q) + (q - b) / 2
        if np.log(rng.random()) < log_chance:
            return vectors @ x


def algorithm_1(rng: np.random.Generator, scatter: np.ndarray, eta: np.ndarray) -> np.ndarray:
    frame = np.empty((len(scatter), 0))
    for j, rate in enumerate(eta):
        null = np.linalg.qr(frame, "complete")[0][:, j:]
        frame = np.column_stack([frame, null @ bingham(rng, rate * null.T @ scatter @ null)])
    return frame


def baseline(x: np.ndarray) -> np.ndarray:
    rng, x = np.random.default_rng(0), x - x.mean(0)
    scatter = x.T @ x
    values, vectors = np.linalg.eigh(scatter)
    estimate = vectors[:, : -COMPONENTS - 1 : -1]

    def radii(frames: list[np.ndarray]) -> np.ndarray:
        turned = [f @ linalg.orthogonal_procrustes(f, estimate)[0] for f in frames]
        return np.quantile(np.arccos((np.array(turned) * estimate).sum(1)), 0.95, axis=0)

    parts = (x[rng.integers(len(x), size=len(x))] for _ in range(1000))
    wanted = radii([np.linalg.eigh(np.cov(part.T))[1][:, -COMPONENTS:] for part in parts])
    eta = np.full(COMPONENTS, len(x) / (2 * values[:-COMPONENTS].mean()))
    for j in range(COMPONENTS):  # Algorithm 2.
        for _ in range(20):
            ratio = radii([algorithm_1(rng, scatter, eta) for _ in range(300)])[j] / wanted[j]
            eta[j] *= ratio**2
            if abs(ratio - 1) < 0.03:
                break
    return radii([algorithm_1(rng, scatter, eta) for _ in range(1000)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    threads, rng = parser.parse_args().threads, np.random.default_rng(0)
    torch.set_num_threads(threads)
    threadpool_limits(threads)
    warnings.simplefilter("ignore", torchgb.FitWarning)
    x, seconds = simulate(rng, 100, 100), []
    torchgb.pca(x[:9, :9], eta=1, draws=10)  # Imports are off the clock.
    for name, fit in {
        "torchgb": lambda: torchgb.pca(
            x, COMPONENTS, scale=False, align="procrustes", seed=0
        ).radius.numpy(),
        "NumPy loops": lambda: baseline(x),
    }.items():
        start = time.perf_counter()
        radii = fit()
        seconds.append(time.perf_counter() - start)
        print(f"{name}: {seconds[-1]:.2f} s, radii {radii.round(3)}", flush=True)
    print(f"{seconds[1] / seconds[0]:.1f}x")

    wide = rng.normal(size=(200, 20_000))
    wide += rng.normal(size=(200, 5)) * [1, 0.7, 0.5, 0.35, 0.25] @ rng.normal(size=(5, 20_000))
    start = time.perf_counter()
    result = torchgb.pca(wide, COMPONENTS, seed=0)
    spent = time.perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        result.save(f"{folder}/fit.safetensors")
    result.loadings()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"n = 200, p = 20,000 in float64: {spent:.0f} s, peak {peak:.2f} GiB")


if __name__ == "__main__":
    main()
