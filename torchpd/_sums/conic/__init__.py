"""Built-in terms and operators written out as a cone program, for the interior-point solver."""

from .route import cone_route

__all__ = ["cone_route"]
