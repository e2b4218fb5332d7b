"""Default fits by SVI are right, or say that they are not."""

from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchgb
from scripts.studies import svi_accuracy
from torchgb.core.random import seeded
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import prepare_model
from torchgb.infer.vi.accuracy import inaccuracy

SVI = {"method": "svi", "seed": 0}


@pytest.mark.parametrize("case", [(4, 20_000, 0.01, 256), (210, 500, 1.0, None)])
def test_a_gaussian_posterior_is_matched_with_minibatches_or_many_correlated_parameters(case):
    found = svi_accuracy.gaussian(*case)
    assert found["converged"] and found["mean"] < 0.1
    assert 0.9 < found["least sd"] <= found["most sd"] < 1.1


def logistic(x, y, batch):
    b = pyro.sample("b", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
    with pyro.plate("rows", len(x), subsample_size=batch) as rows:
        pyro.sample("y", dist.Bernoulli(logits=x[rows] @ b), obs=y[rows])


def test_minibatches_leave_a_skewed_posterior_where_nuts_finds_it():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(120, 2, generator=generator)
    y = torch.bernoulli((2 * x[:, 0]).sigmoid(), generator=generator)
    exact = torchgb.infer.fit(logistic, x, y, None, seed=0).summary()
    fit = torchgb.infer.fit(logistic, x, y, 8, **SVI)
    found = svi_accuracy.errors(fit, exact["mean"].to_numpy(), exact["sd"].to_numpy())
    assert fit.converged and fit.info["backend"] == "compiled" and found["mean"] < 0.15
    assert 0.85 < found["least sd"] <= found["most sd"] < 1.15


def correlated():
    covariance = torch.tensor([[1.0, 0.95], [0.95, 1.0]])
    pyro.sample("x", dist.MultivariateNormal(torch.zeros(2), covariance))


def two_modes():
    x = pyro.sample("x", dist.Normal(0.0, 3.0))
    pyro.sample("y", dist.Normal(x**2, 0.3), obs=torch.tensor(4.0))


@pytest.mark.parametrize(
    ("model", "guide", "said"),
    [
        (correlated, lambda: "mean-field", "move an sd by a factor"),
        (correlated, lambda: pyro.infer.autoguide.AutoNormal(correlated), "move an sd by a factor"),
        (two_modes, lambda: None, "other modes"),
    ],
)
def test_a_guide_that_cannot_fit_is_not_called_converged(model, guide, said):
    with pytest.warns(torchgb.ConvergenceWarning, match=said):
        fit = torchgb.infer.fit(model, guide=guide(), chains=2, **SVI)
    assert not fit.converged


def local(x):
    with pyro.plate("rows", 100, subsample_size=len(x)):
        pyro.sample("x", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=x[:, 0])


def test_a_guide_for_a_minibatch_of_sites_is_refused_before_training():
    calls = []

    def guide(x):
        calls.append(x)
        with pyro.plate("rows", 100, subsample_size=len(x)):
            pyro.sample("z", dist.Normal(pyro.param("slope", torch.tensor(0.0)) * x[:, 0], 0.7))

    with pytest.raises(torchgb.InputError, match="only a minibatch"):
        torchgb.infer.fit(local, torch.ones(10, 1), guide=guide, **SVI)
    assert len(calls) == 1


def test_an_amortised_guide_takes_a_short_last_batch():
    encoder, x = torch.nn.Linear(1, 2), torch.ones(32, 1)
    with torch.no_grad():  # The exact posterior, under which the loss has no noise.
        encoder.weight.copy_(torch.tensor([[0.5], [0.0]]))
        encoder.bias.copy_(torch.tensor([0.0, torch.tensor(0.5**0.5).expm1().log()]))
    guide = torchgb.guides.Amortised(local, x, site="z", encoder=encoder)
    evidence = 100 * float(dist.Normal(0.0, 2**0.5).log_prob(torch.tensor(1.0)))
    for batch in (x, x[:4]):
        assert pyro.infer.Trace_ELBO().loss(local, guide, batch) == pytest.approx(-evidence, 1e-4)


def test_exact_draws_raise_no_alarm():
    def model():
        pyro.sample("x", dist.Normal(torch.zeros(50), 1.0).to_event(1))

    target = LogJoint(replace(prepare_model(model), size=2**18), "")  # So the chains are few.
    with seeded(0):
        assert not any(inaccuracy(target, torch.randn(4096, 50)) for _ in range(40))
        assert "a mean by" in inaccuracy(target, torch.randn(4096, 50) + torch.eye(50)[7])


ROWS = torch.linspace(-1, 3, 400)


def subsampling(kind):
    mean = pyro.sample("mean", dist.Normal(0.0, 9.0))
    if kind == "looped":
        for row in pyro.plate("rows", 8, subsample_size=4):
            pyro.sample(f"y{row}", dist.Normal(mean, 1.0), obs=ROWS[50 * row])
        return
    plate = pyro.plate("rows", 400, 16)
    if kind == "own rows":
        plate = pyro.plate("own", 400, subsample=torch.randint(400, (16,)))
    if kind == "own scale":
        pyro.factor("f", 25 * dist.Normal(mean, 1.0).log_prob(ROWS[plate.indices]).sum())
        return
    with plate as rows:
        if kind == "local":  # Mean-field makes the mean's sd a tenth of the right one.
            mean = pyro.sample("z", dist.Normal(mean, 0.1))
        sd = torch.ones(16) if kind == "own size" else 1.0
        pyro.sample("y", dist.Normal(mean, sd), obs=ROWS[rows])


@pytest.mark.slow("local|looped|rows")
@pytest.mark.parametrize("kind", ["own size", "own rows", "own scale", "local", "looped"])
def test_other_ways_to_subsample_are_right_or_say_that_they_may_not_be(kind):
    if kind == "looped":
        fit = torchgb.infer.fit(subsampling, kind, **SVI)
        found = svi_accuracy.errors(fit, float(ROWS[::50].mean()), 8**-0.5)
        assert found["mean"] < 0.25 and 0.75 < found["least sd"] < 1.25
        return
    with pytest.warns(torchgb.ConvergenceWarning, match="is off" if kind == "local" else "checked"):
        assert not torchgb.infer.fit(subsampling, kind, chains=1, **SVI).converged
