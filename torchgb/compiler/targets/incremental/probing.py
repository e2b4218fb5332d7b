"""Find which variables are tied to which, by changing each in turn at random states.

A tie that the trials miss makes a sampler slower, and never wrong.
"""

from typing import NamedTuple

import numpy as np

from torchgb.compiler.targets.incremental.propagation import Circuit, assign, load, opened, undo
from torchgb.kernels.simd import strict, strict_inner

_LEAST_TRIALS, _MOST_TRIALS = 3, 64
_BUDGET = 2**21  # Entries that further trials may follow.
_MOST_CHILDREN = 64
# A child is tied to a parent whose change can move the child's log prior by more than this.
_NARROW_DISCRETE, _NARROW_CONTINUOUS = 3.0, 1.0
_MOST_GATES = 3  # A continuous variable that meets more discrete ones is not theirs alone.


class Ties(NamedTuple):
    children: np.ndarray  # (variables, most): those whose priors hold them close to each, or -1.
    gated: np.ndarray  # (pairs, 2): a discrete variable, and a continuous one that it switches.
    reach: np.ndarray  # (variables,): how many entries a change of each reaches, on average.


def probe(
    circuit: Circuit, choices: np.ndarray, centre: np.ndarray, spread: np.ndarray, ties: bool
) -> Ties:
    """Run the trials, or just one if the ties are not wanted.

    The continuous variables come first, and scatter by `spread`.
    """
    count, size, rng = len(choices), len(circuit.values), np.random.default_rng(0)
    children = np.full((count, min(count, _MOST_CHILDREN, 1 + 2**23 // count)), -1, np.int32)
    # By entry: the first variable whose own prior it is, and the first three that have changed it.
    owners, sources = np.full(size, -1, np.int32), np.full((size, 3), -1, np.int32)
    owners[circuit.own[::-1]] = np.arange(count)[::-1]
    reach, trials = np.zeros(count, np.int64), 0
    least, most = (_LEAST_TRIALS, _MOST_TRIALS) if ties else (1, 1)
    while trials < least or (trials < most and reach.sum() + trials * size < _BUDGET):
        old, new = np.floor(rng.random((2, count)) * choices)
        new = (old + 1 + new % np.maximum(choices - 1, 1)) % np.maximum(choices, 1)
        noise = rng.standard_normal((2, len(spread)))
        old[: len(spread)], new[: len(spread)] = centre[: len(spread)] + spread * noise
        _trial(circuit, choices, old, new, owners, sources, children, reach)
        trials += 1
    pairs = sources[(sources[:, 1] >= 0) & (sources[:, 2] < 0), :2]
    pairs = -np.sort(-pairs, 1)
    pairs = np.unique(pairs[(choices[pairs[:, 0]] > 0) & (choices[pairs[:, 1]] == 0)], axis=0)
    few = np.bincount(pairs[:, 1], minlength=count)[pairs[:, 1]] <= _MOST_GATES
    return Ties(children, pairs[few], reach // trials)


@strict
def _trial(
    arrays: Circuit,
    choices: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    owners: np.ndarray,
    sources: np.ndarray,
    children: np.ndarray,
    reach: np.ndarray,
) -> None:
    circuit = opened(arrays)
    load(circuit, old)
    for variable in range(len(old)):
        assign(circuit, variable, new[variable])
        reach[variable] += circuit.top[0]
        for at in range(2, circuit.top[0]):
            entry, change = (
                circuit.logged[at],
                abs(circuit.values[circuit.logged[at]] - circuit.earlier[at]),
            )
            _note(sources[entry], variable)
            child = owners[entry]
            while 0 <= child < len(old) and circuit.own[child] == entry:
                narrow = _NARROW_DISCRETE if choices[child] else _NARROW_CONTINUOUS
                if circuit.own[variable] != entry and not change <= narrow:
                    _note(children[variable], child)
                child += 1
        undo(circuit, 0)


@strict_inner
def _note(row: np.ndarray, member: int) -> None:
    """Add to a set that ends at the first -1, if there is room."""
    for at in range(len(row)):
        if row[at] < 0 or row[at] == member:
            row[at] = member
            return
