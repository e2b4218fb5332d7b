"""A Gibbs posterior over the coefficients of the selected genes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from scipy import linalg, sparse
from torch import Tensor, nn

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Fit, Name, to_numpy
from torchgb.core.tables.names import positions
from torchgb.infer.posterior import GibbsPosterior
from torchgb.losses import BinnedCrossEntropy
from torchgb.methods.binned.data.matrices import row_blocks
from torchgb.methods.binned.data.references import Labelled, filled
from torchgb.methods.binned.result import BinnedFit, Query
from torchgb.methods.binned.solver.design import as_torch
from torchgb.methods.binned.training import Layout

_VAGUE = 10.0
_AVERAGED = 200  # Draws in a prediction.


class _Loss(nn.Module):
    """The binned loss, in coordinates in which the weights sum to zero over the types."""

    def __init__(self, contrasts: Tensor) -> None:
        super().__init__()
        self.contrasts, self.entropy = contrasts, BinnedCrossEntropy()

    def forward(
        self, params: dict[str, Tensor], x: Tensor, offset: Tensor, allowed: Tensor
    ) -> Tensor:
        return self.entropy(offset + x @ (params["weights"] @ self.contrasts.T), allowed)


def draw(
    model: BinnedFit,
    layout: Layout,
    rows: Labelled,
    genes: Sequence[Name] | None,
    like: Tensor,
    options: dict[str, Any],
) -> Fit:
    """Each penalty becomes the Gaussian prior under which the estimate is still the mode."""
    used = np.flatnonzero(model.slopes.any(1))
    chosen = used if genes is None else np.array(positions("genes", genes, model.genes), int)
    if unused := [model.genes[at] for at in chosen if at not in used]:
        raise InputError(f"The genes {listing(unused)} were not selected. Leave them out of genes.")
    weights = to_numpy(model._tensors["weights"])[:, layout.seen]
    terms, (mean, sd) = layout.terms(rows), layout.moments
    effects, slopes = np.split(weights, [terms.shape[1]])
    x = rows.x[:, chosen]
    x = np.hstack([terms, ((x.toarray() if sparse.issparse(x) else x) - mean[chosen]) / sd[chosen]])
    fixed = slopes.copy()
    fixed[chosen] = 0
    offset = layout.design(rows, like).times(like.new_tensor(fixed))

    ridge = np.full(len(effects) - 1, model.info["rho"])
    lasso = model.info["lam"] / np.linalg.norm(slopes[chosen], axis=1)
    precision = np.maximum(len(x) * np.concatenate([[0], ridge, lasso]), _VAGUE**-2)
    contrasts = like.new_tensor(linalg.helmert(weights.shape[1]).T)
    start = like.new_tensor(np.vstack([effects, slopes[chosen]])) @ contrasts
    prior = {"weights": dist.Normal(0 * start, like.new_tensor(precision).rsqrt().unsqueeze(1))}
    data = like.new_tensor(x), offset.contiguous(), layout.allowed(rows, like)
    fit = GibbsPosterior(_Loss(contrasts), prior, 1.0).fit(
        *data, init={"weights": start}, **options
    )

    drawn = fit.draws["weights"] @ contrasts.T
    coefficient = drawn[:, :, len(effects) :] / like.new_tensor(sd[chosen]).unsqueeze(1)
    constant = like.new_tensor((mean[used] / sd[used]) @ fixed[used])
    intercept = drawn[:, :, 0] - like.new_tensor(mean[chosen]) @ coefficient - constant
    fit.draws = {"intercept": intercept, "coefficient": coefficient}
    fit._axes = {"intercept": ["type"], "coefficient": ["gene", "type"]}
    types = np.array(layout.bins.types, object)[layout.seen].tolist()
    fit._labels = {"type": types, "gene": [model.genes[at] for at in chosen]}
    return fit


@torch.no_grad()
def averaged(model: BinnedFit, module: nn.Linear, query: Query, posterior: Fit) -> Tensor:
    """Return the probabilities (rows, types), averaged over evenly spaced draws."""
    types = np.array(model.bins.types, object)[model.seen].tolist()
    if (
        not isinstance(posterior, Fit)
        or posterior._labels.get("type") != types
        or not posterior.draws
    ):
        raise InputError("posterior must come from this classifier's posterior(). Draw it again.")
    chosen, seen = (
        positions("posterior", posterior._labels["gene"], model.genes),
        np.flatnonzero(model.seen),
    )
    draws = [
        posterior.draws[name].flatten(0, 1).to(module.weight)
        for name in ("intercept", "coefficient")
    ]
    intercepts, coefficients = (part[:: max(1, len(part) // _AVERAGED)] for part in draws)
    x = filled(query.x, query.present, model.moments[0])[:, chosen]
    logits = model.logits(module, query)[:, seen] - module.bias[seen]
    found = logits.new_zeros(len(logits), len(model.seen))
    for at in row_blocks(x):
        block = as_torch(x[at], logits)
        for intercept, coefficient in zip(intercepts, coefficients, strict=True):
            change = block @ (coefficient - module.weight[seen][:, chosen].T)
            found[at, seen] += (logits[at] + change + intercept).softmax(1) / len(intercepts)
    return found
