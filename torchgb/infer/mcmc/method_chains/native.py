"""Hamiltonian chains on a method's own density, compiled, with one random stream each.

The density is the one that `in_torch.BatchedChains` takes, so a method writes it once.
"""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchgb.compiler import Function, compile_function
from torchgb.core.runtime.ranks import Ranks
from torchgb.core.runtime.states import InPlace
from torchgb.core.runtime.threads import torch_on_one_thread
from torchgb.infer.mcmc.base import Block
from torchgb.infer.mcmc.method_chains import native_transition
from torchgb.infer.mcmc.method_chains.in_torch import with_gradient
from torchgb.infer.mcmc.method_chains.tuning import MethodDensity, Trial, Tuning

_RETRIES = 6  # The most halvings of one trajectory's step size.


def compile_density(
    density: MethodDensity, position: np.ndarray, solver_state: np.ndarray
) -> Function:
    """Return `with_gradient` for one chain."""

    def one_chain(*inputs: Tensor) -> list[Tensor]:
        return [part[0] for part in with_gradient(density, *(x[None] for x in inputs))]

    nearby = position + 0.05 * np.cos(np.arange(len(position)))
    with torch.inference_mode(False), torch_on_one_thread():
        first, second, held = map(torch.from_numpy, (position, nearby, solver_state))
        return compile_function(one_chain, [first, held], [second, held]).ready()


class NativeChains:
    """`Chains` on threads, whose number changes no draw. A solver may have no state.

    A density that needs more iterations of its solver gives NaN and the solver's new state. It is
    then evaluated again.
    """

    _saved: ClassVar = {"chains": "_chains"}

    def __init__(
        self,
        density: MethodDensity,
        start: np.ndarray,
        solver_state: np.ndarray,
        rng: np.random.Generator,
        ranks: Ranks,
    ) -> None:
        self._program = compile_density(density, start[0], solver_state[0]).program
        self._ranks = ranks
        self._positions, self._solver_states = start.copy(), solver_state.copy()
        self._streams = rng.spawn(len(start))
        self._chains = [
            [InPlace([position, own] if own.size else [position]), stream]
            for position, own, stream in zip(
                self._positions, self._solver_states, self._streams, strict=True
            )
        ]

    def adapt(self, tuning: Tuning, iterations: int) -> Trial:
        positions, (acceptance, _, steps) = self._run(tuning, iterations, 1, True, 0)
        return Trial(positions, float(acceptance.mean()), steps)

    def sample(self, tuning: Tuning, draws: int, thin: int) -> Block:
        values, (acceptance, divergences, _) = self._run(tuning, draws, thin, False, _RETRIES)
        return Block(values, float(acceptance.mean()), int(divergences.sum()))

    def _run(
        self, tuning: Tuning, draws: int, thin: int, adapting: bool, retries: int
    ) -> tuple[np.ndarray, np.ndarray]:
        program, size = self._program, self._positions.shape[1]
        settings = (tuning.step_size, tuning.leapfrog_steps, tuning.scale, thin, adapting, retries)

        def run(c: int) -> tuple[np.ndarray, tuple[float, int, float]]:
            kept = np.empty((draws, size if adapting else program.shapes[2][-1]))
            # The program's inputs and outputs are the rows.
            slots = np.zeros((7, max(size, program.shapes[2][-1], self._solver_states[c].size)))
            table = list(program.addresses())
            table += [row.ctypes.data for row in slots]
            state = self._positions[c], self._solver_states[c].reshape(-1), self._streams[c]
            return kept, native_transition.run(np.array(table), slots, *state, *settings, kept)

        kept, reports = zip(*self._ranks.map(run, len(self._chains), self._chains), strict=True)
        return np.stack(kept), np.array(reports).T
