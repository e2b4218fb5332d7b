import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import norm

import torchgb
from torchgb.methods.discrete.hard_tasks import add_hardness
from torchgb.methods.discrete.held_out import Ballots


def rare_class(seed, each, hardness, tasks=1000):
    """A tenth of the tasks are of class 1, and each task's ease moves all its workers' logits."""
    rng = np.random.default_rng(seed)
    truth, task = 1 * (rng.random(tasks) < 0.1), np.arange(tasks).repeat(each)
    worker = rng.random((tasks, 30)).argsort(1)[:, :each].ravel()
    logits = rng.normal(1.5, 0.5, 30)[worker] + rng.normal(0, hardness, tasks)[task]
    label = 1 * (truth[task] == (rng.logistic(size=len(task)) < logits))
    return pd.DataFrame({"task": task, "worker": worker, "label": label}), truth.mean()


@pytest.mark.parametrize(("hardness", "widest"), [(0.0, 0.06), (0.8, 0.25)])
def test_five_votes_bound_a_rare_share_whether_or_not_tasks_are_hard(hardness, widest):
    rows = []
    for seed in range(20):
        votes, share = rare_class(seed, 5, hardness)
        table = torchgb.Fit.summary(torchgb.aggregate_labels(votes, seed=0))
        rows.append(table[["lower", "upper"]].to_numpy()[1] - share)
    lower, upper = np.transpose(rows)
    assert ((lower <= 0) & (upper >= 0)).sum() >= 16  # Of 95%, 0.3% of such samples fall short.
    assert np.median(upper - lower) < widest


def test_hard_tasks_are_not_counted_to_the_rare_class():
    votes, share = rare_class(0, 20, 1.2)
    fit = torchgb.aggregate_labels(votes, seed=0)
    majority = (votes.groupby("task").label.mean() >= 0.5).mean()
    assert abs(fit.summary()["mean"][1] - share) < (majority - share) / 3
    assert fit.info["hardness"] == pytest.approx(1.2, abs=0.2)


@pytest.mark.parametrize("labels", [[0, 1, 1, 2, 1], [0] * 9 + [1] * 3])
def test_a_tasks_chance_is_the_integral_over_its_ease_and_rival(labels):
    rng, count, hardness, rivalry = np.random.default_rng(0), len(labels), 0.9, 0.3
    matrices = rng.dirichlet(np.ones(4), (count, 4)) / 2 + np.eye(4) / 2
    at, eases = np.arange(count), np.linspace(-7, 7, 2001)
    masses = norm.pdf(eases, scale=hardness) / norm.pdf(eases, scale=hardness).sum()
    expected = np.zeros(4)
    for c in range(4):
        centres = [
            brentq(lambda a, p=p: expit(a + eases) @ masses - p, -9, 9) for p in matrices[:, c, c]
        ]
        right = expit(np.add.outer(eases, centres))[..., None]
        wrong = matrices[:, c] * (np.arange(4) != c)
        rivals, wrong = wrong.sum(0) / wrong.sum(), wrong / wrong.sum(1, keepdims=True)
        drawn = np.maximum(1 - np.exp(eases), 0)[:, None, None]
        mistakes = [wrong, *((1 - drawn) * wrong + drawn * rival for rival in np.eye(4))]
        for chance, own in zip([1 - rivalry, *rivalry * rivals], mistakes, strict=True):
            votes = (right * np.eye(4)[c] + (1 - right) * own)[:, at, labels]
            expected[c] += chance * masses @ votes.prod(1)

    chances = np.stack([matrices[at, :, labels], np.einsum("wkk->wk", matrices)], 2)
    found = np.log(chances[..., 0]).sum(0, keepdims=True)
    ballots = Ballots(0 * at, at, np.array(labels), np.ones(count))
    add_hardness(found, ballots, chances, matrices, hardness, rivalry)
    # Sixteen nodes leave out the eases beyond four sds, which the unlikeliest classes need.
    np.testing.assert_allclose(np.exp(found[0]), expected, rtol=0.1)


def test_thousands_of_votes_on_a_task_do_not_overflow():
    rng = np.random.default_rng(0)
    truth = np.arange(12) % 3
    votes = np.where(rng.random((12, 2000)) < 0.7, truth[:, None], rng.integers(3, size=(12, 2000)))
    fit = torchgb.aggregate_labels(votes, layout="wide", seed=0)
    assert fit.labels.tolist() == truth.tolist() and fit.draws["prevalence"].isfinite().all()


@pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
@pytest.mark.parametrize("hardness", [0.0, 1.5])
def test_the_plain_model_is_checked_for_hard_tasks_too(hardness):
    votes, _ = rare_class(0, 7, hardness, tasks=400)
    fit = torchgb.aggregate_labels(votes, prior=(5, 1), seed=0)
    assert fit.info["intervals_hold"] == (not hardness)
