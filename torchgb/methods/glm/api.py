"""`glm`: common coefficients first, and then each group's, shrunk towards them."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import Values
from torchgb.core.placement import CPU, SMALL, placement
from torchgb.core.runtime.entry import entry_point
from torchgb.core.tables import factors
from torchgb.core.tables.names import twins_warning
from torchgb.infer.calibration.design import chosen_weights, read_design
from torchgb.infer.sequential.posterior import SequentialPosterior
from torchgb.infer.sequential.stage import AdjustedStage, Stage
from torchgb.infer.tables import index_of
from torchgb.methods.glm import groups as second
from torchgb.methods.glm.inputs import Standardised, design, unbounded_warning
from torchgb.methods.glm.result import GLMFit

_VAGUE = 10.0  # The sd of the common coefficients' prior, for standardised columns.
_LINKS = {"gaussian": "identity", "poisson": "log", "binomial": "logit"}


@entry_point
def glm(
    x: Any,
    y: Any,
    groups: Any = None,
    *,
    family: str = "gaussian",
    trials: Any = None,
    offset: Any = None,
    intercept: bool = True,
    weights: Any = None,
    sampling_weights: Any = None,
    clusters: Any = None,
    strata: Any = None,
    lags: int | str | None = None,
    robust: bool | None = None,
    dispersion: float | None = None,
    spread: Any = None,
    draws: int = 1000,
    seed: int | None = None,
    device: torch.device | str | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    writer: Any = None,
    progress: bool | None = None,
    backend: str | None = None,
) -> GLMFit:
    """Fit a generalised linear model that assumes only the response's mean.

    Appendix C.5 of Winter, Melikechi and Dunson 2023, "Sequential Gibbs Posteriors with
    Applications to Principal Component Analysis". It draws "common" (1, draws, p) and "group" (1,
    draws, K, p).

    Args:
        x: The covariates (n, p). Text and Categorical columns are factors.
        y: The response (n,): numbers, counts, or successes.
        groups: Each row's group. Without them, there are only the common coefficients.
        family: "gaussian", "poisson" (log link) or "binomial" (logit link).
        trials: For "binomial": each row's number of trials. By default 1.
        offset: Added to the linear predictor, such as the log of an exposure.
        intercept: Whether to add one.
        weights: Each row's sampling weight. Whole numbers could be counts, and are refused.
        sampling_weights: The same, and they may be whole numbers.
        clusters: An id for each row. Rows with one id may be correlated in any way.
        strata: An id for each row, if the clusters or rows were sampled within strata.
        lags: For rows in time order: how far apart they may be correlated, or "auto".
        robust: Whether to stretch the draws to the sandwich covariance, so that the intervals hold
            under any variance. By default, unless only `dispersion` is given.
        dispersion: Fixes the ratio of the variance to the family's. By default it is estimated for
            each group, or is 1 for a response of zeros and ones.
        spread: Fixes the sd of the groups' coefficients around the common ones, for standardised
            data: one number, or one per coefficient. By default it is estimated.
        draws: The number of draws. They are independent.
        seed: Fixes the result. By default a fresh one, recorded in `info["seed"]`.
        device: Where to put the draws. By default the CPU, or where a tensor `x` is.
        log_dir: A folder for TensorBoard.
        writer: A `SummaryWriter` of your own, in place of `log_dir`.
        progress: Whether to show a progress bar. By default, on a terminal or in a notebook.
        backend: "compiled" or "torch", as in `torchgb.infer.fit`.
    """
    family = checks.one_of("family", family, ["gaussian", "poisson", "binomial"])
    home = checks.device(device or placement([x])[0] or CPU)
    large = home.type == "cuda" and (backend == "torch" or np.prod(np.shape(x)) > SMALL)
    kind, weights = chosen_weights(weights=weights, sampling_weights=sampling_weights)
    data = design(
        x, y, groups, family, trials, offset, weights, bool(intercept), home if large else CPU
    )
    sampling = read_design(clusters, strata, lags, index_of([x]))
    sampling.check_rows(len(data.order))
    sampling.weighted(kind, data.sampled).check_weights("repeat the rows, or use regress")
    sampling = replace(sampling.at(data.order.cpu()), ordered=not data.groups)
    if robust is False and (sampling or weights is not None):
        raise InputError("weights, clusters, strata and lags need the sandwich. Leave robust out.")
    robust = (
        (dispersion is None or weights is not None or bool(sampling)) if robust is None else robust
    )
    rows, zero = data.rows, data.rows.x.new_zeros(len(data.terms))
    single = weights is None and bool((rows.weights == 1).all())
    binary = family == "binomial" and single and bool((rows.y % 1 == 0).all())
    given = 1.0 if dispersion is None else checks.positive("dispersion", dispersion) / data.unit**2
    fixed = binary or dispersion is not None

    # Pearson's dispersion about the pooled fit takes the place of a calibration.
    fixed = fixed or (robust and data.counts_events and family == "binomial" and trials is None)
    one = replace(rows, group=0 * rows.group, sizes=[len(rows.y)])
    _, pooled, top = second.tune(one, zero, zero + _VAGUE, zero.new_full((1,), given), fixed)
    if data.counts_events and not fixed:  # Few events say little of it, and it is seldom under 1.
        pooled = pooled.clamp(min=1)
    centre = zero
    if robust and data.counts_events:  # Moving a Gaussian's centre gives it a slope.
        slope, top = second.jeffreys_slope(one, zero + _VAGUE, pooled, top)
        centre, sampling = _VAGUE**2 * slope, replace(sampling, events=1.0)
    stages: list[Stage] = [
        (AdjustedStage if robust else Stage)(
            lambda params, x: rows.losses(x @ params["common"]),
            {"common": dist.Normal(centre, _VAGUE)},
            eta=1 / float(pooled),
        )
    ]
    info = {"family": family, "robust": robust, "pooled_dispersion": float(pooled) * data.unit**2}
    unmixed: list[Any] = []
    if data.groups:
        start = pooled.repeat(len(data.groups))
        width, own, near = second.tune(rows, top.theta[0], _spread(spread, data), start, fixed)

        def conditional(earlier: Values, *_: Any) -> Values:
            at_mean = second.modes(rows, earlier["common"].mean(0), width, own, near.theta)
            theta, failed = second.draw(rows, earlier["common"], width, own, at_mean)
            if robust:
                theta = second.adjusted(
                    rows, theta, earlier["common"], width, own, at_mean, sampling
                )
            unmixed.extend(data.groups[k] for k in failed)
            return {"group": theta}

        stages.append(
            Stage(
                lambda p, x: rows.losses((x * p["group"][rows.group]).sum(1)) / own[rows.group],
                lambda e: {"group": dist.Normal(e["common"], width).expand(near.theta.shape)},
                conditional=conditional,
            )
        )
        info |= {"spread": width.tolist(), "dispersion": (own * data.unit**2).tolist()}
    elif spread is not None:
        raise InputError("spread is the sd between groups. Pass groups too, or leave it out.")

    reporting: Any = {"log_dir": log_dir, "writer": writer, "progress": progress}
    reporting |= {"names": {"common": data.terms}, "clusters": sampling if robust else None}
    found = SequentialPosterior(stages).fit(
        rows.x, draws=draws, init={"common": top.theta[0]}, seed=seed, backend=backend, **reporting
    )
    fit = GLMFit(**vars(found))
    if robust and len(data.groups) > 1:
        fit.draws["common"] = second.for_the_population(rows, fit.draws["common"], top)
    fit._extras = {
        "link": _LINKS[family],
        "intercept": bool(intercept),
        "offset": offset is not None,
    }
    fit._extras |= {"columns": data.columns, "levels": data.levels}
    fit.notes += [f"{name} is a factor, of {listing(own)}." for name, own in data.levels.items()]
    level = torch.cat([zero[:1] + data.level, zero[1:]])
    fit.draws = {n: (v @ data.to_user.T + level).to(home, data.dtype) for n, v in fit.draws.items()}
    fit.eta, fit.info = (fit.eta / data.unit**2).to(home, data.dtype), fit.info | info
    fit.eta[1:] = 1  # The groups' dispersions are inside their loss.
    fit._axes = {"common": ["term"]} | ({"group": ["level", "term"]} if data.groups else {})
    fit._labels = {"term": data.terms} | ({"level": data.groups} if data.groups else {})
    if data.groups and family != "gaussian":
        fit.info["stages"][1]["method"] = "chains"
    for message in factors.twin_warnings(data.levels) + twins_warning(data.groups, "groups"):
        fit._warn(message)
    for message in unbounded_warning(data.terms, top.covariance[0].diagonal() > 4):
        fit._warn(message)
    if unmixed:
        message = f"The chains of the groups {listing(unmixed)} have not mixed. Lower spread."
        fit._warn(message, unconverged=True)
    return fit


def _spread(spread: Any, data: Standardised) -> Tensor | None:
    if spread is None:
        return None
    values = checks.one_each("spread", spread, len(data.terms), "coefficients")
    return data.rows.x.new_tensor([checks.positive("spread", value) for value in values])
