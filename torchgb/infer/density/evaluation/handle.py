"""A compiled density as Numba sees it, and random numbers that need no Python object."""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from torchgb.kernels.simd import inner, interrupted


class Pointer(NamedTuple):
    """One thread's handle on a density of a position, and of inputs that differ by member."""

    function: int
    data: int
    work: int
    table: np.ndarray  # The addresses of the inputs and outputs.
    starts: np.ndarray  # Those addresses for the first member,
    steps: np.ndarray  # and how far they move with each further one.
    position: np.ndarray
    gradient: np.ndarray
    result: np.ndarray  # The log density, and whether the model would have branched otherwise.
    strays: np.ndarray  # (members, size): where it last would have, or else NaN.
    member: np.ndarray  # (1,): the present one.
    stream: np.ndarray  # (1,): the state of its random stream.


@intrinsic
def call(context: Any, function: Any, table: Any, data: Any, work: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [address] * 3).as_pointer()
        builder.call(
            builder.inttoptr(args[0], kind), [builder.inttoptr(x, address) for x in args[1:]]
        )

    return numba.void(function, table, data, work), write


@inner
def turn_to(pointer: Pointer, member: int, seed: float) -> None:
    """Take up a member's inputs and its random stream."""
    pointer.member[0], pointer.stream[0] = member, np.uint64(seed)
    for slot in range(len(pointer.table)):
        pointer.table[slot] = pointer.starts[slot] + member * pointer.steps[slot]


@inner
def evaluate(pointer: Pointer) -> float:
    """Return the log density at `pointer.position`, and fill `pointer.gradient`."""
    if interrupted():  # Every trajectory and search then ends at its first step.
        return math.nan
    call(pointer.function, pointer.table.ctypes.data, pointer.data, pointer.work)
    if pointer.result[1] == 0:
        return pointer.result[0]
    size = 0.0
    for at in range(len(pointer.position)):
        size += abs(pointer.position[at])
    if size < math.inf:
        assign(pointer.strays[pointer.member[0]], pointer.position)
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
