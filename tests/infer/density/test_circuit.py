"""A circuit that follows changes one by one, against the model's own density."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests import discrete_models
from torchgb.compiler.targets.incremental import propagation
from torchgb.infer.density.joint import Joint
from torchgb.infer.density.prepared import prepare_model
from torchgb.infer.mcmc.gibbs import transition
from torchgb.kernels.simd import strict

DATA = torch.linspace(-2, 2, 8).double()


def counts_and_indices():
    shares = pyro.sample("shares", dist.Dirichlet(torch.ones(8, 7).double()).to_event(1))
    with pyro.plate("rows", 8):
        z = pyro.sample("z", dist.Categorical(shares))
        partner = pyro.sample("partner", dist.Categorical(torch.ones(8).double()))
    sums = DATA.new_zeros(7).index_add(0, z, DATA * shares[:, 0])
    counts = DATA.new_zeros(7).scatter_add(0, z[partner], torch.ones_like(DATA))
    pyro.factor(
        "counts", (counts + 0.5).lgamma().sum() + sums.square().max() + counts.cumsum(0).sum()
    )


def every_instruction():
    x = pyro.sample("x", dist.Normal(DATA, 1.0).to_event(1))
    z = pyro.sample("z", dist.Binomial(9, DATA.sigmoid()).to_event(1))
    terms = [x.sin(), x.cos(), x.tan().clamp(-3, 3), x.erf(), x.erfc(), x.floor(), x.round(), z % 4]
    terms += [x.abs().sqrt(), (x > 0) & (z < 4), (x <= 0) | (z == 2), z != 3, x.tanh() / (1 + z)]
    pyro.factor("terms", sum((1 + at) * term.double() for at, term in enumerate(terms)) * z)
    pyro.factor("wall", (z[:2] < 7).double().log().sum() + x.prod())


@strict
def _wander(arrays, start, variables, values, kept, out):
    circuit = propagation.opened(arrays)
    propagation.load(circuit, start)
    for at in range(len(variables)):
        propagation.assign(circuit, variables[at], values[at])
        if not kept[at]:
            propagation.undo(circuit, 0)
        circuit.top[0] = 0
    out[0], out[1] = circuit.values[circuit.prior], circuit.values[circuit.likelihood]


MODELS = [counts_and_indices, every_instruction, discrete_models.block_model]
MODELS += [discrete_models.masked_and_scaled, discrete_models.at_most_two]


@pytest.fixture(scope="module", params=MODELS)
def joint(request):
    return Joint(prepare_model(request.param))


@given(seed=st.integers(0, 10**6))
def test_changes_and_undoing_lead_where_a_plain_run_does(joint, seed):
    rng, choices = np.random.default_rng(seed), joint.choices

    def draw(at):
        return np.where(
            choices[at], np.floor(rng.random(len(at)) * choices[at]), rng.normal(size=len(at))
        )

    state, variables = draw(np.arange(len(choices))), rng.integers(len(choices), size=60)
    values, kept, found = draw(variables), rng.random(60) < 0.6, np.empty(2)
    _wander(joint.circuit, state, variables, values, kept, found)
    state[variables[kept]] = values[kept]
    expected = joint.factors(torch.from_numpy(state))[2]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=2e-3)


def test_an_update_costs_its_markov_blanket():
    def chain(length):
        state = 0
        for t in range(length):
            state = pyro.sample(f"z{t}", dist.Categorical((1 + torch.eye(2))[state]))
            pyro.sample(f"y{t}", dist.Normal(2.0 * state, 1.0), obs=torch.tensor(0.3))

    short, long = (Joint(prepare_model(chain, (length,))).ties.reach for length in (5, 40))
    assert long.max() <= 1.2 * short.max()


def test_a_factorisation_is_left_to_the_whole_program():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5).expand([8]).to_event(1)).double()
        covariance = torch.eye(8) + torch.outer(z * DATA, z * DATA)
        pyro.sample("y", dist.MultivariateNormal(0 * DATA, covariance), obs=3 * DATA)

    joint = Joint(prepare_model(model))
    joint.prepare(joint.choices - 1)
    found, states = np.zeros((1, 8)), torch.cat([torch.zeros(1, 8), torch.eye(8)]).double()
    transition.leaving(joint.circuit, joint.choices, states[:1].numpy(), found)
    densities = torch.stack([joint.factors(state)[2].sum() for state in states])
    np.testing.assert_allclose(found[0], (densities[1:] - densities[0]).sigmoid(), rtol=1e-6)
