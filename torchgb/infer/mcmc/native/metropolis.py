"""Metropolis chains for the bootstrap, each of which has weights of its own."""

import math

import numpy as np

from torchgb.infer.density.evaluation.handle import (
    Pointer,
    assign,
    dot,
    evaluate,
    fill_normal,
    turn_to,
    uniform,
)
from torchgb.kernels.simd import compiled, interrupted


@compiled
def run(
    pointer: Pointer,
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
        turn_to(pointer, chain, seeds[chain])
        position, moves = positions[chain], 0
        assign(pointer.position, position)
        value = evaluate(pointer)
        value = -math.inf if math.isnan(value) else value
        for draw in range(kept.shape[1]):
            if interrupted():
                return
            for _ in range(size):
                fill_normal(pointer.stream, noise)
                for at in range(size):
                    pointer.position[at] = position[at] + dot(factor[at], noise)
                new = evaluate(pointer)
                if new >= value or uniform(pointer.stream) < math.exp(new - value):
                    value, moves = new, moves + 1
                    assign(position, pointer.position)
            assign(kept[chain, draw], position)
        accepted[chain] = moves / (size * kept.shape[1])
