import numpy as np
import pytest
import torch
from scipy.stats import binom

import torchgb
from scripts.simulations.quantification import PREVALENCES, simulate

TRUTH = np.array([0.5, 0.35, 0.15])
THREE = np.array([[0.7, 0.2, 0.1], [0.15, 0.7, 0.15], [0.1, 0.3, 0.6]])
QUICK = {"draws": 300, "warmup": 150, "chains": 2, "max_thin": 1, "seed": 0}


def test_hard_predictions_are_a_true_likelihood():
    unlabeled, labeled, labels = simulate()
    fit = torchgb.quantify(unlabeled.argmax(1), labeled.argmax(1), labels, **QUICK)
    assert fit.eta == pytest.approx(1)
    assert torchgb.quantify(labels, labels, labels, **QUICK).eta == pytest.approx(1)


def test_a_repeated_classifier_is_not_counted_twice():
    unlabeled, labeled, labels = simulate()
    once = torchgb.quantify(unlabeled, labeled, labels, **QUICK)
    twice = torchgb.quantify([unlabeled] * 2, [labeled] * 2, labels, **QUICK)
    assert twice.eta == pytest.approx(once.eta / 2, rel=0.03)


def theorem_4(data, fit):
    """J^-1 Omega J^-1 over all parameters, by autograd on the per-row losses."""
    unlabeled, labeled, labels = (torch.from_numpy(a) for a in data)
    beliefs = labels if labels.ndim == 2 else torch.eye(3).double()[labels]
    means = [fit.draws[name].mean((0, 1)).reshape(-1, 3) for name in fit.draws]
    theta = torch.cat(means)[:, :2].flatten()

    def loss(theta, a, b=None):
        rows = torch.cat([theta.view(-1, 2), 1 - theta.view(-1, 2).sum(1, keepdim=True)], 1)
        return -(a * ((rows[0] if b is None else b) @ rows[1:].view(-1, 3, 3)).log()).sum()

    def total(theta):
        known = torch.vmap(loss, (None, 1, 0))(theta, labeled, beliefs)
        return loss(theta, unlabeled.sum(1)) + known.sum()

    score = torch.func.grad(loss)
    scores = (
        torch.vmap(score, (None, 1))(theta, unlabeled),
        torch.vmap(score, (None, 1, 0))(theta, labeled, beliefs),
    )
    bread = torch.autograd.functional.hessian(total, theta).inverse()[:2]
    bread = torch.cat([bread, -bread.sum(0, keepdim=True)])
    return (bread @ sum(len(s) * s.T.cov() for s in scores) @ bread.T).diag().sqrt().numpy()


@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.parametrize("matrix", [THREE[None], np.stack([THREE, (THREE + np.eye(3)) / 2])])
@pytest.mark.slow("matrix1-True")
def test_sandwich_matches_the_theorem_and_the_calibrated_posterior(matrix, uncertain):
    data = simulate(TRUTH, matrix, unlabeled=8000, labeled=3000, uncertain=uncertain)
    fit = torchgb.quantify(*data, intervals="sandwich", draws=1000, seed=0)
    table, expected = fit.summary(), theorem_4(data, fit)
    # The expected and the observed Hessian differ by about 1 / sqrt(n).
    assert table.sd.to_numpy() == pytest.approx(expected, rel=2 / 3000**0.5)
    assert (table.upper - table["mean"]).tolist() == pytest.approx(1.96 * table.sd.to_numpy(), 1e-3)
    ratios = fit.summary(intervals="credible").sd.to_numpy() / expected
    assert ratios.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_default_intervals_cover_and_are_narrower_than_at_eta_1():
    truth, repeats, hits, narrower = PREVALENCES[1], 60, 0, 0
    for seed in range(repeats):
        data = simulate(truth, seed=seed)
        table, plain = (torchgb.quantify(*data, eta=e, **QUICK).summary() for e in ("calibrate", 1))
        hits += ((table.lower <= truth) & (truth <= table.upper)).to_numpy()
        narrower += (table.upper - table.lower).mean() < (plain.upper - plain.lower).mean()
    assert hits.min() >= binom.ppf(0.001, repeats, 0.95)
    assert narrower == repeats
