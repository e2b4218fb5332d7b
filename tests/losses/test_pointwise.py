import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import expit
from sklearn import metrics

from torchgb import InputError, losses

GENERATOR = torch.Generator().manual_seed(0)
PREDICTION, TARGET = 2 * torch.randn(2, 50, dtype=torch.float64, generator=GENERATOR)
LABEL = (TARGET > 0).double()


@pytest.mark.parametrize(
    ("loss", "target", "expected"),
    [
        (losses.Squared(), TARGET, metrics.mean_squared_error(TARGET, PREDICTION)),
        (losses.Absolute(), TARGET, metrics.mean_absolute_error(TARGET, PREDICTION)),
        (losses.Quantile(0.9), TARGET, metrics.mean_pinball_loss(TARGET, PREDICTION, alpha=0.9)),
        (losses.Huber(0.7), TARGET, F.huber_loss(PREDICTION, TARGET, delta=0.7)),
        (losses.Hinge(), LABEL, metrics.hinge_loss(LABEL, PREDICTION)),
        (losses.Hinge(), 2 * LABEL.long() - 1, metrics.hinge_loss(LABEL, PREDICTION)),
        (losses.Logistic(), LABEL.bool(), metrics.log_loss(LABEL, PREDICTION.sigmoid())),
        (losses.Logistic(), 2 * LABEL - 1, metrics.log_loss(LABEL, PREDICTION.sigmoid())),
    ],
)
def test_each_matches_another_library_and_batches(loss, target, expected):
    found = loss(PREDICTION.expand(3, -1), target)
    assert found.shape == (3, 50)
    assert found.mean(-1).tolist() == pytest.approx([float(expected)] * 3)
    assert torch.autograd.gradcheck(lambda p: loss(p, target), PREDICTION.clone().requires_grad_())
    torch.testing.assert_close(torch.vmap(loss)(PREDICTION, target), found[0])


@pytest.mark.parametrize(
    ("family", "mean", "variance"),
    [
        ("gaussian", float, lambda t: 1),
        ("poisson", math.exp, lambda t: t),
        ("gamma", math.exp, lambda t: t * t),
        ("binomial", expit, lambda t: t * (1 - t)),
    ],
)
@given(st.floats(-3, 3), st.floats(0.01, 1))
def test_quasi_likelihood_is_its_integral(family, mean, variance, prediction, y):
    for target in (y,) if family == "gamma" else (y, 0.0):
        expected = quad(lambda t, y=target: (y - t) / variance(t), mean(prediction), target)[0]
        pair = torch.tensor([[prediction], [target]], dtype=torch.float64)
        assert losses.QuasiLikelihood(family)(*pair).item() == pytest.approx(expected, abs=1e-7)


def test_far_logits_and_half_precision_stay_finite():
    far = torch.tensor([-6e4, 6e4], dtype=torch.float16)
    assert losses.Logistic()(far, torch.tensor([1, 1])).tolist() == [6e4, 0]
    assert losses.Squared()(far, far.flip(0)).tolist() == pytest.approx([1.44e10] * 2)


@pytest.mark.parametrize(
    "shapes", [((5, 1), (5,)), ((5,), (5, 1)), ((3, 5, 1), (5,)), ((4,), (5,))]
)
def test_shapes_that_would_cross_the_rows_are_refused(shapes):
    with pytest.raises(InputError, match="last axis"):
        losses.Squared()(*map(torch.zeros, shapes))


@pytest.mark.parametrize(
    "loss", [losses.Hinge(), losses.Logistic(), losses.QuasiLikelihood("binomial")]
)
def test_a_bad_target_is_refused_or_else_gives_nan(loss):
    prediction, target = torch.zeros(2), torch.tensor([1, 2])
    with pytest.raises(InputError, match="but got 2"):
        loss(prediction, target)
    assert torch.vmap(loss)(prediction, target).isnan().tolist() == [False, True]


def test_bad_settings_are_refused():
    for make, value in [(losses.Quantile, 50), (losses.Huber, 0), (losses.QuasiLikelihood, "t")]:
        with pytest.raises(InputError, match="must"):
            make(value)
