"""The five methods and the regressions on a real or pretend GPU."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

import torchgb
from tests import runs
from tests.devices.common import GPU, assert_usable, counted, never_waiting, on_gpu

pytestmark = [
    pytest.mark.usefixtures("cuda"),
    pytest.mark.filterwarnings("ignore::torchgb.FitWarning"),
]
SHARES, TRUTH, FEATURES = on_gpu(runs.SHARES, runs.TRUTH, runs.FEATURES)
NEW, KNOWN, LABELS = SHARES[60:], SHARES[:60], TRUTH[:60]
SHORT = runs.SHORT | {"seed": 0}
MATRIX = 0.1 + 0.7 * torch.eye(3, device=GPU)


def test_quantify_sums_on_the_gpu_and_samples_on_the_cpu(tmp_path):
    with counted() as count:
        fit = torchgb.quantify(NEW, KNOWN, LABELS, **SHORT)
    assert fit.info["backend"] == "numba" and 0 < count.operations < 1000
    expected = torchgb.quantify(NEW.cpu(), KNOWN.cpu(), LABELS.cpu(), **SHORT)
    assert_close(fit.draws, expected.draws, check_device=False)
    assert_usable(fit, tmp_path, plot=True)
    assert fit.model()["prevalence"].device == GPU
    estimate = fit.draws["prevalence"].mean((0, 1))
    assert 0 < torchgb.naa(estimate, NEW.mean(0)) <= 1 and torchgb.ccnaa(estimate, NEW.mean(0)) <= 1


def test_a_quantification_that_began_on_the_gpu_goes_on_there(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("torchgb.methods.quantification.options.SMALL", 0)
        fit = torchgb.quantify(NEW, KNOWN, LABELS, checkpoint=tmp_path / "run", **SHORT)
    again = torchgb.quantify(NEW, KNOWN, LABELS, checkpoint=tmp_path / "run", **SHORT)
    assert again.info["backend"] == "torch"
    assert_close(again.draws, fit.draws)


QUANTIFY = {
    "weights": {"weights": NEW[:, 0] + 1, "labeled_weights": KNOWN[:, 0] + 1},
    "populations": {"by": TRUTH[60:] % 2, "pooling": True},
    "priors": {
        "matrix_prior": torchgb.Shrinkage(MATRIX, 5.0),
        "prior": 3 * MATRIX[0],
        "whole_score": False,
    },
    "eta": {"eta": MATRIX[0, 0], "bins": 2},
    "clusters": {"clusters": TRUTH[60:], "labeled_clusters": LABELS, "labeled_by": "random"},
    "by prediction": {"labeled_by": "prediction"},
    "the paper": {"whole_score": False},
    "coarsened": {"method": "coarsened"},
    "covariates": {
        "covariates": FEATURES[60:, :1].sign(),
        "labeled_covariates": FEATURES[:60, :1].sign(),
    },
    "hard": {"unlabeled": NEW.argmax(1), "labeled": KNOWN.argmax(1)},
    "half": {"unlabeled": NEW.bfloat16(), "labeled": KNOWN.bfloat16()},
    "ensemble": {"unlabeled": {"a": NEW, "b": NEW.roll(1, 0)}, "labeled": {"a": KNOWN, "b": KNOWN}},
    "batches": {"unlabeled": iter(NEW.split(50))},
    "matrix": {"labeled": None, "labels": None, "matrix": MATRIX, "whole_score": False},
}


@pytest.mark.parametrize("name", QUANTIFY)
def test_quantify_takes_every_input_from_the_gpu(name, tmp_path):
    given = {"unlabeled": NEW, "labeled": KNOWN, "labels": LABELS} | QUANTIFY[name]
    assert_usable(torchgb.quantify(**given, **SHORT), tmp_path)


def test_the_monitor_never_waits_and_compositions_predict(tmp_path):
    monitor, other = (torchgb.PrevalenceMonitor(3, **SHORT) for _ in "ab")
    monitor.update(KNOWN, LABELS)
    with never_waiting():
        monitor.update(NEW, weights=NEW[:, 0] + 1)
    other.load_state_dict({name: value.cpu() for name, value in monitor.state_dict().items()})
    other.update(NEW)
    other.merge(monitor)
    assert_usable(other.compute(), tmp_path)
    fit = torchgb.regress_compositions(KNOWN, KNOWN.roll(1, 1), **SHORT)
    assert_usable(fit, tmp_path)
    assert len(fit.predict(NEW)) == 180 and fit.predict_intervals(NEW) is not None


def test_votes(tmp_path):
    fit = torchgb.aggregate_labels(*on_gpu(runs.VOTES.to_numpy()), steps=3, gold={0: 0})
    assert_usable(fit, tmp_path, plot=True)
    assert len(fit.labels) == len(fit.probabilities) == 20 and len(fit.workers) == 5


def test_pca_fills_gaps_there(tmp_path):
    [table] = on_gpu(runs.TABLE[:60, :5])
    table = table.masked_fill(table > 2, torch.nan)
    assert_usable(torchgb.pca(table, missing="impute", draws=10, replicates=40), tmp_path)


def test_pca(tmp_path):
    [table], groups = on_gpu(runs.TABLE[:60, :5]), torch.arange(60, device=GPU) // 2
    options = {"draws": 10, "replicates": 40, "clusters": groups, "weights": 1 + 0 * groups}
    fit = torchgb.pca(table, response=table.sum(1), **options)
    assert_usable(fit, tmp_path, plot=True)
    assert_close(fit.scores(table), fit.scores(table.cpu().numpy()))
    assert len(fit.score_intervals(table)) and len(fit.predict(table)) == 60


@pytest.mark.parametrize("backend", [None, "torch"])
def test_regressions(backend, tmp_path):
    x, y = on_gpu(runs.X, runs.Y)
    options = {"family": "poisson", "offset": 0 * y, "draws": 20, "backend": backend}
    fit = torchgb.glm(
        x,
        y.abs().round(),
        TRUTH[:90],
        clusters=TRUTH[:90] + 3 * (torch.arange(90, device=GPU) // 6),
        **options,
    )
    assert_usable(fit, tmp_path)
    assert len(fit.predict(x, TRUTH[:90], offset=0 * y)) == 90
    table = pd.DataFrame({"x": runs.X[:, 0], "y": runs.Y.abs(), "ended": runs.X[:, 1] > -1})
    for own in ({"loss": "quantile"}, {"loss": "cox", "event": "ended"}):
        fit = torchgb.regress("y ~ x", table, device=GPU, method="laplace", backend=backend, **own)
        assert_usable(fit, tmp_path)
        assert len(fit.predict(table)) == 90


@pytest.mark.parametrize("dense", [True, False])
def test_the_binned_classifier(dense, tmp_path):
    x = FEATURES if dense else sparse.csr_matrix(runs.FEATURES)
    options = {"n_lam": 2, "n_rho": 1, "max_iter": 20, "device": None if dense else GPU}
    classifier = torchgb.BinnedClassifier(**options).fit(x, TRUTH)
    assert classifier.module_.weight.device == GPU and classifier.kkt(x, TRUTH) < 1
    truth = torch.eye(3, device=GPU)[TRUTH]
    assert classifier.score(x, TRUTH) == pytest.approx(
        1 - classifier.evaluate(x, TRUTH, truth=truth)["error"]
    )
    assert (
        len(classifier.predict_conditional(x, TRUTH)) == 240 and classifier.annotate(x).plot().axes
    )
    assert len(classifier.selected_genes()) and len(classifier.predict_coarse(x, None)) == 240
    classifier.save(tmp_path / "classifier")
    loaded = torchgb.load(tmp_path / "classifier", device=GPU)
    assert (np.asarray(loaded.predict(x)) == np.asarray(classifier.predict(x))).all()
    posterior = classifier.posterior(x, TRUTH, method="laplace")
    assert len(classifier.predict_proba(x, posterior=posterior)) == 240


@pytest.mark.parametrize("options", [{}, {"error_covariance": torch.eye(2, device=GPU) / 4}])
def test_deconvolution(options, tmp_path):
    [w] = on_gpu(runs.RECALLS)
    fit = torchgb.deconvolve(w, components=2, error_components=2, **SHORT | options)
    assert_usable(fit, tmp_path, plot=True)
    assert fit.log_prob(w[0]).isfinite().all() and fit.distribution().sample().device == GPU
    assert len(fit.cdf(w[0])) == 2 and len(fit.sample(3)) == 3 and len(fit.denoised) == 30
    assert len(fit.quantiles()) and len(fit.density_intervals(w[0]))
