"""Learn a model-predictive controller, run it beside the exact one, and export it to ONNX."""

import onnxruntime
import torch
from common import panels, parser, save
from structured import mpc
from torch import nn

import torchpd

args = parser(__doc__).parse_args()
torch.manual_seed(0)
states, inputs, horizon = 12, 3, 10
problem = {name: value.float() for name, value in mpc(horizon, states, inputs, 1).items()}
fixed = {name: problem[name] for name in ("Q", "A", "lower", "upper")} | {"c": problem["c"][0]}
# The rows of A say that next state = drift·state + gain·input.
drift = -fixed["A"][states : 2 * states, inputs : inputs + states]
gain = -fixed["A"][:states, :inputs]


def right_hand_side(state):
    return nn.functional.pad(state @ drift.T, (0, (horizon - 1) * states))


class Controller(nn.Module):
    """Plans the whole horizon, and returns the first input."""

    def __init__(self, planner):
        super().__init__()
        self.planner = planner

    def forward(self, state):
        return self.planner(b=right_hand_side(state))[:, :inputs].clamp(-0.2, 0.2)


def closed_loop(controller, state, noise):
    """The states and the inputs at each time."""
    history = []
    for disturbance in noise:
        action = controller(state)
        state = state @ drift.T + action @ gain.T + disturbance
        history.append((state, action))
    return [torch.stack(part) for part in zip(*history, strict=True)]


fast = torchpd.Unrolled(torchpd.QP(), 10, fixed=fixed)
batches = [{"b": right_hand_side(torch.randn(128, states))} for _ in range(8)]
torchpd.fit_schedule(fast, batches, updates=5 if args.quick else 400, progress=True)

args.out.mkdir(parents=True, exist_ok=True)
start, noise = torch.randn(64, states), 0.05 * torch.randn(40, 64, states)
file = args.out / "controller.onnx"
torch.onnx.export(Controller(fast).eval(), (start,), file, dynamo=True, verbose=False)
session = onnxruntime.InferenceSession(file)
controllers = {
    "exact": Controller(lambda b: torchpd.QP()(b=b, **fixed)),
    "ten learned steps": Controller(fast),
    "those in onnxruntime": lambda x: torch.tensor(session.run(None, {"state": x.numpy()})[0]),
}

figure, axes = panels(1, 2)
for (name, controller), style in zip(controllers.items(), ("-", "--", ":"), strict=True):
    with torch.no_grad():
        visited, actions = closed_loop(controller, start, noise)
    cost = (visited.square().sum((0, 2)) + 0.1 * actions.square().sum((0, 2))).mean()
    print(f"{name}: mean cost in closed loop {cost:.4f}")
    axes[0].plot(visited[:, 0].norm(dim=-1), style, label=name)
    axes[1].plot(actions[:, 0, 0], style)
axes[0].set(xlabel="time", ylabel="distance from rest")
axes[1].set(xlabel="time", ylabel="first input")
axes[0].legend()
save(figure, args.out, "learn_controller.png")
