"""Choose between compiled chains and chains in torch, and warm them up."""

import numpy as np
import torch

from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.mcmc.method_chains.in_torch import BatchedChains
from torchgb.infer.mcmc.method_chains.native import NativeChains
from torchgb.infer.mcmc.method_chains.tuning import Chains, MethodDensity, Tuned, tune


def warmed_up(
    density: MethodDensity,
    start: np.ndarray,
    device: torch.device | None,
    warmup: int,
    rng: np.random.Generator,
    monitor: Monitor,
    solver_state: np.ndarray | None = None,
    scale: np.ndarray | None = None,
    watched: slice = slice(None),
) -> Tuned:
    """Start chains at (chains, size): in torch on a `device`, or else compiled. See `tune`."""
    chains: Chains
    solver_state = start[:, :0] if solver_state is None else solver_state
    if device is None:
        chains = NativeChains(density, start, solver_state, rng, monitor.ranks)
    else:
        position, held = (torch.from_numpy(x).to(device) for x in (start, solver_state))
        chains = BatchedChains(density, position, held, rng, monitor.ranks)
    scale = np.ones(start.shape[1]) if scale is None else scale
    return Tuned(chains, tune(chains, scale, warmup, watched, monitor))
