"""The five models: their fast paths, their bounds, and the supplement's figures."""

import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from scripts.studies.discrete_data import problems
from torchgb import InputError, models
from torchgb.infer import MSNG
from torchgb.infer.density.conditionals import DiscreteConditional
from torchgb.infer.density.evaluation.vectorise import Vectorised
from torchgb.infer.density.prepared import prepare_model
from torchgb.infer.density.replay import log_factors, replay, total

LINKS = torch.tensor([[1.0, 1, 1, 0], [1, 0, 0, 0], [1, 0, 0, 1], [0, 0, 1, 0]])
X = torch.tensor([[1.0, 0, 1, 1], [0, 0, 1, 0]])
VOTES = (
    [0, 0, 0, 0, 1, 1, 2, 2, 2, 4],
    [0, 0, 0, 1, 0, 2, 1, 2, 2, 0],
    [0, 0, 1, 2, 1, 1, 2, 0, 0, 1],
)
PRIORS = 0.5 + torch.arange(27.0).view(3, 3, 3) % 5


def network(kind):
    model = kind((2, 3, 4)).double()
    for weight in model.weights:
        weight.data = 3 * (weight.data - weight.data.mean())
    return model


CASES = {
    "noisy-or": (network(models.NoisyOrNetwork), X),
    "sigmoid": (network(models.SigmoidBeliefNetwork), X),
    "probit": (models.ProbitFeatures(torch.tensor([2.0, -0.7]).double(), -1.0, 0.3), LINKS),
    "blocks": (
        models.StochasticBlockModel(torch.tensor([[0.8, 0.2], [0.2, 0.4]]).double(), [1, 3]),
        LINKS,
    ),
    "repeats and gold": (models.Annotation(*VOTES, PRIORS, gold=[-1, 2, -1, -1, -1]),),
    "fixed shares": (models.Annotation(*(v[2:8] for v in VOTES), PRIORS[0], [1, 2, 3]),),
}


@pytest.mark.parametrize("name", CASES)
def test_offered_conditionals_match_the_black_box(name):
    model, *args = CASES[name]
    torch.manual_seed(0)
    seen = prepare_model(model, tuple(args))
    states = {
        name: site.choices[torch.randint(len(site.choices), (5, *site.value.shape))]
        for name, site in seen.sites.items()
    }
    for site in seen.sites.values():
        box = DiscreteConditional(seen, site)
        expected = box.log_scores(states, torch.arange(box.table.shape[1])).flatten(1, 2)
        with torch.device("meta"):
            found = model.conditionals(site.name, states, box.table.flatten(), *args)
        torch.testing.assert_close(found.log_softmax(-1), expected.log_softmax(-1))


@given(st.lists(st.tuples(*[st.integers(0, 2)] * 3), min_size=1, max_size=12), st.randoms())
def test_annotation_conditionals_follow_the_joint_for_any_votes(votes, random):
    model = models.Annotation(*zip(*votes, strict=True), PRIORS)
    z = torch.tensor([random.randrange(3) for _ in model.unknown])
    task = torch.tensor([random.randrange(len(z))])
    expected = model.log_joint(z.repeat(3, 1).index_copy(1, task, torch.arange(3)[:, None]))
    found = model.conditionals("z", {"z": z[None]}, task)[0, 0]
    torch.testing.assert_close(found.log_softmax(0), expected.log_softmax(0))


def test_the_annotation_model_is_the_average_over_confusion_matrices():
    torch.manual_seed(0)
    task, worker, label = (torch.tensor(v[2:8]) for v in VOTES)
    z = torch.tensor([1, 1, 0])
    confusion = dist.Dirichlet(PRIORS).sample((200_000,))
    chances = confusion[:, worker, z[task], label].prod(1)
    found = models.Annotation(task, worker, label, PRIORS, [1, 1, 1]).log_joint(z).exp() * 27
    assert abs(found - chances.mean()) < 4.5 * chances.std() / 200_000**0.5


@pytest.mark.parametrize("name", ["noisy-or", "sigmoid", "probit"])
def test_auxiliary_bounds_rise_and_stay_below_the_elbo(name):
    model, data = CASES[name]
    seen = prepare_model(model, (data,))
    means = {name: torch.full_like(value, 0.4) for name, value in seen.values.items()}
    memory = {}
    with torch.no_grad():
        bounds = torch.stack([model.auxiliary_step(means, memory, data) for _ in range(60)])
    assert (bounds.diff() > -1e-9).all()

    flat = torch.cat([mean.flatten() for mean in means.values()])
    states = torch.tensor(list(itertools.product([0.0, 1.0], repeat=len(flat)))).double()

    def log_joint(state):
        parts = state.split([mean.numel() for mean in means.values()])
        values = {
            name: part.view(means[name].shape) for name, part in zip(means, parts, strict=True)
        }
        return (total(log_factors(replay(seen, values))),)

    heights = Vectorised(log_joint, 1)(states)[0]
    log_q = dist.Bernoulli(flat).log_prob(states).sum(1)
    elbo = log_q.exp() @ (heights - log_q)
    assert elbo - 1.5 < bounds[-1] < elbo < heights.logsumexp(0)

    msng = MSNG(model, estimator="auxiliary", train_model=False, seed=0)
    for _ in range(30):
        msng.step(data)
    assert -msng.evaluate_loss(data, samples=5000) > elbo - 0.3


@pytest.mark.parametrize("kind", [models.NoisyOrNetwork, models.SigmoidBeliefNetwork])
@pytest.mark.parametrize("batch", [None, 40])
@pytest.mark.slow("None|Sigmoid")
def test_networks_learn_that_pixels_come_in_groups(kind, batch):
    torch.manual_seed(0)
    x = (torch.rand(80, 2) < 0.4).repeat_interleave(5, 1).float()
    msng = MSNG(kind((3, 10)), seed=0)
    for _ in range(120):
        msng.step(x, batch)
    # Independent pixels cost 6.7 nats a row, and the true causes 1.35.
    assert msng.evaluate_loss(x, samples=20) / 80 < 3


@pytest.mark.parametrize("name", ["rte", "wsd", "countries, blocks", "neurips, blocks"])
@pytest.mark.slow("rte|wsd|neurips")
def test_the_published_elbo(name, data_dir):
    problem = problems(data_dir)[name]
    msng = MSNG(problem.model, seed=0)
    for _ in range(100):
        msng.step(*problem.args)
    assert -msng.evaluate_loss(*problem.args) / problem.observations > problem.published - 0.003


def test_a_subclass_that_changes_the_density_cannot_keep_the_conditionals():
    class Tilted(models.StochasticBlockModel):
        def forward(self, links):
            with pyro.poutine.scale(scale=3.0):
                super().forward(links)

    model = Tilted([[0.8, 0.2], [0.2, 0.4]], [1, 9])
    with pytest.raises(InputError, match="conditionals of 'z' disagree"):
        MSNG(model, seed=0).step(LINKS)
    Tilted.conditionals = None
    assert MSNG(model, seed=0).step(LINKS) > 0


def test_bad_settings_are_refused():
    for make, message in [
        (lambda: models.StochasticBlockModel([[0.5, 0.1], [0.2, 0.5]]), "symmetric"),
        (lambda: CASES["blocks"][0](LINKS.triu()), "links must be a symmetric"),
        (lambda: CASES["sigmoid"][0](X[:, :3]), r"\(rows, 4\)"),
        (lambda: models.NoisyOrNetwork([5]), "latent layer"),
        (lambda: models.Annotation([0], [0], [3], PRIORS), "label must be"),
    ]:
        with pytest.raises(InputError, match=message):
            make()
