"""Gibbs sampling of plain Pyro models, against brute force."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from pyro.infer import MCMC

import torchgb
from tests.discrete_models import (
    at_most_two,
    block_model,
    brute_force,
    chains_in_rows,
    ising,
    ising_as_one_event,
    ising_inside_its_plate,
    masked_and_scaled,
)
from tests.montecarlo import SIGMAS, assert_chances, assert_moments, moments
from torchgb.infer import Gibbs
from torchgb.infer.density.plates import separable_plates
from torchgb.infer.density.prepared import prepare_model

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.ConvergenceWarning")
QUICK = {"chains": 32, "draws": 100, "warmup": 30, "max_thin": 1, "seed": 0}


def assert_matches(draws, states, heights):
    """Compare the chance that each variable is 0, and that each pair agrees."""

    def features(z):
        row, column = torch.triu_indices(z.shape[-1], z.shape[-1], 1)
        return torch.cat([z == 0, z[..., row] == z[..., column]], -1).double()

    found, error = moments(features(draws.flatten(2)))
    assert (error[0] < 0.03).all()
    assert (
        np.abs(found[0] - (heights.softmax(0) @ features(states)).numpy()) < SIGMAS * error[0]
    ).all()


@pytest.mark.parametrize(
    ("model", "values", "together"),
    [
        (ising, 2, []),
        (ising_inside_its_plate, 2, []),
        (ising_as_one_event, 2, []),
        (at_most_two, 2, []),
        (block_model, 3, []),
        (masked_and_scaled, 3, ["rows", "columns"]),
        (chains_in_rows, 2, ["rows"]),
    ],
)
@pytest.mark.parametrize("backend", ["compiled", "torch"])
@pytest.mark.slow("torch-ising_as_one_event")
def test_discrete_sites_match_brute_force(model, values, together, backend):
    seen = prepare_model(model)
    assert [plate.name for plate in separable_plates(seen, seen.sites["z"])] == together
    fit = torchgb.infer.fit(model, method="gibbs", backend=backend, **QUICK)
    assert_matches(fit.draws["z"], *brute_force(model, values))


@pytest.mark.parametrize(("model", "values"), [(ising, 2), (block_model, 3)])
@pytest.mark.slow("block_model")
def test_it_is_a_pyro_kernel(model, values):
    pyro.set_rng_seed(0)
    mcmc = MCMC(Gibbs(model), 500, 20, num_chains=2, disable_progbar=True, mp_context="spawn")
    mcmc.run()
    draws = mcmc.get_samples(group_by_chain=True)["z"]
    assert_matches(draws, *brute_force(model, values))


@given(st.integers(0, 29), st.integers(0, 29))
@example(3, 3)
def test_a_plate_separates_only_if_no_member_reads_another(reader, read):
    partners = [read if member == reader else member for member in range(30)]

    def model():
        with pyro.plate("items", 30):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            pyro.factor("pair", z * z[partners])

    seen = prepare_model(model)
    assert bool(separable_plates(seen, seen.sites["z"])) == (reader == read)


POINTS = torch.tensor([-2.1, -1.2, -0.3, 0.4, 1.9, 2.6])


def mixture(x):
    with pyro.plate("components", 2):
        means = pyro.sample("means", dist.Normal(torch.tensor([-1.0, 1.0]), 1.0))
    with pyro.plate("points", len(x)):
        z = pyro.sample("z", dist.Categorical(torch.tensor([0.4, 0.6])))
        pyro.sample("x", dist.Normal(means[z], 1.5), obs=x)


def means_given_labels(values, x):
    members = torch.nn.functional.one_hot(values["z"], 2).float()
    precision = 1 + members.sum(0) / 1.5**2
    return dist.Normal(
        (torch.tensor([-1.0, 1.0]) + x @ members / 1.5**2) / precision, precision**-0.5
    )


def mixture_by_quadrature():
    grid = torch.cartesian_prod(*[torch.linspace(-7, 7, 281, dtype=torch.float64)] * 2)
    parts = dist.Normal(grid[:, None], 1.5).log_prob(POINTS[:, None]).exp() * torch.tensor(
        [0.4, 0.6]
    )
    prior = dist.Normal(torch.tensor([-1.0, 1.0]), 1.0).log_prob(grid).sum(1)
    weights = (prior + parts.sum(2).log().sum(1)).softmax(0)
    mean = weights @ grid
    return mean, (weights @ (grid - mean) ** 2).sqrt(), weights @ (parts[..., 1] / parts.sum(2))


@pytest.mark.parametrize("update", [None, "metropolis", "nuts"])
@pytest.mark.slow("nuts|metropolis")
def test_a_mixture_with_unknown_means(update):
    mean, sd, second = mixture_by_quadrature()
    updates = update and {"means": update}
    fit = torchgb.infer.fit(mixture, POINTS, method="gibbs", updates=updates, **QUICK)
    assert_moments(fit.draws["means"], mean, sd)
    assert_moments(fit.draws["z"], second, (second * (1 - second)).sqrt())


def test_a_supplied_conditional_and_given_starting_values():
    pyro.set_rng_seed(0)
    kernel = Gibbs(mixture, updates={"means": means_given_labels})
    start = {"z": torch.ones(6, dtype=torch.long)}
    mcmc = MCMC(kernel, 1000, 20, initial_params=start, disable_progbar=True)
    mcmc.run(POINTS)
    draws = mcmc.get_samples(group_by_chain=True)
    assert draws["z"].unique().tolist() == [0, 1]
    assert mcmc.diagnostics()["z"]["r_hat"].max() < 1.05
    assert_moments(draws["means"], *mixture_by_quadrature()[:2])


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_local_continuous_sites_and_one_hot_sites_are_updated_together(backend):
    x = torch.tensor([0.0, 1.0, 7.0])

    def model():
        with pyro.plate("rows", 3):
            rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
            pyro.sample("x", dist.Poisson(rate), obs=x)
            hot = pyro.sample("hot", dist.OneHotCategorical(torch.ones(2)))
            pyro.factor("pull", hot[:, 1] * x / 7)

    seen = prepare_model(model)
    assert all(separable_plates(seen, site) for site in seen.sites.values())
    fit = torchgb.infer.fit(model, method="gibbs", backend=backend, **QUICK)
    assert_moments(fit.draws["rate"], (2 + x) / 2, (2 + x).sqrt() / 2)
    assert_chances(fit.draws["hot"][..., 1], (x / 7).sigmoid())


def test_a_dependence_that_is_switched_off_in_almost_every_state_is_still_seen():
    def model():
        gate = pyro.sample("gate", dist.Categorical(torch.ones(1000)))
        with pyro.plate("items", 4):
            z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.factor("rare", (gate == 417) * z.sum().square())

    seen = prepare_model(model)
    assert separable_plates(seen, seen.sites["z"]) == ()


def unbounded():
    pyro.sample("count", dist.Poisson(3.0))


def changing():
    if pyro.sample("z", dist.Bernoulli(0.5)):
        pyro.sample("extra", dist.Normal(0.0, 1.0))


def impossible():
    pyro.factor("never", pyro.sample("z", dist.Bernoulli(0.5)) - np.inf)


def subsampled():
    with pyro.plate("rows", 10, 2):
        pyro.sample("z", dist.Bernoulli(0.5))


@pytest.mark.parametrize(
    ("model", "updates", "message"),
    [
        (unbounded, None, "'count' is discrete, but its values cannot be listed"),
        (changing, None, "'extra' are in some runs"),
        (impossible, None, "'never' is infinite"),
        (subsampled, None, "'rows' are subsampled"),
        (ising, {"y": "slice"}, "names 'y'"),
        (ising, {"z": "nuts"}, "discrete 'z'"),
        (ising, {"z": lambda values: dist.Bernoulli(0.5)}, r"'z' gave \(\).*shape \(6,\)"),
    ],
)
def test_errors_name_the_site(model, updates, message):
    with pytest.raises(torchgb.InputError, match=message):
        MCMC(Gibbs(model, updates), 5, 5, disable_progbar=True).run()
