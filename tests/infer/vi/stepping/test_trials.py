"""Generated programs, optimisers and changes between steps: 50 steps leave what Pyro's do."""

import os
import random
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import optim, param, plate, poutine, sample
from pyro.distributions import constraints
from pyro.infer import Trace_ELBO, TraceEnum_ELBO, TraceMeanField_ELBO, autoguide
from pyro.nn import PyroModule, PyroSample
from torch import nn

from tests.infer.vi.stepping.twins import twins
from torchgb import guides

ROWS = 40
TRIALS = int(os.environ.get("TORCHGB_TRIALS", 60))


def rows_of(case, x):
    return plate("rows", len(x), subsample_size=case.batch)


def weighed(case, weight):
    return poutine.scale(scale=weight * case.annealing.weight)


def automatic(case, model, pick, x, y):
    kinds = [autoguide.AutoNormal, autoguide.AutoDelta, autoguide.AutoMultivariateNormal]
    kinds += [autoguide.AutoLowRankMultivariateNormal, autoguide.AutoIAFNormal]
    kinds += [
        lambda model, kind=kind: kind(model, x, y)
        for kind in (guides.MeanField, guides.FullGaussian, guides.LowRank)
    ]
    return pick(kinds)(model)


def regression(case, pick, x, y):
    law = pick([lambda m, s: dist.Normal(m, s), lambda m, s: dist.StudentT(4.0, m, s)])
    learned = pick([False, True])

    def model(x, y, weight=1.0):
        beta = sample("beta", dist.Normal(torch.zeros(3), 2.0).to_event(1))
        scale = sample("scale", dist.HalfNormal(1.0))
        level = param("level", torch.tensor(0.3)) if learned else 0
        with rows_of(case, x) as rows, weighed(case, weight):
            sample("y", law(level + x[rows] @ beta, scale), obs=y[rows])

    return model, automatic(case, model, pick, x, y), Trace_ELBO


def layer(case, pick, x, y):
    class Model(PyroModule):
        def __init__(self):
            super().__init__()
            self.first, self.last = nn.Linear(3, 4), PyroModule[nn.Linear](4, 1)
            self.last.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 4]).to_event(2))

        def forward(self, x, y, weight=1.0):
            pyro.module("first", self.first)
            mean = self.last(self.first(x).tanh()).squeeze(-1)
            with rows_of(case, x) as rows, weighed(case, weight):
                sample("y", dist.Normal(mean[rows], 1.0), obs=y[rows])

    model = Model()
    return model, autoguide.AutoDiagonalNormal(model), Trace_ELBO


def conjugate(case, pick, x, y):
    def model(x, y, weight=1.0):
        rate, share = sample("rate", dist.Gamma(2.0, 1.0)), sample("share", dist.Beta(2.0, 2.0))
        shares = sample("shares", dist.Dirichlet(torch.ones(3)))
        with rows_of(case, x) as rows, weighed(case, weight):
            sample("counts", dist.Poisson(rate), obs=y[rows].abs().round())
            sample("signs", dist.Bernoulli(share), obs=(y[rows] > 0).double())
            sample("largest", dist.Categorical(shares), obs=x[rows].argmax(1))

    def guide(x, y, weight=1.0):
        own = param("own", torch.linspace(0.7, 4, 7), constraint=constraints.positive)
        sample("rate", dist.Gamma(own[0], own[1])), sample("share", dist.Beta(own[2], own[3]))
        sample("shares", dist.Dirichlet(own[4:]))

    return model, guide, pick([Trace_ELBO, TraceMeanField_ELBO])


def mixture(case, pick, x, y):
    where = pick(["model", "guide", "nowhere"])

    def model(x, y, weight=1.0):
        weights = param("weights", torch.ones(3) / 3, constraint=constraints.simplex)
        locs = sample("locs", dist.Normal(torch.arange(3.0) - 1, 1.0).to_event(1))
        with rows_of(case, x) as rows:
            infer = {"enumerate": "parallel"} if where == "model" else {}
            z = sample("z", dist.Categorical(weights), infer=infer)
            sample("y", dist.Normal(pyro.ops.indexing.Vindex(locs)[..., z], 1.0), obs=y[rows])

    def guide(x, y, weight=1.0):
        sample("locs", dist.Normal(param("means", torch.arange(3.0) - 1), 0.1).to_event(1))
        if where != "model":
            with rows_of(case, x):
                logits = param("logits", torch.zeros(ROWS, 3), event_dim=1)
                infer = {"enumerate": "parallel"} if where == "guide" else {}
                sample("z", dist.Categorical(logits=logits), infer=infer)

    return model, guide, Trace_ELBO if where == "nowhere" else TraceEnum_ELBO


def autoencoder(case, pick, x, y):
    wide = pick([8, 128])  # The second is for BLAS.
    encoder = nn.Sequential(nn.Linear(3, wide, bias=False), nn.BatchNorm1d(wide), nn.ReLU())
    encoder.extend([nn.Dropout(0.3), nn.Linear(wide, 16), nn.Tanh(), nn.Linear(16, 4)])
    decoder, case.network = nn.Linear(2, 3), encoder

    def model(x, y, weight=1.0):
        pyro.module("decoder", decoder)
        with rows_of(case, x) as rows:
            with weighed(case, weight):
                z = sample("z", dist.Normal(torch.zeros(2), 1.0).to_event(1))
            sample("x", dist.Normal(decoder(z), 1.0).to_event(1), obs=x[rows])

    def guide(x, y, weight=1.0):
        pyro.module("encoder", encoder)
        with rows_of(case, x) as rows, weighed(case, weight):
            loc, scale = encoder(x[rows]).chunk(2, -1)
            sample("z", dist.Normal(loc, scale.exp()).to_event(1))

    return model, guide, pick([Trace_ELBO, TraceMeanField_ELBO])


def optimiser(pick):
    clip = pick([None, None, {"clip_norm": 3.0}, {"clip_value": 2.0}])
    rate, extra = (
        {"lr": 0.02},
        pick([{}, {"weight_decay": 0.1}, {"betas": (0.8, 0.9), "eps": 1e-3}]),
    )
    scheduled = {"optimizer": torch.optim.Adam, "optim_args": rate | extra}
    return pick(
        [
            lambda: optim.Adam(rate | extra, clip),
            lambda: optim.Adam(rate | {"amsgrad": True}),
            lambda: optim.AdamW(rate | extra, clip),
            lambda: optim.Adam(lambda name: {"lr": 0.002 * (1 + len(name) % 7)}),
            lambda: optim.ClippedAdam(rate | extra | {"clip_norm": 2.0, "lrd": 0.98}),
            lambda: optim.ClippedAdam(rate | {"centered_variance": True}),
            lambda: optim.ExponentialLR(scheduled | {"gamma": 0.95}, clip),
            lambda: optim.OneCycleLR(scheduled | {"max_lr": 0.05, "total_steps": 60}),
            lambda: optim.RMSprop({"lr": 0.003}, clip),
            lambda: optim.SGD({"lr": 1e-4, "momentum": 0.5}),
        ]
    )()


def set_rate(case, svi, at):
    for own in svi.optim.optim_objs.values() if at % 7 == 6 else ():
        getattr(own, "optimizer", own).param_groups[0]["lr"] *= 0.7


def shrink(case, svi, at):
    for _, leaf in pyro.get_param_store().named_parameters() if at % 9 == 8 else ():
        leaf.data.mul_(0.9)


def replace_memory(case, svi, at):
    for _, leaf in pyro.get_param_store().named_parameters() if at == 20 else ():
        leaf.data = leaf.data * 0.9


def reload_optimiser(case, svi, at):
    for own in svi.optim.optim_objs.values() if at == 25 else ():
        own = getattr(own, "optimizer", own)
        own.load_state_dict(own.state_dict()) if case.batch else own.state.clear()


CHANGES = [
    lambda case, svi, at: case.kwargs.update(weight=min(1.0, (at + 1) / 30)),
    lambda case, svi, at: setattr(case.annealing, "weight", 0.5 + at // 10 / 10),
    lambda case, svi, at: setattr(case.annealing, "weight", torch.tensor(0.5 + at / 100)),
    lambda case, svi, at: case.network.train(at // 8 % 2 == 0),
    lambda case, svi, at: setattr(case, "data", [part + 0.01 * at for part in case.first]),
    lambda case, svi, at: case.data[0].numpy().__imul__(0.99),
    lambda case, svi, at: at % 5 == 4 and svi.evaluate_loss(*case.data),
    set_rate,
    shrink,
    replace_memory,
    reload_optimiser,
]


@pytest.mark.parametrize("seed", range(TRIALS))
@pytest.mark.slow(r"^(1[5-9]|[2-9]\d|\d{3,})$")
@pytest.mark.filterwarnings("ignore:.*lr_scheduler", "ignore:Mean field", "ignore:Found vars")
def test_fifty_steps_leave_what_pyros_do(seed):
    def make(kind):
        rng = random.Random(seed)
        pick, x = rng.choice, torch.randn(ROWS, 3)
        case = SimpleNamespace(batch=pick([None, 16]), annealing=SimpleNamespace(weight=1.0))
        case.first = case.data = [x, x.sum(1) + torch.randn(ROWS)]
        case.kwargs, case.network = {}, nn.Identity()
        family = [regression, layer, conjugate, mixture, autoencoder][seed % 5]
        model, guide, elbo = family(case, pick, *case.data)
        loss = elbo(num_particles=pick([1, 1, 3]), max_plate_nesting=1)
        svi, changes = kind(model, guide, optimiser(pick), loss), rng.sample(CHANGES, 2)

        def step(at):
            found = svi.step(*case.data, **case.kwargs)
            pyro.set_rng_seed(at)
            for change in changes:
                change(case, svi, at)
            if hasattr(svi.optim, "step"):
                svi.optim.step()
            return found

        return svi, step, case.network

    with pyro.validation_enabled(seed % 3 == 0):
        svi, backends, ours, pyros = twins(make, seed=seed)
    torch.testing.assert_close(ours, pyros, rtol=1e-6, atol=1e-6)
    assert backends.count("native") >= 30, (svi.backend_reason, backends)
