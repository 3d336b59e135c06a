"""Readers for the public data sets. Their folder is the --data option."""

import csv

import numpy as np
import scipy.io
import torch

MAROS_MESZAROS_COUNT = 30


def maros_meszaros_optima(folder):
    with open(folder / "maros_meszaros" / "optimal_values.csv") as file:
        return {row["name"]: float(row["opt"]) for row in csv.DictReader(file)}


class MarosMeszaros:
    """min ½x'Px + q'x + r subject to low ≤ rows·x ≤ high, whose last n rows are bounds."""

    def __init__(self, folder, name):
        raw = scipy.io.loadmat(folder / "maros_meszaros" / f"{name}.mat")
        self.P, self.rows = (torch.tensor(raw[key].toarray().astype(float)) for key in "PA")
        self.q, self.r, low, high = (torch.tensor(raw[k].astype(float).ravel()) for k in "qrlu")
        self.low, self.high = (v.where(v.abs() <= 9e19, v * np.inf) for v in (low, high))
        self.optimum = maros_meszaros_optima(folder)[name]

    def arguments(self):
        n = len(self.q)
        rows, low, high = self.rows[:-n], self.low[:-n], self.high[:-n]
        equal = low == high
        above, below = high.isfinite() & ~equal, low.isfinite() & ~equal
        return {
            "Q": self.P,
            "c": self.q,
            "A": rows[equal],
            "b": high[equal],
            "G": torch.cat([rows[above], -rows[below]]),
            "h": torch.cat([high[above], -low[below]]),
            "lower": self.low[-n:],
            "upper": self.high[-n:],
        }

    def errors(self, x):
        """Of the objective and the constraints, each divided by what the set's rule allows."""
        objective, image = x @ self.P @ x / 2 + self.q @ x + self.r, self.rows @ x
        violation = (image - image.clamp(self.low, self.high)).abs().max()
        return (
            abs(objective.item() - self.optimum) / (1e-5 * max(1, abs(self.optimum))),
            (violation / (1e-6 * (1 + image.abs().max()))).item(),
        )
