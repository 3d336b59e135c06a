"""Run by test_devices.py: `interpret` under TRITON_INTERPRET=1, or `compile` without it."""

import itertools
import sys
import warnings

import torch
import triton
from triton.backends.compiler import GPUTarget

import torchpd
from torchpd._denoise import backends, gpu


def interpret():
    """The whole layer on the Triton kernels, against the torch path."""
    warnings.filterwarnings("error", "torchpd")
    backends._MODULES["cpu"] = "gpu"
    gpu.BLOCK = 64  # so that an image spans several programs
    torch.manual_seed(0)
    launches, make_sweep = [], gpu.make_sweep
    gpu.make_sweep = lambda *arguments: launches.append(1) or make_sweep(*arguments)
    fixed = {"tol": 0, "max_iter": 6}
    variants = [
        (dict(fixed, isotropic=isotropic, boundary=boundary, axis_weights=(1, 0.7)), shape)
        for isotropic, boundary, shape in itertools.product(
            (False, True), ("periodic", "neumann"), ((2, 1, 1), (2, 7, 11))
        )
    ]
    variants += [
        (dict(fixed, schedule=torchpd.schedules.Accelerated()), (1, 1, 1)),
        ({"tol": 1e-3, "backward_tol": 0.05, "isotropic": True}, (2, 1, 1)),
    ]
    for options, shape in variants:
        leaves = [torch.rand(2, 7, 11).requires_grad_(), (0.3 * torch.rand(shape)).requires_grad_()]
        upstream, results = torch.randn(2, 7, 11), []
        launches.clear()
        for backend in ("auto", "torch"):
            solution = torchpd.TVDenoise(1, backend=backend, **options).solve(*leaves)
            results.append((*solution, *torch.autograd.grad(solution.x, leaves, upstream)))
        assert len(launches) >= 2, "the forward and the backward pass must both use the kernels"
        torch.testing.assert_close(*results, atol=2e-4, rtol=1e-3)


def compile_ahead():
    flags = ("PERIODIC", "ISOTROPIC", "WEIGHT_MAP", "TANGENT", "MIXES")
    settings = [(0, 0, 0, 0, 0), (1, 1, 1, 0, 1), (0, 1, 0, 1, 1), (1, 0, 0, 1, 0), (1, 0, 1, 0, 1)]
    jobs = [
        (gpu.primal_kernel, {}),
        *((gpu.dual_kernel, dict(zip(flags, s, strict=True))) for s in settings),
    ]
    for capability, dtype in ((80, "*fp32"), (90, "*fp32"), (80, "*fp64")):
        for kernel, constants in jobs:
            constants = constants | {"BLOCK": gpu.BLOCK}
            types = {"live": "*i8", "height": "i32", "width": "i32"} | dict.fromkeys(
                constants, "constexpr"
            )
            signature = {name: types.get(name, dtype) for name in kernel.arg_names}
            source = triton.compiler.ASTSource(kernel, signature, constants)
            assert triton.compile(source, target=GPUTarget("cuda", capability, 32)).asm["cubin"]


if __name__ == "__main__":
    {"interpret": interpret, "compile": compile_ahead}[sys.argv[1]]()
