"""Label switching, told apart from chains that have not converged."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchgb
from tests.discrete_models import clusters, mixture
from tests.montecarlo import assert_chances
from torchgb.infer.density.prepared import prepare_model
from torchgb.infer.enumeration.labels import symmetry

X = torch.tensor([-4.0, 4.0]).repeat(30) + clusters(60, (0.0,))


def two_components(second=0.0):
    share = pyro.sample("share", dist.Beta(2.0, 2.0))
    means = [pyro.sample(f"mean{k}", dist.Normal(k * second, 5.0)) for k in range(2)]
    pyro.sample("unrelated", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    with pyro.plate("points", len(X)):
        z = pyro.sample("z", dist.Bernoulli(share))
        pyro.sample("x", dist.Normal(torch.stack(means)[z.long()], 1.0), obs=X)


def chain():
    moves = pyro.sample("moves", dist.Dirichlet(1 + torch.eye(3)).to_event(1))
    means, chances = (
        pyro.sample("means", dist.Normal(torch.zeros(3), 5.0).to_event(1)),
        torch.ones(3),
    )
    for t in range(12):
        z = pyro.sample(f"z{t}", dist.Categorical(chances))
        pyro.sample(f"x{t}", dist.Normal(means[z], 1.0), obs=X[t])
        chances = moves[z]


def test_the_parts_that_carry_labels_are_found():
    def parts(model, *args):
        found = symmetry(prepare_model(model, args))
        return found and [(part.kind, *part.sites[:2]) for part in found.parts[1:]]

    assert parts(two_components) == [("names", "mean0", "mean1"), ("share", "share")]
    assert parts(chain) == [("axis", "moves"), ("axis", "moves"), ("axis", "means")]
    assert parts(two_components, 0.5) == parts(two_components)
    assert [symmetry(prepare_model(two_components, (x,))).exact for x in (0, 0.5)] == [
        True,
        False,
    ]


def test_labellings_that_the_priors_tell_apart_get_their_weights():
    with pytest.warns(torchgb.ConvergenceWarning, match="This is label switching"):
        torchgb.infer.fit(two_components, 3.0, method="nuts", max_thin=1, seed=0)
    fit = torchgb.infer.fit(two_components, 3.0, seed=0)
    assert fit.converged and fit.info["method"] == "gibbs" and "temperatures" not in fit.info
    low, high = X[X < 0].mean(), X[X > 0].mean()
    chance = (3 * (high - low) / (25 + 1 / 30)).sigmoid()
    assert_chances((fit.draws["mean0"] < 0)[..., None], chance)


def test_chains_that_differ_only_in_labels_are_relabelled():
    with pytest.warns(torchgb.FitWarning, match="label switching, and have converged") as caught:
        fit = torchgb.infer.fit(two_components, method="gibbs", chains=16, draws=600, seed=0)
    assert fit.converged and fit.info["labels"] == "relabelled" and len(caught) == 1
    first = fit.draws["mean0"].mean() < 0
    assert ((fit.draws["z"] == first) == (X > 0)).float().mean() > 0.999
    assert fit.draws["mean0"].std() < 0.3 and fit.summary().r_hat.max() < 1.01


def test_chains_that_visit_every_labelling_are_left_alone():
    def model():
        means = pyro.sample("means", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        with pyro.plate("points", 6):
            z = pyro.sample("z", dist.Categorical(torch.ones(2)))
            pyro.sample("x", dist.Normal(means[z], 4.0), obs=X[:6])

    with pytest.warns(torchgb.FitWarning, match="label switching within them"):
        fit = torchgb.infer.fit(model, seed=0)
    assert fit.converged and abs(fit.draws["z"].double().mean() - 0.5) < 0.1


def test_separate_modes_are_not_taken_for_label_switching():
    def model():
        means = pyro.sample("means", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        with pyro.plate("points", 600):
            z = pyro.sample("z", dist.Categorical(torch.ones(2)))
            pyro.sample("x", dist.Normal(means[z], 1.0), obs=10.0 * (torch.arange(600) % 3 - 1))

    with pytest.warns(torchgb.ConvergenceWarning, match="more than the order of the components"):
        fit = torchgb.infer.fit(model, max_thin=1, seed=0)
    assert not fit.converged and fit.info["labels"] == "unconverged"
    with pytest.warns(torchgb.ConvergenceWarning, match="The starts disagree"):
        torchgb.infer.fit(model, method="laplace", seed=0)


@pytest.mark.filterwarnings("ignore:The model is unchanged if")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow("[123]")
def test_no_two_clusters_share_a_component(seed):
    centres, generator = torch.tensor([-40.0, -33, -5, 2, 30]), torch.Generator().manual_seed(seed)
    x = centres.repeat(30) + torch.randn(150, generator=generator)
    fit = torchgb.infer.fit(mixture, x, kwargs={"count": 5}, draws=200, seed=seed)
    assert fit.converged
    assert (fit.draws["means"].mean((0, 1)).sort().values - centres).abs().max() < 1
