import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import torchgb
from tests.montecarlo import assert_moments
from tests.targets import COUNTS, gamma_posterior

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


def loss_site(model, *args, **kwargs):
    prior = float(dist.Normal(0.0, 2.0).log_prob(torch.tensor(1.0)))
    return log_joint(model, *args, **kwargs) - prior


def test_minibatches_scale_up_to_the_whole():
    posterior = torchgb.GibbsPosterior(squared, {"mu": dist.Normal(0.0, 2.0)}, eta=0.5)
    assert loss_site(posterior, Y[2:], total_size=30) == pytest.approx(-0.5 * 30 * 9)
    torch.manual_seed(0)
    weights = torch.tensor([4.0, 1.0, 2.0])
    found = {round(loss_site(posterior, Y, weights=weights, batch_size=1), 3) for _ in range(40)}
    assert found == {-0.5 * 3 * loss for loss in (1, 0, 18)}


def test_loss_factor_obeys_plates_subsampling_masks_and_scale():
    table = torch.arange(12.0).view(3, 4)

    def model():
        pyro.sample("mu", dist.Normal(0.0, 2.0))
        rows = pyro.plate("rows", 4, subsample=torch.tensor([1, 3]), dim=-1)
        with pyro.plate("groups", 3, dim=-2), poutine.scale(scale=5.0):
            torchgb.loss_factor("own plate", table, 0.1)
            with rows as index, poutine.mask(mask=table[:, index] < 6):
                torchgb.loss_factor("masked", table[:, index])

    assert loss_site(model) == pytest.approx(-5 * (6.6 + 2 * (1 + 3 + 5)))


@pytest.mark.slow
def test_it_is_an_ordinary_model_for_pyros_nuts():
    posterior, shape, rate = gamma_posterior()
    pyro.set_rng_seed(0)
    mcmc = pyro.infer.MCMC(pyro.infer.NUTS(posterior), 600, 100, disable_progbar=True)
    mcmc.run(COUNTS)
    assert_moments(mcmc.get_samples(group_by_chain=True)["rate"], shape / rate, shape**0.5 / rate)
    with pytest.raises(torchgb.InputError, match="chosen by fit"):
        torchgb.GibbsPosterior(posterior.loss, posterior.prior, "calibrate")(COUNTS)
