"""Functions of data whose rows repeat, against torch."""

import pytest
import torch
import torch.nn.functional as F

from tests.compiler.test_least_squares import with_gradient
from torchgb.compiler import Rehearsal, compile_function

ROWS = 3000
START = torch.linspace(-1, 1, 24).double()


def data(seed=0, groups=12):
    generator = torch.Generator().manual_seed(seed)
    x, y = (torch.randint(2, shape, generator=generator).double() for shape in [(ROWS, 3), (ROWS,)])
    return x, y, torch.randint(groups, (ROWS,), generator=generator)


def stacked(b, x, y, g):
    parts = torch.stack([b[g] * y + k * x[:, 0] * b[k] for k in range(9)])
    return parts.logsumexp(0).sum()


BY_ROW = {
    "logistic": lambda b, x, y, g: F.binary_cross_entropy_with_logits(x @ b[:3] + b[g], y),
    "two factors": lambda b, x, y, g: ((y - b[g]).sin() * (x @ b[:3]).exp()).sum(),
    "a table": lambda b, x, y, g: (b.view(12, 2)[g] * x[:, 1:]).logsumexp(1).sum(),
    "by group": lambda b, x, y, g: b.index_add(0, g, (x @ b[:3]).tanh()).square().sum(),
    "a softmax over rows": lambda b, x, y, g: (x @ b[:3] + b[g]).logsumexp(0),
    "a mean that is used": lambda b, x, y, g: (((m := b[g].sin()) - m.mean()) * y).abs().sum(),
    "tied maxima": lambda b, x, y, g: (b[g] * y).amax(),
    "stacked": stacked,
    "missing": lambda b, x, y, g: (b[g] * y.where(y > 0, torch.nan).nan_to_num(2)).cos().sum(),
}
OTHERS = {
    "classes": lambda b, x, y, g: (x @ b.view(3, 8)).log_softmax(1).gather(1, g[:, None] % 8).sum(),
    "a count": lambda b, x, y, g: (b[g] + 0 * y + b[0]).sum() * (b[g] > y).sum(),
    "neighbours": lambda b, x, y, g: ((m := b[g] * y)[1:] * m[:-1]).sin().sum(),
    "a running sum": lambda b, x, y, g: (b[g] * y).cumsum(0).sin().sum(),
    "a product": lambda b, x, y, g: (1 + b[g] * y / 1000).prod(),
    "pairs": lambda b, x, y, g: ((m := (b[g] * y)[:600])[:, None] - m).cos().sum(),
    "reversed": lambda b, x, y, g: ((m := b[g] * y).flip(0) * m).sum(),
    "a value for each row": lambda b, x, y, g: (b.repeat(ROWS // 24) * y).sin().sum(),
    "reshaped": lambda b, x, y, g: (b[g] * y).view(-1, 3).prod(1).sum(),
    "folded": lambda b, x, y, g: (x * b[:3]).view(3, ROWS).logsumexp(0).sum(),
    "one row": lambda b, x, y, g: (m := (b[g] + y).exp()).sum() * m[7],
    "looked up": lambda b, x, y, g: ((m := (b[g] + y).exp())[g] * m).sum(),
    "overwritten": lambda b, x, y, g: b.scatter(0, g, b[g].sin()).detach() @ b,
}


@pytest.mark.parametrize("name", BY_ROW | OTHERS)
def test_the_value_and_gradient_are_torchs(name):
    x, y, g = data()
    function = with_gradient(lambda b: (BY_ROW | OTHERS)[name](b, x, y, g))
    compiled = compile_function(function, [START])
    at = (3 * START).sin()
    torch.testing.assert_close(compiled(at), function(at), rtol=1e-10, atol=1e-9)
    assert name in OTHERS or compiled.program.cost < sum(compiled.cost) / 4


def test_an_output_by_row_keeps_its_rows():
    _, y, g = data()
    compiled = compile_function(lambda b: [(b[g] * y).exp()], [START])
    torch.testing.assert_close(compiled(START)[0], (START[g] * y).exp())


def test_a_recording_that_serves_again_finds_the_new_datas_rows():
    for seed, groups, noise in [(0, 12, 0), (1, 12, 0), (2, 3, 0), (3, 12, 0.1), (4, 24, 0)]:
        x, y, g = data(seed, groups)
        x = x + noise * torch.arange(ROWS).sin()[:, None]
        function = Rehearsal(lambda b, x=x, y=y, g=g: (BY_ROW["logistic"](b, x, y, g),), START)
        compiled = compile_function(function, [START], reuse=("equal rows", function))
        torch.testing.assert_close(compiled(START.cos()), function(START.cos()))
        assert (compiled.program.cost < sum(compiled.cost)) == (not noise)
