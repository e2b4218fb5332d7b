"""What every engine shares: the result, the monitor, devices, state and errors."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchgb
from tests.montecarlo import assert_moments
from tests.targets import gaussian_answer, linear_data, regression
from torchgb import InputError, losses

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.ConvergenceWarning")
TINY = {"chains": 2, "draws": 10, "warmup": 30, "max_thin": 1, "steps": 100}
X, Y = linear_data(size=2)
POSTERIOR = regression(losses.Squared(), 2)
TAGS = {
    "nuts": ["sampler/acceptance", "sampler/divergences", "sampler/eta", "convergence/max_r_hat"],
    "gibbs": ["sampler/acceptance", "trace/beta[age]", "convergence/max_r_hat"],
    "svi": ["svi/elbo", "svi/eta", "svi/non_finite_steps"],
    "laplace": ["laplace/log_density"],
}


@pytest.mark.parametrize("method", TAGS)
def test_each_engine_names_logs_saves_repeats_and_keeps_to_itself(method, tmp_path):
    x, y = pd.DataFrame(X.numpy(), columns=["age", "dose"]), pd.Series(Y.numpy())
    options = TINY | {"method": method, "eta": "calibrate"}
    pyro.clear_param_store()
    state = torch.get_rng_state()
    fit = POSTERIOR.fit(x, y, log_dir=tmp_path, **options)
    with torch.device("meta"), torch.inference_mode():
        again = POSTERIOR.fit(x, y, seed=fit.info["seed"], **options)

    assert torch.equal(fit.draws["beta"], again.draws["beta"])
    assert (fit.draws["beta"].shape, fit.draws["beta"].dtype) == ((2, 10, 2), torch.float64)
    assert torch.equal(state, torch.get_rng_state())
    assert (POSTERIOR.eta, list(pyro.get_param_store())) == (1, [])
    assert fit.converged == (method == "laplace")
    tags = EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]
    assert {f"fit.{tag}" for tag in [*TAGS[method], "calibration/eta"]} <= set(tags)
    fit.save(tmp_path / "fit.safetensors")
    assert list(torchgb.load(tmp_path / "fit.safetensors").summary().index) == [
        "beta[age]",
        "beta[dose]",
    ]
    assert list(fit.to_arviz().posterior["beta_name"]) == ["age", "dose"]


@pytest.mark.parametrize("method", TAGS)
def test_draws_stay_on_a_gpu(method, cuda):
    fit = POSTERIOR.fit(X.to(cuda), Y.to(cuda), method=method, eta="calibrate", **TINY)
    assert fit.draws["beta"].is_cuda


def test_a_last_layer_has_the_posterior_of_a_regression_on_its_features():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Dropout(), nn.Linear(3, 1))
    before = {name: value.clone() for name, value in network.state_dict().items()}
    posterior = torchgb.GibbsPosterior.from_module(
        network, losses.Squared(), torch.distributions.Normal(0.0, 10.0), parameters=["3"], eta=0.1
    )
    fit = posterior.fit(X.numpy(), Y.numpy(), method="laplace", seed=0)
    features = torch.cat([network[:2](X.float()).detach(), torch.ones(len(X), 1)], 1).double()
    mean, precision = gaussian_answer(features, Y, 0.1)
    draws = torch.cat([fit.draws["3.weight"][:, :, 0], fit.draws["3.bias"]], -1)
    assert_moments(draws, mean, precision.inverse().diagonal().sqrt())
    torch.testing.assert_close(network.state_dict(), before)
    assert network[2].training
    assert all(weight.grad is None for weight in network.parameters())
    with pytest.raises(InputError, match="no parameter or submodule 'head'"):
        torchgb.GibbsPosterior.from_module(network, losses.Squared(), {"head": dist.Normal(0, 1)})


@pytest.mark.parametrize("method", TAGS)
@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda f, y: (f - y).square().mean(), "'loss' needs a tensor.*a scalar"),
        (lambda f, y: (f[:, None] - y).square(), r"'loss'.*shape \(60, 60\)"),
        (lambda f, y: (f - y).square()[:, None], r"'loss'.*shape \(60, 1\)"),
        (lambda f, y: (f - y).square().sum(0, keepdim=True), r"'loss' has shape \(1,\).*60 rows"),
        (lambda f, y: (f - y.index_fill(0, torch.tensor(7), np.nan)) ** 2, r"'loss' is NaN.*\(7\)"),
        (lambda f, y: nn.functional.dropout(f - y).square(), "Turn dropout off"),
    ],
)
def test_a_bad_loss_is_named(method, loss, message):
    with pytest.raises(InputError, match=message):
        regression(loss, 2).fit(X, Y, method=method, **TINY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eta": 0}, "eta must be"),
        ({"eta": "auto"}, "'calibrate'"),
        ({"method": "ensemble"}, "method must be"),
        ({"batch_size": 5}, "method='svi'"),
        ({"guide": "full"}, "method='svi'"),
        ({"method": "svi", "guide": lambda *args: None}, "misses the sites 'beta'"),
        ({"weights": -torch.ones(60)}, "at least 0"),
        ({"weights": torch.ones(59)}, r"weights has \(59,\)"),
        ({"init": {"b": 0}}, "init names 'b'"),
        ({"init": {"beta": [0, 0, 0]}}, r"must have shape \(2,\)"),
        ({"names": {"beta": ["a"]}}, "1 names for 'beta'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        POSTERIOR.fit(X, Y, **options)


def test_nan_losses_and_impossible_data_are_named_in_models_of_ones_own():
    with pytest.raises(InputError, match=r"'fit' is NaN in 1 of its entries \(1\)"):
        torchgb.loss_factor("fit", torch.tensor([0, np.nan]))

    def model():
        chance = pyro.sample("chance", dist.Beta(1.0, 1.0))
        pyro.sample("coin", dist.Bernoulli(chance), obs=torch.tensor(2.0))

    with pytest.raises(InputError, match="'coin' cannot take its data"):
        torchgb.infer.fit(model)


def test_tables_must_be_numeric_and_aligned():
    x, y = pd.DataFrame(X.numpy()), pd.Series(Y.numpy())
    with pytest.raises(InputError, match="different orders"):
        POSTERIOR.fit(x, y.sort_values())
    with pytest.raises(InputError, match="'town' are not numbers"):
        POSTERIOR.fit(x.assign(town="a"), y)


@pytest.mark.parametrize("method", ["nuts", "gibbs"])
def test_a_loss_that_is_nan_in_places_is_reported(method):
    posterior = torchgb.GibbsPosterior(lambda p, y: y * p["x"].sqrt(), {"x": dist.Normal(0.0, 1.0)})
    with pytest.warns(torchgb.FitWarning):
        fit = posterior.fit(torch.ones(1), eta=1, method=method, seed=0, **TINY)
    assert fit.info["divergences"] > 0
    assert (fit.draws["x"] >= 0).all()
