"""Learn a shortest path's edge costs from features, through a linear program with `smoothing`."""

import torch
from common import panels, parser, save
from structured import grid_flow
from tqdm import trange

import torchpd

args = parser(__doc__).parse_args()
torch.manual_seed(0)
A, b = (part.float() for part in grid_flow(5))
edges, features = A.shape[1], 5
Q, hidden = torch.zeros(edges, edges), torch.randn(features, edges)


def trips(count):
    """What is known beforehand, and what each edge then costs."""
    known = torch.randn(count, features)
    return known, torch.nn.functional.softplus(known @ hidden) + 0.1


def paths(costs, smoothing=0.0):
    return torchpd.QP(smoothing=smoothing)(Q, costs, A=A, b=b, lower=0)


def excess(guessed, true):
    """How much dearer than the best ones the paths are that the guessed costs suggest."""
    return ((paths(guessed) * true).sum() / (paths(true) * true).sum() - 1).item()


unseen, true = trips(256)
figure, axis = panels(1, 1, (6, 4))
for smoothing in (0.0, 0.1):
    torch.manual_seed(1)
    model = torch.nn.Linear(features, edges)
    optimizer, history = torch.optim.SGD(model.parameters(), 0.3), []
    for update in trange(3 if args.quick else 301, desc=f"smoothing={smoothing}"):
        if update % 20 == 0:
            history.append(excess(model(unseen).detach(), true))
        known, costs = trips(32)
        # The loss is the true cost of the chosen path. Its exact gradient is zero.
        loss = (paths(model(known), smoothing) * costs).sum(-1).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    print(f"smoothing={smoothing}: extra cost {history[0]:.1%} before, {history[-1]:.1%} after")
    axis.plot(range(0, 20 * len(history), 20), history, label=f"smoothing={smoothing}")
axis.set(xlabel="update", ylabel="extra cost of unseen trips", ylim=0)
axis.legend()
save(figure, args.out, "shortest_paths.png")
