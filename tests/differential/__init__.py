"""Small problems with ties, zeros, dependent rows and mixed scales, against outside solvers.

Each family's `check(seed)` returns what happened, and raises AssertionError on a silent error.
"""
