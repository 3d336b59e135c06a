"""How far the unprojected field lies outside its ball, in one byte per group.

Within a group the field t is (1 + excess) times its projection. Only the over-relaxation reads the
excess, so rounding it changes the way to the solution and not the solution.
"""

from __future__ import annotations

from llvmlite import ir

from ..._jit.values import LANE, Value

# A float32 with four bits of exponent and four of mantissa: from 2⁻⁸, which stands for zero, to 2⁸.
_DROPPED_BITS, _ZERO_CODE, _LARGEST_CODE = 19, (127 - 8) << 4, 255


def as_bytes(excess: Value) -> Value:
    """Rounds each excess to its byte."""
    bits = excess.converted("fptrunc", ir.FloatType()).converted("bitcast", LANE)
    code = (bits + (1 << _DROPPED_BITS - 1) >> _DROPPED_BITS) - _ZERO_CODE
    return code.within(0, _LARGEST_CODE).converted("trunc", ir.IntType(8))


def from_bytes(stored: Value, like: Value) -> Value:
    """The excesses that the bytes stand for, in the type of `like`."""
    code = stored.converted("zext", LANE)
    bits = (code + _ZERO_CODE << _DROPPED_BITS).unless(code.equals(0), 0)
    return bits.converted("bitcast", ir.FloatType()).converted("fpext", like.element)
