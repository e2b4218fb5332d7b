"""`infer.NUTS` under `pyro.infer.MCMC`."""

import inspect
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.autoguide import init_to_value

import torchgb
from tests.infer.density.test_backend import far_out
from tests.montecarlo import assert_moments
from torchgb.infer import NUTS

COUNTS = torch.tensor([0.0, 2.0, 1.0])
EXACT = dist.Gamma(2 + COUNTS, 2.0)


def poisson(counts):
    with pyro.plate("rows", len(counts)):
        pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=counts)


def run(kernel, *data, draws=2000, warmup=200, **options):
    pyro.set_rng_seed(0)
    mcmc = MCMC(kernel, draws, warmup, disable_progbar=True, **options)
    mcmc.run(*data)
    return mcmc.get_samples(group_by_chain=True), mcmc.diagnostics()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"full_mass": False, "target_accept_prob": 0.9, "max_tree_depth": 5, "jit_compile": True},
        {"adapt_step_size": False, "adapt_mass_matrix": False, "step_size": 0.2},
        {"init_strategy": init_to_value(values={"rate": torch.ones(3)}), "full_mass": True},
    ],
)
def test_a_skewed_posterior_is_exact_under_pyros_arguments(options):
    draws, report = run(NUTS(poisson, **options), COUNTS)
    assert (
        report["backend"] == {"chain 0": "compiled"} and report["acceptance rate"]["chain 0"] > 0.7
    )
    assert_moments(draws["rate"], EXACT.mean, EXACT.stddev)


def test_it_takes_every_argument_of_pyros_kernel_and_can_be_pickled():
    defaults = {
        name: p.default for name, p in inspect.signature(pyro.infer.NUTS).parameters.items()
    }
    kernel = NUTS(*(defaults | {"model": poisson}).values())
    first = run(kernel, COUNTS, draws=20, warmup=0)[0]
    assert pickle.loads(pickle.dumps(NUTS(poisson))).model is poisson
    assert first["rate"].shape == (1, 20, 3) and first["rate"].std(1).all()


def test_a_seed_fixes_the_draws():
    first, second = (run(NUTS(poisson), COUNTS, draws=20, warmup=20)[0] for _ in range(2))
    assert torch.equal(first["rate"], second["rate"])


def test_a_potential_serves_for_a_model():
    kernel = NUTS(potential_fn=lambda z: ((z["x"] - 3) / 2).square().sum() / 2)
    draws, _ = run(kernel, initial_params={"x": torch.zeros(2)})
    torch.testing.assert_close(kernel.inverse_mass_matrix["x",].float(), 4 * torch.eye(2))
    assert_moments(draws["x"], [3.0] * 2, [2.0] * 2)


def test_discrete_sites_are_summed_out_as_by_pyro():
    def model():
        x, z = pyro.sample("x", dist.Normal(0.0, 1.0)), pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(x + 2 * z, 1.0), obs=torch.tensor(1.0))

    draws, report = run(NUTS(model, max_plate_nesting=0))
    assert report["backend"] == {"chain 0": "compiled"}
    assert_moments(draws["x"], 0.0, 0.75**0.5)


def test_pyros_kernel_takes_over_from_a_density_that_disagrees():
    with pytest.warns(torchgb.FitWarning, match="takes over"):
        draws, report = run(NUTS(far_out(hidden=True)), draws=50, warmup=60)
    assert report["backend"] == {"chain 0": "torch"}
    assert float(draws["x"].mean()) == pytest.approx(21, abs=0.1)
    with pytest.raises(torchgb.InputError, match="branches"):
        run(NUTS(far_out(hidden=False), backend="compiled"))


@pytest.mark.slow
def test_chains_run_in_pyros_processes():
    draws, report = run(NUTS(poisson), COUNTS, draws=500, num_chains=2, mp_context="spawn")
    assert set(report["backend"].values()) == {"compiled"}
    assert_moments(draws["rate"], EXACT.mean, EXACT.stddev)


def three_sites():
    z = pyro.sample("z", dist.Normal(0.0, 3.0))
    pyro.sample("m", dist.Normal(z, 1.0))
    pyro.sample("a", dist.Normal(torch.zeros(2), 0.1).to_event(1))


@pytest.mark.parametrize("full_mass", [False, True, [("z", "m")]])
def test_the_mass_matrix_has_pyros_blocks(full_mass):
    ours, theirs = (kind(three_sites, full_mass=full_mass) for kind in (NUTS, pyro.infer.NUTS))
    run(ours)
    theirs.setup(0)
    found = ours.inverse_mass_matrix
    assert {n: m.shape for n, m in found.items()} == {
        names: matrix.shape for names, matrix in theirs.inverse_mass_matrix.items()
    }
    if full_mass is True:
        assert torch.allclose(
            found["a", "m", "z"].diag().float(), torch.tensor([0.01, 0.01, 10, 9]), 0.05
        )
    elif full_mass:
        assert torch.allclose(found["z", "m"].float(), torch.tensor([[9.0, 9], [9, 10]]), 0.05)
    with pytest.raises(AssertionError, match="full_mass"):
        run(NUTS(three_sites, full_mass=[("typo",)]))


def test_the_kernel_checks_its_data():
    with pytest.raises(torchgb.InputError, match="Site 'y' cannot take its data"):
        run(NUTS(poisson), COUNTS - 1.5)


@pytest.mark.parametrize("kind", [NUTS, torchgb.infer.Gibbs])
def test_both_kernels_take_the_transforms_of_mcmc(kind):
    def model():
        pyro.sample("s", dist.LogNormal(0.0, 1.0))

    transforms = {"s": torch.distributions.biject_to(dist.constraints.positive).inv}
    assert_moments(run(kind(model), transforms=transforms)[0]["s"].log(), 0.0, 1.0)


def test_a_narrow_tail_that_the_warm_up_did_not_meet_is_entered():
    def model():
        pyro.sample("b", dist.Normal(pyro.sample("a", dist.Gamma(3.0, 1.0)), 0.1))

    def chain(seed):
        pyro.set_rng_seed(seed)
        mcmc = pyro.infer.MCMC(NUTS(model), 10_000, 500, disable_progbar=True)
        mcmc.run()
        return mcmc.get_samples()["a"]

    # One chain's visits to the tail are too few to show its own Monte Carlo error.
    assert_moments(torch.stack(list(map(chain, range(8)))), 3.0, 3**0.5)


@pytest.mark.parametrize("offset", [0, 30])
@pytest.mark.parametrize("seed", range(4))
def test_a_start_on_an_exponentials_wall_is_left(seed, offset):
    age = torch.tensor([20.0, 80.0]).double().repeat(200)
    y = torch.tensor([1.0, 5.0, 0.0, 3.0]).double().repeat(100)

    def model():
        b = pyro.sample("b", dist.Normal(torch.zeros(2).double(), 100.0).to_event(1))
        pyro.sample("y", dist.Poisson((offset + b[0] + b[1] * age).exp()).to_event(1), obs=y)

    pyro.set_rng_seed(seed)
    mcmc = pyro.infer.MCMC(NUTS(model), 1000, 200, disable_progbar=True)
    mcmc.run()
    # Under so flat a prior, each age's expected total is Gamma(total, 1).
    totals = torch.tensor([100.0, 800.0]).double()
    b = mcmc.get_samples()["b"][None]
    assert_moments(200 * (offset + b[..., :1] + b[..., 1:] * age[:2]).exp(), totals, totals.sqrt())
