"""Gradients from the prevalence to the predictions."""

import pytest
import torch

import torchgb
from torchgb import InputError

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")


def judged(count, share, seed):
    truth = (torch.arange(count) < share * count).long()
    noise = torch.randn(count, generator=torch.Generator().manual_seed(seed)).double()
    return truth, 3 * truth - 1.5 + noise


@pytest.mark.parametrize("form", ["columns", "positive"])
def test_they_agree_with_quadrature(form):
    (labels, old), (_, new) = judged(40, 0.5, 0), judged(150, 0.3, 1)
    scale, new = torch.ones((), dtype=torch.float64, requires_grad=True), new.requires_grad_()
    old, unlabeled = (scale * old).sigmoid(), (scale * new).sigmoid()
    grid = (torch.arange(150).double() + 0.5) / 150
    share, wrong, right = grid[:, None, None], grid[:, None], grid

    def term(scores, chance):
        return scores.sum() * chance.log() + (1 - scores).sum() * (1 - chance).log()

    density = term(unlabeled, share * right + (1 - share) * wrong)
    density = density + term(old[labels == 0], wrong) + term(old[labels == 1], right)
    mass = density.flatten().softmax(0).view_as(density).sum((1, 2))
    given = [x if form == "positive" else torch.stack([1 - x, x], 1) for x in (unlabeled, old)]
    fit = torchgb.quantify(*given, labels, eta=1, prior="flat", differentiable=True, seed=0)
    pairs = [(fit.draws["prevalence"][..., 1].mean(), mass @ grid)]
    pairs += [(fit.expect(lambda p: p["prevalence"][1] > 0.3), mass[45:].sum())]
    for pair, error in zip(pairs, (0.005, 0.04), strict=True):
        found, expected = (torch.autograd.grad(x, [new, scale], retain_graph=True) for x in pair)
        assert (found[0] - expected[0]).norm() < 0.06 * expected[0].norm()
        assert abs(found[1] - expected[1]) < error


def test_an_ensemble_of_three_classes_agrees_with_differences():
    labels, new = torch.arange(300) % 3, (torch.arange(600) % 5).clamp(max=2)
    noise = torch.randn(2, 900, 3, generator=torch.Generator().manual_seed(0))

    def share(lean, **options):
        logits = 2.5 * torch.eye(3)[torch.cat([labels, new])] + noise
        lean = lean * torch.tensor([[[0.0, 1, 0]], [[0, 0.3, 0]]])
        sets = (logits[:, 300:] + lean).softmax(-1), logits[:, :300].softmax(-1)
        return (
            torchgb.quantify(*sets, labels, eta=1, seed=0, **options)
            .draws["prevalence"][..., 1]
            .mean()
        )

    lean = torch.zeros((), requires_grad=True)
    share(lean, differentiable=True).backward()
    assert lean.grad.item() == pytest.approx((share(0.2) - share(-0.2)).item() / 0.4, 0.07)


@pytest.mark.parametrize("prior", ["auto", "average"])
def test_a_prior_that_leans_to_the_predictions_passes_gradients_too(prior):
    (labels, old), (_, new) = judged(20, 0.5, 0), judged(200, 0.3, 1)

    def share(lean, **options):
        given = (new / 6 + lean).sigmoid(), (old / 6).sigmoid(), labels
        return (
            torchgb.quantify(*given, eta=1, prior=prior, seed=0, **options)
            .draws["prevalence"][..., 1]
            .mean()
        )

    lean = torch.zeros((), requires_grad=True)
    share(lean, differentiable=True).backward()
    assert lean.grad.item() == pytest.approx((share(0.1) - share(-0.1)).item() / 0.2, 0.08)


def test_other_models_are_refused():
    labels, scores = judged(40, 0.5, 0)
    given = scores.sigmoid(), scores.sigmoid(), labels
    with pytest.raises(InputError, match="whole_score=False"):
        torchgb.quantify(*given, differentiable=True)
    with pytest.raises(InputError, match="weights"):
        torchgb.quantify(*given, eta=1, weights=given[0], differentiable=True)
    with pytest.raises(InputError, match="as tensors"):
        torchgb.quantify(given[0].numpy(), *given[1:], eta=1, differentiable=True)
