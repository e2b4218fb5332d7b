"""The limits of float32, and torch's clamp on probabilities, do not reach the answer."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchgb
from tests.montecarlo import assert_moments, on_grid
from torchgb.infer import fit, predict


def rare(kind):
    chance = pyro.sample("chance", dist.Beta(1.0, 1.0))
    if kind == "binomial":
        return pyro.sample("k", dist.Binomial(torch.tensor(1e9), chance), obs=torch.tensor(12.0))
    with pyro.plate("outcomes", 2), pyro.poutine.scale(scale=torch.tensor([1e9 - 12, 12])):
        law = dist.Categorical(torch.stack([1 - chance, chance]))
        return pyro.sample(
            "k", law if kind == "categorical" else dist.Bernoulli(chance), obs=torch.arange(2.0)
        )


@pytest.mark.parametrize(
    ("kind", "backend"),
    [("binomial", "torch"), *((k, None) for k in ("binomial", "bernoulli", "categorical"))],
)
def test_twelve_events_in_a_billion(kind, backend):
    found = fit(rare, kind, backend=backend, draws=150, warmup=100, seed=0)
    assert found.draws["chance"].dtype == torch.float32
    assert_moments(found.draws["chance"], 13e-9, 13**0.5 * 1e-9)


def test_a_rare_discrete_cause_keeps_its_prior():
    def model():
        cause = pyro.sample("cause", dist.Bernoulli(1e-12))
        pyro.factor("evidence", cause * np.log(1e12))

    assert_moments(fit(model, seed=0).draws["cause"], 0.5, 0.5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("side", [1, -1])
def test_a_row_that_is_censored_far_out_counts(side, dtype):
    y = torch.tensor(stats.norm.ppf(np.arange(0.5, 200) / 200), dtype=dtype)

    def model():
        law = dist.Normal(0.0, pyro.sample("sd", dist.HalfNormal(y.new_tensor(5.0))))
        pyro.sample("y", law.expand([200]).to_event(1), obs=y)
        below = law.cdf(y.new_tensor(12.0 * side))
        pyro.sample("beyond", dist.Bernoulli(1 - below if side > 0 else below), obs=y.new_ones(()))

    sd = np.linspace(0.9, 2, 2000)
    rows = stats.norm.logpdf(y.numpy()[:, None], 0, sd).sum(0)
    expected = on_grid(sd, rows + stats.norm.logsf(12 / sd) - sd**2 / 50)
    assert_moments(fit(model, seed=0).draws["sd"], *expected)


def far(x, y=None):
    level = pyro.sample("level", dist.Normal(2.0**30, 10.0).expand([1]).to_event(1))
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(x @ level, 1.0).to_event(1), obs=y)
    pyro.deterministic("twice", 2 * slope)


@pytest.mark.parametrize("method", ["nuts", "laplace", "svi"])
def test_draws_far_from_zero_keep_their_spread(method):
    found = fit(far, torch.ones(25, 1), torch.full((25,), 2.0**30), method=method, seed=0)
    assert found.converged and float(found.draws["level"].std()) == pytest.approx(0.2, rel=0.06)
    assert found.draws["slope"].dtype == found.draws["twice"].dtype == torch.float32
    new = predict(far, found, torch.ones(2, 1), seed=0)["y"]
    assert float(new.std()) == pytest.approx(1.04**0.5, rel=0.05)


@pytest.mark.parametrize("kernel", [torchgb.infer.NUTS, torchgb.infer.Gibbs])
def test_so_do_the_kernels(kernel):
    pyro.set_rng_seed(0)
    start = {"level": torch.tensor([2.0**30]), "slope": torch.zeros(())}
    mcmc = pyro.infer.MCMC(kernel(far), 300, 100, initial_params=start, disable_progbar=True)
    mcmc.run(torch.ones(25, 1), torch.full((25,), 2.0**30))
    assert_moments(mcmc.get_samples(group_by_chain=True)["level"][..., 0] - 2.0**30, 0.0, 0.2)


def test_what_comes_from_the_data_alone_keeps_its_rounding():
    dose, layer = torch.tensor([0.1, 0.7, 0.1, 0.7]), torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.ones_(layer.weight)

    def model():
        effect, mean = pyro.sample("effect", dist.Normal(0.0, 1.0)), torch.zeros(4)
        mean[dose == 0.1] = layer(effect[None].float())
        pyro.sample("y", dist.Normal(mean + (10 * dose).floor(), 1.0).to_event(1), obs=4 + 0 * dose)

    found = fit(model, seed=0)
    assert found.info["backend"] == "compiled"
    assert_moments(found.draws["effect"], 2.0, 3**-0.5)


def test_large_counts_stay_compiled():
    y = torch.tensor(np.random.default_rng(0).negative_binomial(500, 500 / (500 + 3e7), 40)).float()

    def model():
        level = pyro.sample("level", dist.Normal(15.0, 5.0))
        with pyro.plate("rows", 40):
            pyro.sample("y", dist.GammaPoisson(500.0, 500.0 / level.exp()), obs=y)

    grid = np.linspace(17.1, 17.3, 2000)
    rows = stats.nbinom.logpmf(y.double().numpy()[:, None], 500, 500 / (500 + np.exp(grid)))
    found = fit(model, backend="compiled", seed=0)
    assert_moments(found.draws["level"], *on_grid(grid, rows.sum(0) - (grid - 15) ** 2 / 50))


def test_float32_that_must_stay_and_is_too_coarse_is_named():
    with pytest.warns(torchgb.FitWarning, match="'level' is too narrow for float32"):
        data = torch.ones(25, 1), torch.full((25,), 2.0**30)
        found = fit(
            far,
            *data,
            method="gibbs",
            updates={"slope": lambda *_: dist.Normal(0.0, 1.0)},
            draws=10,
            warmup=30,
            seed=0,
        )
    assert not found.converged


@pytest.mark.parametrize(
    ("law", "said"), [(dist.Bernoulli, "outside 0 to 1"), (dist.Poisson, "negative rate")]
)
def test_a_parameter_that_leaves_its_range_without_a_nan_is_named(law, said):
    def model(x, y):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(x)):
            pyro.sample("y", law(0.5 + slope * x), obs=y)

    x = torch.linspace(-1, 1, 40)
    with pytest.warns(torchgb.FitWarning, match=f"Site 'y' has .*{said}"):
        assert not fit(model, x, (x > 0).float(), seed=0).converged


LINKS = {
    "sigmoid": (torch.sigmoid, stats.logistic.logsf),
    "by hand": (lambda x: 1 / (1 + (-x).exp()), stats.logistic.logsf),
    "probit": (lambda x: dist.Normal(0.0, 4.0).cdf(x), lambda x: stats.norm.logsf(x / 4)),
    "exponential": (lambda x: dist.Exponential(1.0).cdf(x), np.negative),
}


@pytest.mark.parametrize("link", LINKS)
def test_a_probability_that_rounds_to_one_keeps_its_complement(link):
    def model():
        score = 50 + pyro.sample("r", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 2):
            pyro.sample("y", dist.Bernoulli(LINKS[link][0](score)), obs=torch.zeros(2))

    grid = np.linspace(-15, 5, 4000)
    assert_moments(
        fit(model, seed=0).draws["r"], *on_grid(grid, 2 * LINKS[link][1](50 + grid) - grid**2 / 2)
    )


def test_one_whose_complement_is_lost_is_named():
    def model():
        chance = (1 + (25 + pyro.sample("r", dist.Normal(0.0, 1.0))).tanh()) / 2
        pyro.sample("y", dist.Bernoulli(chance), obs=torch.tensor(0.0))

    with pytest.warns(torchgb.FitWarning, match="lost to rounding"):
        assert not fit(model, seed=0).converged


def test_an_interval_far_out_keeps_its_probability():
    def model():
        law = dist.Normal(pyro.sample("mean", dist.Normal(0.0, 0.3)), 1.0)
        pyro.factor("within", (law.cdf(torch.tensor(13.0)) - law.cdf(torch.tensor(12.0))).log())

    grid = np.linspace(-2, 4, 4000)
    within = np.log(stats.norm.sf(12 - grid) - stats.norm.sf(13 - grid))
    assert_moments(fit(model, seed=0).draws["mean"], *on_grid(grid, within - grid**2 / 0.18))


def test_numpys_float64_meets_float32_priors_in_a_product():
    def model(x, y=None):
        slopes = pyro.sample("slopes", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(x @ slopes, 1.0).to_event(1), obs=y)

    x = np.tile(np.eye(2), (2, 1))
    assert_moments(fit(model, x, np.full(4, 3.0), seed=0).draws["slopes"], [2, 2], [3**-0.5] * 2)
    single = fit(model, torch.tensor(x).float(), torch.full((4,), 3.0), seed=0)
    assert float(predict(model, single, np.ones((1, 2)), seed=0)["y"].mean()) == pytest.approx(
        4, abs=0.1
    )
