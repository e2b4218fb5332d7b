"""Change one input of a circuit, and compute again only the entries that this changes.

Entries are taken in order of depth, and one that comes out as it was stops the change there. A sum
is moved by the change in its term. Every old value is logged, so a trial can be undone exactly.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchgb.compiler.targets.native.driver import call
from torchgb.core.linalg import IMPOSSIBLE
from torchgb.kernels.simd import strict, strict_inline, strict_inner

#: The elementwise instructions, in the order of their numbers.
INSTRUCTIONS = ["add", "sub", "mul", "div", "where", "lt", "le", "eq", "ne", "and", "or", "max"]
INSTRUCTIONS += ["min", "fma", "abs", "exp", "log", "lgamma", "sqrt", "floor", "round", "fmod"]
INSTRUCTIONS += ["sin", "cos", "tan", "erf", "erfc"]
# The other kinds of entry. The operands a, b and c are:
# - FIXED: none. It is a constant, an input, or the amount that the ITEM before it last added.
# - SUM: its terms are those from a to b. TOTAL is a sum with what is not finite as IMPOSSIBLE.
# - GATHER: a place; and where in `lookup` its source starts, and that source's length.
# - ITEM: a place and an amount, which it adds to the BIN at c + place.
# - BIN: b is the number of bins that follow it.
# - TABLE: a discrete variable, and where in `weights` the values for its choices start.
FIXED, SUM, TOTAL, GATHER, ITEM, BIN, TABLE = range(100, 107)
KIND, A, B, C, DEPTH, USERS, WIDTH = range(7)  # The columns of `code`, and their number.

_LOG_GAMMAS = np.array([math.inf] + [math.lgamma(k) for k in range(1, 512)])
_CANCELS = 1e6  # A sum that shrinks by more than this factor has lost digits, and is taken anew.


class Circuit(NamedTuple):
    """Entries come after their operands, and the variables first. Threads share the first part.

    The fields are flat arrays, until `opened` makes bare pointers of them.
    """

    size: int  # The number of entries.
    prior: int  # The entry with the log density of the latent sites,
    likelihood: int  # and that of the others.
    # If this is not 0, it is a function that computes all anew. Its outputs follow the variables.
    function: int
    data: int
    code: Any  # `WIDTH` numbers for each entry, and for one more.
    terms: Any
    weights: Any  # Of the terms, and after those the tables.
    users: Any  # Those of an entry start at its USERS, and end at the next one's.
    shares: Any  # The weight that each of those gives it.
    lookup: Any  # It ends with -1.
    levels: Any  # Where each depth starts in `queue`.
    own: Any  # For each variable, the entry with its own prior.

    values: Any = None
    pending: Any = None  # What is yet to be added to a sum; or else the function's scratch.
    # Four numbers for each entry: the first gather that reads it; and a gather's source, and its
    # neighbours among the readers of that.
    readers: Any = None
    queued: Any = None
    queue: Any = None
    filled: Any = None  # By depth.
    logged: Any = None
    earlier: Any = None
    top: Any = None  # The log's length, and the most that it may have.
    table: Any = None  # The addresses of the function's input, outputs and scratch.
    stream: Any = None


@intrinsic
def opened(context: Any, circuit: Any) -> Any:
    """An array is seven words to pass and is checked for negative indices. A pointer is neither."""
    kinds = [types.CPointer(t.dtype) if isinstance(t, types.Array) else t for t in circuit]
    result = types.NamedTuple(kinds, Circuit)

    def write(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [
            context.make_array(t)(context, builder, x).data if isinstance(t, types.Array) else x
            for t, x in zip(circuit, cgutils.unpack_tuple(builder, args[0]), strict=True)
        ]
        return context.make_tuple(builder, result, parts)

    return result(circuit), write


@intrinsic
def _address(context: Any, pointer: Any) -> Any:
    return types.intp(pointer), lambda _, builder, __, args: builder.ptrtoint(
        args[0], cgutils.intp_t
    )


@strict_inline
def apply(kind: int, x: float, y: float, z: float) -> float:
    """Compute one of `INSTRUCTIONS`."""
    if kind < 5:
        if kind < 2:
            return x + y if kind == 0 else x - y
        return x * y if kind == 2 else x / y if kind == 3 else y if x != 0 else z
    if kind < 11:
        if kind < 9:
            truth = x < y if kind == 5 else x <= y if kind == 6 else (x == y) == (kind == 7)
        else:
            truth = (x != 0 and y != 0) if kind == 9 else (x != 0 or y != 0)
        return 1.0 if truth else 0.0
    if kind < 13:
        return x if x != x or (x > y if kind == 11 else x < y) else y
    if kind < 17:
        return (
            x * y + z
            if kind == 13
            else abs(x)
            if kind == 14
            else np.exp(x)
            if kind == 15
            else np.log(x)
        )
    if kind == 17:
        return _LOG_GAMMAS[int(x)] if 0 <= x < len(_LOG_GAMMAS) and x == int(x) else math.lgamma(x)
    if kind < 21:
        return np.sqrt(x) if kind == 18 else np.floor(x) if kind == 19 else np.rint(x)
    if kind == 21:
        return x if 0 <= x < y else np.fmod(x, y)
    if kind < 25:
        return np.sin(x) if kind == 22 else np.cos(x) if kind == 23 else np.tan(x)
    return math.erf(x) if kind == 25 else math.erfc(x)


@strict
def apply_to_all(kind: int, operands: np.ndarray, out: np.ndarray) -> None:
    """Compute an instruction on operands (3, count)."""
    for at in range(len(out)):
        out[at] = apply(kind, operands[0, at], operands[1, at], operands[2, at])


@strict
def needed(code: np.ndarray, terms: np.ndarray, lookup: np.ndarray) -> np.ndarray:
    """Say which entries the totals depend on."""
    found, seen = np.zeros(len(code), np.bool_), np.zeros(len(lookup) + 1, np.bool_)
    for entry in range(len(code) - 1, -1, -1):
        kind, a, b, c = code[entry, KIND], code[entry, A], code[entry, B], code[entry, C]
        found[entry] |= kind in (TOTAL, ITEM, BIN)
        if not found[entry] or kind in (FIXED, BIN, TABLE):
            continue
        if kind in (SUM, TOTAL):
            for at in range(a, b):
                found[terms[at]] = True
        elif kind == GATHER:
            for at in range(b, b if seen[b] else b + c):
                found[lookup[at]] = True
            found[a] = seen[b] = True
        else:
            found[a] = found[b] = found[c] = True
    return found


@strict_inline
def possible(term: float) -> float:
    """Return a log density, or IMPOSSIBLE if it is not finite."""
    return term if abs(term) < -IMPOSSIBLE else IMPOSSIBLE


@strict_inner
def _sum(circuit: Circuit, values: Any, entry: int) -> float:
    total, clipped = 0.0, circuit.code[WIDTH * entry + KIND] == TOTAL
    for at in range(circuit.code[WIDTH * entry + A], circuit.code[WIDTH * entry + B]):
        term = values[circuit.terms[at]]
        total += possible(term) if clipped else circuit.weights[at] * term
    return total


@strict_inline
def _read(circuit: Circuit, gather: int) -> float:
    """Return what a gather reads, and put it on the list of that entry's readers."""
    code, readers = circuit.code, circuit.readers
    place = circuit.values[code[WIDTH * gather + A]]
    source = circuit.lookup[
        code[WIDTH * gather + B]
        + (int(min(place, code[WIDTH * gather + C] - 1)) if place > 0 else 0)
    ]
    old, before, after = readers[4 * gather + 1], readers[4 * gather + 2], readers[4 * gather + 3]
    if source != old:
        if before >= 0:
            readers[4 * before + 3] = after
        elif old >= 0:
            readers[4 * old] = after
        if after >= 0:
            readers[4 * after + 2] = before
        after, readers[4 * source] = readers[4 * source], gather
        readers[4 * gather + 1], readers[4 * gather + 2], readers[4 * gather + 3] = (
            source,
            -1,
            after,
        )
        if after >= 0:
            readers[4 * after + 2] = gather
    return circuit.values[source]


@strict_inline
def _tabled(circuit: Circuit, entry: int) -> float:
    choice = int(circuit.values[circuit.code[WIDTH * entry + A]])
    return circuit.weights[circuit.code[WIDTH * entry + B] + choice]


@strict_inline
def _target(code: Any, values: Any, item: int) -> int:
    """Return an item's bin. The last one takes what falls outside."""
    first, place = code[WIDTH * item + C], values[code[WIDTH * item + A]]
    return first + (int(place) if 0 <= place < code[WIDTH * first + B] else code[WIDTH * first + B])


@strict_inner
def load(circuit: Circuit, variables: np.ndarray) -> None:
    """Compute everything for these values of the variables, and empty the log."""
    code, values = circuit.code, circuit.values
    circuit.top[0] = 0
    for entry in range(len(variables)):
        values[entry] = variables[entry]
    if circuit.function:
        call(circuit.function, _address(circuit.table), circuit.data, circuit.table[3])
        return
    for entry in range(len(variables), circuit.size):
        kind = code[WIDTH * entry + KIND]
        if kind < FIXED:
            x, y, z = (
                values[code[WIDTH * entry + A]],
                values[code[WIDTH * entry + B]],
                values[code[WIDTH * entry + C]],
            )
            values[entry] = apply(kind, x, y, z)
        elif kind == TABLE:
            values[entry] = _tabled(circuit, entry)
        elif kind == GATHER:
            values[entry] = _read(circuit, entry)
        elif kind == ITEM:
            target = _target(code, values, entry)
            values[entry], values[entry + 1] = target, values[code[WIDTH * entry + B]]
            circuit.pending[target] += values[entry + 1]
        elif kind == BIN:
            values[entry], circuit.pending[entry] = circuit.pending[entry], 0.0
        elif kind != FIXED:
            values[entry] = _sum(circuit, values, entry)


# This is no closure, since Numba drops writes through a tuple's arrays when it inlines one.
@strict_inline
def _wake(circuit: Circuit, entry: int) -> int:
    """Queue an entry, and return its depth."""
    depth = circuit.code[WIDTH * entry + DEPTH]
    if not circuit.queued[entry]:
        circuit.queued[entry] = True
        circuit.queue[circuit.levels[depth] + circuit.filled[depth]] = entry
        circuit.filled[depth] += 1
    return depth


@strict_inner
def assign(circuit: Circuit, variable: int, value: float) -> None:
    """Set one variable. The log must have room for twice the entries."""
    code, values, pending, queued = circuit.code, circuit.values, circuit.pending, circuit.queued
    logged, earlier, queue, filled = circuit.logged, circuit.earlier, circuit.queue, circuit.filled
    levels, users, shares, top = circuit.levels, circuit.users, circuit.shares, circuit.top[0]
    if value == values[variable]:
        return
    if circuit.function:
        for entry in range(circuit.prior - 1, circuit.size):
            entry = variable if entry < circuit.prior else entry
            logged[top], earlier[top], top = entry, values[entry], top + 1
        values[variable], circuit.top[0] = value, top
        call(circuit.function, _address(circuit.table), circuit.data, circuit.table[3])
        return

    totals = values[circuit.prior], values[circuit.likelihood]
    logged[top], logged[top + 1] = circuit.prior, circuit.likelihood
    earlier[top], earlier[top + 1], top = totals[0], totals[1], top + 2
    depth = deepest = _wake(circuit, variable)
    while depth <= deepest:
        for slot in range(levels[depth], levels[depth] + filled[depth]):
            entry = queue[slot]
            kind, old, queued[entry] = code[WIDTH * entry + KIND], values[entry], False
            if kind < FIXED:
                x, y, z = (
                    values[code[WIDTH * entry + A]],
                    values[code[WIDTH * entry + B]],
                    values[code[WIDTH * entry + C]],
                )
                new = apply(kind, x, y, z)
            elif kind == TABLE:
                new = _tabled(circuit, entry)
            elif kind == FIXED:
                new = value
            elif kind == GATHER:
                new = _read(circuit, entry)
            elif kind == ITEM:
                target, amount = _target(code, values, entry), values[code[WIDTH * entry + B]]
                pending[int(old)] -= values[entry + 1]
                pending[target] += amount
                deepest = max(deepest, _wake(circuit, int(old)), _wake(circuit, target))
                logged[top], earlier[top], top = entry + 1, values[entry + 1], top + 1
                new, values[entry + 1] = float(target), amount
            else:
                new, pending[entry] = old + pending[entry], 0.0
                if kind == SUM and not abs(old) <= _CANCELS * (1 + abs(new)) < math.inf:
                    new = _sum(circuit, values, entry)
            if new == old and kind != GATHER:  # A gather may have moved to another source.
                continue
            logged[top], earlier[top], top, values[entry] = entry, old, top + 1, new
            if new == old:
                continue
            for at in range(code[WIDTH * entry + USERS], code[WIDTH * entry + WIDTH + USERS]):
                user = users[at]
                if code[WIDTH * user + KIND] == TOTAL:
                    values[user] += possible(new) - possible(old)
                    continue
                if code[WIDTH * user + KIND] == SUM:
                    pending[user] += shares[at] * (new - old)
                deepest = max(deepest, _wake(circuit, user))
            reader = circuit.readers[4 * entry]
            while reader >= 0:
                deepest, reader = (
                    max(deepest, _wake(circuit, reader)),
                    circuit.readers[4 * reader + 3],
                )
        filled[depth], depth = 0, depth + 1
    circuit.top[0] = top


@strict_inline
def undo(circuit: Circuit, length: int) -> None:
    """Go back to where the log had this length."""
    for at in range(circuit.top[0] - 1, length - 1, -1):
        circuit.values[circuit.logged[at]] = circuit.earlier[at]
    for at in range(length, 0 if circuit.function or circuit.lookup[0] < 0 else circuit.top[0]):
        if circuit.code[WIDTH * circuit.logged[at] + KIND] == GATHER:
            _read(circuit, circuit.logged[at])
    circuit.top[0] = length


@strict_inline
def log_density(circuit: Circuit, coldness: float) -> float:
    """Return the log prior, plus `coldness` times the log likelihood."""
    return circuit.values[circuit.prior] + coldness * circuit.values[circuit.likelihood]


@strict
def totals(arrays: Circuit, variables: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (states, 2) with the log prior and the log likelihood of each row of variables."""
    circuit = opened(arrays)
    for row in range(len(variables)):
        load(circuit, variables[row])
        out[row, 0], out[row, 1] = circuit.values[circuit.prior], circuit.values[circuit.likelihood]


@strict_inner
def conditional(circuit: Circuit, variable: int, coldness: float, out: np.ndarray) -> None:
    """Fill `out` with the log density at each value of a discrete variable, less the present one.

    The variable is left at the last value that was tried. Undo that, or assign another.
    """
    length, own = circuit.top[0], int(circuit.values[variable])
    level, out[own] = log_density(circuit, coldness), 0.0
    for choice in range(len(out)):
        if choice != own:
            undo(circuit, length)
            assign(circuit, variable, float(choice))
            out[choice] = log_density(circuit, coldness) - level
