"""Small problems whose solves and gradients compile the kernel variants that most users need."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import torch

from ._denoise.layer import TVDenoise
from ._qp.qp import QP
from ._qp.sparse.slots import LANES
from ._qp.sparse.trial import works

FAMILIES = "tv1d", "tv2d", "tv3d", "terms", "qp", "svm", "cones"
DTYPES = "float32", "float64"

Job = tuple[str, Callable[[], object]]

# Narrow planes take a lane each, and large ones do not take the route of small ones.
_TV_SHAPES: dict[int, dict[str, Sequence[int]]] = {
    1: {"series": (2, 64)},
    2: {"wide": (2, 40, 40), "narrow": (16, 4, 4), "large": (1, 260, 260)},
    3: {
        "wide": (2, 4, 4, 40),
        "narrow": (16, 4, 4, 4),
        "large": (1, 41, 41, 41),
        "huge": (1, 64, 64, 64),
    },
}


def _noise(*shape: int, dtype: torch.dtype = torch.float64) -> torch.Tensor:
    return torch.rand(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def _denoise(shape: Sequence[int], isotropic: bool, dtype: str) -> None:
    signal = _noise(*shape, dtype=getattr(torch, dtype)).requires_grad_()
    layer = TVDenoise(0.05, ndim=len(shape) - 1, isotropic=isotropic, learn_weight=True)
    layer.to(signal.dtype)(signal).square().sum().backward()


def _dense_qp() -> None:
    """Solves QPs that are large enough for the route in torch, which has a kernel of its own."""
    root, rows, q = _noise(220, 100).sub(0.5).split([100, 100, 20])
    Q = root.T @ root + torch.eye(100)
    x = QP()(Q, (10 * q).requires_grad_(), G=rows, h=torch.ones_like(rows[0]))
    x.square().sum().backward()


def _tv_jobs(ndim: int, dtypes: Sequence[str]) -> Iterator[Job]:
    norms = (False, True) if ndim > 1 else (False,)
    for dtype, isotropic, (kind, shape) in itertools.product(
        dtypes, norms, _TV_SHAPES[ndim].items()
    ):
        name = f"tv{ndim}d, {dtype}, {'isotropic' if isotropic else 'anisotropic'}, {kind}"
        yield name, functools.partial(_denoise, shape, isotropic, dtype)


def _qp_jobs(family: str) -> Iterator[Job]:
    """Trials that compile the family's kernels. Each kernel has both passes, in float64."""
    if family == "qp":
        yield "qp, dense", _dense_qp
    for width in (1, LANES):
        name = f"{family}, {width} at a time"
        yield name, functools.partial(works, width, family == "svm", False, family == "cones")
        if family == "cones":
            yield f"{name}, smoothed", functools.partial(works, width, False, True, central=True)


def jobs(families: Sequence[str], dtypes: Sequence[str]) -> Iterator[Job]:
    """A name and a function for each variant of these families and dtypes."""
    for family in families:
        if family.startswith("tv"):
            yield from _tv_jobs(int(family[2]), dtypes)
        elif family != "terms":  # accepted, but sums have no kernels of their own
            yield from _qp_jobs(family)
