"""A gradient that is cut or NaN, and an index that leaves its table."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchgb
from tests.montecarlo import assert_moments, on_grid
from torchgb.infer import fit

CUTS = {
    "tensor": lambda a: torch.tensor([a])[0],
    "detach": lambda a: a.detach(),
    "half": lambda a: (a + a.detach()) / 2,
    "numpy": lambda a: torch.from_numpy(a.detach().numpy() * np.ones(1))[0],
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:The fit was run again", "ignore:Converting a tensor"
)


def through(change):
    a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
    pyro.sample("y", dist.Normal(change(a), 1.0), obs=torch.tensor(2.0))
    pyro.sample("other", dist.Normal(b, 0.01), obs=torch.tensor(0.5))


@pytest.mark.parametrize("cut", CUTS)
def test_laplace_refuses_a_cut_gradient(cut):
    with pytest.raises(torchgb.InputError, match="gradient in 'a' is not that of the density"):
        fit(through, CUTS[cut], method="laplace", seed=0)


def test_by_default_it_is_sampled_without_and_svi_says_that_it_is_off():
    with pytest.warns(torchgb.FitWarning, match="sampled without"):
        found = fit(through, CUTS["detach"], draws=100, warmup=50, max_thin=1, seed=0)
    assert_moments(found.draws["a"], 1.0, 0.5**0.5)
    with pytest.warns(torchgb.FitWarning, match="gradient in 'a' is not"):
        assert not fit(through, CUTS["detach"], method="svi", steps=600, seed=0).converged


def test_a_detach_that_cancels_is_no_cut():
    found = fit(
        through, lambda a: (a - a.detach()).exp().log() + a.detach(), method="laplace", seed=0
    )
    assert_moments(found.draws["a"], 1.0, 0.5**0.5)


def test_an_approximation_does_not_pass_over_a_jump():
    with pytest.warns(torchgb.FitWarning, match="density jumps.* as 'a' changes"):
        assert not fit(through, lambda a: 2.0 * (a > 0.3), method="laplace", seed=0).converged


def test_a_loss_with_a_cut_gradient_gets_no_sandwich():
    posterior = torchgb.GibbsPosterior(
        lambda p, y: (y - p["m"]) * (y - p["m"].detach()), {"m": dist.Normal(0.0, 5.0)}
    )
    with pytest.raises(torchgb.InputError, match="no gradient in 'm'"):
        posterior.fit(torch.linspace(-1, 3, 50), eta="sandwich", seed=0)


@pytest.mark.parametrize("prior", [0.5, -2.5])
def test_the_unused_branch_of_where_does_not_spoil_the_gradient(prior):
    """Near the centre of the second prior, the gradient is sound."""
    x = torch.linspace(0, 1, 30)
    y = (x - 0.4).clamp(min=0) ** 1.5

    def model():
        at = pyro.sample("at", dist.Normal(prior, 1.0))
        pyro.sample(
            "y", dist.Normal(torch.where(x > at, (x - at) ** 1.5, 0.0), 0.1).to_event(1), obs=y
        )

    grid = np.linspace(-1, 1.5, 4000)
    misfit = (((x.numpy()[:, None] - grid).clip(0) ** 1.5 - y.numpy()[:, None]) ** 2).sum(0)
    found = fit(model, seed=0)
    assert found.converged and found.info["method"] == "nuts"
    assert_moments(found.draws["at"], *on_grid(grid, -50 * misfit - (grid - prior) ** 2 / 2))


TABLE = torch.arange(11.0) ** 2
LOOKUPS = {
    "index": lambda at: TABLE[at],
    "gather": lambda at: TABLE.gather(0, at),
    "take": TABLE.take,
    "select": lambda at: TABLE.index_select(0, at),
    "row": lambda at: TABLE.repeat(3, 1)[torch.ones_like(at), at],
    "scatter": lambda at: torch.zeros(11).scatter(0, at, 1.0) @ TABLE,
}


@pytest.mark.parametrize("lookup", LOOKUPS)
def test_an_index_beyond_its_table_has_no_density(lookup):
    def model():
        at = pyro.sample("at", dist.Normal(7.0, 1.0))
        below = at.floor().long().view(1)
        low, high = (LOOKUPS[lookup](below + step).sum() for step in (0, 1))
        pyro.sample(
            "y", dist.Normal(low + (high - low) * (at - below[0]), 10.0), obs=torch.tensor(100.0)
        )

    with pytest.warns(torchgb.FitWarning, match="an edge, beyond which the model fails"):
        found = fit(model, backend="compiled", seed=0)
    grid = np.linspace(5, 10, 4000)
    misfit = (np.interp(grid, np.arange(11), TABLE) - 100) ** 2
    assert not found.converged and found.draws["at"].max() < 10
    assert_moments(found.draws["at"], *on_grid(grid, -misfit / 200 - (grid - 7) ** 2 / 2))


def test_gibbs_sweeps_refuse_an_index_that_leaves_its_table():
    def model():
        at = pyro.sample("at", dist.Normal(5.0, 1.0)) + pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample(
            "y", dist.Normal(TABLE[at.long().view(1)] / 99 + at, 0.2), obs=torch.tensor([13.0])
        )

    with pytest.raises(torchgb.InputError, match="leaves its table"):
        fit(model, method="gibbs", seed=0)


def test_an_index_that_fails_in_torch_is_named():
    def model():
        at = pyro.sample("at", dist.Normal(9.0, 1.5))
        pyro.sample("y", dist.Normal(TABLE[at.long()], 30.0), obs=torch.tensor(90.0))

    with pytest.raises(torchgb.InputError, match="leaves its table"):
        fit(model, backend="torch", seed=0)
