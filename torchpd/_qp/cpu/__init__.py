"""Numba kernels for QPs."""
