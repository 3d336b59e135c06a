"""Section 3.1: Algorithm 1 on quadratic programs."""

import torch
from common import panels, save
from sample_data import nonnegative_qp

import torchpd
from torchpd import terms
from torchpd.schedules import Accelerated, Constant

from .baselines import fista
from .tracing import layer_run, plot, trace

SUBTOLS = (1e-6, 1e-8, 1e-10)


def errors(f, A, b, solution):
    best = f.value(solution)
    return lambda x: (f.value(x) - best, (A @ x - b).norm())


def figure_1(args):
    m, n, iterations = (4, 30, 20) if args.quick else (20, 500, 1000)
    root, A, b, c = torch.randn(n, n), torch.randn(m, n), torch.randn(m), torch.randn(n)
    Q = root @ root.T
    system = torch.cat([torch.cat([Q, A.T], 1), torch.cat([A, torch.zeros(m, m)], 1)])
    f, norm = terms.Quadratic(Q, c), torch.linalg.matrix_norm(Q, 2).item()
    measure = errors(f, A, b, torch.linalg.solve(system, torch.cat([-c, b]))[:n])
    schedules = {
        "constant": Constant(beta=m, P=norm),
        "accelerated": Accelerated(gamma=m, eta=2 * norm),
    }
    traces = {
        name: trace(
            f"Figure 1, {name}",
            layer_run(torchpd.LALM, {"f": f, "A": A, "b": b}, schedule=s),
            iterations,
            measure,
        )
        for name, s in schedules.items()
    }
    figure, axes = panels(1, 2)
    plot(axes[0], traces, 0, "|F(x) − F(x*)|")
    plot(axes[1], traces, 1, "‖Ax − b‖")
    save(figure, args.out, "figure_1.png")


def nonnegative(args, number, hard):
    m, n, iterations = (4, 30, 5) if args.quick else (50, 1000, 1000)
    Q, c, A, b = nonnegative_qp(hard, m, n).values()
    f, norm = terms.Quadratic(Q, c), torch.linalg.matrix_norm(Q, 2).item()
    measure = errors(f, A, b, torchpd.QP(tol=1e-12)(Q, c, A=A, b=b, lower=0))
    parts = {"f": f, "g": terms.NonNegative(), "A": A, "b": b}
    figure, axes = panels(2, 3)
    for column, subtol in zip(axes.T, SUBTOLS, strict=True):
        runs = {}
        for suffix, restart in (("", None), (", restarted", 50)):
            schedule = Accelerated(gamma=m, eta=2 * norm, restart=restart)
            runs["FISTA" + suffix] = fista(Q, c, A, b, norm, subtol, restart)
            runs["ALALM" + suffix] = layer_run(
                torchpd.LALM, parts, schedule=schedule, subtol=subtol
            )
        runs["torchpd's default"] = layer_run(torchpd.LALM, parts, subtol=subtol)
        label = f"Figure {number}, subtol {subtol:g}"
        traces = {
            name: trace(f"{label}, {name}", run, iterations, measure) for name, run in runs.items()
        }
        plot(column[0], traces, 0, f"|F(x) − F(x*)|, subtol {subtol:g}")
        plot(column[1], traces, 1, f"‖Ax − b‖, subtol {subtol:g}")
    save(figure, args.out, f"figure_{number}.png")


def figure_2(args):
    nonnegative(args, 2, hard=False)


def figure_3(args):
    nonnegative(args, 3, hard=True)
