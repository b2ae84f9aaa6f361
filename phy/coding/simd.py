"""Vectors of 96 int16 for numba kernels: wide enough for one column of any 802.11n code.

Everything is generic LLVM vector IR, which LLVM splits into whatever the machine has (AVX-512, AVX2,
NEON). A vector is three parts of 32 lanes, because LLVM takes any whose length is not a power of two
apart into scalars at each branch. Loads and stores take a flat array and an offset, and check no bounds.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 96
LINE_LANES = 8

_Function = TypeVar("_Function", bound=Callable[..., Any])

_PART = ir.VectorType(ir.IntType(16), 32)
_PART_BITS = ir.IntType(_PART.count)
_VECTOR = ir.ArrayType(_PART, LANES // _PART.count)
_ZERO = ir.Constant(_PART, None)
_FLOATS = ir.VectorType(ir.FloatType(), LINE_LANES)


def kernel(function: _Function) -> _Function:
    """Compile a function that allocates nothing, sparing the atomic reference counts on its arrays."""
    options: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "_nrt": False}
    return cast(_Function, njit(**options)(function))


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()
_int16s, _bytes, _floats = types.int16[::1], types.uint8[::1], types.float32[::1]
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _operation(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn ``emit(builder, *values)`` into a function that kernels can call.

    To ``emit``, an array is a pointer to its data, and a vector is a list of its parts.
    """

    def unpack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, builder, value).data
        return cgutils.unpack_tuple(builder, value) if kind == _lanes else value

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(parameters, values, strict=True)
            value = emit(builder, *(unpack(context, builder, *pair) for pair in pairs))
            if result == types.void:
                return context.get_dummy_value()
            return cgutils.pack_array(builder, value) if result == _lanes else value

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


def _lanewise(operands: int, emit: Callable[..., Any]) -> Any:
    """The operation that applies ``emit(builder, *parts)`` to each part of its operands."""
    return _operation(_lanes, *[_lanes] * operands)(
        lambda builder, *vectors: [emit(builder, *parts) for parts in zip(*vectors, strict=True)]
    )


def _addresses(builder: Any, data: Any, at: Any, kind: Any, count: int = _VECTOR.count) -> Iterable[Any]:
    """Of consecutive values of this kind, from ``data[at]`` on."""
    first = builder.bitcast(builder.gep(data, [at]), kind.as_pointer())
    return [builder.gep(first, [at.type(index)]) for index in range(count)]


def _broadcast(builder: Any, value: Any, kind: Any) -> Any:
    first = builder.insert_element(ir.Constant(kind, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None))


def _llvm(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_PART, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{_PART.count}i16")
    return builder.call(function, values)


def _negative(builder: Any, part: Any) -> Any:
    return builder.icmp_signed("<", part, _ZERO)


add = _lanewise(2, ir.IRBuilder.add)
subtract = _lanewise(2, ir.IRBuilder.sub)
multiply = _lanewise(2, ir.IRBuilder.mul)
shift_right = _lanewise(2, ir.IRBuilder.lshr)
xor = _lanewise(2, ir.IRBuilder.xor)
mask = _lanewise(2, ir.IRBuilder.and_)
minimum = _lanewise(2, lambda builder, a, b: _llvm(builder, "smin", a, b))
maximum = _lanewise(2, lambda builder, a, b: _llvm(builder, "smax", a, b))
magnitude = _lanewise(1, lambda builder, a: _llvm(builder, "abs", a, cgutils.false_bit))
# max(a - b, 0), for lanes that are not negative.
excess = _lanewise(2, lambda builder, a, b: _llvm(builder, "usub.sat", a, b))
flip_sign = _lanewise(2, lambda builder, a, sign: builder.select(_negative(builder, sign), builder.neg(a), a))
where_equal = _lanewise(4, lambda builder, a, b, x, y: builder.select(builder.icmp_signed("==", a, b), x, y))


@_operation(types.boolean, _lanes)
def any_negative(builder: Any, parts: Any) -> Any:
    signs = builder.bitcast(_negative(builder, reduce(builder.or_, parts)), _PART_BITS)
    return builder.icmp_unsigned("!=", signs, _PART_BITS(0))


@_operation(_lanes, types.int16)
def splat(builder: Any, value: Any) -> Any:
    return [_broadcast(builder, value, _PART)] * _VECTOR.count


@_operation(_lanes, _int16s, types.intp)
def load(builder: Any, data: Any, at: Any) -> Any:
    return [builder.load(address, align=2) for address in _addresses(builder, data, at, _PART)]


@_operation(types.void, _int16s, types.intp, _lanes)
def store(builder: Any, data: Any, at: Any, parts: Any) -> None:
    for part, address in zip(parts, _addresses(builder, data, at, _PART), strict=True):
        builder.store(part, address, align=2)


@_operation(_lanes, _bytes, types.intp)
def load_bits(builder: Any, data: Any, at: Any) -> Any:
    """Twelve bytes as lanes of 0 and -1, least significant bit first."""
    words = [builder.load(address, align=1) for address in _addresses(builder, data, at, _PART_BITS)]
    return [builder.sext(builder.bitcast(word, ir.VectorType(ir.IntType(1), 32)), _PART) for word in words]


@_operation(types.void, _bytes, types.intp, _lanes)
def store_signs(builder: Any, data: Any, at: Any, parts: Any) -> None:
    """The lanes' sign bits as twelve bytes, least significant bit first."""
    for part, address in zip(parts, _addresses(builder, data, at, _PART_BITS), strict=True):
        builder.store(builder.bitcast(_negative(builder, part), _PART_BITS), address, align=1)


@_operation(types.void, _int16s, types.intp, _floats, types.intp, *[types.float32] * 3)
def store_lines(builder: Any, out: Any, at: Any, lines: Any, row: Any, x: Any, gain: Any, limit: Any) -> None:
    """Store gain * (slope * x + intercept) within ±limit, for 8 slopes, then intercepts, at ``row``."""
    slope, intercept = (builder.load(half, align=4) for half in _addresses(builder, lines, row, _FLOATS, 2))
    x, gain, high, low = (_broadcast(builder, v, _FLOATS) for v in (x, gain, limit, builder.fneg(limit)))
    value = builder.fmul(builder.fadd(builder.fmul(slope, x), intercept), gain)
    value = builder.select(builder.fcmp_ordered("<", value, high), value, high)
    value = builder.select(builder.fcmp_ordered(">", value, low), value, low)
    words = builder.fptosi(value, ir.VectorType(ir.IntType(32), LINE_LANES))
    halves = builder.trunc(words, ir.VectorType(ir.IntType(16), LINE_LANES))
    [address] = _addresses(builder, out, at, halves.type, 1)
    builder.store(halves, address, align=2)
