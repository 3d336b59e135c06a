"""Small inverse problems, and their solutions by CVXPY with Clarabel."""

import cvxpy as cp
import numpy as np
import torch
from references import array, minimize, total_variation, within

from examples.sample_data import photos
from examples.scanners import fourier_samples, projections
from torchpd.operators import Convolution, Function, Mask


def _rows(tensor):
    """The real and, if there is one, the imaginary part, each flattened."""
    parts = (tensor.real, tensor.imag) if tensor.is_complex() else (tensor,)
    return np.stack([array(part).ravel() for part in parts])


class Stated:
    """One problem in CVXPY. Its image is like `image`, of shape (1, channels, *shape)."""

    def __init__(self, image, measured, K, weight, data_weight=None, loss="squares", **variant):
        self.like = image.to(torch.promote_types(image.dtype, torch.float64))
        channels, shape = image.shape[1], image.shape[2:]
        units = torch.eye(image.numel()).to(self.like).view(-1, *image.shape)
        units = torch.cat([units, 1j * units]) if image.is_complex() else units
        matrices = np.stack([_rows(K(unit)) for unit in units], -1)
        self.x = x = cp.Variable((len(units) // shape.numel(), shape.numel()))
        d = torch.as_tensor(1.0 if data_weight is None else data_weight).expand(measured.shape)
        used = _rows(d)[0] > 0
        d, y = _rows(d)[0, used], _rows(measured)[:, used]
        seen = cp.vstack([matrix[used] @ cp.vec(x, order="C") for matrix in matrices])
        if loss == "poisson":
            counted = y[0] > 0
            fit = d @ seen[0] - (d * y[0])[counted] @ cp.log(seen[0][counted])
            variant = {"lower": 0} | variant
        elif loss == "l1":
            fit = d @ (cp.norm(seen - y, 2, axis=0) if len(y) > 1 else cp.abs(seen - y)[0])
        else:
            fit = cp.sum(cp.square(seen - y) @ d) / 2
        weight = tuple(w[0, 0] for w in weight) if isinstance(weight, tuple) else weight
        coupled = variant.get("couple_channels")
        groups = [x] if coupled else [x[channel::channels] for channel in range(channels)]
        self.objective = fit + sum(total_variation(g, shape, weight, **variant) for g in groups)
        self.constraints = within(x, **variant)

    def solution(self):
        minimize(self.objective, self.constraints)
        parts = torch.as_tensor(self.x.value).view(-1, *self.like.shape)
        return torch.complex(*parts) if len(parts) == 2 else parts[0]

    def excess(self, x):
        """Of the objective at x over the least, as a share of it."""
        least = minimize(self.objective, self.constraints)
        self.x.value = _rows(x).reshape(self.x.shape)
        assert all(np.max(bound.violation()) == 0 for bound in self.constraints)
        return (self.objective.value - least) / abs(least)


def photo(size):
    return torch.nn.functional.avg_pool2d(photos(4 * size, ["camera"]), 4).double()


def of_matrix(matrix, shape):
    return Function(
        lambda x: x.flatten(-2) @ matrix.T,
        lambda y: (y @ matrix).unflatten(-1, shape),
    )


def _downsampling(kernel):
    blur = Convolution(kernel)

    def adjoint(y):
        return blur.adjoint(torch.kron(y.contiguous(), y.new_tensor([[1, 0], [0, 0]])))

    return Function(lambda x: blur(x)[..., ::2, ::2], adjoint)


def modality(name, size, rows=None):
    """A tensor of parameters, the function from it to the operator, and a usual weight."""
    bell = torch.tensor([0.06, 0.24, 0.4, 0.24, 0.06]).double()
    if name == "blur":
        return bell.outer(bell), lambda kernel: Convolution(kernel, boundary="valid"), 0.005
    if name == "super-resolution":
        return bell.outer(bell), _downsampling, 0.004
    if name == "inpainting":
        kept = torch.rand(size, size) < 0.5
        return kept.double(), lambda gains: Mask(kept * gains), 0.02
    if name == "MRI":
        kept = (torch.rand(size) < 0.3) | (torch.fft.fftfreq(size, 1 / size).abs() < 2)
        return kept.double(), lambda gains: fourier_samples(kept * gains), 0.01
    if name == "CT":
        matrix = projections(size, rows or 12).to_dense().double()
        return matrix, lambda entries: of_matrix(entries, (size, size)), 0.02
    rows = rows or size**2 // 3
    matrix = torch.randn(rows, size**2).double() / rows**0.5
    return matrix, lambda entries: of_matrix(entries, (size, size)), 0.004


MODALITIES = ("blur", "inpainting", "super-resolution", "MRI", "CT", "compressed sensing")
