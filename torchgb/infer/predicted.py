"""Prediction-powered inference: a loss on a few true responses, made surer by many predicted ones.

With a share r of the rows labelled, row i has the loss

    [i is labelled] loss(theta; y_i) + (r - [i is labelled]) weight g_i' theta,

where g_i is the centred gradient of its loss under the prediction, at the labelled rows' estimate.
The second term has a mean of zero whatever the predictions are, and cancels what they explain of
the first one's noise. Each parameter's weight minimises its variance, as in Angelopoulos, Duchi and
Zrnic 2023, "PPI++: Efficient Prediction-Powered Inference". The term is linear, so a convex loss
stays convex. Each row has one entry, so calibration allows for clusters and weights as ever.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from scipy.special import chdtrc
from torch import Tensor

from torchgb.core.errors import FitWarning, InputError, listing
from torchgb.core.fit import Fit
from torchgb.core.placement import placed, placement
from torchgb.infer.calibration.choose import LEAST_PER_PARAMETER
from torchgb.infer.calibration.design import Design, read_design
from torchgb.infer.factor import check_weights
from torchgb.infer.tables import as_data, default_names, index_of

Params = dict[str, Tensor]

_STEP = 0.1  # Of the differences that stand for gradients, in posterior sds.
_LEVEL = 1e-4  # At which the labelled rows are not believed to be a random sample.
_UNSEEN = 3.0  # Among n labels, so many mistakes in n may go unseen.
_LEAST_LABELS = 10
_MOST_LEVELS, _GLANCE = 20, 200  # Of a factor; and the rows that rule most other columns out.
_MANY_LABELS, _UNEVEN = 25, 2.0  # In a post-stratum; and in sds of their number.


class Powered(NamedTuple):
    """A loss, its data, and the weight that the predictions got in each parameter."""

    loss: Callable[..., Tensor]
    data: list[Any]
    weights: list[float]


def fit_powered(
    fit_of: Callable[..., Fit],
    loss: Callable[..., Tensor],
    data: Sequence[Any],
    predicted: Any,
    weighting: tuple[str | None, Any],
    eta: float | str | None,
    options: dict[str, Any],
) -> Fit:
    """Fit the labelled rows alone, and then all rows under the corrected loss.

    `fit_of(loss, data, weighting=, eta=, options=)` fits any loss under the same prior.
    """
    kind, weights = weighting
    clusters, strata, lags = (options.pop(n, None) for n in ("clusters", "strata", "lags"))
    design = read_design(clusters, strata, lags, index_of(data))
    if kind == "frequency_weights" or design.lags is not None:
        raise InputError("predicted goes with neither frequency_weights nor lags. Leave one out.")
    *tensors, predicted = as_data([*data, predicted], weights)
    device, dtype = placement([*tensors, predicted])
    *tensors, predicted = (placed(part, device, dtype) for part in (*tensors, predicted))
    at, labelled = _labelled_rows(tensors, predicted)
    predicted, weights = (
        predicted.to(dtype),
        None if weights is None else check_weights(weights, device, dtype),
    )
    design.check_rows(len(labelled))
    if weights is not None and weights.shape != labelled.shape:
        raise InputError(f"weights has shape {tuple(weights.shape)}. Give one for each row.")

    *seen, own = _at_rows([*tensors, weights], labelled)
    pilot = {"method": "laplace", "seed": 0, "progress": False, "init": options.get("init")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # The whole fit's caveats follow.
        first = fit_of(
            loss, seen, weighting=("sampling_weights", own), eta="sandwich", options=pilot
        )
    found = _powered(
        loss, tensors, (at, labelled), predicted, first.get_samples(True), weights, design
    )
    shapes = {name: tuple(value.shape[2:]) for name, value in first.draws.items()}
    options.setdefault("names", default_names(shapes, data))
    options["clusters"] = design
    fit = fit_of(found.loss, found.data, weighting=(kind, weights), eta=eta, options=options)
    count, size = int(labelled.sum()), sum(math.prod(shape) for shape in shapes.values())
    fit.info |= {"labeled_rows": count, "prediction_weights": found.weights}
    if count < LEAST_PER_PARAMETER * size:
        fit.info["calibrated"] = False
        fit._warn(
            f"Only {count} rows have a true response, for {size} parameters. With fewer than "
            f"{LEAST_PER_PARAMETER} each, intervals may not hold."
        )
    return fit


def _labelled_rows(data: Sequence[Any], predicted: Any) -> tuple[int, Tensor]:
    """Return the place of the response among the data, and which of its rows are known."""
    gaps = [at for at, part in enumerate(data) if isinstance(part, Tensor) and part.isnan().any()]
    if len(gaps) != 1:
        raise InputError(
            f"With predicted, the response must be NaN in the rows without a true value, and all "
            f"else complete. But {len(gaps)} of the data have gaps. Correct that."
        )
    response = data[gaps[0]]
    if not isinstance(predicted, Tensor) or predicted.shape != response.shape:
        raise InputError(
            f"predicted must be numbers of the response's shape, {tuple(response.shape)}. Give a "
            "prediction for every row."
        )
    if rows := (~predicted.isfinite()).reshape(len(predicted), -1).any(1).nonzero()[:, 0].tolist():
        raise InputError(f"predicted is missing in the rows {listing(rows, 3)}. Fill it in.")
    labelled = ~response.isnan().reshape(len(response), -1).any(1)
    if labelled.sum() < _LEAST_LABELS:
        raise InputError(
            f"Only {int(labelled.sum())} rows have a true response. Label at least {_LEAST_LABELS}."
        )
    return gaps[0], labelled


def _at_rows(data: Sequence[Any], chosen: Tensor) -> list[Any]:
    """Keep some rows of those data that have one entry for each."""
    rowed = (isinstance(part, Tensor) and part.shape[:1] == chosen.shape for part in data)
    return [part[chosen] if own else part for part, own in zip(data, rowed, strict=True)]


def _powered(
    loss: Callable[..., Tensor],
    data: Sequence[Any],
    response: tuple[int, Tensor],
    predicted: Tensor,
    draws: Mapping[str, Tensor],
    weights: Tensor | None,
    design: Design,
) -> Powered:
    """Return the corrected loss. `draws` (chains, draws, ...) are from the labelled rows alone.

    They are not adjusted, so that their covariance is the inverse of the loss's curvature.
    """
    at, labelled = response
    known = labelled.view(-1, *[1] * (predicted.ndim - 1))
    filled, guessed = (
        [*data[:at], y, *data[at + 1 :]] for y in (data[at].where(known, predicted), predicted)
    )
    flat = torch.cat(
        [value.flatten(0, 1).reshape(value.shape[:2].numel(), -1) for value in draws.values()], 1
    )
    centre, axes = flat.double().mean(0), _axes(flat.double())

    def losses(position: Tensor, given: Sequence[Any]) -> Tensor:
        parts = position.split([value[0, 0].numel() for value in draws.values()])
        params = {
            n: part.view_as(v[0, 0]).to(v)
            for (n, v), part in zip(draws.items(), parts, strict=True)
        }
        return loss(params, *given).detach().double()

    def slopes(given: Sequence[Any]) -> Tensor:
        steps = _STEP * axes.T
        found = [losses(centre + step, given) - losses(centre - step, given) for step in steps]
        return torch.stack(found, 1) / (2 * _STEP)

    whole, alone = losses(centre, filled), losses(centre, _at_rows(filled, labelled))
    if whole.shape != labelled.shape or not torch.allclose(whole[labelled], alone, 1e-4, 1e-6):
        raise InputError(
            "predicted needs a loss with one entry for each row, which reads no other."
        )
    true, guesses = slopes(filled), slopes(guessed)
    if not guesses.isfinite().all():
        raise InputError(
            "The loss is not finite at the predictions. Put them on the response's scale."
        )

    weights = torch.ones_like(whole) if weights is None else weights.double()
    strata = (
        torch.zeros_like(labelled).long()
        if design.strata is None
        else design.strata.to(whole.device)
    )
    strata = _post_strata(strata, labelled, [*data[:at], *data[at + 1 :]])
    totals, seen = (strata.bincount(weights * own) for own in (1, labelled))
    if not seen.all():
        raise InputError("Some strata have no row with a true response. Label some, or merge them.")
    share = float(seen.sum() / totals.sum())
    inverse = labelled * (totals / seen)[strata]  # Of a labelled row's chance of being one.

    def by_unit(values: Tensor) -> Tensor:
        if design.clusters is None:
            return values
        return torch.zeros_like(values).index_add(0, design.clusters.to(whole.device), values)

    def contrast(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Centre values, and set the labelled rows' against all. Last is that's due variance."""
        sums = values.new_zeros(len(totals), values.shape[1])
        means = sums.index_add(0, strata, weights[:, None] * values) / totals[:, None]
        values = values - means[strata]
        expected = values.T * (weights.square() * ((totals / seen)[strata] - 1)) @ values
        return values, by_unit((weights * (inverse - 1))[:, None] * values), expected

    (guesses, noise, expected), true = (
        contrast(guesses),
        by_unit((weights * inverse)[:, None] * true),
    )
    _refuse_chosen(noise, expected)
    _refuse_chosen(*contrast(_rank_terms(predicted))[1:])
    count, back = int(true.any(1).sum()), torch.linalg.pinv(axes)
    each = zip(axes @ true.T, axes @ noise.T, (axes @ expected * axes).sum(1).tolist(), strict=True)
    found = [_weight(*influences, count) for influences in each]
    tilt = (
        share
        * (1 - inverse)[:, None]
        * (guesses @ axes.T * centre.new_tensor(found))
        @ back.T
        @ back
    )

    def corrected(params: Params, *given: Any) -> Tensor:
        *own, counts, tilt = given
        position = torch.cat([params[name].flatten() for name in draws])
        return counts * loss(params, *own) + tilt @ (position - centre.to(position))

    return Powered(corrected, [*filled, (share * inverse).to(predicted), tilt.to(predicted)], found)


def _post_strata(strata: Tensor, labelled: Tensor, data: Sequence[Any]) -> Tensor:
    """Divide the strata by the data's factors, whose levels may be labelled at different rates.

    A part needs many labels, or else a few and a rate that plainly differs.
    """
    rowed = [x for x in data if isinstance(x, Tensor) and x.shape[:1] == labelled.shape]
    known = labelled.double()
    for column in (own for x in rowed if x.ndim < 3 for own in x.reshape(len(x), -1).T):
        if (
            len(column[:_GLANCE].unique()) > _MOST_LEVELS
            or len(levels := column.unique()) > _MOST_LEVELS
        ):
            continue
        for level in levels[int(len(levels) == 2) :]:
            inside = column == level
            rows, labels = strata.bincount(), strata.bincount(known)
            own_rows, own = (strata.bincount(inside * x) for x in (1 + 0 * known, known))
            share, fewest = own_rows / rows, own.minimum(labels - own)
            variance = labels * share * (1 - share) * (1 - labels / rows)
            uneven = (own - labels * share).square() > _UNEVEN**2 * variance
            divided = (fewest >= _MANY_LABELS) | (uneven & (fewest >= 2))
            strata = (2 * strata + (inside & divided[strata])).unique(return_inverse=True)[1]
    return strata


def _rank_terms(predicted: Tensor) -> Tensor:
    """Return each prediction's centred rank and its square, which shows a choice of the middle."""
    _, place, counts = predicted.reshape(len(predicted), -1)[:, 0].unique(
        return_inverse=True, return_counts=True
    )
    ranks = ((counts.cumsum(0) - counts / 2).double() / len(place) - 0.5)[place]
    return torch.stack([ranks, ranks.square()], 1)


def _axes(draws: Tensor) -> Tensor:
    """Return a factor (size, rank) of the draws' covariance."""
    sds = draws.std(0).clamp(min=1e-300)
    values, vectors = torch.linalg.eigh((draws / sds).T.cov().reshape(len(sds), -1))
    kept = values > 1e-10
    return sds[:, None] * vectors[:, kept] * values[kept].sqrt()


def _refuse_chosen(noise: Tensor, expected: Tensor) -> None:
    """Refuse labelled rows whose predictions are unlike the others'."""
    total, found = noise.sum(0), []
    for covariance in (expected, noise.T @ noise - noise.sum(0).outer(noise.sum(0)) / len(noise)):
        values, vectors = torch.linalg.eigh(covariance)
        kept = values > 1e-8 * expected.trace() + 1e-20
        distance = float(((total @ vectors[:, kept]) ** 2 / values[kept]).sum())
        found.append(chdtrc(int(kept.sum()), distance) if kept.any() else 1.0)
    if max(found) < _LEVEL:
        raise InputError(
            "The rows with a true response do not look like a random sample: their predictions "
            f"differ from the others' (p = {max(*found, 1e-16):.0e}). If you labelled more of some "
            "kinds of row, such as flagged ones or one model's, name those kinds as strata."
        )


def _weight(true: Tensor, noise: Tensor, expected: float, labels: int) -> float:
    """Return the weight under which `true - weight * noise` varies least.

    Predictions that happen to be right in every labelled row may still err in others.
    """
    total, both = float(true.square().sum()), float((true * noise).sum())
    own = float(noise.square().sum())
    if own <= 1e-12 * total:
        return 0.0
    best = both / max(own, expected)
    left = total - 2 * best * both + best**2 * own
    lacking = max(_UNSEEN / labels * total - left, 0.0)
    return math.copysign(max(abs(best) - math.sqrt(lacking / own), 0.0), best)
