"""`fit(method="svi")` on a model's own parameters, on noisy ELBOs, and with a user's optimiser."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import param, plate, poutine, sample
from pyro.infer import autoguide
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import torchgb
from torchgb import InputError
from torchgb.infer.vi.ascent import Ascent

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
torch.manual_seed(0)
X = torch.randn(5000, 3) + torch.tensor([0, 5.0, 5.0])
Y = X @ torch.tensor([1.0, -2, 3]) + torch.randn(5000)
GROUPS = 3 + 2 * torch.randn(60)


@pytest.fixture(autouse=True)
def _store():
    with pyro.get_param_store().scope():
        yield


def svi(model, *data, **options):
    return torchgb.infer.fit(model, *data, method="svi", **{"seed": 0} | options)


def assert_near(draws, mean, sd):
    flat = draws.flatten(0, 1).double()
    assert ((flat.mean(0) - mean) / sd).abs().max() < 0.2
    assert (flat.std(0) / sd).log().abs().max() < 0.1


def levels(y):
    mean = param("mean", torch.tensor(0.0))
    spread = param("spread", torch.tensor(1.0), constraint=dist.constraints.positive)
    with plate("groups", len(y)):
        sample("y", dist.Normal(sample("level", dist.Normal(mean, spread)), 1.0), obs=y)


@pytest.mark.parametrize("own", [False, True])
def test_a_models_parameters_are_learned_and_said_to_be(own):
    fit = svi(levels, GROUPS, guide=autoguide.AutoNormal(levels) if own else None)
    mean, variance = GROUPS.mean(), GROUPS.var(correction=0) - 1  # They maximise the evidence.
    assert_close([param("mean"), param("spread")], [mean, variance.sqrt()], atol=0.05, rtol=0)
    share = variance / (1 + variance)
    assert_near(fit.draws["level"], mean + share * (GROUPS - mean), share.sqrt())
    assert fit.converged and fit.info["learned"] == ["mean", "spread"]
    assert "were learned" in fit.warnings[0]


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"sum_out": False, "starts": 2}, marks=pytest.mark.slow)]
)
def test_they_are_learned_beside_discrete_sites(options):
    def model(y):
        share = param("share", torch.tensor(0.5), constraint=dist.constraints.unit_interval)
        far = sample("far", dist.Normal(8.0, 1.0))
        with plate("rows", len(y)):
            sample("y", dist.Normal(far * sample("z", dist.Bernoulli(share)), 1.0), obs=y)

    svi(model, X[:100, 0] + 8 * (torch.arange(100) < 20), **options)
    assert param("share").item() == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize(
    ("unit", "options"), [(1, {"lr": 0.005, "lrd": 0.995}), (1, {"lr": 1e-4}), (3000, None)]
)
def test_parameters_that_lie_far_off_for_their_rate_get_there(unit, options):
    def model(y):
        noise = param("noise", torch.tensor(1.0), constraint=dist.constraints.positive)
        mean = param("mean", torch.tensor(0.0)) + sample("shift", dist.Normal(0.0, 0.01))
        with plate("rows", len(y)):
            sample("y", dist.Normal(mean, noise), obs=y)

    y = unit * (30 + GROUPS)
    assert svi(model, y, optim=options and pyro.optim.ClippedAdam(options)).converged
    assert_close(
        [param("mean"), param("noise")], [y.mean(), y.std(correction=0)], rtol=0.01, atol=0
    )


def coefficients():
    beta = sample("beta", dist.Normal(torch.zeros(3), 10.0).to_event(1))
    pyro.deterministic("total", beta.sum())
    return beta


def constant_size(x, y):
    beta = coefficients()
    with plate("rows", len(y), subsample_size=64) as rows:
        mean = pyro.deterministic("mean", x[rows] @ beta)
        sample("y", dist.Normal(mean, torch.ones(64)), obs=y[rows])


def own_indices(x, y):
    beta, rows = coefficients(), plate("rows", len(y), subsample_size=64).indices
    with poutine.scale(scale=len(y) / 64), plate("batch", 64):
        sample("y", dist.Normal(x[rows] @ beta, 1.0), obs=y[rows])


@pytest.mark.parametrize("model", [constant_size, own_indices])
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_model_that_cannot_run_on_all_rows_is_trained_until_it_is_right(model, seed):
    fit, x = svi(model, X, Y, seed=seed), X.double()
    covariance = (x.T @ x + torch.eye(3) / 100).inverse()
    assert_near(fit.draws["beta"], covariance @ x.T @ Y.double(), covariance.diagonal().sqrt())
    assert_close(fit.draws["total"], fit.draws["beta"].sum(-1).to(fit.draws["total"]))
    assert "mean" not in fit.draws and fit.info["backend"] == "compiled"


def test_latent_sites_in_a_minibatch_are_trained_until_they_are_right():
    def model(y):
        with plate("rows", len(y), subsample_size=20) as rows:
            sample("y", dist.Normal(sample("level", dist.Normal(0.0, 2.0)), 1.0), obs=y[rows])

    y = 2 * X[:500, 0]
    levels = svi(model, y).draws["level"].flatten(0, 1)
    assert ((levels.mean(0) - 0.8 * y) / 0.8**0.5).square().mean().sqrt() < 0.1
    assert (levels.std(0) / 0.8**0.5).log().square().mean().sqrt() < 0.1


def test_an_optimiser_and_particles_are_taken_and_shown(tmp_path):
    optim = pyro.optim.RMSprop(lambda name: {"lr": 0.02 if name == "mean" else 0.01})
    fit = svi(
        levels,
        GROUPS,
        guide=autoguide.AutoNormal(levels),
        optim=optim,
        particles=3,
        steps=7,
        log_dir=tmp_path,
    )
    log = EventAccumulator(str(tmp_path)).Reload()
    assert fit.info["steps"] == 7 and "r_hat" not in str(fit)
    assert log.Scalars("fit.svi/step_size")[-1].value == pytest.approx(0.02)
    assert log.Scalars("fit.parameters/mean")[-1].value == pytest.approx(param("mean").item())
    assert log.Scalars("fit.svi/gradient_norm")[-1].value > 0
    scheduler = pyro.optim.ExponentialLR(
        {"optimizer": torch.optim.Adam, "optim_args": {}, "gamma": 0.5}
    )
    with pytest.raises(InputError, match="no scheduler"):
        svi(levels, GROUPS, optim=scheduler)


@pytest.mark.parametrize("calls", [3, 120])
def test_a_compiled_fit_resumes_to_the_same_draws(calls, tmp_path, monkeypatch):
    def run(**options):
        pyro.clear_param_store()
        return svi(
            levels, GROUPS, guide=autoguide.AutoNormal(levels), chains=1, draws=20, **options
        )

    def take(ascent, count):
        if next(counter) == calls:
            raise KeyboardInterrupt
        return plain(ascent, count)

    expected, counter, plain = run(), iter(range(10**6)), Ascent.take
    monkeypatch.setattr(Ascent, "take", take)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "run")
    assert_close(run(checkpoint=tmp_path / "run").draws, expected.draws, rtol=0, atol=0)
