"""Tensor, argument and linear-algebra primitives that every other part may import."""
