"""Fit the Pyro form of the posterior with the engines that serve any model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgb.core.fit import Name, to_numpy
from torchgb.core.placement import on_device
from torchgb.core.random import seeded
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.density.prepared import prepare_model
from torchgb.infer.density.replay import deterministic
from torchgb.infer.mcmc.hamiltonian_chains import chains_for
from torchgb.infer.mcmc.model_chains import sample
from torchgb.infer.mcmc.run import Run
from torchgb.infer.vi.svi import fit_guide
from torchgb.infer.vi.training import Training
from torchgb.methods.quantification.data.statistics import SufficientStatistics
from torchgb.methods.quantification.model.eta import Estimate
from torchgb.methods.quantification.model.priors import Prior
from torchgb.methods.quantification.model.pyro_model import pooled_rows, pyro_model
from torchgb.methods.quantification.options import Settings

_MOST_STEPS = 20_000


def draw_jointly(
    statistics: SufficientStatistics,
    prior: Prior,
    estimate: Estimate,
    eta: float,
    classes: Sequence[Name],
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Run:
    """Fit the paper's model, and lay the draws out as the exact sampler does."""
    values, drawn = draw_generically(
        lambda: pyro_model(pooled_rows(statistics), prior, eta, settings.device),
        {"prevalence": 0.9 * estimate.prevalence + 0.1 / len(classes)},
        eta,
        classes,
        settings,
        rng,
        monitor,
    )
    parts = [values["prevalence"], values["misclassification"].flatten(2)]
    if prior.strength[:, 0].any():
        fixed = torch.ones_like(parts[0])
        parts += [values.get(f"strength_{k}", fixed) for k in range(len(prior.matrix))]
    return Run(to_numpy(torch.cat(parts, -1)), drawn.info, drawn.convergence_warning)


def draw_generically(
    build: Callable[[], Callable[[], Any]],
    start: dict[str, np.ndarray],
    eta: float,
    classes: Sequence[Name],
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[dict[str, Tensor], Any]:
    """Run NUTS or SVI on the model that `build` gives. Return its sites' draws, and the run."""
    device, shape = settings.device, (settings.chains, settings.draws)
    stream = seeded(int(rng.integers(2**63)), device)
    with torch.inference_mode(False), torch.enable_grad(), stream, on_device(device):
        ranks = replace(monitor.ranks, sharded=False)  # The shards have been summed.
        model = replace(prepare_model(build(), init=start), ranks=ranks)
        if settings.method == "svi":
            drawn = fit_guide(model, model, None, Training(_MOST_STEPS, eta=eta), shape, monitor)
        else:
            drawn = sample(
                chains_for("nuts", model, settings.chains, settings.warmup, centres=False),
                model,
                classes,
                draws=settings.draws,
                max_thin=settings.max_thin,
                eta=eta,
                monitor=monitor,
                variable="prevalence",
            )
        return drawn.values | deterministic(model, drawn.values), drawn
