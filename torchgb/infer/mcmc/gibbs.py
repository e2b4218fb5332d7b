"""Gibbs sampling as a kernel for `pyro.infer.MCMC`."""

from collections.abc import Callable
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from torchgb.core.latents.sites import Values, trace_structure
from torchgb.core.precision import full_precision
from torchgb.infer.mcmc.gibbs_sweep import Sweep, Updates
from torchgb.infer.tracing.replay import refuse_subsampling


class Gibbs(MCMCKernel):
    """Draw each site of an unmodified Pyro model given the others.

    A discrete site is drawn from its exact full conditional, which replays of the model give.
    Continuous sites take slice steps, unless `updates` says otherwise. The members of a plate are
    updated together where they are independent given the other sites, and in turn elsewhere.

    Args:
        model: A Pyro model with the same latent sites in every run.
        updates: By site, or by tuple of sites that form a block: "slice", "metropolis", "nuts", or
            a function `conditional(values, *args, **kwargs)`. That gets the current values as a
            dict and the model's arguments, and returns a distribution or a draw; for a block, a
            dict of those.
    """

    def __init__(self, model: Callable[..., Any], updates: Updates | None = None) -> None:
        super().__init__()
        self.model, self.updates = model, updates
        self.transforms: dict[str, _ToFloat] | None = None
        self._initial: Values | None = None
        self._sweep: Sweep | None = None

    @full_precision()
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        model = trace_structure(self.model, args, kwargs, self._initial)
        refuse_subsampling(model, "Gibbs sampling")
        self._sweep = Sweep(model, self.updates, warmup_steps)
        scattered = {name: value[0] for name, value in self._sweep.starts(1).items()}
        self._initial = scattered | {name: model.values[name] for name in self._initial or {}}
        self.transforms = {name: _ToFloat() for name in model.sites}
        self._warmup, self._done = warmup_steps, 0
        self._totals = torch.zeros(2, dtype=torch.float64, device=model.device)

    @property
    def initial_params(self) -> Values | None:
        """The first state, in the sites' own supports."""
        return self._initial

    @initial_params.setter
    def initial_params(self, params: Values) -> None:
        self._initial = params

    @full_precision()
    def sample(self, params: Values) -> Values:
        assert self._sweep is not None
        states, *report = self._sweep({name: value.unsqueeze(0) for name, value in params.items()})
        if self._done == self._warmup:
            self._sweep.check(states)
        if self._done >= self._warmup:
            self._totals += torch.stack(report)
        self._done += 1
        return {name: value[0] for name, value in states.items()}

    def diagnostics(self) -> dict[str, Any]:
        accepted, divergences = self._totals.tolist()
        rate = accepted / max(1, self._done - self._warmup)
        return {"acceptance rate": rate, "number of divergences": int(divergences)}

    def cleanup(self) -> None:
        self._initial = self._sweep = None


class _ToFloat:
    """MCMC calls this on each site's draws. Its summary and diagnostics fail on integers."""

    def inv(self, draws: Tensor) -> Tensor:
        return draws if draws.is_floating_point() else draws.float()
