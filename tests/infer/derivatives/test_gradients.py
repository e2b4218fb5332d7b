"""Gradients through a fit, against closed forms, quadrature and differences."""

import copy
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn

import torchgb
from torchgb import InputError, infer
from torchgb.compiler import function

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
ON = {"differentiable": True, "seed": 0}
LAPLACE = ON | {"method": "laplace"}


def leaf(value):
    return torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()


def rows(count=60, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x, noise = torch.randn(count, 4, generator=generator).double().split([3, 1], 1)
    x = x + x[:, :1] * torch.tensor([0, 1, 0])
    return x, x @ x.new_tensor([1, -1, 0.5]) + noise[:, 0]


def gradient(value, sources):
    found = torch.autograd.grad(value, sources, retain_graph=True, materialize_grads=True)
    return torch.cat([own.flatten() for own in found])


def gap(found, expected, sources):
    found, expected = gradient(found, sources), gradient(expected, sources)
    return float((found - expected).norm() / expected.norm())


def squared(params, x, y):
    return (y - x @ params["b"]) ** 2 / 2


def ridge(scale=1.0, **options):
    return torchgb.GibbsPosterior(squared, {"b": dist.Normal(0.0, scale).expand([3])}, **options)


@pytest.mark.parametrize(
    ("options", "of_mean", "of_spread"),
    [
        ({}, 0.03, 0.45),
        ({"method": "laplace"}, 0.02, 0.07),
        ({"method": "laplace", "backend": "torch"}, 0.02, 0.07),
        ({"method": "svi"}, 0.02, 0.07),
        ({"method": "svi", "batch_size": 20}, 0.04, 0.1),
    ],
    ids=str,
)
def test_a_linear_model_has_the_exact_gradients_in_all_that_it_reads(options, of_mean, of_spread):
    """A sampler's covariance has the noise of its third moments."""
    x, y, weights, scale, eta = sources = [
        *map(leaf, (*rows(), torch.linspace(0.5, 1.5, 60), 0.7, 0.8))
    ]
    covariance = torch.linalg.inv(eta * x.T * weights @ x + torch.eye(3) / scale**2)
    mean = covariance @ (eta * x.T @ (weights * y))
    draws = ridge(scale).fit(x, y, weights=weights, eta=eta, **ON, **options).get_samples()["b"]
    assert gap(draws.mean(0)[1], mean[1], sources) < of_mean
    assert gap(draws.T.cov()[0, 1], covariance[0, 1], sources) < of_spread


def test_a_mean_field_guide_gives_the_true_means_gradient():
    x, y = sources = [*map(leaf, rows())]
    fit = ridge().fit(x, y, eta=1, method="svi", guide="mean-field", **ON)
    precision, draws = x.T @ x + torch.eye(3), fit.get_samples()["b"]
    assert gap(draws[:, 0].mean(), torch.linalg.solve(precision, x.T @ y)[0], sources) < 0.03
    assert gap(draws[:, 0].var(), 1 / precision[0, 0], sources) < 0.1


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_scale_that_the_head_undoes_gets_almost_no_gradient(method):
    (x, y), scale = rows(), leaf(2.0)
    h = scale * x

    def slope(mean):
        return float(gradient((h[30:] @ mean - y[30:]).square().mean(), [scale]))

    exact = torch.linalg.solve(h[:30].T @ h[:30] + torch.eye(3), h[:30].T @ y[:30])
    found = ridge().fit(h[:30], y[:30], method=method, **ON).get_samples()["b"].mean(0)
    assert abs(slope(found) - slope(exact)) < 0.1 * abs(slope(exact.detach()) - slope(exact))


def skewed(y, rate, bound):
    sigma = pyro.sample("sigma", dist.Gamma(2.0, rate))
    shift = pyro.sample("shift", dist.Uniform(0 * bound, bound))
    pyro.deterministic("top", shift + sigma * y[0])
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(shift, sigma), obs=y)


@pytest.mark.slow("gibbs")
@pytest.mark.parametrize("method", ["nuts", "gibbs"])
def test_a_skewed_posterior_with_a_moving_bound_agrees_with_quadrature(method):
    y, rate, bound = sources = [*map(leaf, ([0.9, 2.1, 0.2, 1.6], 1.5, 1.2))]
    grid = (torch.arange(500).double() + 0.5) / 500
    sigma, shift = (6 * grid - 3).exp()[:, None], bound * grid
    log_density = dist.Gamma(2.0, rate).log_prob(sigma) + sigma.log()
    log_density = log_density + dist.Normal(shift[..., None], sigma[..., None]).log_prob(y).sum(-1)
    mass = log_density.flatten().softmax(0).view_as(log_density)
    fit = infer.fit(skewed, *sources, method=method, draws=4000, **ON)
    values = {"sigma": sigma, "shift": shift, "top": shift + sigma * y[0]}
    for name, value in values.items():
        assert gap(fit.draws[name].mean(), (mass * value).sum(), sources) < 0.1
    spread = (mass * shift**2).sum() - (mass * shift).sum() ** 2
    assert gap(fit.draws["shift"].var(), spread, sources) < 0.1
    for f in (lambda p: p["sigma"].log(), lambda p: p["sigma"] > 1):
        assert gap(fit.expect(f), (mass * f(values)).sum(), sources) < 0.1


@pytest.mark.parametrize("warm", [False, True])
def test_a_laplace_fit_passes_gradcheck(warm):
    inputs = [*map(leaf, ([0.9, 2.1, 0.2, 1.6], 1.5, 2.2))]
    options = LAPLACE | {"chains": 1, "draws": 200}
    first = infer.fit(skewed, *inputs, **options) if warm else None

    def summaries(*given):
        fit = infer.fit(skewed, *given, init=first, **options)
        some = [fit.draws[name][0, :2] for name in ("sigma", "shift", "top")]
        return torch.cat([*some, fit.expect(lambda p: p["sigma"].log() * p["top"])[None]])

    assert torch.autograd.gradcheck(summaries, inputs, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("method", ["laplace", "svi"])
def test_a_gaussian_fits_chance_has_a_gradient(method):
    x, y = sources = [*map(leaf, rows())]
    covariance = torch.linalg.inv(x.T @ x + torch.eye(3))
    mean = (covariance @ x.T @ y)[0]
    level = float(mean.detach()) + 0.1
    exact = torch.special.ndtr((mean - level) / covariance[0, 0].sqrt())
    fit = ridge().fit(x, y, eta=1, method=method, draws=4000, **ON)
    assert gap(fit.expect(lambda p: p["b"][0] > level), exact, sources) < 0.08


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_loss_with_kinks_spreads_the_gradient_over_the_near_rows(method):
    y, grid = leaf(rows(101)[1]), torch.linspace(-3, 3, 6001).double()
    mass = (-(y - grid[:, None]).abs().sum(1) - grid**2 / 200).softmax(0)
    median = torchgb.GibbsPosterior(lambda p, y: (y - p["m"]).abs(), {"m": dist.Normal(0.0, 10.0)})
    fit = median.fit(y, eta=1, method=method, **ON)
    assert gap(fit.draws["m"].mean(), mass @ grid, [y]) < (0.3 if method == "laplace" else 0.1)


def mixture(y, share):
    mu = pyro.sample("mu", dist.Normal(2.0, 1.0))
    with pyro.plate("rows", len(y)):
        z = pyro.sample("z", dist.Bernoulli(share))
        pyro.sample("y", dist.Normal(mu * z, 1.0), obs=y)


@pytest.mark.parametrize("method", ["nuts", "gibbs", "laplace"])
def test_discrete_sites_pass_gradients(method):
    y, share = sources = [*map(leaf, (torch.linspace(-1, 4.5, 30), 0.5))]
    mu = torch.linspace(0, 5, 2001).double()[:, None]
    on, off = (
        share * dist.Normal(mu, 1.0).log_prob(y).exp(),
        (1 - share) * (-y * y / 2).exp() / 2.5066283,
    )
    mass = ((on + off).log().sum(1) - (mu[:, 0] - 2) ** 2 / 2).softmax(0)
    fit = infer.fit(mixture, y, share, method=method, draws=4000, **ON)
    assert gap(fit.draws["mu"].mean(), mass @ mu[:, 0], sources) < (
        0.2 if method == "gibbs" else 0.06
    )
    chance = mass @ (on / (on + off))[:, 12]
    assert gap(fit.expect(lambda p: p["z"][12]), chance, sources) < 0.15
    assert gap(fit.draws["z"][..., 12].mean(), chance, sources) < 0.15


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_calibrated_fit_holds_its_eta(method):
    x, y = sources = [*map(leaf, rows(200))]
    fit = ridge(0.1).fit(x * x[:, :1].detach(), y, method=method, **ON)
    x = x * x[:, :1].detach()
    mean = torch.linalg.solve(fit.eta * x.T @ x + 100 * torch.eye(3), fit.eta * x.T @ y)
    assert fit.info["adjusted"] and gap(fit.draws["b"][..., 0].mean(), mean[0], sources) < 0.03
    assert gap(fit.expect(lambda p: p["b"][0]), mean[0], sources) < 0.03


def test_tensors_that_come_from_each_other_count_once():
    (x, y), scale = rows(), leaf(0.7)
    h = scale * x
    precision, draws = (
        h.T @ h + torch.eye(3) / scale**2,
        ridge(scale).fit(h, y, eta=1, **LAPLACE).draws["b"],
    )
    mean, lower = torch.linalg.solve(precision, h.T @ y), torch.linalg.cholesky(precision)
    noise = ((draws - mean) @ lower).detach()
    assert gap(draws.mean(), (mean + noise @ lower.inverse()).mean(), [scale]) < 1e-6


def test_a_modules_other_weights_get_gradients_and_so_do_predictions():
    torch.manual_seed(0)
    (x, y), net = (
        rows(),
        nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1, bias=False)).double(),
    )
    posterior = torchgb.GibbsPosterior.from_module(
        net, lambda out, y: (out[:, 0] - y) ** 2 / 2, dist.Normal(0.0, 1.0), parameters="last_layer"
    )
    h, sources = net[:2](x), list(net[0].parameters())
    exact = h[:5] @ torch.linalg.solve(h.T @ h + torch.eye(4), h.T @ y)
    found = posterior.predict(posterior.fit(x, y, eta=1, **LAPLACE), x[:5], draws=4000)
    assert gap(found.mean(), exact.mean(), sources) < 0.05


def line(x, y=None):
    b = pyro.sample("b", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(x @ b, 1.0), obs=y)


def test_predict_and_a_guides_draws_pass_gradients_on():
    x, y, new = sources = [*map(leaf, (*rows(), rows(4, 1)[0]))]
    exact = new @ torch.linalg.solve(x.T @ x + torch.eye(3), x.T @ y)
    found = infer.predict(line, infer.fit(line, x, y, **ON), new, seed=0)["y"]
    assert gap(found.mean(), exact.mean(), sources) < 0.03
    assert not infer.predict(line, infer.fit(line, x, y, method="laplace"), new)["y"].requires_grad
    guide = torchgb.guides.MeanField(line, x.float(), y.float())
    assert gradient(guide.rsample(5)["b"].mean(0).sum(), [guide.loc]).allclose(guide.unit)
    assert not guide.sample(5)["b"].requires_grad


def test_without_the_option_the_draws_are_the_same_and_a_note_names_it():
    x, y = map(leaf, rows())
    with pytest.warns(torchgb.FitWarning, match="differentiable=True"):
        plain = ridge().fit(x, y, seed=0)
    fit = ridge().fit(x, y, **ON)
    assert not plain.draws["b"].requires_grad and plain.draws["b"].equal(fit.draws["b"])
    assert plain.notes and not fit.notes
    assert plain.expect(lambda p: p["b"]).allclose(plain.draws["b"].mean((0, 1)))
    with torch.no_grad():
        assert not ridge().fit(x, y, **ON).draws["b"].requires_grad


def test_such_a_fit_is_saved_copied_and_drawn(tmp_path):
    fit = ridge().fit(*map(leaf, rows()), **ON)
    fit.save(tmp_path / "fit")
    for other in (
        torchgb.load(tmp_path / "fit"),
        copy.deepcopy(fit),
        pickle.loads(pickle.dumps(fit)),
    ):
        assert other.draws["b"].equal(fit.draws["b"]) and not other.draws["b"].requires_grad
    assert fit.plot() and fit.plot("pairs") and fit.to_arviz() is not None


def test_a_loop_runs_the_model_once_a_step_and_gives_what_a_fresh_fit_does(monkeypatch):
    def fitted(step, init):
        sources = [*map(leaf, (*rows(seed=step), 0.5 + step, 1 + step / 3))]

        def loss(params, x, y):
            counted()
            return (1 + squared(params, x, y)).sqrt()

        prior = {"b": dist.Normal(0.0, sources[2]).expand([3])}
        fit = torchgb.GibbsPosterior(loss, prior, sources[3]).fit(
            *sources[:2], init=init, **LAPLACE
        )
        return fit, gradient(fit.draws["b"].square().mean(), sources)

    fit = fitted(0, None)[0]
    monkeypatch.setattr(function, "record", None)
    for step in (1, 2):
        fresh, expected = fitted(step, None)
        counted.calls = 0
        fit, found = fitted(step, fit)
        assert counted.calls == 1 and fit.info == pytest.approx(fresh.info) and fit.eta == fresh.eta
        assert fit.draws["b"].allclose(fresh.draws["b"]) and found.allclose(expected)


def counted():
    counted.calls = getattr(counted, "calls", 0) + 1


@pytest.mark.parametrize("change", ["bound", "power", "rows", "eta", "gap"])
def test_a_loop_sees_what_has_changed(change):
    def fitted(init, bound=1.0, power=2, count=60, eta=1.0, last=0.0):
        support = dist.constraints.interval(-9.0, bound)
        prior = {"b": dist.ImproperUniform(support, (), (3,))}
        posterior = torchgb.GibbsPosterior(lambda p, x, y: (y - x @ p["b"]) ** power, prior)
        x, y = rows(count)
        return posterior.fit(leaf(x), y + last, eta=eta, init=init, **LAPLACE)

    first = fitted(None)
    if change == "gap":
        with pytest.raises(InputError, match="NaN"):
            fitted(first, last=torch.nan)
        return
    own = {
        "bound": {"bound": 5.0},
        "power": {"power": 4},
        "rows": {"count": 50},
        "eta": {"eta": "calibrate"},
    }
    assert (
        fitted(first, **own[change])
        .draws["b"]
        .allclose(fitted(None, **own[change]).draws["b"], atol=0.01)
    )


def test_a_model_that_changes_before_the_backward_pass_is_refused_or_not_read():
    (x, y), held = rows(), {"shift": leaf(1.0)}
    prior = {"b": dist.Normal(0.0, 1.0).expand([3])}
    posterior = torchgb.GibbsPosterior(lambda p, x, y: squared(p, x, y * held["shift"]), prior, 1)
    first = held["shift"]
    compiled, plain = (posterior.fit(x, y, backend=b, **LAPLACE) for b in ("compiled", "torch"))
    held["shift"] = leaf(2.0)
    exact = torch.linalg.solve(x.T @ x + torch.eye(3), x.T @ y * first)
    assert gap(compiled.draws["b"].mean(), exact.mean(), [first]) < 1e-6
    with pytest.raises(InputError, match="has changed since the fit"):
        plain.draws["b"].mean().backward()


class Twice(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    def backward(ctx, cotangent):
        return 2 * cotangent


def test_what_would_get_a_wrong_gradient_is_refused():
    x, y = map(leaf, rows())
    prior = {"b": dist.Normal(0.0, 1.0).expand([3])}
    with pytest.raises(InputError, match="No gradient can pass"):
        torchgb.GibbsPosterior(lambda p, x, y: (x @ p["b"] * y < 0).double(), prior, 1).fit(
            x, y, **ON
        )
    with pytest.raises(InputError, match="one Gaussian"):
        infer.fit(line, x, y, method="svi", guide=pyro.infer.autoguide.AutoDelta(line), **ON)
    with pytest.raises(InputError, match="clone"):
        torchgb.GibbsPosterior(lambda p, x, y: squared(p, Twice.apply(x), y), prior, 1).fit(
            x, y, **LAPLACE
        )
    cloned = torchgb.GibbsPosterior(lambda p, x, y: squared(p, Twice.apply(x.clone()), y), prior, 1)
    exact = torch.linalg.solve(4 * x.T @ x + torch.eye(3), 2 * x.T @ y)
    assert gap(cloned.fit(x, y, **LAPLACE).draws["b"].mean(), exact.mean(), [x]) < 0.03


def test_features_that_start_at_zero_get_their_gradient():
    x, y = leaf(torch.zeros(60, 3)), rows()[1]
    ridge().fit(x, y, eta=1, **LAPLACE).draws["b"][..., 0].mean().backward()
    assert x.grad[:, 0].allclose(y) and not x.grad[:, 1:].any()


def test_predictions_with_gradients_are_made_in_one_batch_and_have_their_own_noise():
    def counted_line(x):
        counted()
        line(x)

    x, y = map(leaf, rows())
    fit, counted.calls = infer.fit(line, x, y, **LAPLACE), 0
    noise = infer.predict(counted_line, fit, x[:2], seed=0)["y"] - fit.get_samples()["b"] @ x[:2].T
    assert counted.calls < 30 and noise.T.cov().allclose(torch.eye(2).double(), atol=0.08)


def test_summed_out_draws_refuse_a_backward_pass_under_a_calibrated_eta():
    def model(y, share):
        centre = pyro.sample("centre", dist.Normal(0.0, 3.0))
        with pyro.plate("rows", len(y)):
            shifted = pyro.sample("shifted", dist.Bernoulli(share))
            torchgb.loss_factor("loss", (y - centre - shifted) ** 2 / 2)

    y = torch.randn(60, generator=torch.Generator().manual_seed(0))
    share = torch.tensor(0.3, requires_grad=True)
    fit = infer.fit(model, y, share, eta="sandwich", method="laplace", differentiable=True, seed=0)
    draws = fit.get_samples()
    (slope,) = torch.autograd.grad(draws["centre"].mean(), share, retain_graph=True)
    assert slope < 0  # More shifted rows leave less for the centre.
    with pytest.raises(InputError, match="pass no gradient"):
        (draws["shifted"].mean() + share).backward()


def test_a_repeated_fit_knows_its_own_data_and_logs(tmp_path):
    prior = {"b": dist.Normal(torch.zeros(3), 5.0).to_event(1)}
    posterior = torchgb.GibbsPosterior(lambda p, x, y: (y - x @ p["b"]) ** 2, prior)
    x, y = rows(60)
    first = posterior.fit(leaf(x), y, eta=0.5, **LAPLACE)
    fit = posterior.fit(leaf(x), y + 1, eta=2.0, init=first, log_dir=tmp_path, **LAPLACE)
    assert fit._labels is first._labels and list(tmp_path.rglob("events*"))
    assert len(infer.influence(posterior, fit, x, y + 1).effects) == 60
    with pytest.raises(InputError, match="another density"):
        infer.influence(posterior, fit, x, y)
