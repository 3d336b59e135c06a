"""Small reconstructions as float64 matrices, where iterating is too slow or not exact enough.

An operator with a large null space leaves x to the weak pull of TV, and a gradient needs every flat
edge to be known. Newton steps care about neither.
"""

from .barrier import Exact, solve_exactly
from .matrices import chunks, fits
from .tangent import TangentSystem

__all__ = ["Exact", "TangentSystem", "chunks", "fits", "solve_exactly"]
