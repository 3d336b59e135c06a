"""Fit ten steps to a CVXPY model, a portfolio with a risk limit, and try them on other returns."""

import cvxpy as cp
import torch
from common import parser, plot_errors

import torchpd
from torchpd.schedules import Learned

args = parser(__doc__).parse_args()
torch.manual_seed(0)
assets = 20
risk = torch.cat([0.3 * torch.randn(4, assets), 0.3 * torch.eye(assets)]).numpy()
weights, returns = cp.Variable(assets), cp.Parameter(assets)
problem = cp.Problem(
    cp.Maximize(returns @ weights),
    [cp.sum(weights) == 1, weights >= 0, cp.norm(risk @ weights) <= 0.15],
)


def layer(**options):
    return torchpd.CvxpyLayer(problem, [returns], [weights], **options)


learned, batches = Learned(10), list(torch.randn(8, 32, assets))
torchpd.fit_schedule(
    layer(schedule=learned), batches, updates=5 if args.quick else 150, progress=True
)

unseen = torch.randn(256, assets)
(exact,) = layer()(unseen)
errors = {}
for name, schedule in (("default", None), ("learned", learned)):
    iterates = []
    with torch.no_grad():
        layer(schedule=schedule, tol=0, max_iter=60).solve(unseen, callback=iterates.append)
    errors[name] = [(step.x[0] - exact).square().mean().sqrt().item() for step in iterates]
plot_errors(errors, args.out, "learned_cone_schedule.png")
