import io

import numpy as np
import pandas as pd
import pytest
import torch

import torchgb
from scripts.simulations.quantification import simulate
from torchgb.plots.canvas import shortened, wrapped

NAMES = [r"$\frac$ fee", "a/b", "=1+1", "_hidden", "a very long name " * 8]


@pytest.fixture(scope="module")
def fit():
    unlabeled, labeled, labels = simulate()
    return torchgb.quantify(unlabeled, labeled, np.array(NAMES)[labels], classes=NAMES, seed=0)


@pytest.mark.parametrize("kind", ["prevalence", "misclassification", "trace"])
def test_names_stay_text(fit, kind):
    figure = fit.plot(kind)
    figure.savefig(io.BytesIO())
    assert NAMES[0] in [
        text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text"))
    ]


def test_the_main_picture_shows_raw_against_corrected(fit):
    corrected, raw = fit.plot().axes[0].lines
    assert corrected.get_xdata() == pytest.approx(fit.summary()["mean"].to_numpy())
    assert raw.get_xdata() == pytest.approx(fit.raw.to_numpy())


@pytest.mark.parametrize("count", [5, 60])
def test_populations_show_each_share_under_its_name(count):
    names = [*NAMES, *map(str, range(count - 5))]
    by = pd.Categorical(names * 4, names)
    fit = torchgb.quantify(simulate(unlabeled=4 * count).unlabeled, by=by, draws=50, seed=0)
    figure = fit.plot()
    figure.savefig(io.BytesIO())
    raw, corrected = figure.axes[-1].lines
    assert corrected.get_ydata() == pytest.approx(fit.summary()["mean"][:, 4].to_numpy())
    assert raw.get_ydata() == pytest.approx(fit.raw[:, 4].to_numpy())
    assert figure.axes[-1].get_xticklabels()[0].get_text() == NAMES[0]


def test_any_fit_has_pictures():
    fit = torchgb.Fit({"a": torch.randn(2, 50), "b": torch.randn(2, 50, 2, 3)}, eta=1.0)
    assert len(fit.plot().axes[0].get_yticks()) == len(fit.plot("trace").axes) == 7


def test_long_names_keep_the_ends_that_tell_them_apart():
    names = [f"a worker with a very long name indeed, number {at}" for at in (1, 2)]
    for fitted in (shortened(names, 20), wrapped(names, 20)):
        assert len(set(fitted)) == 2
        assert max(len(line) for name in fitted for line in name.splitlines()) <= 20
    assert wrapped(["", "short", 7]) == ["", "short", "7"]
