"""Change one input of a circuit, and compute again only the entries that this changes.

Entries are taken in order of depth, and one that comes out as it was stops the change there. A sum
is moved by the change in its term. Every old value is logged, so a trial can be undone exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from torchgb.infer.compiler.pointer import call
from torchgb.infer.tracing.conditionals import IMPOSSIBLE
from torchgb.kernels.simd import strict, strict_inner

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
FIXED, SUM, TOTAL, GATHER, ITEM, BIN = range(100, 106)
KIND, A, B, C, DEPTH, USERS = range(6)  # The columns of `code`.

_LOG_GAMMAS = np.array([math.inf] + [math.lgamma(k) for k in range(1, 512)])
_CANCELS = 1e6  # A sum that shrinks by more than this factor has lost digits, and is taken anew.


class Circuit(NamedTuple):
    """What all threads share. Entries come after their operands, and the variables first."""

    code: np.ndarray  # (entries + 1, 6)
    terms: np.ndarray
    weights: np.ndarray  # Of the terms.
    users: np.ndarray  # Those of an entry start at its USERS, and end at the next one's.
    shares: np.ndarray  # The weight that each of those gives it.
    lookup: np.ndarray
    levels: np.ndarray  # Where each depth starts in `queue`.
    prior: int  # The entry with the log density of the latent sites,
    likelihood: int  # and that of the others.
    own: np.ndarray  # For each variable, the entry with its own prior.
    # If this is not 0, it is a function that computes all anew. Its outputs follow the variables.
    function: int
    data: int


class State(NamedTuple):
    """One thread's values, and its scratch space."""

    values: np.ndarray
    pending: np.ndarray  # What is yet to be added to a sum.
    queued: np.ndarray
    queue: np.ndarray
    filled: np.ndarray  # By depth.
    # (entries, 4): the first gather that reads each; and a gather's source and neighbours there.
    readers: np.ndarray
    logged: np.ndarray
    earlier: np.ndarray
    top: np.ndarray  # Its first entry is the log's length.
    table: np.ndarray  # The addresses of the function's inputs and outputs.
    work: int
    stream: np.ndarray


@strict_inner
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
        if not found[entry] or kind in (FIXED, BIN):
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


@strict_inner
def possible(term: float) -> float:
    """Return a log density, or IMPOSSIBLE if it is not finite."""
    return term if abs(term) < -IMPOSSIBLE else IMPOSSIBLE


@strict_inner
def _sum(circuit: Circuit, values: np.ndarray, entry: int) -> float:
    total, clipped = 0.0, circuit.code[entry, KIND] == TOTAL
    for at in range(circuit.code[entry, A], circuit.code[entry, B]):
        term = values[circuit.terms[at]]
        total += possible(term) if clipped else circuit.weights[at] * term
    return total


@strict_inner
def _read(circuit: Circuit, state: State, gather: int) -> float:
    """Return what a gather reads, and put it on the list of that entry's readers."""
    code, readers = circuit.code, state.readers
    place = state.values[code[gather, A]]
    source = circuit.lookup[
        code[gather, B] + (int(min(place, code[gather, C] - 1)) if place > 0 else 0)
    ]
    old, before, after = readers[gather, 1], readers[gather, 2], readers[gather, 3]
    if source != old:
        if before >= 0:
            readers[before, 3] = after
        elif old >= 0:
            readers[old, 0] = after
        if after >= 0:
            readers[after, 2] = before
        after, readers[source, 0] = readers[source, 0], gather
        readers[gather, 1], readers[gather, 2], readers[gather, 3] = source, -1, after
        if after >= 0:
            readers[after, 2] = gather
    return state.values[source]


@strict_inner
def _target(code: np.ndarray, values: np.ndarray, item: int) -> int:
    """Return an item's bin. The last one takes what falls outside."""
    first, place = code[item, C], values[code[item, A]]
    return first + (int(place) if 0 <= place < code[first, B] else code[first, B])


@strict_inner
def load(circuit: Circuit, state: State, variables: np.ndarray) -> None:
    """Compute everything for these values of the variables, and empty the log."""
    code, values = circuit.code, state.values
    state.top[0] = 0
    for entry in range(len(variables)):
        values[entry] = variables[entry]
    if circuit.function:
        call(circuit.function, state.table.ctypes.data, circuit.data, state.work)
        return
    for entry in range(len(values)):
        for column in range(4):
            state.readers[entry, column] = -1
    for entry in range(len(variables), len(values)):
        kind = code[entry, KIND]
        if kind < FIXED:
            x, y, z = values[code[entry, A]], values[code[entry, B]], values[code[entry, C]]
            values[entry] = apply(kind, x, y, z)
        elif kind == GATHER:
            values[entry] = _read(circuit, state, entry)
        elif kind == ITEM:
            target = _target(code, values, entry)
            values[entry], values[entry + 1] = target, values[code[entry, B]]
            state.pending[target] += values[entry + 1]
        elif kind == BIN:
            values[entry], state.pending[entry] = state.pending[entry], 0.0
        elif kind != FIXED:
            values[entry] = _sum(circuit, values, entry)


# This is no closure, since Numba drops writes through a tuple's arrays when it inlines one.
@strict_inner
def _wake(circuit: Circuit, state: State, entry: int) -> int:
    """Queue an entry, and return its depth."""
    depth = circuit.code[entry, DEPTH]
    if not state.queued[entry]:
        state.queued[entry] = True
        state.queue[circuit.levels[depth] + state.filled[depth]] = entry
        state.filled[depth] += 1
    return depth


@strict_inner
def assign(circuit: Circuit, state: State, variable: int, value: float) -> None:
    """Set one variable. The log must have room for twice the entries."""
    code, values, pending, queued = circuit.code, state.values, state.pending, state.queued
    logged, earlier, queue, filled = state.logged, state.earlier, state.queue, state.filled
    levels, users, shares, top = circuit.levels, circuit.users, circuit.shares, state.top[0]
    if value == values[variable]:
        return
    if circuit.function:
        for entry in range(circuit.prior - 1, len(values)):
            entry = variable if entry < circuit.prior else entry
            logged[top], earlier[top], top = entry, values[entry], top + 1
        values[variable], state.top[0] = value, top
        call(circuit.function, state.table.ctypes.data, circuit.data, state.work)
        return

    totals = values[circuit.prior], values[circuit.likelihood]
    logged[top], logged[top + 1] = circuit.prior, circuit.likelihood
    earlier[top], earlier[top + 1], top = totals[0], totals[1], top + 2
    depth = deepest = _wake(circuit, state, variable)
    while depth <= deepest:
        for slot in range(levels[depth], levels[depth] + filled[depth]):
            entry = queue[slot]
            kind, old, queued[entry] = code[entry, KIND], values[entry], False
            if kind < FIXED:
                x, y, z = values[code[entry, A]], values[code[entry, B]], values[code[entry, C]]
                new = apply(kind, x, y, z)
            elif kind == FIXED:
                new = value
            elif kind == GATHER:
                new = _read(circuit, state, entry)
            elif kind == ITEM:
                target, amount = _target(code, values, entry), values[code[entry, B]]
                pending[int(old)] -= values[entry + 1]
                pending[target] += amount
                deepest = max(
                    deepest, _wake(circuit, state, int(old)), _wake(circuit, state, target)
                )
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
            for at in range(code[entry, USERS], code[entry + 1, USERS]):
                user = users[at]
                if code[user, KIND] == TOTAL:
                    values[user] += possible(new) - possible(old)
                    continue
                if code[user, KIND] == SUM:
                    pending[user] += shares[at] * (new - old)
                deepest = max(deepest, _wake(circuit, state, user))
            reader = state.readers[entry, 0]
            while reader >= 0:
                deepest, reader = (
                    max(deepest, _wake(circuit, state, reader)),
                    state.readers[reader, 3],
                )
        filled[depth], depth = 0, depth + 1
    state.top[0] = top


@strict_inner
def undo(circuit: Circuit, state: State, length: int) -> None:
    """Go back to where the log had this length."""
    for at in range(state.top[0] - 1, length - 1, -1):
        state.values[state.logged[at]] = state.earlier[at]
    for at in range(length, state.top[0] if len(circuit.lookup) else 0):
        if circuit.code[state.logged[at], KIND] == GATHER:
            _read(circuit, state, state.logged[at])
    state.top[0] = length


@strict_inner
def log_density(circuit: Circuit, state: State, coldness: float) -> float:
    """Return the log prior, plus `coldness` times the log likelihood."""
    return state.values[circuit.prior] + coldness * state.values[circuit.likelihood]


@strict
def totals(circuit: Circuit, state: State, variables: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (states, 2) with the log prior and the log likelihood of each row of variables."""
    for row in range(len(variables)):
        load(circuit, state, variables[row])
        out[row, 0], out[row, 1] = state.values[circuit.prior], state.values[circuit.likelihood]


@strict_inner
def conditional(
    circuit: Circuit, state: State, variable: int, coldness: float, out: np.ndarray
) -> None:
    """Fill `out` with the log density at each value of a discrete variable, less the present one.

    The variable is left at the last value that was tried. Undo that, or assign another.
    """
    length, own = state.top[0], int(state.values[variable])
    level, out[own] = log_density(circuit, state, coldness), 0.0
    for choice in range(len(out)):
        if choice != own:
            undo(circuit, state, length)
            assign(circuit, state, variable, float(choice))
            out[choice] = log_density(circuit, state, coldness) - level
