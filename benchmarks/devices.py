"""The headline workloads on a device beside the CPU, forward and backward."""

import functools
from importlib.util import find_spec

import cvxpy as cp
import torch
from torch import nn

import torchpd
from examples.sample_data import photos, random_qp, svm_data, with_noise

from . import cvxpy_layer, feature_maps, qp, tv
from .harness import cheapest, milliseconds, print_table, race
from .unrolled_families import FAMILIES

CPU = torch.device("cpu")


def training_step(layer, values, device):
    leaves = [value.detach().to(device).requires_grad_() for value in values]
    return cvxpy_layer.training_step(layer.to(device), leaves)


def denoising(count, side, **options):
    noisy = with_noise(photos().unfold(2, side, side).unfold(3, side, side).flatten(0, 3))
    images = with_noise(noisy.repeat(-(-count // len(noisy)), 1, 1)[:count], 0.01)
    return torchpd.TVDenoise(0.1, boundary="neumann", **options), [images]


class PositionalQP(torchpd.QP):
    def forward(self, Q, c, A, b, G, h):
        return super().forward(Q, c, A=A, b=b, G=G, h=h)


def quadratic(n, batch, shared=True):
    return PositionalQP(), list(random_qp(n, batch, shared).values())


def projection(batch, cone, **options):
    generator, n = torch.Generator().manual_seed(0), 20
    x, point = cp.Variable(n), cp.Parameter(n)
    G = torch.randn(10, n, generator=generator).numpy()
    constraints = [cp.sum(x) == 1, x >= 0, G @ x <= 0.3] + [cp.norm(x) <= 0.4] * cone
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), constraints)
    layer = torchpd.CvxpyLayer(problem, [point], [x], **options)
    return layer, [torch.randn(batch, n, generator=generator) / 3]


WORKLOADS = {
    "`TVDenoise`, 8×256²": lambda: denoising(8, 256),
    "isotropic, 8×256²": lambda: denoising(8, 256, isotropic=True),
    "isotropic, 256 planes of 256²": lambda: denoising(256, 256, isotropic=True),
    "`TVDenoise`, 512×56²": lambda: denoising(512, 56),
    "isotropic, 512×56²": lambda: denoising(512, 56, isotropic=True),
    "`TGVDenoise`, 8×128²": lambda: (torchpd.TGVDenoise(0.1), [with_noise(photos(128))]),
    "`QP`, n=10, batch 16,384": lambda: quadratic(10, 16384),
    "`QP`, n=100, batch 128": lambda: quadratic(100, 128),
    "`QP`, n=100, batch 1,024, own matrices": lambda: quadratic(100, 1024, False),
    "`QP`, n=500, batch 32": lambda: quadratic(500, 32),
    "`ElasticNetSVM`, 64×100×500": lambda: (
        torchpd.ElasticNetSVM(0.01, 0.01),
        svm_data(batch=(64,)),
    ),
    "`CvxpyLayer`, a QP, n=20, batch 8,192": lambda: projection(8192, False),
    'the same with `backend="torch"`': lambda: projection(8192, False, backend="torch"),
    "`CvxpyLayer`, with a second-order cone too": lambda: projection(8192, True),
    'that with `backend="torch"`': lambda: projection(8192, True, backend="torch"),
}


def timed(name, runners, device):
    for run in runners.values():
        run()  # compiles the kernels
    times = list(race(runners, device, budget=1.0).values())
    return [name, *map(milliseconds, times), f"{times[0] / times[1]:.2g}"]


def converged_rows(device):
    for name, make in WORKLOADS.items():
        steps = {index: training_step(*make(), on) for index, on in enumerate((CPU, device))}
        yield timed(name, steps, device)


def captured(run):
    graph = torch.cuda.CUDAGraph()
    run()
    with torch.cuda.graph(graph):
        run()
    return graph.replay


@torch.no_grad()
def unrolled_rows(device):
    for name, make in FAMILIES.items():
        runners = {}
        for index, on in enumerate((CPU, device)):
            family = make(on)
            fast = torchpd.Unrolled(family.layer(), family.steps, fixed=family.fixed).to(on)
            runners[index] = functools.partial(fast, **family.draw(family.batch, -1))
        row = timed(f"{name}, batch {family.batch:,}, {family.steps} steps", runners, device)
        if device.type == "cuda":
            row.append(milliseconds(race({0: captured(runners[1])}, device)[0]))
        yield row


def network_rows(device):
    """With all parameters learned. The maps are noise after a ReLU, since only time counts here."""
    tv = functools.partial(torchpd.TVDenoise, torch.full((1, 64, 1, 1), 0.15), learn_weight=True)
    makers = {
        "3×3 convolution, batch norm and ReLU": lambda: nn.Sequential(
            nn.Conv2d(64, 64, 3, padding=1, bias=False), nn.BatchNorm2d(64), nn.ReLU()
        ),
        "8 steps of `Unrolled`": lambda: torchpd.Unrolled(tv(), 8),
        "the same, isotropic": lambda: torchpd.Unrolled(tv(isotropic=True), 8),
        'the same with `backend="torch"`': lambda: torchpd.Unrolled(
            tv(isotropic=True, backend="torch"), 8
        ),
    }
    for name, make in makers.items():
        row = [name]
        for batch in (8, 64):
            maps, modules = (
                torch.randn(batch, 64, 56, 56, device=device).relu(),
                [make().to(device)],
            )
            if device.type == "cuda":
                sample = (maps.clone().requires_grad_(),)
                modules.append(torch.cuda.make_graphed_callables(make().to(device), sample))
            steps = {one: feature_maps.training_step(one, maps) for one in modules}
            for step in steps.values():
                step()
            row.append(", ".join(map(milliseconds, race(steps, device, budget=1.0).values())))
        yield row


def missed(who, tol):
    """What a row's name says of a solver that no tolerance took to the target."""
    return "" if tol else f"; {who} misses the target, and ran at its tightest tolerance"


def peer_rows(device):
    """Each at the loosest setting that meets the accuracy of its table on the CPU."""
    if find_spec("deepinv"):
        images = with_noise(photos()).to(device)
        layer = functools.partial(tv.layer, 0.1, isotropic=True)
        exact, tau = layer(tol=1e-7)(images.double()), tv.best_tau(images, 0.1)
        tol = cheapest(tv.TOLERANCES, lambda tol: tv.rms(layer(tol=tol)(images), exact), tv.TARGET)
        count = tv.deepinv_iterations(images, 0.1, tau, exact)
        ours = layer(tol=tol or tv.TOLERANCES[-1]).to(device)
        runners = {0: lambda: tv.deepinv(images, 0.1, count, tau), 1: lambda: ours(images)}
        name = "isotropic TV, 8×256², forward, against deepinv"
        yield timed(name + missed("torchpd", tol), runners, device)
    for n, batch, shared in qp.WORKLOADS * bool(find_spec("qpth")):
        data = {k: v.to(device).requires_grad_() for k, v in random_qp(n, batch, shared).items()}
        reference, runners, remarks = qp.reference_qp(data), {}, ""
        for who, build in (("qpth", qp.qpth_layer), ("torchpd", qp.our_layer)):
            tol = qp.loosest_tolerance(build, data, reference, qp.TOLERANCES)[0]
            remarks += missed(who, tol)
            forward, leaves = build(data, tol or qp.TOLERANCES[-1]), list(data.values())
            runners[build] = lambda f=forward, x=leaves: torch.autograd.grad(f().square().sum(), x)
        own = "" if shared else ", own matrices"
        yield timed(f"`QP`, n={n}, batch {batch:,}{own}, against qpth{remarks}", runners, device)


def tables(device):
    header = ["CPU", str(device), "ratio"]
    print_table("Forward and backward", ["workload", *header], converged_rows(device))
    title = "Inside a network, forward and backward: eager, and on CUDA as a graph"
    print_table(title, ["module", "8×64×56×56", "64×64×56×56"], network_rows(device))
    header += ["as a CUDA graph"] * (device.type == "cuda")
    print_table("Unrolled, forward", ["family", *header], unrolled_rows(device))
    print_table(f"Peers on {device}", ["workload", "peer", "torchpd", "ratio"], peer_rows(device))
