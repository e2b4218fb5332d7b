"""The general engines, guides, losses and distributions on a real or pretend GPU."""

import copy
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torchgb
from tests import runs
from tests.devices.common import GPU, PRETEND, assert_usable, counted, on_gpu, synchronisations
from tests.infer.mcmc.test_straightening import hidden
from tests.kernels.cases import CASES
from torchgb import distributions, guides, losses, models
from torchgb.infer.mcmc import funnel_search
from torchgb.infer.vi.msng.estimators import NAMES

pytestmark = [
    pytest.mark.usefixtures("cuda"),
    pytest.mark.filterwarnings("ignore::torchgb.FitWarning"),
]
X, Y = on_gpu(runs.X, runs.Y)
POSTERIOR = torchgb.GibbsPosterior(runs.squared, runs.PRIOR)
SHORT = runs.SHORT | {"seed": 0}


def test_the_pretend_gpus_refuse_what_real_ones_do():
    refused = [
        X.numpy,
        lambda: X + runs.X,
        lambda: runs.Y[torch.arange(2, device=GPU)],
        lambda: torch.randn(2, device=GPU, generator=torch.Generator()),
    ]
    if GPU.index:
        refused.append(lambda: X + X.to("cuda:0"))
    for attempt in refused:
        with pytest.raises((RuntimeError, TypeError)):
            attempt()
    assert_close((X.T @ X).logsumexp(0).cpu(), (runs.X.T @ runs.X).logsumexp(0))


ENGINES = {
    "nuts": {"eta": "calibrate", "weights": 1 + 0 * Y},
    "gibbs": {"method": "gibbs"},
    "svi": {"method": "svi", "steps": 5, "guide": "low-rank"},
    "minibatch": {"method": "svi", "steps": 5, "batch_size": 16},
    "bootstrap": {"method": "laplace", "eta": "bootstrap", "replicates": 40},
    "coverage": {"method": "laplace", "eta": "coverage", "replicates": 40},
    "clusters": {"method": "laplace", "clusters": torch.arange(90, device=GPU) // 3},
    "lags": {"method": "laplace", "lags": "auto", "init": {"beta": torch.zeros(2)}},
}


@pytest.mark.parametrize("name", ENGINES)
def test_an_engine_runs_on_the_gpu_and_resumes_there(name, tmp_path):
    options = SHORT | ENGINES[name] | {"backend": "torch", "checkpoint": tmp_path / "run"}
    with counted() as count:
        fit = POSTERIOR.fit(X, Y, log_dir=tmp_path, **options)
    assert count.operations > 1000
    assert_close(POSTERIOR.fit(X, Y, **options).draws, fit.draws)
    assert_usable(fit, tmp_path, plot=name == "nuts")


def test_a_small_model_is_fitted_on_the_cpu_and_returned():
    calls = [
        lambda x, y, **options: POSTERIOR.fit(x, y, eta="calibrate", **SHORT | options),
        lambda x, y, **options: torchgb.infer.fit(runs.mixture, y[:8].float(), **SHORT | options),
        lambda x, y, **options: runs.sequence().fit(y, method="laplace", seed=0, **options),
        lambda x, y, **options: torchgb.glm(x, y, runs.TRUTH[:90], draws=20, seed=0, **options),
    ]
    for call in calls:
        expected = call(runs.X, runs.Y).draws
        with counted() as count:
            fits = [call(X, Y), call(runs.X, runs.Y, device=GPU)]
        assert count.operations < 1000
        for fit in fits:
            assert_close(fit.draws, {name: value.to(GPU) for name, value in expected.items()})


def test_a_large_model_or_one_with_tensors_of_its_own_stays(tmp_path):
    def closed():
        mean = pyro.sample("mean", dist.Normal(torch.zeros((), device=GPU), 1.0))
        torchgb.loss_factor("loss", (Y - mean) ** 2)

    partly = torchgb.GibbsPosterior(lambda p, y: runs.squared(p, X, y), runs.PRIOR)
    calls = [
        lambda: torchgb.infer.fit(closed, method="laplace"),
        lambda: partly.fit(Y, method="laplace"),
        lambda: POSTERIOR.fit(X.repeat(600, 1), Y.repeat(600), method="laplace"),
    ]
    for call in calls:
        with counted() as count:
            assert_usable(call(), tmp_path)
        assert count.operations > 1000


def test_a_checkpoint_that_began_on_the_gpu_goes_on_there(tmp_path, monkeypatch):
    options = SHORT | {"method": "svi", "steps": 5, "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr("torchgb.infer.hosting.SMALL", 0)
        fit = POSTERIOR.fit(X, Y, **options)
    assert_close(POSTERIOR.fit(X, Y, **options).draws, fit.draws)


def test_discrete_sites_and_stages_run_on_the_gpu(tmp_path):
    y, options = Y[:6].float(), SHORT | {"backend": "torch"}
    for own in ({}, {"method": "gibbs"}, {"method": "svi", "steps": 3, "starts": 1}):
        fit = torchgb.infer.fit(runs.mixture, y, **options | own)
        assert_usable(fit, tmp_path)
    assert torchgb.infer.predict(runs.mixture, fit, y)["y"].device == GPU
    fit = runs.sequence().fit(Y, draws=10, replicates=40, backend="torch", method="laplace")
    assert_usable(fit, tmp_path)
    for kernel in (torchgb.infer.Gibbs, torchgb.infer.NUTS):
        mcmc = pyro.infer.MCMC(kernel(POSTERIOR), 3, 3, disable_progbar=True)
        mcmc.run(X, Y)
        assert mcmc.get_samples()["beta"].device == GPU


BOUNDED = {
    "u": dist.Uniform(torch.zeros(2), torch.tensor([1.0, 2.0])),
    "p": dist.Pareto(torch.ones(2), 3.0),
    "w": dist.LKJCholesky(2, 1.0),
}


@pytest.mark.parametrize("kind", ["MeanField", "LowRank", "FullGaussian", "Mixture", "Dirichlet"])
def test_a_guide_moves_with_its_priors_bounds(kind):
    prior = {"u": dist.Dirichlet(torch.ones(3))} if kind == "Dirichlet" else BOUNDED
    posterior = torchgb.GibbsPosterior(lambda p, y: (y - p["u"][0]) ** 2, prior)
    made = guides.Product(getattr(guides, kind)(posterior, runs.Y))
    for guide, y in ((copy.deepcopy(made).to(GPU), Y), (made.to(GPU).cpu(), runs.Y)):
        pyro.infer.Trace_ELBO().differentiable_loss(posterior, guide, y).backward()
        drawn = guide.sample(3)["u"]
        assert drawn.device == y.device and drawn.min() > 0 and drawn[:, 0].max() < 1


def test_an_amortised_and_a_discrete_guide_move():
    y = runs.Y[:6].float()
    encoder = torch.nn.Sequential(torch.nn.Unflatten(0, (-1, 1)), torch.nn.Linear(1, 2))
    parts = [guides.Amortised(runs.mixture, y, site="z", encoder=encoder)]
    for part in [*parts, guides.Discrete(runs.mixture, y, sites=["z"])]:
        assert part.to(GPU).sample(2, y.to(GPU))["z"].device == GPU


def test_a_prior_is_sent_to_the_gpu_once_and_again_if_it_changes():
    loc = torch.zeros(2)
    posterior = torchgb.GibbsPosterior(runs.squared, {"beta": dist.Normal(loc, 1e-3)})
    there = torchgb.GibbsPosterior(runs.squared, {"beta": dist.Normal(*on_gpu(loc.double(), 1e-3))})
    posterior(X, Y)
    with pyro.validation_enabled(False):
        if PRETEND:
            with counted() as count:
                posterior(X, Y)
            with counted() as least:
                there(X, Y)
            assert (count.uploads, count.waits) == (least.uploads, 0)
        else:  # Pyro's plate uploads one number.
            count, least = (synchronisations(partial(own, X, Y)) for own in (posterior, there))
            assert count == least <= 1
    loc += 5
    assert posterior(X, Y)["beta"].min() > 4


def ising(field):
    with pyro.plate("spins", len(field)):
        spins = 2 * pyro.sample("z", dist.Bernoulli(logits=field)) - 1
    pyro.factor("ties", 0.3 * (spins * spins.roll(1)).sum())


@pytest.mark.parametrize("estimator", [name for name in NAMES if name != "auxiliary"])
def test_an_msng_state_goes_on_at_another_device(estimator):
    for first, second in [(Y, runs.Y), (runs.Y, Y), (Y, Y.to("cuda:0"))]:
        begun, resumed = (torchgb.infer.MSNG(ising, estimator=estimator, seed=0) for _ in "ab")
        begun.step(first[:8]), begun.step(first[:8])
        resumed.load_state_dict(begun.state_dict())
        resumed.evaluate_loss(second[:8], samples=2)
        assert_close(resumed.probabilities("z").cpu(), begun.probabilities("z").cpu())
        resumed.step(second[:8])
        assert resumed.probabilities("z").device == second.device


def test_the_discrete_models():
    bits, links = on_gpu((runs.TABLE[:8, :6] > 0) * 1.0, 1 - torch.eye(5))
    cases = [(models.NoisyOrNetwork([3, 6]), bits), (models.SigmoidBeliefNetwork([3, 6]), bits)]
    cases += [(models.StochasticBlockModel(0.1 + 0.7 * torch.eye(2)), links)]
    cases += [(models.ProbitFeatures(torch.ones(2), -1.0), links)]
    for model, data in cases:
        assert torchgb.infer.MSNG(model.to(GPU), seed=0).step(data.float()) > 0
    votes = models.Annotation(*runs.VOTES.to_numpy().T, 1 + 4 * torch.eye(3)).to(GPU)
    assert torchgb.infer.MSNG(votes, seed=0).step() > 0


def test_the_deconvolution_model():
    model = models.Deconvolution(2, components=2, error_components=2)
    trace = pyro.poutine.trace(model).get_trace(*on_gpu(runs.RECALLS))
    assert trace.nodes["x"]["value"].device == GPU and trace.log_prob_sum().isfinite()


def test_distributions_losses_and_kernels_agree_with_the_cpu():
    def values(device):
        a, y = torch.tensor([3.0, 1, 0], device=device).diag(), runs.Y.to(device)
        laws = [distributions.Bingham(a), distributions.FisherBingham(a, a[0])]
        laws += [
            distributions.SequentialBingham(a, a[0, :2] + 1),
            distributions.LogDirichlet(a[0] + 1),
        ]
        laws += [
            distributions.GaussianMixture(a[0], a, torch.eye(3, device=device).expand(3, 3, 3))
        ]
        for law in laws:
            assert law.log_prob(law.sample((3,))).device == y.device
        kinds = [
            losses.Squared(),
            losses.Absolute(),
            losses.Quantile(),
            losses.Huber(),
            losses.Hinge(),
        ]
        kinds += [losses.Logistic(), losses.QuasiLikelihood("poisson")]
        found = [loss(y, (y > 0).double()) for loss in kinds]
        found.append(losses.Cox()(y, y.abs(), (y > 0).double()))
        torch.manual_seed(0)
        for case in CASES.values():
            found.append(case.front(*(part.to(device) for part in case.make(40, 3, (), ()))))
        fused = {"kl": losses.CompositionalKL(), "binned": losses.BinnedCrossEntropy()}
        fused["mixture"] = losses.MixtureNLL()
        for name, loss in fused.items():
            found.append(loss(*(part.to(device) for part in CASES[name].make(40, 3, (), ()))))
        return found

    assert_close(values(GPU), values("cpu"), check_device=False)


@pytest.mark.parametrize("backend", [None, "torch"])
@pytest.mark.parametrize("method", ["laplace", "svi", "nuts"])
def test_gradients_and_influence_come_back_on_the_gpu(method, backend):
    x, options = (
        X.clone().requires_grad_(),
        {"method": method, "backend": backend, "eta": 1} | SHORT,
    )
    options |= {"steps": 5} if method == "svi" else {}
    fit = None
    for _ in range(2):
        fit = POSTERIOR.fit(x, Y, differentiable=True, init=fit, **options)
    (name,) = fit.draws
    value = fit.draws[name].square().mean() + fit.expect(lambda p: p[name].sum() > 0)
    assert fit.expect(lambda p: X[0] @ p[name]).device == GPU
    (found,) = torch.autograd.grad(value, x)
    assert found.device == GPU and found.isfinite().all() and found.any()
    assert len(torchgb.infer.influence(POSTERIOR, fit, X, Y).effects) == len(X)
    assert len(torchgb.infer.sensitivity(POSTERIOR, fit, X, Y).table) == X.shape[1]


def test_a_funnel_is_straightened_on_the_gpu(monkeypatch):
    found, fitted = [], funnel_search.fitted
    monkeypatch.setattr(funnel_search, "fitted", lambda *a: found.append(fitted(*a)) or found[-1])
    y = torch.linspace(-2, 2, 12).to(GPU)
    fit = torchgb.infer.fit(hidden, y, backend="torch", warmup=40, draws=10, max_thin=1, seed=0)
    assert fit.draws["tau"].device == found[-1].basis.device == GPU
