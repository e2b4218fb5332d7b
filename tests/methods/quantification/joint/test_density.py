"""The compiled density and its hand-derived gradient, against the torch one under autograd."""

import numba
import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchgb.methods.quantification.data.chunks import Tally
from torchgb.methods.quantification.data.matching import Reading, match_inputs
from torchgb.methods.quantification.data.statistics import Data, Evidence
from torchgb.methods.quantification.joint.coordinates import make_target, starting_points
from torchgb.methods.quantification.joint.density_numba import Work, log_density
from torchgb.methods.quantification.joint.density_torch import TorchDensity
from torchgb.methods.quantification.model.eta import rough_estimate
from torchgb.methods.quantification.model.priors import resolve_prior
from torchgb.methods.quantification.simulate import simulate

CPU = torch.device("cpu")


@numba.njit
def evaluate(target, position, gradient, work):
    return log_density(target, position, gradient, work)


@given(
    classes=st.integers(2, 9),
    members=st.integers(1, 3),
    uncertain=st.booleans(),
    sparse=st.booleans(),
    tilted=st.booleans(),
    sampled=st.lists(st.booleans(), min_size=3, max_size=3),
    seed=st.integers(0, 100),
)
def test_both_densities_agree(classes, members, uncertain, sparse, tilted, sampled, seed):
    rng = np.random.default_rng(seed)
    zeros = np.eye(classes, k=1, dtype=bool) & sparse
    matrix = ~zeros * (np.eye(classes) + rng.random((members, classes, classes)))
    matrix /= matrix.sum(-1, keepdims=True)
    data = simulate(rng.dirichlet(np.ones(classes)), matrix, labeled=40, uncertain=uncertain)
    beliefs = data.labels if uncertain else np.eye(classes)[data.labels]
    inputs = match_inputs(*data[:2], beliefs, Reading())
    evidence = Evidence.of(Data.of(inputs, Tally.of(inputs, CPU), CPU))
    choices = {k: "identity" if sampled[k] else "auto" for k in range(members)}
    prior = resolve_prior("auto", choices, zeros, evidence.mean[0], range(classes), range(members))
    estimate = rough_estimate(evidence, prior)
    target = make_target(evidence, prior, estimate, 0.8, tilted)
    start, scale = starting_points(target, prior, estimate, 3, rng)
    start += 0.3 * scale * rng.normal(size=start.shape)

    position, pull = torch.tensor(start, requires_grad=True), torch.zeros(3, members, classes)
    for _ in range(4):
        value, values, pull = TorchDensity(target, CPU)(position, pull.detach().double())
    value.sum().backward()

    offsets = []
    for c, point in enumerate(start):
        gradient, work = np.empty_like(point), Work.allocate(target, len(point))
        offsets.append(evaluate(target, point, gradient, work) - value[c].item())
        np.testing.assert_allclose(work.values, values[c].detach(), atol=1e-8)
        np.testing.assert_allclose(gradient * scale, position.grad[c].numpy() * scale, 1e-5, 1e-5)
    assert np.ptp(offsets) < 1e-5
