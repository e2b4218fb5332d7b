"""MSNG's conditionals from a compiled density, with one circuit for each sample."""

import math

import numpy as np
import torch
from torch import Tensor

from torchgb.compiler import Unsupported
from torchgb.compiler.targets.incremental.propagation import (
    Circuit,
    assign,
    conditional,
    load,
    opened,
    undo,
)
from torchgb.core.latents.sites import Values
from torchgb.core.linalg import IMPOSSIBLE
from torchgb.core.random import seeded
from torchgb.core.runtime.threads import thread_map
from torchgb.infer.density.joint import Joint
from torchgb.infer.density.plates import lies_in, scrambled
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, replay
from torchgb.infer.enumeration.provenance import scopes
from torchgb.kernels.simd import strict

_FEW_REPLAYS = (
    8  # For each sample. That many beat a circuit, since they serve whole plates at once.
)
# In a compiled program's operations: one entry of a replay, a batch of replays, and a thread.
_REPLAYED_ENTRY, _REPLAY, _WORTH_A_THREAD = 10, 10**7, 10**7


class NativeConditionals:
    """Raises `Unsupported` if the model cannot be compiled, or if unforced that is slower."""

    def __init__(self, model: PreparedModel, forced: bool) -> None:
        with seeded(0, model.device), torch.no_grad():
            replays = _replays(model)
            if replays <= _FEW_REPLAYS and not forced:
                raise Unsupported("a few replays give all its conditionals")
            self._joint = joint = Joint(model, ties=False)
            #: About the operations that the conditionals of one sample take.
            self.cost = joint.prepare(np.maximum(joint.choices - 1, 0))
            if self.cost > replays * model.size * _REPLAYED_ENTRY + 4 * _REPLAY and not forced:
                raise Unsupported("replays give its conditionals quicker")
            state = {name: scrambled(site, 1) for name, site in model.sites.items()}
            joint.latest = joint.flat(state).numpy()
            joint.verify()
            self._witness = {name: value[0] for name, value in state.items()}
            self._seen = self._factors(model)
        self._circuits: list[Circuit] = []
        self._loaded = False

    def bind(self, model: PreparedModel) -> None:
        """Begin a step. Raise `Unsupported` if the data or the parameters have changed."""
        found, self._loaded = self._factors(model), False
        if len(found) != len(self._seen) or not all(map(torch.equal, found, self._seen)):
            raise Unsupported("its data or parameters change between steps")

    def scores(self, name: str, states: Values, index: Tensor) -> Tensor:
        """Return the log conditionals (samples, len(index), K) of a site's elements."""
        first = self._joint.spans[name].start
        return self._evaluate(states, first + index.numpy(), self._joint.choices[first])[0]

    def log_joint(self, states: Values) -> Tensor:
        totals = self._evaluate(states, np.zeros(0, np.int64), 1)[1]
        return totals.masked_fill(totals < IMPOSSIBLE / 2, -math.inf)

    def _evaluate(self, states: Values, asked: np.ndarray, choices: int) -> tuple[Tensor, Tensor]:
        variables, anew, self._loaded = self._joint.flat(states).numpy(), not self._loaded, True
        count = len(variables)
        if count > len(self._circuits):
            self._circuits, anew = [self._joint.new_circuit() for _ in range(count)], True
        scores, totals = np.empty((count, len(asked), choices)), np.empty(count)

        def run(at: int) -> None:
            totals[at] = _conditionals(self._circuits[at], variables[at], anew, asked, scores[at])

        if count * self.cost * len(asked) > _WORTH_A_THREAD * variables.shape[1]:
            thread_map(run, count)
        else:
            for at in range(count):
                run(at)
        return torch.from_numpy(scores), torch.from_numpy(totals)

    @torch.no_grad()
    def _factors(self, model: PreparedModel) -> list[Tensor]:
        return [f.nan_to_num(math.pi) for f in log_factors(replay(model, self._witness)).values()]


def _replays(model: PreparedModel) -> int:
    """Count the replays that one sample's conditionals take, if the plates can be believed."""
    found, nodes = scopes(model)
    count = 0
    for name in model.discrete:
        site, readers = model.sites[name], [nodes[f] for f in found if name in found[f]]
        plates = [p.size for p in site.plates if all(lies_in(node, (p,)) for node in readers)]
        assert site.choices is not None
        count += site.element_shape.numel() // math.prod(plates) * (len(site.choices) - 1)
    return count


@strict
def _conditionals(
    arrays: Circuit, variables: np.ndarray, anew: bool, asked: np.ndarray, out: np.ndarray
) -> float:
    """Bring a circuit to these values, fill `out` (asked, K), and return the log density."""
    circuit, changed = opened(arrays), 0
    for at in range(len(variables)):
        changed += variables[at] != circuit.values[at]
    if anew or changed > (1 if circuit.function else len(variables) // 8):
        load(circuit, variables)
    for at in range(len(variables)):
        if variables[at] != circuit.values[at]:
            assign(circuit, at, variables[at])
            circuit.top[0] = 0
    for row in range(len(asked)):
        conditional(circuit, asked[row], 1.0, out[row])
        undo(circuit, 0)
    return circuit.values[circuit.prior] + circuit.values[circuit.likelihood]
