"""A compiled density as Numba sees it, and random numbers that need no Python object."""

import math
from typing import NamedTuple

import numpy as np

from torchgb.compiler import call
from torchgb.kernels.simd import inner, interrupted


class DensityHandle(NamedTuple):
    """One thread's handle on a density of a position, and of inputs that differ by member."""

    function: int
    data: int
    work: int
    table: np.ndarray  # The addresses of the inputs and outputs.
    starts: np.ndarray  # Those addresses for the first member,
    steps: np.ndarray  # and how far they move with each further one.
    position: np.ndarray
    gradient: np.ndarray
    result: np.ndarray  # The log density, and whether the model took another branch.
    strays: np.ndarray  # (members, size): where it last did, or else NaN.
    member: np.ndarray  # (1,): the present one.
    stream: np.ndarray  # (1,): the state of its random stream.


@inner
def select_chain(handle: DensityHandle, member: int, seed: float) -> None:
    """Take up a member's inputs and its random stream."""
    handle.member[0], handle.stream[0] = member, np.uint64(seed)
    for slot in range(len(handle.table)):
        handle.table[slot] = handle.starts[slot] + member * handle.steps[slot]


@inner
def evaluate(handle: DensityHandle) -> float:
    """Return the log density at `handle.position`, and fill `handle.gradient`."""
    if interrupted():  # Every trajectory and search then ends at its first step.
        return math.nan
    call(handle.function, handle.table.ctypes.data, handle.data, handle.work)
    if handle.result[1] == 0:
        return handle.result[0]
    size = 0.0
    for at in range(len(handle.position)):
        size += abs(handle.position[at])
    if size < math.inf:
        assign(handle.strays[handle.member[0]], handle.position)
    return math.nan


@inner
def assign(target: np.ndarray, source: np.ndarray) -> None:
    for at in range(len(target)):
        target[at] = source[at]


@inner
def dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for at in range(len(first)):
        total += first[at] * second[at]
    return total


@inner
def uniform(stream: np.ndarray) -> float:
    """SplitMix64 (Steele, Lea and Flood 2014, "Fast splittable pseudorandom number generators")."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    word = (stream[0] ^ (stream[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((word ^ (word >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@inner
def fill_normal(stream: np.ndarray, out: np.ndarray) -> None:
    """Marsaglia's polar method."""
    at = 0
    while at < len(out):
        x, y = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        square = x * x + y * y
        if square < 1:
            scale = math.sqrt(-2 * math.log(square) / square)
            out[at], out[min(at + 1, len(out) - 1)] = x * scale, y * scale
            at += 2
