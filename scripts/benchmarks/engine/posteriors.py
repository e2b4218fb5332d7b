"""The benchmark's models in Pyro, with their data. `peers` has the same in NumPyro and PyMC.

The real data and their reference posteriors are those of posteriordb (Magnusson et al. 2024,
"posteriordb: Testing, Benchmarking and Developing Bayesian Inference Algorithms").
"""

import gzip
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import deterministic, sample
from torch import Tensor

import torchgb

DATA = Path(os.environ.get("TORCHGB_DATA", Path(__file__).parents[4] / "shared" / "data"))


def normal(scale: float, *shape: int, loc: Any = 0.0) -> Any:
    centre = torch.zeros(shape, dtype=torch.float64) + torch.tensor(loc)
    return dist.Normal(centre, scale).to_event(len(shape))


def double(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)


def observe(distribution: Any, values: Tensor) -> None:
    with pyro.plate("rows", len(values)):
        sample("y", distribution, obs=values)


def positive(name: str, prior: Any) -> Tensor:
    """Sample from a prior that is cut at zero."""
    value = sample(name, dist.Exponential(double(1.0)).mask(False))
    pyro.factor(f"{name}_prior", prior.log_prob(value))
    return value


def ordered(name: str, prior: Any) -> Tensor:
    value = sample(name, dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
    pyro.factor(f"{name}_prior", prior.log_prob(value))
    return value


def eight_schools(y: Tensor, sigma: Tensor) -> None:
    mu, tau = sample("mu", normal(5)), sample("tau", dist.HalfCauchy(double(5)))
    theta = deterministic("theta", mu + tau * sample("z", normal(1, len(y))))
    observe(dist.Normal(theta, sigma), y)


def arK(x: Tensor, y: Tensor) -> None:
    alpha, beta = sample("alpha", normal(10)), sample("beta", normal(10, x.shape[1]))
    observe(dist.Normal(alpha + x @ beta, sample("sigma", dist.HalfCauchy(double(2.5)))), y)


def kidscore_interaction(x: Tensor, y: Tensor) -> None:
    beta = sample("beta", normal(1000, 4))
    observe(dist.Normal(x @ beta, sample("sigma", dist.HalfCauchy(double(2.5)))), y)


def diamonds(x: Tensor, y: Tensor) -> None:
    b = sample("b", normal(1, x.shape[1]))
    intercept = sample("Intercept", dist.StudentT(3.0, double(8), 10.0))
    sigma = positive("sigma", dist.StudentT(3.0, double(0), 10.0))
    observe(dist.Normal(intercept + x @ b, sigma), y)


def low_dim_gauss_mix(y: Tensor) -> None:
    mu = ordered("mu", normal(2, 2))
    sigma = sample("sigma", dist.HalfNormal(double(2)).expand([2]).to_event(1))
    theta = sample("theta", dist.Beta(double(5), 5.0))
    weights = dist.Categorical(torch.stack([theta, 1 - theta]))
    observe(dist.MixtureSameFamily(weights, dist.Normal(mu, sigma)), y)


def gp_pois_regr(x: Tensor, y: Tensor) -> None:
    rho, alpha = (
        sample("rho", dist.Gamma(double(25), 4.0)),
        sample("alpha", dist.HalfNormal(double(2))),
    )
    kernel = alpha**2 * torch.exp(-((x[:, None] - x) ** 2) / (2 * rho**2))
    lower = torch.linalg.cholesky(kernel + 1e-10 * torch.eye(len(x), dtype=x.dtype))
    observe(dist.Poisson(deterministic("f", lower @ sample("z", normal(1, len(x)))).exp()), y)


def arma11(y: Tensor) -> None:
    mu, phi, theta = sample("mu", normal(10)), sample("phi", normal(2)), sample("theta", normal(2))
    sigma = sample("sigma", dist.HalfCauchy(double(2.5)))
    errors = [y[0] - mu - phi * mu]
    for t in range(1, len(y)):
        errors.append(y[t] - mu - phi * y[t - 1] - theta * errors[-1])
    pyro.factor("y", dist.Normal(0.0, sigma).log_prob(torch.stack(errors)).sum())


def hmm_example(y: Tensor) -> None:
    flat = dist.Dirichlet(torch.ones(2, dtype=y.dtype))
    moves = torch.stack([sample("theta1", flat), sample("theta2", flat)]).log()
    mu = sample("mu", dist.ImproperUniform(dist.constraints.positive_ordered_vector, (), (2,)))
    pyro.factor("mu_prior", normal(1, 2, loc=[3.0, 10.0]).log_prob(mu))
    emitted = dist.Normal(mu, 1.0).log_prob(y[:, None])
    forward = emitted[0]
    for t in range(1, len(y)):
        forward = (forward[:, None] + moves).logsumexp(0) + emitted[t]
    pyro.factor("y", forward.logsumexp(0))


def median_regression(x: Tensor, y: Tensor) -> None:
    torchgb.loss_factor("loss", (y - x @ sample("beta", normal(10, x.shape[1]))).abs(), eta=1)


def varying_intercepts(group: Tensor, x: Tensor, y: Tensor) -> None:
    mu, slope = sample("mu", normal(10)), sample("slope", normal(10))
    tau, sigma = (sample(name, dist.HalfNormal(double(1))) for name in ("tau", "sigma"))
    intercepts = mu + tau * sample("z", normal(1, 85))
    observe(dist.Normal(intercepts[group] + slope * x, sigma), y)


def garch11(y: Tensor, first: Tensor) -> None:
    def flat(support: Any) -> Any:
        return dist.ImproperUniform(support, (), ())

    mu = sample("mu", flat(dist.constraints.real))
    alpha0 = sample("alpha0", flat(dist.constraints.positive))
    alpha1 = sample("alpha1", flat(dist.constraints.unit_interval))
    beta1 = sample("beta1", flat(dist.constraints.interval(0.0, 1 - alpha1)))
    variances, shocks = [first**2], alpha0 + alpha1 * (y - mu) ** 2
    for shock in shocks[:-1]:
        variances.append(shock + beta1 * variances[-1])
    observe(dist.Normal(mu, torch.stack(variances).sqrt()), y)


def lotka_volterra(y: Tensor) -> None:
    """The first row of `y` is of the start, and the others are a year apart."""
    theta = sample("theta", dist.Exponential(double(1)).expand([4]).to_event(1).mask(False))
    prior = dist.Normal(y.new_tensor([1, 0.05, 1, 0.05]), y.new_tensor([0.5, 0.05, 0.5, 0.05]))
    pyro.factor("theta_prior", prior.log_prob(theta).sum())
    sigma = sample("sigma", dist.LogNormal(double(-1), 1.0).expand([2]).to_event(1))
    z = sample("z_init", dist.LogNormal(double(10).log(), 1.0).expand([2]).to_event(1))
    growth, meeting = torch.stack([theta[0], -theta[2]]), torch.stack([-theta[1], theta[3]])

    def slope(z: Tensor) -> Tensor:
        return (growth + meeting * z.flip(0)) * z

    path, step = [z], 0.25
    for count in range(1, 4 * len(y) - 3):
        a = slope(z)
        b = slope(z + step / 2 * a)
        c = slope(z + step / 2 * b)
        z = z + step / 6 * (a + 2 * b + 2 * c + slope(z + step * c))
        path += [z] if count % 4 == 0 else []
    observe(dist.LogNormal(torch.stack(path).log(), sigma).to_event(1), y)


def effects(name: str, location: Any, scale: Tensor, count: int) -> Tensor:
    with pyro.plate(f"{name}_groups", count):
        return sample(name, dist.Normal(location, scale))


def radon_all(county: Tensor, x: Tensor, y: Tensor) -> None:
    tau, sigma = (sample(name, dist.HalfNormal(double(1))) for name in ("tau", "sigma"))
    intercepts = effects("alpha", sample("mu", normal(10)), tau, 386)
    observe(dist.Normal(intercepts[county] + x @ sample("beta", normal(10, 2)), sigma), y)


def election88(groups: Tensor, x: Tensor, y: Tensor) -> None:
    logits = x @ sample("beta", normal(100, 5))
    for name, group, count in zip("abcde", groups, (4, 4, 16, 51, 5), strict=True):
        scale = sample(f"sigma_{name}", dist.Uniform(double(0), 100.0))
        logits = logits + effects(name, 0.0, scale, count)[group]
    observe(dist.Bernoulli(logits=logits), y)


def irt_2pl(y: Tensor) -> None:
    scales = [sample(f"s{k}", dist.HalfCauchy(double(2))) for k in (1, 2, 3)]
    theta = effects("theta", 0.0, scales[0], y.shape[1])
    with pyro.plate("items", len(y)):
        a = sample("a", dist.LogNormal(0.0, scales[1]))
    b = effects("b", sample("mu", normal(5)), scales[2], len(y))
    sample("y", dist.Bernoulli(logits=a[:, None] * (theta - b[:, None])).to_event(2), obs=y)


def ovarian(x: Tensor, y: Tensor) -> None:
    """The regularised horseshoe of Piironen and Vehtari 2017, with a slab of scale 2."""
    tau = sample("tau", dist.HalfCauchy(double(2 * 0.000444424439869217)))
    local = sample("local", dist.HalfCauchy(double(1)).expand(x.shape[1:]).to_event(1))
    slab = 4 * sample("caux", dist.InverseGamma(double(50), 50.0))
    variances = (tau * local) ** 2
    beta = sample("z", normal(1, x.shape[1])) * (slab * variances / (slab + variances)).sqrt()
    observe(dist.Bernoulli(logits=sample("beta0", normal(5)) + x @ beta), y)


def centred_schools(y: Tensor, sigma: Tensor) -> None:
    mu, tau = sample("mu", normal(5)), sample("tau", dist.HalfCauchy(double(5)))
    observe(dist.Normal(effects("theta", mu, tau, len(y)), sigma), y)


def correlated(x: Tensor, y: Tensor) -> None:
    observe(dist.Bernoulli(logits=x @ sample("beta", normal(1, x.shape[1]))), y)


def volatility(y: Tensor) -> None:
    steps = effects("steps", 0.0, sample("sigma", dist.Exponential(double(10))), len(y))
    observe(dist.Normal(0.0, (sample("mu", normal(5)) + steps.cumsum(0)).exp()), y)


def topics(document: Tensor, word: Tensor) -> None:
    with pyro.plate("documents", 25):
        theta = sample("theta", dist.Dirichlet(torch.ones(2, dtype=torch.float64)))
    with pyro.plate("topics", 2):
        phi = sample("phi", dist.Dirichlet(torch.ones(250, dtype=torch.float64)))
    with pyro.plate("tokens", len(word)):
        sample("w", dist.Categorical(phi[sample("z", dist.Categorical(theta[document]))]), obs=word)


_HARD = [garch11, lotka_volterra, radon_all, election88, irt_2pl, ovarian, centred_schools]
HARD = {model.__name__: model for model in [*_HARD, correlated, volatility, topics]}
REAL = [eight_schools, arK, kidscore_interaction, diamonds, low_dim_gauss_mix, gp_pois_regr]
REAL += [arma11, hmm_example]
MODELS = {model.__name__: model for model in [*REAL, median_regression, varying_intercepts]}


def stored(name: str) -> dict[str, Any]:
    name = name.replace("centred_", "eight_")
    return json.loads(gzip.decompress((DATA / "posteriordb" / f"{name}.json.gz").read_bytes()))


def data_of(name: str) -> list[np.ndarray]:
    """Return a model's arguments."""
    rng = np.random.default_rng(0)
    if name == "median_regression":
        x = rng.normal(size=(1000, 10)) + rng.normal(size=(1000, 1))
        return [x, x @ rng.normal(size=10) + rng.standard_t(3, 1000)]
    if name == "varying_intercepts":
        group = np.sort(np.r_[np.arange(85), rng.choice(85, 834, p=rng.dirichlet(np.ones(85)))])
        x = (rng.random(919) < 0.17).astype(float)
        return [group, x, rng.normal(1.5, 0.33, 85)[group] - 0.7 * x + rng.normal(0, 0.76, 919)]
    if name == "correlated":
        x = rng.normal(size=(2000, 300)) + 2 * rng.normal(size=(2000, 1))
        return [x, (x @ rng.normal(0, 0.06, 300) > rng.logistic(size=2000)).astype(float)]
    if name == "volatility":
        return [rng.normal(0, np.exp(rng.normal(0, 0.05, 1500).cumsum() - 1))]
    if name == "topics":
        theta, phi = rng.dirichlet([1, 1], 25), rng.dirichlet(np.full(250, 0.3), 2)
        words = [rng.choice(250, 200, p=own @ phi) for own in theta]
        return [np.arange(25).repeat(200), np.concatenate(words)]
    data = {key: np.array(value, float) for key, value in stored(name)["data"].items()}
    if name == "arK":
        lags, y = int(data["K"]), data["y"]
        return [np.stack([y[lags - k : -k] for k in range(1, lags + 1)], 1), y[lags:]]
    if name == "kidscore_interaction":
        school, iq = data["mom_hs"], data["mom_iq"]
        return [np.stack([np.ones_like(iq), school, iq, school * iq], 1), data["kid_score"]]
    if name == "diamonds":
        return [data["X"][:, 1:] - data["X"][:, 1:].mean(0), data["Y"]]
    if name == "lotka_volterra":
        return [np.vstack([data["y_init"], data["y"]])]
    if name == "radon_all":
        x = np.stack([data["log_uppm"], data["floor_measure"]], 1)
        return [data["county_idx"].astype(int) - 1, x, data["log_radon"]]
    if name == "election88":
        groups = np.array(
            [data[key] for key in ["age", "edu", "age_edu", "state", "region_full"]], int
        )
        black, female = data["black"], data["female"]
        x = np.stack([np.ones_like(black), black, female, data["v_prev_full"], black * female], 1)
        return [groups - 1, x, data["y"]]
    keys = {"eight_schools": "y sigma", "centred_schools": "y sigma", "ovarian": "x y"}
    keys |= {"gp_pois_regr": "x k", "garch11": "y sigma1"}
    return [data[key] for key in keys.get(name, "y").split()]


def errors(name: str, draws: dict[str, Any]) -> tuple[float, float]:
    """Return the largest errors of a mean and of an sd, in reference sds."""
    means, sds = [], []
    for label, wanted in stored(name)["reference"].items():
        site, _, index = label.rstrip("]").partition("[")
        values = np.asarray(draws[site])[..., int(index) - 1] if index else np.asarray(draws[site])
        means.append(abs(values.mean() - wanted["mean"]) / wanted["sd"])
        sds.append(abs(values.std() / wanted["sd"] - 1))
    return max(means), max(sds)
