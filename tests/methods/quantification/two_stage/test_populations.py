"""Many populations in one call."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchgb
from scripts.simulations.quantification import simulate
from tests.montecarlo import assert_moments, assert_same_distribution
from tests.prevalences import NAMES, QUICK, SKEWED, THREE, auto_prior, doubles, nuts, quadrature
from torchgb.core.fit import to_numpy
from torchgb.methods.quantification.two_stage import pooling

DATA = simulate(SKEWED, THREE, unlabeled=600, labeled=120)
SITES = np.repeat(["site 10", "site 9", "site 2"], [400, 190, 10])


def survey(strength, groups, rows, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.dirichlet(strength * np.array([0.5, 0.3, 0.2]), groups)
    return truth, rng.multinomial(rows, truth @ THREE)


def test_one_population_is_the_plain_posterior():
    plain = torchgb.quantify(*DATA, eta=1.5, seed=0)
    fit = torchgb.quantify(*DATA, by=["all"] * 600, eta=1.5, draws=5000, seed=1)
    assert_same_distribution(fit.draws["prevalence"][:, :, 0], plain.draws["prevalence"])


def test_each_population_agrees_with_quadrature_given_the_shared_matrices():
    fit = torchgb.quantify(*DATA, by=SITES, whole_score=False, seed=0)
    matrices = to_numpy(fit.draws["misclassification"]).reshape(-1, 1, 3, 3)
    assert fit.populations == ["site 2", "site 9", "site 10"]
    for g, name in enumerate(fit.populations):
        a = DATA.unlabeled[name == SITES]
        sums = fit.sizes.eta[name] * a.sum(0)[None]
        assert_moments(
            fit.draws["prevalence"][:, :, g], *quadrature(sums, matrices, auto_prior(a), 36)
        )
        assert fit.raw[name].tolist() == pytest.approx(a.mean(0))


def test_many_similar_populations_do_not_bend_the_matrix():
    unlabeled, *labeled = simulate(np.array([0.4, 0.3, 0.3]), THREE, unlabeled=30_000)
    plain = torchgb.quantify(unlabeled, *labeled, **QUICK)
    fit = torchgb.quantify(unlabeled, *labeled, by=np.arange(30_000) % 100, **QUICK)
    assert_same_distribution(fit.draws["misclassification"], plain.draws["misclassification"])


def test_the_error_of_the_shared_matrix_cancels_in_a_difference():
    unlabeled, *labeled = simulate(np.array([0.4, 0.3, 0.3]), THREE, unlabeled=40_000, labeled=90)
    by = np.arange(40_000) % 2
    fit = torchgb.quantify(unlabeled, *labeled, by=by, whole_score=False, seed=0)
    table, each = fit.difference(1, 0), unlabeled @ np.linalg.inv(fit.misclassification)
    assert (table.sd < 0.3 * fit.summary().sd[0]).all()
    assert (table.sd / (each.std(0) * (2 / 20_000) ** 0.5)).mean() == pytest.approx(1, abs=0.15)
    gap = each[by == 1].mean(0) - each[by == 0].mean(0)
    assert (np.abs(table["mean"] - gap) < 0.3 * table.sd).all()
    assert (table.above_zero + fit.difference(0, 1).above_zero).tolist() == pytest.approx([1] * 3)


@pytest.mark.parametrize("strength", [15, 300])
def test_pooling_finds_the_spread_and_lowers_the_error(strength):
    truth, counts = survey(strength, 150, 150)
    fits = [
        torchgb.quantify(
            counts, counts=True, by=range(150), matrix=THREE, pooling=p, draws=128, seed=0
        )
        for p in (False, True)
    ]
    apart, pooled = (
        np.square(f.draws["prevalence"].mean((0, 1)).numpy() - truth).mean() for f in fits
    )
    spread = fits[1].summary("spread", level=0.999).iloc[0]
    assert spread.lower < (strength + 1) ** -0.5 < spread.upper
    assert pooled < apart


@pytest.mark.slow
def test_pooling_is_close_to_nuts_on_the_joint_hierarchical_model():
    counts, matrix = doubles(survey(30, 12, 200)[1], THREE)

    def model():
        spread = pyro.sample("spread", dist.Uniform(counts.new_zeros(()), 0.5**0.5))
        centre = pyro.sample("centre", dist.Dirichlet(counts.new_ones(3)))
        alpha = ((spread**-2 - 1) * centre).clamp(min=0.5).expand(12, 3)
        p = pyro.sample("p", dist.Dirichlet(alpha).to_event(1))
        pyro.factor("loss", (counts * (p @ matrix).log()).sum())

    fit = torchgb.quantify(counts, counts=True, by=range(12), matrix=THREE, pooling=True, seed=0)
    reference, draws = nuts(model)["p"], fit.draws["prevalence"]
    sd = reference.std((0, 1))
    # The stages approximate this model, so the tolerance is not the Monte Carlo error.
    assert ((draws.mean((0, 1)) - reference.mean((0, 1))).abs() < 0.25 * sd).all()
    assert ((draws.std((0, 1)) / sd - 1).abs() < 0.15).all()


@pytest.mark.parametrize("strength", [False, 20.0])
@pytest.mark.slow
def test_the_second_stage_agrees_with_nuts(strength, monkeypatch):
    counts, matrix = doubles(survey(10, 3, [10, 80, 900])[1], THREE)
    alpha = doubles([9.0, 0.5, 3.0] if strength else [1.0] * 3)[0]
    monkeypatch.setattr(
        pooling, "draw_prior", lambda p, *_: np.broadcast_to(alpha.numpy(), p.shape)
    )

    def model():
        p = pyro.sample("p", dist.Dirichlet(alpha.expand(3, 3)).to_event(1))
        pyro.factor("loss", (counts * (p @ matrix).log()).sum())

    fit = torchgb.quantify(
        counts, counts=True, by=range(3), matrix=THREE, prior="flat", pooling=strength, seed=0
    )
    assert_same_distribution(fit.draws["prevalence"], nuts(model)["p"])


@pytest.mark.slow
def test_the_spread_agrees_with_nuts():
    rng = np.random.default_rng(0)
    noise, share = rng.uniform(0.002, 0.05, (6, 2)), np.full((6, 1), 1 / 6)
    distances = rng.normal(size=(6, 2)) * np.sqrt(noise + 0.02)

    def model(distances, noise):
        variance = noise + pyro.sample("spread", dist.Uniform(noise.new_zeros(()), 0.5**0.5)) ** 2
        pyro.factor("loss", -(distances**2 / variance + 5 / 6 * variance.log()).sum() / 2)

    draws = pooling.draw_spread(distances, noise, share, 8000, rng).reshape(4, -1)
    assert_same_distribution(draws, nuts(model, distances, noise)["spread"])


def test_without_a_matrix_each_population_is_its_plain_average():
    fit = torchgb.quantify(DATA.unlabeled, by=SITES, seed=0)
    table = fit.summary().assign(sd=fit.draws["prevalence"].std((0, 1)).flatten().numpy())
    raw = pd.DataFrame(DATA.unlabeled).groupby(SITES).mean().stack().rename_axis(table.index.names)
    assert ((table["mean"] - raw).abs() < 0.1 * table.sd.reindex(raw.index)).all()


def test_populations_keep_their_names_and_order_and_survive_storage(tmp_path):
    weeks = pd.to_datetime(["2024-02-05", "2023-12-25", "2024-01-01"])
    table = pd.DataFrame([[30, 20, 9], [0, 0, 0], [5, 25, 20]], weeks.rename("week"), NAMES)
    threads = torch.get_num_threads()
    try:
        fits = []
        for count in (1, 2):
            torch.set_num_threads(count)
            with torch.device("meta"):
                fits.append(torchgb.quantify(table, counts=True, by="week", matrix=THREE, **QUICK))
    finally:
        torch.set_num_threads(threads)
    fit = fits[0]
    assert torch.equal(fit.draws["prevalence"], fits[1].draws["prevalence"])
    assert fit.populations == ["2023-12-25", "2024-01-01", "2024-02-05"]
    assert any("No prediction counts in '2023-12-25'" in warning for warning in fit.warnings)
    fit.save(tmp_path / "fit")
    loaded = torchgb.load(tmp_path / "fit")
    assert loaded.summary().equals(fit.summary())
    assert loaded.classical.loc[("2024-01-01", "b"), "CC"] == 0.5
    assert loaded.to_arviz().posterior["prevalence"].sel(population="2024-02-05").shape[-1] == 3

    both = table.reset_index().assign(sex=["m", "f", "f"], size=["10", "9", "9"])
    fit = torchgb.quantify(both.drop(columns="week"), counts=True, by=["size", "sex"], **QUICK)
    assert fit.populations == ["9, f", "10, m"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pooling": True}, "two populations"),
        ({"by": SITES, "pooling": "yes"}, "pooling"),
        ({"by": SITES, "intervals": "sandwich"}, "credible intervals only"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(torchgb.InputError, match=message):
        torchgb.quantify(*DATA, **settings)
