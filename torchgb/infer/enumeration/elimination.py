"""Variable elimination along plates, and draws by going back through it.

To eliminate z, add the log tables that mention it and take logsumexp over its axis. A plate is
summed over once no site that is left in a table lies in it (Obermeyer et al. 2019, "Tensor Variable
Elimination for Plated Factor Graphs"). Sites that share no table are eliminated together, so a
chain of T sites with few values takes log T rounds of tensor operations.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgb.core.errors import listing
from torchgb.infer.enumeration.tables import Intractable, Table, Tables, looked_up

#: Taking a site from the middle of a chain costs K^3, not K^2. It is done up to this many entries.
_CHEAP = 512


class _Step(NamedTuple):
    """Eliminates the last site of each of `cliques`, which are alike."""

    cliques: list[tuple[str, ...]]
    inputs: list[
        tuple[int, list[int], tuple[int, ...]]
    ]  # A stack, its rows, and where its axes go.
    plates: list[int]  # The axes that are summed over afterwards.
    loss: bool  # Whether the rates multiply the result before that.


class Elimination:
    """An order of elimination for some tables, in which no clique has more than `widest` values."""

    def __init__(self, tables: Tables, widest: int) -> None:
        self._tables, self._steps = tables, list[_Step]()
        self._count = 1 + max(table.stack for table in tables.tables.values())
        self._ends: set[int] = set()  # The stacks in which no site is left.
        self._holding: dict[str, dict[Table, None]] = {name: {} for name in tables.variables}
        #: The entries of all cliques, and the most values that one has.
        self.entries = self.width = 0
        for table in tables.tables.values():
            if table.loss and not self._is_local(table):
                self._add([table.scope], [[table]], eliminate=False)
            else:
                self._hold(table)
        costs = {name: self._cost(name) for name in self._holding}
        while costs:
            least = min(costs.values())[0]
            if least > widest:
                raise Intractable(f"the sites {listing(costs)} are too closely coupled")
            for name in self._round(costs, least):
                costs |= {name: self._cost(name)} if name in self._holding else {}
            costs = {name: cost for name, cost in costs.items() if name in self._holding}

    def log_sum(self, stacks: Sequence[Tensor], rates: Tensor) -> Tensor:
        """Map the stacks (batch, ...) to the log of the sum over all values (batch,).

        `rates`, one or one for each observation, multiply the loss once the sites of a single
        observation have been summed out of it.
        """
        found = list(stacks)
        for _ in self._forward(found, rates):
            pass
        first, *others = (found[at].flatten(1).sum(1) for at in sorted(self._ends))
        return sum(others, first)

    def draw(self, stacks: Sequence[Tensor], rates: Tensor, count: int) -> dict[str, Tensor]:
        """Draw each site's place (count, the plates' axes). The batch is 1, or else `count`."""
        index: dict[str, Tensor] = {}
        for step, joint in [*self._forward(list(stacks), rates)][::-1]:
            own = [clique[-1] for clique in step.cliques]
            joint = looked_up(joint, [clique[:-1] for clique in step.cliques], index)
            weights = (joint - joint.amax(2, keepdim=True)).exp_().cumsum_(2)
            level = weights.new_empty(count, len(own), 1, *weights.shape[3:]).uniform_()
            chosen = (weights[:, :, :-1] <= level.mul_(weights[:, :, -1:])).sum(2)
            index |= dict(zip(own, chosen.unbind(1), strict=True))
        return index

    def _forward(self, stacks: list[Tensor], rates: Tensor) -> Iterator[tuple[_Step, Tensor]]:
        """Append each step's result to `stacks`. Yield the cliques' joint tables on the way."""
        depth = self._tables.depth
        for step in self._steps:
            size, parts = max(max(axes, default=-1) for *_, axes in step.inputs) + 1, []
            for stack, rows, axes in step.inputs:
                part = stacks[stack]
                if rows != list(range(part.shape[1])):
                    part = part.index_select(1, torch.tensor(rows, device=part.device))
                part = part[(slice(None),) * 2 + (None,) * (size - len(axes))]
                start = 2 + size - len(axes)
                parts.append(part.movedim([*range(start, 2 + size)], [2 + a for a in axes]))
            result = sum(parts[1:], parts[0])
            if step.cliques:
                yield step, result
                result = result.logsumexp(1 + size)
            if step.loss:
                rows = list(result.shape[result.ndim - depth :])
                result = result * (rates.view(rows) if len(rates) > 1 else rates)
            stacks.append(result.sum(step.plates, keepdim=True) if step.plates else result)

    def _is_local(self, table: Table) -> bool:
        """Whether some site that is still in the table has a value for each of its entries."""
        variables = self._tables.variables
        return bool(table.plates) and any(variables[n].plates == table.plates for n in table.scope)

    def _hold(self, table: Table) -> None:
        self._ends |= set() if table.scope else {table.stack}
        for name in table.scope:
            self._holding[name][table] = None

    def _clique(self, name: str) -> tuple[str, ...]:
        others = {site: None for table in self._holding[name] for site in table.scope}
        return *(site for site in others if site != name), name

    def _cost(self, name: str) -> tuple[float, int]:
        """Return the values and the sites of its clique. It must wait for those in more plates."""
        variables, clique = self._tables.variables, self._clique(name)
        if any(table.plates != variables[name].plates for table in self._holding[name]):
            return math.inf, len(clique)
        return math.prod(variables[site].size for site in clique), len(clique)

    def _round(self, costs: dict[str, tuple[float, int]], least: float) -> dict[str, None]:
        """Eliminate cheap sites that share no table. Return the sites that were touched."""
        touched: dict[str, None] = {}
        batches: dict[Any, tuple[list, list]] = {}
        for name, (cost, sites) in costs.items():
            if name not in touched and (cost == least or (sites <= 3 and cost <= _CHEAP)):
                clique, inputs = self._clique(name), list(self._holding.pop(name))
                touched |= dict.fromkeys(clique)
                for table in inputs:
                    for site in table.scope:
                        self._holding.get(site, {}).pop(table, None)
                key = tuple((t.stack, tuple(map(clique.index, t.scope))) for t in inputs)
                cliques, tables = batches.setdefault(
                    (key, tuple(self._tables.variables[site].plates for site in clique)), ([], [])
                )
                cliques.append(clique)
                tables.append(inputs)
                self.entries += int(cost) * math.prod(self._tables.members(name))
                self.width = max(self.width, int(cost))
        for cliques, tables in batches.values():
            self._add(cliques, tables, eliminate=True)
        return touched

    def _add(
        self, cliques: list[tuple[str, ...]], inputs: list[list[Table]], eliminate: bool
    ) -> None:
        """Append a step, and hold its results."""
        scopes = [clique[:-1] if eliminate else clique for clique in cliques]
        before = inputs[0][0]._replace(scope=scopes[0])
        loss = any(table.loss for table in inputs[0])
        plates, later = self._tables.plates(scopes[0]), loss and self._is_local(before)
        slots = [
            (slot[0].stack, [t.row for t in slot], tuple(map(cliques[0].index, slot[0].scope)))
            for slot in zip(*inputs, strict=True)
        ]
        summed = [axis for _, axis in before.plates - plates]
        self._steps.append(_Step(cliques * eliminate, slots, sorted(summed), loss and not later))
        for row, scope in enumerate(scopes):
            self._hold(Table(self._count, row, scope, plates, later))
        self._count += 1
