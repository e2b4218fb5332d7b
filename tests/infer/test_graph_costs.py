"""A compiled density costs what its mathematics does, however the model spells it."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

from torchgb import compiler
from torchgb.infer.density.evaluation.backend import Backend
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import prepare_model
from torchgb.infer.enumeration.summed import Summed

FORMS = {
    "probs": lambda phi, z: dist.Categorical(phi[z]),
    "logits": lambda phi, z: dist.Categorical(logits=phi.log()[z]),
    "softmax": lambda phi, z: dist.Categorical(phi[z].log().softmax(-1)),
}


def topics(words, form):
    theta = pyro.sample("theta", dist.Dirichlet(torch.ones(3).double()))
    phi = pyro.sample("phi", dist.Dirichlet(torch.ones(3, 100).double()).to_event(1))
    if form is None:
        return pyro.factor("w", (theta @ phi)[words].log().sum())
    with pyro.plate("tokens", len(words)):
        pyro.sample("w", FORMS[form](phi, pyro.sample("z", dist.Categorical(theta))), obs=words)


@pytest.mark.parametrize("form", FORMS)
def test_a_summed_category_reads_one_entry_of_its_table(form):
    words, found = torch.arange(1000) * 7 % 100, []
    position = torch.randn(2, 299, generator=torch.Generator().manual_seed(0)).double()
    for own in (None, form):
        model = prepare_model(topics, (words, own))
        model = type(model)(**vars(model) | {"backend": Backend("compiled")})
        target = LogJoint(Summed(model, False).reduced() if own else model, "")
        found.append(target.value_and_gradient(position))
    assert_close(*found)
    cost = target.density.native.cost(position, target.own_rates(1.0, position))
    assert cost < 1000 * 3 * 100 / 2


def filled(x, kind):
    out = x.new_zeros(3, len(x))
    for t in range(1, len(x)):
        if kind == "entries":
            out[0, t] = 0.5 * out[0, t - 1] + 0.1 * out[0, t // 2] + x[t]
        elif kind == "columns":
            out[:, t] = out[:, t - 1].flip(0).sin() + x[t]
        else:
            out[:, t] = 0.5 * out[1, t - 1] + x[t]
            out[1, t] += out[2, t - 1].clone().cos()
    return out.square().sum()


@pytest.mark.parametrize("kind", ["entries", "columns", "mixed"])
def test_a_loop_that_fills_a_tensor_grows_with_its_steps(kind):
    def function(x):
        with torch.enable_grad():
            value = filled(x := x.detach().requires_grad_(), kind)
            return value.detach(), *torch.autograd.grad(value, x)

    costs = []
    for steps in (100, 200):
        x = torch.arange(steps).double().cos()
        compiled = compiler.compile_function(function, [x])
        assert_close(compiled(x + 0.3), function(x + 0.3))
        costs.append(sum(compiled.cost))
    assert costs[1] < 2.1 * costs[0]
