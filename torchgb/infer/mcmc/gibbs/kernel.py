"""Gibbs sampling as a kernel for `pyro.infer.MCMC`."""

from collections.abc import Callable
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Transform, constraints, identity_transform

from torchgb.compiler import Mismatch, Unsupported
from torchgb.core import checks, mps
from torchgb.core.errors import warn_caller
from torchgb.core.latents.sites import Site, Values
from torchgb.core.latents.sphere import Stereographic
from torchgb.core.latents.supports import elementwise
from torchgb.core.runtime.entry import entry_point
from torchgb.infer.density.evaluation.backend import Backend
from torchgb.infer.density.float64 import in_float64, narrowed
from torchgb.infer.density.prepared import prepare_model
from torchgb.infer.density.replay import refuse_subsampling
from torchgb.infer.density.sparse_priors import StickBreaking, in_logs
from torchgb.infer.enumeration.labels import symmetry
from torchgb.infer.mcmc.gibbs.chains import compiles
from torchgb.infer.mcmc.gibbs.starts import dispersed
from torchgb.infer.mcmc.gibbs.sweep import Sweep, Updates

_CHECKED_EVERY = 200  # The most sweeps between two comparisons of compiled code with the model.


class Gibbs(MCMCKernel):
    """Draw each site of an unmodified Pyro model given the others.

    A discrete variable is drawn from its exact full conditional. By default the sweeps are native
    code, variables that a gate or a narrow prior ties together move together, and the other
    continuous ones take a step of NUTS. With `updates`, or if the model cannot be compiled, the
    conditionals come from replays of the model, and continuous sites take slice steps.

    Args:
        model: A Pyro model with the same latent sites in every run.
        updates: By site, or by tuple of sites that form a block: "slice", "metropolis", "nuts", or
            a function `conditional(values, *args, **kwargs)`. That gets the current values as a
            dict and the model's arguments, and returns a distribution or a draw; for a block, a
            dict of those.
        temperatures: With more than one, parallel tempering lets the chain cross between modes.
        backend: "compiled" or "torch", to insist on either.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        updates: Updates | None = None,
        *,
        temperatures: int = 1,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        self.model, self.updates = model, updates
        self._temperatures, self._backend = (
            checks.whole("temperatures", temperatures),
            Backend(backend),
        )
        self.transforms: dict[str, _ToDraws] | None = None
        self._given: Values | None = None
        self._initial: Values | None = None
        self._sweep: Any = None

    @entry_point
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        plain = prepare_model(self.model, args, kwargs, self._given)
        model = plain if self.updates else in_float64(plain)
        refuse_subsampling(model, "Gibbs sampling")
        self._model, self._warmup, self._done = model, warmup_steps, 0
        self._maps = {name: _map(site) for name, site in model.sites.items()}
        self.transforms = {n: _ToDraws(self._maps[n], v.dtype) for n, v in plain.values.items()}
        self._initial = self._hand_out(starts := dispersed(model, 1))
        self._totals = torch.zeros(2, dtype=torch.float64, device=model.device)
        self._backend = Backend(self._backend.wanted)
        if model.device.type != "cpu":
            self._backend.decline(f"it is on {model.device}, and only the CPU has a compiler")
        try:
            if compiles(model, self._backend, self.updates, self._temperatures):
                from torchgb.infer.mcmc.gibbs.native import NativeSweep

                self._sweep = NativeSweep(
                    in_logs(model), starts, warmup_steps, self._temperatures, symmetry(model)
                )
                return
        except Unsupported as error:
            return self._decline(error)
        self._sweep = Sweep(model, self.updates, warmup_steps)

    def _decline(self, error: Unsupported) -> None:
        self._backend.decline(str(error))
        compiles(self._model, self._backend, self.updates, self._temperatures)
        if isinstance(error, Mismatch):
            warn_caller(f"Sweeps in torch take over: {error}.")
        self._sweep = Sweep(self._model, self.updates, max(self._warmup - self._done, 0))

    @property
    def initial_params(self) -> Values | None:
        """The first state. Set it in the sites' own supports. After `setup` it is unconstrained."""
        return self._initial or self._given

    @initial_params.setter
    def initial_params(self, params: Values) -> None:
        self._given, self._initial = params, None

    @entry_point
    def sample(self, params: Values) -> Values:
        states, like = self._states, self._model.values
        if params is not self._latest:  # The caller has moved it.
            states = {n: self._maps[n](own).to(like[n])[None] for n, own in params.items()}
        report: Any = None
        if self._backend.compiles:
            try:
                states, report = self._natively(states, moved=params is not self._latest)
            except Unsupported as error:
                self._decline(error)
        if report is None:
            states, *report = self._sweep(states)
            states = self._sweep.revived(states) if self._done == self._warmup else states
            report = torch.stack(report)
        if self._done >= self._warmup:
            self._totals += report
        self._done += 1
        return self._hand_out(states)

    def _hand_out(self, states: Values) -> Values:
        """Pyro's kernels give unconstrained values, and `MCMC(transforms=)` counts on that."""
        self._states = states
        self._latest: Any = {n: self._maps[n].inv(value[0]) for n, value in states.items()}
        return self._latest

    def _natively(self, states: Values, moved: bool) -> tuple[Values, Tensor]:
        if moved:
            self._sweep.states = states
        values, *report = self._sweep.advance(1, 1)
        if self._done.bit_count() == 1 or self._done % _CHECKED_EVERY == 0:
            self._sweep.joint.verify()
        return {name: value[:, 0] for name, value in values.items()}, self._totals.new_tensor(
            report
        )

    def diagnostics(self) -> dict[str, Any]:
        accepted, divergences = self._totals.tolist()
        rate = accepted / max(1, self._done - self._warmup)
        found = {"acceptance rate": rate, "number of divergences": int(divergences)}
        return found | {"backend": self._backend.name, "backend reason": self._backend.reason}

    def cleanup(self) -> None:
        self._given = self._initial = self._sweep = None
        vars(self).pop("_model", None)  # Pyro sends kernels to other processes, by pickle.


def _map(site: Site) -> Any:
    if site.transform is None or isinstance(site.transform, Stereographic):
        return identity_transform
    simplex = elementwise(site.transform.codomain) is constraints.simplex
    return StickBreaking() if simplex else site.transform


class _ToDraws:
    """MCMC calls this on each site's draws, which it has joined with the others' as floats."""

    def __init__(self, transform: Transform, dtype: torch.dtype) -> None:
        self._transform, self._dtype, self._to_mps = transform, dtype, mps.met()

    def inv(self, draws: Tensor) -> Tensor:
        floats = self._dtype.is_floating_point
        draws = narrowed(self._transform(draws), self._dtype) if floats else draws.to(self._dtype)
        draws = mps.ToCpu().inv(draws) if self._to_mps else draws
        return draws if floats else draws.as_subclass(_Indices)


class _Indices(Tensor):
    """Whole numbers that act as floats where torch wants those, as in Pyro's summary."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def as_float(value: Any) -> Any:
            return value.float() if isinstance(value, cls) else value

        with torch._C.DisableTorchFunctionSubclass():
            try:
                result = func(*args, **(kwargs or {}))
            except (RuntimeError, NotImplementedError):
                return func(*map(as_float, args), **(kwargs or {}))
            whole = type(result) is Tensor and result.dtype == torch.long
            return result.as_subclass(cls) if whole else result

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Files hold plain tensors."""
        with torch._C.DisableTorchFunctionSubclass():
            return self.as_subclass(Tensor).__reduce_ex__(protocol)
