"""The density's implicit gradient against differences, and its compiled form against torch."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from scripts.simulations.quantification import simulate
from torchgb.infer.mcmc.method_chains.in_torch import with_gradient
from torchgb.infer.mcmc.method_chains.native import compile_density
from torchgb.methods.quantification.data.chunks import Tally
from torchgb.methods.quantification.data.matching import Reading, match_inputs
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.joint.coordinates import make_target, starting_points
from torchgb.methods.quantification.joint.density import JointDensity
from torchgb.methods.quantification.model.eta import rough_estimate
from torchgb.methods.quantification.model.priors import resolve_prior

CPU = torch.device("cpu")


@given(
    classes=st.integers(2, 9),
    members=st.integers(1, 3),
    uncertain=st.booleans(),
    sparse=st.booleans(),
    tilted=st.booleans(),
    sampled=st.lists(st.booleans(), min_size=3, max_size=3),
    seed=st.integers(0, 100),
)
def test_the_gradient_is_right(classes, members, uncertain, sparse, tilted, sampled, seed):
    rng = np.random.default_rng(seed)
    zeros = np.eye(classes, k=1, dtype=bool) & sparse
    matrix = ~zeros * (np.eye(classes) + rng.random((members, classes, classes)))
    matrix /= matrix.sum(-1, keepdims=True)
    data = simulate(rng.dirichlet(np.ones(classes)), matrix, labeled=40, uncertain=uncertain)
    beliefs = data.labels if uncertain else np.eye(classes)[data.labels]
    inputs = match_inputs(*data[:2], beliefs, Reading())
    statistics = SufficientStatistics.of(Data.of(inputs, Tally.of(inputs, CPU), CPU))
    choices = {k: "identity" if sampled[k] else "auto" for k in range(members)}
    prior = resolve_prior(
        "auto", choices, zeros, statistics.mean[0], range(classes), range(members)
    )
    estimate = rough_estimate(statistics, prior)
    target = make_target(statistics, prior, estimate, 0.8, tilted)
    start, scale = starting_points(target, prior, estimate, 3, rng)
    start += 0.3 * scale * rng.normal(size=start.shape)

    density, position = JointDensity(target, CPU), torch.tensor(start)
    pull = density.first_pull(position)
    value, gradient, values, _ = with_gradient(density, position, pull)
    nudge = torch.tensor(1e-5 * scale * rng.normal(size=start.shape))
    change = density(position + nudge, pull)[0] - density(position - nudge, pull)[0]
    np.testing.assert_allclose(change, 2 * (gradient * nudge).sum(1), 1e-4, 1e-9)

    found = [np.zeros(pull.shape)]
    program = compile_density(JointDensity(target, CPU, repeated=True), start[0], found[0][0])
    for _ in range(30):
        found = program.each(start, found[-1].reshape(pull.shape))[:-1]
    for own, expected in zip(found, (value, gradient, values), strict=False):
        np.testing.assert_allclose(own, expected, 1e-6, 1e-6)
