"""The models of `posteriors` in NumPyro, and in PyMC for nutpie. `against_peers` runs it.

Each peer gets one chain per core, which spends the least on warm-up, and float64. Recursions are
written as scans, since neither peer could compile the unrolled loop in good time.
"""

import os
import sys
import time
from collections.abc import Callable
from typing import Any

import hard_peers
import numpy as np

DRAWS = 4000  # Over all chains, as many as torchgb's default.
#: Maps a seed to the draws by site, and the gradients that they took.
Sampler = Callable[[int], tuple[dict[str, Any], float]]
HARD = [
    "garch11",
    "lotka_volterra",
    "radon_all",
    "election88",
    "irt_2pl",
    "ovarian",
    "centred_schools",
]
HARD += ["correlated", "volatility", "topics"]


def numpyro_model(name: str, *data: Any) -> None:
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as dist
    from jax.scipy.special import logsumexp
    from numpyro import deterministic, factor, sample

    def normal(site: str, scale: float, *shape: int) -> Any:
        return sample(site, dist.Normal(0.0, scale).expand(shape))

    def ordered(support: Any, loc: Any, scale: float) -> Any:
        mu = sample("mu", dist.ImproperUniform(support, (), (2,)))
        factor("mu_prior", dist.Normal(loc, scale).log_prob(mu).sum())
        return mu

    x, y = jnp.asarray(data[-2 % len(data)]), jnp.asarray(data[-1])
    if name == "eight_schools":
        theta = normal("mu", 5) + sample("tau", dist.HalfCauchy(5.0)) * normal("z", 1, 8)
        sample("y", dist.Normal(deterministic("theta", theta), y), obs=x)
    elif name == "arK":
        mean = normal("alpha", 10) + x @ normal("beta", 10, x.shape[1])
        sample("y", dist.Normal(mean, sample("sigma", dist.HalfCauchy(2.5))), obs=y)
    elif name == "kidscore_interaction":
        mean = x @ normal("beta", 1000, 4)
        sample("y", dist.Normal(mean, sample("sigma", dist.HalfCauchy(2.5))), obs=y)
    elif name == "diamonds":
        mean = sample("Intercept", dist.StudentT(3.0, 8.0, 10.0)) + x @ normal("b", 1, x.shape[1])
        sigma = sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
        sample("y", dist.Normal(mean, sigma), obs=y)
    elif name == "low_dim_gauss_mix":
        mu = ordered(dist.constraints.ordered_vector, 0.0, 2.0)
        parts = dist.Normal(mu, sample("sigma", dist.HalfNormal(2.0).expand([2])))
        theta = sample("theta", dist.Beta(5.0, 5.0))
        first, second = parts.log_prob(y[:, None]).T
        factor("y", jnp.logaddexp(jnp.log(theta) + first, jnp.log1p(-theta) + second).sum())
    elif name == "gp_pois_regr":
        rho, alpha = sample("rho", dist.Gamma(25.0, 4.0)), sample("alpha", dist.HalfNormal(2.0))
        kernel = alpha**2 * jnp.exp(-((x[:, None] - x) ** 2) / (2 * rho**2))
        f = jnp.linalg.cholesky(kernel + 1e-10 * jnp.eye(len(x))) @ normal("z", 1, len(x))
        sample("y", dist.Poisson(jnp.exp(deterministic("f", f))), obs=y)
    elif name == "arma11":
        mu, phi, theta = normal("mu", 10), normal("phi", 2), normal("theta", 2)
        plain = y - mu - phi * jnp.concatenate([mu[None], y[:-1]])
        _, errors = jax.lax.scan(lambda last, now: (now - theta * last,) * 2, 0.0, plain)
        factor("y", dist.Normal(0.0, sample("sigma", dist.HalfCauchy(2.5))).log_prob(errors).sum())
    elif name == "hmm_example":
        moves = jnp.log(jnp.stack([sample(f"theta{k}", dist.Dirichlet(jnp.ones(2))) for k in "12"]))
        mu = ordered(dist.constraints.positive_ordered_vector, jnp.array([3.0, 10.0]), 1.0)
        emitted = dist.Normal(mu, 1.0).log_prob(y[:, None])
        forward, _ = jax.lax.scan(
            lambda last, now: (logsumexp(last[:, None] + moves, 0) + now, None),
            emitted[0],
            emitted[1:],
        )
        factor("y", logsumexp(forward))
    elif name == "median_regression":
        factor("loss", -jnp.abs(y - x @ normal("beta", 10, x.shape[1])).sum())
    else:
        tau, sigma = (sample(site, dist.HalfNormal(1.0)) for site in ("tau", "sigma"))
        intercepts = normal("mu", 10) + tau * normal("z", 1, 85)
        sample("y", dist.Normal(intercepts[data[0]] + normal("slope", 10) * x, sigma), obs=y)


def pymc_model(name: str, *data: Any) -> None:
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pymc.distributions import transforms

    x, y = data[-2 % len(data)], data[-1]
    if name == "eight_schools":
        theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
        pm.Normal("y", pm.Deterministic("theta", theta), y, observed=x)
    elif name == "arK":
        mean = pm.Normal("alpha", 0, 10) + pt.dot(x, pm.Normal("beta", 0, 10, shape=x.shape[1]))
        pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=y)
    elif name == "kidscore_interaction":
        mean = pt.dot(x, pm.Normal("beta", 0, 1000, shape=4))
        pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=y)
    elif name == "diamonds":
        mean = pm.StudentT("Intercept", 3, mu=8, sigma=10) + pt.dot(x, pm.Normal("b", shape=24))
        pm.Normal("y", mean, pm.HalfStudentT("sigma", 3, sigma=10), observed=y)
    elif name == "low_dim_gauss_mix":
        mu = pm.Normal("mu", 0, 2, shape=2, transform=transforms.ordered, initval=[-1, 1])
        sigma, theta = pm.HalfNormal("sigma", 2, shape=2), pm.Beta("theta", 5, 5)
        pm.NormalMixture("y", pt.stack([theta, 1 - theta]), mu, sigma, observed=y)
    elif name == "gp_pois_regr":
        rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
        kernel = alpha**2 * pt.exp(-((x[:, None] - x) ** 2) / (2 * rho**2))
        f = pt.linalg.cholesky(kernel + 1e-10 * np.eye(len(x))) @ pm.Normal("z", shape=len(x))
        pm.Poisson("y", pt.exp(pm.Deterministic("f", f)), observed=y)
    elif name == "arma11":
        mu, phi, theta = pm.Normal("mu", 0, 10), pm.Normal("phi", 0, 2), pm.Normal("theta", 0, 2)
        plain = y - mu - phi * pt.concatenate([mu[None], y[:-1]])
        errors, _ = pytensor.scan(
            lambda now, last, theta: now - theta * last, [plain], [np.float64(0)], [theta]
        )
        pm.Potential("y", pm.logp(pm.Normal.dist(0, pm.HalfCauchy("sigma", 2.5)), errors).sum())
    elif name == "hmm_example":
        moves = pt.log(pt.stack([pm.Dirichlet(f"theta{k}", np.ones(2)) for k in "12"]))
        positive = transforms.Ordered(positive=True)
        mu = pm.Normal("mu", [3, 10], 1, transform=positive, initval=[3, 10])
        emitted = pm.logp(pm.Normal.dist(mu, 1), y[:, None])
        forward, _ = pytensor.scan(
            lambda now, last, moves: pt.logsumexp(last[:, None] + moves, 0) + now,
            [emitted[1:]],
            [emitted[0]],
            [moves],
        )
        pm.Potential("y", pt.logsumexp(forward[-1]))
    elif name == "median_regression":
        pm.Potential("loss", -abs(y - pt.dot(x, pm.Normal("beta", 0, 10, shape=10))).sum())
    else:
        intercepts = pm.Normal("mu", 0, 10) + pm.HalfNormal("tau") * pm.Normal("z", shape=85)
        mean = intercepts[data[0]] + pm.Normal("slope", 0, 10) * x
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)


def numpyro_sampler(name: str, data: list[Any], dense: bool, cores: int) -> Sampler:
    import jax
    from numpyro.infer import MCMC, NUTS

    def chain(key: Any) -> Any:
        model = hard_peers.numpyro_model if name in HARD else numpyro_model
        kernel = NUTS(lambda: model(name, *data), dense_mass=dense)
        mcmc = MCMC(kernel, num_warmup=500, num_samples=DRAWS // cores, progress_bar=False)
        mcmc.run(key, extra_fields=["num_steps"])
        return mcmc.get_samples(), mcmc.get_extra_fields()["num_steps"]

    def keys(seed: int) -> Any:
        return jax.random.split(jax.random.PRNGKey(seed), cores)

    def sample(seed: int) -> tuple[dict[str, Any], float]:
        draws, steps = jax.device_get(compiled(keys(seed)))
        return draws, steps.sum()

    compiled = jax.pmap(chain).lower(keys(0)).compile()  # As a whole, so a call traces nothing.
    return sample


def nutpie_sampler(name: str, data: list[Any], dense: bool, cores: int) -> Sampler:
    import nutpie
    import pymc as pm

    with pm.Model() as model:
        (hard_peers.pymc_model if name in HARD else pymc_model)(name, *data)
    compiled = nutpie.compile_pymc_model(model)
    options = {"draws": DRAWS // cores, "chains": cores, "cores": cores, "progress_bar": False}
    options |= {"low_rank_modified_mass_matrix": dense, "save_warmup": False}

    def sample(seed: int) -> tuple[dict[str, Any], float]:
        trace = nutpie.sample(compiled, seed=seed + 1, **options)
        sites = [site for site in trace.posterior.data_vars if not site.endswith("__")]
        steps = trace.sample_stats["n_steps"].values.sum()
        return {site: trace.posterior[site].values for site in sites}, steps

    return sample


def timed(make: Callable[[], Sampler], repeats: int, path: str) -> None:
    """Save the seconds of compiling, and the seconds, gradients and draws of each call."""
    begun = time.perf_counter()
    sample = make()
    found: dict[str, Any] = {"compiling": time.perf_counter() - begun, "seconds": [], "steps": []}
    for seed in range(1 + repeats):
        begun = time.perf_counter()
        draws, steps = sample(seed)
        found["seconds"].append(time.perf_counter() - begun)
        found["steps"].append(steps)
        draws = hard_peers.in_one_labelling(draws)
        found |= {f"{seed}/{site}": np.asarray(value) for site, value in draws.items()}
        if sum(found["seconds"]) > 10:  # Its time is plain by now.
            break
    np.savez(path, **found)


def main(peer: str, name: str, mass: str, cores: str, repeats: str, path: str) -> None:
    data = list(np.load(path).values())
    os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={cores}"
    os.environ["JAX_ENABLE_X64"] = "1"
    for module in ("numpyro.infer",) if peer == "numpyro" else ("nutpie", "pymc"):
        __import__(module)
    make = numpyro_sampler if peer == "numpyro" else nutpie_sampler
    timed(lambda: make(name, data, mass == "dense", int(cores)), int(repeats), path)


if __name__ == "__main__":
    main(*sys.argv[1:])
