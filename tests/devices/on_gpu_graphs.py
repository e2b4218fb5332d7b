"""Compiled steps and the many-chain sampler on a real or pretend GPU."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO, TraceMeanField_ELBO, autoguide
from torch.testing import assert_close

import torchgb
from tests.devices.common import GPU, PRETEND, counted, never_waiting, on_gpu, synchronisations
from tests.montecarlo import assert_moments
from torchgb import kernels
from torchgb.infer.density.prepared import prepare_model
from torchgb.infer.mcmc.hamiltonian_chains import chains_for

pytestmark = pytest.mark.usefixtures("cuda")
WHOLE = "replayed" if PRETEND else "captured"
torch.manual_seed(0)
X, GROUP = on_gpu(torch.randn(300, 3), torch.randint(4, (300,)))
Y = X.sum(1) + GROUP + torch.randn(300).to(GPU)


@pytest.fixture(autouse=True)
def _store():
    with pyro.get_param_store().scope():
        yield


def regression(x, y, weight=1.0, batch=None):
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(3), 10.0).to_event(1))
    level = pyro.sample("level", dist.Normal(x.new_zeros(4), 10.0).to_event(1))
    with pyro.plate("rows", len(y), subsample_size=batch) as rows, pyro.poutine.scale(scale=weight):
        pyro.sample("y", dist.Normal(x[rows] @ beta + level[GROUP[rows]], 1.0), obs=y[rows])


def exact():
    design = torch.cat([X.cpu(), torch.eye(4)[GROUP.cpu()]], 1).double()
    covariance = (design.T @ design + torch.eye(7) / 100).inverse()
    return covariance @ design.T @ Y.cpu().double(), covariance.diagonal().sqrt()


def autoencoder():
    encoder = torch.nn.Sequential(torch.nn.Linear(3, 8, bias=False), torch.nn.BatchNorm1d(8))
    encoder = encoder.extend([torch.nn.Dropout(0.2), torch.nn.Linear(8, 4)]).to(GPU)
    decoder = torch.nn.Linear(2, 3).to(GPU)

    def model(x, y, weight):
        pyro.module("decoder", decoder)
        noise = pyro.sample("noise", dist.Gamma(x.new_full((), 2.0), 2.0))
        with pyro.plate("rows", len(x)):
            with pyro.poutine.scale(scale=weight):
                z = pyro.sample("z", dist.Normal(x.new_zeros(2), 1.0).to_event(1))
            pyro.sample("x", dist.Normal(decoder(z), noise).to_event(1), obs=x)

    def guide(x, y, weight):
        pyro.module("encoder", encoder)
        shape = pyro.param("shape", x.new_full((), 9.0), constraint=dist.constraints.positive)
        pyro.sample("noise", dist.Gamma(shape, shape.detach()))
        loc, scale = encoder(x).chunk(2, -1)
        with pyro.plate("rows", len(x)), pyro.poutine.scale(scale=weight):
            pyro.sample("z", dist.Normal(loc, scale.exp()).to_event(1))

    return model, guide, TraceMeanField_ELBO()


PROGRAMS = {
    "regression": lambda: (regression, autoguide.AutoMultivariateNormal(regression), Trace_ELBO()),
    "autoencoder": autoencoder,
}


@pytest.mark.parametrize("fused", [False] if PRETEND else [False, True])
@pytest.mark.parametrize("name", PROGRAMS)
def test_steps_leave_pyros_parameters(name, fused):
    def train(kind):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        model, guide, elbo = PROGRAMS[name]()
        svi, losses = (
            kind(model, guide, pyro.optim.ClippedAdam({"lr": 0.01, "lrd": 0.99}), elbo),
            [],
        )
        for step in range(30):
            if fused and step == 10 and kind is torchgb.infer.SVI:
                svi._situations[0].program.step.expect(10**9)
            pyro.set_rng_seed(step)
            rows = slice(100 * (step % 3), None if name == "regression" else 100 * (step % 3 + 1))
            data = (X, Y) if name == "regression" else (X[rows], Y[rows])
            losses.append(svi.step(*data, weight=(step + 1) / 30))
        return svi, (torch.tensor(losses), dict(pyro.get_param_store().items()))

    svi, found = train(torchgb.infer.SVI)
    assert svi.backend == ("fused" if fused else WHOLE), svi.backend_reason
    assert_close(found, train(pyro.infer.SVI)[1], rtol=1e-3, atol=1e-3)


def test_a_block_of_steps_waits_only_at_its_end_and_finds_the_posterior():
    pyro.set_rng_seed(0)
    optim = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.997, "clip_norm": 1e9})
    svi = torchgb.infer.SVI(regression, autoguide.AutoNormal(regression), optim, Trace_ELBO())
    svi.run(110, X, Y, batch=100)

    def cost(steps):
        if not PRETEND:
            return synchronisations(lambda: svi.run(steps, X, Y, batch=100))
        with counted() as count:
            svi.run(steps, X, Y, batch=100)
        return count.waits + count.uploads

    assert cost(5) == cost(150) <= 6
    svi.run(1500, X, Y, batch=100)
    assert svi.backend == WHOLE
    mean, sd = exact()
    assert ((torch.cat([*svi.guide.median().values()]).cpu() - mean).abs() < 0.5 * sd).all()


def test_invalid_data_stop_a_block_with_pyros_error():
    y = Y.clone()
    optim = pyro.optim.Adam({"lr": 0.01})
    svi = torchgb.infer.SVI(regression, autoguide.AutoNormal(regression), optim, Trace_ELBO())
    svi.run(10, X, y, batch=10)
    y[0] = torch.nan
    with pytest.raises(ValueError, match="log_prob at site 'y'"):
        svi.run(2000, X, y, batch=10)
    assert all(value.isfinite().all() for value in pyro.get_param_store().values())


def test_many_chains_are_the_default_and_a_seed_fixes_them():
    fits = [torchgb.infer.fit(regression, X, Y, backend="torch", seed=0) for _ in range(2)]
    assert fits[0].info["method"] == "hmc" and fits[0].converged
    assert_close(fits[0].draws, fits[1].draws, rtol=0, atol=0)
    draws = torch.cat([fits[0].draws["beta"], fits[0].draws["level"]], -1)
    assert draws.shape == (8, 500, 7)
    assert_moments(draws.cpu(), *(part.numpy() for part in exact()))


def test_the_chains_never_wait_once_they_are_tuned():
    with GPU:
        sampler = chains_for("hmc", prepare_model(regression, (X, Y), {}), 4, 30, nested=8)
        sampler.block(35, 1)
        with never_waiting() as count:
            for _ in range(10):
                sampler._advance()
    assert not PRETEND or count.uploads == 0


def test_the_fused_operators_run_over_a_batch_of_chains(monkeypatch):
    def model(x):
        loc = pyro.sample("loc", dist.Normal(x.new_zeros(1, 3), 10.0).to_event(2))
        unit = torch.eye(3, device=x.device)[None]
        pyro.factor("x", kernels.mixture_log_prob(x, x.new_zeros(1), loc, unit).sum())

    def launch(operator, path, kernel, operands, *rest):
        seen.add((path, kernel, operands[-1].shape[:-2].numel()))
        return not PRETEND and plain(operator, path, kernel, operands, *rest)

    seen, plain = set(), kernels.operator.Operator._launch
    monkeypatch.setattr(kernels.operator.Operator, "_launch", launch)
    monkeypatch.setattr(kernels.paths, "_triton_runs", lambda _: True)
    fit = torchgb.infer.fit(model, X, backend="torch", seed=0)
    assert {("triton", "mixture", 128), ("triton", "mixture_backward", 128)} <= seen
    assert_moments(
        fit.draws["loc"][:, :, 0].cpu(), X.sum(0).cpu().numpy() / 300.01, [300.01**-0.5] * 3
    )
