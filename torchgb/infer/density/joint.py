"""A model's joint density as a function of one vector of numbers, its variables.

Those are the unconstrained coordinates of the continuous sites, and then each discrete element's
place among its values. The density is recorded once. It is then evaluated entry by entry, or by a
vectorised program where most variables reach most entries anyway.
"""

import itertools
import threading
from typing import Any

import numpy as np
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import Independent
from torch.distributions.transforms import IndependentTransform

from torchgb.compiler import Function, Mismatch, Unsupported, compile_function
from torchgb.compiler.targets.incremental import probing, propagation
from torchgb.compiler.targets.incremental.circuit import for_a_thread
from torchgb.core.errors import InputError
from torchgb.core.latents.sites import Site, Values
from torchgb.core.latents.space import Space
from torchgb.core.linalg import IMPOSSIBLE
from torchgb.core.placement import on_device
from torchgb.infer.density.evaluation.vectorise import quiet_vmap
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, replay
from torchgb.infer.density.sparse_priors import Sparse

_OPERATIONS_PER_ENTRY = 100  # That a program does while the circuit follows one entry.


class Joint:
    """The compiled density of a model at its present arguments. Call `prepare` before use.

    It raises `Unsupported` if the model cannot be compiled.

    Attributes:
        choices: How many values each variable has, or 0 if it is continuous.
        spans: Each site's variables.
        ties: What trials have shown of how the variables meet. Only their reach, unless asked for.
    """

    def __init__(self, model: PreparedModel, ties: bool = True) -> None:
        self.model, self._local = model, threading.local()
        if unlisted := [name for name in model.discrete if model.sites[name].choices is None]:
            raise Unsupported(f"the values of {unlisted[0]!r} cannot be listed")
        self.space = Space(site for site in model.sites.values() if site.transform is not None)
        shapes = self.space.shapes | {n: model.sites[n].element_shape for n in model.discrete}
        ends = [0, *itertools.accumulate(shape.numel() for shape in shapes.values())]
        self.spans = dict(zip(shapes, map(slice, ends, ends[1:]), strict=True))
        self._shapes, self.choices = shapes, np.zeros(ends[-1], np.int64)
        for name in model.discrete:
            self.choices[self.spans[name]] = len(model.sites[name].choices)  # type: ignore[arg-type]
        self._own = np.zeros(ends[-1], np.int64)
        start = self.flat({name: value[None] for name, value in model.values.items()})[0]
        function = self._compile(start)
        builder = function.only(0, 1, guard=False).circuit(self.choices)
        self._circuit, self._constants = builder.circuit(self._own)
        spread = self.space.spread.double().numpy() if self.space.size else np.zeros(0)
        self.ties = probing.probe(self.circuit, self.choices, start.numpy(), spread, ties)
        self._whole, self._exact = function.only(2, 0, guard=False, checked=False), builder.exact
        self._indices, self._priors = function.only(checked=False), builder.priors
        self.latest = start[None].numpy()

    def prepare(self, changes: np.ndarray) -> int:
        """Choose how to evaluate. Return the operations for so many changes of each variable."""
        followed = _OPERATIONS_PER_ENTRY * int(changes @ self.ties.reach + len(self._constants) / 3)
        whole = int(changes.sum() + 1) * (sum(self._whole.cost) + 8 * self._priors)
        if self._exact and followed <= whole:
            return followed
        self._use_whole()
        return whole

    def flat(self, states: Values) -> Tensor:
        """Map the sites' values (states, ...) to variables (states, variables), in float64."""
        parts = [self.space.unconstrain(states)] if self.space.size else []
        parts += [self.model.sites[name].index(states[name]) for name in self.model.discrete]
        return torch.cat([part.reshape(len(part), -1).double() for part in parts], 1)

    def values(self, variables: Tensor) -> Values:
        """Invert `flat`, for any leading axes."""
        found = (
            self.space.constrain(variables[..., : self.space.size])[0] if self.space.size else {}
        )
        for name in self.model.discrete:
            shape, choices = self._shapes[name], self.model.sites[name].choices
            index = variables[..., self.spans[name]].reshape(variables.shape[:-1] + shape)
            assert choices is not None
            if choices.ndim > 1:
                found[name] = (
                    index.unsqueeze(-1) == torch.arange(len(choices), device=index.device)
                ).to(choices)
            else:
                found[name] = (index + float(choices[0]) if choices[0] else index).to(choices)
        return {name: found[name] for name in self.model.sites}

    @property
    def circuit(self) -> propagation.Circuit:
        """This thread's."""
        if not hasattr(self._local, "circuit"):
            self._local.circuit = self.new_circuit()
        return self._local.circuit

    def new_circuit(self) -> propagation.Circuit:
        """Return one with values of its own."""
        own = for_a_thread(self._circuit, self._constants)
        if own.function:
            own = own._replace(pending=self._whole.program.new_work().view(np.float64))
            own.table[:3] = own.values.ctypes.data + 8 * np.array([0, own.prior, own.prior + 2])
            own.table[3] = own.pending.ctypes.data
        return own

    def totals(self, variables: np.ndarray) -> np.ndarray:
        """Return each row's log prior and log likelihood. A broken constraint adds IMPOSSIBLE."""
        found = np.empty((len(variables), 2))
        propagation.totals(self.circuit, np.ascontiguousarray(variables), found)
        return found

    def check_indices(self, variables: np.ndarray) -> None:
        """Refuse rows at which an index has left its table. The circuit reads another entry."""
        if self._indices.guarded and self._indices.each(variables)[0].any():
            raise InputError(
                "An index that depends on latent sites leaves its table, at values that the "
                "posterior takes. Clamp the index, or bound those sites by their priors."
            )

    def verify(self) -> None:
        """Raise `Mismatch` unless the model agrees at the first and the last row of `latest`."""
        self.check_indices(self.latest)
        rows = self.latest[sorted({0, len(self.latest) - 1})]
        for row, found in zip(rows, self.totals(rows), strict=True):
            with torch.no_grad(), torch.random.fork_rng([]):
                *entries, expected = self.factors(torch.from_numpy(row))
            size = np.array([float(_clipped(part).abs().sum()) for part in entries])
            if not (np.abs(found - expected.numpy()) <= 1e-2 + 1e-4 * size).all():
                raise Mismatch(
                    "its compiled density differs from the model's own, as it does if the model "
                    "has hidden state or computes outside torch"
                )

    def factors(self, variables: Tensor) -> tuple[Tensor, ...]:
        """Return the entries of the log prior, those of the log likelihood, and their totals."""
        with on_device(variables.device):
            values = self.values(variables)
            nodes = replay(self.model, values)
            for name in values:
                nodes[name]["fn"] = _by_element(nodes[name])
            factors = log_factors(nodes)
            parts = self.space.split(variables[: self.space.size]) if self.space.size else []
            for site, part in zip(self.space.sites, parts, strict=True):
                factors[site.name] = _unconstrained(
                    site, part, nodes[site.name], factors[site.name]
                )
            own, first = [factors.pop(name) for name in self.spans], 0
            for span, factor in zip(self.spans.values(), own, strict=True):
                repeats = (span.stop - span.start) // factor.numel()
                self._own[span] = first + np.arange(factor.numel()).repeat(repeats)
                first += factor.numel()
            entries = [
                torch.cat([part.double().flatten() for part in group] or [variables.new_zeros(1)])
                for group in (own, factors.values())
            ]
            return *entries, torch.stack([_clipped(part).sum() for part in entries])

    def _batched(self, variables: Tensor) -> tuple[Tensor, ...]:
        """Under vmap, torch does not read an index of one element as a Python number."""
        return tuple(part[0] for part in quiet_vmap(self.factors, variables[None]))

    def _compile(self, start: Tensor) -> Function:
        """`verify` holds it to the model, at states that a chain has reached."""
        with torch.no_grad():
            try:
                function = compile_function(self._batched, [start], incremental=True)
                self.function = self._batched
            except Unsupported as error:
                if error.__cause__ is None:
                    raise
                function = compile_function(self.factors, [start], incremental=True)
                self.function = self.factors
        if function.branches:
            raise Unsupported("it branches on a latent value")
        return function

    def _use_whole(self) -> None:
        count, self._local = len(self.choices), threading.local()
        function, data, _ = self._whole.program.addresses()
        self._constants = np.zeros(count + 2 + self._priors)
        self._circuit = self._circuit._replace(
            size=len(self._constants),
            prior=count,
            likelihood=count + 1,
            own=count + 2 + self._own,
            function=function,
            data=data,
        )


def _clipped(entries: Tensor) -> Tensor:
    return entries.where(entries.abs() < -IMPOSSIBLE, IMPOSSIBLE)


def _by_element(node: Any) -> Any:
    """Undo `to_event`, so that each element has an entry of its own."""
    prior, plain = node["fn"], node["mask"] is None and not isinstance(node["scale"], Tensor)
    while plain and isinstance(prior, Independent):
        prior = prior.base_dist
    return prior


def _unconstrained(site: Site, part: Tensor, node: Any, factor: Tensor) -> Tensor:
    """Return the log prior of a site's unconstrained coordinates."""
    transform: Any = site.transform
    if isinstance(transform, Sparse):
        factor = scale_and_mask(transform.log_prior(node["fn"], part), node["scale"], node["mask"])
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    log_jacobian = transform.log_abs_det_jacobian(part, node["value"])
    while log_jacobian.ndim > factor.ndim:
        log_jacobian = log_jacobian.sum(-1)
    while factor.ndim > log_jacobian.ndim:
        factor = factor.sum(-1)
    return factor + log_jacobian
