import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import orthogonal_procrustes
from sklearn.decomposition import PCA

import torchgb
from scripts.simulations.pca import simulate
from tests.montecarlo import assert_moments, assert_same_distribution
from torchgb.core.runtime.monitor import Monitor
from torchgb.distributions import SequentialBingham
from torchgb.infer.calibration.design import Design
from torchgb.methods.pca import resampling
from torchgb.methods.pca.inputs import Spectrum

pytestmark = pytest.mark.filterwarnings("ignore:.*not identified")


def spiked(rows, sds, seed=0):
    rng = np.random.default_rng(seed)
    return (
        rng.normal(size=(rows, len(sds))) * sds @ np.linalg.qr(rng.normal(size=(len(sds),) * 2))[0]
    )


def bootstrap(x, estimate, align, count=1000):
    """Plain loops, in the columns' own coordinates."""
    rng, frames = np.random.default_rng(0), []
    for _ in range(count):
        part = x[rng.integers(len(x), size=len(x))]
        found = np.linalg.eigh(np.cov(part.T))[1][:, ::-1][:, : estimate.shape[1]]
        turn = orthogonal_procrustes(found, estimate)[0]
        frames.append(
            found @ turn if align == "procrustes" else found * np.sign((found * estimate).sum(0))
        )
    return np.array(frames)


def radii(frames, estimate):
    return np.quantile(np.arccos((frames * estimate).sum(-2).clip(-1, 1)), 0.95, axis=0)


@pytest.mark.parametrize(
    ("x", "components", "align"),
    [
        (simulate(np.random.default_rng(0), df=5), 5, "procrustes"),
        (spiked(20, [20, 12] + [1] * 38), 2, "procrustes"),
        (spiked(300, [5, 3, 1.8, 1, 1, 0.5]), 3, "sign"),
    ],
    ids=["heavy tails", "p > n", "signs only"],
)
def test_radii_and_loadings_match_a_plain_bootstrap(x, components, align):
    with torch.device("meta"):
        fit = torchgb.pca(x, components, scale=False, align=align, seed=0)
    estimate, draws = fit.components.numpy(), fit.draws["components"][0].numpy()
    reference = PCA(components).fit(x)
    np.testing.assert_allclose(estimate, reference.components_.T, atol=1e-9)
    np.testing.assert_allclose(fit.explained_variance, reference.explained_variance_ratio_)
    np.testing.assert_allclose(fit.radius, radii(draws, estimate), rtol=1e-6)
    resampled = bootstrap(x, estimate, align)
    np.testing.assert_allclose(fit.radius, radii(resampled, estimate), rtol=0.15)
    np.testing.assert_allclose(fit.loadings()["sd"], resampled.std(0).T.ravel(), rtol=0.25)


@pytest.mark.parametrize("rows", [5, 40])
def test_a_fixed_eta_gives_the_sequential_bingham(rows):
    torch.manual_seed(0)
    x, eta = spiked(rows, [4, 3] + [1] * 7), torch.tensor([0.3, 0.6]).double()
    fit = torchgb.pca(x, 2, scale=False, eta=eta, align="sign", draws=3000, seed=0)
    centred = torch.from_numpy(x - x.mean(0))
    expected = SequentialBingham(centred.T @ centred, eta).sample((1, 3000))
    signs = (expected * fit.components).sum(-2, keepdim=True).sign()
    assert_same_distribution(fit.draws["components"], expected * signs)


@given(st.integers(4, 12), st.integers(3, 14), st.integers(1, 9), st.integers(-9, 9), st.booleans())
def test_draws_are_orthonormal_for_any_shape_and_unit(rows, columns, components, power, single):
    x = torch.from_numpy(10.0**power * np.random.default_rng(rows).normal(size=(rows, columns)))
    x, components = x.float() if single else x, min(components, rows - 2, columns - 1)
    eta = 10.0 ** (-2 * power)
    draws = torchgb.pca(x, components, scale=False, eta=eta, draws=20, seed=0).draws["components"]
    identity = torch.eye(components, dtype=x.dtype).expand(1, 20, -1, -1)
    torch.testing.assert_close(draws.mT @ draws, identity)


def resampler_of(scores):
    ones = scores.new_ones(scores.shape[1])
    values, weights = scores.square().sum(0), scores.new_ones(len(scores))
    spectrum = Spectrum(0 * ones, ones, scores, values, ones.diag(), weights)
    return resampling.Resampler(spectrum, Design(), 1)


def test_large_tables_get_the_same_replicates_by_iteration():
    x = torch.from_numpy(spiked(260, [9, 2.6, 2.5] + [1] * 160))
    left, singular, _ = torch.linalg.svd(x - x.mean(0), full_matrices=False)
    weights = torch.from_numpy(
        np.random.default_rng(0).multinomial(260, [1 / 260] * 260, 5)
    ).double()
    found, expected = (
        solve(left * singular, weights, 3)
        for solve in (resampling._iterated, resampling._decomposed)
    )
    assert ((found * expected).sum(1).abs() > 0.9999).all()
    frames = resampling.bootstrap_frames(resampler_of(left * singular), 1, 3, Monitor(""))
    assert frames.shape == (3, 163, 1)


def test_components_that_the_data_do_not_single_out_are_flagged():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(np.column_stack([np.ones(400), rng.normal(size=(400, 7))]))[0][:, 1:]
    with pytest.warns(torchgb.FitWarning, match="'PC2 = PC3', 'PC5 = PC6'"):
        fit = torchgb.pca(axes * [9, 5.1, 5, 3, 1.02, 1, 0.99], 5, scale=False, seed=0)
    assert fit.identified.tolist() == [True, False, False, True, False]
    with pytest.warns(torchgb.FitWarning, match="as wide as the prior"):
        assert not torchgb.pca(axes * np.linspace(1.01, 1, 7), 1, scale=False, seed=0).identified


def test_the_test_for_a_tie_has_its_level():
    x = torch.from_numpy(np.random.default_rng(0).standard_t(9, size=(1000, 300, 2)))
    left, singular, _ = torch.linalg.svd(x - x.mean(1, keepdim=True), full_matrices=False)
    missed = [not resampling.tied(resampler_of(rows), 1) for rows in left * singular[:, None]]
    assert np.mean(missed) == pytest.approx(0.05, abs=0.025)


def test_explained_variance_has_its_sampling_spread():
    sds = np.array([3, 2, 1, 1, 1.0])
    fit = torchgb.pca(spiked(2000, sds), 2, scale=False, replicates=200, seed=0)
    others = [PCA(2).fit(spiked(2000, sds, seed)).explained_variance_ratio_ for seed in range(400)]
    table = fit.summary("explained_variance")
    np.testing.assert_allclose(table["sd"], np.std(others, 0), rtol=0.2)
    assert (abs(table["mean"] - sds[:2] ** 2 / 16) < 3.5 * table["sd"]).all()


@pytest.fixture(scope="module")
def table():
    x = pd.DataFrame(spiked(60, [4, 2, 1, 1, 1]) * [1, 10, 100, 1, 1] + 7, columns=list("abcde"))
    return x.assign(y=1000 + 50 * x.a + x.c + np.random.default_rng(1).normal(0, 30, 60))


def test_the_regression_is_conjugate_given_each_draw_and_does_not_feed_back(table):
    settings = {"eta": 0.3, "draws": 3000, "seed": 0}
    fit = torchgb.pca(table, 2, response="y", **settings)
    assert fit.draws["components"].equal(
        torchgb.pca(table, 2, ignore=["y"], **settings).draws["components"]
    )
    scores, y = (
        fit.scores()[0],
        torch.tensor(((table.y - table.y.mean()) / table.y.std()).to_numpy()),
    )
    precision = scores.mT @ scores + torch.eye(2)
    mean = torch.linalg.solve(precision, y @ scores)
    rate = 1 + (y @ y - (mean * (y @ scores)).sum(1)) / 2
    sd, beta = (fit.draws[name] / table.y.std() for name in ("noise_sd", "coefficient"))
    assert_moments(rate / sd**2, 30.5, 30.5**0.5)
    whitened = (beta - mean).unsqueeze(-2) @ torch.linalg.cholesky(precision) / sd[..., None, None]
    assert_moments(whitened[:, :, 0], np.zeros(2), np.ones(2))

    new = table.iloc[:3, ::-1]
    expected = fit.draws["intercept"][..., None] + (
        fit.scores(new) * fit.draws["coefficient"][:, :, None]
    ).sum(-1)
    found, noisy = fit.predict(new, noise=False), fit.predict(new)
    np.testing.assert_allclose(found[["mean", "sd"]].T, [expected.mean(1)[0], expected.std(1)[0]])
    np.testing.assert_allclose(
        noisy["sd"] ** 2, found["sd"] ** 2 + fit.draws["noise_sd"].square().mean().item(), rtol=0.12
    )
    pd.testing.assert_frame_equal(noisy, fit.predict().iloc[:3], check_names=False)


def test_a_saved_fit_scores_new_rows_by_name(table, tmp_path):
    fit = torchgb.pca(
        table.drop(columns="y"), 2, response=table.y, replicates=100, draws=50, seed=0
    )
    fit.save(tmp_path / "fit")
    loaded = torchgb.load(tmp_path / "fit")
    torch.testing.assert_close(loaded.scores(table.iloc[:4, ::-1]), fit.scores()[:, :, :4])
    assert repr(loaded) == repr(fit) and loaded.loadings().equals(fit.loadings())
    assert list(loaded.to_arviz().posterior["components"].coords["column"]) == list("abcde")
    with pytest.raises(torchgb.InputError, match="lacks the fitted columns 'b'"):
        loaded.scores(table.drop(columns="b"))
    with pytest.raises(torchgb.InputError, match="has 6 columns"):
        loaded.scores(table.to_numpy())


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda t: t.assign(town="x"), {}, "'town' are not numbers.*--ignore-column"),
        (lambda t: t.assign(a=t.a.where(t.index > 1)), {}, "'a' have missing .*2 of 60.*--missing"),
        (lambda t: t.assign(a=["NA", *t.a[1:]]), {}, "'a' have missing"),
        (lambda t: t.assign(a=np.inf), {}, "'a' have infinite"),
        (lambda t: t.assign(k=0.1), {}, "'k' are constant.*--constant drop"),
        (lambda t: t, {"components": 6}, "rank is 6.*--components.* at most 5"),
        (lambda t: t.assign(s=t.a + t.b), {"components": 6}, "'[abs]' follow from the others"),
        (lambda t: t.assign(s=t.a + t.b).astype("float32"), {"components": 6}, "rank is 6"),
        (lambda t: t[:4], {"components": 3}, "rank is 3 .4 rows"),
        (lambda t: t, {"response": "z"}, "--response. names 'z'"),
        (lambda t: t.assign(y=np.nan), {"response": "y", "missing": "drop-columns"}, "drop-rows"),
        (lambda t: t, {"eta": [1, 2, 3]}, "3 values for 2 components"),
        (lambda t: t.set_axis(list("abcdea"), axis=1), {}, "'a' twice"),
    ],
)
def test_bad_input(table, change, options, words):
    with pytest.raises(torchgb.InputError, match=words):
        torchgb.pca(change(table), **options)


def test_what_is_left_out_is_named(table):
    dirty, settings = table.assign(k=1.0, a=table.a.where(table.index != 5)), {"eta": 1, "seed": 0}
    fit = torchgb.pca(dirty, missing="drop-rows", constant="drop", **settings)
    assert fit.components.equal(torchgb.pca(table.drop(5), **settings).components)
    assert "left out: 5" in fit.notes[0] and "'k'" in fit.notes[1]
    with pytest.warns(torchgb.FitWarning, match="'k' are constant"):
        fit = torchgb.pca(dirty, missing="drop-columns", scale=False, **settings)
    assert fit.columns == list("bcdeyk")


def test_the_crime_data(data_dir):
    x = pd.read_csv(data_dir / "crime" / "communities.csv.gz").iloc[:, 5:-1].dropna(axis=1)
    fit = torchgb.pca(x, 22, eta=1, draws=10, seed=0)
    shares = fit.explained_variance.cumsum(0)
    assert round(float(shares[4]), 3) == 0.649 and shares[20] < 0.9 < shares[21]
    leading = fit.loadings().loc["PC1", "estimate"].abs().nlargest(5).index
    assert list(leading) == [
        "medFamInc",
        "medIncome",
        "PctKids2Par",
        "pctWInvInc",
        "PctPopUnderPov",
    ]
