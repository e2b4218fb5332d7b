import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from tests.kernels.cases import make_mixture
from tests.montecarlo import assert_moments
from torchgb import kernels
from torchgb.distributions import GaussianMixture


def pair(batch, path="auto"):
    torch.manual_seed(0)
    _, logits, loc, factor = make_mixture(1, 2, (), batch)
    parts = dist.MultivariateNormal(3 * loc, scale_tril=factor)
    theirs = dist.MixtureSameFamily(dist.Categorical(logits=logits), parts)
    return GaussianMixture(logits, 3 * loc, factor, path=path), theirs


@pytest.mark.parametrize("path", ["reference", "cpu"])
@pytest.mark.parametrize(
    ("batch", "points"),
    [
        ((), ()),
        ((), (7,)),
        ((4,), ()),
        ((4,), (4,)),
        ((4,), (7, 1)),
        ((4, 1), (7,)),
        ((), (2, 7, 3)),
    ],
)
def test_it_matches_torch_for_any_batch(path, batch, points):
    ours, theirs = pair(batch, path)
    x = torch.randn(*points, 2, dtype=torch.float64)
    torch.testing.assert_close(ours.log_prob(x), theirs.log_prob(x))
    terms = theirs.component_distribution.log_prob(x.unsqueeze(-2)) + ours.logits
    torch.testing.assert_close(ours.responsibilities(x), terms.softmax(-1))
    torch.testing.assert_close((ours.mean, ours.variance), (theirs.mean, theirs.variance))
    assert ours.expand((5, 2, 4, 4)).log_prob(x.reshape(-1, 2)[0]).shape == (5, 2, 4, 4)


def test_draws_have_the_right_moments_and_correlation():
    ours, theirs = pair((2,))
    draws = ours.sample((1, 20_000))
    assert_moments(draws, theirs.mean, theirs.stddev)
    parts = theirs.component_distribution
    products = parts.covariance_matrix[..., 0, 1] + parts.mean.prod(-1)
    expected = (theirs.mixture_distribution.probs * products).sum(-1)
    found = draws[0].prod(-1)
    assert ((found.mean(0) - expected).abs() < 4.5 * found.std(0) / 20_000**0.5).all()


def test_under_a_plate_the_points_become_the_rows_of_the_fused_operator():
    ours, theirs = pair((2, 1))
    x = torch.randn(10_000, 2, dtype=torch.float64)

    def model():
        with pyro.plate("chains", 2, dim=-2), pyro.plate("rows", len(x), dim=-1):
            pyro.sample("x", ours, obs=x)

    found = poutine.trace(model).get_trace().log_prob_sum()
    assert kernels.last_path() == "cpu"
    torch.testing.assert_close(found, theirs.log_prob(x).sum())
