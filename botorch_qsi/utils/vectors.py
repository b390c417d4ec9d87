"""Eight doubles as one Numba value, with the usual arithmetic, for loops that stay in registers.

A compiler vectorises only the innermost loop, and so sends every partial sum through memory. These
are LLVM's portable vectors, built with `numba.extending`. Arrays are contiguous and unchecked, and
an index counts their elements as if they were flat.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from botorch_qsi.utils.compiled import compile_loop, inline, intrinsic

WIDTH = 8  # a cache line, or two AVX2 registers: four such sums and their operands fit in 16

_DOUBLES, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_FLAGS = ("contract", "nnan", "nsz")  # those of all our loops


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"Doubles({WIDTH})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, _DOUBLES)


_VECTOR = _Vector()


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _VECTOR:
        return value
    scalar, empty = context.cast(builder, value, kind, types.float64), _DOUBLES(ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _elementwise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's code generator for an operation on vectors, among which numbers may stand."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return generate


def _define(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Let a function of two numbers take a vector for either, or both."""
    type_callable(function)(lambda _: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(function, *kinds)(_elementwise(emit))


for _function in (operator.add, operator.iadd):
    _define(_function, lambda b, u, v: b.fadd(u, v, flags=_FLAGS))
for _function in (operator.mul, operator.imul):
    _define(_function, lambda b, u, v: b.fmul(u, v, flags=_FLAGS))
_define(operator.sub, lambda b, u, v: b.fsub(u, v, flags=_FLAGS))
_define(operator.truediv, lambda b, u, v: b.fdiv(u, v, flags=_FLAGS))


@intrinsic
def repeat(_: Any, value: Any) -> Any:
    """A number in every position."""
    return _VECTOR(value), _elementwise(lambda _, vector: vector)


@intrinsic
def clip(_: Any, values: Any, low: Any, high: Any) -> Any:
    """`min(max(values, low), high)`."""

    def emit(builder: Any, vector: Any, least: Any, most: Any) -> Any:
        vector = builder.select(builder.fcmp_ordered("<", vector, least), least, vector)
        return builder.select(builder.fcmp_ordered(">", vector, most), most, vector)

    return _VECTOR(values, low, high), _elementwise(emit)


def _call(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    function = builder.module.declare_intrinsic(f"llvm.{name}.v{WIDTH}f64", fnty=kind)
    return builder.call(function, operands)


@intrinsic
def sqrt(_: Any, values: Any) -> Any:
    return _VECTOR(values), _elementwise(lambda b, vector: _call(b, "sqrt", _DOUBLES, vector))


@intrinsic
def total(_: Any, values: Any) -> Any:
    """The sum of the elements, taken in pairs."""

    def emit(builder: Any, vector: Any) -> Any:
        parts = [builder.extract_element(vector, ir.IntType(32)(j)) for j in range(WIDTH)]
        while half := len(parts) // 2:
            parts = [builder.fadd(parts[j], parts[half + j]) for j in range(half)]
        return parts[0]

    return types.float64(values), _elementwise(emit)


@intrinsic
def _as_exponent(_: Any, values: Any) -> Any:
    """The floats whose exponents are the lowest bits of these."""

    def emit(builder: Any, vector: Any) -> Any:
        shifted = builder.shl(builder.bitcast(vector, _BITS), _BITS([52] * WIDTH))
        return builder.bitcast(shifted, _DOUBLES)

    return _VECTOR(values), _elementwise(emit)


@intrinsic
def _exponent(_: Any, values: Any) -> Any:
    """2⁵² plus the biased exponents of positive floats: the inverse of `_as_exponent`."""

    def emit(builder: Any, vector: Any) -> Any:
        shifted = builder.lshr(builder.bitcast(vector, _BITS), _BITS([52] * WIDTH))
        large = builder.bitcast(_DOUBLES([2.0**52] * WIDTH), _BITS)
        return builder.bitcast(builder.or_(shifted, large), _DOUBLES)

    return _VECTOR(values), _elementwise(emit)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _of_vector(builder: Any, address: Any) -> Any:
    return builder.bitcast(address, _DOUBLES.as_pointer())


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """`array[index]`, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values))

    return array.dtype(array, types.intp), generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index : index + WIDTH]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values)
        return builder.load(_of_vector(builder, address), align=8)

    return _VECTOR(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """`array[index : index + WIDTH] = vector`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values[:2])
        builder.store(values[2], _of_vector(builder, address), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), generate


@intrinsic
def copy(_: Any, source: Any, start: Any, target: Any, place: Any, count: Any) -> Any:
    """Move `count` elements: a whole vector, or at the end of a row, fewer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old = _address(context, builder, source, *values[:2])
        new, size = _address(context, builder, target, *values[2:4]), values[4]
        with builder.if_else(builder.icmp_signed("==", size, size.type(WIDTH))) as (whole, part):
            with whole:
                vector = builder.load(_of_vector(builder, old), align=8)
                builder.store(vector, _of_vector(builder, new), align=8)
            with part:
                cgutils.raw_memcpy(builder, new, old, size, 8)
        return context.get_dummy_value()

    return types.none(source, types.intp, target, types.intp, types.intp), generate


@compile_loop
def room(size: int) -> np.ndarray:
    """Zeros for so many vectors, none of which straddles two cache lines."""
    spare = np.zeros(size * WIDTH + 8)
    return spare[(-np.intp(spare.ctypes.data) % 64) // 8 :]


def _economised_series() -> tuple[float, ...]:
    """2^r for |r| <= 1/2, to rounding error: Taylor's, less a Chebyshev polynomial for r¹¹."""
    series = np.array([math.log(2) ** j / math.factorial(j) for j in range(12)])
    chebyshev = np.polynomial.chebyshev.cheb2poly([0] * 11 + [1]) * 2.0 ** np.arange(12)
    return tuple((series - series[-1] * chebyshev / chebyshev[-1])[:-1].tolist())


_SERIES = _economised_series()
_LOG2_E = 1 / math.log(2)
_ROUNDER = 2.0**52 + 1023  # adding it leaves the nearest integer in the lowest bits, as an exponent
_MOST_POWER = 400.0  # nothing beyond matters, and subnormal numbers are slow


@inline
def exp(values: Any) -> Any:
    """To rounding error, as 2^k 2^r with a whole k."""
    power, c = clip(values * _LOG2_E, -_MOST_POWER, _MOST_POWER), _SERIES
    shifted = power + _ROUNDER
    r = power - (shifted - _ROUNDER)
    series = c[5] + r * (c[6] + r * (c[7] + r * (c[8] + r * (c[9] + r * c[10]))))
    series = c[0] + r * (c[1] + r * (c[2] + r * (c[3] + r * (c[4] + r * series))))
    return series * _as_exponent(shifted)


@inline
def log(values: Any) -> Any:
    """To rounding error, as k log 2 + 2 atanh(z), where |z| is at most 0.18."""
    k = _exponent(values * math.sqrt(2)) - _ROUNDER
    mantissa = values * _as_exponent(_ROUNDER - k)
    z = (mantissa - 1) / (mantissa + 1)
    w = z * z
    series = 1 / 11 + w * (1 / 13 + w * (1 / 15 + w * (1 / 17 + w * (1 / 19))))
    series = 1 + w * (1 / 3 + w * (1 / 5 + w * (1 / 7 + w * (1 / 9 + w * series))))
    return k * math.log(2) + 2 * z * series
