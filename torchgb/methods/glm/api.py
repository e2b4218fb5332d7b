"""`glm`: common coefficients first, and then each group's, shrunk towards them."""

import os
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Fit
from torchgb.core.latents.sites import Values
from torchgb.core.precision import full_precision
from torchgb.infer.sequential.posterior import SequentialPosterior
from torchgb.infer.sequential.stage import Stage
from torchgb.methods.glm import groups as second
from torchgb.methods.glm.inputs import Design, design

_VAGUE = 10.0  # The sd of the common coefficients' prior, for standardised columns.


@full_precision()
def glm(
    x: Any,
    y: Any,
    groups: Any = None,
    *,
    family: str = "gaussian",
    trials: Any = None,
    offset: Any = None,
    intercept: bool = True,
    dispersion: float | None = None,
    spread: Any = None,
    draws: int = 1000,
    seed: int | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    writer: Any = None,
    progress: bool | None = None,
    backend: str | None = None,
) -> Fit:
    """Fit a generalised linear model that assumes only the response's mean and variance.

    Appendix C.5 of Winter, Melikechi and Dunson 2023, "Sequential Gibbs Posteriors with
    Applications to Principal Component Analysis". It draws "common" (1, draws, p) and "group" (1,
    draws, K, p).

    Args:
        x: The covariates (n, p).
        y: The response (n,): numbers, counts, or successes.
        groups: Each row's group. Without them, there are only the common coefficients.
        family: "gaussian", "poisson" (log link) or "binomial" (logit link).
        trials: For "binomial": each row's number of trials. By default 1.
        offset: Added to the linear predictor, such as the log of an exposure.
        intercept: Whether to add one.
        dispersion: Fixes the ratio of the variance to the family's. By default it is estimated for
            each group, or is 1 for a response of zeros and ones.
        spread: Fixes the sd of the groups' coefficients around the common ones, for standardised
            data: one number, or one per coefficient. By default it is estimated.
        draws: The number of draws. They are independent.
        seed: Fixes the result. By default a fresh one, recorded in `info["seed"]`.
        log_dir: A folder for TensorBoard.
        writer: A `SummaryWriter` of your own, in place of `log_dir`.
        progress: Whether to show a progress bar. By default, only on a terminal.
        backend: "compiled" or "torch", as in `torchgb.infer.fit`.
    """
    family = checks.one_of("family", family, ["gaussian", "poisson", "binomial"])
    data = design(x, y, groups, family, trials, offset, bool(intercept))
    rows, zero = data.rows, data.rows.x.new_zeros(len(data.terms))
    binary = family == "binomial" and bool(((rows.weights == 1) & (rows.y % 1 == 0)).all())
    given = 1.0 if dispersion is None else checks.positive("dispersion", dispersion) / data.unit**2
    fixed = binary or dispersion is not None

    # Pearson's dispersion about the pooled fit takes the place of a calibration.
    one = replace(rows, group=0 * rows.group, sizes=[len(rows.y)])
    _, pooled, top = second.tune(one, zero, zero + _VAGUE, zero.new_full((1,), given), fixed)
    stages = [
        Stage(
            lambda params, x: rows.losses(x @ params["common"]),
            {"common": dist.Normal(zero, _VAGUE)},
            eta=1 / float(pooled),
        )
    ]
    info = {"family": family, "pooled_dispersion": float(pooled) * data.unit**2}
    unmixed: list[Any] = []
    if data.groups:
        start = pooled.repeat(len(data.groups))
        width, own, near = second.tune(rows, top.theta[0], _spread(spread, data), start, fixed)

        def conditional(earlier: Values, *_: Any) -> Values:
            at_mean = second.modes(rows, earlier["common"].mean(0), width, own, near.theta)
            theta, failed = second.draw(rows, earlier["common"], width, own, at_mean)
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

    reporting = {"log_dir": log_dir, "writer": writer, "progress": progress}
    fit = SequentialPosterior(stages).fit(
        rows.x, draws=draws, init={"common": top.theta[0]}, seed=seed, backend=backend, **reporting
    )
    level = torch.cat([zero[:1] + data.level, zero[1:]])
    fit.draws = {n: (v @ data.to_user.T + level).to(data.dtype) for n, v in fit.draws.items()}
    fit.eta, fit.info = (fit.eta / data.unit**2).to(data.dtype), fit.info | info
    fit.eta[1:] = 1  # The groups' dispersions are inside their loss.
    fit._axes = {"common": ["term"]} | ({"group": ["level", "term"]} if data.groups else {})
    fit._labels = {"term": data.terms} | ({"level": data.groups} if data.groups else {})
    if data.groups and family != "gaussian":
        fit.info["stages"][1]["method"] = "chains"
    if far := [
        data.terms[at] for at in (top.covariance[0].diagonal() > 4).nonzero()[:, 0].tolist()
    ]:
        fit._warn(
            f"The data hardly bound the coefficients {listing(far)}, so the prior does. The "
            "columns may be nearly dependent, or separate the responses. Merge or remove some."
        )
    if unmixed:
        message = f"The chains of the groups {listing(unmixed)} have not mixed. Lower spread."
        fit._warn(message, unconverged=True)
    return fit


def _spread(spread: Any, data: Design) -> Tensor | None:
    if spread is None:
        return None
    values = checks.one_each("spread", spread, len(data.terms), "coefficients")
    return data.rows.x.new_tensor([checks.positive("spread", value) for value in values])
