"""Sums of squares without their rows, against torch."""

import pytest
import torch

from torchgb.compiler import Rehearsal, compile_function

ROWS = 2000


def data(seed=0):
    generator = torch.Generator().manual_seed(seed)
    return (torch.randn(shape, generator=generator).double() for shape in [(ROWS, 4), ROWS])


def with_gradient(function):
    def both(beta):
        with torch.enable_grad():
            value = function(beta := beta.detach().requires_grad_())
            return value.detach(), torch.autograd.grad(value, beta)[0]

    return both


LINEAR = {
    "product": lambda b, x, y: (y - b[4] - x @ b[:4]).square().sum() * b[5].exp(),
    "columns": lambda b, x, y: ((y - b[0] * x[:, 1] - x[:, 3] * b[1] + 2) ** 2).mean(),
    "transposed": lambda b, x, y: (b[:4] @ x.T.contiguous() - y).square().sum(),
    "a slice": lambda b, x, y: (y[5:] - x[:-5, 1:] @ b[:3]).square().sum(),
    "two residuals": lambda b, x, y: ((y - x @ b[:4]) * (x @ b[2:] + b[0])).sum(),
    "collinear": lambda b, x, y: (y - torch.cat([x, x[:, :1], 0 * x[:, :1]], 1) @ b).square().sum(),
    "whole numbers": lambda b, x, y: (y.round().long() - (x[:, 0] > 0) * b[0]).square().sum(),
    "normal": lambda b, x, y: (
        torch.distributions.Normal(x @ b[:4], b[5].exp(), False).log_prob(y).sum()
    ),
}
OTHERS = {
    "cubes": lambda b, x, y: ((y - x @ b[:4]) ** 3).sum(),
    "a kink": lambda b, x, y: (y - (x @ b[:4]).relu()).square().sum(),
    "unequal sds": lambda b, x, y: ((y - x @ b[:4]) / (x @ b[2:]).exp()).square().sum(),
    "in part": lambda b, x, y: (r := y - x @ b[:4]).square().sum() + r.abs().sum(),
    "reversed": lambda b, x, y: ((y - x @ b[:4]).flip(0) * (x @ b[2:])).sum(),
    "two outputs": lambda b, x, y: (y[:, None] - x[:, :3] @ b.view(3, 2)).square().sum(),
}


@pytest.mark.parametrize("name", LINEAR | OTHERS)
def test_the_value_and_gradient_are_torchs(name):
    x, y = data()
    function = with_gradient(lambda b: (LINEAR | OTHERS)[name](b, x, y))
    start = torch.linspace(-1, 1, 6).double()
    compiled = compile_function(function, [start])
    torch.testing.assert_close(compiled(start.cos()), function(start.cos()), rtol=1e-10, atol=1e-9)
    assert name in OTHERS or sum(compiled.cost) < ROWS


def test_a_close_fit_far_from_zero_keeps_its_digits():
    x, noise = data()
    beta = torch.tensor([1.0, -2.0, 3.0, 0.5, 1e5], dtype=torch.float64)
    y = (x + 1e3) @ beta[:4] + beta[4] + 1e-4 * noise
    compiled = compile_function(lambda b: [(y - (x + 1e3) @ b[:4] - b[4]).square().sum()], [beta])
    assert sum(compiled.cost) < ROWS
    assert float(compiled(beta)[0]) == pytest.approx(1e-8 * float(noise @ noise), rel=1e-5)


def test_a_recording_that_serves_again_factors_the_new_data():
    start = torch.ones(4).double()
    for seed in range(2):
        x, y = data(seed)
        function = Rehearsal(lambda b, x=x, y=y: ((y - x @ b).square().sum(),), start)
        compiled = compile_function(function, [start], reuse=("squares", function))
        torch.testing.assert_close(compiled(-start)[0], (y + x @ start).square().sum())
