"""Find out why a model's chains have not converged."""

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components

from torchgb.core.diagnostics import ess_and_r_hat
from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import Values
from torchgb.infer.density import gradients
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, replay

_LONG = 2000  # Iterations. Chains that are still far apart after so many will not soon agree.
_MOST_COMPARED = 20  # Values.


def obstacle(target: LogJoint, values: Values) -> str | None:
    """Name what stops trajectories near the draws (chains, draws, ...), if the model has it."""
    space = target.space
    draws = space.unconstrain(
        {name: value[:, :: 1 + value.shape[1] // 9] for name, value in values.items()}
    )
    centre = draws.mean(1, keepdim=True)
    stuck = (draws == draws[:, :1]).all(1, keepdim=True)
    turns = torch.arange(draws.numel(), device=draws.device).view_as(draws).to(draws).cos()
    beyond = (centre + 2 * (draws - centre) + stuck * 0.01 * space.spread * turns).flatten(0, 1)
    if fault := target.gradient_fault(beyond):
        return str(fault)
    impossible = ~target.value(beyond).isfinite()
    if impossible.sum() > 1:
        return _wall(target.model, space.constrain(beyond[impossible][0])[0])
    pairs = draws[:4, [0, -1]].flatten(0, 1)
    fault = gradients.fault_between(target.value_and_gradient, space, pairs)
    return str(fault) if fault else None


def _wall(model: PreparedModel, values: Values) -> str | None:
    remedy = "Bound the priors so that they keep within it, or use method='gibbs'."
    try:
        with torch.no_grad():
            factors = log_factors(replay(model, values))
    except InputError:
        raise
    except (IndexError, RuntimeError, ValueError) as error:
        cause = str(error).splitlines()[0]
        return f"The posterior reaches an edge, beyond which the model fails ({cause}). {remedy}"
    if sites := [name for name, factor in factors.items() if not factor.isfinite().all()]:
        return (
            f"The posterior reaches an edge, beyond which {listing(sites)} has no density or an "
            f"invalid parameter. {remedy}"
        )
    return None


def apart(draws: np.ndarray, log_densities: np.ndarray) -> str | None:
    """Name the groups of chains (chains, draws, values), if each has settled in its own mode."""
    low, high = np.quantile(draws, [0.02, 0.98], axis=1)
    disjoint = (low[:, None] > high) | (high[:, None] < low)
    count, groups = connected_components(~disjoint.any(-1))
    compared = draws[..., disjoint.sum((0, 1)).argsort()[::-1][:_MOST_COMPARED]]
    compared = compared[..., : disjoint.any((0, 1)).sum()]
    if count == 1:
        return None
    own = [np.nan_to_num(ess_and_r_hat(chain[None])[1], nan=1).max() for chain in compared]
    if np.median(own) > 1.1 or (draws == draws[:, :1]).all((1, 2)).any():
        return None
    levels = np.array([np.median(log_densities[groups == group]) for group in range(count)])
    said = [
        f"chains {np.flatnonzero(groups == group).tolist()}"
        + (f", lower by {levels.max() - levels[group]:.1f} in log density" if at else "")
        for at, group in enumerate(np.argsort(-levels))
    ]
    return (
        f"They are in {count} separate modes, so a longer run will not help: {'; '.join(said)}. "
        "Break a symmetry by the prior, choose a mode with init=, or cross between them with "
        "temperatures=8."
    )


def slow(r_hat: np.ndarray, iterations: int) -> str | None:
    """Say so if the chains mix too slowly for a longer run to pay."""
    if iterations < _LONG or not (r_hat > 1.2).any():
        return None
    return (
        "They mix too slowly for a longer run to help. Look for parameters that the data cannot "
        "tell apart, an improper posterior, a hard threshold, separate modes, or a hierarchy that "
        "should be non-centred."
    )


def unmixed(r_hats: np.ndarray) -> str | None:
    """Say so if single chains keep to parts of the posterior, whose shares are then arbitrary."""
    if (r_hat := np.nan_to_num(r_hats, nan=1).max()) <= 1.3:
        return None
    return f"Single chains keep to parts of the posterior: among them R-hat reaches {r_hat:.2f}."


def unsettled(log_densities: np.ndarray) -> str | None:
    """Say why the log densities (chains, draws) are not those of settled chains, if they are not.

    The draws of a chain that has found the mode late are few, and ranks hide how far off they are.
    """
    if not np.isfinite(log_densities).all() or log_densities.shape[1] < 16:
        return None
    low, middle = np.quantile(log_densities[:, log_densities.shape[1] // 2 :], [0.01, 0.5])
    gaps = middle - log_densities[:, 0]
    if len(late := np.flatnonzero(gaps > 10 + 3 * (middle - low))):
        return (
            f"Chains {listing(late.tolist())} were still on their way when the draws began, "
            f"{gaps.max():.0f} below the usual log density."
        )
    r_hat = float(ess_and_r_hat(log_densities)[1])
    if r_hat > 1.05 + 4 / log_densities.shape[1] and middle - low > 0.01:
        return f"The chains disagree in their log density, whose R-hat is {r_hat:.3f}."
    return None
