"""Redraw Figures 1 to 6 of Xu's paper at its sizes and settings."""

from pathlib import Path

import torch
from common import parser
from paper import denoising, quadratic, svm

arguments = parser(__doc__)
arguments.add_argument("--image", type=Path, help="8-bit grey image for Figures 4 and 5")
arguments.add_argument("--figures", type=int, nargs="+", choices=range(1, 7), default=range(1, 7))
args = arguments.parse_args()
torch.set_default_dtype(torch.float64)
torch.set_grad_enabled(False)
for number, draw in enumerate(
    (
        quadratic.figure_1,
        quadratic.figure_2,
        quadratic.figure_3,
        denoising.figure_4,
        denoising.figure_5,
        svm.figure_6,
    ),
    1,
):
    if number in args.figures:
        torch.manual_seed(0)
        draw(args)
