"""Name the stages' draws, and keep beside them what a result computes from."""

import numpy as np
import torch

from torchgb.methods.quantification.checks.waic import thinned, waic
from torchgb.methods.quantification.data.moments import ratio
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.model.eta import rough_matrix
from torchgb.methods.quantification.model.priors import Prior
from torchgb.methods.quantification.model.pyro_model import pooled_rows
from torchgb.methods.quantification.overall import FirstStage
from torchgb.methods.quantification.result import PopulationsFit, QuantificationFit
from torchgb.methods.quantification.two_stage.populations import Groups


def assemble(
    data: Data,
    given_prior: Prior,
    statistics: SufficientStatistics,
    prior: Prior,
    overall: FirstStage,
    populations: Groups | None,
) -> QuantificationFit:
    """Build the result. Only `statistics` and `prior` have the uncalibrated classes set apart."""
    draws, axes = {"prevalence": overall.prevalence}, {"prevalence": ["class"]}
    labels = {"class": data.classes, "true": data.classes, "predicted": data.outputs}
    arrays = {f"prior_{name}": value for name, value in vars(prior).items()} | overall.arrays
    if overall.budget is not None:
        arrays |= {f"budget_{name}": value for name, value in overall.budget._asdict().items()}
    arrays |= _for_classical(data, given_prior, overall)
    arrays["mean_matrix"] = prior.matrix if overall.fixed else overall.matrices.mean((0, 1))
    labeled_part, unlabeled_part = overall.waic or _waic(statistics, overall)

    if populations is not None:
        leading = overall.prevalence.shape[:2]
        each = populations.prevalence.reshape(*leading, *populations.prevalence.shape[1:])
        draws = {"prevalence": each, "overall": overall.prevalence}
        if populations.spread is not None:
            draws["spread"] = populations.spread.reshape(leading)
        axes = {"prevalence": ["population", "class"], "overall": ["class"]}
        labels["population"], unlabeled_part = data.populations or [], populations.waic
        arrays["population_rows"] = populations.moments.rows.mean(1)
        arrays["population_eta"] = populations.eta
        arrays.pop("sandwich_sd", None)
    arrays["waic"] = np.array(labeled_part + unlabeled_part)

    matrices = (
        {} if overall.fixed else {"misclassification": (overall.matrices, ["true", "predicted"])}
    )
    for name, (values, own_axes) in (matrices | overall.variables).items():
        draws[name] = values if data.ensemble else values[:, :, 0]
        axes[name] = (["classifier"] if data.ensemble else []) + own_axes
    labels |= {"classifier": data.classifiers} if data.ensemble else {}
    labels |= {"term": [term.name for term in data.terms]} if data.terms else {}

    kept = {name: torch.from_numpy(np.array(value)) for name, value in arrays.items()}
    return (QuantificationFit if populations is None else PopulationsFit)(
        {name: torch.tensor(a, dtype=data.dtype, device=data.device) for name, a in draws.items()},
        overall.eta,
        _axes=axes,
        _labels=labels,
        _tensors=pooled_rows(statistics) | kept,
        _extras={"confounded": [], "terms": [list(term) for term in data.terms]}
        | {"sources": overall.sources or data.classes},
    )


def _for_classical(data: Data, prior: Prior, overall: FirstStage) -> dict[str, np.ndarray]:
    moments, statistics = data.by_population(), SufficientStatistics.of(data)
    shares = np.stack([ratio(moments.top, moments.top.sum(-1, keepdims=True)), moments.mean])
    if overall.reference is None:  # There is nothing to adjust by.
        return {"classical_shares": shares}
    # The prior only fills the rows of classes that no labelled row has.
    sums, faint = (statistics.labeled.top.swapaxes(0, 1), statistics.sums), 1e-12 * prior.matrix
    matrices = np.stack([rough_matrix(statistics.beliefs, each, faint) for each in sums])
    return {"classical_shares": shares, "classical_matrices": matrices}


def _waic(statistics: SufficientStatistics, overall: FirstStage) -> tuple[float, float]:
    p, matrices = thinned(overall.prevalence), thinned(overall.matrices)

    def labeled(at: slice) -> np.ndarray:
        return (statistics.beliefs[at] @ matrices).swapaxes(1, 2)

    def unlabeled(_: slice) -> np.ndarray:
        return (p[:, None, None] @ matrices).swapaxes(1, 2)

    eta = overall.eta
    return waic(statistics.labeled, labeled, eta), waic(statistics.unlabeled, unlabeled, eta)
