"""Which backend runs, and that compiled code never gives a wrong answer for speed."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.special
import torch

import torchgb
from tests import runs
from tests.montecarlo import assert_moments
from torchgb.compiler.targets.native import program

QUIET = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(200, generator=GENERATOR)
Y = torch.erf(0.7 * X) + 0.5 * torch.randn(200, generator=GENERATOR)


def posterior(link=torch.erf, prior=None, **options):
    prior = {"b": prior or dist.Normal(0.0, 2.0)}
    return torchgb.GibbsPosterior(lambda p, x, y: 2 * (y - link(p["b"] * x)) ** 2, prior, **options)


def by_quadrature(link=torch.erf):
    b = torch.linspace(-1, 3, 4001).double()
    weights = (-2 * (Y - link(b[:, None] * X)).square().sum(1) - b**2 / 8).softmax(0)
    mean = weights @ b
    return float(mean), float(weights @ (b - mean) ** 2) ** 0.5


@pytest.mark.parametrize("backend", [None, "compiled", "torch"])
def test_both_backends_are_exact_and_say_which_ran(backend):
    fit = posterior(eta=1).fit(X, Y, backend=backend, chains=16, draws=150, warmup=60, seed=0)
    assert fit.info["backend"] == (backend or "compiled") and fit.info["backend_reason"]
    assert_moments(fit.draws["b"], *by_quadrature())


@QUIET
@pytest.mark.parametrize(
    "options",
    [
        {"method": "laplace"},
        {"method": "svi", "steps": 50},
        {"method": "laplace", "eta": "sandwich"},
    ],
)
def test_the_other_engines_agree_between_the_backends(options):
    own, plain = (posterior().fit(X, Y, backend=b, seed=0, **options) for b in (None, "torch"))
    assert (own.info["backend"], plain.info["backend"]) == ("compiled", "torch")
    torch.testing.assert_close(own.draws, plain.draws, atol=2e-3, rtol=0)


@QUIET
def test_stages_and_glm_are_compiled_unless_told():
    for backend in (None, "torch"):
        fits = [runs.sequence().fit(runs.Y, eta=1, draws=10, backend=backend)]
        fits += [torchgb.glm(runs.X, runs.Y, draws=10, backend=backend)]
        assert {fit.info["backend"] for fit in fits} == {backend or "compiled"}


def test_the_number_of_threads_changes_no_draw():
    before, found = torch.get_num_threads(), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        found.append(posterior().fit(X, Y, seed=0).draws)
    torch.set_num_threads(before)
    runs.assert_same(*found)


@QUIET
def test_new_data_weights_and_eta_compile_nothing(monkeypatch):
    def model(x, y, eta):
        torchgb.loss_factor("loss", (y - pyro.sample("b", dist.Normal(0.0, 2.0)) * x) ** 2, eta)

    posterior().fit(X, Y, weights=torch.ones(200), eta=1, **runs.SHORT)
    torchgb.infer.fit(model, X, Y, 1.0, **runs.SHORT)
    monkeypatch.setattr(program, "Machine", None)
    for eta in (0.5, 2.0, 0.37):
        options = {"backend": "compiled", "method": "laplace"}
        fit = posterior().fit(2 * Y, X, weights=X.abs(), eta=eta, **options)
        plain = posterior().fit(
            2 * Y, X, weights=X.abs(), eta=eta, **options | {"backend": "torch"}
        )
        assert fit.info["log_density"] == pytest.approx(plain.info["log_density"], abs=1e-3)
        torchgb.infer.fit(model, Y, X, eta, **options)


class Erf(torch.autograd.Function):
    @staticmethod
    def forward(x):
        return torch.from_numpy(scipy.special.erf(x.detach().numpy()))

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx, grad):
        return grad * 2 / math.sqrt(math.pi) * (-(ctx.saved_tensors[0] ** 2)).exp()

    @staticmethod
    def vmap(info, dims, x):
        return Erf.apply(x), dims[0]


@QUIET
def test_a_call_to_scipy_is_not_frozen():
    fit = posterior(Erf.apply).fit(X, Y, method="svi", steps=400, seed=0)
    assert fit.info["backend"] == "torch" and "numpy" in fit.info["backend_reason"]
    found = float(fit.draws["b"].mean()), float(fit.draws["b"].std())
    assert found == pytest.approx(by_quadrature(), abs=0.01)


def unwatched(x):
    """Computes outside torch where the recorder cannot see it."""
    with torch._C.DisableTorchFunction():
        return Erf.apply(x)


def test_a_mismatch_is_noted_and_gives_what_torch_gives():
    with pytest.warns(torchgb.FitWarning, match="run again in torch"):
        fit = posterior(unwatched).fit(X, Y, method="laplace", seed=0)
    plain = posterior(unwatched).fit(X, Y, method="laplace", backend="torch", seed=0)
    assert fit.info["backend"] == "torch"
    runs.assert_same(fit.draws, plain.draws)


def far_out(hidden):
    """A model that changes only at 20, where its posterior is and no probe is."""

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 10.0))
        with torch._C.DisableTorchFunction():
            beyond = x.detach().numpy() > 10 if hidden else x > 10
        pyro.factor("f", -((x - (21 if beyond else 20)) ** 2) * 50)

    return model


@QUIET
@pytest.mark.parametrize(("hidden", "reason"), [(True, "differs"), (False, "branches")])
def test_what_shows_only_at_the_draws_is_discarded_too(hidden, reason, tmp_path):
    options = {
        "chains": 2,
        "draws": 30,
        "warmup": 40,
        "max_thin": 1,
        "checkpoint": tmp_path / "run",
    }
    fit, again = (torchgb.infer.fit(far_out(hidden), **options) for _ in range(2))
    assert reason in fit.info["backend_reason"] and again.info == fit.info
    assert float(fit.draws["x"].mean()) == pytest.approx(21, abs=0.1)


def test_a_check_that_always_passes_is_no_branch():
    def checked(x):
        assert not x.isnan().any()
        return x.erf()

    assert posterior(checked).fit(X, Y, seed=0).info["backend"] == "compiled"


@QUIET
@pytest.mark.parametrize(
    ("link", "reason"),
    [
        (lambda x: x * (1 + 0 * x[0].item()), "Python number"),
        (lambda x: torch.fft.ifft(torch.fft.fft(x)).real, "no rule|complex|another type"),
        (lambda x: x + 0 * x[x > 0].sum(), "shape"),
        (lambda x: (x.diag() @ torch.eye(200) @ x.diag()).diagonal(), "large products"),
    ],
)
def test_what_cannot_be_compiled_runs_in_torch_and_says_why(link, reason):
    fit = posterior(link).fit(X, Y, eta=1, method="svi", guide="mean-field", steps=1)
    assert fit.info["backend"] == "torch"
    if "large" not in reason:
        with pytest.raises(torchgb.InputError, match=reason) as raised:
            posterior(link).fit(X, Y, backend="compiled")
        assert fit.info["backend_reason"] in str(raised.value)
    else:
        assert reason in fit.info["backend_reason"]


def test_a_backend_that_cannot_be_had_is_refused():
    with pytest.raises(torchgb.InputError, match="backend must be"):
        posterior().fit(X, Y, backend="numba")
    with pytest.raises(torchgb.InputError, match="Gibbs sweeps"):
        posterior().fit(X, Y, method="gibbs", backend="compiled")


@pytest.mark.parametrize("method", ["nuts", "gibbs", "laplace"])
@pytest.mark.parametrize(
    "noisy",
    [
        lambda x: torch.nn.functional.dropout(x, 0.2),
        lambda x: x * torch.from_numpy(np.random.default_rng().normal(1, 0.1, 200)).float(),
    ],
)
def test_noise_is_refused_though_it_vanishes_at_a_start_of_zero(noisy, method):
    with pytest.raises(torchgb.InputError, match="Turn dropout off"):
        posterior(noisy).fit(X, Y, method=method, init={"b": 0.0}, **runs.SHORT)


def test_float32_rounding_is_no_mismatch():
    x, y = 100 + torch.linspace(0, 1, 40), torch.linspace(0, 3, 40).sin()

    def model():
        length = pyro.sample("length", dist.LogNormal(0.0, 0.3))
        kernel = (-(((x / length)[:, None] - x / length) ** 2)).exp() + 1e-3 * torch.eye(40)
        pyro.sample("y", dist.MultivariateNormal(0 * y, kernel), obs=y)
        pyro.sample("z", dist.Bernoulli((9 * length * y).sigmoid()).to_event(1), obs=y.round())

    assert torchgb.infer.fit(model, seed=0).info["backend"] == "compiled"


@pytest.mark.parametrize("seed", range(5))
def test_the_cancelling_gradient_at_a_mode_with_kinks_is_no_mismatch(seed):
    x = torch.randn(2000, 7, generator=torch.Generator().manual_seed(seed)).tanh() + 1
    prior = {"b": dist.Normal(0.0, 1.0).expand([6])}
    median = torchgb.GibbsPosterior(lambda p, x: (x[:, 0] - x[:, 1:] @ p["b"]).abs(), prior)
    assert median.fit(x, method="laplace", eta="calibrate", seed=0).info["backend"] == "compiled"
