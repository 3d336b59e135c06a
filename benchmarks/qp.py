"""QP and SVM layers against their peers: forward plus backward, float64, relative error 1e-6."""

import contextlib
import io
import time
import warnings

import cvxpy as cp
import torch

import torchpd
from examples.sample_data import random_qp, svm_data

from .harness import (
    extra_peak_megabytes,
    in_new_process,
    milliseconds,
    print_table,
    race,
    with_threads,
)
from .scoreboard import record

TARGET = 1e-6
TOLERANCES = [1e-4, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12]
# The largest goes first: after any torch.set_num_threads, the batched LU in qpth hangs at its size.
WORKLOADS = [(500, 32, True), (100, 128, True), (100, 128, False), (10, 1024, True)]
CHECKED = 3  # problems per batch that Clarabel solves as the reference


def qpth_layer(data, tol):
    from qpth.qp import QPFunction

    layer = QPFunction(eps=tol, verbose=-1, check_Q_spd=False, maxIter=40)
    return lambda: layer(*(data[name] for name in "QcGhAb"))


def proxsuite_layer(data, tol):
    from proxsuite.torch.qplayer import QPFunction

    layer, free = QPFunction(eps=tol, omp_parallel=True), torch.full_like(data["h"], -1e20)
    return lambda: layer(*(data[name] for name in "QcAbG"), free, data["h"])[0]


def moreau_layer(solver):
    def build(data, tol):
        import moreau
        from moreau.torch import Solver

        (batch, n), equalities = data["c"].shape, data["b"].shape[-1]
        rows = equalities + data["h"].shape[-1]
        accuracy = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        settings = moreau.Settings(
            solver=solver, device=data["c"].device.type, batch_size=batch, ipm_settings=accuracy
        )
        dense = [(torch.arange(0, m * n + 1, n), torch.arange(n).repeat(m)) for m in (n, rows)]
        cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=rows - equalities)
        layer = Solver(n, rows, *dense[0], *dense[1], cones, settings)

        def run():
            matrix, bounds = (
                torch.cat([data["A"], data["G"]], -2),
                torch.cat([data["b"], data["h"]], -1),
            )
            return layer.solve(data["Q"].flatten(-2), matrix.flatten(-2), data["c"], bounds).x

        return run

    return build


def our_layer(data, tol):
    return lambda: torchpd.QP(tol=tol)(**data)


PEERS = {
    "qpth": qpth_layer,
    "proxsuite": proxsuite_layer,
    "Moreau, interior point": moreau_layer("ipm"),
    "Moreau, active set": moreau_layer("active_set"),
}


def clarabel(problem, variable):
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return torch.tensor(variable.value)


def reference_qp(data):
    """Our tight solution of the whole batch, after Clarabel has confirmed a sample of it."""
    data = {name: value.detach().cpu() for name, value in data.items()}
    tight = torchpd.QP(tol=1e-11)(**data)
    for index in range(min(CHECKED, len(tight))):
        Q, A, G = (data[k].numpy() if data[k].ndim == 2 else data[k][index].numpy() for k in "QAG")
        c, b, h = (data[k][index].numpy() for k in "cbh")
        x = cp.Variable(len(c))
        cost = cp.Minimize(cp.quad_form(x, cp.psd_wrap(Q)) / 2 + c @ x)
        torch.testing.assert_close(
            clarabel(cp.Problem(cost, [A @ x == b, G @ x <= h]), x), tight[index], atol=1e-7, rtol=0
        )
    return tight


def loosest_tolerance(build, data, reference, tolerances):
    """The tolerance that meets the target, or None, and the seconds that the last try took."""
    for tol in tolerances:
        forward, start = build(data, tol), time.perf_counter()
        x = forward().detach().cpu()
        seconds = time.perf_counter() - start
        if ((x - reference).norm(dim=-1) / reference.norm(dim=-1)).max() <= TARGET:
            return tol, seconds
    return None, seconds


def tuned(build, data, reference):
    """Runs of forward and backward at the loosest sufficient tolerance, or a remark instead.

    Two problems are tried first, to spare the whole batch hopeless settings.
    """
    shared = {name for name in "QAG" if name in data and data[name].ndim == 2}
    pair = {name: value if name in shared else value[:2] for name, value in data.items()}
    tol, seconds = loosest_tolerance(build, pair, reference[:2], TOLERANCES)
    if seconds > 2:  # that may have been a compilation
        tol, seconds = loosest_tolerance(build, pair, reference[:2], [tol or TOLERANCES[-1]])
    if seconds * len(reference) / 2 > 60 and seconds > 2:
        return f"{seconds:.0f} s for two problems, forward only"
    if tol is not None:
        tol, seconds = loosest_tolerance(
            build, data, reference, [t for t in TOLERANCES if t <= tol]
        )
    if tol is None:
        return "wrong answer"
    forward = build(data, tol)

    def run():
        torch.autograd.grad(forward().square().sum(), list(data.values()))

    # One thread can win only where the work is short.
    short = seconds < 2 and reference.shape[-1] < 500
    return [run, with_threads(1, run)] if short else [run]


def row(layer, label, builders, data, reference, device):
    runners, cells = {}, {}
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        for name, build in ({"torchpd": our_layer} | builders).items():
            try:
                cells[name] = tuned(build, data, reference)
            except ImportError:
                cells[name] = "not installed"
            except Exception as failure:  # a peer's crash is a result
                cells[name] = f"fails: {failure!r:.60}"
            if not isinstance(cells[name], str):
                runners |= {(name, index): run for index, run in enumerate(cells[name])}
        runners["torchpd", 0]()  # loads the kernels of the backward pass
        times = race(runners, device, budget=4)
    best = {name: min(t for key, t in times.items() if key[0] == name) for name, _ in times}
    shown = [milliseconds(best[name]) if name in best else cell for name, cell in cells.items()]
    ours, peer = best.pop("torchpd"), min(best, key=best.get, default=None)
    return [label, *shown, record(layer, label, peer, best[peer] / ours) if best else "–"]


def qp_rows(device):
    for n, batch, shared in WORKLOADS:
        data = {k: v.to(device).requires_grad_() for k, v in random_qp(n, batch, shared).items()}
        label = f"random, n={n}, batch {batch}, {'shared' if shared else 'per-sample'}"
        yield row("QP", label, PEERS, data, reference_qp(data), device)


def svm_rows(device):
    features, labels = svm_data(batch=(8,))
    signed, x = cp.Parameter(features.shape[1:]), cp.Variable(features.shape[-1])
    hinge = cp.sum(cp.pos(1 - signed @ x)) / labels.shape[-1]
    problem = cp.Problem(cp.Minimize(hinge + 0.01 * cp.norm1(x) + 0.005 * cp.sum_squares(x)))
    # Clarabel's own error exceeds the target on near-degenerate samples, so it judges by objective.
    reference = torchpd.ElasticNetSVM(0.01, 0.01, tol=1e-13)(features, labels)
    for sample, tight in zip(features * labels.unsqueeze(-1), reference, strict=True):
        signed.value = sample.numpy()
        torch.testing.assert_close(clarabel(problem, x), tight, atol=1e-4, rtol=0)
        best, x.value = problem.objective.value, tight.numpy()
        assert problem.objective.value <= best + 1e-13
    labels = labels[0].to(device)  # the same for every problem

    def ours(data, tol):
        return lambda: torchpd.ElasticNetSVM(0.01, 0.01, tol=tol)(data["features"], labels)

    def cvxpylayer(solver, *tolerances):
        def build(data, tol):
            from cvxpylayers.torch import CvxpyLayer

            layer = CvxpyLayer(problem, [signed], [x], solver="DIFFCP")
            options = {"solve_method": solver} | dict.fromkeys(tolerances, tol)
            return lambda: layer(data["features"] * labels.unsqueeze(-1), solver_args=options)[0]

        return build

    builders = {
        "torchpd": ours,
        "cvxpylayers, SCS": cvxpylayer("SCS", "eps"),
        "cvxpylayers, Clarabel": cvxpylayer("Clarabel", "tol_gap_abs", "tol_gap_rel", "tol_feas"),
    }
    data = {"features": features.to(device).requires_grad_()}
    yield row("ElasticNetSVM", "m=100, p=500, batch 8", builders, data, reference, device)


def qp_table(device):
    print_table("QP", ["workload", "torchpd", *PEERS, "against the fastest"], qp_rows(device))


def svm_table(device):
    peers = ["cvxpylayers, SCS", "cvxpylayers, Clarabel"]
    print_table("SVM", ["workload", "torchpd", *peers, "against the fastest"], svm_rows(device))


def training_step(device, workload):
    """`workload` is ("QP", n, batch, shared) or ("SVM", m, p, batch)."""
    if workload[0] == "QP":
        layer, data = torchpd.QP(), random_qp(*workload[1:])
    else:
        features, labels = svm_data(*workload[1:3], workload[3:])
        layer, data = torchpd.ElasticNetSVM(0.01, 0.01), {"features": features, "labels": labels}
    data = {name: value.to(device).requires_grad_(name != "labels") for name, value in data.items()}
    return lambda: layer(**data).square().sum().backward()


def print_peak(device, workload):
    device = torch.device(device)
    training_step(device, ("QP", 5, 2, True))()  # loads the kernels
    print(extra_peak_megabytes(training_step(device, workload), device))


def scaling_table(device):
    def rows():
        for label, workload in {
            "QP, n=100, batch 128, shared": ("QP", 100, 128, True),
            "QP, n=100, batch 1280, shared": ("QP", 100, 1280, True),
            "QP, n=100, batch 128, per-sample": ("QP", 100, 128, False),
            "QP, n=100, batch 1280, per-sample": ("QP", 100, 1280, False),
            "SVM, m=100, p=500, batch 8": ("SVM", 100, 500, 8),
            "SVM, m=100, p=500, batch 80": ("SVM", 100, 500, 80),
        }.items():
            seconds = race({0: training_step(device, workload)}, device, rounds=2)[0]
            peak = in_new_process(
                f"from benchmarks.qp import print_peak; print_peak('{device}', {workload})"
            )
            yield [label, milliseconds(seconds), f"{peak:,.0f} MB"]

    print_table(
        "QP and SVM sizes", ["workload", "forward and backward", "extra peak memory"], rows()
    )
