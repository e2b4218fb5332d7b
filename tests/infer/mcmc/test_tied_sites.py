"""Gates, narrow priors and separate modes: a fit is right, or says that it has not converged."""

import io
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.infer import MCMC, Predictive

import torchgb
from tests.montecarlo import SIGMAS, assert_chances, assert_moments
from tests.networks import Network


def spike_and_slab(mean):
    on = pyro.sample("on", dist.Bernoulli(0.2))
    effect = pyro.sample("effect", dist.Normal(0.0, 0.001 + 3 * on))
    pyro.sample("y", dist.Normal(effect, 0.2**0.5), obs=torch.tensor(mean))


def two_branches():
    z = pyro.sample("z", dist.Bernoulli(0.5))
    mu = pyro.sample("mu", dist.Normal(20 * z - 10, 1.0))
    pyro.sample("y", dist.Normal(mu, 10.0), obs=torch.tensor(-10.0))


@pytest.mark.parametrize("mean", [2.02, 1.2, 0.0, 9.0])
def test_a_spike_and_a_slab(mean):
    evidence = dist.Normal(0.0, (torch.tensor([0.001, 3.001]) ** 2 + 0.2).sqrt()).log_prob(
        torch.tensor(mean)
    )
    fit = torchgb.infer.fit(spike_and_slab, mean, seed=0)
    assert fit.converged and "temperatures" not in fit.info
    assert_chances(
        fit.draws["on"][..., None], (evidence.diff() + torch.tensor(0.25).log()).sigmoid()
    )
    assert fit.summary().ess.isna().tolist() == [bool(fit.draws["on"].std() == 0), False]


def test_two_branches():
    fit, chance = torchgb.infer.fit(two_branches, seed=2), torch.tensor(-200 / 101).sigmoid()
    assert fit.converged
    variance = 100 / 101 + chance * (1 - chance) * (2000 / 101) ** 2
    assert_moments(fit.draws["mu"], -10 + chance * 2000 / 101, variance.sqrt())


@pytest.mark.parametrize("options", [{"backend": "torch"}, {"method": "nuts"}])
def test_samplers_without_joint_moves_say_that_they_are_stuck(options):
    with pytest.warns(torchgb.ConvergenceWarning, match="separate modes"):
        fit = torchgb.infer.fit(two_branches, draws=200, warmup=50, max_thin=1, seed=0, **options)
    assert not fit.converged


def test_chains_that_were_started_alike_and_never_moved_have_not_converged():
    start = {"z": 1.0, "mu": 10.0}
    with pytest.warns(torchgb.ConvergenceWarning, match="never moved in 'z'"):
        torchgb.infer.fit(two_branches, init=start, backend="torch", draws=60, max_thin=1, seed=0)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_what_is_fixed_or_all_but_certain_may_stay_still(backend):
    def model():
        fixed = pyro.sample("fixed", dist.Bernoulli(1.0))
        z = pyro.sample("z", dist.Bernoulli(0.5 * fixed))
        pyro.sample("y", dist.Normal(10 * z, 1.0), obs=torch.tensor(10.0))
        pyro.sample("factor", dist.LKJCholesky(2))

    options = {"method": "gibbs", "backend": backend, "draws": 200, "warmup": 50}
    fit = torchgb.infer.fit(model, seed=0, **options)
    assert fit.converged and fit.summary().ess.isna().sum() == 4


def magnet():
    with pyro.plate("spins", 40):
        spins = 2 * pyro.sample("z", dist.Bernoulli(0.505)) - 1
    pyro.factor("coupling", spins.sum() ** 2 / 20)


def test_tempering_crosses_between_modes():
    with pytest.warns(torchgb.ConvergenceWarning):
        torchgb.infer.fit(magnet, temperatures=1, max_thin=1, seed=0)
    ones = torch.arange(41.0).double()
    weights = (dist.Binomial(40, 0.505).log_prob(ones) + (2 * ones - 40) ** 2 / 20).softmax(0)
    mean = weights @ ones
    fit = torchgb.infer.fit(magnet, temperatures=12, seed=0)
    assert fit.converged and fit.info["least_swap_acceptance"] > 0.3
    assert_moments(fit.draws["z"].sum(-1), mean, (weights @ (ones - mean) ** 2).sqrt())
    with pytest.raises(torchgb.InputError, match="Tempering needs compiled sweeps"):
        torchgb.infer.fit(magnet, temperatures=4, backend="torch")


def test_tempering_serves_continuous_modes_too():
    def model():
        x = pyro.sample("x", dist.Normal(1.0, 3.0))
        pyro.sample("y", dist.Normal(x**2, 0.5), obs=torch.tensor(9.0))

    grid = torch.linspace(-4, 4, 4001).double()
    weights = (-((grid - 1) ** 2) / 18 - 2 * (grid**2 - 9) ** 2).softmax(0)
    mean, fit = weights @ grid, torchgb.infer.fit(model, temperatures=8, seed=0)
    assert_moments(fit.draws["x"], mean, (weights @ (grid - mean) ** 2).sqrt())


def is_right(seed):
    network = Network(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgb.FitWarning)
        fit = torchgb.infer.fit(network, seed=seed)
    assert not fit.converged or network.errors(fit) < SIGMAS
    return fit.converged


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_a_random_network_is_right_or_says_that_it_is_not(seed):
    is_right(seed)


@pytest.mark.slow
def test_nearly_all_random_networks_are_right():
    assert sum(map(is_right, range(60))) >= 57


def labelled(y=None):
    z = pyro.sample("z", dist.Categorical(torch.ones(3)))
    noise = pyro.sample("noise", dist.LogNormal(-3.0, 0.1))
    pyro.sample("y", dist.Normal(torch.tensor([0.0, 1.0, 2.0])[z], noise), obs=y)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_the_kernels_draws_are_indices_and_can_be_summarised(backend, capsys):
    pyro.set_rng_seed(0)
    mcmc = MCMC(torchgb.infer.Gibbs(labelled, backend=backend), 40, 20, disable_progbar=True)
    mcmc.run(torch.tensor(0.5))
    draws = mcmc.get_samples()
    assert draws["z"].dtype == torch.long and mcmc.diagnostics()["backend"] == {"chain 0": backend}
    assert (Predictive(labelled, draws)()["y"] - draws["z"]).abs().max() < 0.4
    mcmc.summary()
    assert f"{draws['z'].mean():.2f}" in capsys.readouterr().out
    torch.save(draws, file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue()))["z"].equal(draws["z"])


@pytest.mark.parametrize("method", [None, "gibbs"])
def test_a_fits_draws_are_indices(method):
    fit = torchgb.infer.fit(labelled, torch.tensor(0.5), method=method, draws=200, seed=0)
    draws = {name: value[0] for name, value in fit.draws.items()}
    assert (Predictive(labelled, draws)()["y"] - draws["z"]).abs().max() < 0.4
