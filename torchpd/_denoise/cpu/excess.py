"""How far the unprojected field lies outside its ball, in one byte per group.

Within a group the field t is (1 + excess) times its projection. Only the over-relaxation reads the
excess, so rounding it changes the way to the solution and not the solution.
"""

from __future__ import annotations

from llvmlite import ir

from ..._jit.values import LANE, Value

# A float32 with four bits of exponent and four of mantissa: from 2⁻⁸, which stands for zero, to 2⁸.
_DROPPED_BITS, _ZERO, _LARGEST = 19, (127 - 8) << 4, 255


def as_bytes(excess: Value) -> Value:
    builder, count = excess.builder, excess.value.type.count
    words = ir.VectorType(LANE, count)
    single = builder.fptrunc(excess.value, ir.VectorType(ir.FloatType(), count))
    rounded = builder.add(builder.bitcast(single, words), words(1 << _DROPPED_BITS - 1))
    code = builder.sub(builder.ashr(rounded, words(_DROPPED_BITS)), words(_ZERO))
    for beyond, limit in (("<", words(0)), (">", words(_LARGEST))):
        code = builder.select(builder.icmp_signed(beyond, code, limit), limit, code)
    return Value(builder, builder.trunc(code, ir.VectorType(ir.IntType(8), count)))


def from_bytes(stored: Value, like: Value) -> Value:
    builder, count = stored.builder, stored.value.type.count
    code = builder.zext(stored.value, words := ir.VectorType(LANE, count))
    bits = builder.shl(builder.add(code, words(_ZERO)), words(_DROPPED_BITS))
    bits = builder.select(builder.icmp_signed("==", code, words(0)), code, bits)
    single = builder.bitcast(bits, ir.VectorType(ir.FloatType(), count))
    return Value(builder, builder.fpext(single, like.value.type))
