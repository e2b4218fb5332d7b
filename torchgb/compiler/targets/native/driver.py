"""Call a program from compiled code, for each member of a batch and step after step."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from torchgb.kernels.simd import inner, interrupted, strict


@intrinsic
def call(context: Any, function: Any, table: Any, data: Any, work: Any) -> Any:
    """Evaluate once. `table` has the addresses of the inputs and then of the outputs."""

    def write(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [address] * 3).as_pointer()
        builder.call(
            builder.inttoptr(args[0], kind), [builder.inttoptr(x, address) for x in args[1:]]
        )

    return numba.void(function, table, data, work), write


@strict
def run(
    addresses: tuple[int, int, int],
    moves: np.ndarray,
    table: np.ndarray,
    members: tuple[int, int],
    steps: tuple[int, int, int],
    seeds: np.ndarray,
    stream: np.ndarray,
    stop: np.ndarray,
) -> None:
    """Take a range of members through `steps`: the first one's number, how many, and `thin`.

    `moves` (4, slots) has the first addresses, and what is added to them for each member, for each
    kept step, and at odd steps. A member ends early if the program sets its entry of `stop`. The
    last slot is `stream`, which has the seed and the step.
    """
    function, data, work = addresses
    first, count, thin = steps
    table[-1] = stream.ctypes.data
    for member in range(members[0], members[1]):
        for step in range(count):
            if interrupted():
                return
            kept, odd = step // thin, step % 2
            for slot in range(moves.shape[1]):
                own = member * moves[1, slot] + kept * moves[2, slot] + odd * moves[3, slot]
                table[slot] = moves[0, slot] + own
            if len(seeds):
                stream[0], stream[1] = seeds[member], first + step
            call(function, table.ctypes.data, data, work)
            if len(stop) and stop[member]:
                break


@intrinsic
def pointer(context: Any, address: Any) -> Any:
    """Turn a number into a pointer."""

    def write(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], ir.IntType(8).as_pointer())

    return numba.types.voidptr(address), write


@strict
def run_in_place(
    addresses: tuple[int, int, int],
    table: np.ndarray,
    moves: np.ndarray,
    writes: np.ndarray,
    seeds: np.ndarray,
    scratch: np.ndarray,
) -> int:
    """Take a step for each seed, and return how many were taken before a guard failed.

    Each step adds `moves` to the `table` of addresses, and stores some outputs over inputs. A row
    of `writes` has the two addresses, the count and the target's type: 4 or 8 for floats of so many
    bytes, and 0 for int64. `scratch` begins with the stream and the guard's flag.
    """
    function, data, work = addresses
    for step in range(len(seeds)):
        scratch[0] = seeds[step]
        call(function, table.ctypes.data, data, work)
        if scratch[2]:
            return step
        for row in range(len(writes)):
            target, count, kind = pointer(writes[row, 1]), writes[row, 2], writes[row, 3]
            source = numba.carray(pointer(writes[row, 0]), count, np.float64)
            if kind == 4:
                convert(source, numba.carray(target, count, np.float32))
            elif kind == 8:
                convert(source, numba.carray(target, count, np.float64))
            else:
                convert(source, numba.carray(target, count, np.int64))
        for slot in range(len(table)):
            table[slot] += moves[slot]
    return len(seeds)


@inner
def convert(source: np.ndarray, target: np.ndarray) -> int:
    """Copy into another type, and return the copy's address."""
    for at in range(len(source)):
        target[at] = source[at]
    return target.ctypes.data
