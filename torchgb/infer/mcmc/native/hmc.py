"""Hamiltonian chains on a method's own density, compiled, with one random stream each.

The density is the one that `hmc_torch.BatchedChains` takes, so a method writes it once.
"""

import functools
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchgb.compiler.agreement import agrees
from torchgb.compiler.record import record
from torchgb.compiler.targets.native.program import Graph, Program
from torchgb.compiler.targets.torch_graph import Tensors
from torchgb.core.runtime.ranks import Ranks
from torchgb.core.runtime.states import InPlace
from torchgb.core.runtime.threads import torch_on_one_thread
from torchgb.infer.mcmc.base import Block
from torchgb.infer.mcmc.hmc import MethodDensity, Trial, Tuning
from torchgb.infer.mcmc.hmc_torch import with_gradient
from torchgb.infer.mcmc.native import hmc_transition

_RETRIES = 6  # The most halvings of one trajectory's step size.


def compile_density(density: MethodDensity, position: np.ndarray, memo: np.ndarray) -> Program:
    """Return a program from a position and a memo to the outputs of `with_gradient`."""
    function = functools.partial(with_gradient, density)
    nearby = position + 0.05 * np.cos(np.arange(len(position)))
    with torch.inference_mode(False), torch_on_one_thread():
        first, second, held = (torch.from_numpy(x[None]) for x in (position, nearby, memo))
        program = Program(Graph(2, record(function, [first, held]).outputs))

        def both(at: Tensor) -> tuple[Tensors, Tensors]:
            found = program(at[None].numpy(), memo[None])[:2]
            return tuple(map(torch.from_numpy, found)), function(at[None], held)[:2]

        if not agrees(both, second[0], closely=True, steep=0.0):
            raise RuntimeError("The compiled log density differs from torch's. Please report this.")
    return program


class NativeChains:
    """`Chains` on threads, whose number changes no draw. `memo` may have no entries.

    A density that needs more iterations of its solver gives NaN and a new memo. It is then
    evaluated again.
    """

    _saved: ClassVar = {"chains": "_chains"}

    def __init__(
        self,
        density: MethodDensity,
        start: np.ndarray,
        memo: np.ndarray,
        rng: np.random.Generator,
        ranks: Ranks,
    ) -> None:
        self._program, self._ranks = compile_density(density, start[0], memo[0]), ranks
        self._positions, self._memos = start.copy(), memo.copy()
        self._streams = rng.spawn(len(start))
        self._chains = [
            [InPlace([position, own] if own.size else [position]), stream]
            for position, own, stream in zip(
                self._positions, self._memos, self._streams, strict=True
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
            slots = np.zeros((6, max(size, program.shapes[2][-1], self._memos[c].size)))
            table = [program.machine.once, program.data.ctypes.data, program.work().ctypes.data]
            table += [row.ctypes.data for row in slots]
            state = self._positions[c], self._memos[c].reshape(-1), self._streams[c]
            return kept, hmc_transition.run(np.array(table), slots, *state, *settings, kept)

        kept, reports = zip(*self._ranks.map(run, len(self._chains), self._chains), strict=True)
        return np.stack(kept), np.array(reports).T
