"""Add one table's rows that were labelled by class to the shares of its other rows."""

import numpy as np
import torch
from torch import Tensor

from torchgb.core.fit import to_numpy
from torchgb.core.random import dirichlet_draws
from torchgb.methods.quantification.checks.absence import ends_of_labels
from torchgb.methods.quantification.data.statistics import Data
from torchgb.methods.quantification.reservoir import Rows
from torchgb.methods.quantification.result import QuantificationFit


def count_labelled_in(fit: QuantificationFit, data: Data) -> None:
    """Turn the shares of the unlabelled rows into those of the whole table's population, in place.

    The labelled rows were sampled too, so each class of them, and the other rows as a whole, get
    the weights of a Bayesian bootstrap.
    """
    assert data.sample is not None and data.labeled_sample is not None
    new, size = data.sample.rows(), len(data.classes)
    old, count = (data.own_sample or data.labeled_sample).rows(), len(data.populations or [0])
    old = old._replace(scores=np.eye(size)[old.group % size])
    inverses = np.linalg.pinv(to_numpy(fit._tensors["mean_matrix"]), 1e-6)
    unbiased = np.einsum("mkj,kjc->mc", new.scores, inverses) / len(inverses)
    new = new._replace(scores=unbiased, weights=new.weights / new.fraction)
    rng = np.random.default_rng([fit.info["seed"], 1])

    def joined(draws: Tensor, rest: Rows, labelled: Rows) -> tuple[Tensor, Tensor]:
        """Return the draws for all these rows, and their `ends_of_labels`."""
        if not len(labelled.weights):
            return draws, torch.zeros(size, 2, 2, dtype=torch.float64)
        shares = to_numpy(draws)
        each = _weight_per_row(rest, labelled, shares.mean((0, 1)), "labeled" in data.clustered)
        totals = np.append(labelled.weights @ labelled.scores, rest.weights.sum()) / each
        parts = dirichlet_draws(rng, np.broadcast_to(totals, (*shares.shape[:2], size + 1)))
        found = draws.new_tensor(parts[..., :-1] + parts[..., -1:] * shares)
        return found, torch.from_numpy(ends_of_labels(draws, totals))

    name = "overall" if data.populations else "prevalence"
    before = fit.draws[name]
    fit.draws[name], fit._tensors[f"{name}_ends"] = joined(before, new, old)
    if data.populations:
        old, draws = old._replace(group=old.group // size), fit.draws["prevalence"]
        slices = enumerate(zip(new.by_group(count), old.by_group(count), strict=True))
        each = [joined(draws[:, :, g], new.at(rest), old.at(own)) for g, (rest, own) in slices]
        fit.draws["prevalence"] = torch.stack([found for found, _ in each], 2)
        fit._tensors["prevalence_ends"] = torch.stack([ends for _, ends in each])
    if "sandwich_sd" in fit._tensors:
        sd, centre = fit._tensors["sandwich_sd"], before.mean((0, 1)).expand_as(before)
        added = joined(centre, new, old)[0].std((0, 1)).to(sd)
        part = new.weights.sum() / (new.weights.sum() + old.weights.sum())
        fit._tensors["sandwich_sd"] = torch.hypot(part * sd, added)


def _weight_per_row(rest: Rows, labelled: Rows, shares: np.ndarray, clustered: bool) -> float:
    """Return the weight that one independent row is worth, in what the labelled rows add.

    The scores (m, C) estimate the rows' classes, and `shares` are those of the `rest`.
    """
    others, labels = rest.weights.sum(), labelled.weights @ labelled.scores
    whole = (others * shares + labels) / (others + labels.sum())
    independent = float(np.square(labelled.weights).sum() / labels.sum())
    if not (clustered and others):
        return independent
    added = np.vstack([np.outer(rest.weights, shares - whole), labelled.scores - whole])
    added[len(rest.weights) :] *= labelled.weights[:, None]
    counted = rest.weights[:, None] * (rest.scores - rest.weights @ rest.scores / others)
    names, cluster = np.unique(np.append(rest.cluster, labelled.cluster), return_inverse=True)
    sums = np.zeros((2, len(names), len(shares)))
    np.add.at(sums[0], cluster, added)
    np.add.at(sums[1], cluster[: len(counted)], counted)
    usual = (others + labels.sum()) * (1 - whole @ whole) - others * (1 - shares @ shares)
    return max(independent, float((sums[0] * (sums[0] + 2 * sums[1])).sum() / (usual + 1e-12)))
