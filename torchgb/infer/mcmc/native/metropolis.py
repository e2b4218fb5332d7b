"""Metropolis chains for the bootstrap, each of which has weights of its own."""

import math

import numpy as np

from torchgb.infer.density.evaluation.handle import (
    DensityHandle,
    assign,
    dot,
    evaluate,
    fill_normal,
    select_chain,
    uniform,
)
from torchgb.kernels.simd import compiled, interrupted


@compiled
def run(
    handle: DensityHandle,
    seeds: np.ndarray,
    positions: np.ndarray,
    kept: np.ndarray,
    accepted: np.ndarray,
    factor: np.ndarray,
) -> None:
    """Fill `kept` (chains, draws, size), with `size` Gaussian proposals for each draw.

    `accepted` (chains,) is filled with the share that was taken.
    """
    size = positions.shape[1]
    noise = np.empty(size)
    for chain in range(len(positions)):
        select_chain(handle, chain, seeds[chain])
        position, moves = positions[chain], 0
        assign(handle.position, position)
        value = evaluate(handle)
        value = -math.inf if math.isnan(value) else value
        for draw in range(kept.shape[1]):
            if interrupted():
                return
            for _ in range(size):
                fill_normal(handle.stream, noise)
                for at in range(size):
                    handle.position[at] = position[at] + dot(factor[at], noise)
                new = evaluate(handle)
                if new >= value or uniform(handle.stream) < math.exp(new - value):
                    value, moves = new, moves + 1
                    assign(position, handle.position)
            assign(kept[chain, draw], position)
        accepted[chain] = moves / (size * kept.shape[1])
