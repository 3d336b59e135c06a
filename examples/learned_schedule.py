"""Fit ten TV steps on four small crops, and compare them with fixed schedules on other photos."""

import torch
from common import parser, plot_errors
from sample_data import PHOTOS, photos, with_noise

import torchpd
from torchpd.schedules import Accelerated, Learned

args = parser(__doc__).parse_args()
learned = Learned(10)
crops = [with_noise(photos(64, PHOTOS[:4]), seed=seed) for seed in range(8)]
updates = {"updates": 5} if args.quick else {}
torchpd.fit_schedule(torchpd.TVDenoise(0.1, schedule=learned), crops, progress=True, **updates)

unseen = with_noise(photos(32 if args.quick else 256, PHOTOS[4:]), seed=99)
exact = torchpd.TVDenoise(0.1)(unseen)
errors = {}
for name, schedule in (
    ("the paper's", Accelerated(gamma=1 / 160)),
    ("default", None),
    ("learned", learned),
):
    iterates = []
    with torch.no_grad():
        torchpd.TVDenoise(0.1, schedule=schedule, tol=0, max_iter=60).solve(
            unseen, callback=iterates.append
        )
    errors[name] = [(step.x - exact).square().mean().sqrt().item() for step in iterates]
plot_errors(errors, args.out, "learned_schedule.png")
