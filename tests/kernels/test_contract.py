"""Every path of every operator, in value and gradient, against independent float64 code."""

import math
from functools import partial

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.kernels.cases import CASES, leaves, normal, shares, value_and_gradients
from torchgb import kernels

# Triton's interpreter runs on NumPy, which warns of the infinities that masked lanes hold.
pytestmark = pytest.mark.filterwarnings("ignore:(divide|invalid|overflow|All-NaN):RuntimeWarning")
every_operator = pytest.mark.parametrize("name", CASES)
every_layout = pytest.mark.parametrize("name", ["mixed_kl", "binned", "mixture"])
MIXTURES = ("mixture", "responsibilities")
TOLERANCE = {torch.float64: 1e-11, torch.float32: 3e-5, torch.float16: 2e-3, torch.bfloat16: 2e-2}


def check(name, route, operands, dtype=torch.float32, frozen=()):
    case = CASES[name]
    given = leaves(operands, dtype, route.device)
    exact = leaves(given)  # The same rounded numbers.
    for at in frozen:
        given[at].requires_grad_(False), exact[at].requires_grad_(False)
    upstream = normal(*case.truth(*exact).shape).to(dtype)
    found = value_and_gradients(partial(case.front, path=route.path), given, upstream)
    assert kernels.last_path() == route.path
    for ours, theirs in zip(found, value_and_gradients(case.truth, exact, upstream), strict=True):
        assert (ours.dtype, ours.device.type) == (dtype, route.device)
        scale = max(1, theirs.abs().max()) if theirs.numel() else 1
        torch.testing.assert_close(
            ours.cpu().double(), theirs, rtol=0, atol=TOLERANCE[dtype] * scale
        )


@every_operator
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", range(4))
@pytest.mark.slow("triton-on-cpu-(3|2-(dtype1|.*responsibilities))")
def test_odd_sizes(name, route, dtype, size):
    widths = (1, 3, 8, 32) if name in MIXTURES else (2, 5, 129, 1000)
    check(name, route, CASES[name].make((141, 1, 67, 9)[size], widths[size]), dtype)


@every_operator
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.slow("triton-on-cpu.*(responsibilities|dtype1-mixture)")
def test_half_types_accumulate_in_float32(name, route, dtype):
    check(name, route, CASES[name].make(300, 3), dtype)


@every_layout
@settings(max_examples=5, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from([(1, 2), (2, 1), (2, 2), (1, 1)]), max_size=3), st.booleans())
@pytest.mark.slow("triton-on-cpu-mixture")
def test_leading_axes_broadcast(name, route, axes, drop):
    first, second = [a for a, _ in axes], [b for _, b in axes]
    check(name, route, CASES[name].make(5, 3, first[drop:], second))


@every_layout
@pytest.mark.slow("triton-on-cpu-mixture")
def test_an_axis_broadcast_between_two_others(name, route):
    check(name, route, CASES[name].make(3, 2, (2, 1, 2), (1, 2, 1)))
    check(name, route, CASES[name].make(3, 2, (2, 1), (2, 1, 2)))


@pytest.mark.parametrize("name", ["kl", "mixed_kl", "binned"])
@pytest.mark.parametrize("at", [0, 1])
def test_one_row_serves_all(name, route, at):
    operands = CASES[name].make(150, 4, (2,), (2,))
    operands[at] = operands[at][..., :1, :]
    check(name, route, operands)


@every_operator
@pytest.mark.parametrize(("rows", "batch"), [(0, ()), (0, (2,)), (4, (0,))])
def test_empty_batches(name, route, rows, batch):
    check(name, route, CASES[name].make(rows, 3, batch, ()))


@every_operator
@pytest.mark.slow("triton-on-cpu.*responsibilities")
def test_non_contiguous_input(name, route):
    operands = CASES[name].make(37, 3, (2,), (2,))
    spread = [torch.stack([t.mT, t.mT], -1)[..., 1].mT for t in operands]
    assert not any(t.is_contiguous() for t in spread)
    check(name, route, spread, torch.float64)


@pytest.mark.parametrize("name", ["kl", "mixed_kl", "mixture"])
def test_only_some_gradients_are_wanted(name, route):
    operands = CASES[name].make(9, 3)
    check(name, route, operands, frozen=[0])
    check(name, route, operands, frozen=range(1, len(operands)))


def test_a_zero_share_may_meet_a_zero_expectation(route):
    a = shares(20, 4, zeros=0.5)
    check("kl", route, [a, shares(20, 4) * (a > 0)])
    check("mixed_kl", route, [a, a, torch.eye(4, dtype=a.dtype)])


def test_far_tails(route):
    check("kl", route, [shares(9, 4), shares(9, 4) * torch.tensor([1, 1e-30, 1e-12, 1])])
    check("kl", route, [shares(9, 4) * torch.tensor([1, 1e-42, 1, 1]), shares(9, 4)], frozen=[0])
    logits, allowed = CASES["binned"].make(40, 5)
    check("binned", route, [1000 * logits, allowed])
    check("binned", route, [logits + 1e5, allowed])
    check("binned", route, [logits.index_fill(1, torch.tensor(3), -math.inf), allowed])
    x, weights, loc, factor = CASES["mixture"].make(40, 3)
    for name in MIXTURES:
        check(name, route, [1e4 * x, weights, loc, factor])
        check(name, route, [x + 1e4, weights, loc + 1e4, factor])
        check(name, route, [x, weights.index_fill(0, torch.tensor(0), -math.inf), loc, factor])


def test_impossible_rows_are_infinite_and_nan_is_kept(route):
    def run(front, *operands):
        given = [torch.tensor(t, device=route.device) for t in operands]
        return front(*given, path=route.path).tolist()

    nan, inf = math.nan, math.inf
    found = run(kernels.compositional_kl, [[0.5, 0.5], [nan, 1.0]], [[1.0, 0.0]])
    mask = [[False, False], [True, False], [True, True]]
    found += run(kernels.binned_cross_entropy, [[0.0, 1.0], [0.0, nan], [2.0, 3.0]], mask)
    found += run(kernels.mixture_log_prob, [[1e30], [nan]], [0.0], [[0.0]], [[[1.0]]])
    assert found == pytest.approx([inf, nan, inf, nan, 0, -inf, nan], nan_ok=True)


@every_operator
@pytest.mark.parametrize(("rows", "batch"), [(9001, 2), (41, 301)])
@pytest.mark.parametrize("threads", [1, 3])
def test_threads_split_rows_or_batches(name, rows, batch, threads, request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(threads)
    route = type("Route", (), {"path": "cpu", "device": "cpu"})
    for shapes in ((batch,), ()), ((), (batch,)):
        operands = CASES[name].make(rows, 3, *shapes)
        check(name, route, operands)
        if name not in MIXTURES:
            check(name, route, [operands[0][..., :1, :], *operands[1:]])


@pytest.mark.slow("^cpu-on")
def test_many_mixtures_average_as_one(route):
    x, logits, loc, factor = CASES["mixture"].make(11, 2, (), (40,))
    expected = CASES["mixture"].truth(x, logits, loc, factor).logsumexp(0) - math.log(40)
    pooled = [t.flatten(0, 1).to(route.device) for t in (logits.log_softmax(-1), loc, factor)]
    found = kernels.mixture_log_prob(x.to(route.device), *pooled, path=route.path)
    torch.testing.assert_close(found.cpu(), expected)


@every_operator
@pytest.mark.slow("triton-on-cpu-(mixture|responsibilities)")
def test_gradcheck(name, route):
    operands = leaves(CASES[name].make(3, 2, (), (2,), zeros=0), device=route.device)
    front = partial(CASES[name].front, path=route.path)
    assert torch.autograd.gradcheck(
        front, operands, fast_mode=route.path == "triton", nondet_tol=1e-12
    )
    assert torch.autograd.gradgradcheck(front, operands, fast_mode=True, nondet_tol=1e-12)


@every_operator
def test_the_default_device_is_not_used(name, route):
    operands = leaves(CASES[name].make(9, 3, (), (2,)), device=route.device)
    front = partial(CASES[name].front, path=route.path)
    expected = value_and_gradients(front, operands)
    with torch.device("meta"):
        found = value_and_gradients(front, operands)
    torch.testing.assert_close(found, expected)
