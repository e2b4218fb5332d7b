import math

import pytest
import torch
from scipy.special import digamma, polygamma
from torch.distributions import biject_to

from tests.montecarlo import assert_moments
from torchgb.distributions import LogDirichlet


@pytest.mark.parametrize("alpha", [[0.001, 0.001, 0.001], [0.01, 2.0, 30.0]])
def test_draws_have_the_right_moments(alpha):
    torch.manual_seed(0)
    draws = LogDirichlet(torch.tensor(alpha)).sample((4, 5000))
    sd = (polygamma(1, alpha) - polygamma(1, sum(alpha))) ** 0.5
    assert_moments(draws, digamma(alpha) - digamma(sum(alpha)), sd)


def test_density_integrates_to_one_through_its_bijection():
    distribution = LogDirichlet(torch.tensor([0.5, 2.0, 1.0], dtype=torch.float64))
    transform = biject_to(distribution.support)
    axis = torch.arange(-40, 40, 0.1, dtype=torch.float64)
    free = torch.cartesian_prod(axis, axis)
    value = transform(free)
    log_density = distribution.log_prob(value) + transform.log_abs_det_jacobian(free, value)
    assert log_density.logsumexp(0) + 2 * math.log(0.1) == pytest.approx(0, abs=1e-6)
    torch.testing.assert_close(transform.inv(value.clone()), free)
