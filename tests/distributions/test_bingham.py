import math

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special

from tests.montecarlo import SIGMAS, assert_moments, assert_same_distribution
from torchgb import InputError
from torchgb.distributions import Bingham, FisherBingham, SequentialBingham
from torchgb.distributions.rejection import draw_frames, embed_frames


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def symmetric(size, scale):
    matrix = torch.randn(size, size, dtype=torch.float64)
    return scale * (matrix + matrix.T) / 2


def sphere(size, nodes=200):
    """Quadrature points and weights."""
    angle = torch.arange(2 * nodes, dtype=torch.float64) * math.pi / nodes
    circle = torch.stack([angle.cos(), angle.sin()], 1)
    if size == 2:
        return circle, torch.full_like(angle, math.pi / nodes)
    height, weight = map(torch.from_numpy, special.roots_legendre(nodes))
    ring = (1 - height**2).sqrt()[:, None, None] * circle
    points = torch.cat([ring, height[:, None, None].expand(-1, 2 * nodes, 1)], 2)
    return points.flatten(0, 1), weight.repeat_interleave(2 * nodes) * math.pi / nodes


def features(x):
    rows, columns = torch.triu_indices(x.shape[-1], x.shape[-1])
    return torch.cat([x, x[..., rows] * x[..., columns]], -1)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize(("scale", "tilt"), [(0, 0), (3, 0), (60, 0), (0, 8), (4, 2), (40, 70)])
def test_draws_and_density_match_quadrature(size, scale, tilt):
    matrix, pull = symmetric(size, scale), tilt * torch.randn(size, dtype=torch.float64)
    found = FisherBingham(matrix, pull) if tilt else Bingham(matrix)
    points, weights = sphere(size)
    heights = ((points @ matrix) * points).sum(1) + points @ pull
    expected = heights - (heights + weights.log()).logsumexp(0)
    torch.testing.assert_close(found.log_prob(points), expected, atol=1e-7, rtol=0)
    # The errors come from quadrature too. Draws would miss the part that a faint second mode adds.
    mass, values, draws = (
        weights * expected.exp(),
        features(points),
        features(found.sample((20_000,))),
    )
    for _ in ("mean", "variance"):
        mean = mass @ values
        error = (mass @ (values - mean) ** 2 / len(draws)).sqrt()
        assert ((draws.mean(0) - mean).abs() < SIGMAS * error).all()
        values, draws = (values - mean) ** 2, (draws - mean) ** 2


@pytest.mark.parametrize("kappa", [0.0, 1e-3, 1.0, 1e2, 1e4, 1e6])
@pytest.mark.parametrize("size", [2, 3, 300])
def test_one_axis_at_any_concentration(kappa, size):
    # The angle to the axis has a density in one dimension, whatever the size.
    angle = torch.logspace(-9, 0, 200_001, dtype=torch.float64) * math.pi
    area = math.log(2) + (size - 1) / 2 * math.log(math.pi) - math.lgamma((size - 1) / 2)
    ring = area + torch.xlogy(size - 2, angle.sin().abs()) + torch.gradient(angle)[0].log()
    ring[-1] -= math.log(2)
    axis = torch.eye(size, dtype=torch.float64)[0]
    half = (angle < math.pi / 2).double()
    for found, heights, fold in [
        (Bingham(kappa * axis.diag()), kappa * angle.cos() ** 2 + (2 * half).log(), torch.abs),
        (FisherBingham(0 * axis.diag(), kappa * axis), kappa * angle.cos(), torch.clone),
    ]:
        normaliser = (heights + ring).logsumexp(0)
        assert float(found.log_prob(axis)) == pytest.approx(kappa - float(normaliser), abs=1e-3)
        mass = (heights + ring - normaliser).exp()
        mean = mass @ angle
        draws = fold(found.sample((1, 1500))[..., 0]).acos()
        assert_moments(draws, mean, (mass @ (angle - mean) ** 2).sqrt())


def test_float32_holds_at_a_million():
    gaps = torch.tensor([0.0, 1e6, 3e6])
    found = Bingham((3e6 - gaps).diag())
    x = found.sample((1, 4000))
    assert x.dtype == torch.float32
    assert_moments(x[..., 1:], np.zeros(2), (2 * gaps[1:]).rsqrt())
    gaussian = torch.distributions.Normal(0, (2 * gaps[1:]).rsqrt()).log_prob(x[..., 1:]).sum(-1)
    torch.testing.assert_close(found.log_prob(x), gaussian - math.log(2), atol=1e-3, rtol=0)


@pytest.mark.parametrize("scale", [0.0, 2.0])
def test_derivatives_are_right_where_eigenvalues_tie_too(scale):
    matrix = symmetric(3, scale).requires_grad_()
    pull = torch.randn(3, dtype=torch.float64, requires_grad=True)
    x = Bingham(matrix).sample()
    assert torch.autograd.gradcheck(lambda a: Bingham(a).log_prob(x), matrix)
    assert torch.autograd.gradcheck(lambda a, b: FisherBingham(a, b).log_prob(x), (matrix, pull))
    if scale:
        assert torch.autograd.gradgradcheck(
            lambda a, b: FisherBingham(a, b).log_prob(x), (matrix, pull)
        )


def by_null_spaces(matrix, eta, count):
    """The paper's Algorithm 1, on the plain Bingham that is tested above."""
    frames = matrix.new_zeros(count, len(matrix), 0)
    for j, rate in enumerate(eta):
        null = torch.linalg.qr(frames, "complete").Q[..., j:]
        axis = Bingham(rate * null.mT @ matrix @ null).sample()
        frames = torch.cat([frames, null @ axis.unsqueeze(-1)], -1)
    return frames


@pytest.mark.parametrize("eta", [[1, 1, 1], [0, 0.1, 50], [40, 0.02, 3], [1e3, 1e5, 1e3]], ids=str)
def test_frames_match_the_papers_algorithm(eta):
    values, eta = torch.tensor([9, 7, 6.5, 2, 0, 0.0]).double(), torch.tensor(eta).double()
    found = SequentialBingham(values.diag(), eta).sample((1, 4000))
    expected = by_null_spaces(values.diag(), eta, 4000)[None]
    assert_same_distribution(found.abs().log(), expected.abs().log())


@pytest.mark.parametrize("null", [2, 9])
def test_dimensions_outside_the_data_need_no_coordinates(null):
    values, eta = torch.tensor([9, 5, 3, 2.0]).double(), torch.tensor([0.8, 2, 1.5]).double()
    basis = torch.linalg.qr(symmetric(4 + null, 1)).Q[:, :4]
    found = embed_frames(draw_frames(values, eta, 4000, null), basis)
    torch.testing.assert_close(found.mT @ found, torch.eye(3).double().expand(4000, 3, 3))
    expected = by_null_spaces(basis * values @ basis.T, eta, 4000)
    assert_same_distribution(found.abs()[None], expected.abs()[None])


def test_the_frames_density_is_normalised_stage_by_stage():
    found = SequentialBingham(symmetric(3, 2), torch.tensor([0.7, 2.0]).double())
    first, (circle, weights) = Bingham(0.7 * found.concentration), sphere(2)
    for x in first.sample((3,)):
        second = circle @ torch.from_numpy(linalg.null_space(x[None])).T
        joint = found.log_prob(torch.stack([x.expand_as(second), second], -1))
        torch.testing.assert_close((joint + weights.log()).logsumexp(0), first.log_prob(x))


@given(st.lists(st.floats(-8, 8), min_size=1, max_size=5), st.integers(0, 3), st.booleans())
def test_frames_are_orthonormal(log_eta, spare, tied):
    torch.manual_seed(0)
    size, eta = len(log_eta) + spare, 10 ** torch.tensor(log_eta).double()
    matrix = symmetric(size, 1).round().diag().diag() if tied else symmetric(size, 1)
    found = SequentialBingham(matrix, eta)
    frames = found.sample((30,))
    torch.testing.assert_close(frames.mT @ frames, torch.eye(len(eta)).double().expand(30, -1, -1))
    assert found.log_prob(frames).isfinite().all()


@pytest.mark.parametrize("kind", [Bingham, FisherBingham, SequentialBingham])
def test_batches_plates_and_devices(kind):
    matrices = 1e4 * torch.eye(3).diag_embed()[:, None]  # Member k points along axis k.
    other = {Bingham: [], FisherBingham: [torch.ones(3)], SequentialBingham: [torch.ones(2)]}[kind]
    found = kind(matrices, *other)
    with pyro.plate("a", 2, dim=-1), pyro.plate("b", 3, dim=-2), pyro.plate("c", 5, dim=-3):
        x = pyro.sample("x", found)
    assert x.shape == (5, 3, 2, *found.event_shape)
    lead = x[..., 0] if kind is SequentialBingham else x
    torch.testing.assert_close(lead.abs(), torch.eye(3)[:, None].expand_as(lead), atol=0.05, rtol=0)
    with torch.device("meta"):
        assert found.log_prob(found.sample((4,))).shape == (4, 3, 1)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Bingham(torch.ones(3)), "diag_embed"),
        (lambda: FisherBingham(torch.eye(3), torch.ones(2)), "pull must"),
        (lambda: SequentialBingham(torch.eye(2), torch.ones(3)), "Shorten eta"),
        (lambda: Bingham(torch.eye(2) * math.inf, False).sample(), "NaN or infinite"),
    ],
)
def test_bad_parameters(make, words):
    with pytest.raises(InputError, match=words):
        make()
