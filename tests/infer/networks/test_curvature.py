"""The curvature and the linearised outputs, against autograd in float64."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.distributions import Normal
from torch.testing import assert_close

import torchgb
from tests.infer.networks import nets
from tests.infer.networks.nets import CROSS_ENTROPY, HELD, NETS, SQUARED, loader, posterior_of
from torchgb.infer.networks import linearised
from torchgb.infer.networks.laplace import curvature


@pytest.mark.parametrize("name", NETS)
def test_the_full_and_diagonal_curvature_are_exact(name):
    net, x, y = nets.example(name)
    full, diagonal = (
        posterior_of(net).fit(loader(x, y), curvature=kind, **HELD) for kind in ("full", "diagonal")
    )
    exact = nets.gauss_newton(net, CROSS_ENTROPY, x, y, list(full.mean))
    assert_close(nets.curvature(full), exact)
    assert_close(nets.curvature(diagonal), exact.diagonal().diag())
    assert_close(
        torch.cat([sd.flatten() for sd in full.sd.values()]),
        nets.covariance(full).diagonal().sqrt(),
    )


def test_only_unknown_or_shared_weights_are_differentiated_row_by_row():
    def others(name):
        net, x, y = nets.example(name)
        parts = posterior_of(net).fit(loader(x, y), **HELD)._gaussian.parts
        return {part.layer for part in parts if part.kind == "other"}

    assert not any(
        map(others, ["mlp", "strided", "reflected", "normalised", "embedding", "reused"])
    )
    assert others("attention") == {"block.self_attn", "block.self_attn.out_proj"}
    assert others("tied") == {"words", "head"}


EXACT_FACTORS = {
    "regression": (lambda: nn.Linear(4, 3), SQUARED, lambda: torch.randn(11, 4), (3,)),
    "one row": (lambda: nn.Linear(4, 3), CROSS_ENTROPY, lambda: torch.randn(1, 4), None),
    "convolution": (
        lambda: nn.Conv2d(2, 3, 2),
        SQUARED,
        lambda: torch.randn(7, 2, 3, 3),
        (3, 2, 2),
    ),
    "sequence": (lambda: nn.Linear(4, 3), SQUARED, lambda: torch.randn(7, 5, 4), (5, 3)),
    "embedding": (lambda: nn.Embedding(5, 3), SQUARED, lambda: torch.randint(5, (9, 2)), (2, 3)),
}


@pytest.mark.parametrize("name", EXACT_FACTORS)
def test_kronecker_factors_are_exact_where_the_curvature_is_a_product(name):
    torch.manual_seed(0)
    make, loss, inputs, shape = EXACT_FACTORS[name]
    net, x = make().double(), inputs()
    x = x.double() if x.is_floating_point() else x
    y = torch.randn(len(x), *shape).double() if shape else torch.tensor([1])
    fit = posterior_of(net, loss).fit(loader(x, y), curvature="kronecker", **HELD)
    assert_close(nets.curvature(fit), nets.gauss_newton(net, loss, x, y, list(fit.mean)))


def test_a_deep_linear_networks_layers_each_have_their_exact_block():
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 2)).double()
    x, y = torch.randn(9, 3).double(), torch.randn(9, 2).double()
    prior = {"0.weight": Normal(0.0, 2.0), "0.bias": Normal(1.0, 0.5), "1": Normal(0.0, 2.0)}
    posterior = torchgb.GibbsPosterior.from_module(net, SQUARED, prior)
    fit = posterior.fit(loader(x, y), curvature="kronecker", **HELD)
    exact = 0.7 * nets.gauss_newton(net, SQUARED, x, y, list(fit.mean))
    exact += torch.tensor([0.25] * 12 + [4.0] * 4 + [0.25] * 10).diag()
    assert_close(nets.covariance(fit).inverse(), torch.block_diag(exact[:16, :16], exact[16:, 16:]))


def focal(logits, y):
    return F.cross_entropy(logits, y, reduction="none") + logits.square().sum(1) ** 2 / 10


LOSSES = {
    "weighted": nn.CrossEntropyLoss(torch.tensor([1, 2, 0.5]).double(), None, 0, None, "none", 0.1),
    "soft labels": lambda f, y: F.cross_entropy(
        f, F.one_hot(y, 3) * 0.7 + f.new_tensor(0.1), reduction="none"
    ),
    "several labels": lambda f, y: F.binary_cross_entropy_with_logits(
        f, F.one_hot(y, 3).to(f), reduction="none"
    ),
    "counts": lambda f, y: f.exp() - y[:, None] * f,
    "coupled": focal,
}


@pytest.mark.parametrize("name", LOSSES)
def test_any_loss_with_a_curvature_is_taken(name):
    net, x, y = nets.example("mlp")
    fit = posterior_of(net, LOSSES[name]).fit(loader(x, y), **HELD)
    assert_close(nets.curvature(fit), nets.gauss_newton(net, LOSSES[name], x, y, list(fit.mean)))


ENDINGS = {
    "log_softmax": (nn.LogSoftmax(1), nn.NLLLoss(reduction="none")),
    "softmax": (nn.Softmax(1), lambda p, y: F.nll_loss(p.log(), y, reduction="none")),
    "sigmoid": (
        nn.Sigmoid(),
        lambda p, y: F.binary_cross_entropy(p, F.one_hot(y, 3).to(p), reduction="none"),
    ),
}


@pytest.mark.parametrize("name", ENDINGS)
def test_a_module_that_ends_in_a_link_is_linearised_before_it(name):
    (net, x, y), (link, loss) = nets.example("mlp"), ENDINGS[name]
    posterior = posterior_of(nn.Sequential(net, link), loss)
    fit = posterior.fit(loader(x, y), **HELD)
    names = [name for name, _ in net.named_parameters()]
    assert_close(
        nets.curvature(fit), nets.gauss_newton(net, lambda f, y: loss(link(f), y), x, y, names)
    )
    chances = posterior.predict(fit, x)
    chances = chances.exp() if name == "log_softmax" else chances
    assert chances.min() >= 0 and chances.max() <= 1 and chances.std(0).min() > 0.01


def test_a_class_for_each_token_and_several_heads():
    net, x, _ = nets.example("mlp")
    x, y = torch.randn(6, 2, 4).double(), torch.randint(3, (6, 2))

    def by_token(logits, y):
        return F.cross_entropy(logits.flatten(0, 1), y.flatten(), reduction="none")

    fit = posterior_of(net, by_token).fit(loader(x, y), **HELD)
    assert_close(nets.curvature(fit), nets.gauss_newton(net, by_token, x, y, list(fit.mean)))

    def two(outputs, y):
        return CROSS_ENTROPY(outputs["kind"], y[0]) + (outputs["size"] - y[1]) ** 2

    heads = nets.Apply(lambda m, x: {"kind": (f := m.net(x))[:, :2], "size": f[:, 2]}, net=net)
    x, y = x[:, 0], (y[:, 0] % 2, x[:, 1, 0])
    posterior = posterior_of(heads, two)
    fit = posterior.fit([(x, y)], **HELD)
    names = [name for name, _ in net.named_parameters()]
    exact = nets.gauss_newton(
        net, lambda f, y: two({"kind": f[:, :2], "size": f[:, 2]}, y), x, y, names
    )
    assert_close(nets.curvature(fit), exact)
    shapes = {name: value.shape for name, value in posterior.predict(fit, x, draws=5).items()}
    assert shapes == {"kind": (5, 6, 2), "size": (5, 6)}


def test_many_outputs_are_sketched_without_bias():
    torch.manual_seed(0)
    net, x, y = nets.mlp(2, 2, 40).double(), torch.randn(3, 2).double(), torch.randint(40, (3,))
    fit = posterior_of(net).fit(loader(x.repeat(300, 1), y.repeat(300), rows=90), **HELD)
    exact = 300 * nets.gauss_newton(net, CROSS_ENTROPY, x, y, list(fit.mean))
    # An entry's error is at most about sqrt(2 H_ii H_jj / probes).
    error = (2 * exact.diagonal().outer(exact.diagonal()) / (300 * 16)).sqrt()
    assert ((nets.curvature(fit) - exact).abs() <= 5 * error + 1e-9).all()


def test_a_factor_too_wide_for_memory_is_kept_diagonal(monkeypatch):
    monkeypatch.setattr(curvature, "_WIDEST", 3)
    torch.manual_seed(0)
    net, x, y = nn.Linear(4, 3, bias=False).double(), torch.eye(4).double() * 2, torch.randn(4, 3)
    fit = posterior_of(net, SQUARED).fit(loader(x, y), curvature="kronecker", **HELD)
    assert "kept diagonal" in fit.notes[0] and fit._gaussian.blocks[0].right is None
    assert_close(nets.curvature(fit), 8 * torch.eye(12).double())


@pytest.mark.parametrize("structure", ["full", "kronecker", "diagonal"])
@pytest.mark.parametrize("name", ["mlp", "strided", "embedding", "recurrent", "attention"])
def test_predictions_have_the_linearised_covariance(name, structure, monkeypatch):
    net, x, y = nets.example(name)
    posterior, count = posterior_of(net), 4000
    fit = posterior.fit(loader(x, y), curvature=structure, **HELD)
    outputs, slopes = nets.jacobian(net, x[:4], list(fit.mean))
    exact = slopes.flatten(0, 1) @ nets.covariance(fit) @ slopes.flatten(0, 1).T
    within = torch.block_diag(*[torch.ones(3, 3)] * 4)

    def check(expected, count=count, **options):
        drawn = posterior.predict(fit, loader(x[:4], y[:4], rows=3), draws=count, seed=0, **options)
        error = (2 * exact.diagonal().outer(exact.diagonal()) / (count / 2)).sqrt()
        assert_close(drawn.mean(0), outputs)
        assert ((drawn.flatten(1).T.cov() - expected).abs() <= 4.5 * error).all()

    check(exact)
    check(exact * within, joint=False)
    monkeypatch.setattr(linearised, "HELD", 700 * fit.info["weights"])
    check(exact, joint=True)
    with pytest.warns(torchgb.FitWarning, match="each row is drawn by itself"):
        check(exact * within)
    monkeypatch.setattr(linearised, "FEW", 0)
    check(exact, 600)
