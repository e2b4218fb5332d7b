"""One sweep of the native Gibbs sampler: exact draws, joint moves, and slice steps.

A variable that is held by a gate or by a narrow prior cannot move alone. So a joint move proposes
new values for a whole block, one member after another, and accepts with probability

    min(1, p(new) q(old | new) / (p(old) q(new | old))).

A member is proposed from its own prior, or else from its conditional without the priors of the
later members. A continuous one takes the Gaussian at that density's mode. For a spike and a slab on
a linear effect, that is nearly the collapsed update of Geweke 1996, "Variable selection and model
comparison in regression".
"""

import math
from typing import NamedTuple

import numpy as np

from torchgb.compiler.targets.incremental.propagation import (
    Circuit,
    assign,
    conditional,
    load,
    log_density,
    opened,
    possible,
    undo,
)
from torchgb.infer.density.evaluation.handle import fill_normal, uniform
from torchgb.kernels.simd import interrupted, strict, strict_inline, strict_inner

_KEEP, _UNIFORM, _PRIOR, _CONDITIONAL = range(4)  # How a member is proposed.
_WIDE_SHARE, _WIDER = 0.1, 4.0  # This share of Gaussian proposals is so many times as wide.
_MOST_SEARCHES, _MOST_STEPS_OUT, _MOST_SHRINKS = 30, 12, 100


class Schedule(NamedTuple):
    choices: np.ndarray  # As in `Joint`.
    sliced: np.ndarray  # The continuous variables that take slice steps.
    members: np.ndarray  # Of all blocks, with each block's in the model's order.
    starts: np.ndarray  # Where each block starts among those, and where the last one ends.
    roots: np.ndarray  # The place in each block of its discrete variable, or -1 if it is the model.


class _Member(NamedTuple):
    """A variable of a block, and those that come after it."""

    variable: int
    way: int
    later: np.ndarray
    later_ways: np.ndarray
    cold: float


@strict
def run(
    arrays: Circuit,
    schedule: Schedule,
    seeds: np.ndarray,
    variables: np.ndarray,
    coldness: np.ndarray,
    widths: np.ndarray,
    totals: np.ndarray,
    sweeps: int,
) -> None:
    """Move each row of `variables` on, and fill `totals` (rows, 2) as `Joint.totals` does.

    `widths` (rows, continuous variables) are guesses at the posterior's sds.
    """
    circuit = opened(arrays)
    scores, work = np.empty(max(schedule.choices.max(), 1)), np.empty((3, variables.shape[1]))
    for row in range(len(variables)):
        circuit.stream[0], cold = np.uint64(seeds[row]), coldness[row]
        for _ in range(sweeps):
            load(circuit, variables[row])  # Rounding does not pile up in the sums.
            for variable in range(widths.shape[1], variables.shape[1]):
                if interrupted():
                    return
                own = scores[: schedule.choices[variable]]
                conditional(circuit, variable, cold, own)
                _settle(circuit, variable, float(_draw(circuit, own)), 0)
                circuit.top[0] = 0
            for block in range(len(schedule.roots)):
                if interrupted():
                    return
                _move_block(circuit, schedule, block, cold, widths[row], scores, work)
                circuit.top[0] = 0
            for variable in schedule.sliced:
                if interrupted():
                    return
                _slice(circuit, variable, cold, 3 * widths[row, variable])
                circuit.top[0] = 0
            for variable in range(variables.shape[1]):
                variables[row, variable] = circuit.values[variable]
        totals[row, 0] = circuit.values[circuit.prior]
        totals[row, 1] = circuit.values[circuit.likelihood]


@strict
def leaving(arrays: Circuit, choices: np.ndarray, variables: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with each discrete variable's conditional probability of another value."""
    circuit = opened(arrays)
    scores = np.empty(max(choices.max(), 1))
    for row in range(len(variables)):
        load(circuit, variables[row])
        for variable in range(len(choices)):
            if choices[variable]:
                own = scores[: choices[variable]]
                conditional(circuit, variable, 1.0, own)
                undo(circuit, 0)
                out[row, variable] = 1 - math.exp(-_log_sum(own))


@strict_inner
def _log_sum(scores: np.ndarray) -> float:
    top, total = -math.inf, 0.0
    for score in scores:
        top = max(top, score)
    for score in scores:
        total += math.exp(score - top)
    return top + math.log(total)


@strict_inner
def _draw(circuit: Circuit, scores: np.ndarray) -> int:
    level, left = _log_sum(scores), uniform(circuit.stream)
    for choice in range(len(scores) - 1):
        left -= math.exp(scores[choice] - level)
        if left < 0:
            return choice
    return len(scores) - 1


@strict_inline
def _settle(circuit: Circuit, variable: int, value: float, length: int) -> None:
    """Put a value in place of the one that has been tried since the log had this length."""
    if circuit.values[variable] != value:
        undo(circuit, length)
        assign(circuit, variable, value)


@strict_inner
def _density_at(circuit: Circuit, variable: int, value: float, cold: float) -> float:
    _settle(circuit, variable, value, 0)
    return log_density(circuit, cold)


@strict_inner
def _slice(circuit: Circuit, variable: int, cold: float, width: float) -> None:
    """Step out and shrink, as in Neal 2003, "Slice sampling"."""
    old = circuit.values[variable]
    level = log_density(circuit, cold) + math.log(uniform(circuit.stream))

    low = old - width * uniform(circuit.stream)
    high, down = low + width, int(_MOST_STEPS_OUT * uniform(circuit.stream))
    up = _MOST_STEPS_OUT - 1 - down
    while down > 0 and _density_at(circuit, variable, low, cold) >= level:
        low, down = low - width, down - 1
    while up > 0 and _density_at(circuit, variable, high, cold) >= level:
        high, up = high + width, up - 1
    for _ in range(_MOST_SHRINKS):
        new = low + (high - low) * uniform(circuit.stream)
        if _density_at(circuit, variable, new, cold) >= level:
            return
        low, high = (new, high) if new < old else (low, new)
    undo(circuit, 0)


@strict_inner
def _move_block(
    circuit: Circuit,
    schedule: Schedule,
    block: int,
    cold: float,
    widths: np.ndarray,
    scores: np.ndarray,
    work: np.ndarray,
) -> None:
    members = schedule.members[schedule.starts[block] : schedule.starts[block + 1]]
    old, noise, ways, root = work[0], work[1], work[2], schedule.roots[block]
    informed = min(int(4 * uniform(circuit.stream)) / 2, 1.0)
    kept = 0.5 * (root < 0 and uniform(circuit.stream) < 0.5)
    for at in range(len(members)):
        old[at] = circuit.values[members[at]]
        ways[at] = _CONDITIONAL if uniform(circuit.stream) < informed else _PRIOR
        if at == root or (
            root < 0 and schedule.choices[members[at]] and uniform(circuit.stream) < 0.2
        ):
            ways[at] = _UNIFORM
        if uniform(circuit.stream) < kept:
            ways[at] = _KEEP

    # There and back again, which gives the probabilities of both proposals.
    ratio = -log_density(circuit, cold)
    for back in (False, True):
        for at in range(len(members)):
            if circuit.top[0] > circuit.top[1]:
                return undo(circuit, 0)
            if ways[at] == _KEEP:
                continue
            variable, given = members[at], old[at] if back else math.nan
            member = _Member(variable, int(ways[at]), members[at + 1 :], ways[at + 1 :], cold)
            count = schedule.choices[variable]
            if count:
                log_q = _propose_discrete(circuit, member, given, scores[:count])
            else:
                log_q = _propose_continuous(circuit, member, given, widths[variable], noise)
            ratio += log_q if back else -log_q
        if not back:
            ratio, length = ratio + log_density(circuit, cold), circuit.top[0]
    undo(circuit, length if math.log(uniform(circuit.stream)) < ratio else 0)


@strict_inner
def _aim_at(circuit: Circuit, member: _Member, value: float, length: int) -> float:
    """Try a value, and return the log density that the member is proposed from."""
    _settle(circuit, member.variable, value, length)
    own = last = circuit.own[member.variable]
    if member.way == _PRIOR:
        return possible(circuit.values[own])
    found = log_density(circuit, member.cold)
    for at in range(len(member.later)):
        entry = circuit.own[member.later[at]]
        if member.later_ways[at] != _KEEP and entry not in (last, own):
            found, last = found - possible(circuit.values[entry]), entry
    return found


@strict_inner
def _propose_discrete(circuit: Circuit, member: _Member, given: float, scores: np.ndarray) -> float:
    """Assign `given`, or if that is NaN a draw. Return its log probability."""
    length = circuit.top[0]
    for choice in range(len(scores)):
        informed = member.way != _UNIFORM
        scores[choice] = _aim_at(circuit, member, float(choice), length) if informed else 0.0
    chosen = _draw(circuit, scores) if math.isnan(given) else int(given)
    _settle(circuit, member.variable, float(chosen), length)
    return scores[chosen] - _log_sum(scores)


@strict_inner
def _propose_continuous(
    circuit: Circuit, member: _Member, given: float, width: float, noise: np.ndarray
) -> float:
    """The same, from a Gaussian that parabolas through three points lead to."""
    length, centre = circuit.top[0], circuit.values[member.variable]
    middle = _aim_at(circuit, member, centre, length)
    for _ in range(_MOST_SEARCHES):
        left, right = (
            _aim_at(circuit, member, centre - width, length),
            _aim_at(circuit, member, centre + width, length),
        )
        bend = 2 * middle - left - right
        if bend > 1e-9 * (1 + abs(middle)):
            step, sd = width * (right - left) / (2 * bend), width / math.sqrt(bend)
            if abs(step) < sd and width < 5 * sd < 25 * width:
                centre, width = centre + step, sd
                break
            width = min(max(sd, width / 100), 10 * width)
        else:
            step, width = math.copysign(width, right - left) * (right != left), 3 * width
        for _ in range(3):
            found = _aim_at(circuit, member, centre + step, length)
            if found >= middle:
                centre, middle = centre + step, found
                break
            step /= 4
    if math.isnan(given):
        fill_normal(circuit.stream, noise[:1])
        given = centre + width * noise[0] * (
            _WIDER if uniform(circuit.stream) < _WIDE_SHARE else 1.0
        )
    _settle(circuit, member.variable, given, length)
    square = ((given - centre) / width) ** 2 / 2
    near = (1 - _WIDE_SHARE) * math.exp(square / _WIDER**2 - square)
    return math.log((near + _WIDE_SHARE / _WIDER) / width) - square / _WIDER**2
