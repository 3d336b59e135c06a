"""TVReconstruct with default options, against peers that run to the same objective."""

import itertools

import torch

import torchpd

from .exact_reconstruction import errors, exact, matrix_of
from .harness import milliseconds, print_table, race, with_threads
from .physics import tasks
from .scoreboard import OURSELVES, record

D = torchpd.operators.FiniteDifference(boundary="neumann")
MOST_ITERATIONS = {"Chambolle-Pock": 4000, "deepinv's FISTA": 600}
CHECK_SPACING = 10
TIMED = 20  # iterations of a peer, which all cost the same
LOOSE = 1e-4  # a second goal: the objective within this share of torchpd's
# The fastest settings on a grid of ratio 2 or 3: Chambolle-Pock's primal step, and the iterations
# and the step of deepinv's prox. With fewer iterations deepinv stalls.
PRIMAL_STEPS = {"valid blur": 2, "30%": 0.5, "MRI": 0.25, "2×": 1, "CT": 8}
PROX_ITERATIONS, PROX_STEP = 16, 0.1


class Task:
    def __init__(self, name, physics, measured, weight, clean):
        self.tau = next(tau for start, tau in PRIMAL_STEPS.items() if name.startswith(start))
        self.physics, self.measured, self.weight, self.clean = physics, measured, weight, clean
        x = torch.ones_like(clean) + torch.randn_like(clean)
        for _ in range(30):
            x = physics.A_adjoint(physics.A(x / x.norm()))
        self.gain = 1.01 * x.norm().item()
        self.start = physics.A_adjoint(measured) / self.gain

    def objective(self, x):
        misfit, differences = self.physics.A(x) - self.measured, D(x.double())
        variation = differences.square().sum(-3).sqrt().sum()
        return (misfit.double().square().sum() / 2 + self.weight * variation).item()

    def solve(self, measured=None, weight=None, **options):
        layer = torchpd.TVReconstruct(self.weight, isotropic=True, boundary="neumann", **options)
        return layer.solve(self.measured if measured is None else measured, self.physics, weight)

    def train(self):
        weight = self.clean.new_tensor(self.weight, requires_grad=True)
        x = self.solve(self.measured.clone().requires_grad_(), weight).x
        (x - self.clean).square().sum().backward()


def chambolle_pock(task):
    """The iterates, with K scaled to norm 1 and half of the dual step's room for each block."""
    physics, radius, tau = task.physics, task.weight / task.gain, task.tau
    x = ahead = task.start
    q, p, sigma = torch.zeros_like(task.measured), torch.zeros_like(D(x)), 0.5 / tau
    while True:
        q = (q + sigma * (physics.A(ahead) - task.measured)) / (1 + sigma)
        p = torch.add(p, D(ahead), alpha=sigma / 8)
        p = p * (radius / torch.hypot(*p.split(1, -3)).clamp(min=radius))
        move = torch.add(D.adjoint(p), physics.A_adjoint(q), alpha=1 / task.gain)
        ahead, x = torch.add(x, move, alpha=-2 * tau), torch.add(x, move, alpha=-tau)
        yield x


def deepinv_fista(task):
    from deepinv import optim

    prior = optim.TVPrior(def_crit=0, n_it_max=PROX_ITERATIONS)
    prior.TVModel.tau = PROX_STEP
    parameters = {"stepsize": 1 / task.gain, "lambda": task.weight, "g_param": None, "a": 3}
    state, step = {"est": (task.start, task.start)}, optim.optim_iterators.FISTAIteration()
    while True:
        state = step(state, optim.L2(), prior, parameters, task.measured, task.physics)
        yield state["est"][0]


PEERS = {"Chambolle-Pock": chambolle_pock, "deepinv's FISTA": deepinv_fista}


def iterations_to(task, iterates, goals, most):
    """For each of the falling objectives; `most` for those that it does not reach."""
    counts = []
    checked = itertools.islice(iterates, CHECK_SPACING - 1, most, CHECK_SPACING)
    for check, x in enumerate(checked, 1):
        value = task.objective(x)
        counts += [check * CHECK_SPACING for goal in goals[len(counts) :] if value <= goal]
        if len(counts) == len(goals):
            break
    return counts + [most] * (len(goals) - len(counts))


def better_threads(run, device):
    counts = {1, torch.get_num_threads()}
    times = race({count: with_threads(count, run) for count in counts}, device, 3, 2.0)
    return min(times, key=times.get)


def row(name, task, device):
    def timed(peer):
        return lambda: next(itertools.islice(peer(task), TIMED - 1, None))

    count = better_threads(lambda: task.solve(max_iter=TIMED, on_failure="ignore"), device)
    solutions, runners = [], {key: timed(peer) for key, peer in PEERS.items()}
    runners = {key: with_threads(better_threads(run, device), run) for key, run in runners.items()}
    runners["forward"] = with_threads(count, lambda: solutions.append(task.solve()))
    times = race(runners | {"both": with_threads(count, task.train)}, device, rounds=5)
    solution = solutions[-1]
    goal = task.objective(solution.x)
    ours, iterations = times["forward"], int(solution.iterations.max())
    backward = times["both"] - ours
    record(OURSELVES, f"{name}, backward", "the forward pass", ours / backward)
    cells = [name, milliseconds(ours), iterations, f"{backward / ours:.1f}×"]
    for key, peer in PEERS.items():
        goals, most = [goal * (1 + LOOSE), goal], MOST_ITERATIONS[key]
        loose, count = iterations_to(task, peer(task), goals, most)
        cost = times[key] / TIMED / ours
        ratio = record("TVReconstruct", name, key, count * cost, stopped=count == most)
        cells += [count, f"{ratio} ({loose * cost:.1f})"]
    return cells


def reconstruction_table(device):
    header = ["measurement", "torchpd", "iterations", "backward over forward"]
    header += [cell for peer in PEERS for cell in (f"{peer}: iterations", "ratio")]
    rows = (row(name, Task(name, *parts), device) for name, parts in tasks(device=device).items())
    print_table("Reconstruction", header, rows)


def error_row(name, physics, measured, weight, clean, isotropic):
    """Periodic, since missing pixels on a Neumann border are free to move."""
    variant, shape = {"isotropic": isotropic}, clean.shape[1:]
    layer, found = torchpd.TVReconstruct(weight, **variant), []

    def train():
        leaves = measured.clone().requires_grad_(), torch.full_like(clean, weight).requires_grad_()
        x = layer(leaves[0], physics, leaves[1])
        found[:] = x, *torch.autograd.grad(x, leaves, x.detach() - clean)

    runners = {"forward": lambda: layer(measured, physics), "both": train}
    with_threads(1, train)()  # compiles
    times = race({key: with_threads(1, run) for key, run in runners.items()}, clean.device, 3)
    K = matrix_of(lambda x: physics.A(x.to(clean)).double().cpu(), shape)
    y, target = measured.double().cpu().numpy().ravel(), clean[0].cpu().numpy()
    distance, *shares = errors(found, exact(K, y, weight, lambda x: x - target, shape, **variant))
    cells = [milliseconds(times["forward"]), milliseconds(times["both"]), f"{distance:.0e}"]
    return [f"{name}, {'' if isotropic else 'an'}isotropic", *cells, *(f"{s:.1%}" for s in shares)]


def errors_table(device):
    """On a size that the dense reference can hold."""
    header = ["measurement", "forward", "with backward", "RMS error of x"]
    header += ["gradient: measurement", "weight map", "scalar weight"]
    rows = (
        error_row(name, physics, measured[:1], weight, clean[:1], isotropic)
        for name, (physics, measured, weight, clean) in tasks(40, device).items()
        for isotropic in (True, False)
        if isotropic or not name.startswith("30%")  # which has many solutions
    )
    print_table("Errors of a reconstruction", header, rows)
