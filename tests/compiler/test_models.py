"""What models are made of compiles, and gives the density that torch gives."""

from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch import nn

import torchgb
from torchgb import kernels, losses
from torchgb.compiler.record import record
from torchgb.infer.density.evaluation.backend import Backend
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import prepare_model


@pytest.fixture(autouse=True)
def double():
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    yield
    torch.set_default_dtype(torch.float32)


def assert_compiles(model, *data):
    surveyed = prepare_model(model, data)
    plain, compiled = (
        LogJoint(replace(surveyed, backend=b), "") for b in (None, Backend("compiled"))
    )
    free = plain.space.centre + 0.5 * plain.space.spread * torch.randn(5, plain.space.size)
    expected = plain.value_and_gradient(free)
    assert expected[0].isfinite().any()
    for found, wanted in zip(compiled.value_and_gradient(free), expected, strict=True):
        usable = expected[0].isfinite()
        torch.testing.assert_close(found[usable], wanted[usable], rtol=1e-7, atol=1e-8)


def factor(a):
    return a[:3].exp().diag() + a[3:].outer(a[:3]).tril(-1)


def walk(a):
    return dist.Normal(a[:2], a[2:4].exp()).to_event(1)


#: From six real numbers to a distribution.
FAMILIES = {
    "asymmetric Laplace": lambda a: dist.AsymmetricLaplace(a[0], a[1].exp(), a[2].exp()),
    "Bernoulli": lambda a: dist.Bernoulli(a.sigmoid()),
    "Bernoulli logits": lambda a: dist.Bernoulli(logits=a),
    "beta": lambda a: dist.Beta(1 + a[0].exp(), 1 + a[1:].exp()),
    "beta-binomial": lambda a: dist.BetaBinomial(a[0].exp(), a[1].exp(), 9),
    "binomial": lambda a: dist.Binomial(7, logits=a),
    "categorical": lambda a: dist.Categorical(logits=a),
    "Cauchy": lambda a: dist.Cauchy(a[0], a[1].exp()),
    "chi-squared": lambda a: dist.Chi2(2 + a.exp()),
    "continuous Bernoulli": lambda a: dist.ContinuousBernoulli(logits=a + 1),
    "Dirichlet": lambda a: dist.Dirichlet(1 + a.exp()),
    "Dirichlet-multinomial": lambda a: dist.DirichletMultinomial(a.exp(), 12),
    "discrete HMM": lambda a: dist.DiscreteHMM(
        a[:2], a[2:].view(2, 2), dist.Normal(a[:2], 1.0), duration=7
    ),
    "exponential": lambda a: dist.Exponential(a.exp()),
    "F": lambda a: dist.FisherSnedecor(3 + a[0].exp(), 3 + a[1].exp()),
    "gamma": lambda a: dist.Gamma(1 + a[0].exp(), a[1].exp()),
    "gamma-Poisson": lambda a: dist.GammaPoisson(a[0].exp(), a[1].exp()),
    "Gaussian HMM": lambda a: dist.GaussianHMM(
        walk(a), a[:4].view(2, 2), walk(a), torch.eye(2), walk(-a), duration=5
    ),
    "geometric": lambda a: dist.Geometric(logits=a),
    "Gumbel": lambda a: dist.Gumbel(a[0], a[1].exp()),
    "half-Cauchy": lambda a: dist.HalfCauchy(a.exp()),
    "half-normal": lambda a: dist.HalfNormal(a.exp()),
    "inverse gamma": lambda a: dist.InverseGamma(2 + a[0].exp(), a[1].exp()),
    "Kumaraswamy": lambda a: dist.Kumaraswamy(1 + a[0].exp(), 1 + a[1].exp()),
    "Laplace": lambda a: dist.Laplace(a[0], a[1].exp()),
    "LKJ Cholesky": lambda a: dist.LKJCholesky(4, 1 + a[0].exp()),
    "log-normal": lambda a: dist.LogNormal(a[0], a[1].exp()),
    "logistic": lambda a: dist.Logistic(a[0], a[1].exp()),
    "logistic normal": lambda a: dist.LogisticNormal(a[:3], a[3:].exp()),
    "low-rank normal": lambda a: dist.LowRankMultivariateNormal(a[:3], a.view(3, 2), a[3:].exp()),
    "mixture": lambda a: dist.MixtureSameFamily(
        dist.Categorical(logits=a[:3]), dist.Normal(a[3:], 1.0)
    ),
    "multinomial": lambda a: dist.Multinomial(9, logits=a),
    "multivariate t": lambda a: dist.MultivariateStudentT(3 + a[0].exp(), a[:3], factor(a)),
    "negative binomial": lambda a: dist.NegativeBinomial(a[0].exp(), logits=a[1]),
    "normal by covariance": lambda a: dist.MultivariateNormal(a[:3], factor(a) @ factor(a).T),
    "normal by precision": lambda a: dist.MultivariateNormal(a[:3], None, factor(a) @ factor(a).T),
    "one-hot": lambda a: dist.OneHotCategorical(a.softmax(0)),
    "ordered logistic": lambda a: dist.OrderedLogistic(a[0], a[1:].exp().cumsum(0) - 3),
    "Pareto": lambda a: dist.Pareto(0.5, 1 + a.exp()),
    "Poisson": lambda a: dist.Poisson(a.exp()),
    "projected normal": lambda a: dist.ProjectedNormal(a[:3] + 1),
    "skew-logistic": lambda a: dist.SkewLogistic(a[0], a[1].exp(), a[2].exp()),
    "Student's t": lambda a: dist.StudentT(2 + a[0].exp(), a[1], a[2].exp()),
    "uniform": lambda a: dist.Uniform(-3 - a[0].exp(), 3 + a[1].exp()),
    "von Mises": lambda a: dist.VonMises(a[0], 3 * a[1].exp()),
    "Weibull": lambda a: dist.Weibull(a[0].exp(), 1 + a[1].exp()),
    "Wishart": lambda a: dist.Wishart(5 + a[0].exp(), scale_tril=factor(a)),
    "zero-inflated": lambda a: dist.ZeroInflatedPoisson(a[0].exp(), gate_logits=a[1]),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_distribution_compiles_as_a_likelihood_and_as_a_prior(name):
    example = FAMILIES[name](torch.zeros(6))
    data = example.sample((11,))

    def model():
        family = FAMILIES[name](pyro.sample("a", dist.Normal(0.0, 1.0).expand([6]).to_event(1)))
        family = family.to_event(len(family.batch_shape))
        with pyro.plate("rows", len(data)), poutine.mask(mask=torch.arange(11) != 3):
            pyro.sample("y", family, obs=data)
        if not example.support.is_discrete and name not in ("Wishart", "discrete HMM"):
            pyro.sample("latent", family)

    assert_compiles(model)


@pytest.mark.parametrize(
    ("support", "shape"),
    [
        ("simplex", (5,)),
        ("ordered_vector", (4,)),
        ("positive_ordered_vector", (4,)),
        ("corr_cholesky", (4, 4)),
        ("corr_matrix", (3, 3)),
    ],
)
def test_constraints_compile(support, shape):
    def model():
        with pyro.plate("members", 2):
            x = pyro.sample(
                "x", dist.ImproperUniform(getattr(dist.constraints, support), (), shape)
            )
        pyro.factor("f", -(x - 0.3).square().sum())

    assert_compiles(model)


@pytest.mark.parametrize("between", [nn.Tanh(), nn.ReLU(), nn.GELU(), nn.ELU(), nn.LayerNorm(8)])
def test_a_small_network_compiles(between):
    network = nn.Sequential(nn.Linear(3, 8), between, nn.Linear(8, 4))
    loss = nn.CrossEntropyLoss(reduction="none")
    posterior = torchgb.GibbsPosterior.from_module(network, loss, dist.Normal(0.0, 1.0))
    assert_compiles(posterior, torch.randn(70, 3), torch.randint(4, (70,)))


@pytest.mark.parametrize("path", ["auto", "cpu"])
def test_our_operators_compile_whatever_their_path(path):
    shares, points = torch.rand(40, 3).softmax(1), torch.randn(40, 2)

    def model():
        p = pyro.sample("p", dist.Dirichlet(torch.ones(3)))
        loc = pyro.sample("loc", dist.Normal(0.0, 1.0).expand([3, 2]).to_event(2))
        torchgb.loss_factor("kl", losses.CompositionalKL(path=path)(shares, p.expand(40, 3)))
        tril = torch.eye(2).expand(3, 2, 2)
        heights = kernels.mixture_log_prob(points, p.log(), loc, tril, path=path)
        pyro.factor("mixture", heights.sum())

    assert_compiles(model)


def test_a_loop_that_fills_a_tensor_compiles():
    y = torch.randn(300)

    def model():
        noise = pyro.sample("noise", dist.Normal(0.0, 1.0).expand([300]).to_event(1))
        rate, level = pyro.sample("rate", dist.Beta(2.0, 2.0)), torch.zeros(300)
        for t in range(1, 300):
            level[t] = rate * level[t - 1].clone() + noise[t]
        pyro.sample("y", dist.Normal(level, 1.0).to_event(1), obs=y)

    assert_compiles(model)


def test_a_function_under_torch_compile_is_recorded_as_it_is_written():
    x, y, graphs = torch.randn(30, 2), torch.randn(30), []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    @torch.compile(backend=backend)
    def loss(beta):
        return (y - x @ beta) ** 2

    record(lambda beta: (loss(beta),), [torch.zeros(2)])
    assert not graphs
    loss(torch.zeros(2))
    assert len(graphs) == 1  # The caller's own calls are still compiled.
    assert_compiles(torchgb.GibbsPosterior(lambda p: loss(p["b"]), {"b": dist.Normal(x[0], 1.0)}))
