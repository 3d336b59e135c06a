"""Learn how a portfolio's expected returns depend on signals, from the decisions taken alone."""

import torch
from common import panels, parser, save
from tqdm import trange

import torchpd

args = parser(__doc__).parse_args()
torch.manual_seed(0)
assets, qp = 8, torchpd.QP()
exposure, hidden = torch.randn(assets, 3) / 2, torch.randn(4, assets) / 3
risk = exposure @ exposure.T + torch.eye(assets)


def decide(returns):
    return qp(risk, -returns, A=torch.ones(1, assets), b=1.0, lower=0.0)


signals, unseen = torch.randn(2, 200, 4)
decisions = decide(signals @ hidden)
model = torch.nn.Linear(4, assets, bias=False)
optimizer, losses = torch.optim.Adam(model.parameters(), 0.03), []
for _ in trange(5 if args.quick else 200):
    loss = (decide(model(signals)) - decisions).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())

error = (decide(model(unseen)) - decide(unseen @ hidden)).square().mean().sqrt()
print(
    f"RMS error of decisions: {losses[0] ** 0.5:.1e} before, {error:.1e} after, on unseen signals"
)
figure, axis = panels(1, 1)
axis.semilogy(losses)
axis.set(xlabel="update", ylabel="squared error of the decisions")
save(figure, args.out, "qp_costs.png")
