"""The graph: a few kinds of node, and arrays that are strided views of them.

Reshaping, slicing and broadcasting change only a view, so they cost nothing. The constructors
keep work small as they go: what is broadcast is computed once, `x * 1` is `x`, and scalars are
taken out of products and sums. That can turn an infinity into NaN or back, but nothing finite.
"""

import contextlib
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torchgb.compiler.strides import Shape, View, broadcast, compose, places_of, row_major
from torchgb.compiler.writes import MOST_NOTED, Writes
from torchgb.core.errors import InputError

#: Instructions from SciPy's `cython_special`. Others that a target lacks are the C library's.
SCIPY = (
    "erfcx",
    "erfinv",
    "ndtri",
    "log_ndtr",
    "i0",
    "i0e",
    "i1",
    "i1e",
    "gammainc",
    "gammaincc",
    "betainc",
)
LEAST_NARROW = 4096  # Entries. Smaller float32 data are widened once, and larger ones as read.
_LONG, _FEW = 64, 16  # The entries of a tensor that a loop may fill, and of a step's part of it.
_FOLDED = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}


class Unsupported(Exception):
    """The function cannot be compiled. The message says why."""


class Mismatch(Unsupported):
    """Compiled code has disagreed with its function."""


@contextlib.contextmanager
def unsupported_if_failing() -> Iterator[None]:
    """If the function is at fault, and not the compiler, running it as it is will say so."""
    try:
        yield
    except (InputError, Unsupported):
        raise
    except Exception as error:
        raise Unsupported(f"compiling it failed ({type(error).__name__}: {error})") from error


class Node:
    """Values of some shape, which has no axis of length 1. By kind, `detail` is:

    - "input": its number, and which of `HELD` it is. -1 has the random `STREAM`.
    - "constant": a NumPy array. "literal": a number.
    - "map": the name of an elementwise instruction. All arguments have the node's shape.
    - "reduce": an instruction and the axes that it folds, over the product of the arguments.
    - "gather": None. The first argument has places in the second.
    - "place": for each argument, the view that it is written to, and whether it is added there.
    - "call": the name of a routine, and the sizes that it takes.
    - "carried": a loop's number, and its place in the loop's state. Its argument is its start.
    - "fed": None. At the end of a pass, the second argument, which is carried, becomes the first.
    - "loop": its number. Its arguments are all that is fed. It runs while the first is above 0.
    - "looped": None. It copies what is carried, once its second argument, the loop, has run.
    - "unknown": why it could not be recorded. That matters only if its value is used.
    """

    __slots__ = ("args", "baked", "detail", "kind", "shape", "writes")

    def __init__(self, kind: str, detail: Any, args: Sequence["Array"], shape: Shape) -> None:
        self.kind, self.detail, self.args, self.shape = kind, detail, tuple(args), shape
        self.writes: tuple[Writes, int] | None = None  # Of a "place": its series, and its number.
        self.baked = False  # Of a constant: whether the graph holds for its present values alone.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def space(self) -> Shape:
        """The shape that is looped over to compute it."""
        return self.args[0].shape if self.kind == "reduce" else self.shape


class Array:
    """A view of a node's entries, counted in row-major order. It behaves much as a tensor does."""

    __slots__ = ("node", "view")

    def __init__(self, node: Node, view: View | None = None) -> None:
        self.node, self.view = node, view or row_major(node.shape)

    @property
    def shape(self) -> Shape:
        return self.view.shape

    @property
    def ndim(self) -> int:
        return len(self.view.shape)

    @property
    def size(self) -> int:
        return math.prod(self.view.shape)

    @property
    def number(self) -> float | None:
        """The value of all entries, if that is a literal."""
        return self.node.detail if self.node.kind == "literal" else None

    @property
    def whole(self) -> bool:
        """Whether it has all of its node's entries, in their order."""
        view = self.view.squeezed()
        return self.size == self.node.size and view == row_major(view.shape)

    def strided(self, view: View) -> "Array":
        """Take a view of the entries, counted in row-major order."""
        if 0 in view.shape:
            return full(view.shape, 0)
        found = compose(view, self.view)
        return copy(self).strided(view) if found is None else _looked_up(self.node, found)

    def reshape(self, *shape: int) -> "Array":
        return self if shape == self.shape else self.strided(row_major(shape))

    def expand(self, shape: Sequence[int]) -> "Array":
        own, strides, offset = self.view
        if own == shape:
            return self
        kept = tuple(0 if n == 1 else s for n, s in zip(own, strides, strict=True))
        return Array(self.node, View(tuple(shape), (0,) * (len(shape) - len(own)) + kept, offset))

    def permute(self, axes: Sequence[int]) -> "Array":
        return Array(self.node, self.view.only(axes))

    def swap(self, first: int = -2, second: int = -1) -> "Array":
        axes = list(range(self.ndim))
        axes[first], axes[second] = axes[second], axes[first]
        return self.permute(axes)

    def unsqueeze(self, axis: int) -> "Array":
        axis %= self.ndim + 1
        return self.reshape(*self.shape[:axis], 1, *self.shape[axis:])

    def __neg__(self) -> "Array":
        return self * -1

    def __add__(self, other: Any) -> "Array":
        return apply("add", self, other)

    def __sub__(self, other: Any) -> "Array":
        return apply("sub", self, other)

    def __rsub__(self, other: Any) -> "Array":
        return apply("sub", other, self)

    def __mul__(self, other: Any) -> "Array":
        return apply("mul", self, other)

    def __truediv__(self, other: Any) -> "Array":
        """A division is slow, so a divisor that is used many times is inverted once."""
        other = lift(other)
        if other.number:
            return self * (1 / other.number)
        shared = other.node.size < math.prod(broadcast(self.shape, other.shape))
        return self * (1 / other) if shared else apply("div", self, other)

    def __rtruediv__(self, other: Any) -> "Array":
        return apply("div", other, self)

    def __lt__(self, other: Any) -> "Array":
        return apply("lt", self, other)

    def __le__(self, other: Any) -> "Array":
        return apply("le", self, other)

    def __gt__(self, other: Any) -> "Array":
        return apply("lt", other, self)

    def __ge__(self, other: Any) -> "Array":
        return apply("le", other, self)

    def eq(self, other: Any) -> "Array":
        return apply("eq", self, other)

    def ne(self, other: Any) -> "Array":
        return apply("ne", self, other)

    def __and__(self, other: Any) -> "Array":
        return apply("and", self, other)

    def __or__(self, other: Any) -> "Array":
        return apply("or", self, other)

    def __abs__(self) -> "Array":
        return apply("abs", self)

    __radd__, __rmul__ = __add__, __mul__


#: The types in which native code reads an input where it lies.
HELD = ("float64", "float32", "int64", "int32", "uint8", "bool")
LEAVES = ("input", "constant", "literal")
#: The seed of a program's random stream, and the number of its present step.
STREAM = tuple(Array(Node("input", (-1, "float64"), (), (2,)), View((), (), at)) for at in (0, 1))


def lift(value: Any) -> Array:
    """Turn a number into an array."""
    return value if isinstance(value, Array) else Array(Node("literal", float(value), (), ()))


def constant(values: np.ndarray) -> Array:
    """Return data as an array. They are no part of the machine code."""
    return fresh("constant", values.squeeze(), (), values.shape)


def positions(shape: Shape, axis: int) -> Array:
    """Return each entry's index along an axis."""
    others = len(shape) - 1 - axis % len(shape)
    return constant(np.arange(shape[axis])).reshape(shape[axis], *[1] * others).expand(shape)


def full(shape: Sequence[int], value: Any) -> Array:
    return lift(value).expand(tuple(shape))


def fresh(kind: str, detail: Any, args: Sequence[Array], shape: Shape) -> Array:
    """Return the whole of a new node."""
    if 0 in shape:
        return full(shape, 0)
    return Array(Node(kind, detail, args, tuple(n for n in shape if n != 1)), row_major(shape))


def copy(array: Array) -> Array:
    """Return the entries as a node of their own."""
    return _copied("map", "copy", array)


def dense(array: Array) -> Array:
    """Return the entries as a whole node of float64, for code that indexes them by itself."""
    return array if array.whole and array.node.kind != "input" else copy(array)


def apply(name: str, *operands: Any) -> Array:
    """Apply an elementwise instruction, with broadcasting."""
    args = [lift(operand) for operand in operands]
    if not any(arg.view.shape for arg in args):  # An unrolled loop has thousands of scalars.
        return _shortcut(name, args) or Array(Node("map", name, args, ()))
    shape = broadcast(*(arg.shape for arg in args))
    if 0 in shape:
        return full(shape, 0)
    args = [arg.expand(shape) for arg in args]
    return _shortcut(name, args) or _elementwise("map", name, args)


def where(condition: Any, chosen: Any, other: Any) -> Array:
    return apply("where", condition, chosen, other)


def gather(source: Array, places: Array) -> Array:
    """Read `source` at places that count its entries. One outside reads some other entry."""
    if not places.size or not source.size:
        return full(places.shape, 0)
    return _elementwise("gather", None, [places], source if source.whole else copy(source))


def reduce(name: str, axes: Sequence[int], *factors: Array) -> Array:
    """Fold the product of one or two arrays over `axes`, which are kept with length 1."""
    space = broadcast(*(factor.shape for factor in factors))
    shape = tuple(1 if a in axes else n for a, n in enumerate(space))
    if 0 in space:
        return full(shape, NEUTRAL[name])
    args = [factor.expand(space) for factor in factors]
    if name == "add" and (simpler := _distributed(axes, args)):
        return simpler
    moving = _moving(args) if name != "mul" else [a for a, n in enumerate(space) if n != 1]
    repeats = math.prod(space[a] for a in axes if a not in moving) if name == "add" else 1
    args = [Array(arg.node, arg.view.only(moving)) for arg in args]
    folded = tuple(at for at, a in enumerate(moving) if a in axes)
    small = tuple(n if a in moving else 1 for a, n in enumerate(shape))
    if not folded:
        return (math.prod(args[1:], start=args[0]).reshape(*small) * repeats).expand(shape)
    return (fresh("reduce", (name, folded), args, small) * repeats).expand(shape)


NEUTRAL = {"add": 0.0, "mul": 1.0, "max": -math.inf, "min": math.inf}


def place(base: Array, at: View, value: Array, add: bool = False) -> Array:
    """Return `base`, with `value` written or added at a view of its entries in row-major order."""
    if 0 in at.shape or not base.size:
        return base
    pieces = [(at.squeezed(), add, value.expand(at.shape))]
    if base.number != 0:
        pieces.insert(0, (row_major(base.shape).squeezed(), False, base))
    args = [Array(piece.node, piece.view.squeezed()) for _, _, piece in pieces]
    node = fresh("place", tuple(piece[:2] for piece in pieces), args, (base.size,)).node
    if base.size > _LONG and math.prod(at.shape) <= MOST_NOTED:
        writes, number = (base.whole and base.node.writes) or (Writes(), -1)
        writes = writes if number == len(writes.nodes) - 1 else Writes()
        node.writes = writes, writes.add(node, at)
    return Array(node, row_major(base.shape))


def call(routine: str, args: Sequence[Array], sizes: Sequence[int], *shape: int) -> Array:
    """Return what a function in `routines` gives."""
    flat = fresh("call", (routine, tuple(sizes)), [*map(dense, args)], (math.prod(shape),))
    return flat.reshape(*shape)


def carried(loop: int, starts: Sequence[Array]) -> list[Array]:
    """Return a loop's state, as its body sees it."""
    return [_copied("carried", (loop, at), start) for at, start in enumerate(starts)]


def looped(state: Sequence[Array], new: Sequence[Array]) -> list[Array]:
    """Return a loop's last state, given what one pass makes of the `carried` one."""
    pairs = [
        (copy(x) if x.node.kind == "carried" else x, own) for x, own in zip(new, state, strict=True)
    ]
    fed = [_copied("fed", None, value.expand(own.shape), own) for value, own in pairs if own.size]
    loop = fresh("loop", state[0].node.detail[0], fed, ())
    return [_copied("looped", None, own, loop.expand(own.shape)) for own in state]


def _copied(kind: str, detail: Any, *args: Array) -> Array:
    return fresh(kind, detail, [Array(x.node, x.view.squeezed()) for x in args], args[0].shape)


def _moving(args: Sequence[Array]) -> list[int]:
    """Return the axes along which some argument changes."""
    shape = args[0].shape
    return [a for a, n in enumerate(shape) if n != 1 and any(x.view.strides[a] for x in args)]


def _elementwise(kind: str, detail: Any, args: Sequence[Array], *others: Array) -> Array:
    shape, moving = args[0].shape, _moving(args)
    args = [Array(arg.node, arg.view.only(moving)) for arg in args]
    small = tuple(n if a in moving else 1 for a, n in enumerate(shape))
    return fresh(kind, detail, [*args, *others], small).expand(shape)


def operands_of(array: Array, *names: str) -> list[Array]:
    """Return the arguments of an instruction on many entries, seen as its result is, or none."""
    node = array.node
    if node.kind != "map" or node.detail not in names or node.size == 1:
        return []
    views = [(arg.node, compose(array.view, arg.view)) for arg in node.args]
    return [Array(*pair) for pair in views] if all(view for _, view in views) else []


def _scaled(array: Array) -> tuple[Array, Array | None]:
    """Take an array apart into another and a scalar factor, if it is such a product."""
    factors = sorted(operands_of(array, "mul"), key=lambda factor: -factor.node.size)
    return (factors[0], factors[1]) if factors and factors[1].node.size == 1 else (array, None)


def _distributed(axes: Sequence[int], args: list[Array]) -> Array | None:
    """Return a sum with its scalar factors and terms taken outside, if it has any."""
    parts = [_scaled(arg) for arg in args]
    if scales := [Array(scale.node) for _, scale in parts if scale]:
        return math.prod(scales, start=reduce("add", axes, *(part for part, _ in parts)))
    if len(args) > 1:
        return None
    terms = operands_of(args[0], "add", "sub")
    if any(term.node.size == 1 for term in terms):
        return apply(args[0].node.detail, *(reduce("add", axes, term) for term in terms))
    return reduce("add", axes, *factors) if (factors := operands_of(args[0], "mul")) else None


def _shortcut(name: str, args: list[Array]) -> Array | None:
    """Return the result without a new instruction, if it needs none."""
    numbers = [arg.number for arg in args]
    if name in _FOLDED and None not in numbers:
        return full(args[0].shape, _FOLDED[name](*numbers))
    if name == "where" and numbers[0] is not None:
        return args[1] if numbers[0] else args[2]
    if name == "sub" and numbers[1] == 0:
        return args[0]
    if name == "mul":  # Scalars gather in one factor, which a sum can then take outside.
        (first, scale), (second, more) = map(_scaled, args)
        if (scale or more) and numbers.count(1) == 0:
            scalars = [x for x in (first, second, scale, more) if x and x.node.size == 1]
            rest = math.prod(x for x in (first, second) if x.node.size > 1)
            return apply("mul", rest, math.prod(scalars))
    if name in ("add", "mul"):
        for one, other in (args, args[::-1]):
            if one.number == NEUTRAL[name]:
                return other
            # The gradient of a slice is zero elsewhere. Only the slice is added.
            if name == "add" and one.node.kind == "place" and len(one.node.args) == 1 and one.whole:
                at, (piece,) = one.node.detail[0][0], one.node.args
                return place(other, at, piece, add=True)
    return None


def _looked_up(node: Node, view: View) -> Array:
    """Read through writes where that is plain, so that a loop over a tensor becomes scalars."""
    added: list[Array] = []
    found = Array(node, view)
    while found.node.kind == "place" and found.size < found.node.size:
        view, reached = found.view, None
        if found.node.writes and found.size <= MOST_NOTED:
            writes, number = found.node.writes
            number = writes.last(view, number)
            found, reached = Array(writes.nodes[max(number, 0)], view), number >= 0
        (at, add), piece = found.node.detail[-1], found.node.args[-1]
        if reached and at != view.squeezed() and found.size <= _FEW:
            if found.size > 1:
                found = _entry_by_entry(found)
                break
            entry = places_of(at).ravel().tolist().index(view.offset)
            at, piece = view.squeezed(), piece.strided(View((), (), entry))
        if at == view.squeezed():
            if not add:
                found = piece.reshape(*view.shape)
                break
            added.append(piece.reshape(*view.shape))
        elif reached is not False and at.offset <= view.last and view.offset <= at.last:
            break
        if len(found.node.args) == 1:
            found = full(view.shape, 0)
        elif (earlier := compose(view, found.node.args[0].view)) is not None:
            found = Array(found.node.args[0].node, earlier)
        else:
            found = found.node.args[0].strided(view)
    return sum(added[::-1], found)


def _entry_by_entry(array: Array) -> Array:
    found = full(array.shape, 0)
    for at, entry in enumerate(places_of(array.view).ravel().tolist()):
        found = place(found, View((), (), at), _looked_up(array.node, View((), (), entry)))
    return found
