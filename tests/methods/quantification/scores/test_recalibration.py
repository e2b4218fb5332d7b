import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax, softmax

from tests.montecarlo import assert_moments
from tests.prevalences import THREE, scored
from torchgb.methods.quantification.scores.matrices import matrices_given
from torchgb.methods.quantification.scores.recalibration import Basis, recalibrate


@given(
    classes=st.integers(2, 4),
    classifiers=st.integers(1, 2),
    named=st.booleans(),
    labels=st.sampled_from([1, 1000]),
    seed=st.integers(0, 99),
)
def test_the_logits_and_their_derivatives_are_right(classes, classifiers, named, labels, seed):
    rng = np.random.default_rng(seed)
    scores = rng.dirichlet(np.full(classes, 0.1), (12, classifiers))
    scores[0, 0] = np.eye(classes)[0]
    basis = Basis.of(scores, classes, rng.permutation(classes) if named else None, labels)
    features, weights = basis.features(scores), rng.random(12)
    size = len(basis.prior(features.shared.shape[1])[0])
    theta = 0.3 * rng.standard_normal(size)
    assert basis.logits(scores, theta) == pytest.approx(features.logits(theta), abs=1e-9)

    design = torch.from_numpy(np.stack([features.logits(unit) for unit in np.eye(size)], -1))
    at, w, chances = torch.tensor(theta), torch.tensor(weights), softmax(features.logits(theta), 1)
    hessian = torch.func.hessian(lambda t: w @ (design @ t).logsumexp(1))(at)
    jacobian = torch.func.jacrev(lambda t: w @ (design @ t).softmax(1))(at)
    assert features.information(chances, weights) == pytest.approx(hessian.numpy(), abs=1e-9)
    assert features.response(chances, weights) == pytest.approx(jacobian.numpy(), abs=1e-9)


def fitted(scores, labels):
    basis, size = Basis.of(scores, 3, np.arange(3), len(labels)), len(labels)
    return basis, recalibrate(basis.features(scores), basis, labels, np.ones(size), np.arange(size))


@pytest.mark.parametrize("sharpness", [0.3, 1, 5])
def test_it_undoes_a_temperature_and_a_bias_whatever_the_labels_shares(sharpness):
    rng = np.random.default_rng(0)
    labels, fresh = rng.choice(3, 2000, p=[0.7, 0.2, 0.1]), np.arange(6000) % 3
    right = [scored(truth, rng, gap=1.5) for truth in (labels, fresh)]
    old, new = (softmax(sharpness * np.log(a) + [1, 0, -1], 1)[:, None] for a in right)
    basis, found = fitted(old, labels)
    logs = log_softmax(basis.logits(new, found.theta), 1)
    assert (right[1] * (np.log(right[1]) - logs)).sum(1).mean() < 0.02


def test_held_out_rows_do_not_see_their_own_labels():
    """Scores that say nothing seem to, for the rows that were fitted."""
    inside, outside = [], []
    for seed in range(30):
        rng, labels = np.random.default_rng(seed), np.arange(60) % 3
        scores = rng.dirichlet(np.full(3, 0.3), (60, 4))
        basis, found = fitted(scores, labels)
        inside.append(softmax(basis.logits(scores, found.theta), 1)[range(60), labels].mean())
        outside.append(softmax(found.held_out, 1)[range(60), labels].mean())
    error = np.std(outside) / 30**0.5
    assert np.mean(inside) > 1 / 3 + 9 * error
    assert np.mean(outside) == pytest.approx(1 / 3, abs=4.5 * error)


def test_a_tilted_matrix_is_one_conditioned_on_the_unlabelled_mean():
    rng, p, rows = np.random.default_rng(0), np.array([0.5, 0.3, 0.2]), 3000
    mean = p @ THREE + [0.01, -0.015, 0.005]
    free = np.stack([rng.dirichlet(alpha, 400_000) for alpha in 400 * THREE], 1)
    noise = (np.diag(p @ THREE) - (p * THREE.T) @ THREE)[:2, :2] / rows
    gaps = (p @ free - mean)[:, :2]
    weights = softmax(-((gaps @ np.linalg.inv(noise)) * gaps).sum(1) / 2)
    first, second = (np.tensordot(weights, free**power, 1) for power in (1, 2))
    drawn = matrices_given(np.tile(p, (2000, 1)), 400 * THREE, mean, rows, rng)
    assert_moments(drawn.reshape(4, -1, 3, 3), first, np.sqrt(second - first**2))
