"""Gradients from a fit of the paper's model to the predictions, which it takes linearly."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import to_numpy
from torchgb.core.linalg import FLOOR
from torchgb.infer.derivatives.sampled import Reweighted
from torchgb.methods.quantification.data.matching import Inputs
from torchgb.methods.quantification.data.moments import distinct, normalised
from torchgb.methods.quantification.model.priors import prevalence_prior
from torchgb.methods.quantification.options import Options
from torchgb.methods.quantification.result import QuantificationFit

_NOT_WITH = ["matrix", "uncalibrated", "covariates", "by", "weights", "labeled_weights", "bins"]
_NOT_WITH += ["clusters", "labeled_clusters", "class_map", "labeled_covariates"]


def check(arguments: Mapping[str, Any], options: Options) -> None:
    """Refuse, before the fit, what no gradient is given for."""
    unfit = [name for name in _NOT_WITH if arguments[name] is not None]
    unfit += [name for name in ("counts", "distributed") if arguments[name]]
    usual = {"structure": ["free"], "method": ["exact", "nuts"], "labeled_by": ["class", "random"]}
    unfit += [name for name, allowed in usual.items() if getattr(options, name) not in allowed]
    if unfit:
        raise InputError(
            f"differentiable=True does not go with this {listing(unfit)}. Leave one out."
        )
    if options.whole_score and options.rate is None and not options.spelt_out:
        raise InputError(
            "differentiable=True is for the paper's model, which takes the predictions as they "
            "are. Pass whole_score=False too, or a number for eta."
        )
    if arguments["labeled"] is None:
        raise InputError("differentiable=True needs labelled rows. Pass labeled and labels.")
    for name in ("unlabeled", "labeled"):
        _classifiers(arguments[name], name)


def link(fit: QuantificationFit, inputs: Inputs, unlabeled: Any, labeled: Any, prior: Any) -> None:
    """Give the fit's draws their gradients."""
    new = _as_read(_classifiers(unlabeled, "unlabeled"), inputs.unlabeled)
    old = _as_read(_classifiers(labeled, "labeled"), inputs.labeled)
    shape = fit.draws["prevalence"].shape[:2]
    draws = {name: value.flatten(0, 1) for name, value in fit.draws.items()}
    shares, matrices = draws["prevalence"].double(), draws["misclassification"].double()
    matrices = matrices if inputs.ensemble else matrices[:, None]  # (draws, K, C, J)
    if fit._outputs != fit.classes:
        raise InputError("differentiable=True needs the predictions to be of the labels' classes.")
    beliefs, group = map(torch.from_numpy, distinct(normalised(inputs.beliefs.cpu()).numpy()))
    sums = old.new_zeros(len(old), len(beliefs), old.shape[-1]).index_add(
        1, group.to(old.device), old
    )
    totals = fit.eta * torch.cat([new.sum(1, keepdim=True).to(shares), sums.to(shares)], 1)
    mixture = _concentrations(fit, prior, new.mean((0, 1)).to(shares))
    posterior = _Posterior(copy.copy(fit), shares, matrices, beliefs.to(shares), totals.detach())
    fit._linked = linked = Reweighted(draws, _LogWeights.apply(posterior, totals, mixture))
    fit.draws = {name: value.unflatten(0, shape) for name, value in linked.draws.items()}


def _concentrations(fit: QuantificationFit, prior: Any, average: Tensor) -> Tensor:
    """Return the prevalence's prior, which by default leans to the predictions' average."""
    kept, at = fit._tensors["prior_prevalence"].to(average), to_numpy(average)
    slopes = (
        prevalence_prior(prior, at + 1e-6, fit.classes) - prevalence_prior(prior, at, fit.classes)
    ) / 1e-6
    if len(slopes) != len(kept):  # A random sample of labels has replaced it.
        return kept
    return kept + average.new_tensor(slopes) * (average - average.detach())


def _log_priors(shares: Tensor, mixture: Tensor) -> Tensor:
    """Return each Dirichlet's log density (draws, components), in the shares' logits."""
    return (shares + FLOOR).log() @ mixture.T + mixture.sum(1).lgamma() - mixture.lgamma().sum(1)


class _Posterior(NamedTuple):
    fit: QuantificationFit
    shares: Tensor  # (draws, C)
    matrices: Tensor  # (draws, K, C, J)
    beliefs: Tensor  # (u, C)
    totals: Tensor  # (K, 1 + u, J): eta times the predictions' sums, the unlabelled ones' first.

    def groups(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each group's truths (draws, C), and its expected predictions (draws, K, J)."""
        for truths in (self.shares, *self.beliefs[:, None].expand(-1, *self.shares.shape)):
            yield truths, (truths[:, None, :, None] * self.matrices).sum(2) + FLOOR

    def steadied(self, weights: Tensor) -> Tensor:
        """Take out the noise by which the draws miss Stein's identity on each simplex.

        A change that the matrices absorb, as of a temperature, would else be lost in it.
        """
        parts = [self.shares, *self.matrices.flatten(1, 2).unbind(1)]
        values = torch.cat(parts, 1)
        if 20 * values.shape[1] > len(values):
            return weights
        scores = self._scores()
        values, scores = values - values.mean(0), scores - scores.mean(0)
        jacobian = torch.block_diag(*(x.mean(0).diag() - x.T @ x / len(x) for x in parts))
        slopes = _solved(values, values.T @ weights)
        return weights - scores @ _solved(
            scores, (len(values) * jacobian + scores.T @ values) @ slopes
        )

    def _scores(self) -> Tensor:
        """Return the log density's gradients in the logits of the shares and the matrices' rows."""
        kept, count = self.fit._tensors, len(self.shares)
        mixture, counts = (
            kept[f"prior_{name}"].to(self.shares) for name in ("prevalence", "matrix")
        )
        if (strength := self.fit.draws.get("strength")) is not None:
            counts = counts * strength.detach().reshape(count, *counts.shape[:2], 1)
        first = _log_priors(self.shares, mixture).softmax(1) @ mixture
        for at, (truths, expected) in enumerate(self.groups()):
            own = (
                truths[:, None, :, None]
                * self.matrices
                * (self.totals[:, at] / expected)[:, :, None]
            )
            counts, first = counts + own, first + (0 if at else own.sum((1, 3)))
        pairs = (first, self.shares), (counts, self.matrices)
        return torch.cat([(n - x * n.sum(-1, keepdim=True)).flatten(1) for n, x in pairs], 1)


def _solved(columns: Tensor, products: Tensor) -> Tensor:
    """Solve the normal equations of columns that are collinear, since shares sum to 1."""
    sizes = columns.norm(dim=0).clamp(min=1e-12)
    unit = columns / sizes
    return torch.linalg.pinv(unit.T @ unit, rtol=1e-7, hermitian=True) @ (products / sizes) / sizes


class _LogWeights(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, posterior: _Posterior, totals: Tensor, mixture: Tensor) -> Tensor:
        ctx.posterior, ctx.mixture = posterior, mixture.detach().requires_grad_()
        return totals.new_zeros(len(posterior.shares))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple:
        weights, groups = ctx.posterior.steadied(weights), ctx.posterior.groups()
        of_totals = torch.stack([torch.tensordot(weights, x.log(), 1) for _, x in groups], 1)
        with torch.enable_grad():
            priors = _log_priors(ctx.posterior.shares, ctx.mixture).logsumexp(1)
        return None, of_totals, *torch.autograd.grad(priors, ctx.mixture, weights)


def _classifiers(given: Any, name: str) -> dict[Any, Tensor]:
    if isinstance(given, Tensor):
        given = list(given) if given.ndim == 3 else [given]
    found = (
        given
        if isinstance(given, Mapping)
        else dict(enumerate(given))
        if isinstance(given, list | tuple)
        else {0: None}
    )
    if not all(isinstance(own, Tensor) and own.is_floating_point() for own in found.values()):
        raise InputError(f"differentiable=True needs {name} as tensors of probabilities.")
    return dict(found)


def _as_read(given: dict[Any, Tensor], read: list[Tensor]) -> Tensor:
    """Return (K, rows, J), with the classifiers and their columns in the order that was read."""
    found, left = (
        [],
        [
            torch.column_stack([1 - x, x]) if x.shape[1:] in ((), (1,)) else x
            for x in given.values()
        ],
    )
    for own in read:
        same = [
            at
            for at, x in enumerate(left)
            if x.shape == own.shape and torch.allclose(x.detach().to(own), own, atol=1e-3)
        ]
        if not same:
            raise InputError(
                "differentiable=True needs a column of probabilities for each class, in order."
            )
        found.append(normalised(left.pop(same[0])))
    return torch.stack(found)
