"""How the labelled rows were chosen, what rows share, and what more labels would bring."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import beta, binom

import torchgb
from tests.montecarlo import assert_moments, assert_same_distribution
from tests.prevalences import QUICK, SKEWED, holds, scored, shifted

rep = np.repeat
RANDOM = {0: 2100, 1: 2900}, rep([1, 0, 0, 1], [49, 21, 21, 9]), rep([1, 0], [70, 30])
FLAGGED = {0: 37000, 1: 13000}, rep([1, 0], 100), rep([1, 0, 1, 0], [69, 31, 3, 97])


def share(fit):
    return fit.draws["prevalence"][..., 1]


def test_a_random_sample_is_no_wider_than_its_labels_alone():
    fit = torchgb.quantify(*RANDOM, labeled_by="random", seed=0)
    found = fit.summary().loc[1]
    assert found["mean"] == pytest.approx(0.7, abs=0.005) and not fit.warnings
    assert 0.6 < found.lower < found.upper < 0.78


def test_a_random_sample_adds_its_labels_loss_to_the_papers():
    fit = torchgb.quantify({0: 42, 1: 58}, *RANDOM[1:], labeled_by="random", prior="flat", seed=0)
    rng = np.random.default_rng(0)
    p, hit, alarm = (rng.beta(a + 1, b + 1, 400_000) for a, b in [(70, 30), (49, 21), (9, 21)])
    weights = softmax(binom.logpmf(58, 100, p * hit + (1 - p) * alarm))
    assert_moments(share(fit), weights @ p, np.sqrt(weights @ p**2 - (weights @ p) ** 2))


def test_a_random_sample_with_useless_scores_gives_about_the_labels_own_interval():
    rng = np.random.default_rng(0)
    scores = rng.random(2000), rng.random(100)
    found = torchgb.quantify(*scores, RANDOM[2], labeled_by="random", seed=0).summary().loc[1]
    assert [found.lower, found.upper] == pytest.approx(beta(70.5, 30.5).interval(0.95), abs=0.025)


def test_labels_chosen_by_prediction_give_a_mixture_of_betas():
    fit = torchgb.quantify(*FLAGGED, labeled_by="prediction", seed=0)
    rng, shape = np.random.default_rng(1), (4, 5000)
    flagged = rng.beta(13000, 37000, shape)
    exact = flagged * rng.beta(69.5, 31.5, shape) + (1 - flagged) * rng.beta(3.5, 97.5, shape)
    assert_same_distribution(share(fit), exact)
    assert exact.mean() == pytest.approx(0.2, abs=0.005) and not fit.warnings
    assert fit.misclassification.loc[1, 1] == pytest.approx(0.88, abs=0.01)
    assert fit.model()["prevalence"].shape == (2,)


def test_weighted_labels_chosen_by_prediction_count_as_kishs_size():
    weights = np.tile([9.0, 1, 1, 1], 50)
    fit = torchgb.quantify(*FLAGGED, labeled_by="prediction", labeled_weights=weights, seed=0)
    rng, shape, chances = np.random.default_rng(1), (4, 5000), []
    for own, labels in zip(np.split(weights, 2), np.split(FLAGGED[2], 2), strict=True):
        size, mean = own.sum() ** 2 / (own**2).sum(), np.average(labels, weights=own)
        chances.append(rng.beta(size * mean + 0.5, size * (1 - mean) + 0.5, shape))
    flagged = rng.beta(13000, 37000, shape)
    assert_same_distribution(share(fit), flagged * chances[0] + (1 - flagged) * chances[1])


@pytest.mark.parametrize("chosen", ["the surest", "the least sure", "only flagged"])
def test_labels_chosen_by_their_score_leave_the_rest_open(chosen):
    (scores, _, _), hidden = shifted(np.array([0.8, 0.2]), rows=4000, gap=1.2)
    order = np.argsort(scores[:, 1])
    middle = np.searchsorted(scores[order, 1], 0.5)
    known = {
        "the surest": np.r_[order[:100], order[-100:]],
        "the least sure": order[middle - 100 : middle + 100],
        "only flagged": order[middle::8],
    }[chosen]
    fit = torchgb.quantify(scores, scores[known], hidden[known], labeled_by="prediction", **QUICK)
    assert holds(fit, [0.8, 0.2]).all() and "No labelled row has the prediction" in fit.warnings[0]


def test_labels_spread_evenly_over_the_scores_are_weighted_back():
    (scores, _, _), hidden = shifted(np.array([0.9, 0.1]), rows=40_000, gap=1.5)
    band = (scores[:, 1] * 10).astype(int)
    known = np.concatenate([np.flatnonzero(band == b)[:150] for b in range(10)])
    fit = torchgb.quantify(scores, scores[known], hidden[known], labeled_by="prediction", **QUICK)
    assert fit.summary().loc[1, "mean"] == pytest.approx(0.1, abs=0.02) and not fit.warnings


def test_two_models_under_one_judge_get_a_difference_from_labels_chosen_by_prediction():
    rng, by = np.random.default_rng(0), np.arange(8000) % 2
    hidden = (rng.random(8000) < np.where(by, 0.35, 0.15)).astype(int)
    said = np.where(rng.random(8000) < 0.85, hidden, 1 - hidden)
    known = np.concatenate([np.flatnonzero(said == j)[:300] for j in (0, 1)])
    fit = torchgb.quantify(
        said, said[known], hidden[known], by=by, labeled_by="prediction", **QUICK
    )
    found = fit.difference(1, 0).loc[1]
    assert abs(found["mean"] - 0.2) < 3 * found.sd < 0.07


def test_a_design_that_the_rows_belie_is_named():
    with pytest.raises(torchgb.InputError, match=r"labeled_by='prediction'.*labeled_by='class'"):
        torchgb.quantify(*FLAGGED, **QUICK)
    wasted = torchgb.quantify(*RANDOM, **QUICK)
    wrong = torchgb.quantify(*FLAGGED, labeled_by="class", **QUICK)
    assert "labeled_by='random'" in wasted.notes[0] and not wasted.warnings
    assert "labeled_by='prediction'" in wrong.warnings[0]
    moved = torchgb.quantify({0: 4100, 1: 900}, *RANDOM[1:], labeled_by="random", **QUICK)
    assert "not look like a random sample" in moved.warnings[0]
    balanced = torchgb.quantify(*shifted(SKEWED)[0], **QUICK)
    assert not balanced.notes and not balanced.warnings


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (RANDOM, {"labeled_by": "chance"}, "labeled_by must be one of"),
        (RANDOM, {"whole_score": "no"}, "True or False"),
        (RANDOM[:1], {"labeled_by": "random"}, "Give some"),
        (RANDOM, {"labeled_by": "random", "structure": "equicorrelated"}, "this 'structure'"),
        (RANDOM, {"labeled_by": "prediction", "matrix_prior": 2}, "this 'matrix_prior'"),
        (([RANDOM[1]] * 2, [RANDOM[1]] * 2, RANDOM[2]), {"labeled_by": "prediction"}, "only the"),
        ((RANDOM[1],), {"clusters": np.zeros(100)}, "one cluster"),
    ],
)
def test_what_cannot_be_done_is_refused(data, options, message):
    with pytest.raises(torchgb.InputError, match=message):
        torchgb.quantify(*data, **QUICK | options)


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("labeled_by", ["class", "random", "prediction"])
def test_copies_in_a_cluster_count_once(hard, labeled_by):
    rng = np.random.default_rng(0)
    hidden = rng.choice(3, 900, p=[0.5, 0.3, 0.2])
    scores = scored(hidden, rng)
    table = pd.DataFrame({"said": scores.argmax(1)} if hard else scores)
    table = table.assign(
        prompt=[f"p{i}" for i in range(900)], truth=np.where(table.index < 300, hidden, np.nan)
    )
    options = {"labels": "truth", "labeled_by": labeled_by, "draws": 1000, "seed": 0}
    once = torchgb.quantify(table.drop(columns="prompt"), **options).summary()
    fit = torchgb.quantify(pd.concat([table] * 4, ignore_index=True), clusters="prompt", **options)
    assert list(fit.info["design_effects"].values()) == pytest.approx([4, 4], rel=0.05)
    assert fit.summary().sd.to_numpy() == pytest.approx(once.sd.to_numpy(), rel=0.12)


def test_clusters_count_within_and_across_populations_and_chunks():
    rng = np.random.default_rng(0)
    said = np.tile(rng.integers(2, size=20_000), 6)  # More rows than are kept.
    table = pd.DataFrame({"said": said, "site": np.tile(np.arange(20_000), 6)})
    chunks = (table[start : start + 7000] for start in range(0, len(table), 7000))
    one = torchgb.quantify(chunks, clusters="site", **QUICK)
    assert one.info["design_effects"]["unlabeled"] == pytest.approx(6, rel=0.05)
    options = {"matrix": np.eye(2), "draws": 2000, "seed": 0}
    fit = torchgb.quantify(table, clusters="site", by=table.index // 60_000, **options)
    assert fit.sizes.rows.tolist() == pytest.approx([20_000] * 2, rel=0.01)
    assert fit.summary("overall").sd[0] == pytest.approx(0.5 / 20_000**0.5, rel=0.05)


def test_few_clusters_widen_the_intervals_and_are_named():
    site = np.arange(4000) // 1000
    said = (np.arange(4000) % 1000 < np.array([200, 300, 400, 500])[site]).astype(int)
    fit = torchgb.quantify(said, clusters=site, matrix=np.eye(2), prior=0.001, draws=4000, seed=0)
    margin = 3.182 * np.std([0.2, 0.3, 0.4, 0.5], ddof=1) / 2  # Student's, for the four means.
    assert 1.96 * fit.summary().sd[1] == pytest.approx(margin, rel=0.05)
    assert "only 4 clusters" in fit.warnings[0]


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("labeled_by", ["class", "random", "prediction"])
def test_a_plan_foresees_the_widths(hard, labeled_by, tmp_path):
    rng = np.random.default_rng(0)
    hidden = rng.choice(2, 30_000, p=[0.75, 0.25])
    scores = scored(hidden, rng, 2, gap=1.5)
    group = {"class": hidden, "random": 0 * hidden, "prediction": scores.argmax(1)}[labeled_by]
    scores = scores.argmax(1) if hard else scores

    def fit(sizes):
        sizes = [sum(sizes)] if labeled_by == "random" else sizes
        at = np.concatenate([np.flatnonzero(group[:9000] == g)[:n] for g, n in enumerate(sizes)])
        options = {"labeled_by": labeled_by, "draws": 1000, "seed": 0}
        return torchgb.quantify(scores[9000:], scores[at], hidden[at], **options)

    fit([190, 190]).save(tmp_path / "fit")
    widths, labels = torchgb.load(tmp_path / "fit").plan(800)
    after = fit((labels + 190).tolist()).summary()
    assert labels.sum() == 800
    assert widths.planned.tolist() == pytest.approx((after.upper - after.lower).tolist(), rel=0.2)
    assert (widths.planned < 0.7 * widths.now).all()


def test_a_plan_follows_neymans_allocation():
    fit = torchgb.quantify(*FLAGGED, labeled_by="prediction", **QUICK)
    sds = np.array([0.74 * np.sqrt(3.5 * 97.5), 0.26 * np.sqrt(69.5 * 31.5)])
    labels = fit.plan(1000).labels
    assert labels.index.name == "prediction"
    assert (labels + 102).tolist() == pytest.approx(1204 * sds / sds.sum(), abs=3)
    with pytest.raises(torchgb.InputError, match="needs a fit to labelled rows"):
        torchgb.quantify(FLAGGED[0], **QUICK).plan(10)


def unlike_errors():
    """Two models with half their rows in each class, where the sensitivity is 0.85 and 0.65."""
    cells = pd.DataFrame(np.ndindex(2, 2, 2), columns=["model", "truth", "said"])
    counts = np.array([90, 10, 15, 85, 90, 10, 35, 65])
    unlabeled, labeled = (cells.loc[cells.index.repeat(n * counts)] for n in (30, 3))
    return unlabeled.drop(columns="truth"), labeled.reset_index(drop=True)


def test_populations_with_labels_by_class_get_their_own_rogan_gladen_correction():
    fit = torchgb.quantify(*unlike_errors(), "truth", by="model", seed=0)
    found, sensitivity = fit.difference(1, 0).loc[1], np.array([0.85, 0.65])
    said, errors = (sensitivity + 0.1) / 2, sensitivity * (1 - sensitivity) + 0.09
    sd = np.sqrt(((said * (1 - said) / 6000 + errors / 4 / 300) / (sensitivity - 0.1) ** 2).sum())
    assert abs(found["mean"]) < 0.5 * sd and found.sd == pytest.approx(sd, rel=0.1)
    assert fit.summary("overall")["mean"][1] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("design", ["class", "random", "prediction"])
def test_counts_and_a_number_for_eta_give_populations_their_own_errors_as_rows_do(design):
    unlabeled, labeled = unlike_errors()
    counted = unlabeled.value_counts().reset_index()
    rows, counts, whole, quarter = (
        torchgb.quantify(table, labeled, "truth", by="model", labeled_by=design, seed=0, **options)
        .difference(1, 0)
        .loc[1]
        for table, options in [
            (unlabeled, {"draws": 1000}),
            (counted, {"draws": 1000, "counts": "count"}),
            (unlabeled, {"draws": 1000, "eta": 1}),
            (unlabeled, {"draws": 1000, "eta": 0.25}),
        ]
    )
    for found in (rows, counts, whole):  # With one matrix the difference is 0.15.
        assert abs(found["mean"]) < 0.5 * rows.sd and found.sd == pytest.approx(rows.sd, rel=0.1)
    assert quarter.sd == pytest.approx(2 * rows.sd, rel=0.2)


def test_a_populations_own_matrix_keeps_the_zeros():
    unlabeled, labeled = unlike_errors()
    labeled = labeled[labeled.said <= labeled.truth]
    fit = torchgb.quantify(unlabeled, labeled, "truth", by="model", zeros=[(0, 1)], seed=0)
    said, sensitivity = unlabeled.groupby("model").said.mean(), np.array([0.85, 0.65])
    found = fit.draws["prevalence"][..., 1].flatten(0, 1)
    assert ((found.mean(0).numpy() - said / sensitivity).abs() < 0.5 * found.std(0).numpy()).all()


def test_uncertain_labels_from_several_populations_are_refused_with_both_readings():
    unlabeled, labeled = unlike_errors()
    beliefs, labeled = np.eye(2)[labeled.truth] * 0.98 + 0.01, labeled.drop(columns="truth")
    options = {"by": "model", "classes": [0, 1], "seed": 0}
    with pytest.raises(torchgb.InputError, match=r"covariates.*To have them share one"):
        torchgb.quantify(unlabeled, labeled, beliefs, **options)
    own = torchgb.quantify(unlabeled, labeled, beliefs, covariates="model", **options)
    shared = torchgb.quantify(unlabeled, labeled[["said"]], beliefs, **options)
    own, shared = (fit.difference(1, 0).loc[1] for fit in (own, shared))
    assert own.lower < 0 < own.upper and shared["mean"] == pytest.approx(-0.1 / 0.65, abs=0.02)
