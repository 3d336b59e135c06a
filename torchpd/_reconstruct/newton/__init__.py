"""Interior-point steps for a reconstruction that the proximal method is slow to settle.

An operator with a large null space leaves x to the weak pull of TV, and a gradient needs every flat
edge to be known. Newton steps care about neither. They use K only through its products.
"""

from .barrier import Exact, solve_exactly
from .cost import chunks, patience
from .tangent import TangentSystem

__all__ = ["Exact", "TangentSystem", "chunks", "patience", "solve_exactly"]
