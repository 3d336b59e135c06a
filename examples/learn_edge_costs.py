"""Learn what each kind of terrain costs to cross, from the paths that travellers took."""

import torch
from common import panels, parser, save
from structured import grid_flow
from tqdm import trange

import torchpd

args = parser(__doc__).parse_args()
torch.manual_seed(0)
size, kinds, qp = 16, ("road", "grass", "forest", "swamp"), torchpd.QP()
hidden = torch.tensor([1.0, 2.0, 4.0, 8.0])
A, b = (part.float() for part in grid_flow(size))
ends, identity = A.abs() / 2, torch.eye(A.shape[1]).to_sparse()
A = A.to_sparse()


def random_maps(count):
    coarse = torch.randn(count, len(kinds), 6, 6)
    return torch.nn.functional.interpolate(coarse, size, mode="bicubic").argmax(1)


def flows(costs, maps, ridge):
    """An edge costs the mean of its two cells. The ridge spreads the flow, and gives a gradient."""
    return qp(ridge * identity, costs[maps].flatten(1) @ ends, A=A, b=b, lower=0, upper=1)


def excess(costs, maps):
    """How much dearer, in truth, the paths are that these costs suggest."""
    true = hidden[maps].flatten(1) @ ends
    taken, best = ((flows(c, maps, 0.01) * true).sum(-1) for c in (costs, hidden))
    return (taken / best - 1).mean().item()


maps, unseen = random_maps(32), random_maps(32)
observed = flows(hidden, maps, 1.0)
logarithms = torch.zeros(len(kinds), requires_grad=True)
optimizer, losses = torch.optim.Adam([logarithms], 0.1), []
for _ in trange(3 if args.quick else 200):
    loss = (flows(logarithms.exp(), maps, 1.0) - observed).square().sum(-1).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())

learned, flat = logarithms.detach().exp(), torch.ones(len(kinds))
before, after = excess(flat, unseen), excess(learned, unseen)
print(f"extra cost on unseen maps: {before:.1%} before, {after:.1%} after")
# All paths are equally long, so only differences between the costs can be learned.
learned_above = learned - learned[0]
print(
    "above a road:",
    ", ".join(f"{kind} {cost:.2f}" for kind, cost in zip(kinds, learned_above, strict=True)),
)
figure, axes = panels(1, 4, (3.2, 3.2))
for axis, costs, title in zip(
    axes, (hidden, flat, learned), ("true costs", "before", "learned"), strict=False
):
    visits = (flows(costs, unseen[:1], 1.0) @ ends.T).view(size, size)
    axis.imshow(hidden[unseen[0]], cmap="YlGn")
    rows, columns = (visits > 1e-3).nonzero().T
    axis.scatter(columns, rows, s=60 * visits[rows, columns], color="crimson")
    axis.set(title=f"flow on an unseen map: {title}", xticks=[], yticks=[])
axes[3].semilogy(losses)
axes[3].set(xlabel="update", ylabel="squared error of the flows")
save(figure, args.out, "edge_costs.png")
