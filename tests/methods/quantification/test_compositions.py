import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchgb
from tests.montecarlo import assert_moments, assert_same_distribution
from tests.prevalences import QUICK, doubles, nuts
from torchgb.core.random import dirichlet_draws

TRUTH = np.array([[0.7, 0.25, 0.05], [0.1, 0.3, 0.6]])


def sample(rows, seed=0):
    """Both sides hold exact zeros and ones."""
    rng = np.random.default_rng(seed)
    x = rng.multinomial(3, [0.6, 0.4], rows) / 3
    return x, rng.multinomial(4, x @ TRUTH) / 4


def test_with_one_part_per_row_of_x_the_posterior_is_a_dirichlet():
    x, y = sample(40)
    part = x.argmax(1)
    with torch.device("meta"):
        fit = torchgb.regress_compositions(np.array(["u", "v"])[part], y, eta=1.5, seed=0)
    exact = dist.Dirichlet(torch.tensor(0.5 + 1.5 * np.eye(2)[part].T @ y))
    assert_moments(fit.draws["coefficient"], exact.mean, exact.stddev)
    assert fit.coefficients.index.tolist() == ["u", "v"]


@pytest.mark.slow
def test_agrees_with_nuts():
    x, y = doubles(*sample(40))

    def model():
        b = pyro.sample("b", dist.Dirichlet(x.new_full((2, 3), 0.5)).to_event(1))
        pyro.factor("loss", 2 * (y * (x @ b).log()).sum())

    fit = torchgb.regress_compositions(x, y, eta=2, seed=0)
    assert_same_distribution(fit.draws["coefficient"], nuts(model)["b"])


def test_eta_finds_how_many_counts_a_row_is_worth():
    x, y = sample(5000)
    # Shares of 4 counts, and a Dirichlet(199), vary as 4 and 200 hard rows do.
    tight = dirichlet_draws(np.random.default_rng(0), 199 * x @ TRUTH)
    for response, worth in [(y, 4), (tight, 200)]:
        fit = torchgb.regress_compositions(x, response, **QUICK)
        table = fit.summary()
        assert fit.eta == pytest.approx(worth, rel=4.5 / 5000**0.5)
        assert (np.abs(table["mean"] - TRUTH.ravel()) < 4.5 * table.sd).all()


def test_names_ids_and_predictions_survive_storage(tmp_path):
    x, y = sample(60)
    x = pd.DataFrame(x, columns=["sand", "clay"]).assign(id=[f"p{i}" for i in range(60)])
    y = pd.DataFrame(y, columns=["oak", "ash", "elm"]).assign(id=x.id)
    fit = torchgb.regress_compositions(x, y[::-1].reset_index(drop=True), **QUICK)
    assert fit.summary().equals(torchgb.regress_compositions(x, y, **QUICK).summary())
    fit.save(tmp_path / "fit")
    loaded, new = torchgb.load(tmp_path / "fit"), pd.DataFrame({"clay": [1, 0.5], "sand": [0, 0.5]})
    expected = [fit.coefficients.loc["clay"].to_numpy(), fit.coefficients.mean().to_numpy()]
    assert loaded.predict(new).to_numpy() == pytest.approx(np.array(expected))
    interval = loaded.predict_intervals(new).loc[(0, "elm"), ["lower", "upper"]]
    assert (
        interval.tolist()
        == fit.summary().loc["coefficient[clay, elm]", ["lower", "upper"]].tolist()
    )
    assert loaded.plot().axes


def test_a_perfect_fit_and_an_absent_part_are_handled():
    x = np.pad(np.random.default_rng(0).dirichlet([2, 2], 60), [(0, 0), (0, 1)])
    fit = torchgb.regress_compositions(x, x[:, :2], **QUICK)
    assert fit.coefficients.to_numpy()[:2] == pytest.approx(np.eye(2), abs=0.001)
    assert "parts 2 of x are absent" in fit.warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: (100 * x, y), "percentages"),
        (lambda x, y: (x, y[:-1]), "has 19 rows"),
        (lambda x, y: (["u"] * 20, y), "at least two parts"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(torchgb.InputError, match=message):
        torchgb.regress_compositions(*change(*sample(20)))
