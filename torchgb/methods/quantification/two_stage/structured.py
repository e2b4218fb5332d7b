"""Structured matrices, and matrices that depend on covariates.

The labelled rows alone give the matrices, and each draw of those gives one of the prevalence. So
there is no ridge between the two, however many the unlabelled rows.
"""

from collections.abc import Callable

import numpy as np

from torchgb.core.runtime.monitor import Monitor
from torchgb.methods.quantification.checks.waic import thinned, waic
from torchgb.methods.quantification.data.moments import ratio
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.model import regression
from torchgb.methods.quantification.model.dispersion import conditional_eta, gains, side_by_side
from torchgb.methods.quantification.model.priors import Prior
from torchgb.methods.quantification.model.regression import Logits
from torchgb.methods.quantification.options import Options, Settings
from torchgb.methods.quantification.overall import FirstStage
from torchgb.methods.quantification.two_stage import regression_fit
from torchgb.methods.quantification.two_stage.populations import Groups, draw_groups
from torchgb.methods.quantification.two_stage.prevalence import UNMIXED, Matrices
from torchgb.methods.quantification.two_stage.strata import most_strata, stratify

_LEAST_PRIOR_SHARE = 0.25
_MOST_PATTERNS = 128


def fit_structured(
    data: Data,
    statistics: SufficientStatistics,
    prior: Prior,
    options: Options,
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> FirstStage:
    """Sample the matrices, and then the prevalence among all unlabelled rows."""
    model, moments = regression.make_logits(
        data.labeled, prior.matrix, options.structure, options.covariate_scale
    )
    model = regression_fit.at_mode(model, 1.0)
    stratum, central, effect = _strata_and_effect(model, data, statistics)
    if options.rate is None:
        model = regression_fit.calibrate(model, moments, effect, spare=len(data.classes))
    else:
        model = regression_fit.at_mode(model, options.rate)
    run = regression_fit.sample(
        model, effect, "matrix_effect", data.classes, settings, rng, monitor
    )
    theta = run.values[..., len(data.classes) :]
    flat = theta.reshape(-1, theta.shape[-1])

    groups, shares, among = _by_stratum(
        model, flat, data, stratum, prior, options.rate, rng, monitor
    )

    few = thinned(theta)
    result = FirstStage(
        (shares @ groups.prevalence).reshape(*theta.shape[:2], -1),
        among(stratum >= 0).reshape(*theta.shape[:2], *prior.matrix.shape),
        model.eta,
        float(conditional_eta(statistics.unlabeled, central)[0]),
        run.info | {"prevalence_eta": groups.eta.tolist()},
        run.convergence_warning or (None if groups.mixed.all() else UNMIXED.format("")),
        waic=(waic(moments, lambda at: regression.fitted(model, few, at), model.eta), groups.waic),
    )
    result.reference = thinned(result.matrices)
    result.arrays = {f"logits_{name}": np.asarray(a) for name, a in model._asdict().items()}
    result.arrays["parameters"] = theta
    if data.terms:
        result.own_matrices = lambda population: among(data.population == population)
        result.variables["slope"] = _slopes(model, theta, data), ["term", "true", "predicted"]
    return result


def _mean_matrices(
    model: Logits, theta: np.ndarray, terms: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Average the matrices over rows, for each draw.

    Very many patterns are replaced by the means of clusters of them, and the result is scaled so
    that it is exact at the posterior's mode.
    """
    if len(terms) <= _MOST_PATTERNS:
        return regression.mean_matrices(model, theta, terms, rows)
    cluster = stratify(terms, rows, _MOST_PATTERNS)
    sizes, centres = np.bincount(cluster, rows), _centres(cluster, terms, rows)
    rough = regression.mean_matrices(model, np.vstack([model.centre, theta]), centres, sizes)
    exact = regression.mean_matrices(model, model.centre[None], terms, rows)
    matrices = rough[1:] * ratio(exact, rough[:1])
    return matrices / matrices.sum(-1, keepdims=True)


def _strata_and_effect(
    model: regression.Logits, data: Data, statistics: SufficientStatistics
) -> tuple[np.ndarray, np.ndarray, regression_fit.Quantity]:
    """Return each cell's stratum, the mean matrices at the mode, and what is to be judged."""
    rows = data.cells.rows.mean(1)
    features = regression.matrices_at(model, model.centre[None], data.covariates)
    central = side_by_side(features @ rows / rows.sum())
    (rough,), (gain,) = gains(statistics.unlabeled, central)
    spread = statistics.unlabeled.spread(statistics.unlabeled.mean).reshape(gain.shape[1], -1)
    most = most_strata(np.abs(np.einsum("ij,jl,il->i", gain, spread, gain)).max() ** 0.5)
    stratum = stratify(features.reshape(-1, len(rows)).T, rows, most)
    sizes = np.bincount(stratum, rows) + 1e-12
    typical = _centres(stratum, data.covariates, rows)

    def effect(theta: np.ndarray) -> np.ndarray:
        """Map parameters (S, size) to about how far they move the prevalence (S, C)."""
        moved = central - side_by_side(regression.mean_matrices(model, theta, typical, sizes))
        return rough @ moved @ (gain * np.repeat(statistics.rows, len(rough))).T

    return stratum, central, effect


def _by_stratum(
    model: regression.Logits,
    flat: np.ndarray,
    data: Data,
    stratum: np.ndarray,
    prior: Prior,
    rate: float | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[Groups, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return the strata's prevalences and shares, and a map from some cells to their matrices."""
    rows, strata = data.cells.rows.mean(1), [stratum == s for s in range(stratum.max() + 1)]
    sizes = np.bincount(stratum, rows) + 1e-12

    def mean_matrices(cells: np.ndarray) -> np.ndarray:
        return _mean_matrices(model, flat, data.covariates[cells], rows[cells])

    own = [mean_matrices(cells) for cells in strata]
    uniform = [not np.ptp(data.covariates[cells], axis=0).any() for cells in strata]
    moments_by_stratum = data.cells.merged(stratum, len(strata)).effective(np.arange(len(strata)))
    shares = sizes / sizes.sum()
    # The strata share the prior's pseudo-rows, but none gets so few that its shares stick at zero.
    priors = [max(share, _LEAST_PRIOR_SHARE) * prior.prevalence for share in shares]
    groups = draw_groups(
        moments_by_stratum, Matrices(own[0], own.__getitem__), priors, rate, rng, monitor
    )

    def among(cells: np.ndarray) -> np.ndarray:
        """Row i is the mean prediction for those of these cells' rows that are of class i."""
        total, weighted = np.zeros((2, *own[0].shape))
        for s in np.unique(stratum[cells]):
            inside = cells & strata[s]
            weight = (rows[inside].sum() + 1e-12) * (
                groups.prevalence[:, s, None, :, None] + 1e-280
            )
            whole = uniform[s] or (inside == strata[s]).all()
            weighted += weight * (own[s] if whole else mean_matrices(inside))
            total += weight
        return weighted / total

    return groups, shares, among


def _centres(group: np.ndarray, terms: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return each group's mean terms."""
    totals = np.zeros((group.max() + 1, terms.shape[1]))
    np.add.at(totals, group, rows[:, None] * terms)
    return ratio(totals, np.bincount(group, rows)[:, None])


def _slopes(model: Logits, theta: np.ndarray, data: Data) -> np.ndarray:
    """Return log odds against the correct prediction, per unit: (chains, draws, K, terms, C, C)."""
    slopes = regression.coefficients(model, theta.reshape(-1, theta.shape[-1]))[:, 1:]
    slopes = slopes / np.reshape([term.scale for term in data.terms], (-1, 1, 1, 1))
    slopes = np.where(model.prior > 0, slopes - np.einsum("...ii->...i", slopes)[..., None], 0)
    return slopes.reshape(*theta.shape[:2], *slopes.shape[1:]).swapaxes(2, 3)
