"""The matrix-free route: Algorithm 2 with one block of y, and one penalty, for each term."""

from .route import solve_termwise, termwise_route

__all__ = ["solve_termwise", "termwise_route"]
