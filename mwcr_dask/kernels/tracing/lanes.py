"""Traced values. A vector holds one number for each of the outputations that are fitted at once.

Code that uses them reads like scalar code, and is vectorised by construction. Nothing is left
for the optimiser to reorder, so every build of a kernel gives the same bits.
"""

import struct
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from mwcr_dask.kernels.tracing.listing import listing

REAL, INTEGER, TRUTH = "double", "i64", "i1"
SINGLE, HALF_INTEGER = "float", "i32"

# Each of these is a `Value` or a Python number.
Lanes: TypeAlias = Any  # a double in each lane
Words: TypeAlias = Any  # an integer in each lane
Mask: TypeAlias = Any  # a truth value in each lane
Index: TypeAlias = Any  # one integer


def kind_of(element: str, count: int) -> str:
    return f"<{count} x {element}>" if count else element


def _operator(on_reals: str, on_integers: str, swapped: bool = False) -> Callable[..., Any]:
    def apply(one: Any, other: Any) -> "Value":
        left, right = _alike(other, one) if swapped else _alike(one, other)
        name = on_reals if left.element in (REAL, SINGLE) else on_integers
        return computed(f"{name} {left}, {right.name}", left, TRUTH if "cmp" in name else None)

    return apply


class Value:
    """A number of the running kernel, or a vector of `count` of them."""

    def __init__(self, name: str, element: str, count: int = 0) -> None:
        self.name, self.element, self.count = name, element, count
        self.kind = kind_of(element, count)

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("A traced value is known only when the kernel runs: use `when`.")

    def __neg__(self) -> "Value":
        return computed(f"fneg {self}", self)

    def __invert__(self) -> "Value":
        return self ^ True

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swapped=True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", swapped=True)
    __floordiv__, __mod__ = _operator("", "udiv"), _operator("", "urem")
    __rmod__ = _operator("", "urem", swapped=True)
    __and__ = __rand__ = _operator("", "and")
    __or__ = __ror__ = _operator("", "or")
    __xor__ = __rxor__ = _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __lt__, __gt__ = _operator("fcmp olt", "icmp slt"), _operator("fcmp ogt", "icmp sgt")
    __eq__ = _operator("fcmp oeq", "icmp eq")


def computed(expression: str, like: Value, element: str | None = None) -> Value:
    return Value(listing().assign(expression), element or like.element, like.count)


def element_of(value: Any) -> str:
    if isinstance(value, Value):
        return value.element
    return TRUTH if isinstance(value, bool) else REAL if isinstance(value, float) else INTEGER


def converted(value: Any, element: str, count: int) -> Value:
    """An integer may become a double, a double a single or back, and one number a vector."""
    if not isinstance(value, Value):
        if element == SINGLE:
            (value,) = struct.unpack("f", struct.pack("f", value))
        is_real = element in (REAL, SINGLE)
        text = f"0x{struct.pack('>d', value).hex()}" if is_real else str(int(value))
        text = f"<{', '.join([f'{element} {text}'] * count)}>" if count else text
        return Value(text, element, count)
    if value.element != element:
        cast = {REAL: "fptrunc", SINGLE: "fpext"}.get(value.element, "sitofp")
        value = computed(f"{cast} {value} to {kind_of(element, value.count)}", value, element)
    if value.count != count:
        alone = listing().assign(f"insertelement <1 x {element}> undef, {value}, i32 0")
        value = shuffle(Value(alone, element, 1), Value("undef", element, 1), [0] * count)
    return value


def _alike(*values: Any) -> list[Value]:
    elements = set(map(element_of, values))
    element = next(one for one in (SINGLE, REAL, HALF_INTEGER, INTEGER, TRUTH) if one in elements)
    count = max(value.count if isinstance(value, Value) else 0 for value in values)
    return [converted(value, element, count) for value in values]


def spread(value: Any) -> Value:
    """In every lane, unless it is a vector already."""
    return converted(value, element_of(value), getattr(value, "count", 0) or listing().cpu.lanes)


def lane_numbers() -> Words:
    count = listing().cpu.lanes
    return Value(f"<{', '.join(f'i64 {lane}' for lane in range(count))}>", INTEGER, count)


def shuffle(first: Value, second: Value, order: Iterable[int]) -> Value:
    """The elements at these places of the two vectors, laid end to end."""
    places = [f"i32 {place}" for place in order]
    mask = f"<{len(places)} x i32> <{', '.join(places)}>"
    name = listing().assign(f"shufflevector {first}, {second}, {mask}")
    return Value(name, first.element, len(places))


def joined(parts: list[Value]) -> Value:
    """A power of two of vectors, end to end. A long vector just takes several registers."""
    while len(parts) > 1:
        order = range(2 * parts[0].count)
        parts = [shuffle(a, b, order) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def lane_of(vector: Value, lane: int) -> Value:
    return Value(listing().assign(f"extractelement {vector}, i32 {lane}"), vector.element)


def vector_of(numbers: list[Value]) -> Value:
    vector = Value("undef", numbers[0].element, len(numbers))
    for lane, number in enumerate(numbers):
        vector = computed(f"insertelement {vector}, {number}, i32 {lane}", vector)
    return vector


def where(mask: Mask, yes: Any, no: Any) -> Any:
    yes, no = _alike(yes, no)
    count = max(mask.count, yes.count)
    yes, no = (converted(one, one.element, count) for one in (yes, no))
    return computed(f"select {mask}, {yes}, {no}", yes)


def any_lane(mask: Mask) -> Value:
    bits = listing().assign(f"bitcast {mask} to i{mask.count}")
    return Value(listing().assign(f"icmp ne i{mask.count} {bits}, 0"), TRUTH)


def _intrinsic(name: str) -> Callable[..., Lanes]:
    def call(*given: Any) -> Lanes:
        values = _alike(*given)
        first = values[0]
        kind = (f"v{first.count}" if first.count else "") + (
            "f32" if first.element == SINGLE else "f64"
        )
        function = f"{first.kind} @llvm.{name}.{kind}"
        listing().declare(f"{function}({', '.join([first.kind] * len(values))})")
        return computed(f"call {function}({', '.join(map(str, values))})", first)

    return call


fma = _intrinsic("fmuladd")  # a * b + c, in one instruction where the CPU has one
absolute, sqrt, log = _intrinsic("fabs"), _intrinsic("sqrt"), _intrinsic("log")


def fenced(value: Lanes) -> Lanes:
    """Keeps LLVM from making AVX's horizontal addition of this, which is slower than its parts."""
    return _intrinsic("arithmetic.fence")(value) if "+avx" in listing().cpu.features else value


def reinterpreted(value: Value, element: str) -> Value:
    return computed(f"bitcast {value} to {kind_of(element, value.count)}", value, element)


def truncated(value: Lanes) -> Words:
    return computed(f"fptosi {value} to {kind_of(INTEGER, value.count)}", value, INTEGER)


def at_least(value: Any, floor: Any) -> Any:
    """NaN passes through, as it does in `at_most`."""
    return where(value < floor, floor, value)


def at_most(value: Any, ceiling: Any) -> Any:
    return where(value > ceiling, ceiling, value)
