"""What holds for every method, on data that Hypothesis seeds.

Each function takes a `Variant` of its data, and returns a fit and what to compare by name: draws
(chains, draws), or plain numbers.
"""

import random
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import sklearn.mixture  # noqa: F401  Importing it can load rich, which draws from `random`.
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgb
from tests import runs
from tests.montecarlo import SIGMAS, moments

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
NAMES = np.array(["a", "b", "c"])


@dataclass(frozen=True)
class Variant:
    seed: int
    permuted: bool = False
    dtype: type = np.float64

    def rows(self, rng, count=150):
        """Return classes, and a table in which each class raises its own column."""
        truth = rng.permutation(np.arange(count) % 5 % 3)
        return truth, rng.normal(size=(count, 3)) + 2.5 * np.eye(3)[truth]

    def order(self, count):
        return np.random.default_rng(count).permutation(count) if self.permuted else range(count)

    def table(self, values, **more):
        """Name the columns, and shuffle them and the rows if this variant does."""
        table = pd.DataFrame(values.astype(self.dtype), columns=NAMES)
        columns = NAMES[[2, 0, 1]] if self.permuted else NAMES
        return table[columns].assign(**more).iloc[self.order(len(table))]

    def named(self, codes):
        """Return class names whose sorted order this variant changes, and the way back."""
        names = np.array(["y", "z", "x"]) if self.permuted else NAMES
        return names[codes], dict(zip(names, NAMES, strict=True))


def by_name(fit, variable, axis):
    draws = fit.draws[variable].movedim(2, 0)
    return dict(zip(fit._labels[axis], draws.reshape(*draws.shape[:3], -1)[..., 0], strict=True))


def softmax(scores):
    return torch.from_numpy(scores).softmax(1).numpy()


def quantify(v, rng):
    (_, new), (truth, old) = v.rows(rng), v.rows(rng)
    tables = v.table(softmax(new)), v.table(softmax(old), truth=NAMES[truth])
    fit = torchgb.quantify(*tables, "truth", draws=500, warmup=200, seed=v.seed)
    return fit, by_name(fit, "prevalence", "class")


def compositions(v, rng):
    _, x = v.rows(rng, 60)
    tables = v.table(softmax(x)), v.table(softmax(x + rng.normal(size=x.shape)))
    fit = torchgb.regress_compositions(*tables, draws=300, warmup=200, seed=v.seed)
    first = fit._labels["y"].index("a")
    return fit, {
        n: fit.draws["coefficient"][..., at, first] for at, n in enumerate(fit._labels["x"])
    }


def pca(v, rng):
    x = v.rows(rng)[1] @ np.array([[3, 1, 1], [0, 1, 0.5], [0, 0, 0.3]])
    fit = torchgb.pca(v.table(x), 1, scale=False, draws=200, replicates=4000, seed=v.seed)
    return fit, by_name(fit, "components", "column")


def glm(v, rng):
    truth, x = v.rows(rng)
    table = v.table(x, y=rng.poisson(1 + truth).astype(v.dtype))
    fit = torchgb.glm(table.drop(columns="y"), table["y"], family="poisson", draws=300, seed=v.seed)
    return fit, by_name(fit, "common", "term")


def posterior(v, rng):
    truth, x = v.rows(rng)
    table = v.table(x, y=(truth + rng.normal(size=len(x))).astype(v.dtype))
    model = torchgb.GibbsPosterior(runs.squared, {"beta": dist.Normal(0.0, 5.0).expand([3])})
    data = table.drop(columns="y"), table["y"]
    fit = model.fit(*data, method="laplace", eta="calibrate", seed=v.seed)
    return fit, by_name(fit, "beta", "beta_name")


def deconvolve(v, rng):
    x = rng.normal(size=(100, 3)).repeat(2, 0)
    table = v.table(x + 0.5 * rng.normal(size=x.shape), who=np.arange(200) // 2)
    small = {"components": 2, "error_components": 1, "errors": "independent", "chains": 2}
    fit = torchgb.deconvolve(table, "who", draws=150, warmup=60, max_thin=4, seed=v.seed, **small)
    return fit, by_name(fit, "sd", "column")


def crowd(v, rng):
    truth = v.rows(rng, 30)[0].repeat(7)
    labels, back = v.named(np.where(np.arange(210) % 7 == rng.integers(7), truth - 1, truth))
    votes = pd.DataFrame(
        {"task": np.arange(210) // 7, "worker": np.arange(210) % 7, "label": labels}
    )
    prior = np.array([5, 1], v.dtype)
    fit = torchgb.aggregate_labels(votes.iloc[v.order(210)], prior=prior, steps=40, seed=v.seed)
    return fit, fit.probabilities.rename(columns=back).stack().to_dict()


def binned(v, rng):
    tables = []
    for truth, x in (v.rows(rng), v.rows(rng)):
        labels, back = v.named(truth)
        tables.append(v.table(x, label=labels))
    classifier = torchgb.BinnedClassifier(n_lam=6, seed=v.seed)
    classifier.fit(tables[0], "label", validation=(tables[1], "label"))
    found = classifier.predict_proba(tables[1].drop(columns="label"))
    table = pd.DataFrame(found, tables[1].index, classifier.classes_).rename(columns=back)
    return classifier.result_, table.stack().to_dict()


def global_state():
    streams = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
    return (
        streams,
        np.random.get_state()[2],
        list(pyro.get_param_store()),
        torch.get_default_dtype(),
    )


def assert_alike(found, expected):
    assert found.keys() == expected.keys()
    if not torch.is_tensor(next(iter(found.values()))):
        assert found == pytest.approx(expected, abs=0.01)
        return
    pair = (torch.stack([part[name] for name in found], -1) for part in (found, expected))
    (first, first_error), (second, second_error) = map(moments, pair)
    assert (abs(first - second) < SIGMAS * np.hypot(first_error, second_error)).all()


def assert_identical(found, expected):
    for part in ("draws", "_tensors"):
        runs.assert_same(getattr(found, part), getattr(expected, part))
    assert (found._labels, found.warnings) == (expected._labels, expected.warnings)


@pytest.mark.parametrize(
    "method", [quantify, compositions, pca, glm, posterior, deconvolve, crowd, binned]
)
def test_order_precision_seed_global_state_and_saving(method, tmp_path, request):
    usual = 1 if method in (glm, posterior, deconvolve, crowd) else 3

    @settings(max_examples=12 if request.config.getoption("--slow") else usual)
    @given(st.integers(0, 2**32))
    def check(seed):
        def run(**changes):
            return method(replace(Variant(seed), **changes), np.random.default_rng(seed))

        before, (fit, expected) = global_state(), run()
        assert_identical(run()[0], fit)
        assert_alike(run(permuted=True)[1], expected)
        assert_alike(run(dtype=np.float32)[1], expected)
        fit.save(tmp_path / "fit", overwrite=True)
        loaded = torchgb.load(tmp_path / "fit")
        loaded = getattr(loaded, "result_", loaded)
        assert_identical(loaded, fit)
        pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
        assert global_state() == before

    check()
