"""Fit a mean field by MSNG, from several starts if it has continuous sites too.

Those have local optima, such as one component for two clusters, and the ELBO settles in any.
"""

import contextlib
import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.states import InPlace, restore, state_of
from torchgb.guides.base import Guide
from torchgb.guides.gaussian import Gaussian
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.enumeration import labels, modes
from torchgb.infer.enumeration.summed import Summed
from torchgb.infer.enumeration.tables import Intractable
from torchgb.infer.mcmc.model_chains import Draws
from torchgb.infer.vi.msng.engine import MSNG
from torchgb.infer.vi.training import UNSETTLED, Training, train_by_msng

STARTS = 4


def fit_by_msng(model: PreparedModel, guide: Guide, training: Training, monitor: Monitor) -> Draws:
    """Train the guide in place, and leave it at the best ELBO."""
    parts = [part for part in guide.modules() if isinstance(part, Gaussian)]
    learned = InPlace(list(model.parameters.values()) if training.learns else [])
    if (starts := training.starts) is None:
        untrained = parts and not any(part.loc.any() for part in parts)
        given = any(site.given for site in model.sites.values())
        several = untrained and not (given or model.subsampled)
        starts = STARTS if several else 1
    if starts == 1:
        return _train(model, guide, training, monitor)

    first, mode, runs = (
        copy.deepcopy(state_of([guide, learned])),
        _highest_mode(model) if parts else None,
        [],
    )
    for at in range(starts):
        restore([guide, learned], first)
        for part in parts:
            centre = part._space.unconstrain(mode) if mode else part.centre
            if at or not mode:  # Alternately near the prior's centre, and as wide as the prior.
                spread = modes.wide_spread(part._space) if at % 2 else part._space.spread
                centre = part.centre + spread * torch.randn_like(centre)
            with torch.no_grad():
                part.centre.copy_(centre)
        result = _train(model, guide, training, monitor)
        runs.append((result, copy.deepcopy(state_of([guide, learned]))))
    elbos = torch.tensor([run.info["elbo"] for run, _ in runs], device="cpu").nan_to_num(-torch.inf)
    result, state = runs[int(elbos.argmax())]
    restore([guide, learned], state)
    result.info["elbos"], near = elbos.tolist(), elbos > elbos.max() - 2 - 2e-3 * elbos.max().abs()
    if not near.all():
        said = (
            f"The {starts} starts disagree: their ELBOs run from {elbos.min():.1f} to "
            f"{elbos.max():.1f}. The best, which {int(near.sum())} reached, was kept."
        )
        if (mode and near[0]) or near.sum() > starts / 2:
            result.warnings.append(said)
        else:
            said += " There may be a better one still. Raise starts, or use method='gibbs'."
            result.convergence_warning = " ".join(filter(None, [result.convergence_warning, said]))
    return result


def _train(model: PreparedModel, guide: Guide, training: Training, monitor: Monitor) -> Draws:
    backend: Any = model.backend
    wanted = backend.wanted if backend and backend.compiles else "torch"
    options: Any = {"samples": training.particles, "train_model": training.learns}
    msng, steps = (
        MSNG(model.function, guide, training.optim, backend=wanted, **options),
        training.steps or 0,
    )
    least = (
        100
        if list(guide.sites) == model.discrete and not (model.subsampled or training.learns)
        else 600
    )
    bounds = min(least, steps), steps
    done, settled = train_by_msng(msng, model.args, model.kwargs, bounds, model.device, monitor)
    elbo = -msng.evaluate_loss(*model.args, **model.kwargs)
    if backend and msng.backend == "torch":
        backend.decline(msng.backend_reason)
    info = {"elbo": elbo, "steps": done, "non_finite_steps": msng.non_finite_steps}
    return Draws({}, info, None if settled else UNSETTLED.format(done))


def _highest_mode(model: PreparedModel) -> dict[str, Tensor] | None:
    """Return the continuous sites there, if the discrete ones can be summed out to find it."""
    with contextlib.suppress(Intractable):
        if not model.subsampled:
            target = LogJoint(Summed(replace(model, backend=None), False).reduced(), "Summing out")
            if found := modes.search(target, labels.symmetry(model)):
                return target.space.constrain(found.positions[0])[0]
    return None
