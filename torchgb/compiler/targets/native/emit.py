"""Write sweeps as a module of LLVM IR.

Its function `once(table, data, work)` evaluates the program: `table` points to its inputs and
outputs, `data` holds its constants, and `work` is scratch space.

A sweep's last vector starts early enough to end on the last row. So some rows are computed twice,
nothing outside a buffer is touched, and only sums need a mask.
"""

import math
from collections.abc import Iterator, Sequence

from torchgb.compiler.graph import NEUTRAL, Array, Node
from torchgb.compiler.strides import Shape, View, compose, row_axis
from torchgb.compiler.targets.native.fuse import Section, Stage, Sweep, folds_rows, rows
from torchgb.compiler.targets.native.instructions import Index, Writer
from torchgb.compiler.targets.native.layout import Buffer, Layout, widths

_LINES = 1500  # In one function, about.
_UNROLLED = 48  # A loop is unrolled if that writes out no more nodes than this.
_PARAMETERS = "ptr noalias %table, ptr noalias %data, ptr noalias %work"
_ARGUMENTS = "ptr %table, ptr %data, ptr %work"
#: By a buffer's kind: LLVM's type, its bytes, and the instruction that makes it a double.
_ENTRIES = {"float64": ("double", 8, ""), "float32": ("float", 4, "fpext")}
_ENTRIES |= {"int64": ("i64", 8, "sitofp"), "int32": ("i32", 4, "sitofp")}
_ENTRIES |= dict.fromkeys(["uint8", "bool"], ("i8", 1, "uitofp"))

Place = Sequence[Index]


def emit(sections: Sequence[Section], layout: Layout) -> str:
    """Return the module's text."""
    declarations: dict[str, None] = {}
    parts, once = list[_Part](), _Part(declarations, layout)
    for sweeps, counter in sections:
        for _ in [None] if counter is None else once.while_above_zero(counter):
            for at, sweep in enumerate(sweeps):
                if not at or len(parts[-1].lines) > _LINES:
                    once.lines.append(f"call void @part{len(parts)}({_ARGUMENTS})")
                    parts.append(_Part(declarations, layout))
                parts[-1].sweep(sweep)
    lines, heads = [], [f"internal void @part{number}" for number in range(len(parts))]
    for head, part in zip([*heads, "void @once"], [*parts, once], strict=True):
        lines += [f"define {head}({_PARAMETERS}) #0 {{", "entry:"]
        lines += [*part.head, *part.lines, "ret void", "}"]
    lines += declarations
    return "\n".join([*lines, 'attributes #0 = { nounwind "min-legal-vector-width"="512" }'])


class _Part(Writer):
    """A function that runs some sweeps."""

    def __init__(self, declarations: dict[str, None], layout: Layout) -> None:
        super().__init__(declarations)
        self._layout, self._bases = layout, {"data": "%data", "work": "%work"}
        self._values: dict[Node, str] = {}  # What is in registers.
        self._start: Index = 0  # The first of the present rows.
        self._fresh: str | None = None  # Which of them no earlier vector had, if not all.
        self._narrow = 1  # The lanes of the present sweep's running results.
        self._axis = -1  # The axis of the rows, in the present loop nest.

    def sweep(self, sweep: Sweep) -> None:
        first = sweep[0][0]
        if first.kind == "call":
            name, sizes = first.detail
            nodes = [first.args[0].node, first.args[-1].node, first]
            pointers = [("ptr", self._address(self._layout.buffers[node], 0)) for node in nodes]
            self.call("void", f"torchgb_{name}", *pointers, *(("i64", str(n)) for n in sizes))
        elif first.kind == "place":
            self._place(first)
        else:
            self._fused(sweep)

    def while_above_zero(self, counter: Node) -> Iterator[None]:
        """Yield once, for the body of a loop."""
        name = f"l{next(self._count)}"
        self._go(f"label %{name}", name)
        more = self.compare("ogt", self._read(self._address(self._layout.buffers[counter], 0)), 0)
        self._go(f"i1 {more}, label %{name}.body, label %{name}.end", f"{name}.body")
        yield
        self._go(f"label %{name}", f"{name}.end")

    def _fused(self, sweep: Sweep) -> None:
        self.lanes = self._narrow = lanes = widths(rows(sweep[0][0]), self._layout.register)[1]
        totals = [node for stage in sweep for node in stage if folds_rows(node)]
        for node in totals:
            for place in self._nest(node.shape, -1):
                self._write(self._total(node, place), self.number(NEUTRAL[node.detail[0]]))
        for _ in self._rows(rows(sweep[0][0])):
            self._values = {}
            for stage in sweep:
                if stage[0].kind == "reduce" and not folds_rows(stage[0]):
                    self._within_rows(stage[0])
                else:
                    self._stage(stage)
        self._values = {}
        for node in totals:
            for place in self._nest(node.shape, -1):
                self.lanes = lanes
                value = self.fold(node.detail[0], self._read(self._total(node, place)))
                self._keep(node, place, value)

    def _stage(self, stage: Stage) -> None:
        space = stage[0].space
        for place in self._nest(space, row_axis(space), len(stage)):
            for node in stage:
                if node.kind == "gather":
                    self._keep(node, place, self._gather(node, place))
                    continue
                if node.kind in ("carried", "fed", "looped"):
                    self._keep(node, place, self._load(node.args[0], place))
                    continue
                args = [self._load(arg, place) for arg in node.args]
                if node.kind == "map":
                    self._keep(node, place, self.apply(node.detail, *args))
                else:
                    kept = [at for a, at in enumerate(place) if a not in node.detail[1]]
                    self._accumulate(node, self._total(node, kept), args)
        if len(space) > 1:
            for node in stage:
                self._values.pop(node, None)

    def _accumulate(self, node: Node, address: str, args: Sequence[str]) -> None:
        """Fold the present rows into a running result, which is one register wide."""
        lanes, parts = self.lanes, [self.split(arg, self._narrow) for arg in args]
        self.lanes = self._narrow
        old = new = self._read(address)
        for part in zip(*parts, strict=True):
            new = self._folded(node, new, part)
        self._write(address, self._once(new, old))
        self.lanes = lanes

    def _within_rows(self, node: Node) -> None:
        """Reduce over other axes than the rows. The running result stays in a register."""
        name, axes = node.detail
        folded, running = tuple(node.space[a] for a in axes), self.variable()
        for kept in self._nest(node.shape, row_axis(node.shape), math.prod(folded)):
            self._write(running, self.number(NEUTRAL[name]))
            for inner in self._nest(folded, -1):
                sides, self._axis = [iter(kept), iter(inner)], row_axis(node.space)
                place = [next(sides[a in axes]) for a in range(len(node.space))]
                args = [self._load(arg, place) for arg in node.args]
                self._write(running, self._folded(node, self._read(running), args))
            self._axis = row_axis(node.shape)
            self._keep(node, kept, self._read(running))
        if len(node.shape) > 1:
            del self._values[node]

    def _folded(self, node: Node, old: str, args: Sequence[str]) -> str:
        return self.apply("fma" if len(args) > 1 else node.detail[0], *args, old)

    def _place(self, node: Node) -> None:
        buffer, self._values = self._layout.buffers[node], {}
        if node.args[0].size < node.size or node.detail[0][1]:
            start, size = ("ptr", self._address(buffer, 0)), ("i64", str(8 * node.size))
            self.call("void", "llvm.memset.p0.i64", start, ("i8", "0"), size, ("i1", "false"))
        for (at, add), piece in zip(node.detail, node.args, strict=True):
            for _ in self._rows(max(at.shape, default=1)):
                for place in self._nest(at.shape, row_axis(at.shape)):
                    value = self._load(piece, place)
                    if add:
                        old = self._fetch(buffer, at, place)
                        value = self._once(self.apply("add", old, value), old)
                    self._store(buffer, at, place, value)

    def _gather(self, node: Node, place: Place) -> str:
        places, source = self._load(node.args[0], place), node.args[1].node
        for predicate, bound in (("ogt", 0), ("olt", source.size - 1)):
            places = self.select(self.compare(predicate, places, bound), places, self.number(bound))
        entry, buffer = "i32" if source.size < 2**31 else "i64", self._layout.buffers[source]
        start, held = self._address(buffer, 0), _ENTRIES[buffer.kind][0]
        addresses = [
            self.let(f"getelementptr {held}, ptr {start}, {entry} {at}")
            for at in self.entries(self.cast("fptosi", places, "double", entry), entry)
        ]
        return self._loaded(buffer, addresses, contiguous=False)

    def _rows(self, count: int) -> Iterator[None]:
        """Loop over `count` rows in wide vectors, and over what is left in narrow ones."""
        wide, narrow = widths(count, self._layout.register)
        bulk = count - count % wide if wide > narrow else 0
        for at in self.loop(bulk // wide):
            self.lanes, self._fresh, self._start = wide, None, self._index(0, [(at, wide)])
            yield
        for at in self.loop(-((bulk - count) // narrow)):
            self.lanes, self._fresh = narrow, None
            self._start = wanted = self._index(bulk, [(at, narrow)])
            if count % narrow:
                last = ("i64", str(count - narrow))
                self._start = self.call("i64", "llvm.smin.i64", ("i64", str(wanted)), last)
                repeated = self.vector([self.let(f"sub i64 {wanted}, {self._start}")], "i64")
                numbers = ", ".join(f"i64 {lane}" for lane in range(narrow))
                self._fresh = self.let(f"icmp sle {self.kind('i64')} {repeated}, <{numbers}>")
            yield

    def _once(self, new: str, old: str) -> str:
        return new if self._fresh is None else self.select(self._fresh, new, old)

    def _nest(self, shape: Shape, axis: int, work: int = 1, outer: Place = ()) -> Iterator[Place]:
        """Loop over all axes but that of the rows, with `work` nodes in the body."""
        at = len(outer)
        if at == len(shape):
            self._axis = axis
            yield outer
        elif at == axis:
            yield from self._nest(shape, axis, work, [*outer, 0])
        else:
            written = work * math.prod(n for a, n in enumerate(shape) if a >= at and a != axis)
            for index in self.loop(shape[at], written <= _UNROLLED):
                yield from self._nest(shape, axis, work, [*outer, index])

    def _load(self, arg: Array, place: Place) -> str:
        if arg.node in self._values:
            return self._values[arg.node]
        buffer = self._layout.buffers[arg.node]
        view = compose(arg.view, buffer.view)
        assert view is not None
        return self._fetch(buffer, view, place)

    def _keep(self, node: Node, place: Place, value: str) -> None:
        if not folds_rows(node):
            self._values[node] = value
        if buffer := self._layout.buffers.get(node):
            self._store(buffer, buffer.view, place, value)

    def _fetch(self, buffer: Buffer, view: View, place: Place) -> str:
        return self._loaded(buffer, *self._addresses(buffer, view, place))

    def _loaded(self, buffer: Buffer, addresses: Sequence[str], contiguous: bool) -> str:
        entry, align, widening = _ENTRIES[buffer.kind]
        kind = self.kind(entry) if contiguous else entry
        loaded = [self.let(f"load {kind}, ptr {address}, align {align}") for address in addresses]
        value = loaded[0] if contiguous else self.vector(loaded, entry)
        return self.cast(widening, value, entry, "double") if widening else value

    def _store(self, buffer: Buffer, view: View, place: Place, value: str) -> None:
        addresses, contiguous = self._addresses(buffer, view, place)
        if contiguous:
            self._write(addresses[0], value)
        else:
            for address, scalar in zip(addresses, self.entries(value), strict=True):
                self.lines.append(f"store double {scalar}, ptr {address}")

    def _addresses(self, buffer: Buffer, view: View, place: Place) -> tuple[list[str], bool]:
        """Return the address of each distinct lane, or just the first if they are contiguous."""
        step = view.strides[self._axis] if self._axis >= 0 else 0
        terms = [*zip(place, view.strides, strict=True), (self._start, step * (not buffer.tile))]
        first = self._address(buffer, self._index(view.offset, terms))
        if step in (0, 1):
            return [first], step == 1
        size = step * _ENTRIES[buffer.kind][1]
        lanes = range(self.lanes)
        return [self.let(f"getelementptr i8, ptr {first}, i64 {k * size}") for k in lanes], False

    def _total(self, node: Node, place: Place) -> str:
        buffer = self._layout.totals[node]
        return self._address(
            buffer, self._index(0, [*zip(place, buffer.view.strides, strict=True)])
        )

    def _read(self, address: str) -> str:
        return self.let(f"load {self.kind()}, ptr {address}, align 8")

    def _write(self, address: str, value: str) -> None:
        self.lines.append(f"store {self.kind()} {value}, ptr {address}, align 8")

    def _index(self, offset: int, terms: Sequence[tuple[Index, int]]) -> Index:
        total: Index = offset + sum(at * stride for at, stride in terms if isinstance(at, int))
        for at, stride in terms:
            if stride and isinstance(at, str):
                part = at if stride == 1 else self.let(f"mul nsw i64 {at}, {stride}")
                total = self.let(f"add nsw i64 {part}, {total}") if total else part
        return total

    def _address(self, buffer: Buffer, index: Index) -> str:
        if buffer.base not in self._bases:
            name = self._bases[buffer.base] = f"%slot{buffer.base}"
            self.head += [f"{name}.at = getelementptr ptr, ptr %table, i64 {buffer.base}"]
            self.head += [f"{name} = load ptr, ptr {name}.at"]
        offset = self._index(buffer.start, [(index, _ENTRIES[buffer.kind][1])])
        return self.let(f"getelementptr inbounds i8, ptr {self._bases[buffer.base]}, i64 {offset}")
