"""The text of an LLVM function, and the elementwise instructions on vectors of float64."""

import itertools
import math
import struct
from collections.abc import Callable, Iterator, Sequence

from torchgb.compiler.graph import SCIPY
from torchgb.core.random import GAMMA, ROUNDS

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "round": "rint", "fma": "fmuladd"}
# ln 2 in two parts. The first is short enough that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 355 / 512, -2.1219444005469058277e-4
_ROOT_HALF = struct.unpack("<q", struct.pack("<d", math.sqrt(0.5)))[0]

Index = int | str  # A number, or the register that holds one.


class Writer:
    """Writes the body of one function. Values are the names of registers, of `lanes` entries."""

    def __init__(self, declarations: dict[str, None]) -> None:
        self.lines: list[str] = []
        self.head: list[str] = []  # Lines that must come before any loop.
        self.lanes = 1
        self._declarations, self._count, self._block = declarations, itertools.count(), "entry"
        self._truths: dict[str, str] = {}

    def kind(self, entry: str = "double") -> str:
        return entry if self.lanes == 1 else f"<{self.lanes} x {entry}>"

    def let(self, text: str) -> str:
        name = f"%v{next(self._count)}"
        self.lines.append(f"{name} = {text}")
        return name

    def variable(self) -> str:
        """Return the address of a value that changes in a loop."""
        name = f"%v{next(self._count)}"
        self.head.append(f"{name} = alloca {self.kind()}")
        return name

    def number(self, value: float, entry: str = "double") -> str:
        text = f"0x{struct.pack('>d', value).hex()}" if entry == "double" else str(value)
        return text if self.lanes == 1 else f"splat ({entry} {text})"

    def vector(self, entries: Sequence[str], entry: str = "double") -> str:
        """Join scalars. A single one fills every lane."""
        if self.lanes == 1:
            return entries[0]
        kind, value = self.kind(entry), "poison"
        for lane, scalar in enumerate(entries):
            value = self.let(f"insertelement {kind} {value}, {entry} {scalar}, i32 {lane}")
        if len(entries) > 1:
            return value
        first = f"{self.kind('i32')} zeroinitializer"
        return self.let(f"shufflevector {kind} {value}, {kind} poison, {first}")

    def entries(self, value: str, entry: str = "double") -> list[str]:
        if self.lanes == 1:
            return [value]
        kind = self.kind(entry)
        return [self.let(f"extractelement {kind} {value}, i32 {at}") for at in range(self.lanes)]

    def loop(self, count: int, unrolled: bool = False) -> Iterator[Index]:
        """Yield each index in turn, or else once the register that holds it."""
        if unrolled or count <= 1:
            yield from range(count)
            return
        name, after = f"l{next(self._count)}", self._block
        self._go(f"label %{name}", name)
        self.lines.append(f"%{name}.at = phi i64 [0, %{after}], [%{name}.next, %{name}.last]")
        yield f"%{name}.at"
        self._go(f"label %{name}.last", f"{name}.last")
        self.lines.append(f"%{name}.next = add nuw nsw i64 %{name}.at, 1")
        more = self.let(f"icmp ne i64 %{name}.next, {count}")
        self._go(f"i1 {more}, label %{name}, label %{name}.end", f"{name}.end")

    def _go(self, branch: str, block: str) -> None:
        self.lines += [f"br {branch}", f"{block}:"]
        self._block = block

    def call(self, result: str, name: str, *args: tuple[str, str]) -> str:
        self._declarations[f"declare {result} @{name}({', '.join(k for k, _ in args)})"] = None
        text = f"call {result} @{name}({', '.join(map(' '.join, args))})"
        if result != "void":
            return self.let(text)
        self.lines.append(text)
        return ""

    def select(self, truth: str, chosen: str, other: str) -> str:
        kind = self.kind()
        return self.let(f"select {self.kind('i1')} {truth}, {kind} {chosen}, {kind} {other}")

    def compare(self, predicate: str, x: str, y: str | float) -> str:
        y = y if isinstance(y, str) else self.number(y)
        return self.let(f"fcmp {predicate} {self.kind()} {x}, {y}")

    def apply(self, name: str, *operands: str | float) -> str:
        """Write one elementwise instruction."""
        args = [x if isinstance(x, str) else self.number(x) for x in operands]
        kind = self.kind()
        if name in _ARITHMETIC:
            return self.let(f"{_ARITHMETIC[name]} {kind} {args[0]}, {args[1]}")
        if name in _COMPARISONS:
            return self._boolean(self.compare(_COMPARISONS[name], *args))
        if name in _INTRINSICS:
            suffix = "f64" if self.lanes == 1 else f"v{self.lanes}f64"
            return self.call(kind, f"llvm.{_INTRINSICS[name]}.{suffix}", *((kind, x) for x in args))
        if name in ("and", "or"):
            first, second = map(self._truth, args)
            return self._boolean(self.let(f"{name} {self.kind('i1')} {first}, {second}"))
        if name in ("max", "min"):  # A NaN on either side comes through.
            larger = self.select(self.compare("ogt" if name == "max" else "olt", *args), *args)
            return self.select(self.compare("uno", args[0], args[0]), args[0], larger)
        if name == "where":
            return self.select(self._truth(args[0]), args[1], args[2])
        if name == "copy":
            return args[0]
        if name == "uniform":
            return _uniform(self, *args)
        if self.lanes > 1 and name in _VECTORISED:
            return _VECTORISED[name](self, args[0])
        return self.by_entry(name, args)

    def by_entry(self, name: str, args: Sequence[str]) -> str:
        """Call a function of scalars. SciPy's take one more argument, which they ignore."""
        more = [("i32", "0")] if name in SCIPY else []
        symbol = f"torchgb_{name}" if more else name
        return self.vector(
            [
                self.call("double", symbol, *(("double", x) for x in lane), *more)
                for lane in zip(*map(self.entries, args), strict=True)
            ]
        )

    def split(self, value: str, lanes: int) -> list[str]:
        """Cut a vector into shorter ones."""
        if lanes == 1 or lanes == self.lanes:
            return self.entries(value) if lanes == 1 else [value]
        shuffle = f"shufflevector {self.kind()} {value}, {self.kind()} poison, <{lanes} x i32>"
        picks = [range(start, start + lanes) for start in range(0, self.lanes, lanes)]
        return [self.let(f"{shuffle} <{', '.join(f'i32 {k}' for k in pick)}>") for pick in picks]

    def fold(self, name: str, value: str) -> str:
        """Combine a vector's entries. This leaves `lanes` at 1."""
        while self.lanes > 1:
            halves = self.split(value, self.lanes // 2)
            self.lanes //= 2
            value = self.apply(name, *halves)
        return value

    def cast(self, instruction: str, value: str, source: str, target: str) -> str:
        return self.let(f"{instruction} {self.kind(source)} {value} to {self.kind(target)}")

    def bits(self, instruction: str, word: str, operand: int) -> str:
        return self.let(f"{instruction} {self.kind('i64')} {word}, {self.number(operand, 'i64')}")

    def _boolean(self, truth: str) -> str:
        value = self.select(truth, self.number(1), self.number(0))
        self._truths[value] = truth
        return value

    def _truth(self, value: str) -> str:
        return self._truths.get(value) or self.compare("une", value, 0)

    def unless_zero(self, value: str, compute: Callable[[], str]) -> str:
        """Return `compute()`, or skip it and return `value` if that is zero in every lane."""
        truths = self.compare("une", value, 0)
        word = self.let(f"bitcast {self.kind('i1')} {truths} to i{self.lanes}")
        some = self.let(f"icmp ne i{self.lanes} {word}, 0")
        name, before = f"l{next(self._count)}", self._block
        self._go(f"i1 {some}, label %{name}, label %{name}.end", name)
        result = compute()
        self._go(f"label %{name}.end", f"{name}.end")
        return self.let(f"phi {self.kind()} [{value}, %{before}], [{result}, %{name}]")


def _series(w: Writer, x: str, terms: Sequence[float]) -> str:
    value = w.number(terms[-1])
    for term in terms[-2::-1]:
        value = w.apply("fma", value, x, term)
    return value


def _exp(w: Writer, x: str) -> str:
    """Write exp(x) = 2^power exp(rest). Results below the normal range are zero."""
    rounder = 2.0**52 + 1022  # Adding it leaves the exponent of 2^(power - 1) in the low bits.
    shifted = w.apply("fma", x, 1 / math.log(2), rounder)
    power = w.apply("sub", shifted, rounder)
    rest = w.apply("fma", power, -_LN2_LOW, w.apply("fma", power, -_LN2_HIGH, x))
    word = w.bits("shl", w.cast("bitcast", shifted, "double", "i64"), 52)
    series = _series(w, rest, [2 / math.factorial(k) for k in range(13)])
    value = w.apply("mul", series, w.cast("bitcast", word, "i64", "double"))
    value = w.select(w.compare("olt", x, -707.7), w.number(0), value)
    return w.select(w.compare("ogt", x, 709.79), w.number(math.inf), value)


def _log(w: Writer, x: str) -> str:
    """Write x = 2^power m with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m-1) / (m+1))."""
    subnormal = w.compare("olt", x, 2.0**-1022)
    word = w.cast("bitcast", w.select(subnormal, w.apply("mul", x, 2.0**52), x), "double", "i64")
    word = w.bits("add", word, (1023 << 52) - _ROOT_HALF)
    power = w.cast("bitcast", w.bits("or", w.bits("lshr", word, 52), 1075 << 52), "i64", "double")
    bias = w.select(subnormal, w.number(2.0**52 + 1075), w.number(2.0**52 + 1023))
    word = w.bits("add", w.bits("and", word, 2**52 - 1), _ROOT_HALF)
    mantissa = w.cast("bitcast", word, "i64", "double")
    ratio = w.apply("div", w.apply("sub", mantissa, 1), w.apply("add", mantissa, 1))
    series = _series(w, w.apply("mul", ratio, ratio), [2 / k for k in range(1, 20, 2)])
    value = w.apply("fma", w.apply("sub", power, bias), math.log(2), w.apply("mul", ratio, series))
    value = w.select(w.compare("olt", x, math.inf), value, x)
    value = w.select(w.compare("olt", x, 0), w.number(math.nan), value)
    return w.select(w.compare("oeq", x, 0), w.number(-math.inf), value)


def _uniform(w: Writer, key: str, index: str) -> str:
    """Write `draws.hashed`. A whole number plus 2^52 has that number in its low bits."""
    whole = w.cast("bitcast", w.apply("add", index, 2.0**52), "double", "i64")
    word = w.bits("mul", w.bits("and", whole, 2**52 - 1), GAMMA - 2**64)
    word = w.let(f"add {w.kind('i64')} {word}, {w.cast('bitcast', key, 'double', 'i64')}")
    for shift, factor in ROUNDS:
        word = w.let(f"xor {w.kind('i64')} {word}, {w.bits('lshr', word, shift)}")
        word = w.bits("mul", word, factor - 2**64) if factor > 1 else word
    word = w.bits("or", w.bits("lshr", word, 12), 1023 << 52)
    return w.apply("sub", w.cast("bitcast", word, "i64", "double"), 1 - 2.0**-53)


_VECTORISED: dict[str, Callable[[Writer, str], str]] = {
    "exp": _exp,
    "log": _log,
    "sin": lambda w, x: w.unless_zero(x, lambda: w.by_entry("sin", [x])),
}
