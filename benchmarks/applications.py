"""QPs and SVMs that applications bring: tiny, sparse or full of bounds. Matrices come dense."""

import torch

from examples.sample_data import random_qp
from examples.structured import assignment_rules, grid_flow, mpc, sudoku_rules


def _eye(size):
    return torch.eye(size, dtype=torch.float64)


def _normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def shortest_path(size=20, batch=16, ridge=0.1):
    A, b = grid_flow(size)
    c = 0.1 + _normal(batch, A.shape[1]).abs()
    return {"Q": ridge * _eye(A.shape[1]), "c": c, "A": A, "b": b, "lower": 0.0, "upper": 1.0}


def projection(A, b, batch, ridge=1.0):
    size = A.shape[1]
    return {"Q": ridge * _eye(size), "c": -_normal(batch, size), "A": A, "b": b, "lower": 0.0}


def simplex(size=1000, batch=32):
    ones = torch.ones(1, size, dtype=torch.float64)
    return projection(ones, ones[:, 0], batch)


def isotonic(size=500, batch=16):
    G, trend = _eye(size)[:-1] - _eye(size)[1:], torch.linspace(0, 3, size, dtype=torch.float64)
    return {"Q": _eye(size), "c": -trend - _normal(batch, size), "G": G, "h": 0 * trend[1:]}


TINY = {
    "random, n=5, batch 1": lambda: random_qp(5, 1),
    "random, n=50, batch 1": lambda: random_qp(50, 1),
    "random, n=10, batch 32": lambda: random_qp(10, 32),
    "random, n=5, batch 256, per-sample": lambda: random_qp(5, 256, shared=False),
}
SPARSE = {
    "MPC, horizon 50, batch 16": mpc,
    "MPC, horizon 50, batch 1": lambda: mpc(batch=1),
    "shortest path, 20×20, Q = 0.1·I, batch 16": shortest_path,
    "shortest path, 20×20, Q = 0, batch 16": lambda: shortest_path(ridge=0.0),
    "simplex, n=1000, batch 32": simplex,
    "doubly stochastic, 20×20, batch 16": lambda: projection(*assignment_rules(20), 16),
    "isotonic, n=500, batch 16": isotonic,
    "Sudoku, 9×9, batch 4": lambda: projection(*sudoku_rules(3), 4, ridge=0.1),
}
