"""The covariance of a sum of scores that come in clusters or in time order.

Few clusters, or a long memory, leave that estimate noisy. So it comes with degrees of freedom for
each parameter, and is widened until a normal 95% interval allows for it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, special
from torch import Tensor

from torchgb.core.errors import listing
from torchgb.core.fit import Name
from torchgb.infer.calibration.design import Design

_MOST_CURVED = 64  # The clusters of most leverage get a matrix of it, and the others a number.
_SATURATED = 0.97  # A leverage from which a cluster fits itself, and its score says nothing.
_WIDEST = 13.0  # About the 95% point with one degree of freedom.
# Below so many degrees of freedom, or clusters, an interval is little more than a guess.
_FEW, _FEW_CLUSTERS = 2.0, 10
SERIAL = 1.2  # Serial correlation counts from this factor, at which 90% of intervals hold.
_BEND = 0.6  # The spectrum may fall to 1 / (1 + this) of its peak, over the frequencies in use.

#: Maps clusters (k,), and each row's cluster, to their shares of the whitened curvature (k, p, p).
Curvatures = Callable[[Tensor, Tensor], Tensor]


class Meat(NamedTuple):
    """A covariance (p, p) in the scores' coordinates, and each parameter's degrees of freedom."""

    covariance: Tensor
    freedom: Tensor


def summed_curvatures(curves: Tensor, chosen: Tensor, clusters: Tensor) -> Tensor:
    """`Curvatures`, where each row's is the outer product of its `curves`."""
    return torch.stack([own.T @ own for own in (curves[clusters == at] for at in chosen)])


def meat(
    design: Design,
    scores: Tensor,
    factor: Tensor,
    leverage: Tensor | None = None,
    curvatures: Curvatures | None = None,
    alone: Tensor | None = None,
) -> Meat:
    """Estimate the covariance of the sum of `scores` (n, p), and widen it.

    Args:
        design: How the rows depend on each other.
        scores: In coordinates where the curvature is the identity.
        factor: Maps those to the parameters.
        leverage: Each row's trace of the curvature. By default all have the same.
        curvatures: For the clusters' own matrices of it.
        alone: The scores as they count for independent rows. By default those of HC3.
    """
    if leverage is None:
        leverage = torch.full_like(scores[:, 0], scores.shape[1] / len(scores))
    if alone is None:
        alone = scores / (1 - leverage.clamp(0, 0.5)).unsqueeze(-1)
    directions = factor / factor.norm(dim=1, keepdim=True)
    if design.clusters is not None:
        found, quantiles = _by_clusters(design, scores, alone, directions, leverage, curvatures)
    else:
        scores = _centred(alone, design.units(len(scores), scores.device)[1])
        found, growth = _by_lags(design.lags or 0, scores, directions)
        quantiles = growth * _student(found.freedom)
    scale = quantiles / special.ndtri(0.975)
    stretch = torch.linalg.solve(directions, scale.unsqueeze(1) * directions)
    return found._replace(covariance=stretch @ found.covariance @ stretch.T)


def _student(freedom: Tensor) -> Tensor:
    return freedom.new_tensor(special.stdtrit(freedom.clamp(min=1).cpu().numpy(), 0.975))


def _quantiles(weights: Tensor, fixed: Tensor) -> Tensor:
    """Return the 95% point of |Z| / sqrt(fixed + a weighted sum of chi-squares), for each row.

    By Craig's form of the normal tail, the chance beyond t is a mean over angles of a product.
    """
    angles = (torch.arange(64, device=weights.device).to(weights) + 0.5) * (math.pi / 128)
    low, high = torch.zeros_like(fixed), torch.full_like(fixed, _WIDEST)
    for _ in range(24):
        middle = (low + high) / 2
        rates = (middle.unsqueeze(1) / angles.sin()).square()
        logs = (rates.unsqueeze(2) * weights.unsqueeze(1)).log1p().sum(2) + rates * fixed[:, None]
        beyond = (-logs / 2).exp().mean(1) > 0.05
        low, high = middle.where(beyond, low), high.where(beyond, middle)
    return high


def _centred(sums: Tensor, strata: Tensor) -> Tensor:
    """Take off each stratum's mean, and make up for all of them but one."""
    sizes = strata.bincount().to(sums).unsqueeze(1)
    means = sums.new_zeros(len(sizes), sums.shape[1]).index_add_(0, strata, sums) / sizes
    lost = sizes / (sizes - 1).clamp(min=1) * (1 - 1 / len(sums))
    return (sums - means[strata]) * lost.sqrt()[strata]


def _by_clusters(
    design: Design,
    scores: Tensor,
    alone: Tensor,
    directions: Tensor,
    leverage: Tensor,
    curvatures: Curvatures | None,
) -> tuple[Meat, Tensor]:
    """Return the covariance, and for each parameter the 95% point of its error over that sd.

    Each cluster's sum is multiplied by (I - H)^(-1/2), for its share H of the curvature (Bell and
    McCaffrey 2002, "Bias reduction in standard errors for linear regression with multi-stage
    samples"). The 95% points are exact if the rows are Gaussian and share a random effect (Imbens
    and Kolesar 2016, "Robust standard errors in small samples: some practical advice").
    """
    clusters, strata = design.units(len(scores), scores.device)
    count, size = len(strata), scores.shape[1]
    sums = scores.new_zeros(count, size).index_add_(0, clusters, scores)
    shares = (
        scores.new_zeros(count).index_add_(0, clusters, leverage).clamp(1e-12, 0.9 * size) / size
    )
    adjusted, unseen = sums / (1 - shares).sqrt().unsqueeze(1), 0.0
    top = shares.topk(min(count, _MOST_CURVED)).indices
    eye = torch.eye(size, dtype=scores.dtype, device=scores.device)
    values, vectors = torch.linalg.eigh(
        curvatures(top, clusters) if curvatures else shares[top, None, None] * eye
    )
    values, full = values.clamp(0, 1), values > _SATURATED
    roots = (1 - values).clamp(min=1 - _SATURATED).rsqrt() * ~full
    if curvatures:
        adjusted[top] = (vectors * roots.unsqueeze(1) @ vectors.mT @ sums[top].unsqueeze(2))[..., 0]
    for at in full.any(1).nonzero()[:, 0]:  # There, only the rows' own variance can be seen.
        own = alone[clusters == top[at]] @ vectors[at][:, full[at]] @ vectors[at][:, full[at]].T
        unseen = unseen + own.T @ own

    adjusted = _centred(adjusted, strata)
    covariance, members = adjusted.T @ adjusted + unseen, clusters.bincount().to(scores)

    # A cluster's sum is taken to have the covariance (1 + (rows - 1) correlation) H.
    effects = ((directions @ covariance) * directions).sum(1) / (
        scores @ directions.T
    ).square().sum(0)
    correlations = (
        ((effects - 1) / ((members - 1) @ shares / shares.sum())).nan_to_num(0).clamp(0, 1)
    )
    inflations = 1 + correlations.unsqueeze(1) * (members - 1)  # (parameters, clusters)
    rest, own = inflations * shares.index_fill(0, top, 0), inflations[:, top]
    along = directions @ vectors * roots.unsqueeze(1)  # (top, parameters, p)
    pulls = (along * values.unsqueeze(1) @ vectors.mT).transpose(0, 1)  # (parameters, top, p)
    spread = torch.einsum("jg,gpq->jpq", own, vectors * values.unsqueeze(1) @ vectors.mT)
    spread = spread + rest.sum(1).view(-1, 1, 1) * eye
    moments = (own * (along.square() * values.unsqueeze(1)).sum(2).T).diag_embed()
    moments = (
        moments + pulls @ spread @ pulls.mT - (own[:, None] + own[..., None]) * (pulls @ pulls.mT)
    )
    weights, truth = (
        torch.linalg.eigvalsh(moments).clamp(min=0),
        torch.einsum("jp,jpq,jq->j", directions, spread, directions),
    )
    seen = weights.sum(1) + rest.sum(1)
    freedom = seen.square() / (weights.square().sum(1) + rest.square().sum(1) + 1e-300)
    fewer = freedom * (count - int(strata.max()) - 1) / (count - 1)
    quantiles = (
        _quantiles(weights / truth.unsqueeze(1), rest.sum(1) / truth)
        * _student(fewer)
        / _student(freedom)
    )
    hidden = ((directions @ vectors).square() * full.unsqueeze(1)).sum((0, 2)) > 0.5
    return Meat(covariance, fewer.masked_fill(hidden, math.inf)), quantiles.masked_fill(
        hidden, special.ndtri(0.975)
    )


def _by_lags(lags: int | str, scores: Tensor, directions: Tensor) -> tuple[Meat, Tensor | float]:
    """Return Newey and West's estimate, and by how much each parameter's sd must still grow.

    "auto" takes each variance from the lowest cosines of the series (Lazarus et al. 2018, "HAR
    inference: recommendations for practice"). It uses fewer the longer the memory, and makes up for
    the fall of an autoregression's spectrum across them.
    """
    count = len(scores)
    if not isinstance(lags, str):
        freedom = torch.full_like(scores[0], 1.5 * count / (lags + 0.5) if lags else math.inf)
        return Meat(_bartlett(scores, lags), freedom), 1.0
    series = (scores @ directions.T).cpu().numpy()
    memory = persistence(series)
    bends = memory / (1 - memory) ** 2
    terms = count / math.pi * np.sqrt(_BEND / (bends + 1e-12))
    terms = np.maximum(np.minimum(terms, count ** (2 / 3)), min(4, count - 1)).astype(int)
    order = np.arange(1, terms.max() + 1)[:, None]
    power = np.square(fft.dct(series, axis=0, norm="ortho")[1 : 1 + len(order)])
    power *= np.minimum(1 + bends * (math.pi * order / count) ** 2, 4) * (order <= terms)
    covariance = _bartlett(scores, block_length(series))
    plain = ((directions @ covariance) * directions).sum(1)
    scale = (scores.new_tensor(count * power.sum(0) / terms) / plain).sqrt().nan_to_num(1, 1)
    return Meat(covariance, scores.new_tensor(terms)), scale


def _bartlett(scores: Tensor, lags: int) -> Tensor:
    """The kernel 1 - k / (lags + 1), as the squares of moving sums."""
    if lags:
        running = torch.nn.functional.pad(scores, (0, 0, lags + 1, lags)).cumsum(0)
        scores = running[lags + 1 :] - running[: -lags - 1]
    return scores.T @ scores / (lags + 1)


def persistence(series: np.ndarray) -> np.ndarray:
    """Return for each column the autoregression that decays as slowly as its correlations do."""
    series, count = series - series.mean(0), len(series)
    first, second, fourth = (
        (series[lag:] * series[:-lag]).sum(0) / (np.square(series).sum(0) + 1e-300)
        for lag in (1, 2, 4)
    )
    found, clear = np.maximum(first, 0), 2.5 / math.sqrt(count)
    found = np.maximum(found, np.abs(second) ** 0.5 * (np.minimum(first, second) > clear))
    # Under noise, or for signs, correlations drop at the first lag and decay more slowly after it.
    slow = np.abs(fourth) ** 0.25 + np.minimum(np.abs(fourth) / np.maximum(first, clear), 1) ** (
        1 / 3
    )
    found = np.maximum(found, slow / 2 * (np.minimum.reduce([first, second, fourth]) > clear))
    return np.minimum(found + (1 + 3 * found) / count, 0.995)  # The estimate falls short by that.


def block_length(series: np.ndarray) -> int:
    """Return the lags for Bartlett's kernel, by Andrews 1991, and so a bootstrap's block.

    The paper is "Heteroskedasticity and autocorrelation consistent covariance matrix estimation".
    """
    memory = float(persistence(series).max())
    lags = 1.1447 * (len(series) * (2 * memory / (1 - memory**2)) ** 2) ** (1 / 3)
    return min(math.ceil(lags), len(series) // 4)


def serial_excess(series: Tensor) -> Tensor:
    """Return how much wider each column's sum is than for independent rows, or 1 if unclear.

    Each row is multiplied by a tapered sum of those before it. Without correlation the products
    have mean zero, whatever their variances, so their own squares give the test.
    """
    series, count = series - series.mean(0), len(series)
    found, spans = torch.ones_like(series[0]), [lags for lags in (2, 8, 32) if 6 * lags <= count]
    needed = special.ndtri(1 - 0.012 / series.shape[1] / max(len(spans), 1))
    for lags in spans:
        products = torch.zeros_like(series)
        for lag in range(1, lags + 1):  # A convolution would hold a copy of the series for each.
            products[lag:].add_(series[:-lag], alpha=1 - lag / (lags + 1))
        products *= series
        ratio = (1 + 2 * products.sum(0) / series.square().sum(0)).clamp(min=0).sqrt()
        clear = products.sum(0) > needed * products.norm(dim=0)
        found = found.maximum(ratio.where(clear, 1))
    return found


def serial_doubts(excess: Tensor, names: Sequence[Name]) -> list[str]:
    """Word a warning about the parameters whose `serial_excess` is large."""
    shown = [name for name, own in zip(names, excess.tolist(), strict=True) if own > SERIAL]
    if not shown:
        return []
    return [
        f"Neighbouring rows have correlated scores, so the intervals of {listing(shown)} should be "
        f"wider, by a factor of {float(excess.max()):.1f} or more. Pass lags='auto' for rows in "
        "time order, or clusters= for rows in groups. If they were only sorted, pass lags=0."
    ]


def freedom_doubts(design: Design, freedom: Tensor, names: Sequence[Name]) -> list[str]:
    """Word warnings about parameters whose variance rests on too little."""
    pairs = list(zip(names, freedom.tolist(), strict=True))
    spare = design.info.get("clusters", math.inf) - design.info.get("strata", 1) + 1
    few, own = (
        [n for n, x in pairs if x < _FEW or spare < _FEW_CLUSTERS],
        [n for n, x in pairs if x == math.inf],
    )
    cause = "There are too few clusters, or they are too uneven,"
    if design.lags is not None:
        cause = "The series is too short, for its memory,"
    said = []
    if few:
        said.append(
            f"{cause} to tell the variance of {listing(few)}. With {float(freedom.min()):.1f} "
            "degrees of freedom the intervals were widened, and may still not hold. Add data."
        )
    if own and design.clusters is not None:
        said.append(
            f"{listing(own)} rest on single clusters, whose shared noise cannot be seen. Their "
            "intervals are for those very clusters, and take their rows as independent."
        )
    return said
