"""MSNG and the other estimators, against enumeration."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch.distributions import constraints

import torchgb
from tests import discrete_models as tiny
from tests.montecarlo import SIGMAS
from torchgb import InputError, guides
from torchgb.infer import MSNG

X = torch.tensor([-2.0, -0.5, 0.0, 1.0, 3.0, 1.5])


@pytest.fixture(autouse=True)
def _own_store():
    torch.manual_seed(0)
    with pyro.get_param_store().scope():
        yield


def exact_elbo(logits, states, heights):
    log_q = logits.log_softmax(-1).flatten(0, -2).T.gather(0, states.long()).sum(1)
    return log_q.exp() @ (heights - log_q)


def natural_gradient(logits, states, heights):
    """The inverse Fisher matrix times the ELBO's gradient, in logits relative to the first."""
    free = (logits - logits[..., :1]).flatten(0, -2)[:, 1:].double().requires_grad_()
    full = torch.nn.functional.pad(free, (1, 0))
    (gradient,) = torch.autograd.grad(exact_elbo(full, states, heights), free)
    mean = full.detach().softmax(-1)[:, 1:]
    return torch.linalg.solve(mean.diag_embed() - mean[:, :, None] * mean[:, None], gradient)


def run(msng, *args, steps=100):
    for _ in range(steps):
        loss = msng.step(*args)
    return loss


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (tiny.ising, 2),
        (tiny.ising_inside_its_plate, 2),
        (tiny.ising_as_one_event, 2),
        (tiny.block_model, 3),
        (tiny.chains_in_rows, 2),
    ],
)
def test_the_expected_update_is_the_natural_gradient(model, values):
    guide = guides.Discrete(model)
    (logits,) = guide.logits
    start = torch.randn_like(logits)
    msng, moves = MSNG(model, guide, samples=300, step_size=1.0, blocks=1), []
    for _ in range(20):
        logits.data.copy_(start)
        msng.step()
        move = (logits.detach() - start).flatten(0, -2)
        moves.append(move[:, 1:] - move[:, :1])
    moves = torch.stack(moves)
    error = moves.mean(0) - natural_gradient(start, *tiny.brute_force(model, values))
    assert (error.abs() < SIGMAS * moves.std(0) / 20**0.5 + 1e-5).all()
    assert moves.std(0).max() < 0.2


@pytest.mark.parametrize("estimator", ["sng", "sng-cv", "reinforce", "reinforce-cv"])
def test_score_function_estimators_are_unbiased(estimator):
    guide, truth = guides.Discrete(tiny.block_model), tiny.brute_force(tiny.block_model, 3)
    msng = MSNG(tiny.block_model, guide, estimator=estimator)
    guide.logits[0].data.normal_(0, 0.5)
    logits = guide.logits[0].detach().double().requires_grad_()
    with msng._entered((), {}) as (_, field):
        draws = [field.draw(1000) for _ in range(30)]
        found = torch.stack(
            [msng._update.gradient(field, "z", d["z"], field.states(d)) for d in draws]
        )
    if estimator.startswith("sng"):
        found, expected = found[..., 1:] - found[..., :1], natural_gradient(logits.detach(), *truth)
    else:
        (expected,) = torch.autograd.grad(exact_elbo(logits, *truth), logits)
    assert ((found.mean(0) - expected).abs() < SIGMAS * found.std(0) / 30**0.5).all()


@pytest.mark.parametrize(
    ("estimator", "gap"),
    [("msng", 0.01), ("scavi", 0.15), ("sng-cv", 0.05), ("reinforce-cv", 0.05), ("concrete", 0.15)],
)
def test_estimators_approach_the_best_mean_field(estimator, gap):
    truth = tiny.brute_force(tiny.chains_in_rows, 2)
    best = torch.zeros(6, 2, dtype=torch.float64)
    for _ in range(200):
        best[:, 1:] += 0.3 * natural_gradient(best, *truth)
    msng = MSNG(tiny.chains_in_rows, estimator=estimator, samples=50, seed=0)
    run(msng, steps=60)
    found = exact_elbo(msng.probabilities("z").double().log(), *truth)
    assert found > exact_elbo(best, *truth) - gap
    assert -msng.evaluate_loss(samples=20_000) == pytest.approx(float(found), abs=0.06)


def several_sites(x, batch=None):
    with pyro.plate("rows", len(x), batch, dim=-1) as rows:
        with pyro.plate("copies", 2, dim=-2), poutine.mask(mask=x[rows] > -1):
            flag = pyro.sample("flag", dist.Bernoulli(0.3))
            with poutine.scale(scale=2.0):
                torchgb.loss_factor("flags", -flag * x[rows], 0.25)
        hot = pyro.sample("hot", dist.OneHotCategorical(torch.ones(3)))
        pyro.factor("hots", hot[:, 2] * x[rows])


@pytest.mark.parametrize("batch", [None, 3])
def test_sites_in_nested_masked_scaled_and_subsampled_plates(batch):
    pyro.clear_param_store()
    msng = MSNG(several_sites, seed=0)
    with torch.device("meta"):
        run(msng, X, batch, steps=40)
    flag = torch.where(X > -1, X / 2 + math.log(3 / 7), 0).sigmoid().expand(2, -1)
    torch.testing.assert_close(msng.probabilities("flag")[..., 1], flag, atol=1e-3, rtol=0)
    hot = (X[:, None] * torch.tensor([0, 0, 1])).softmax(-1)
    torch.testing.assert_close(msng.probabilities("hot"), hot, atol=1e-3, rtol=0)
    assert not list(pyro.get_param_store())


def test_minibatches_from_a_loader_and_a_global_site():
    def model(x, rows):
        sign = pyro.sample("sign", dist.Bernoulli(0.5))
        with pyro.plate("rows", 6, subsample=rows):
            pyro.factor("local", pyro.sample("z", dist.Bernoulli(0.5)) * x + 0.2 * sign)

    msng = MSNG(model, seed=0)
    for _ in range(15):
        for rows in torch.randperm(6).split(4):
            msng.step(X[rows], rows)
    torch.testing.assert_close(msng.probabilities("z")[:, 1], X.sigmoid(), atol=1e-3, rtol=0)
    assert msng.probabilities("sign")[1].item() == pytest.approx(1 / (1 + math.exp(-1.2)), abs=1e-3)


@pytest.mark.parametrize("form", ["logits", "probs"])
def test_a_guide_of_ones_own(form):
    def guide(x):
        positive = constraints.unit_interval if form == "probs" else constraints.real
        flag = pyro.param("flag_q", torch.full((2, 6), 0.5), constraint=positive)
        simplex = constraints.simplex if form == "probs" else constraints.real
        hot = pyro.param("hot_q", torch.full((6, 3), 1 / 3), constraint=simplex)
        with pyro.plate("rows", 6, dim=-1):
            pyro.sample("hot", dist.OneHotCategorical(**{form: hot}))
            with pyro.plate("copies", 2, dim=-2):
                pyro.sample("flag", dist.Bernoulli(**{form: flag}))

    run(MSNG(several_sites, guide), X, steps=20)
    sites = poutine.trace(guide).get_trace(X).nodes
    torch.testing.assert_close(sites["hot"]["fn"].probs[:, 2], X.exp() / (2 + X.exp()))
    assert sites["flag"]["fn"].probs[0, 4].item() == pytest.approx(3 / (3 + 7 * math.exp(-1.5)))


def clusters(x):
    scale = pyro.param("scale", torch.tensor(1.0), constraint=constraints.positive)
    with pyro.plate("components", 2):
        means = pyro.sample("means", dist.Normal(torch.tensor([-1.0, 1.0]), 3.0))
    with pyro.plate("points", len(x)):
        pyro.sample(
            "x", dist.Normal(means[pyro.sample("z", dist.Categorical(torch.ones(2)))], scale), obs=x
        )


def test_a_mixed_model_matches_coordinate_ascent():
    # Closer clusters have a second optimum, with equal means, which either ascent may reach.
    x = 1.3 * torch.cat([torch.randn(15) - 2.5, torch.randn(25) + 2])
    mean, variance, noise = torch.tensor([-1.0, 1.0]), torch.ones(2), 1.0
    for _ in range(200):
        squares = (x[:, None] - mean) ** 2 + variance
        q = (-squares / (2 * noise)).softmax(1)
        noise = (q * squares).sum() / len(x)
        variance = 1 / (1 / 9 + q.sum(0) / noise)
        mean = variance * (torch.tensor([-1.0, 1.0]) / 9 + x @ q / noise)

    start = guides.MeanField(clusters, x, sites=["means"], init={"means": [-1.0, 1.0]})
    msng = MSNG(
        clusters, guides.Product(start, guides.Discrete(clusters, x, sites=["z"])), samples=2
    )
    run(msng, x, steps=300)
    draws = msng.guide.sample(5000)["means"]
    assert ((draws.mean(0) - mean).abs() < 0.5 * variance.sqrt()).all()
    torch.testing.assert_close(draws.std(0), variance.sqrt(), rtol=0.2, atol=0)
    assert pyro.param("scale").item() == pytest.approx(noise.sqrt().item(), rel=0.05)
    assert (msng.probabilities("z") - q).abs().mean() < 0.02


def test_fit_uses_it_for_discrete_sites():
    fit = torchgb.infer.fit(several_sites, X, method="svi", seed=0)
    assert fit.converged
    expected = X.exp() / (2 + X.exp())
    torch.testing.assert_close(fit.draws["hot"].mean((0, 1))[:, 2], expected, atol=0.035, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("model", [tiny.ising, tiny.block_model, tiny.at_most_two])
def test_compiled_conditionals_are_those_of_replays(model):
    found = []
    for backend in ("compiled", "torch"):
        msng = MSNG(model, seed=0, samples=3, backend=backend)
        msng.step()
        assert msng.backend == backend
        ((_, field),) = msng._fields.values()
        torch.manual_seed(0)
        states = {
            "z": torch.randint(2, (3, *field.model.values["z"].shape)).to(field.model.values["z"])
        }
        found.append(field.scores("z", states, torch.arange(4))[1].softmax(-1))
    torch.testing.assert_close(*found, atol=1e-3, rtol=0)


def test_compiled_conditionals_are_given_up_when_the_data_change():
    field = torch.full((12,), 3.0)

    def model():
        with pyro.plate("spins", 12):
            z = pyro.sample("z", dist.Bernoulli(logits=field))
        pyro.factor("coupling", 0.01 * (z * z.roll(1)).sum())

    msng = MSNG(model, seed=0, step_size=1.0)
    run(msng, steps=3)
    assert msng.backend == "compiled"
    field[0] = -3.0
    run(msng, steps=3)
    assert msng.backend == "torch" and "change between steps" in msng.backend_reason
    torch.testing.assert_close(msng.probabilities("z")[:, 1], field.sigmoid(), atol=0.01, rtol=0)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.slow
def test_a_mixed_fit_finds_every_cluster_or_says_that_its_starts_disagree(coupled):
    centres = torch.tensor([-30.0, -22.0, 25.0])
    x = centres.repeat_interleave(12) + torch.randn(36)

    def model():
        means = pyro.sample("means", dist.Normal(torch.zeros(3), 20.0).to_event(1))
        with pyro.plate("points", 36):
            z = pyro.sample("z", dist.Categorical(torch.ones(3)))
            pyro.sample("x", dist.Normal(means[z], 1.0), obs=x)
        if coupled:
            pyro.factor("neighbours", 0.2 * (z[1:] == z[:-1]).sum())

    with pytest.warns(torchgb.FitWarning, match="The 4 starts disagree"):
        fit = torchgb.infer.fit(model, method="svi", sum_out=False, steps=1500, seed=0)
    right = (fit.draws["means"].mean((0, 1)).sort().values - centres).abs().max() < 1.5
    assert fit.info["elbo"] == pytest.approx(max(fit.info["elbos"]))
    assert (right or not fit.converged) if coupled else (right and fit.converged)


def test_the_default_copes_where_moving_all_at_once_swings():
    def model():  # Sixty units that want exactly half of them on.
        z = pyro.sample("z", dist.Bernoulli(torch.full((60,), 0.5)).to_event(1))
        pyro.factor("balance", -3 * (z.sum() - 30) ** 2)

    losses = []
    for options in ({"step_size": 0.5, "blocks": 1}, {"blocks": 1}, {}):
        msng = MSNG(model, seed=0, **options)
        run(msng)
        losses.append(msng.evaluate_loss())
    # The even field has loss 45, and any balanced state has 60 log 2 = 41.6.
    assert losses[0] > 1000
    assert losses[1] < 150  # The step alone has to cope here.
    assert losses[2] < 48


def test_impossible_states_give_no_nan_and_are_left():
    msng = MSNG(tiny.at_most_two, seed=0)
    losses = [msng.step() for _ in range(60)]
    assert not any(map(math.isnan, losses))
    states, heights = tiny.brute_force(tiny.at_most_two, 2)
    chances = msng.probabilities("z").T.gather(0, states.long()).prod(1)
    assert chances[heights.isinf()].sum() < 1e-6
    assert math.isfinite(msng.evaluate_loss())


def test_a_model_that_vmap_cannot_follow():
    def model():
        bits = [pyro.sample(f"z{i}", dist.Bernoulli(0.5)) for i in range(2)]
        pyro.factor("bonus", torch.tensor(sum(i + 1.0 for i, bit in enumerate(bits) if bit) + 0.0))

    msng = MSNG(model, samples=1)
    run(msng, steps=20)
    assert msng.probabilities("z1")[1].item() == pytest.approx(1 / (1 + math.exp(-2)), abs=1e-4)


def test_a_seed_fixes_the_steps_and_leaves_the_global_stream_alone():
    state = torch.get_rng_state()
    first, second = (run(MSNG(tiny.ising, seed=3), steps=3) for _ in range(2))
    assert first == second
    assert torch.equal(state, torch.get_rng_state())


def squared_logits():
    with pyro.plate("spins", 6):
        pyro.sample("z", dist.Bernoulli(logits=pyro.param("root", torch.ones(6)) ** 2))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), {}, "None of the sites 'x' is discrete"),
        (lambda: pyro.sample("n", dist.Poisson(2.0)), {}, "'n' have no fixed, bounded support"),
        (
            lambda: pyro.factor("f", pyro.sample("z", dist.Bernoulli(0.5)) * math.nan),
            {},
            "'f' is NaN",
        ),
        (tiny.ising, {"guide": lambda: None}, "misses the sites 'z'"),
        (tiny.ising, {"guide": squared_logits}, "logits of 'z' directly"),
        (tiny.ising, {"estimator": "auxiliary"}, "auxiliary bounds are for"),
        (tiny.block_model, {"estimator": "concrete"}, "cannot relax 'z'"),
        (tiny.ising, {"step_size": 2}, "at most 1"),
    ],
)
def test_errors_name_the_sites(model, options, message):
    with pytest.raises(InputError, match=message):
        MSNG(model, **options).step()


def test_other_rows_of_the_same_shape_are_fitted_anew():
    def model(x):
        with pyro.plate("rows", len(x)):
            pyro.sample("x", dist.Normal(6 * pyro.sample("z", dist.Bernoulli(0.5)), 1.0), obs=x)

    x, msng = 6.0 * (torch.arange(40) % 2), torchgb.infer.MSNG(model, seed=0)
    for step in range(10):
        msng.step(x + 0.01 * step)
    msng.step(x := x.sort().values)
    assert (msng.probabilities("z").flatten(1)[:, -1] > 0.5).equal(x > 0)
