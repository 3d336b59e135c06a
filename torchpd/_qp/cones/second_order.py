"""The cone ‖s[1:]‖ ≤ s[0], which is its own dual."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...terms._cones import onto_second_order
from .base import Cone


class SecondOrder(Cone):
    def project(self, v: Tensor) -> Tensor:
        return onto_second_order(v)

    def sideways_share(self, slack: Tensor, y: Tensor) -> Tensor:
        return y[..., :1] / (y[..., :1] + slack[..., :1])

    def barrier(self, y: Tensor) -> Tensor:
        return -(y[..., 0].square() - y[..., 1:].square().sum(-1)).log() / 2

    def center(self, like: Tensor) -> Tensor:
        return pad(torch.ones_like(like[..., :1]), (0, like.shape[-1] - 1))
