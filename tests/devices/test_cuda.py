"""What only CUDA has: the Triton kernels on real threads, CUDA graphs and its strict modes."""

import functools

import pytest
import torch
from unrolled import unrolled_cases
from unrolled.unrolled_cases import flat
from versions import TRACES_TERMS

import torchpd
from examples.sample_data import photos, with_noise

pytestmark = pytest.mark.filterwarnings("error:torchpd")


@pytest.fixture(autouse=True)
def cuda(request):
    if torch.device(request.config.getoption("--device")).type != "cuda":
        pytest.skip("needs --device cuda")
    with torch.device("cpu"):
        yield


def distance(found, expected):
    return ((found.cpu() - expected.cpu()).norm() / expected.norm().cpu()).item()


BOUNDED = {"lower": 0.3, "upper": 0.7}
# Planes of up to 64×64 stay in one program; larger ones are tiled.
KERNELS = {
    "resident": ((96, 1, 56, 56), {}),
    "resident isotropic": ((96, 1, 28, 28), {"isotropic": True, "boundary": "neumann"}),
    "resident weight map": ((8, 1, 33, 47), {"isotropic": True, "map": True}),
    "resident coupled": ((8, 3, 31, 29), {"isotropic": True, "couple_channels": True} | BOUNDED),
    "resident volume": ((4, 9, 12, 13), {"ndim": 3, "axis_weights": (0.5, 1, 1)}),
    "tiled": ((4, 1, 255, 200), {"boundary": "neumann"}),
    "tiled isotropic": ((4, 1, 256, 256), {"isotropic": True}),
    "tiled weight map": ((2, 1, 130, 70), {"map": True} | BOUNDED),
    "tiled coupled": ((2, 3, 100, 90), {"isotropic": True, "couple_channels": True}),
    "tiled volume": ((2, 20, 40, 50), {"ndim": 3, "isotropic": True, "boundary": "neumann"}),
    "coupled series": ((5, 3, 5000), {"ndim": 1, "couple_channels": True}),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", KERNELS)
def test_triton_kernels(name, dtype):
    """A race between threads would show as a result that changes from run to run."""
    shape, options = KERNELS[name][0], dict(KERNELS[name][1])
    count = torch.Size(shape).numel()
    signal = with_noise(photos()[..., : shape[-1]]).flatten().repeat(8)[:count].view(shape)
    weight = 0.05 + 0.1 * torch.rand((1, 1, *shape[-2:]) if options.pop("map", False) else ())
    upstream = torch.randn(shape)

    def solved(**more):
        leaves = [value.to("cuda", dtype).requires_grad_() for value in (signal, weight)]
        x = torchpd.TVDenoise(1, **options, **more)(*leaves)
        return x, *torch.autograd.grad(x, leaves, upstream.to(x))

    fixed = functools.partial(solved, tol=0, max_iter=20)
    assert distance(fixed()[0], fixed(backend="torch")[0]) <= 100 * torch.finfo(dtype).eps
    first, expected = solved(), solved(backend="torch", method="linearized")
    assert distance(first[0], expected[0]) <= 1e-4 and distance(first[1], expected[1]) <= 0.05
    for _ in range(5):
        again = solved()
        assert torch.equal(again[0], first[0]) and distance(again[1], first[1]) <= 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", [name for name in KERNELS if "lower" not in KERNELS[name][1]])
def test_the_reverse_kernel(name, dtype):
    shape, options = KERNELS[name][0], dict(KERNELS[name][1])
    signal, upstream = (8 * torch.randn(shape)).relu().round() / 8, torch.randn(shape)
    weight = 0.2 * torch.rand((1, 1, *shape[-2:]) if options.pop("map", False) else ())
    weight.view(-1)[1::7] = 0

    def stepped(backend):
        fast = torchpd.Unrolled(torchpd.TVDenoise(1, **options, backend=backend), 8)
        leaves = [value.to("cuda", dtype).requires_grad_() for value in (signal, weight)]
        x = fast.to("cuda", dtype)(*leaves)
        return x, *torch.autograd.grad(x, [*leaves, *fast.parameters()], upstream.to(x))

    with torch.profiler.profile() as profile:
        first = stepped("auto")
    assert "reversing_kernel" in {event.name for event in profile.events()}
    for found, expected in zip(first, stepped("torch"), strict=True):
        # Rounding puts a few flows on the other side of their bound.
        assert distance(found, expected) <= (1e-2 if dtype == torch.float32 else 1e-9)
    assert all(map(torch.equal, first, stepped("auto")))


def test_a_negative_weight_spoils_only_its_own_steps():
    fast, images = torchpd.Unrolled(torchpd.TVDenoise(1), 4).cuda(), torch.rand(2, 9, 9).cuda()
    x = fast(images, torch.tensor([0.1, -0.1]).view(2, 1, 1).cuda())
    assert x[1].isnan().all() and distance(x[0], fast(images[0], 0.1)) <= 1e-6


def on_cuda(case):
    with torch.device("cuda"):
        layer, fixed, given = case()
    return layer.cuda(), fixed, given


# Torch cannot capture the factorizations that these make in each call.
FACTORIZING = "qp_per_sample svm_per_sample semidefinite model_with_a_matrix lasso logistic"


@pytest.mark.parametrize(
    "case", [case for case in unrolled_cases.CASES if case.__name__ not in FACTORIZING.split()]
)
def test_unrolled_in_a_cuda_graph(case):
    layer, fixed, given = on_cuda(case)
    fast, graph = torchpd.Unrolled(layer, 8, fixed=fixed).cuda(), torch.cuda.CUDAGraph()
    with torch.no_grad():
        fast(**given)
        with torch.cuda.graph(graph):
            x = flat(fast(**given))
        for value in filter(torch.is_tensor, given.values()):
            value.copy_(value.flip(0))
        graph.replay()
        assert distance(x, flat(fast(**given))) <= 1e-6


@pytest.mark.parametrize("unrolled", [False, True])
def test_a_training_step_in_a_cuda_graph(unrolled):
    options = {} if unrolled else {"tol": 0, "max_iter": 8}
    layer = torchpd.TVDenoise(0.1, isotropic=True, learn_weight=True, **options)
    layer = (torchpd.Unrolled(layer, 8) if unrolled else layer).cuda()
    images = [torch.rand(4, 2, 28, 28, device="cuda", requires_grad=True) for _ in range(2)]
    expected = torch.autograd.grad(layer(images[1]).square().sum(), images[1])[0]
    graphed = torch.cuda.make_graphed_callables(layer, (images[0],))
    found = torch.autograd.grad(graphed(images[1]).square().sum(), images[1])[0]
    assert distance(found, expected) <= 1e-5


@pytest.mark.parametrize("case", unrolled_cases.CASES)
def test_deterministic_mode_and_tf32(case, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    layer, fixed, given = on_cuda(case)
    fast = torchpd.Unrolled(layer, 4, fixed=fixed).cuda()
    expected = flat(unrolled_cases.exact(layer, fixed, given).x)
    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    torch.use_deterministic_algorithms(True)
    try:
        with torch.autocast("cuda"):
            found = flat(unrolled_cases.exact(layer, fixed, given).x)
            assert fast.solve(**given).residual.isfinite().all()
    finally:
        torch.use_deterministic_algorithms(False)
    assert distance(found, expected) <= 1e-3


@pytest.mark.parametrize("name", ["qp", "denoising"])
@pytest.mark.parametrize("unrolled", [False, True])
def test_compiled_with_cuda_graphs(name, unrolled):
    layer, fixed, given = on_cuda(getattr(unrolled_cases, name))
    if unrolled and name == "denoising" and not TRACES_TERMS:
        pytest.skip("this torch cannot trace terms")
    if unrolled:
        layer, fixed = torchpd.Unrolled(layer, 3, fixed=fixed).cuda(), {}
    compiled = torch.compile(layer, mode="reduce-overhead", fullgraph=True)
    with torch.no_grad():
        for _ in range(3):  # the third call replays
            assert distance(compiled(**fixed, **given), layer(**fixed, **given)) <= 1e-4
