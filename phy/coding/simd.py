"""Vectors of 96 int16 for numba kernels: wide enough for one column of any 802.11n code.

Everything is generic LLVM vector IR, which LLVM splits into whatever the machine has (AVX-512, AVX2,
NEON). Loads and stores take a flat array and an element offset, and check no bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 96
LINE_LANES = 8

# For functions that allocate nothing. With reference counts, every array handed on costs two atomic updates.
kernel = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)

_VECTOR = ir.VectorType(ir.IntType(16), LANES)
_ZERO = ir.Constant(_VECTOR, None)
_FLOATS = ir.VectorType(ir.FloatType(), LINE_LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _operation(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn ``emit(builder, *values)`` into a function that kernels can call. Arrays arrive as pointers."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(parameters, values, strict=True)
            ]
            value = emit(builder, *values)
            return context.get_dummy_value() if result is types.void else value

        typed = result(*parameters), generate
        # numba reads the number of arguments from the typing function's own signature.
        typers: dict[int, Callable[..., Any]] = {
            1: lambda context, a: typed,
            2: lambda context, a, b: typed,
            3: lambda context, a, b, c: typed,
            4: lambda context, a, b, c, d: typed,
            7: lambda context, a, b, c, d, e, f, g: typed,
        }
        return intrinsic(typers[len(parameters)])

    return decorate


def _address(builder: Any, data: Any, at: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [at]), kind.as_pointer())


def _broadcast(builder: Any, value: Any, kind: Any) -> Any:
    first = builder.insert_element(ir.Constant(kind, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None))


def _llvm(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}i16")
    return builder.call(function, values)


def _sign_bits(builder: Any, a: Any) -> Any:
    return builder.bitcast(builder.icmp_signed("<", a, _ZERO), ir.IntType(LANES))


_int16s, _bytes, _floats = types.int16[::1], types.uint8[::1], types.float32[::1]
_binary = _operation(_lanes, _lanes, _lanes)

add = _binary(lambda builder, a, b: builder.add(a, b))
subtract = _binary(lambda builder, a, b: builder.sub(a, b))
multiply = _binary(lambda builder, a, b: builder.mul(a, b))
shift_right = _binary(lambda builder, a, b: builder.lshr(a, b))
xor = _binary(lambda builder, a, b: builder.xor(a, b))
mask = _binary(lambda builder, a, b: builder.and_(a, b))
minimum = _binary(lambda builder, a, b: _llvm(builder, "smin", a, b))
maximum = _binary(lambda builder, a, b: _llvm(builder, "smax", a, b))


@_binary
def excess(builder: Any, a: Any, b: Any) -> Any:
    """max(a - b, 0), for lanes that are not negative."""
    return _llvm(builder, "usub.sat", a, b)


@_binary
def flip_sign(builder: Any, a: Any, sign: Any) -> Any:
    """-a where ``sign`` is negative, else a."""
    return builder.select(builder.icmp_signed("<", sign, _ZERO), builder.sub(_ZERO, a), a)


@_operation(_lanes, _lanes)
def magnitude(builder: Any, a: Any) -> Any:
    return _llvm(builder, "abs", a, cgutils.false_bit)


@_operation(_lanes, _lanes, _lanes, _lanes, _lanes)
def where_equal(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.icmp_signed("==", a, b), then, otherwise)


@_operation(types.boolean, _lanes)
def any_negative(builder: Any, a: Any) -> Any:
    return builder.icmp_unsigned("!=", _sign_bits(builder, a), ir.IntType(LANES)(0))


@_operation(_lanes, types.int16)
def splat(builder: Any, value: Any) -> Any:
    return _broadcast(builder, value, _VECTOR)


@_operation(_lanes, _int16s, types.intp)
def load(builder: Any, data: Any, at: Any) -> Any:
    return builder.load(_address(builder, data, at, _VECTOR), align=2)


@_operation(types.void, _int16s, types.intp, _lanes)
def store(builder: Any, data: Any, at: Any, a: Any) -> None:
    builder.store(a, _address(builder, data, at, _VECTOR), align=2)


@_operation(_lanes, _bytes, types.intp)
def load_bits(builder: Any, data: Any, at: Any) -> Any:
    """Twelve bytes as lanes of 0 and -1, least significant bit first."""
    word = builder.load(_address(builder, data, at, ir.IntType(LANES)), align=1)
    return builder.sext(builder.bitcast(word, ir.VectorType(ir.IntType(1), LANES)), _VECTOR)


@_operation(types.void, _bytes, types.intp, _lanes)
def store_signs(builder: Any, data: Any, at: Any, a: Any) -> None:
    """The lanes' sign bits as twelve bytes, least significant bit first."""
    builder.store(_sign_bits(builder, a), _address(builder, data, at, ir.IntType(LANES)), align=1)


@_operation(types.void, _int16s, types.intp, _floats, types.intp, *[types.float32] * 3)
def store_lines(builder: Any, out: Any, at: Any, lines: Any, row: Any, x: Any, gain: Any, limit: Any) -> None:
    """Store gain * (slope * x + intercept) within ±limit, for 8 slopes, then intercepts, at ``row``."""
    slope = builder.load(_address(builder, lines, row, _FLOATS), align=4)
    intercept = builder.load(
        _address(builder, lines, builder.add(row, row.type(LINE_LANES)), _FLOATS), align=4
    )
    x, gain, high, low = (_broadcast(builder, v, _FLOATS) for v in (x, gain, limit, builder.fneg(limit)))
    value = builder.fmul(builder.fadd(builder.fmul(slope, x), intercept), gain)
    value = builder.select(builder.fcmp_ordered("<", value, high), value, high)
    value = builder.select(builder.fcmp_ordered(">", value, low), value, low)
    words = builder.fptosi(value, ir.VectorType(ir.IntType(32), LINE_LANES))
    halves = ir.VectorType(ir.IntType(16), LINE_LANES)
    builder.store(builder.trunc(words, halves), _address(builder, out, at, halves), align=2)
