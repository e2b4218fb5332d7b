"""Native NUTS as a kernel for `pyro.infer.MCMC`."""

import collections
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import pyro
import torch
from pyro.infer.mcmc import nuts as pyros
from torch import Tensor
from torch.distributions import ComposeTransform, biject_to

from torchgb.compiler import Mismatch, Unsupported
from torchgb.core import mps
from torchgb.core.errors import InputError, listing, warn_caller
from torchgb.core.latents.sites import Values
from torchgb.core.latents.space import probes
from torchgb.core.runtime.entry import entry_point
from torchgb.infer.density.coordinates import Coordinates
from torchgb.infer.density.evaluation.backend import Backend
from torchgb.infer.density.evaluation.compiled import Compiled
from torchgb.infer.density.float64 import Float64, narrowed
from torchgb.infer.density.prepared import PreparedModel, prepare_model
from torchgb.infer.mcmc.adaptation import MOST_DENSE, Factor
from torchgb.infer.mcmc.low_rank import LowRank
from torchgb.infer.mcmc.native.nuts import Moves, NativeNuts, Options
from torchgb.infer.mcmc.native.walls import off_the_walls
from torchgb.infer.mcmc.run import MOST_HALVINGS

_AHEAD = 250  # The most iterations that are run, and checked, before any of them is handed over.


class NUTS(pyros.NUTS):
    """`pyro.infer.NUTS`, with the potential compiled and the sampler run as native code.

    A model that cannot be compiled runs on Pyro's own kernel. The diagnostics say which ran, under
    "backend" and "backend reason".

    Args:
        *args: As for Pyro's.
        backend: "compiled" or "torch", to insist on either.
        **kwargs: As for Pyro's. Unless `full_mass` is given, the mass matrix is dense
            wherever the warm-up is long enough to learn that. The options of Torch's JIT and
            `use_multinomial_sampling` matter only to Pyro's kernel.
    """

    _dense_by_default = False

    def __init__(self, *args: Any, backend: str | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._backend = Backend(backend)
        if len(args) <= 5 and "full_mass" not in kwargs:
            self._dense_by_default = True
        adapter, self._first_step = self._adapter, self._adapter.step_size
        self._options = Options(
            adapter.target_accept_prob,
            self._max_tree_depth,
            True,
            adapter.adapt_step_size,
            adapter.adapt_mass_matrix,
        )
        self._nuts: NativeNuts | None = None
        self._learned: dict[tuple[str, ...], Tensor] | None = None
        self._own_model, self._own_transforms = self.model, self.transforms
        self._coordinates: Coordinates | None = None
        self._shown: tuple[Any, Any] = None, None  # The last draw, and that in coordinates.

    @entry_point
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._backend, self._nuts = Backend(self._backend.wanted), None
        self._arguments, self._warmup_steps = (args, kwargs), warmup_steps
        if self._own_model is not None and self._own_transforms is None:
            self._read_supports(prepare_model(self._own_model, args, kwargs))
        try:
            if self._backend.compiles:
                self._set_up_natively()
        except Unsupported as error:
            self._decline(error)
        if self._nuts is None:
            super().setup(warmup_steps, *args, **kwargs)
        if mps.met() and self.transforms:
            back = {n: ComposeTransform([mps.ToCpu(), t]) for n, t in self.transforms.items()}
            self.transforms: Any = back

    def _read_supports(self, plain: PreparedModel) -> None:
        """Pyro would freeze a bound that moves, and has no coordinates for some matrices."""
        coordinates = Coordinates(plain, angles=False)
        if coordinates.names and plain.discrete:
            raise InputError(
                f"The bounds of {listing(coordinates.names)} need coordinates that this kernel "
                "cannot give beside discrete sites. Use torchgb.infer.fit."
            )
        self._coordinates = coordinates if coordinates.names else None
        self.model, self.transforms = coordinates.model.function, None
        sites = {
            n: site for n, site in coordinates.model.sites.items() if site.transform is not None
        }
        if not all(_has_bijection(coordinates.model.laws[name]) for name in sites):
            self.transforms = {name: site.transform.inv for name, site in sites.items()}  # type: ignore[union-attr]

    def _set_up_natively(self) -> None:
        traced, self._jit_compile = self._jit_compile, False
        try:
            if self.model is not None:
                self._initialize_model_properties(*self._arguments)
        finally:
            self._jit_compile = traced
        self._like = dict(self.initial_params or {})
        if not self._like or not all(value.is_cpu for value in self._like.values()):
            raise Unsupported("it has no continuous site, or is not on the CPU")
        start = self._joined(self._like).double()
        self._widened = any(value.dtype == torch.float32 for value in self._like.values())
        spread, forced = torch.full_like(start, 0.5), self._backend.wanted == "compiled"
        self._density = Compiled(
            self._log_density, probes(start, spread), forced=forced, widened=self._widened
        )
        scale, warmup = torch.ones_like(start), self._warmup_steps
        start = off_the_walls(self._density, start) if warmup else start
        options = self._options._replace(dense=self._read_blocks())
        self._nuts = NativeNuts(self._density, (), start[None], scale, warmup, options)
        if not (self._options.tunes_step and warmup):
            self._nuts.log_step.fill_(math.log(self._first_step))
        self._ahead: collections.deque = collections.deque()
        self._latest, self._halvings, self._wide = self.initial_params, 0, False

    def _read_blocks(self) -> bool | Tensor:
        """Have Pyro check and complete `full_mass`. Return where the mass matrix may be dense."""
        tunes, self._adapter.adapt_step_size = self._adapter.adapt_step_size, False
        self._potential_energy_last: Any = self._joined(self._like)  # Pyro reads its type.
        try:
            self._initialize_adapter()
        finally:
            self._adapter.adapt_step_size, self._potential_energy_last = tunes, None
        size = sum(like.numel() for like in self._like.values())
        places = self._parted(torch.arange(size, device="cpu"))
        #: By the names of a block's sites: its coordinates, and whether Pyro has it dense.
        self._blocks = {
            names: (torch.cat([places[name].flatten() for name in names]), matrix.ndim == 2)
            for names, matrix in super().inverse_mass_matrix.items()
        }
        dense = [own for own, full in self._blocks.values() if full]
        if self._dense_by_default or not dense or size > MOST_DENSE:
            return self._dense_by_default
        mask = torch.eye(size, dtype=torch.bool, device="cpu")
        for own in dense:
            mask[own[:, None], own] = True
        return mask

    def _log_density(self, position: Tensor) -> tuple[Tensor]:
        with pyro.validation_enabled(False), Float64() if self._widened else nullcontext():
            return (-self.potential_fn(self._parted(position)),)

    def _joined(self, params: Values) -> Tensor:
        return torch.cat([params[name].detach().flatten() for name in self._like])

    def _parted(self, position: Tensor) -> Values:
        parts = position.split([like.numel() for like in self._like.values()], -1)
        return {
            name: part.reshape(position.shape[:-1] + like.shape)
            for (name, like), part in zip(self._like.items(), parts, strict=True)
        }

    def sample(self, params: Values) -> Values:
        if self._coordinates is None:
            return self._sample(params)
        if params is self._shown[0]:
            params = self._shown[1]
        elif params is not self.initial_params:
            params = self._mapped(params, self._coordinates.coordinates)
        params = self._sample(params)
        self._shown = self._mapped(params, self._coordinates.state), params
        return self._shown[0]

    @entry_point
    def _mapped(self, params: Values, change: Callable[[Values], Values]) -> Values:
        """`MCMC` maps each site alone, so it gets the values of those whose bounds move."""
        assert self._coordinates
        found = change({name: self.transforms[name].inv(own) for name, own in params.items()})
        return params | {name: found[name].to(params[name]) for name in self._coordinates.names}

    def _sample(self, params: Values) -> Values:
        if self._nuts is not None and params is not self._latest:  # The caller has moved it.
            self._nuts.position = self._joined(params).cpu().double()[None]
            self._ahead.clear()
        if self._nuts is None or (not self._ahead and not self._look_ahead(self._nuts, params)):
            return entry_point(super().sample)(params)
        self._latest, acceptance, divergent, moved = self._ahead.popleft()
        self._t += 1
        count = self._t
        if count > self._warmup_steps:
            count -= self._warmup_steps
            self._accept_cnt += moved
            if divergent:
                self._divergences.append(count - 1)
        self._mean_accept_prob += (acceptance - self._mean_accept_prob) / count
        return self._latest

    @entry_point
    def _look_ahead(self, nuts: NativeNuts, params: Values) -> bool:
        """Run some iterations. If they cannot be trusted, hand over to Pyro's kernel."""
        start = nuts.position
        try:
            moves = self._advance(nuts)
            self._density.verify(closely=self._t >= self._warmup_steps)
        except Unsupported as error:
            self._decline(error)
            self._hand_over(params)
            return False
        self._adapter.step_size = float(nuts.log_step.nan_to_num(0).exp()) / 2**self._halvings
        self._learned = {
            names: _block(nuts.factor, places, full, self._dense_by_default)
            for names, (places, full) in self._blocks.items()
        }
        moved = moves.positions[0].diff(dim=0, prepend=start).any(1)
        parts = self._parted(moves.positions[0]).items()
        if self._t <= self._warmup_steps and self._widened:  # All draws must be of one type.
            self._wide = narrowed(moves.positions, torch.float32).dtype == torch.float64
        draws = zip(
            *(own if self._wide else own.to(self._like[n]) for n, own in parts), strict=True
        )
        reports = (part.tolist() for part in (moves.acceptance[0], moves.divergent[0], moved))
        named = (dict(zip(self._like, draw, strict=True)) for draw in draws)
        self._ahead.extend(zip(named, *reports, strict=True))
        return True

    def _advance(self, nuts: NativeNuts) -> Moves:
        if nuts.done < self._warmup_steps:
            return nuts.tune()
        # Draws cannot be taken back, so divergences are looked for before the first.
        if self._t == self._warmup_steps > 0 and self._options.tunes_step:
            while self._halvings < MOST_HALVINGS:
                if nuts.sample(min(self._t, _AHEAD), 1, self._halvings).divergent.sum() < 2:
                    break
                self._halvings += 1
        while True:  # A narrow region that the chain meets only later shows in a block of its own.
            start, count = nuts.position, min(_AHEAD, nuts.stride)
            moves = nuts.sample(count, 1, self._halvings)
            tunes = self._options.tunes_step and self._warmup_steps
            if moves.divergent.sum() < 2 or self._halvings == MOST_HALVINGS or not tunes:
                return moves
            nuts.position, self._halvings = start, self._halvings + 1

    def _decline(self, error: Unsupported) -> None:
        self._backend.decline(str(error))
        self._nuts, self._learned, self._adapter.step_size = None, None, self._first_step
        if isinstance(error, Mismatch):
            warn_caller(f"Pyro's own kernel takes over: {error}.")

    def _hand_over(self, params: Values) -> None:
        """Take Pyro's kernel through as much of the warm-up as has passed."""
        done, self._t, self.initial_params = self._t, 0, params
        super().setup(self._warmup_steps, *self._arguments[0], **self._arguments[1])
        for _ in range(min(done, self._warmup_steps)):
            params = super().sample(params)
        self._t = done

    @property
    def inverse_mass_matrix(self) -> dict[tuple[str, ...], Tensor]:
        """By the tuple of its sites' names, as in Pyro."""
        return super().inverse_mass_matrix if self._learned is None else self._learned

    def diagnostics(self) -> dict[str, Any]:
        backend = self._backend
        return super().diagnostics() | {"backend": backend.name, "backend reason": backend.reason}

    def cleanup(self) -> None:
        super().cleanup()
        self._nuts = self._coordinates = None
        self.model = self._own_model
        vars(self).pop("_density", None)  # Pyro sends kernels to other processes, by pickle.


def _has_bijection(law: Any) -> bool:
    try:
        return biject_to(law.support) is not None
    except NotImplementedError:
        return False


def _block(factor: Factor, places: Tensor, full: bool, as_learned: bool) -> Tensor:
    """Return a block of the inverse mass matrix, or its diagonal unless `full`."""
    factor = factor.row_norms() if isinstance(factor, LowRank) else factor
    if factor.ndim == 1:
        return factor[places].square().diag() if full else factor[places].square()
    rows = factor[places]
    return rows @ rows.T if full or as_learned else rows.square().sum(1)
