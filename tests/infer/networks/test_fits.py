"""Fits of trained networks, as users make them."""

import copy
import types

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import optimize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.distributions import Laplace, Normal, StudentT
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchgb
from tests.infer.networks import nets
from tests.infer.networks.nets import CROSS_ENTROPY, HELD, SQUARED, loader, posterior_of
from tests.montecarlo import assert_moments
from torchgb import InputError
from torchgb.infer.networks import fitting


@pytest.fixture(scope="module")
def digits():
    train, validation, test = nets.digits()
    return nets.train(nets.mlp(64, 128, 32, 10), CROSS_ENTROPY, *train), train, validation, test


def log_losses(logits, y):
    return -logits.softmax(-1).mean(0).gather(1, y[:, None]).log()[:, 0]


@pytest.mark.parametrize("parameters", ["last_layer", None])
def test_validated_predictions_are_as_good_as_temperature_scaling(parameters, digits, tmp_path):
    net, train, (x, y), test = digits
    posterior = posterior_of(net, sd=1.0, parameters=parameters)
    options = {"method": "laplace", "validation": loader(x, y, rows=128), "log_dir": tmp_path}
    fit = posterior.fit(loader(*train, rows=128), seed=0, **options)
    assert fit.info["curvature"] == ("full" if parameters else "kronecker")
    assert fit.converged and fit.info["calibrated"] and not fit.warnings

    drawn, logits, plain = posterior.predict(fit, test[0], seed=0), net(x).detach(), net(test[0])
    scale = optimize.minimize_scalar(
        lambda s: float(F.cross_entropy(float(s) * logits, y)), (0.5, 1)
    ).x
    gaps = log_losses(drawn, test[1]) - log_losses(float(scale) * plain[None], test[1])
    # The validation rows, which chose both, are as few as the test rows and as noisy.
    assert gaps.mean() < 4.5 * gaps.std() * (2 / len(gaps)) ** 0.5
    assert (drawn.softmax(2).mean(0).argmax(1) != plain.argmax(1)).float().mean() < 0.01
    own = log_losses(posterior.predict(fit, x, seed=0), y).mean()
    assert fit.info["validation"]["loss"] == pytest.approx(float(own), abs=0.01)

    board = EventAccumulator(str(tmp_path)).Reload()
    curve = board.Scalars("fit.validation/loss")
    assert curve[0].value == pytest.approx(float(F.cross_entropy(logits, y)), rel=1e-4)
    assert curve[-1].value < curve[0].value and board.Scalars("fit.validation/calibration_error")


def test_the_evidence_is_a_linear_regressions():
    torch.manual_seed(0)
    x, true = torch.randn(300, 20).double(), 0.3 * torch.randn(20).double()
    y = x @ true + 0.5 * torch.randn(300)

    def loss(logs):
        noise, prior = np.exp(logs).tolist()
        covariance = noise**2 * torch.eye(300).double() + prior**2 * x @ x.T
        return -float(torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y))

    noise, prior = np.exp(optimize.minimize(loss, [0, 0], method="Nelder-Mead").x).tolist()
    net = nn.Linear(20, 1, bias=False).double()
    ridge = x.T @ x + (noise / prior) ** 2 * torch.eye(20)
    net.weight.data = torch.linalg.solve(ridge, x.T @ y)[None]
    fit = posterior_of(net, SQUARED, sd=5.0).fit(loader(x, y, rows=64))
    assert (fit.info["calibration"], fit.info["calibrated"]) == ("evidence", False)
    assert fit.eta == pytest.approx(0.5 / noise**2, rel=0.002)
    assert 5 * fit.info["prior_scale"] == pytest.approx(prior, rel=0.002)


def test_without_validation_the_predictions_stay_near_the_networks(digits):
    net, train, _, (x, y) = digits
    posterior = posterior_of(net, sd=100.0, parameters="last_layer")
    fit = posterior.fit(loader(*train, rows=128), seed=0)
    assert "not calibrated" in str(fit) and fit.eta == fit.info["temperature"] == 1
    # MacKay's fixed point gives several times this loss.
    assert log_losses(posterior.predict(fit, x), y).mean() < F.cross_entropy(net(x), y) + 0.1


@pytest.mark.parametrize("loss", [SQUARED, torchgb.losses.Huber(0.5)], ids=["squared", "huber"])
def test_predictive_intervals_hold_for_skewed_noise_of_two_scales(loss):
    torch.manual_seed(0)
    x = torch.randn(8300, 3)
    y = x[:, :2].sin() + torch.empty(8300, 2).exponential_() * torch.tensor([0.1, 1.0])
    train, validation, (x, y) = zip(*(v.split([300, 4000, 4000]) for v in (x, y)), strict=True)
    posterior = posterior_of(nets.train(nets.mlp(3, 32, 2), loss, *train), loss)
    fit = posterior.fit(loader(*train, rows=100), validation=validation, seed=0)
    drawn = posterior.predict(fit, x, noise=True, seed=0)
    for level in (0.025, 0.5, 0.975):
        below = (y < drawn.quantile(level, 0)).float().mean(0)
        error = (level * (1 - level) * 2 / 4000) ** 0.5
        assert ((below - level).abs() < 4.5 * error + 1 / 400).all()


def test_an_overdispersed_count_lowers_eta():
    torch.manual_seed(0)
    x, loss = torch.randn(4000, 2), torchgb.losses.QuasiLikelihood("poisson")
    y = 4 * torch.poisson((1 + x[:, :1] / 2).exp() / 4)
    posterior = posterior_of(nets.train(nn.Linear(2, 1), loss, x[:2000], y[:2000], 500), loss)
    fit = posterior.fit(x[:2000], y[:2000], validation=(x[2000:], y[2000:]))
    assert fit.eta == pytest.approx(1 / 4, rel=0.25) and fit.info["temperature"] == 1


def test_what_is_given_is_held(digits):
    net, train, validation, _ = digits
    fit = posterior_of(net, parameters="4", eta=1.0).fit(*train, validation=validation)
    assert fit.eta == fit.info["temperature"] == 1 != fit.info["prior_scale"]
    fit = posterior_of(net, parameters="4").fit(*train, validation=validation, prior_scale=0.05)
    assert fit.info["prior_scale"] == pytest.approx(0.05) and fit.eta != 1


def test_a_fit_is_small_and_saves_prints_and_draws(digits, tmp_path):
    net, train, validation, (x, _) = digits
    posterior = posterior_of(net)
    fit = posterior.fit(*train, validation=validation, chains=2, draws=300, seed=0)
    assert len(str(fit).splitlines()) < 10 and "12,778 weights" in str(fit)
    drawn = fit.draws["4.bias"]
    assert_moments(drawn, net[4].bias.detach(), fit.sd["4.bias"])
    assert_close(fit.summary("4.bias")["sd"].to_numpy(), fit.sd["4.bias"].double().numpy())
    fit.save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_size < 6 * 4 * 12_778
    loaded = torchgb.load(tmp_path / "fit")
    assert (str(loaded), loaded.info) == (str(fit), fit.info)
    assert_close(loaded.draws["4.bias"], drawn)
    assert_close(*(posterior.predict(own, x, seed=1) for own in (loaded, fit)))
    assert loaded.plot().axes


def test_the_module_and_the_random_state_are_left_as_they_were():
    net, x, y = nets.example("normalised", rows=60)
    net[2].eval(), net[0].weight.requires_grad_(False)
    before, state, posterior = copy.deepcopy(net), torch.get_rng_state(), posterior_of(net)
    with torch.inference_mode(), torch.autocast("cpu"):
        fit = posterior.fit(loader(x, y, shuffle=True), validation=loader(x, y), seed=0)
        drawn = posterior.predict(fit, x, seed=0)
    assert torch.equal(state, torch.get_rng_state()) and "0.weight" not in fit.mean
    assert_close(net.state_dict(), before.state_dict(), rtol=0, atol=0)
    assert [m.training for m in net.modules()] == [m.training for m in before.modules()]
    assert not any(m._forward_hooks for m in net.modules())
    assert all(weight.grad is None for weight in net.parameters())
    net[-1].weight.data += 1  # The fit has its own copy of these.
    assert_close(posterior.predict(fit, x, seed=0), drawn)
    net[1].running_mean += 1
    with pytest.warns(torchgb.FitWarning, match="'1.running_mean' are not what they were"):
        posterior.predict(fit, x)


class Masked(nn.Module):
    """As a Hugging Face model, with its head defined first."""

    def __init__(self):
        super().__init__()
        self.head, self.words = nn.Linear(2, 3), nn.Embedding(5, 2)

    def forward(self, input_ids, attention_mask=None, labels=None):
        assert labels is None
        mask = attention_mask.unsqueeze(2)
        return types.SimpleNamespace(logits=self.head((self.words(input_ids) * mask).sum(1)))


@pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
def test_batches_come_in_the_forms_that_loaders_give():
    torch.manual_seed(0)
    net, ids, y = Masked(), torch.randint(5, (9, 4)), torch.randint(3, (9,))
    mask = (torch.arange(4) < 2 + torch.arange(9)[:, None] // 3).long()
    rows = [
        {"input_ids": i, "attention_mask": m, "labels": k, "text": "a"}
        for i, m, k in zip(ids, mask, y, strict=True)
    ]
    padded = [
        (ids[at : at + 3, :width], mask[at : at + 3, :width], y[at : at + 3])
        for at, width in ((0, 2), (3, 3), (6, 4))
    ]
    named = {"input_ids": ids.numpy(), "attention_mask": mask, "answer": y}
    posterior = posterior_of(net, parameters="last_layer")
    expected = posterior.fit(ids, mask, y, **HELD)
    assert list(expected.mean) == ["head.weight", "head.bias"]
    for data in (DataLoader(rows, 4), padded, iter(padded), TensorDataset(ids, mask, y)):
        assert_close(posterior.fit(data, **HELD).sd, expected.sd)
    assert_close(posterior.fit([named], target="answer", **HELD).sd, expected.sd)
    whole = posterior_of(net, lambda out, y: CROSS_ENTROPY(out.logits, y), parameters="head")
    fit = whole.fit(DataLoader(rows, 4), validation=iter(padded))
    assert "'text'" in fit.notes[0] and "too few" in fit.warnings[0] and not fit.info["calibrated"]
    drawn = posterior.predict(fit, ids, mask, seed=0)
    unlabelled = loader(ids, mask)  # The mask is an optional argument, and is not a target.
    assert_close(posterior.predict(expected, unlabelled).mean(0), net(ids, mask).logits)
    for data in (DataLoader(rows, 4), {"input_ids": ids, "attention_mask": mask}):
        assert_close(posterior.predict(fit, data).mean(0), drawn.mean(0))


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_the_general_engines_fits_predict_too(method):
    torch.manual_seed(0)
    net, x = nn.Sequential(nn.Linear(2, 1), nn.Softplus()), torch.randn(40, 2)
    posterior = posterior_of(net, SQUARED)
    fit = posterior.fit(x, x[:, 0].exp(), method=method, seed=0)
    drawn, weights = posterior.predict(fit, x[:3], draws=4000), fit.get_samples()
    inner = x[:3] @ weights["0.weight"].mT + weights["0.bias"][:, None]
    centre = inner.mean(0)
    linear = F.softplus(centre) + centre.sigmoid() * (inner - centre)
    assert_close(drawn, linear if method == "laplace" else F.softplus(inner))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_last_layer_on_tensors_gets_the_gaussian_at_newtons_mode(dtype, digits):
    net, (x, y), *_ = digits
    features = net[:4](x).detach().double()[:, :20]
    w = torch.zeros(10, 20).double()

    def energy(w):
        return (
            F.cross_entropy(features @ w.view(10, 20).T, y, reduction="sum") + w.square().sum() / 8
        )

    for _ in range(30):
        hessian, gradient = torch.func.hessian(energy)(w.flatten()), torch.func.grad(energy)(w)
        step = torch.linalg.solve(hessian, gradient.flatten()).view_as(w)
        w = min((w - size * step for size in (1, 0.3, 0.1)), key=energy)
    head = nn.Linear(20, 10, bias=False).to(dtype)
    fit = posterior_of(head).fit(features.to(dtype), y, method="laplace", seed=0)
    assert not fit.info["smoothed"]
    assert_moments(fit.draws["weight"], w, hessian.inverse().diagonal().sqrt().view_as(w))


def test_tensors_go_to_the_general_engine_unless_the_module_is_large_and_trained():
    torch.manual_seed(0)
    x, net = torch.randn(300, 30), nets.mlp(30, 8, 1)
    y, absolute = x[:, :1] + torch.randn(300, 1) / 9, nn.L1Loss(reduction="none")

    def streams(loss=SQUARED, **options):
        return fitting.streams(
            posterior_of(net, loss).loss, (x, y), {"method": "laplace"} | options
        )

    assert not streams()
    nets.train(net, SQUARED, x, y)
    assert streams() and streams(absolute, method="svi")
    assert not any([streams(absolute), streams(curvature="hessian"), streams(eta="calibrate")])
    assert not streams(lambda f, y: (f - f.mean() - y) ** 2)


def test_untrained_weights_are_not_called_converged(digits):
    with pytest.warns(torchgb.ConvergenceWarning, match="no better than shuffled"):
        assert not posterior_of(nets.mlp(64, 8, 10)).fit(loader(*digits[1], rows=99)).converged
    order = digits[1][1].argsort()  # Sorted by class, each batch has one label.
    assert posterior_of(digits[0]).fit(loader(*(v[order] for v in digits[1]), rows=20)).converged


def test_what_is_too_large_is_refused_at_once():
    net, x, y = nets.mlp(300, 1000, 10), torch.randn(5000, 300), torch.zeros(5000).long()
    with pytest.raises(InputError, match=r"GiB.*curvature='kronecker'"):
        posterior_of(net).fit(loader(x, y), curvature="full")
    with pytest.raises(InputError, match=r"hours.*curvature='kronecker'"):
        posterior_of(net, parameters="2").fit(
            loader(*(v[:1].expand(10**6, *v.shape[1:]) for v in (x, y))), curvature="full"
        )
    with pytest.raises(InputError, match="method='laplace'"):
        posterior_of(net).fit(x, y, method="nuts")


def test_bad_requests_are_named():
    net, x, y = nets.example("mlp")
    data, posterior, broken = loader(x, y), posterior_of(net), x.clone()
    broken[9], fit = torch.nan, posterior.fit(data, **HELD)
    dropping = nets.Apply(lambda m, x: F.dropout(m.net(x)), net=net)
    from_module = torchgb.GibbsPosterior.from_module
    faults = {
        "reduction='none'": lambda: posterior_of(net, nn.CrossEntropyLoss()).fit(data),
        "no curvature": lambda: posterior_of(net, nn.L1Loss(reduction="none")).fit(
            loader(x, x[:, :3])
        ),
        "not normal": lambda: from_module(net, CROSS_ENTROPY, Laplace(0.0, 1.0)).fit(data),
        "not finite": lambda: posterior.fit(loader(broken, y)),
        "validation data": lambda: posterior.fit(data, validation=(broken, y)),
        "functional dropout": lambda: posterior_of(dropping).fit(data),
        "other rows of its batch, as": lambda: posterior_of(
            net, lambda f, y: (f - f.mean(0)) ** 2
        ).fit(data),
        "before torch.jit": lambda: posterior_of(torch.jit.script(net)),
        "has no target": lambda: posterior.fit(loader(x)),
        "target=": lambda: posterior.fit([{"input": x, "answer": y}]),
        "lengths": lambda: posterior.fit([(x, y[:3])]),
        "no rows": lambda: posterior.fit(loader(x[:0], y[:0])),
        "second pass": lambda: posterior.fit(iter(data)),
        "is the training data": lambda: posterior.fit(data, validation=DataLoader(data.dataset, 3)),
        "'laplace', 'svi'": lambda: posterior.fit(data, method="nuts"),
        "'clusters' cannot": lambda: posterior.fit(data, clusters=y),
        "validation=": lambda: posterior.fit(data, eta="sandwich"),
        "'kronecker'": lambda: posterior.fit(data, curvature="kron"),
        "from_module": lambda: torchgb.GibbsPosterior(min, {"m": StudentT(3.0)}).fit(data),
        "noise=True needs": lambda: posterior.predict(fit, x, noise=True),
        "module that was fitted": lambda: posterior_of(nets.mlp(4, 6, 3)).predict(fit, x),
        "one sd": lambda: from_module(
            net, CROSS_ENTROPY, {"2.weight": Normal(0.0, 1 + torch.rand(3, 5))}
        ).fit(data, curvature="kronecker"),
    }
    for message, attempt in faults.items():
        with pytest.raises(InputError, match=message):
            attempt()
