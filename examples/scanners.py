"""Simple models of an MRI and a CT scanner."""

import math

import torch

from torchpd.operators import Function, Sparse


def fourier_samples(mask):
    """The masked spectrum of a complex image. An adjoint ending in `.real` makes the image real."""
    return Function(
        lambda x: mask * torch.fft.fft2(x, norm="ortho"),
        lambda y: torch.fft.ifft2(mask * y, norm="ortho"),
    )


def projections(size, views):
    """Parallel beams as a sparse matrix: each pixel is shared by the two nearest detectors."""
    detectors, axis = math.ceil(size * 2**0.5) + 2, torch.arange(size) - (size - 1) / 2
    angles = (torch.arange(views) + 0.25)[:, None, None] * (math.pi / views)
    position = (axis * angles.cos() + axis[:, None] * angles.sin() + (detectors - 1) / 2).flatten(1)
    nearest, share = position.floor().long(), position.frac()
    rows = nearest + detectors * torch.arange(views)[:, None]
    pixels = torch.arange(size**2).expand_as(rows)
    indices = torch.stack([torch.cat([rows, rows + 1]), torch.cat([pixels, pixels])]).flatten(1)
    values, shape = torch.cat([1 - share, share]).flatten(), (views * detectors, size**2)
    return torch.sparse_coo_tensor(indices, values, shape, check_invariants=True).coalesce()


def tomography(size, views):
    matrix = Sparse(projections(size, views))
    return Function(
        lambda x: matrix(x.flatten(-2)).unflatten(-1, (views, -1)),
        lambda y: matrix.adjoint(y.flatten(-2)).unflatten(-1, (size, size)),
    )
