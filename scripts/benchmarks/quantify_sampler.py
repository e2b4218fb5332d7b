"""Effective draws per second of `quantify`, against NumPyro's NUTS on the same posterior.

Both run 4 chains with 500 warm-up iterations in float64, on the same cores. Warm-up is timed and
compilation is not. torchgb's time is the whole call: reading N rows, calibration, sampling and
diagnostics. NumPyro starts from the sufficient statistics and the calibrated eta, and is credited
with the better of a diagonal and a dense mass matrix. Needs `pip install ".[benchmark]"`.
"""

import argparse
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[2]))


CHAINS, WARMUP, DRAWS = 4, 500, 5000


def numpyro_sampler(data: Any, eta: float, dense: bool) -> tuple[Callable[[int], Any], float]:
    """Return a compiled function from a seed to prevalence draws, and the seconds it took."""
    import jax
    import jax.numpy as jnp
    import numpy as np
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    sums, table = data.unlabeled.sum(0), np.eye(5)[data.labels].T @ data.labeled
    mixture = np.stack([np.full(5, 0.5), np.ones(5), 1 + 10 * data.unlabeled.mean(0)])

    def model() -> None:
        shares = dist.MixtureSameFamily(dist.Categorical(jnp.ones(3) / 3), dist.Dirichlet(mixture))
        p = numpyro.sample("p", shares)
        matrix = numpyro.sample("M", dist.Dirichlet(np.eye(5) + 0.2 + eta * table).to_event(1))
        numpyro.factor("loss", eta * sums @ jnp.log(p @ matrix))

    def keys(seed: int) -> Any:
        return jax.random.split(jax.random.PRNGKey(seed), CHAINS)

    begun = time.perf_counter()
    info = initialize_model(keys(0), model, init_strategy=numpyro.infer.init_to_median)
    start, step = hmc(info.potential_fn)

    def chain(key: Any, position: Any) -> Any:
        def advance(state: Any, _: None) -> tuple[Any, Any]:
            state = step(state)
            return state, state.z["p"]

        state = start(position, WARMUP, dense_mass=dense, rng_key=key)
        free = jax.lax.scan(advance, state, length=WARMUP + DRAWS)[1][WARMUP:]
        return dist.biject_to(dist.constraints.simplex)(free)

    compiled = jax.pmap(chain).lower(keys(0), info.param_info.z).compile()
    return lambda seed: np.asarray(
        compiled(keys(seed), info.param_info.z)
    ), time.perf_counter() - begun


def measure(name: str, sample: Callable[[int], Any], compile_s: float, repeats: int) -> dict:
    """Time `sample(seed)`, and report the median run with the first class's mean and sd."""
    from torchgb.core.diagnostics import ess_and_r_hat

    runs = []
    for seed in range(repeats):
        begun = time.perf_counter()
        draws = sample(seed)
        seconds = time.perf_counter() - begun
        ess, r_hat = ess_and_r_hat(draws)
        run = {"sampler": name, "compile s": compile_s, "run s": seconds, "min ESS": ess.min()}
        run |= {"ESS/s": ess.min() / seconds, "max R-hat": r_hat.max()}
        runs.append(run | {"mean": draws[..., 0].mean(), "sd": draws[..., 0].std()})
    return sorted(runs, key=lambda run: run["ESS/s"])[repeats // 2]


def compare(rows: int, repeats: int) -> None:
    import pandas as pd

    import torchgb
    from scripts.simulations.quantification import simulate

    data = simulate(unlabeled=rows)

    def ours(seed: int) -> Any:
        fit = torchgb.quantify(*data, whole_score=False, draws=DRAWS, seed=seed, progress=False)
        return fit.draws["prevalence"].numpy()

    warnings.simplefilter("ignore", torchgb.FitWarning)
    begun = time.perf_counter()
    eta = torchgb.quantify(*data, draws=10, warmup=30, progress=False).eta
    results = [measure("torchgb", ours, time.perf_counter() - begun, repeats)]
    for dense in (False, True):
        name = f"NumPyro, {'dense' if dense else 'diagonal'}"
        results.append(measure(name, *numpyro_sampler(data, eta, dense), repeats))
    ratio = results[0]["ESS/s"] / max(result["ESS/s"] for result in results[1:])
    print(f"N = {rows:,}, n = 300: {ratio:.1f}x")
    print(pd.DataFrame(results).round(3).to_string(index=False), end="\n\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.threads])
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

    with tempfile.TemporaryDirectory() as empty:
        os.environ["NUMBA_CACHE_DIR"] = empty  # So that the first call does compile.
        import numpyro
        import torch

        numpyro.set_host_device_count(CHAINS)
        numpyro.enable_x64()
        torch.set_num_threads(options.threads)
        for rows in (1_000, 1_000_000):
            compare(rows, options.repeats)


if __name__ == "__main__":
    main()
