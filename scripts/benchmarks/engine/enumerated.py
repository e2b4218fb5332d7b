"""Models with discrete sites, beside NumPyro and Pyro with enumeration.

The figure is the effective draws per second of the slowest continuous parameter, for the first call
in a fresh process. Only torchgb also draws the discrete sites. NumPyro has a chain on each core, a
scan, and the better of its mass matrices. Pyro has its traced potential, since the eager one
takes over a quarter of an hour on the chain. It runs one chain, and is credited with twice that.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import peers

MODELS = ["low_dim_gauss_mix", "hmm_example"]
LIMIT = 150  # Seconds for one run.
SITES = ["mu", "sigma", "theta", "theta1", "theta2"]


def pyro_model(name: str, y: Any) -> None:
    import pyro
    import pyro.distributions as dist
    import torch

    def ordered(support: Any, loc: list[float], scale: float) -> Any:
        mu = pyro.sample("mu", dist.ImproperUniform(support, (), (2,)))
        pyro.factor("mu_prior", dist.Normal(y.new_tensor(loc), scale).log_prob(mu).sum())
        return mu

    marks = {"enumerate": "parallel"}
    if name == "low_dim_gauss_mix":
        mu = ordered(dist.constraints.ordered_vector, [0.0, 0.0], 2.0)
        sigma = pyro.sample("sigma", dist.HalfNormal(y.new_full((2,), 2.0)).to_event(1))
        theta = pyro.sample("theta", dist.Beta(y.new_tensor(5.0), 5.0))
        with pyro.plate("rows", len(y)):
            z = pyro.sample("z", dist.Categorical(torch.stack([theta, 1 - theta])), infer=marks)
            pyro.sample("y", dist.Normal(mu[z], sigma[z]), obs=y)
        return
    flat = dist.Dirichlet(y.new_ones(2))
    moves = torch.stack([pyro.sample("theta1", flat), pyro.sample("theta2", flat)])
    mu, chances = ordered(dist.constraints.positive_ordered_vector, [3.0, 10.0], 1.0), flat.mean
    for t in pyro.markov(range(len(y))):
        z = pyro.sample(f"z{t}", dist.Categorical(chances), infer=marks)
        pyro.sample(f"y{t}", dist.Normal(mu[z], 1.0), obs=y[t])
        chances = moves[z]


def numpyro_model(name: str, y: Any) -> None:
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.contrib.control_flow import scan

    def ordered(support: Any, loc: list[float], scale: float) -> Any:
        mu = numpyro.sample("mu", dist.ImproperUniform(support, (), (2,)))
        numpyro.factor("mu_prior", dist.Normal(jnp.array(loc), scale).log_prob(mu).sum())
        return mu

    marks = {"enumerate": "parallel"}
    if name == "low_dim_gauss_mix":
        mu = ordered(dist.constraints.ordered_vector, [0.0, 0.0], 2.0)
        sigma = numpyro.sample("sigma", dist.HalfNormal(2.0).expand([2]).to_event(1))
        theta = numpyro.sample("theta", dist.Beta(5.0, 5.0))
        with numpyro.plate("rows", len(y)):
            z = numpyro.sample("z", dist.Categorical(jnp.stack([theta, 1 - theta])), infer=marks)
            numpyro.sample("y", dist.Normal(mu[z], sigma[z]), obs=y)
        return
    rows = [numpyro.sample(site, dist.Dirichlet(jnp.ones(2))) for site in ("theta1", "theta2")]
    moves = jnp.stack([*rows, jnp.full(2, 0.5)])
    mu = ordered(dist.constraints.positive_ordered_vector, [3.0, 10.0], 1.0)

    def step(state: Any, value: Any) -> tuple:
        z = numpyro.sample("z", dist.Categorical(moves[state]), infer=dict(marks))
        numpyro.sample("y", dist.Normal(mu[z], 1.0), obs=value)
        return z, None

    scan(step, 2, jnp.asarray(y))


def run(tool: str, option: str, name: str, path: str) -> None:
    """Time one call, in this process."""
    warnings.simplefilter("ignore")
    y = np.load(path)["arr_0"]
    if tool == "numpyro":
        os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"
        os.environ["JAX_ENABLE_X64"] = "1"
        import jax
        import numpyro.contrib.funsor
        import numpyro.infer
    else:
        import pyro.infer.autoguide
        import torch

        import torchgb.infer.density.evaluation.compiled
        import torchgb.infer.fitting

    def sample(seed: int) -> dict[str, Any]:
        if tool == "torchgb":
            fit = torchgb.infer.fit(pyro_model, name, y, seed=seed, progress=False)
            assert fit.converged and fit.info["backend"] == "compiled"
            return fit.draws
        if tool == "pyro":
            start = {"mu": torch.from_numpy(np.quantile(y, [0.05, 0.95]))}
            kernel = pyro.infer.NUTS(
                pyro_model,
                max_plate_nesting=1,
                init_strategy=pyro.infer.autoguide.init_to_value(values=start),
                jit_compile=True,
                ignore_jit_warnings=True,
            )
            mcmc = pyro.infer.MCMC(kernel, 1000, 200, disable_progbar=True)
            with pyro.validation_enabled(False):
                mcmc.run(name, torch.from_numpy(y))
        else:
            kernel = numpyro.infer.NUTS(lambda: numpyro_model(name, y), dense_mass=option == "1")
            sizes = {"num_warmup": 500, "num_samples": peers.DRAWS // 2, "num_chains": 2}
            mcmc = numpyro.infer.MCMC(kernel, progress_bar=False, **sizes)
            mcmc.run(jax.random.PRNGKey(seed))
        return mcmc.get_samples(group_by_chain=True)

    peers.timed(lambda: lambda seed: {n: v for n, v in sample(seed).items() if n in SITES}, 0, path)


def measure(python: str, tool: str, option: int, name: str, y: np.ndarray) -> tuple[float, float]:
    """Return the effective draws per second, and the seconds. An unfinished run gets 0."""
    from torchgb.core.diagnostics import ess_and_r_hat

    threads = {"OMP_NUM_THREADS": "2" if tool == "torchgb" else "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := str(Path(folder) / "run.npz"), y)
        command = [python, __file__, "--run", tool, str(option), name, path]
        try:
            subprocess.run(command, env=os.environ | threads, check=True, timeout=LIMIT)
        except subprocess.TimeoutExpired:
            return 0.0, LIMIT
        found = np.load(path)
        return ess_and_r_hat(found["draws0"])[0].min() / found["seconds0"], found["seconds0"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", default=["numpyro", "pyro"])
    parser.add_argument("--python", default=sys.executable, help="one that has NumPyro and funsor")
    parser.add_argument("--run", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.run:
        return run(*options.run)
    import posteriors

    for name in MODELS:
        (y,) = posteriors.data_of(name)
        measure(sys.executable, "torchgb", 0, name, y[:30])  # What Numba compiles once.
        ours, seconds = measure(sys.executable, "torchgb", 0, name, y)
        print(f"{name}: torchgb {ours:,.0f} in {seconds:.1f} s", flush=True)
        for peer in options.peers:
            python = options.python if peer == "numpyro" else sys.executable
            ways = (0, 1) if peer == "numpyro" else (0,)
            theirs = max(measure(python, peer, way, name, y)[0] for way in ways)
            theirs *= 2 if peer == "pyro" else 1
            found = f"{theirs:,.1f}: {ours / theirs:.1f}x" if theirs else f"took over {LIMIT} s"
            print(f"  {peer} {found}", flush=True)
    longer = measure(sys.executable, "torchgb", 0, name, np.tile(y, 10))[1]
    print(f"{10 * len(y):,} steps take {longer:.1f} s: {longer / seconds:.1f} times as long")


if __name__ == "__main__":
    main()
