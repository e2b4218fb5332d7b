"""A loss that reads rows from a closure is warned of if its entries share them, and only then."""

from types import SimpleNamespace

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from torch.nn.functional import softplus

import torchgb

pytestmark = pytest.mark.filterwarnings("error::torchgb.FitWarning")
N, BETA = 100, torch.tensor([0.5, -0.5]).double()
PRIOR = {"beta": dist.Normal(torch.zeros(2).double(), 10.0)}


@pytest.fixture(params=[0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def d(request):
    rng, tensor = np.random.default_rng(request.param), torch.from_numpy
    x, pairs = tensor(rng.normal(size=(N, 2))), torch.triu_indices(N, N, 1)
    return SimpleNamespace(
        x=x,
        y=x @ BETA + tensor(rng.gumbel(size=N) - np.euler_gamma),
        pairs=pairs,
        some=pairs[:, rng.permutation(pairs.shape[1])[:1500]],
        time=tensor(rng.exponential(size=N)) / (x @ BETA).exp(),
        rng=rng,
    )


def fit(loss, *data, eta="calibrate"):
    return torchgb.GibbsPosterior(loss, PRIOR, eta).fit(*data, method="laplace", seed=0)


def by_row(p, x, y):
    return softplus((x - x[:, None]) @ p["beta"] * (y[:, None] - y).sign()).mean(1)


def by_pair(p, x, y, first, second):
    return softplus((x[second] - x[first]) @ p["beta"] * (y[first] - y[second]).sign())


def wilcoxon(p, x, y):
    errors = y - x @ p["beta"]
    return (errors - errors[:, None]).abs().mean(1)


def from_arrays(d):
    x, y = d.x.numpy(), d.y.numpy()
    return (lambda p: by_row(p, torch.as_tensor(x), torch.from_numpy(y)),)


def from_signs(d):
    signs = (d.y[:, None] - d.y).sign()
    return (lambda p: softplus((d.x - d.x[:, None]) @ p["beta"] * signs).mean(1),)


SHARED = {
    "by row": lambda d: (lambda p: by_row(p, d.x, d.y),),
    "arrays": from_arrays,
    "signs": from_signs,
    "all pairs": lambda d: (lambda p: by_pair(p, d.x, d.y, *d.pairs),),
    "given pairs": lambda d: (lambda p, *pairs: by_pair(p, d.x, d.y, *pairs), *d.some),
    "masked": lambda d: (lambda p: softplus((d.x - d.x[:, None]) @ p["beta"])[d.y[:, None] > d.y],),
    "wilcoxon": lambda d: (lambda p: wilcoxon(p, d.x, d.y),),
}


@pytest.mark.parametrize("name", SHARED)
def test_shared_rows_in_a_closure_are_warned_of_and_left_unchanged(d, name):
    before = d.x.clone(), d.y.clone()
    with pytest.warns(torchgb.FitWarning, match="share 100 rows .* closure or a global"):
        found = fit(*SHARED[name](d))
    assert not found.info["calibrated"] and "(calibrated)" not in str(found)
    assert torch.equal(d.x, before[0]) and torch.equal(d.y, before[1])


@pytest.mark.filterwarnings("ignore:One eta does not suit")
def test_the_bootstrap_is_warned_of_too(d):
    with pytest.warns(torchgb.FitWarning, match="closure or a global"):
        fit(lambda p: by_row(p, d.x, d.y), eta="bootstrap")


def test_the_remedy_ends_the_warning_and_doubles_the_intervals(d):
    with pytest.warns(torchgb.FitWarning, match="closure or a global"):
        hidden = fit(lambda p: by_row(p, d.x, d.y))
    passed = fit(by_row, d.x, d.y)
    assert passed.info["calibrated"]
    # A row is in its own entry and once in every other, so it weighs twice what its entry shows.
    np.testing.assert_allclose(passed.summary().sd / hidden.summary().sd, 2, rtol=0.15)


def cox(d):
    def loss(p):
        score = d.x @ p["beta"]
        return ((d.time >= d.time[:, None]) * score.exp()).sum(1).log() - score

    return (loss,)


def as_wide_as_the_rows(d):
    inner, outer = (torch.from_numpy(d.rng.normal(size=shape)) for shape in [(2, N), (N, 2)])
    return lambda p, x, y: (y - (x @ inner).tanh() @ outer / 10 @ p["beta"]) ** 2, d.x, d.y


def matches(d):
    """The teams' covariates are shared, but each result is drawn on its own."""
    home, away = torch.from_numpy(d.rng.integers(30, size=(2, 600)))
    teams = d.x[:30]
    luck = torch.from_numpy(d.rng.logistic(size=600))
    won = ((teams[home] - teams[away]) @ BETA + luck).sign()
    return lambda p, a, b, won: softplus(won * ((teams[b] - teams[a]) @ p["beta"])), home, away, won


APART = {
    "plain": lambda d: (lambda p: (d.y - d.x @ p["beta"]) ** 2,),
    "standardised": lambda d: (
        lambda p: (d.y - (d.x - d.x.mean(0)) / d.x.std(0) @ p["beta"]) ** 2,
    ),
    "cox": cox,
    "frozen weights": as_wide_as_the_rows,
    "matches": matches,
}


@pytest.mark.parametrize("name", APART)
def test_a_closure_that_leaves_the_scores_uncorrelated_is_not_warned_of(d, name):
    assert fit(*APART[name](d)).info["calibrated"]
