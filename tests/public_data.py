"""Readers for the public data sets. Their folder is the --data option."""

import csv

import numpy as np
import scipy.io
import scipy.sparse
import torch

MAROS_MESZAROS_COUNTS = {"maros_meszaros": 30, "maros_meszaros_sparse": 34}


def maros_meszaros_optima(folder):
    with open(folder / "optimal_values.csv") as file:
        return {row["name"]: float(row["opt"]) for row in csv.DictReader(file)}


def _tensor(matrix, sparse):
    entries = matrix.tocoo()
    places = np.stack([entries.row, entries.col])
    found = torch.sparse_coo_tensor(places, entries.data, matrix.shape, check_invariants=True)
    return found.coalesce() if sparse else found.to_dense()


class MarosMeszaros:
    """min ½x'Px + q'x + r subject to low ≤ rows·x ≤ high, whose last n rows are bounds."""

    def __init__(self, folder, name):
        raw = scipy.io.loadmat(folder / f"{name}.mat")
        self.P, self.rows = (scipy.sparse.csr_matrix(raw[key], dtype=float) for key in "PA")
        self.q, self.r, low, high = (raw[key].astype(float).ravel() for key in "qrlu")
        self.low, self.high = (
            np.where(abs(v) <= 9e19, v, np.copysign(np.inf, v)) for v in (low, high)
        )
        self.optimum = maros_meszaros_optima(folder)[name]

    def arguments(self, sparse=False):
        n = len(self.q)
        rows, low, high = self.rows[:-n], self.low[:-n], self.high[:-n]
        equal = low == high
        above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
        matrices = {
            "Q": self.P,
            "A": rows[equal],
            "G": scipy.sparse.vstack([rows[above], -rows[below]]),
        }
        vectors = {"c": self.q, "b": high[equal], "h": np.r_[high[above], -low[below]]}
        vectors |= {"lower": self.low[-n:], "upper": self.high[-n:]}
        found = {name: _tensor(matrix, sparse) for name, matrix in matrices.items()}
        return found | {name: torch.tensor(vector) for name, vector in vectors.items()}

    def errors(self, x):
        """Of the objective and the constraints, each divided by what the set's rule allows."""
        objective, image = x @ (self.P @ x) / 2 + self.q @ x + self.r[0], self.rows @ x
        violation = abs(image - image.clip(self.low, self.high)).max()
        return (
            abs(objective - self.optimum) / (1e-5 * max(1, abs(self.optimum))),
            violation / (1e-6 * (1 + abs(image).max())),
        )


class Sdplib:
    """min c'x subject to Σ xᵢ·F[i] − F[0] ⪰ 0 in each block F, from a file in SDPA's format."""

    def __init__(self, folder, name):
        text = (folder / f"{name}.dat-s").read_text().translate(str.maketrans("{}(),", "     "))
        numbers = np.array(text.split(), dtype=float)
        count, blocks = numbers[:2].astype(int)
        orders, self.c, entries = np.split(numbers[2:], [blocks, blocks + count])
        self.blocks = [np.zeros((count + 1, order, order)) for order in abs(orders).astype(int)]
        for *place, value in entries.reshape(-1, 5):
            matrix, block, i, j = map(int, place)
            self.blocks[block - 1][matrix, [i - 1, j - 1], [j - 1, i - 1]] = value
        self.optimum = maros_meszaros_optima(folder)[name]
