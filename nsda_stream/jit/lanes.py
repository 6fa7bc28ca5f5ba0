"""Eight floats as one value, for compiled kernels.

On rows of 2 to 30 numbers, a loop that the compiler vectorises by itself spends its time on
set-up and remainders. Kernels pad their rows to a multiple of LANES and use these operations
instead. LLVM maps them to the vector registers that the processor has, of any width. The order
of every sum is fixed here, so results do not depend on what the optimiser inlines.

Lanes take `+`, `-`, `*` and `/`, with each other and with numbers. None of this runs in Python.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
Lanes = Any

_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)  # type: ignore[no-untyped-call]


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def _all(value: float, kind: Any = _VECTOR) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), order)
    return builder.shuffle_vector(vector, vector, mask)


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _lanes:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    return _shuffled(
        builder, builder.insert_element(_all(0.0), number, ir.IntType(32)(0)), [0] * LANES
    )


def _lowered(emit: Callable[..., Any], result: Any, *arguments: Any) -> Any:
    """A signature and its code, where `emit(builder, *vectors)` sees every argument as lanes."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return result(*arguments), codegen


def _unary(emit: Callable[..., Any], result: Any = _lanes) -> Any:
    return intrinsic(lambda _, a: _lowered(emit, result, a))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: _lowered(emit, _lanes, a, b))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    is_tuple = isinstance(index_type, types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, values[1]) if is_tuple else [values[1]]
    assert len(indices) == array_type.ndim and array_type.dtype == types.float64
    return cgutils.get_item_pointer(
        context, builder, array_type, array, indices, boundscheck=context.enable_boundscheck
    )


def _spread(_: Any, array: Any, index: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number = builder.load(_address(context, builder, signature, values))
        return _as_vector(context, builder, number, types.float64)

    return _lanes(array, index), codegen


def _load(_: Any, array: Any, index: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _lanes(array, index), codegen


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _as_vector(context, builder, values[2], signature.args[2])
        address = _address(context, builder, signature, values)
        builder.store(vector, builder.bitcast(address, _VECTOR.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.void(array, index, value), codegen


def _emit_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
    return builder.call(function, [a, b, c])


def _emit_add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


def _emit_min(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _emit_max(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        for distance in (4, 2, 1):
            partner = _shuffled(builder, vector, [lane ^ distance for lane in range(LANES)])
            vector = combine(builder, vector, partner)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return _unary(emit, types.float64)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """By Estrin's scheme, whose steps do not each wait for the one before, as Horner's do."""
    terms = [_all(each) for each in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd_one = terms[-1:] * (len(terms) % 2)
        terms = [_emit_fma(builder, high, x, low) for low, high in pairs] + odd_one
        x = builder.fmul(x, x)
    return terms[0]


def _emit_exp(builder: Any, x: Any) -> Any:
    """2^n exp(r) with |r| <= ln 2 / 2, by Taylor's series."""
    x = _emit_min(builder, _emit_max(builder, x, _all(-80.0)), _all(80.0))
    rounder = _all(1.5 * 2**_MANTISSA_BITS)  # adding it leaves the nearest integer in the low bits
    shifted = _emit_fma(builder, x, _all(1 / math.log(2)), rounder)
    rest = _emit_fma(builder, builder.fsub(shifted, rounder), _all(-math.log(2)), x)
    exponent = builder.add(builder.bitcast(shifted, _BITS), _all(_EXPONENT_BIAS, _BITS))
    power = builder.bitcast(builder.shl(exponent, _all(_MANTISSA_BITS, _BITS)), _VECTOR)
    series = _polynomial(builder, rest, [1 / math.factorial(order) for order in range(11)])
    return builder.fmul(power, series)


def _emit_log(builder: Any, x: Any) -> Any:
    """n ln 2 + 2 atanh((m - 1) / (m + 1)), where x = 2^n m and m is within a factor √2 of 1."""
    bits = builder.bitcast(x, _BITS)
    above_root_half = builder.sub(bits, builder.bitcast(_all(math.sqrt(0.5)), _BITS))
    exponent = builder.ashr(above_root_half, _all(_MANTISSA_BITS, _BITS))
    mantissa_bits = builder.sub(bits, builder.shl(exponent, _all(_MANTISSA_BITS, _BITS)))
    mantissa = builder.bitcast(mantissa_bits, _VECTOR)
    ratio = builder.fdiv(builder.fsub(mantissa, _all(1.0)), builder.fadd(mantissa, _all(1.0)))
    series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / odd for odd in range(1, 17, 2)])
    small_exponent = builder.trunc(exponent, ir.VectorType(ir.IntType(32), LANES))
    whole = builder.fmul(builder.sitofp(small_exponent, _VECTOR), _all(math.log(2)))
    return _emit_fma(builder, ratio, series, whole)


load: Any = intrinsic(_load)
"""load(array, index): the eight floats from `index` on, along the last axis."""
spread: Any = intrinsic(_spread)
"""spread(array, index): that one float, in every lane."""
store: Any = intrinsic(_store)
"""store(array, index, lanes or number)"""
fma: Any = intrinsic(lambda _, a, b, c: _lowered(_emit_fma, _lanes, a, b, c))
"""fma(a, b, c) = a * b + c"""
splat = _unary(lambda _, vector: vector)
minimum = _binary(_emit_min)
maximum = _binary(_emit_max)
total = _reduction(_emit_add)
least = _reduction(_emit_min)
greatest = _reduction(_emit_max)
exp = _unary(_emit_exp)
"""To 1e-12, relative. Arguments are clamped to ±80, which keeps slow denormal numbers away."""
log = _unary(_emit_log)
"""To 1e-12, for positive normal numbers."""


def _define_operator(instruction: str, *operators: Any) -> None:
    def typer(left, right):  # type: ignore[no-untyped-def]  # numba matches on the bare names
        return _lanes if _lanes in (left, right) else None

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, lower = _lowered(lambda _, a, b: getattr(builder, instruction)(a, b), _lanes)
        return lower(context, builder, signature, values)

    for each in operators:
        type_callable(each)(lambda _: typer)
        for pair in ((_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)):
            lower_builtin(each, *pair)(codegen)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)
