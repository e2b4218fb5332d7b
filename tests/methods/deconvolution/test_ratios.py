"""The ratio of two usual values, and cut-offs in the pictures."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchgb
from tests.replicates import TINY, quickly, recalls
from torchgb.core.random import seeded
from torchgb.methods.deconvolution.model.box_cox import BoxCox
from torchgb.methods.deconvolution.model.functionals import Mixtures
from torchgb.methods.deconvolution.usual_values.population import Population
from torchgb.methods.deconvolution.usual_values.ratios import Ratio

SHARES = [0.05, 0.5, 0.9]


@pytest.mark.parametrize("episodic", [[], [0], [1], [0, 1]])
@pytest.mark.parametrize("sds", [(0.5, 0.02), (0.02, 0.5), (0.3, 0.3)])
def test_shares_and_quantiles_agree_with_sampling(episodic, sds):
    size = 2 + len(episodic)
    factor = torch.linalg.cholesky(0.5 + 0.5 * torch.eye(size).double())
    factor = torch.tensor([*sds, 1.0, 1.0])[:size, None] * factor
    loc = torch.tensor([[1.0, 1.2, 0.5, 0.0], [1.5, 0.9, -1.0, 1.0]]).double()[:, :size]
    one = Mixtures(torch.tensor([0.7, 0.3]).double(), loc, torch.stack([factor, 0.7 * factor]))
    scales = BoxCox(*torch.tensor([[0.0, 0.4], [1, 1], [0.01, 0.01], [50, 50]]).double())
    with seeded(0):
        values = Population(one, scales, episodic).distribution().sample((200_000,))
    ratios = values[:, 0] / values[:, 1]
    ratio = Ratio(Population(Mixtures(*(p.expand(1, 20, *p.shape) for p in one)), scales, episodic))
    found = ratio.below(ratios.quantile(torch.tensor(SHARES).double()))[0]
    # Sampling errs by 0.001. Each draw's own error must be small beside a posterior sd.
    np.testing.assert_allclose(found.mean(0), SHARES, atol=0.004)
    assert found.std(0).max() < 0.006
    reached = (ratios[:, None] < ratio.quantiles(SHARES)[0].mean(0)).double().mean(0)
    np.testing.assert_allclose(reached, SHARES, atol=0.006)


def test_a_log_normal_ratio_is_recovered():
    rng, covariance = np.random.default_rng(0), 0.16 * np.array([[1, 0.6], [0.6, 1]])
    logs = rng.multivariate_normal([8.0, 7.7], covariance, 1000).repeat(2, 0)
    days = np.exp(logs + rng.multivariate_normal([0, 0], covariance, 2000))
    table = pd.DataFrame(days, columns=["na", "k"])
    fit = quickly(table, np.arange(2000) // 2)
    law = stats.lognorm(np.sqrt(0.16 * 0.8), scale=np.exp(0.3))
    found = fit.ratio("na", "k", SHARES, below=1)
    assert list(found.index) == ["ratio of means", "5%", "50%", "90%", "share"]
    assert list(found.columns) == list(fit.summary().columns)
    truth = np.array([np.exp(0.3), *law.ppf(SHARES), law.cdf(1)])
    assert (abs(found["mean"] - truth) < 3.5 * found.sd).all() and (found.sd < 0.15 * truth).all()
    means = table.groupby(table.index // 2).mean()
    error = (means.na - np.exp(0.3) * means.k).sem() / means.k.mean()
    assert found.sd.iloc[0] == pytest.approx(error, rel=0.25)
    mirrored = fit.ratio("k", "na", above=1)["mean"]
    assert mirrored["share"] == pytest.approx(found["mean"]["share"], abs=1e-3)


def test_a_ratio_without_meaning_is_refused():
    table = recalls(60)[0]
    fit = quickly(table.assign(fibre=table.fibre - 10), "id", **TINY)
    with pytest.raises(torchgb.InputError, match="'fibre' can be zero or negative"):
        fit.ratio("potassium", "fibre")
    with pytest.raises(torchgb.InputError, match="none twice"):
        fit.ratio("fibre", "fibre")


def test_cut_offs_are_drawn_on_their_own_axes_and_not_kept():
    fit = quickly(recalls(60)[0], "id", by=np.arange(120) // 60, **TINY)

    def marks(figure):
        dotted = [[own for own in axes.lines if own.get_linestyle() == ":"] for axes in figure.axes]
        return [[own.get_xydata()[0].tolist() for own in lines] for lines in dotted]

    bounds = {"above": {"fibre": 9}, "below": {"potassium": 2600}}
    assert marks(fit.plot(**bounds)) == [[[9, 0]], [[9, 0], [0, 2600]], [[2600, 0]]]
    assert marks(fit.plot("groups", **bounds)) == [[[9, 0]], [[2600, 0]]]
    assert marks(fit.plot()) == [[], [], []]
