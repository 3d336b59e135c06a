"""Tune an SVM's l1 and l2 by gradient descent on a validation loss."""

import torch
from common import panels, parser, save
from sample_data import svm_data
from tqdm import trange

import torchpd

args = parser(__doc__).parse_args()
train, validation, test = (svm_data(m, 100, related=3, seed=m) for m in (60, 300, 5000))
svm = torchpd.ElasticNetSVM(0.003, 1.0, learn_l1=True, learn_l2=True)


def margins(weights, features, labels):
    return labels * (features @ weights)


def report(when):
    accuracy = (margins(svm(*train), *test) > 0).double().mean()
    print(f"{when}: l1={svm.l1:.3g}, l2={svm.l2:.3g}, test accuracy {accuracy:.1%}")


report("before")
optimizer, losses, solution = torch.optim.Adam(svm.parameters(), 0.15), [], None
for _ in trange(2 if args.quick else 60):
    solution = svm.solve(*train, warm_start=solution)
    loss = torch.nn.functional.softplus(-margins(solution.x, *validation)).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())
report("after")
figure, axis = panels(1, 1)
axis.plot(losses)
axis.set(xlabel="update", ylabel="validation loss")
save(figure, args.out, "svm_penalties.png")
