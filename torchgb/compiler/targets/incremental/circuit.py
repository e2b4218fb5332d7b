"""Take a recorded graph apart into single numbers, each of which knows what reads it.

Views, copies and constant indices become mere names for other entries, and a product with a
constant zero vanishes. So the circuit has just the dependences that the data leave.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchgb.compiler.graph import Array, Node, Unsupported, apply
from torchgb.compiler.rules import Rule
from torchgb.compiler.simplify import Graph
from torchgb.compiler.strides import places_of
from torchgb.compiler.targets.incremental import propagation as p

#: As a series it vectorises, but here each of its forty steps would be an entry.
RULES = {"lgamma": Rule(functools.partial(apply, "lgamma"))}
_MOST = 2**24  # Entries and terms, which take about 100 bytes each.
_TABLED = 6  # The most values of a variable whose functions are tabulated.
_NUMBERS = {name: number for number, name in enumerate(p.INSTRUCTIONS)}


class Builder:
    """Builds the circuit of a graph whose outputs are the log priors and the log likelihoods.

    Attributes:
        exact: False if an operation is only known to mix its inputs, as a factorisation is. The
            circuit then shows what depends on what, and its values mean nothing.
        priors: How many entries the log prior has.
    """

    def __init__(self, graph: Graph, choices: np.ndarray) -> None:
        if graph.random:
            raise Unsupported("it draws random numbers outside its sites")
        self.priors = graph.shapes[0][0]
        self._code, self._values = np.zeros((0, p.WIDTH), np.int32), np.zeros(0)
        self._terms, self._weights, self._lookup = list[Any](), list[Any](), list[Any]()
        self._count = self._term_count = self._looked_up = 0
        self.exact = True
        self._entries: dict[Node, np.ndarray] = {}
        inputs = self._new(p.FIXED, len(choices), 0)
        # What depends on one discrete variable alone is looked up, however it was computed.
        few = (choices > 0) & (choices <= _TABLED)
        self._tables = np.arange(max(choices[few], default=1), dtype=float)[None]
        self._code[inputs, p.A], self._table_count = np.where(few, inputs, -1), 1
        self._zero, self._one = self._constants(np.array([0.0, 1.0]))
        for node in graph.nodes:
            found = inputs if node.kind == "input" else getattr(self, f"_{node.kind}")(node)
            self._entries[node] = found.reshape(-1)
        self._outputs = [self._entries[end] for end in graph.ends]

    def circuit(self, own: np.ndarray) -> tuple[p.Circuit, np.ndarray]:
        """Return it and its constants. `own` has each variable's place among the log priors."""
        ends = [self._sums(p.TOTAL, entries[None], None)[0] for entries in self._outputs]
        code, values = self._code[: self._count], self._values[: self._count]
        terms, lookup = (
            np.concatenate([np.zeros(0), *x]).astype(np.int32) for x in (self._terms, self._lookup)
        )
        weights = np.concatenate([np.zeros(0), *self._weights])
        kind, entries = code[:, p.KIND], np.arange(len(code))

        # Each dependence, as an operand, its user and the weight between them.
        sums = entries[(kind == p.SUM) | (kind == p.TOTAL)]
        readers = [(kind < p.FIXED) | np.isin(kind, [p.GATHER, p.ITEM, p.TABLE])]
        readers += [((kind < p.FIXED) | (kind == p.ITEM)) & (code[:, p.B] != code[:, p.A])]
        readers += [(kind < p.FIXED) & (code[:, p.C] != code[:, p.A])]
        used = np.concatenate([terms, *(code[r, p.A + at] for at, r in enumerate(readers))])
        users = np.concatenate(
            [sums.repeat(code[sums, p.B] - code[sums, p.A]), *(entries[r] for r in readers)]
        )
        shares = np.concatenate([weights, np.zeros(len(used) - len(weights))])
        needed = p.needed(code, terms, lookup)
        order = np.flatnonzero(needed[users] & (code[used, p.DEPTH] >= 0))
        order = order[used[order].argsort(kind="stable")]
        kind[~needed] = p.FIXED
        tables = self._tables[code[kind == p.TABLE, p.B]]
        code[kind == p.TABLE, p.B] = len(weights) + tables.shape[1] * np.arange(len(tables))
        weights = np.append(weights, tables)
        code = np.concatenate([code, code[-1:]])
        code[:, p.USERS] = np.append(0, np.bincount(used[order], minlength=len(kind)).cumsum())
        levels = np.append(0, np.bincount(code[:-1, p.DEPTH].clip(0)).cumsum())
        links = (
            users[order].astype(np.int32),
            shares[order],
            np.append(lookup, np.int32(-1)),
            levels,
        )
        head, own = (
            (len(kind), int(ends[0]), int(ends[1]), 0, 0),
            self._outputs[0][own].astype(np.int64),
        )
        return p.Circuit(*head, code.ravel(), terms, weights, *links, own), values.copy()

    def _new(self, kind: int, count: int, depth: Any, *operands: Any) -> np.ndarray:
        """Append entries. Constants have a depth of -1."""
        first, self._count = self._count, self._count + count
        self._reserve(0)
        self._code, self._values = (_grown(x, self._count) for x in (self._code, self._values))
        own = self._code[first : self._count]
        own[:, p.KIND], own[:, p.DEPTH] = kind, depth
        for column, operand in enumerate(operands, p.A):
            own[:, column] = operand
        return np.arange(first, self._count)

    def _reserve(self, count: int) -> None:
        if self._count + self._term_count + count > _MOST:
            raise Unsupported("it has too many entries to follow them one by one")

    def _constants(self, values: np.ndarray) -> np.ndarray:
        entries = self._new(p.FIXED, values.size, -1)
        self._values[entries] = values.reshape(-1)
        return entries

    def _of(self, array: Array) -> np.ndarray:
        self._reserve(array.size)
        return self._entries[array.node][places_of(array.view)]

    def _depths(self, entries: np.ndarray) -> np.ndarray:
        return self._code[entries, p.DEPTH]

    def _is(self, entries: np.ndarray, value: float) -> np.ndarray:
        return (self._depths(entries) < 0) & (self._values[entries] == value)

    def _constant(self, node: Node) -> np.ndarray:
        return self._constants(np.asarray(node.detail, np.float64))

    _literal = _constant

    def _map(self, node: Node) -> np.ndarray:
        args = [self._of(arg).reshape(-1) for arg in node.args]
        if node.detail == "copy":
            return args[0]
        if node.detail in _NUMBERS:
            return self._apply(node.detail, *args)
        return self._mixed(np.stack(args, 1))

    def _apply(self, name: str, *args: np.ndarray) -> np.ndarray:
        operands = np.stack([*args, args[0], args[0]][:3])
        depths, found = self._depths(operands), np.full(len(args[0]), -1)
        if (fixed := depths < 0).any():
            if name == "where":
                chosen = np.where(self._values[args[0]] != 0, args[1], args[2])
                found = np.where(fixed[0], chosen, found)
            for own, other in itertools.permutations(args) if name in ("add", "mul") else ():
                found = np.where(self._is(own, float(name == "mul")), other, found)
                found = np.where(self._is(own, 0) & (name == "mul"), self._zero, found)
            if (known := fixed.all(0)).any():
                values = np.empty(known.sum())
                p.apply_to_all(
                    _NUMBERS[name], np.ascontiguousarray(self._values[operands[:, known]]), values
                )
                found[known] = self._constants(values)
        tabled, roots = self._roots(operands)
        if (tabled := tabled & (found < 0)).any():
            given = np.ascontiguousarray(self._table(operands[:, tabled]))
            table = np.empty(given.shape[1:])
            p.apply_to_all(_NUMBERS[name], given.reshape(3, -1), table.reshape(-1))
            found[tabled] = self._tabulated(roots[tabled], table)
        new = found < 0
        found[new] = self._new(
            _NUMBERS[name], int(new.sum()), 1 + depths[:, new].max(0), *operands[:, new]
        )
        return found

    def _roots(self, operands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Say which columns depend on one tabulated variable alone, and on which."""
        kinds, depths = self._code[operands, p.KIND], self._depths(operands)
        listed = (kinds == p.TABLE) | ((kinds == p.FIXED) & (depths == 0))
        roots = np.where(listed, self._code[operands, p.A], -1)
        root = roots.max(0)
        return (root >= 0) & ((roots == root) | (depths < 0)).all(0), root

    def _table(self, entries: np.ndarray) -> np.ndarray:
        """Return the values (..., choices) of constants and tabulated entries."""
        fixed = self._depths(entries)[..., None] < 0
        return np.where(fixed, self._values[entries, None], self._tables[self._code[entries, p.B]])

    def _tabulated(self, roots: np.ndarray, table: np.ndarray) -> np.ndarray:
        first, self._table_count = self._table_count, self._table_count + len(table)
        self._tables = _grown(self._tables, self._table_count)
        self._tables[first : self._table_count] = table
        return self._new(p.TABLE, len(table), 1, roots, first + np.arange(len(table)))

    def _sums(self, kind: int, terms: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Sum each row of `terms`."""
        weights = np.ones(terms.shape) if weights is None else weights
        kept = (weights != 0) & ~self._is(terms, 0)
        depths, lengths = np.where(kept, self._depths(terms), -1).max(1, initial=-1), kept.sum(1)
        new, found = (depths >= 0) | (kind == p.TOTAL), np.empty(len(terms), int)
        with np.errstate(all="ignore"):
            found[~new] = self._constants(
                np.where(kept, weights * self._values[terms], 0)[~new].sum(1)
            )
        kept &= new[:, None]
        ends = self._term_count + lengths[new].cumsum()
        found[new] = self._new(kind, len(ends), 1 + depths[new], ends - lengths[new], ends)
        self._terms.append(terms[kept])
        self._weights.append(weights[kept])
        self._term_count += len(self._terms[-1])
        return found

    def _mixed(self, terms: np.ndarray) -> np.ndarray:
        self.exact = False
        return self._sums(p.SUM, terms, np.cos(np.arange(terms.size)).reshape(terms.shape))

    def _reduce(self, node: Node) -> np.ndarray:
        name, axes = node.detail
        last = range(-len(axes), 0)
        terms, *other = (
            np.moveaxis(self._of(x), axes, last).reshape(node.size, -1) for x in node.args
        )
        if name != "add":
            while (half := terms.shape[1] // 2) > 0:
                pairs = self._apply(name, terms[:, :half].ravel(), terms[:, -half:].ravel())
                terms = np.concatenate([pairs.reshape(-1, half), terms[:, half:-half]], 1)
            return terms
        for first, second in itertools.permutations([terms, *other], 2):
            if (self._depths(first) < 0).all():
                return self._sums(p.SUM, second, self._values[first])
        if other:
            terms = self._apply("mul", terms.ravel(), other[0].ravel()).reshape(terms.shape)
        return self._sums(p.SUM, terms, None)

    def _gather(self, node: Node) -> np.ndarray:
        places, source = self._of(node.args[0]).reshape(-1), self._entries[node.args[1].node]
        found = source[np.nan_to_num(self._values[places]).clip(0, len(source) - 1).astype(int)]
        new = self._depths(places) >= 0
        if (self._depths(source) < 0).all():
            tabled, roots = self._roots(places[None])
            at = np.nan_to_num(self._table(places[tabled])).clip(0, len(source) - 1).astype(int)
            found[tabled] = self._tabulated(roots[tabled], self._values[source[at]])
            new &= ~tabled
        if new.any():
            depths = 1 + np.maximum(self._depths(places[new]), self._depths(source).max())
            found[new] = self._new(
                p.GATHER, len(depths), depths, places[new], self._looked_up, len(source)
            )
            self._lookup.append(source)
            self._looked_up += len(source)
        return found

    def _place(self, node: Node) -> np.ndarray:
        found = np.full(node.size, self._zero)
        for (view, add), piece in zip(node.detail, node.args, strict=True):
            at, entries = places_of(view).reshape(-1), self._of(piece).reshape(-1)
            found[at] = self._apply("add", found[at], entries) if add else entries
        return found

    def _call(self, node: Node) -> np.ndarray:
        (name, sizes), args = node.detail, [self._of(arg).reshape(-1) for arg in node.args]
        if name == "scatter" and (found := self._scatter(args, *sizes[1:])) is not None:
            return found
        if name == "scan" and sizes[2] < 2:
            found = args[0].reshape(sizes[:2]).T.copy()
            for at in range(1, len(found)):
                found[at] = self._apply(("add", "mul")[sizes[2]], found[at - 1], found[at])
            return found.T
        batch = 1 if name == "scatter" else sizes[0]
        mixed = self._mixed(np.concatenate([arg.reshape(batch, -1) for arg in args], 1))
        return mixed.repeat(node.size // batch)

    def _scatter(self, args: Sequence[np.ndarray], size: int, add: int) -> np.ndarray | None:
        places, amounts = args
        depth = 1 + self._depths(np.concatenate(args)).max()
        if not add:
            if (self._depths(places) >= 0).any():
                return None
            found, at = np.full(size + 1, self._zero), self._values[places]
            found[np.where((at >= 0) & (at < size), at, size).astype(int)] = amounts
            return found[:size]
        first = self._count + 2 * len(places)
        items = self._new(p.FIXED, 2 * len(places), depth)[::2]
        self._code[items, p.KIND : p.C + 1] = np.stack(np.broadcast_arrays(p.ITEM, *args, first), 1)
        return self._new(p.BIN, size + 1, depth + 1, 0, np.arange(size, -1, -1))[:size]


def _grown(array: np.ndarray, length: int) -> np.ndarray:
    """Return an array with at least so many rows, of which the new ones are zero."""
    if length <= len(array):
        return array
    larger = np.zeros((2 * length, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def for_a_thread(circuit: p.Circuit, constants: np.ndarray) -> p.Circuit:
    """Give a circuit values and scratch space of its own."""
    size, room = circuit.size, 8 * circuit.size + 2**16
    # The short arrays are padded, to keep threads off each other's cache lines.
    return circuit._replace(
        values=constants.copy(),
        pending=np.zeros(size),
        readers=np.full(4 * size, -1, np.int32),
        queued=np.zeros(size, np.uint8),
        queue=np.empty(size, np.int32),
        filled=np.zeros(len(circuit.levels) + 16, np.int64),
        logged=np.empty(room, np.int32),
        earlier=np.empty(room),
        top=np.array([0, room - 4 * size] + [0] * 14),
        table=np.zeros(16, np.int64),
        stream=np.zeros(16, np.uint64),
    )
