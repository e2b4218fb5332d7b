import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import torchgb

Y = torch.tensor([0.5, 1.0, 4.0])


def squared(params, y):
    return (y - params["mu"]) ** 2


def log_joint(model, *args, **kwargs):
    conditioned = poutine.condition(model, {"mu": torch.tensor(1.0)})
    return float(poutine.trace(conditioned).get_trace(*args, **kwargs).log_prob_sum())


@pytest.mark.parametrize(
    "prior",
    [{"mu": dist.Normal(0.0, 2.0)}, lambda: {"mu": pyro.sample("mu", dist.Normal(0.0, 2.0))}],
)
def test_eta_scales_the_weighted_sum_and_not_the_prior(prior):
    posterior = torchgb.GibbsPosterior(squared, prior, eta=0.3)
    expected = float(dist.Normal(0.0, 2.0).log_prob(torch.tensor(1.0))) - 0.3 * (0.5 + 0 + 4.5)
    assert log_joint(posterior, Y, weights=torch.tensor([2, 1, 0.5])) == pytest.approx(expected)


def test_a_scalar_loss_and_a_bad_eta_are_refused():
    prior = {"mu": dist.Normal(0.0, 1.0)}
    with pytest.raises(torchgb.InputError, match="one loss per observation"):
        torchgb.GibbsPosterior(lambda params, y: squared(params, y).sum(), prior)(Y)
    with pytest.raises(torchgb.InputError, match="eta must be"):
        torchgb.GibbsPosterior(squared, prior, eta=0)
