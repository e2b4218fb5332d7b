import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression

import torchgb
from scripts.simulations.binned import simulate
from torchgb.methods.binned.solver.design import moments
from torchgb.methods.binned.solver.fused import FusedProblem
from torchgb.methods.binned.solver.problem import Problem, TrainingRows
from torchgb.methods.binned.solver.proximal import solve


@pytest.fixture(scope="module")
def reference(data_dir):
    read = lambda name: pd.read_csv(data_dir / "binned" / f"{name}.csv")  # noqa: E731
    return read("label_map"), *((read(n), "label", "dataset") for n in ("train", "validation"))


@pytest.mark.parametrize(
    ("rho", "lam", "objective", "features", "loss"),
    [
        (1.14102589, 0.06044353905, 1.726794397, 11, 1.25010),
        (1.14102589, 0.01302216573, 0.963315272, 37, 0.72703),
        (0.00114102589, 0.06022673331, 1.688146233, 12, 1.29685),
        (0.00114102589, 0.01297545635, 0.939842446, 38, 0.72248),
    ],
)
def test_the_authors_solutions(reference, rho, lam, objective, features, loss):
    label_map, train, validation = reference
    fitted = torchgb.BinnedClassifier(label_map, lam=lam, rho=rho).fit(*train)
    assert fitted.objective_ == pytest.approx(objective, abs=1e-6)
    assert fitted.coef_.any(0).sum() == features
    assert fitted.evaluate(*validation)["loss"] == pytest.approx(loss, abs=1e-3)
    assert fitted.kkt(*train) == pytest.approx(fitted.kkt_, rel=1e-6) and fitted.kkt_ < 1e-3 * lam
    assert fitted.kkt(*validation) > 0.01


def test_the_authors_grids(reference):
    label_map, train, validation = reference
    fitted = torchgb.BinnedClassifier(label_map).fit(*train, validation=validation)
    assert fitted.rho_max_ == pytest.approx(11.41026, abs=1e-5)
    assert fitted.path_["lam"][0] == pytest.approx(0.191165, abs=1e-6)
    assert fitted.result_.info["validation_loss"] == pytest.approx(0.7118, abs=1e-3)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_fine_labels_give_multinomial_regression(form):
    rng = np.random.default_rng(0)
    x = rng.exponential(size=(600, 5)) * (rng.random((600, 5)) < 0.6) * [1, 10, 0.1, 1, 1]
    y = (x / x.std(0) @ rng.normal(size=(5, 4)) / 2 + rng.gumbel(size=(600, 4))).argmax(1)
    other = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(x, y)
    fitted = torchgb.BinnedClassifier(lam=0).fit(form(x), y)
    np.testing.assert_allclose(fitted.predict_proba(x), other.predict_proba(x), atol=1e-5)
    np.testing.assert_allclose(fitted.coef_, other.coef_ - other.coef_.mean(0), atol=1e-4)


def test_two_types_give_the_lasso():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 12))
    x, y = (x - x.mean(0)) / x.std(0), x[:, 0] - x[:, 1] / 2 + rng.logistic(size=300) > 0.5
    # A row (-b, b) / 2 has the norm |b| / sqrt(2).
    options = {"l1_ratio": 1, "solver": "saga", "tol": 1e-10, "max_iter": 5000, "random_state": 0}
    if LogisticRegression().get_params().get("penalty") == "l2":  # Older versions need telling.
        options["penalty"] = "elasticnet"
    other = LogisticRegression(C=2**0.5 / (300 * 0.04), **options).fit(x, y)
    slopes = np.diff(torchgb.BinnedClassifier(lam=0.04).fit(x, y).coef_, axis=0)
    np.testing.assert_allclose(slopes, other.coef_, atol=1e-3)
    assert ((slopes == 0) == (other.coef_ == 0)).all() and 0 < (slopes == 0).sum() < 12


@given(st.integers(1, 1200), st.integers(1, 8), st.integers(2, 35), st.integers(0, 99))
def test_each_form_of_the_loss_matches_autograd(count, width, types, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(2, 3, (count, width)) * (rng.random((count, width)) < 0.5)
    terms, allowed = np.c_[np.ones(count), rng.random(count)], rng.random((count, types)) < 0.4
    allowed[np.arange(count), rng.integers(types, size=count)] = True
    np.testing.assert_allclose(moments(sparse.csr_matrix(x)), (x.mean(0), x.std(0)), atol=1e-12)
    rows = TrainingRows(
        x, np.stack(moments(x)), terms, allowed, np.full(count, 1 / count), np.eye(types)
    )
    picked = torch.from_numpy(np.flatnonzero(rng.random(width) < 0.7))
    standard = (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1)
    design = torch.tensor(np.c_[terms, standard[:, picked.tolist()]])
    before, weights = torch.tensor(rng.normal(size=(2, design.shape[1], types)))
    weights[-1] = 0

    def loss(at):
        return -((design @ at).softmax(1) * torch.tensor(allowed)).sum(1).log().mean()

    ahead = weights + 0.3 * (weights - before)
    expected = loss(weights), loss(ahead), torch.func.grad(loss)(ahead)
    thin = rows._replace(x=sparse.csr_matrix(x))
    for form, own in itertools.product([FusedProblem, Problem], [rows, thin]):
        problem = form(own, design).pick(picked)
        found = problem.at(weights, problem.at(before).logits, design.new_tensor(0.3))
        torch.testing.assert_close(tuple(found[1:]), expected)
        torch.testing.assert_close(problem.loss(weights), expected[0])


@pytest.mark.parametrize("batch", ["dataset", "shared"])
def test_batch_covariates_reach_a_minimum_of_the_stated_objective(batch):
    rng = np.random.default_rng(0)
    data = simulate(rng, 60, 10)
    (x, y, dataset), z = data.train, rng.normal(1, 1, (360, 2))
    fitted = torchgb.BinnedClassifier(data.label_map, batch=batch, lam=0.03, rho=0.01)
    weights = fitted.fit(x, y, dataset, covariates=z).result_._tensors["weights"].numpy()
    blocks = [z * (dataset == name)[:, None] for name in np.unique(dataset)]
    design = np.column_stack([np.ones(360), *(blocks if batch == "dataset" else [z])])
    design = np.c_[design, (x - x.mean(0)) / x.std(0)]
    allowed = np.array([[t.startswith(label) for t in fitted.classes_] for label in y])

    def objective(w):
        loss = -np.log((special.softmax(design @ w, 1) * allowed).sum(1)).mean()
        return loss + 0.03 * np.linalg.norm(w[-10:], axis=1).sum() + 0.005 * (w[1:-10] ** 2).sum()

    assert objective(weights) == pytest.approx(fitted.objective_, abs=1e-10)
    for move in rng.normal(0, 0.01, (20, *weights.shape)):
        assert objective(weights + move * (weights != 0)) > fitted.objective_
    np.testing.assert_allclose(weights.sum(1), 0, atol=1e-9)


def test_sparse_and_dense_agree_and_threads_change_nothing():
    data = simulate(np.random.default_rng(0), 200, 20)
    x, threads = data.train.x.clip(min=0), torch.get_num_threads()

    def fitted(features):
        classifier = torchgb.BinnedClassifier(data.label_map, n_lam=9, n_rho=2)
        with torch.device("meta"):
            return classifier.fit(features, *data.train[1:]).predict_proba(features)

    dense = fitted(x)
    np.testing.assert_allclose(fitted(sparse.csc_matrix(x)), dense, atol=0.01)
    try:
        torch.set_num_threads(threads % 2 + 1)
        np.testing.assert_array_equal(fitted(x), dense)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("error", [1e-7, 1e-6, 1e-4])
def test_a_loss_that_was_rounded_down_does_not_stall_the_descent(error):
    class Rounded(Problem):
        def at(self, *arguments):
            point = super().at(*arguments)
            return point._replace(ahead=point.ahead - error)

    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 3))
    allowed = np.eye(3, dtype=bool)[(20 * x + rng.gumbel(size=x.shape)).argmax(1)]
    rows = TrainingRows(
        x, np.stack(moments(x)), x[:, :1] ** 0, allowed, np.full(200, 0.005), np.eye(3)
    )
    start = torch.zeros(4, 3)
    assert solve(Rounded(rows, start), 0.01, 0, start, 1.0, 3e-6, 300).violation <= 3e-6


def test_the_descent_as_a_gpu_runs_it_finds_the_same(monkeypatch):
    data = simulate(np.random.default_rng(0), 200, 20)
    classifier = torchgb.BinnedClassifier(data.label_map, lam=0.01, rho=0.1)
    expected = classifier.fit(*data.train).objective_
    monkeypatch.setattr("torchgb.methods.binned.solver.proximal._number", lambda value: value)
    assert classifier.fit(*data.train).objective_ == pytest.approx(expected, abs=1e-6)
    assert classifier.result_.converged


def test_too_few_iterations_are_reported():
    data = simulate(np.random.default_rng(0), 200, 10)
    with pytest.warns(torchgb.ConvergenceWarning, match="max_iter"):
        fitted = torchgb.BinnedClassifier(data.label_map, lam=1e-3, rho=1, max_iter=2)
        assert not fitted.fit(*data.train).result_.converged


def test_cuda_agrees(cuda):
    data = simulate(np.random.default_rng(0), 100, 20)
    found = [
        torchgb.BinnedClassifier(data.label_map, lam=0.01, rho=0.1, device=device).fit(*data.train)
        for device in ("cpu", cuda)
    ]
    assert found[0].objective_ == pytest.approx(found[1].objective_, abs=1e-6)
