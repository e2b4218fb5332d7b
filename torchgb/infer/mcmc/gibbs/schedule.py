"""Group the variables that must move together."""

import itertools

import numpy as np

from torchgb.infer.density.joint import Joint
from torchgb.infer.mcmc.gibbs.transition import Schedule

_LARGEST = 16  # Later generations join a block while it stays within this.
_SMALL = 32  # A model of no more variables is one block too.


def make_schedule(joint: Joint, has_gradient: bool) -> Schedule:
    """Give each discrete variable a block of those that it ties down, and of their descendants.

    The continuous variables in those take slice steps, since their scales change with the discrete
    ones. The others are left to NUTS, if there is a gradient.
    """
    choices, (children, gated, _) = joint.choices, joint.ties
    rank = np.empty(len(choices), int)
    for at, name in enumerate(joint.model.sites):
        rank[joint.spans[name]] = at
    tied: dict[int, set[int]] = {
        int(root): set(children[root].tolist()) - {-1}
        for root in np.flatnonzero((choices > 1) & (children[:, 0] >= 0))
    }
    for root, member in gated.tolist():
        tied.setdefault(root, set()).add(member)
    blocks, roots = [], []
    for root, newest in sorted(tied.items()):
        block = {root} | newest
        while newest:
            newest = set(children[list(newest)].ravel().tolist()) - block - {-1}
            newest = newest if len(block | newest) <= _LARGEST else set()
            block |= newest
        # What the root switches may come before it in the model, but must follow it here.
        blocks.append([root, *sorted(block - {root}, key=lambda v: (rank[v], v))])
        roots.append(0)
    members = set(itertools.chain(*blocks))
    sliced = [v for v in range(joint.space.size) if v in members or not has_gradient]
    if blocks and len(choices) <= _SMALL:
        blocks += [rank.argsort(kind="stable").tolist()] * 4
        roots += [-1] * 4
    parts = sliced, [*itertools.chain(*blocks)], np.cumsum([0, *map(len, blocks)]), roots
    return Schedule(choices, *(np.array(part, np.int64) for part in parts))


def changes(schedule: Schedule) -> np.ndarray:
    """Return about how often a sweep changes each variable."""
    choices = schedule.choices
    found = np.maximum(choices - 1, 0)
    found[schedule.sliced] += 8
    np.add.at(found, schedule.members, np.where(choices, 2 * choices, 14)[schedule.members])
    return found
