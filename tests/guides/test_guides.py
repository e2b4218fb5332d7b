"""Each guide, trained as a user would, against a posterior that its family holds."""

import copy
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO
from torch import nn

import torchgb
from tests.targets import quadrature
from torchgb import InputError, guides

COVARIANCE = torch.tensor([[1.0, 0.4], [0.4, 0.25]])
X = torch.tensor([-2.0, 0.0, 1.0, 3.0])


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def train(model, guide, *args, steps=300, particles=64):
    """A plain torch.optim loop."""
    elbo = Trace_ELBO(particles, max_plate_nesting=1, vectorize_particles=True)
    optimiser = torch.optim.Adam(guide.parameters(), 0.2, betas=(0.9, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        elbo.differentiable_loss(model, guide, *args).backward()
        optimiser.step()
        schedule.step()
    return guide.sample(20_000, *args)


def assert_near(draws, mean, sd):
    torch.testing.assert_close(draws.mean(0) / sd, mean / sd, atol=0.1, rtol=0)
    torch.testing.assert_close(draws.std(0), sd.expand_as(mean), atol=0, rtol=0.1)


def correlated():
    normal = dist.MultivariateNormal(torch.tensor([1.0, -2.0]), COVARIANCE)
    pyro.sample("x", dist.TransformedDistribution(normal, dist.transforms.ExpTransform()))


def local(x, batch=None):
    with pyro.plate("rows", len(x), batch) as rows:
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        torchgb.loss_factor("fit", (x[rows] - z) ** 2, 1.5)


def labelled(x):
    with pyro.plate("rows", len(x)):
        z = pyro.sample("z", dist.Bernoulli(0.5))
        torchgb.loss_factor("fit", -z * x, 0.5)


def shares():
    p = pyro.sample("p", dist.Dirichlet(torch.ones(3)))
    with pyro.plate("rows", 4):
        pyro.sample("y", dist.Categorical(p), obs=torch.tensor([0, 0, 0, 2]))


@pytest.mark.parametrize("kind", [guides.FullGaussian, guides.LowRank, guides.MeanField])
def test_gaussians_find_their_optimum_for_a_positive_site(kind):
    variance = (
        1 / COVARIANCE.inverse().diagonal() if kind is guides.MeanField else COVARIANCE.diagonal()
    )
    draws = train(correlated, kind(correlated))["x"].log()
    assert_near(draws, torch.tensor([1.0, -2.0]), variance.sqrt())


def test_dirichlet_is_exact_for_counts():
    exact = dist.Dirichlet(torch.tensor([4.0, 1.0, 2.0]))
    assert_near(train(shares, guides.Dirichlet(shares))["p"], exact.mean, exact.stddev)


@pytest.mark.parametrize("amortised", [False, True])
def test_discrete_sites(amortised):
    encoder = nn.Sequential(nn.Unflatten(0, (-1, 1)), nn.Linear(1, 2))
    guide = guides.Discrete(labelled, X)
    if amortised:
        guide = guides.Amortised(labelled, X, site="z", encoder=encoder)
    chance = (X / 2).sigmoid()
    assert_near(
        train(labelled, guide, X, particles=256)["z"], chance, (chance * (1 - chance)).sqrt()
    )


@pytest.mark.slow
def test_local_sites_train_on_minibatches():
    draws = train(local, guides.MeanField(local, X, 2), X, 2, steps=500)["z"]
    assert_near(draws, 0.75 * X, torch.tensor(0.5))


@pytest.mark.parametrize("batch", [None, 2])
def test_an_amortised_guide_serves_new_rows(batch):
    encoder = nn.Sequential(nn.Unflatten(0, (-1, 1)), nn.Linear(1, 2))
    guide = guides.Amortised(local, X, batch, site="z", encoder=encoder)
    train(local, guide, X, batch)
    new = torch.tensor([0.5, 2.0, -1.0])
    assert_near(guide.sample(20_000, new)["z"], 0.75 * new, torch.tensor(0.5))


def two_modes():
    x = pyro.sample("x", dist.Normal(0.0, 2.0))
    pyro.factor("modes", -((x**2 - 4) ** 2) / 4 + 0.3 * x)


@pytest.mark.slow
def test_a_mixture_holds_two_modes():
    fit = torchgb.infer.fit(two_modes, method="svi", guide=guides.Mixture(two_modes), seed=0)
    mean, sd = quadrature(lambda x: -(x**2) / 8 - (x**2 - 4) ** 2 / 4 + 0.3 * x, -6, 6)
    assert_near(fit.draws["x"].flatten().double(), torch.tensor(mean), torch.tensor(sd))


@pytest.mark.parametrize("kind", [Trace_ELBO, TraceEnum_ELBO])
def test_a_mixture_has_the_right_elbo_and_gradient_in_pyro(kind):
    def model():
        with pyro.plate("one", 1):
            pyro.sample("x", dist.Normal(0.5, 1.0))

    guide = guides.Mixture(model, components=3)
    guide.log_scale.data.fill_(-0.5)  # So that the components overlap.
    grid = torch.linspace(-9, 9, 3601)
    log_q = guide.distribution().log_prob(grid[:, None])
    exact = torch.trapezoid(log_q.exp() * (log_q - dist.Normal(0.5, 1.0).log_prob(grid)), grid)
    found = kind(200_000, 1, vectorize_particles=True).differentiable_loss(model, guide)
    assert found.item() == pytest.approx(exact.item(), abs=0.015)
    for part, error in ((guide.logits, 0.001), (guide.loc, 0.015)):
        ours, theirs = (torch.autograd.grad(v, part, retain_graph=True)[0] for v in (found, exact))
        torch.testing.assert_close(ours, theirs, atol=error, rtol=0)


def both(x):
    shares()
    pyro.sample("scale", dist.LogNormal(1.0, 0.5))
    with pyro.plate("more", len(x)):
        pyro.sample("z", dist.Categorical(logits=torch.zeros(3)))


def product():
    kinds = {"p": guides.Dirichlet, "scale": guides.FullGaussian, "z": guides.Discrete}
    return guides.Product(*(kind(both, X, sites=[site]) for site, kind in kinds.items()))


def test_pyros_svi_trains_a_guide_without_the_global_store():
    pyro.clear_param_store()
    guide, twin = product(), product()
    svi = SVI(both, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    for _ in range(150):
        svi.step(X)
    assert all(
        not torch.equal(a, b)
        for a, b in zip(guide.parameters(), twin.parameters(), strict=True)
        if a.ndim < 2
    )
    torch.testing.assert_close(twin.state_dict(), product().state_dict())
    assert guide.sample(2000)["scale"].log().std() == pytest.approx(0.5, abs=0.2)
    assert not list(pyro.get_param_store())
    for clone in (copy.deepcopy(guide), pickle.loads(pickle.dumps(guide))):
        torch.testing.assert_close(clone.state_dict(), guide.state_dict())
    with torch.device("meta"):
        assert guide(X)["z"].dtype == torch.long


def test_a_model_that_is_handed_its_minibatch_needs_its_plate():
    def plate(x, rows):
        return pyro.plate("rows", 10, subsample=rows)

    def model(x, rows):
        with plate(x, rows):
            pyro.sample("z", dist.Normal(x, 1.0))

    rows = torch.tensor([7, 1, 4, 2])
    with pytest.raises(InputError, match="handed the indices of 'rows'"):
        guides.MeanField(model, X, rows)(X, rows)
    guide = guides.MeanField(model, X, rows, plates=plate)
    Trace_ELBO().differentiable_loss(model, guide, X, rows).backward()
    assert guide.loc.grad.nonzero().flatten().tolist() == [1, 2, 4, 7]
    assert poutine.trace(guide).get_trace(X, rows).nodes["z"]["scale"] == 2.5


def test_a_guide_that_misses_a_site_names_it():
    with pytest.raises(InputError, match="misses 'z'"):
        guides.MeanField(both, X)
    with pytest.raises(InputError, match="miss 'scale'"):
        guides.Product(
            guides.Dirichlet(both, X, sites=["p"]), guides.Discrete(both, X, sites=["z"])
        )
    with pytest.raises(InputError, match="subsampled plates 'rows'"):
        guides.FullGaussian(local, X, 2)
    with pytest.raises(InputError, match=r"must return shape \(4, 2\)"):
        guides.Amortised(local, X, site="z", encoder=nn.Identity())(X)


def three_kinds():
    pyro.sample("scale", dist.LogNormal(torch.zeros(2), 1.0).to_event(1))
    pyro.sample("below", dist.ImproperUniform(dist.constraints.less_than(1.0), (), ()))
    pyro.sample("shares", dist.Dirichlet(torch.ones(3)))


@pytest.mark.parametrize("kind", ["MeanField", "LowRank", "FullGaussian", "Mixture"])
def test_quantiles_are_those_of_the_draws(kind):
    torch.manual_seed(0)
    guide, levels = getattr(guides, kind)(three_kinds), [0.05, 0.5, 0.8]
    for parameter in guide.parameters():
        parameter.detach().add_(0.5 * torch.randn_like(parameter))
    found, draws = guide.quantiles(levels), guide.sample(40_000)
    for name, value in found.items():
        shares = (draws[name][:, None] <= value).double().mean(0).movedim(0, -1)
        assert (shares - torch.tensor(levels)).abs().max() < 0.02
        torch.testing.assert_close(guide.median()[name], value[1])


def test_pyros_jit_trains_two_guides_apart():
    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("m", dist.Normal(0.0, 10.0)), 1.0), obs=y)

    torch.manual_seed(0)
    data = [torch.tensor(5.0), torch.tensor(-5.0)]
    made = [guides.MeanField(model, y) for y in data]
    elbos = [pyro.infer.JitTrace_ELBO(ignore_jit_warnings=True) for _ in made]
    with pyro.get_param_store().scope():
        optim = pyro.optim.Adam({"lr": 0.03})
        for _ in range(400):
            for guide, elbo, y in zip(made, elbos, data, strict=True):
                pyro.infer.SVI(model, guide, optim, elbo).step(y)
    assert [float(guide.median()["m"]) for guide in made] == pytest.approx([5, -5], abs=0.5)
