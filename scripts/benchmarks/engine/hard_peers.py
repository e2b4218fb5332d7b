"""The hard models of `posteriors` in NumPyro and PyMC. The topics' classes are summed by hand."""

from typing import Any

import numpy as np

GROUPS = dict(zip("abcde", (4, 4, 16, 51, 5), strict=True))
GLOBAL_SCALE = 2 * 0.000444424439869217
RATES, RATE_SDS = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])


def runge_kutta(z: Any, theta: Any, stack: Any) -> Any:
    """Go a quarter of a year on."""

    def slope(z: Any) -> Any:
        return stack([theta[0] - theta[1] * z[1], theta[3] * z[0] - theta[2]]) * z

    a = slope(z)
    b = slope(z + a / 8)
    c = slope(z + b / 8)
    return z + (a + 2 * b + 2 * c + slope(z + c / 4)) / 24


def numpyro_model(name: str, *data: Any) -> None:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro import factor, sample

    def normal(site: str, location: Any, scale: Any, *shape: int) -> Any:
        return sample(site, dist.Normal(location, scale).expand(shape))

    def flat(site: str, support: Any) -> Any:
        return sample(site, dist.ImproperUniform(support, (), ()))

    x, y = jnp.asarray(data[-2 % len(data)]), jnp.asarray(data[-1])
    law: Any
    if name == "garch11":
        mu, alpha0 = flat("mu", dist.constraints.real), flat("alpha0", dist.constraints.positive)
        alpha1 = sample("alpha1", dist.Uniform(0, 1))
        beta1 = numpyro.deterministic("beta1", (1 - alpha1) * sample("share", dist.Uniform(0, 1)))
        factor("flat", jnp.log1p(-alpha1))
        shocks = alpha0 + alpha1 * (x[:-1] - mu) ** 2
        _, later = jax.lax.scan(lambda last, now: (now + beta1 * last,) * 2, y**2, shocks)
        law, y = dist.Normal(mu, jnp.sqrt(jnp.append(y**2, later))), x
    elif name == "lotka_volterra":
        theta = sample("theta", dist.TruncatedNormal(RATES, RATE_SDS, low=0))
        sigma = sample("sigma", dist.LogNormal(-1, 1).expand([2]))
        z = sample("z_init", dist.LogNormal(np.log(10), 1).expand([2]))
        _, path = jax.lax.scan(
            lambda z, _: (runge_kutta(z, theta, jnp.stack),) * 2, z, length=4 * len(y) - 4
        )
        law = dist.LogNormal(jnp.log(jnp.vstack([z, path[3::4]])), sigma, validate_args=False)
    elif name == "radon_all":
        tau, sigma = (sample(site, dist.HalfNormal(1.0)) for site in ("tau", "sigma"))
        alpha = normal("alpha", normal("mu", 0, 10), tau, 386)
        law = dist.Normal(alpha[data[0]] + x @ normal("beta", 0, 10, 2), sigma)
    elif name == "election88":
        logits = x @ normal("beta", 0, 100, 5)
        for (site, count), group in zip(GROUPS.items(), data[0], strict=True):
            logits += normal(site, 0, sample(f"sigma_{site}", dist.Uniform(0, 100)), count)[group]
        law = dist.Bernoulli(logits=logits)
    elif name == "irt_2pl":
        scales = [sample(f"s{k}", dist.HalfCauchy(2.0)) for k in (1, 2, 3)]
        a = sample("a", dist.LogNormal(0, scales[1]).expand([20, 1]))
        b = normal("b", normal("mu", 0, 5), scales[2], 20, 1)
        law = dist.Bernoulli(logits=a * (normal("theta", 0, scales[0], 100) - b))
    elif name == "ovarian":
        local = sample("local", dist.HalfCauchy(1.0).expand(x.shape[1:]))
        variances = (sample("tau", dist.HalfCauchy(GLOBAL_SCALE)) * local) ** 2
        slab = 4 * sample("caux", dist.InverseGamma(50.0, 50.0))
        beta = normal("z", 0, 1, x.shape[1]) * jnp.sqrt(slab * variances / (slab + variances))
        law = dist.Bernoulli(logits=normal("beta0", 0, 5) + x @ beta)
    elif name == "centred_schools":
        theta = normal("theta", normal("mu", 0, 5), sample("tau", dist.HalfCauchy(5.0)), 8)
        law, y = dist.Normal(theta, y), x
    elif name == "correlated":
        law = dist.Bernoulli(logits=x @ normal("beta", 0, 1, x.shape[1]))
    elif name == "volatility":
        steps = normal("steps", 0, sample("sigma", dist.Exponential(10.0)), len(y))
        law = dist.Normal(0, jnp.exp(normal("mu", 0, 5) + jnp.cumsum(steps)))
    else:
        theta = sample("theta", dist.Dirichlet(jnp.ones((25, 2))))
        phi = sample("phi", dist.Dirichlet(jnp.ones((2, 250))))
        factor("w", jnp.log((theta[x] * phi.T[y]).sum(1)).sum())
        return
    factor("y", law.log_prob(y).sum())


def pymc_model(name: str, *data: Any) -> None:
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    x, y = data[-2 % len(data)], data[-1]
    if name == "garch11":
        mu, alpha0, alpha1 = pm.Flat("mu"), pm.HalfFlat("alpha0"), pm.Uniform("alpha1")
        beta1 = pm.Uniform("beta1", 0, 1 - alpha1)
        pm.Potential("flat", pt.log1p(-alpha1))
        later, _ = pytensor.scan(
            lambda now, last, beta1: now + beta1 * last,
            [alpha0 + alpha1 * (x[:-1] - mu) ** 2],
            [np.float64(y**2)],
            [beta1],
        )
        pm.Normal("y", mu, pt.sqrt(pt.concatenate([y[None] ** 2, later])), observed=x)
    elif name == "lotka_volterra":
        theta = pm.TruncatedNormal("theta", RATES, RATE_SDS, lower=0)
        sigma, z = pm.LogNormal("sigma", -1, 1, shape=2), pm.LogNormal("z", np.log(10), 1, shape=2)
        path, _ = pytensor.scan(
            lambda z, theta: runge_kutta(z, theta, pt.stack), None, [z], [theta], 4 * len(y) - 4
        )
        pm.LogNormal("y", pt.log(pt.concatenate([z[None], path[3::4]])), sigma, observed=y)
    elif name == "radon_all":
        alpha = pm.Normal("alpha", pm.Normal("mu", 0, 10), pm.HalfNormal("tau"), shape=386)
        mean = alpha[data[0]] + pt.dot(x, pm.Normal("beta", 0, 10, shape=2))
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    elif name == "election88":
        logits = pt.dot(x, pm.Normal("beta", 0, 100, shape=5))
        for (site, count), group in zip(GROUPS.items(), data[0], strict=True):
            scale = pm.Uniform(f"sigma_{site}", 0, 100, initval=1)
            logits += pm.Normal(site, 0, scale, shape=count)[group]
        pm.Bernoulli("y", logit_p=logits, observed=y)
    elif name == "irt_2pl":
        scales = [pm.HalfCauchy(f"s{k}", 2) for k in (1, 2, 3)]
        a = pm.LogNormal("a", 0, scales[1], shape=(20, 1))
        b = pm.Normal("b", pm.Normal("mu", 0, 5), scales[2], shape=(20, 1))
        pm.Bernoulli("y", logit_p=a * (pm.Normal("theta", 0, scales[0], shape=100) - b), observed=y)
    elif name == "ovarian":
        local = pm.HalfCauchy("local", 1, shape=x.shape[1])
        variances = (pm.HalfCauchy("tau", GLOBAL_SCALE) * local) ** 2
        slab = 4 * pm.InverseGamma("caux", 50, 50)
        beta = pm.Normal("z", shape=x.shape[1]) * pt.sqrt(slab * variances / (slab + variances))
        pm.Bernoulli("y", logit_p=pm.Normal("beta0", 0, 5) + pt.dot(x, beta), observed=y)
    elif name == "centred_schools":
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        pm.Normal("y", theta, y, observed=x)
    elif name == "correlated":
        pm.Bernoulli("y", logit_p=pt.dot(x, pm.Normal("beta", shape=x.shape[1])), observed=y)
    elif name == "volatility":
        steps = pm.Normal("steps", 0, pm.Exponential("sigma", 10), shape=len(y))
        pm.Normal("y", 0, pt.exp(pm.Normal("mu", 0, 5) + pt.cumsum(steps)), observed=y)
    else:
        theta, phi = pm.Dirichlet("theta", np.ones((25, 2))), pm.Dirichlet("phi", np.ones((2, 250)))
        pm.Potential("w", pt.log((theta[x] * phi.T[y]).sum(1)).sum())


def in_one_labelling(draws: dict[str, Any]) -> dict[str, Any]:
    """Let each chain's first topic be the one that favours the word on which they differ most."""
    if not draws.keys() >= {"theta", "phi"} or np.ndim(draws["phi"]) < 4:
        return draws
    theta, phi = np.asarray(draws["theta"]), np.asarray(draws["phi"])
    gaps = (phi[:, :, 0] - phi[:, :, 1]).mean(1)
    swapped = (gaps[:, abs(gaps).mean(0).argmax()] < 0)[:, None, None, None]
    theta, phi = np.where(swapped, theta[..., ::-1], theta), np.where(swapped, phi[:, :, ::-1], phi)
    return draws | {"theta": theta, "phi": phi}
