"""The way into the compiler: its check, random draws, loops and native repeats."""

import itertools
import random

import numpy as np
import pytest
import torch
from scipy import stats

from tests.montecarlo import assert_moments
from torchgb.compiler import Mismatch, Unsupported, compile_function, loop
from torchgb.infer.mcmc.base import evaluate
from torchgb.infer.mcmc.hmc import Hamiltonian

X = torch.linspace(0.1, 0.9, 37, dtype=torch.float64)


def test_a_function_of_several_inputs_gives_its_outputs_in_their_types():
    def function(x, matrix, index):
        return (x @ matrix).tanh(), x[index].sum(), x > 0.5

    inputs = X.float(), torch.ones(37, 2), torch.tensor([3, 5])
    compiled = compile_function(function, inputs)
    others = inputs[0].flip(0) / 9, inputs[1] / 7, torch.tensor([0, 36])
    torch.testing.assert_close(compiled(*others), function(*others))
    with pytest.raises(Unsupported, match="leaves its table"):
        compiled(*others[:2], torch.tensor([0, 37]))


def test_hidden_state_is_found_before_the_first_result():
    calls = itertools.count(1)
    with pytest.raises(Mismatch):
        compile_function(lambda x: [x * next(calls)], [X])(X)


DRAWS = {
    "rand": (lambda x: torch.rand(len(x)).double(), stats.uniform()),
    "randn_like": (torch.randn_like, stats.norm()),
    "normal": (lambda x: torch.normal(2 + 0 * x, 3.0), stats.norm(2, 3)),
    "uniform": (lambda x: x.clone().uniform_(-1, 3), stats.uniform(-1, 4)),
    "exponential": (lambda x: x.clone().exponential_(4), stats.expon(0, 0.25)),
    "cauchy": (lambda x: x.clone().cauchy_(1, 2), stats.cauchy(1, 2)),
    "log_normal": (lambda x: x.clone().log_normal_(0, 0.5), stats.lognorm(0.5)),
    "randint": (lambda x: torch.randint(2, 7, x.shape), stats.randint(2, 7)),
    "bernoulli": (lambda x: torch.bernoulli(0.3 + 0 * x), stats.bernoulli(0.3)),
    "bernoulli_": (lambda x: x.clone().bernoulli_(0.8), stats.bernoulli(0.8)),
    "multinomial": (
        lambda x: torch.multinomial(x.new_tensor([1, 2, 1]), len(x), True),
        stats.binom(2, 0.5),
    ),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_has_its_distribution_and_is_new_in_every_place_step_and_member(name):
    draw, expected = DRAWS[name]
    compiled = compile_function(lambda x: (x, draw(x), draw(x)), [X])
    _, *kept = compiled.repeat(X.expand(40, -1), count=50, seeds=range(40))
    drawn, points = np.stack(kept), expected.ppf([0.001, 0.05, 0.3, 0.5, 0.8, 0.999])
    for point, share in zip(points, expected.cdf(points), strict=True):
        error = (share * (1 - share) / drawn.size) ** 0.5
        assert abs((drawn <= point).mean() - share) <= 4 * error
    ranks = stats.rankdata(drawn).reshape(drawn.shape)
    for axis in range(4):
        own = np.moveaxis(ranks, axis, 0)
        assert abs(np.corrcoef(own[1:].ravel(), own[:-1].ravel())[0, 1]) < 4 / own[1:].size ** 0.5


def test_a_draw_without_a_rule_is_refused_if_it_is_used():
    def function(x):
        return x + torch.poisson(X), x + 1

    compiled = compile_function(function, [X])
    with pytest.raises(Unsupported, match="draws with poisson"):
        compiled(X)
    torch.testing.assert_close(compiled.only(1)(X)[0], X + 1)


def walk(x, rate):
    return rate * x + torch.randn_like(x), x.sum()


def test_neither_threads_nor_blocks_change_a_run_and_the_callers_stream_stays(monkeypatch):
    monkeypatch.setattr("torchgb.compiler.targets.native.program._WORTH_A_THREAD", 1)
    before, threads = torch.get_rng_state(), torch.get_num_threads()
    compiled, rates = compile_function(walk, [X, X[0]]), np.linspace(0, 1, 8)
    options = {"seeds": range(8), "thin": 3}
    try:
        torch.set_num_threads(2)
        last, sums = compiled.repeat(X.expand(8, -1), rates, count=5, **options)
        torch.set_num_threads(1)
        middle, first = compiled.repeat(X.expand(8, -1), rates, count=1, **options)
        again, second = compiled.repeat(middle, rates, count=4, step=3, **options)
    finally:
        torch.set_num_threads(threads)
    assert np.array_equal(last, again) and np.array_equal(sums, np.hstack([first, second]))
    x = X
    for step in range(15):
        x, total = compiled(x, torch.tensor(rates[5]), seed=5, step=step)
    assert np.array_equal(x, last[5]) and total == sums[5, -1]
    assert torch.equal(before, torch.get_rng_state())


def looping(x, count):
    shift = x.cos()
    a, b = loop(lambda a, b: (b, (a + shift * b.mean()).tanh()), count, x, x.flip(0))
    (root,) = loop(
        lambda r: [(r + b.exp() / r) / 2], 50, x, until=lambda r: (r * r - b.exp()).max() < 1e-3
    )
    (nested,) = loop(lambda y: loop(lambda z: [z.sin() + a], 2, y), count, root)
    return a, root, nested


@pytest.mark.parametrize("count", [0, 1, 2, 7])
def test_loops_run_as_long_as_their_inputs_say(count):
    compiled, given = compile_function(looping, [X, torch.tensor(3)]), (X**2, torch.tensor(count))
    torch.testing.assert_close(compiled(*given), looping(*given))


def test_a_branch_inside_a_loop_is_guarded():
    def function(x, count):
        return loop(lambda y: [y + 1 if y.max() < 5 else -y], count, x)

    compiled = compile_function(function, [X, torch.tensor(2)])
    torch.testing.assert_close(compiled(X, torch.tensor(4))[0], X + 4)
    with pytest.raises(Unsupported, match="branches"):
        compiled(X, torch.tensor(9))
    with pytest.raises(Unsupported, match="inside a loop"):
        compile_function(lambda x: loop(lambda y: [y + torch.rand(())], 2, x), [X])


def test_the_hamiltonian_step_samples_logs_of_gamma_variables_when_compiled():
    shape = X.new_tensor([1.5, 4.0])

    def density(x):
        return (shape * x - x.exp()).sum(-1), shape - x.exp()

    def step(x, count):
        transition = Hamiltonian(x.new_full((16,), 0.4), count, shape**-0.5)
        return [transition.step(density, evaluate(density, x))[0].position] * 2

    compiled = compile_function(step, [X.new_zeros(16, 2), torch.tensor(2)])
    draws = compiled.repeat(np.zeros((1, 16, 2)), [4], count=1100, seeds=[0])[1][0, 100:]
    exact = stats.loggamma(shape.numpy())
    assert_moments(draws.swapaxes(0, 1), exact.mean(), exact.std())


@pytest.mark.parametrize(
    ("function", "said"),
    [
        (lambda x: [x * (random.random() < 0.999)], "outside torch"),
        (lambda x: [x * np.random.binomial(1, 0.999)], "outside torch"),
    ],
)
def test_what_would_be_frozen_and_pass_a_check_is_refused(function, said):
    with pytest.raises(Unsupported, match=said):
        compile_function(function, [X])


def test_a_tensor_made_from_a_list_of_live_values_is_not_frozen():
    def function(x):
        return [torch.tensor([[x[0] > 5, 1], [x[1] > 5, 0]]), x.new_tensor([x[2], 0.1])]

    torch.testing.assert_close(compile_function(function, [X])(X + 9), function(X + 9))
    assert compile_function(lambda x: [torch.tensor([torch.rand(()) < 0.01])], [X]).random


def test_inputs_of_other_shapes_and_missing_seeds_are_refused():
    compiled, batch = compile_function(walk, [X, X[0]]), X.expand(3, -1)
    for inputs in ((batch[:, 1:], X[:3]), (batch, X[:1]), (batch, X[0])):
        with pytest.raises(ValueError, match="has shape"):
            compiled.each(*inputs, seeds=range(3))
    with pytest.raises(ValueError, match="seed"):
        compiled(X, X[0])


@pytest.mark.parametrize("shape", [0.02, 0.7, 1.0, 3.0, 1e5])
def test_gamma_and_beta_draws_have_their_laws_and_their_quantiles_slopes(shape):
    def function(own):
        with torch.enable_grad():
            own = own.detach().requires_grad_()
            laws = torch.distributions.Gamma(own, 1.0), torch.distributions.Beta(own, 2.5)
            draws = [law.rsample() for law in laws]
            return *draws, *(torch.autograd.grad(part.sum(), own)[0] for part in draws)

    own = X.new_full((3000,), shape)
    found = [part.numpy() for part in compile_function(function, [own], [own])(own, seed=1)]
    for at, law in enumerate([stats.gamma, lambda a: stats.beta(a, 2.5)]):
        levels, step = law(shape).cdf(found[at]), 1e-5 * shape**0.5 * min(shape, 1) ** 1.5
        assert stats.kstest(levels, "uniform").pvalue > 1e-3
        slopes = (law(shape + step).ppf(levels) - law(shape - step).ppf(levels)) / (2 * step)
        np.testing.assert_allclose(found[2 + at], slopes, rtol=2e-3, atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("turned", itertools.product([False, True], repeat=2))
def test_large_products_go_to_blas_in_any_layout(turned, dtype):
    def function(x, y):
        x, y = (part.T if turn else part for part, turn in zip((x, y), turned, strict=True))
        return x @ y, torch.addmm(y[0], x.tanh(), y.exp()), x[:, ::2] @ y[::2]

    torch.manual_seed(0)
    shapes = [
        shape[::-1] if turn else shape
        for shape, turn in zip([(50, 70), (70, 60)], turned, strict=True)
    ]
    inputs = [torch.randn(shape, dtype=dtype) for shape in shapes]
    compiled = compile_function(
        function, inputs, state=0, widened=dtype == torch.float32, blas=True
    )
    assert sum(node.kind == "call" for node in compiled._graph.nodes) == 3
    torch.testing.assert_close(compiled(*inputs), function(*inputs), rtol=1e-4, atol=1e-4)
