"""Every rule against torch, alone and in random compositions."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from tests.compiler.cases import ALGEBRA, ALONG_AXES, ELEMENTWISE
from torchgb.compiler import compile_function
from torchgb.compiler.record import record
from torchgb.compiler.rules import RULES
from torchgb.compiler.rules.implicit import SLOPES

pytestmark = pytest.mark.filterwarnings("ignore:.*degrees of freedom")

EDGES = [0.0, 1.0, -1.0, 2.0, -3.0, 0.5, 1e-9, 40.0, -40.0, math.inf, -math.inf, math.nan]
# Empty, single, around a vector's width, and long enough for loops with and without a remainder.
SIZES = st.sampled_from([0, 1, 2, 3, 5, 8, 13, 50, 64])
SHAPES = st.lists(SIZES, min_size=2, max_size=3).filter(lambda shape: math.prod(shape) < 3000)
SEEDS = st.integers(0, 2**32)


def pair(shape, seed, edges=0.0):
    rng = np.random.default_rng(seed)
    plain, odd = 1.5 * rng.normal(size=(2, *shape)), rng.choice(EDGES, (2, *shape))
    return tuple(map(torch.tensor, np.where(rng.random(plain.shape) < edges, odd, plain)))


def values_of(case):
    def function(x, y):
        found = case(x, y)
        return found if isinstance(found, tuple) else (found,)

    return function


def gradients_of(case):
    def function(x, y):
        x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
        found = [part.double() for part in values_of(case)(x, y)]
        weighted = [part * torch.arange(part.numel()).view(part.shape).cos() for part in found]
        height = sum(part.sum() for part in weighted) + 0 * x.sum()
        height = height * (2 + y.detach().sum().cos())  # Or torch computes linear gradients once.
        return *found, *torch.autograd.grad(height, [x, y], materialize_grads=True)

    return function


def assert_agrees(function, inputs, tolerance=1e-9):
    """Record at other values than those that are compared."""
    try:
        expected = function(*inputs)
    except (IndexError, RuntimeError):  # Torch refuses some empty axes.
        assume(inputs[0].numel() > 0)
        raise
    compiled = compile_function(function, pair(inputs[0].shape, 0), state=2)
    unchecked = compiled.only(*range(len(expected)), checked=False)
    *found, branch_changed = unchecked.each(*(x[None] for x in inputs))
    assume(not branch_changed)
    for own, wanted in zip(found, expected, strict=True):
        wanted = wanted.detach().double()
        size = float(wanted.nan_to_num(0, 0, 0).abs().median()) if wanted.numel() else 0
        options = {"rtol": tolerance, "atol": tolerance * (1e-3 + size), "equal_nan": True}
        torch.testing.assert_close(torch.tensor(own[0]), wanted, **options)


@pytest.mark.parametrize("name", ELEMENTWISE)
def test_elementwise_rules_agree_at_every_pair_of_edge_values(name):
    x, y = torch.cartesian_prod(*[torch.tensor(EDGES, dtype=torch.float64)] * 2).T.contiguous()

    @settings(max_examples=4)
    @example(slice(None))
    @given(st.integers(0, len(x) - 1) | st.just(slice(0)))
    def check(rows):
        assert_agrees(values_of(ELEMENTWISE[name]), (x[rows], y[rows]))

    check()


@pytest.mark.parametrize("name", ALONG_AXES)
@settings(max_examples=8)
@given(shape=SHAPES, seed=SEEDS, edges=st.sampled_from([0.02, 0.5]))
def test_rules_along_axes_agree_on_infinities_nan_and_empty_axes(name, shape, seed, edges):
    assert_agrees(values_of(ALONG_AXES[name]), pair(shape, seed, edges))


ALL = ELEMENTWISE | ALONG_AXES | ALGEBRA
NO_DERIVATIVE = {"floor_divide", "trigamma"}


@pytest.mark.parametrize("name", sorted(ALL.keys() - NO_DERIVATIVE))
@settings(max_examples=4)
@given(shape=SHAPES, seed=SEEDS)
def test_rules_agree_in_value_and_gradient(name, shape, seed):
    assume(name not in ("qr", "distances") or max(shape) < 14)
    assert_agrees(gradients_of(ALL[name]), pair(shape, seed), 1e-7)


def test_the_cases_use_every_rule(monkeypatch):
    unused = set(RULES) - set(SLOPES)  # Those are tested with their draws.

    def watched(name, function):
        return lambda *args, **kwargs: unused.discard(name) or function(*args, **kwargs)

    for name, rule in RULES.items():
        monkeypatch.setitem(RULES, name, rule._replace(function=watched(name, rule.function)))
    for name, case in ALL.items():
        record((values_of if name in NO_DERIVATIVE else gradients_of)(case), pair((3, 8), 0))
    assert sorted(unused) == []


STEPS = [
    lambda a, b: a + b,
    lambda a, b: a * b.tanh(),
    lambda a, b: a / (1 + b.square()),
    lambda a, b: F.softplus(a) - b.sigmoid(),
    lambda a, b: torch.where(a > b.sin(), a, b),
    lambda a, b: a - b.mean(0),
    lambda a, b: a - b.logsumexp(-1, keepdim=True),
    lambda a, b: a * b.cos().mean(),
    lambda a, b: a.softmax(1) + b.amax(-2, keepdim=True),
    lambda a, b: (a @ (a.mT @ b).tanh()).asinh(),
    lambda a, b: ((a @ b.mT).tanh() @ a).asinh(),
    lambda a, b: a.cumsum(0).tanh() + b.flip(-1),
    lambda a, b: a.mT.reshape(a.shape) + b,
    lambda a, b: torch.cat([a[1:], b[:1]]),
    lambda a, b: torch.stack([a, b], -1).logsumexp(-1),
    lambda a, b: a[torch.arange(len(a)) // 2] + b[..., :1],
    lambda a, b: (1 + a.abs()).lgamma().log1p() + b[0],
    lambda a, b: a.clone().add_(b[-1]).mul_(0.5),
    lambda a, b: a + (b @ b.mT).tanh().diagonal(0, -2, -1).unsqueeze(-1),
    lambda a, b: a * b.sin().flatten()[1::2].sum() + b.cos().unfold(0, 1, 1)[..., 0],
    lambda a, b: a.select_scatter(b[0], 0, -1),
]


@settings(max_examples=120)
@given(
    shape=SHAPES.filter(all),
    seed=SEEDS,
    steps=st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 99)), min_size=2, max_size=10),
)
def test_random_compositions_agree_in_value_and_gradient(shape, seed, steps):
    def composed(*values):
        for step, other in steps:
            values += (step(values[-1], values[other % (len(values) - 1)]),)
        return values[-1], values[-2].sum(0)

    assert_agrees(gradients_of(composed), pair(shape, seed), 1e-6)
