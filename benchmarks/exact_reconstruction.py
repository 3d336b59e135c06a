"""A reconstruction and its gradients by dense Newton steps, sharing no code with the layer.

Each norm |y| becomes √(|y|² + ε²), and ε falls to where it no longer shows. The steps are those of
Chan, Golub and Mulet, which keep the norms' slopes as unknowns of their own.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch

_FINAL = 1e-10  # ε, as a share of the image's size
_RIDGE = 1e-15  # against rounding, and for pixels that are free to move
_MOST_STEPS = 200


def matrix_of(K, shape):
    """Of a real image. Complex measurements become their real and imaginary parts, in turn."""
    units = torch.eye(int(np.prod(shape)), dtype=torch.float64)
    columns = torch.cat([K(part.view(-1, *shape)).flatten(1) for part in units.split(256)])
    return (torch.view_as_real(columns).flatten(1) if columns.is_complex() else columns).numpy().T


def _differences(shape, boundary):
    places = np.arange(np.prod(shape)).reshape(shape)
    eye = scipy.sparse.eye(places.size, format="csr")
    mode = "wrap" if boundary == "periodic" else "clip"
    ahead = (places.take(np.arange(1, shape[axis] + 1), axis, mode=mode) for axis in (-2, -1))
    return [eye[neighbours.ravel()] - eye for neighbours in ahead]


def _times(values, matrix):
    return scipy.sparse.diags(values) @ matrix


def _solved(factor, right):
    half = torch.linalg.solve_triangular(factor, torch.from_numpy(right)[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0].numpy()


class _Norms:
    """Σ weight·|y| over groups whose members are y_k = maps[k]·x − offset."""

    def __init__(self, maps, weight, offset=0.0):
        self.maps, self.weight, self.offset = maps, weight, offset
        self.slope = np.zeros((len(maps), maps[0].shape[0]))

    def apply(self, x):
        return np.stack([M @ x for M in self.maps])

    def value(self, x, eps):
        return self.weight @ np.sqrt(((self.apply(x) - self.offset) ** 2).sum(0) + eps**2)

    def add(self, x, eps, gradient, hessian):
        y = self.apply(x) - self.offset
        self.length = np.sqrt((y**2).sum(0) + eps**2)
        self.unit = y / self.length
        mixed = self.slope[:, None] * self.unit + self.unit[:, None] * self.slope
        self.bend = (np.eye(len(y))[..., None] - mixed / 2) / self.length
        for M, unit, row in zip(self.maps, self.unit, self.bend, strict=True):
            gradient += M.T @ (self.weight * unit)
            for N, bend in zip(self.maps, row, strict=True):
                product = M.T @ _times(self.weight * bend, N)
                if scipy.sparse.issparse(product):
                    product = product.tocoo()
                    hessian[product.row, product.col] += product.data
                else:
                    hessian += product

    def follow(self, dx):
        """Returns how far the slopes were from the norms' own."""
        dy = self.apply(dx)
        aim = self.unit + (dy - self.slope * (self.unit * dy).sum(0)) / self.length
        change = np.abs(aim - self.slope).max()
        self.slope = aim / np.sqrt((aim**2).sum(0)).clip(min=1)
        return change


class Exact(NamedTuple):
    x: np.ndarray
    of_measured: np.ndarray
    of_weight: np.ndarray  # per pixel


def exact(
    K, measured, weight, pull, shape, *, isotropic=False, boundary="periodic", loss="squares"
):
    """`pull` maps x to the incoming gradient. Under "poisson", x ≥ 0 must not be active."""
    D, count = _differences(shape, boundary), K.shape[1]
    weight = np.broadcast_to(weight, shape).ravel()
    variation = [_Norms(D, weight)] if isotropic else [_Norms([M], weight) for M in D]
    norms = variation + [_Norms([K], np.ones(len(K)), measured)] * (loss == "l1")
    response = K.sum(1)
    x = np.full(count, size := response @ measured / (response @ response))
    gram, eps, steps = K.T @ K if loss == "squares" else None, 0.1 * abs(size), 0

    def objective(x, eps):
        seen, total = K @ x, sum(term.value(x, eps) for term in norms)
        if loss == "poisson":
            return total + (seen - measured * np.log(seen)).sum() if seen.min() > 0 else np.inf
        return total + (loss == "squares") * ((seen - measured) ** 2).sum() / 2

    while True:
        seen, gradient = K @ x, np.zeros(count)
        if loss == "squares":
            gradient, hessian = K.T @ (seen - measured), gram.copy()
        elif loss == "poisson":
            gradient, hessian = K.T @ (1 - measured / seen), K.T @ _times(measured / seen**2, K)
        else:
            hessian = np.zeros((count, count))
        for term in norms:
            term.add(x, eps, gradient, hessian)
        hessian[np.diag_indices(count)] += _RIDGE * (hessian.diagonal() + 1e4 * weight / abs(size))
        factor = torch.linalg.cholesky(torch.from_numpy(hessian).T)
        dx = -_solved(factor, gradient)
        change, steps = max(term.follow(dx) for term in norms), steps + 1
        highest = (value := objective(x, eps)) + 1e-14 * abs(value)
        while not objective(x + dx, eps) <= highest:
            dx /= 2
        x = x + dx
        assert steps < _MOST_STEPS, "the reference did not converge"
        if eps <= _FINAL * abs(size) and change < 0.05:
            break
        eps = max(eps / 5, _FINAL * abs(size)) if change < 0.15 else eps
    assert loss != "poisson" or x.min() > 0
    u = _solved(factor, pull(x.reshape(shape)).ravel())
    of_weight = -sum((term.unit * term.apply(u)).sum(0) for term in variation)
    bend = {"squares": 1, "poisson": 1 / (K @ x + (loss != "poisson"))}.get(loss)
    of_measured = (norms[-1].bend[0, 0] if bend is None else bend) * (K @ u)
    return Exact(x.reshape(shape), of_measured, of_weight.reshape(shape))


def errors(found, exact):
    """RMS of x; relative, the gradients of the measurement, a weight map and a scalar weight."""
    x, of_measured, of_weight = (part.detach().double().cpu().numpy().ravel() for part in found)
    pairs = [(of_measured, exact.of_measured), (of_weight, exact.of_weight.ravel())]
    pairs += [(of_weight.sum(), exact.of_weight.sum())]
    relative = [np.linalg.norm(ours - right) / np.linalg.norm(right) for ours, right in pairs]
    return [np.sqrt(((x - exact.x.ravel()) ** 2).mean()), *relative]
