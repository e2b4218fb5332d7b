import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import gammaln, logsumexp, softmax
from scipy.stats import binom, dirichlet, expon
from sklearn.ensemble import RandomForestClassifier

import torchgb
from tests.montecarlo import SIGMAS, assert_moments, assert_same_distribution
from tests.prevalences import QUICK, SKEWED, THREE, holds, scored, shifted
from torchgb.methods.quantification import reservoir

DATA, HIDDEN = shifted(SKEWED, rows=300)


def errors(repeats, shares, options=({}, {"whole_score": False}), **design):
    """Return each choice of options' mean error against the rows' own shares."""
    found = []
    for seed in range(repeats):
        data, hidden = shifted(shares, seed=seed, **design)
        own = np.bincount(hidden, minlength=len(shares)) / len(hidden)
        means = [torchgb.quantify(*data, **QUICK | each).summary()["mean"] for each in options]
        found.append(np.abs(np.array(means) - own).mean(1))
    return np.mean(found, 0)


@pytest.mark.parametrize("options", [{}, {"prior": [2, 1, 0.3]}, {"backend": "torch"}])
@pytest.mark.parametrize("data", [DATA, shifted(np.array([0.6, 0.4, 0]), rows=300, gap=1.5)[0]])
@pytest.mark.slow("options2")
def test_the_sampler_agrees_with_importance_sampling(data, options):
    fit = torchgb.quantify(*data, draws=1000, seed=0, **options)
    misfit, growth, rows, prior, norms, spikes, added, for_rare = (
        fit._tensors[f"quadratic_{name}"].numpy()
        for name in ["misfit", "growth", "rows", "prior", "norms", "spikes", "added", "for_rare"]
    )
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.ones(3), 1_000_000)
    scale = shares @ growth[0] + shares**2 @ growth[1] + growth[2].sum()
    height = -np.square(shares @ misfit).sum(1) / scale / 2 - np.log(scale)
    parts = list((gammaln(rows * shares[:, None] + prior).sum(2) + norms).T)
    if len(spikes):
        either = 0.7 + 0.3 * expon.pdf(shares, scale=spikes) / 2
        parts.append(parts[1] + np.log(2 * either.prod(1)))
    height += logsumexp(parts, 0)
    weights = softmax(height - gammaln(rows * shares + 1).sum(1))
    alpha = rows * shares + added + for_rare / (1 + rows * shares / 2)
    total = alpha.sum(1, keepdims=True)
    mean, square = weights @ (alpha / total), weights @ (alpha * (alpha + 1) / total / (total + 1))
    assert fit.converged and fit.info["whole_score"]
    assert_moments(fit.draws["prevalence"], mean, np.sqrt(square - mean**2))


def test_a_classifier_that_is_never_wrong_gives_the_dirichlet_of_its_counts():
    data, hidden = shifted(SKEWED, rows=200, labeled=3000, gap=9)
    fit = torchgb.quantify(*data, prior=[4, 1, 2], draws=1000, seed=0)
    exact = dirichlet(np.bincount(hidden) + np.array([4, 1, 2]))
    assert_moments(fit.draws["prevalence"], exact.mean(), exact.var() ** 0.5)


@pytest.mark.slow
def test_its_pyro_model_has_the_same_posterior():
    fit = torchgb.quantify(*DATA, seed=0)
    for other in (
        torchgb.infer.fit(fit.model, seed=0),
        torchgb.quantify(*DATA, method="nuts", draws=500, seed=0),
    ):
        assert_same_distribution(fit.draws["prevalence"], other.draws["prevalence"])


@pytest.mark.parametrize(
    "options",
    [
        {"eta": 1},
        {"matrix_prior": "auto"},
        {"matrix_prior": 1 + THREE},
        {"prior": "flat"},
        {"zeros": []},
        {"intervals": "sandwich"},
    ],
)
def test_the_papers_settings_give_the_papers_posterior(options):
    fit, paper = (torchgb.quantify(*DATA, whole_score=w, **options, **QUICK) for w in (True, False))
    assert not fit.info["whole_score"]
    assert torch.equal(fit.draws["prevalence"], paper.draws["prevalence"])


def test_the_result_still_describes_the_users_classifier():
    data, _ = shifted(SKEWED, rows=20_000, labeled=900, sharpness=0.3)
    fit, paper = (torchgb.quantify(*data, whole_score=w, **QUICK) for w in (True, False))
    plain = np.stack([data[1][data[2] == c].mean(0) for c in range(3)])
    assert fit.raw.tolist() == pytest.approx(data[0].mean(0))
    assert fit.misclassification.to_numpy() == pytest.approx(plain, abs=0.015)
    assert {n: a.shape for n, a in fit.draws.items()} == {
        n: a.shape for n, a in paper.draws.items()
    }
    assert fit.eta == paper.eta and fit.waic == pytest.approx(paper.waic, abs=4)


@pytest.mark.slow
@pytest.mark.parametrize("sharpness", [0.3, 1, 4])
def test_it_errs_less_than_the_papers_model(sharpness):
    new, old = errors(25, np.array([0.4, 0.25, 0.15, 0.1, 0.1, 0]), labeled=60, sharpness=sharpness)
    assert new < 0.9 * old


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "sharpness"), [(1, 1), (2, 0.3), (3.5, 8)])
def test_its_intervals_hold(gap, sharpness):
    repeats, design = 80, {"gap": gap, "sharpness": sharpness, "rows": 3000}
    fits = (
        torchgb.quantify(*shifted(SKEWED, seed=s, **design)[0], **QUICK) for s in range(repeats)
    )
    assert sum(holds(fit, SKEWED) for fit in fits).min() >= binom.ppf(0.001, repeats, 0.95)


@pytest.mark.parametrize("hard", [False, True])
def test_a_class_that_its_own_labels_show_to_be_misread_is_not_trusted(hard):
    rng, shares = np.random.default_rng(0), np.array([0.5, 0.1, 0.1, 0.1, 0.1, 0.1])
    hidden, labels = rng.choice(6, 5000, p=shares), np.arange(240) % 6
    seen = [np.where((y == 0) & (np.arange(len(y)) // 6 % 2 == 0), 1, y) for y in (hidden, labels)]
    scores = seen if hard else [scored(y, rng, 6, gap=7) for y in seen]
    assert holds(torchgb.quantify(*scores, labels, **QUICK), shares).all()


def test_hard_predictions_of_many_classes_vouch_for_each_other():
    data, hidden = shifted(np.arange(1, 11) / 55, rows=2000, labeled=60, gap=4.5)
    tops, own = [a.argmax(1) for a in data[:2]], np.bincount(hidden) / 2000
    new, old = (torchgb.quantify(*tops, data[2], whole_score=w, **QUICK) for w in (True, False))
    assert (new.summary()["mean"] - own).abs().sum() < (old.summary()["mean"] - own).abs().sum() / 2


@pytest.mark.slow
def test_four_labels_of_each_letter_do_no_worse_than_counting(data_dir):
    table = pd.read_csv(data_dir / "shift" / "letter.csv.gz")
    y, x = np.unique(table.pop("label"), return_inverse=True)[1], table.to_numpy()
    forest = RandomForestClassifier(50, random_state=0).fit(x[:6000], y[:6000])
    scores, y, rng, gaps = forest.predict_proba(x[6000:]), y[6000:], np.random.default_rng(0), []
    for _ in range(5):
        rows = [rng.permutation(np.flatnonzero(y == c)) for c in range(26)]
        counts = rng.multinomial(500, rng.dirichlet(np.ones(26)))
        known = np.concatenate([own[:4] for own in rows])
        test = np.concatenate([own[4 : 4 + n] for own, n in zip(rows, counts, strict=True)])
        mean = torchgb.quantify(scores[test], scores[known], y[known], **QUICK).summary()["mean"]
        gaps.append(
            [500 * mean - counts, np.bincount(scores[test].argmax(1), minlength=26) - counts]
        )
    corrected, counted = np.abs(gaps).mean((0, 2))
    assert corrected < counted


def test_an_ensemble_leans_on_its_best_member():
    (new, old, labels), hidden = shifted(SKEWED, labeled=300, gap=3)
    rng = np.random.default_rng(1)
    noise = [rng.dirichlet(np.full(3, 0.5), len(a)) for a in (new, old)]
    both = torchgb.quantify([new, noise[0]], [old, noise[1]], labels, **QUICK)
    alone = torchgb.quantify(new, old, labels, **QUICK).summary()
    assert both.info["whole_score"] and both.draws["misclassification"].shape[2:] == (2, 3, 3)
    assert (both.summary().sd < 1.2 * alone.sd).all()
    assert (abs(both.summary()["mean"] - np.bincount(hidden) / 1000) < 2 * alone.sd).all()


def test_weights_that_go_with_the_class_give_the_weighted_shares_and_their_error():
    data, hidden = shifted(np.array([0.5, 0.5]), rows=2000, labeled=2000, gap=6)
    weights, rare = np.where(hidden, 1.0, 9.0), hidden == 1
    share = weights @ rare / weights.sum()
    sd = np.linalg.norm(weights * (rare - share)) / weights.sum()
    found = torchgb.quantify(*data, weights=weights, seed=0).summary().loc[1]
    assert found["mean"] == pytest.approx(share, abs=sd / 2)
    assert found["sd"] == pytest.approx(sd, rel=0.1)


def test_populations_gain_too_and_their_difference_holds():
    rng, by, labels = np.random.default_rng(0), np.arange(6000) % 2, np.arange(200) % 2
    hidden = (rng.random(6000) < np.where(by, 0.15, 0.05)).astype(int)
    data = *(scored(y, rng, 2, gap=1.5, sharpness=0.3) for y in (hidden, labels)), labels
    fits = [torchgb.quantify(*data, by=by, whole_score=w, **QUICK) for w in (True, False)]
    new, old = (fit.difference(1, 0).loc[1] for fit in fits)
    assert abs(new["mean"] - 0.1) < 3 * new.sd and new.sd < old.sd
    assert fits[0].raw.equals(fits[1].raw)


@pytest.mark.parametrize("by", [None, np.arange(60_000) % 3])
def test_a_sample_of_the_rows_gives_what_all_of_them_give(by, monkeypatch):
    data, _ = shifted(SKEWED, rows=60_000, labeled=600)
    order = np.argsort(data[0][:, 0])  # As a file may be.
    data, tables = (data[0][order], *data[1:]), []
    monkeypatch.setattr(reservoir, "_FOR_POPULATIONS", 1)
    for most in (4096, 60_000):
        monkeypatch.setattr(reservoir, "_MOST_ROWS", most)
        tables.append(torchgb.quantify(*data, by=by, draws=2000, seed=0).summary())
    some, every = tables
    # The two differ by the sample's noise, which is what the first one's intervals add.
    added = np.sqrt(np.maximum(some.sd**2 - every.sd**2, 0) + (0.1 * every.sd) ** 2)
    assert (abs(some["mean"] - every["mean"]) < SIGMAS * added).all()
    assert (some.sd > 0.95 * every.sd).all() and (added < every.sd).all()
    parts = len(every) / 3  # Among which the sample is divided.
    assert (abs(some["mean"] - every["mean"]) < 0.5 * parts**0.5 * every.sd).all()
    if by is None:
        assert some.sd.to_numpy() == pytest.approx(every.sd.to_numpy(), rel=0.1)


def test_chunks_and_batches_keep_the_sample_that_the_whole_does(monkeypatch):
    monkeypatch.setattr(reservoir, "_MOST_ROWS", 4096)
    new, old, labels = shifted(SKEWED, rows=15_000)[0]
    monitor = torchgb.PrevalenceMonitor(3, **QUICK)
    monitor.update(old, labels)
    for batch in np.array_split(new, 11):
        monitor.update(batch)
        monitor.load_state_dict(monitor.state_dict())
    whole = torchgb.quantify(new, old, labels, **QUICK).draws["prevalence"]
    chunked = torchgb.quantify(iter(np.array_split(new, 4)), old, labels, **QUICK)
    assert torch.equal(chunked.draws["prevalence"], whole)
    assert torch.equal(monitor.compute().draws["prevalence"], whole)


def test_a_population_that_the_sample_misses_is_said_to_get_the_papers_model(monkeypatch):
    monkeypatch.setattr(reservoir, "_FOR_POPULATIONS", 1)
    monkeypatch.setattr(reservoir, "_MOST_ROWS", 4096)
    fit = torchgb.quantify(*shifted(SKEWED, rows=30_000)[0], by=np.arange(30_000) < 40, **QUICK)
    assert not fit.info["whole_score"] and "used as they are" in fit.notes[0]


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.slow("True")
def test_an_absent_class_reaches_zero_and_a_present_one_does_not(hard):
    shares, repeats, lowers = np.array([0.7, 0.3, 0]), 20, []
    for seed in range(repeats):
        new, old, labels = shifted(shares, seed=seed, gap=2.5)[0]
        scores = [a.argmax(1) if hard else a for a in (new, old)]
        lowers.append(torchgb.quantify(*scores, labels, **QUICK).summary().lower)
    present, _, absent = (np.array(lowers) == 0).sum(0)
    assert not present and absent >= binom.ppf(0.001, repeats, 0.95)
    assert torchgb.quantify(*scores, labels, whole_score=False, **QUICK).summary().lower.all()
