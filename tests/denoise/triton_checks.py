"""Run by test_devices.py: `interpret` under TRITON_INTERPRET=1, or `compile` without it.

A second argument `all` adds the slower variants.
"""

import collections
import functools
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import torch
import triton
from counting import Watch
from triton.backends.compiler import GPUTarget

import torchpd
from torchpd._denoise import backends, pipeline, small_gradient
from torchpd._denoise.gpu import launcher
from torchpd._denoise.solve import fused
from torchpd.operators import Mask

KERNELS = [
    "iteration_kernel",
    "settling_kernel",
    "judging_kernel",
    "solving_kernel",
    "whole_kernel",
    "tangent_kernel",
    "regions_kernel",
    "reversing_kernel",
]
BOUNDED = {"isotropic": True, "lower": 0.3, "upper": 0.7}
# The shapes of the input and of the weights, and the options.
USUAL = [
    ((2, 5, 7), [(2, 1, 1)], {"isotropic": True, "axis_weights": (1, 0.7)}),
    ((1, 2, 5, 7), [(1, 1, 5, 7)] * 2, BOUNDED | {"couple_channels": True, "boundary": "neumann"}),
]
OTHERS = [
    ((1, 3, 4, 3), [(1, 1, 1, 1)] * 3, {"ndim": 3, "boundary": "neumann"}),
    ((1, 2, 3, 4, 3), [(1, 1, 3, 4, 3)] * 3, BOUNDED | {"ndim": 3, "couple_channels": True}),
    ((2, 3, 37), [(2, 1, 37)], {"ndim": 1, "couple_channels": True}),
    ((1, 1, 40), [(1, 1, 40)], {"schedule": torchpd.schedules.Accelerated()}),
    ((2, 5, 7), [(1, 1, 1)], {"lower": 0.3, "boundary": "neumann", "axis_weights": (0, 2)}),
]
THOROUGH = sys.argv[2:] == ["all"]
VARIANTS = USUAL + OTHERS * THOROUGH
COUPLED = (2, 2, 3, 4), [(1, 1, 3, 4)], {"isotropic": True, "couple_channels": True}
UNBOUNDED = [USUAL[0], *[COUPLED, OTHERS[0], OTHERS[2], ((2, 5, 7), [(2, 5, 7)], {})] * THOROUGH]


class Hooked:
    """Stands in for a kernel, and hands its launches to `hook`."""

    def __init__(self, kernel, hook):
        self.kernel, self.hook = kernel, hook

    def __getitem__(self, grid):
        return functools.partial(self.hook, self.kernel, grid)


def on_triton(hook):
    backends._MODULES["cpu"] = "gpu"
    for name in KERNELS:
        setattr(launcher, name, Hooked(getattr(launcher, name), hook))


def solved(shape, weight_shapes, options, dtype=torch.float32, **more):
    torch.manual_seed(0)
    image, weights = torch.rand(shape, dtype=dtype), [0.3 * torch.rand(s) for s in weight_shapes]
    leaves = [tensor.requires_grad_() for tensor in (image, *weights)]
    layer = torchpd.TVDenoise(1, **{"tol": 0, "max_iter": 1 + THOROUGH} | options | more)
    solution = layer.solve(image, tuple(weights) if len(weights) > 1 else weights[0])
    return *solution, *torch.autograd.grad(solution.x, leaves, torch.randn_like(image))


def assert_like_torch(run, launches, *expected):
    launches.clear()
    found = run(backend="auto")
    assert set(launches) == set(expected), launches
    torch.testing.assert_close(found, run(backend="torch"), atol=2e-5, rtol=1e-3, equal_nan=True)


def words_moved(run):
    """The distinct addresses that `run` reads, plus those that it writes."""
    builder, seen = triton.runtime.interpreter.interpreter_builder, set()

    def watching(name, mask_at):
        original = getattr(builder, name)

        def access(pointers, *rest):
            seen.update((name, address) for address in pointers.data[rest[mask_at].data != 0].flat)
            return original(pointers, *rest)

        return mock.patch.object(builder, name, access)

    with watching("create_masked_load", 0), watching("create_masked_store", 1):
        run()
    return len(seen)


def keep_resident(pixels):
    """The routes that are kept depend on this limit."""
    fused._RESIDENT_PIXELS = pixels
    pipeline._kept_route.cache_clear()


def interpreted(around=lambda run: run()):
    """Puts the layers on the Triton kernels, without trials. Returns the counter of launches."""
    warnings.filterwarnings("error", "torchpd")
    launches = collections.Counter()

    def launch(kernel, grid, *arguments, **options):
        launches[kernel.__name__] += 1
        patched.clear()
        with torch.utils._python_dispatch._disable_current_modes():
            around(functools.partial(kernel[grid], *arguments, **options))

    def call(function, *arguments, **keywords):
        """The interpreter would patch the language anew at each call, for most of its time."""
        if (key := function.fn.__module__) in patched:
            return function.rewrite()(*arguments, **keywords)
        patched.add(key)
        return patching(function, *arguments, **keywords)

    patching, patched = triton.runtime.interpreter.InterpretedFunction.__call__, set()
    triton.runtime.interpreter.InterpretedFunction.__call__ = call
    on_triton(launch)
    backends.passes = lambda *_: True  # each is another few seconds, and is compared here anyway
    return launches


def watched(run):
    """On the CPU, some reads of the device go through NumPy, which no dispatch mode sees."""
    # A dispatch mode that shows would send the call through the op, and not see inside.
    hidden = mock.patch("torch._C._len_torch_dispatch_stack", lambda: 0)
    original, watch = torch.Tensor.numpy, Watch()

    def numpy(tensor, **options):
        watch.syncs += 1
        return original(tensor, **options)

    with hidden, mock.patch.object(torch.Tensor, "numpy", numpy), watch:
        run()
    return watch


def feature_maps(count, side, dtype=torch.float32):
    """Quantized, so with ties, and half zeros. Also a weight per plane and a gradient."""
    torch.manual_seed(0)
    maps = (4 * torch.randn(count, side, side, dtype=dtype)).relu().round() / 4
    return maps, 0.0625 * torch.arange(1, count + 1).view(-1, 1, 1).to(maps), torch.randn_like(maps)


def gradients_at(layer, maps, weight, grad, backend):
    """The forward pass is always that of torch, so only the backward pass can differ."""
    leaves = [part.clone().requires_grad_() for part in (maps, weight)]
    with mock.patch.object(backends, "passes", lambda *_: False):
        x = layer(backend=backend)(*leaves)
    return torch.autograd.grad(x, leaves, grad)


def check_backward(launches, trial):
    """The backward pass in one launch, against the torch path."""
    launcher.BLOCK_PIXELS = 64
    maps, weight, grad = feature_maps(6, 5)
    maps[1], weight[2], maps[3:5, 0, 0], grad[3], grad[5, 1, 1] = 0, 0, torch.nan, 0, torch.inf
    cases = [(maps, weight, grad, {"boundary": "neumann"})]
    cases += [(*feature_maps(1, 4, torch.float64), {})]
    if THOROUGH:
        maps, weight, grad = feature_maps(2, 9, torch.float64)
        cases += [(maps, weight * (grad.flip(1) > -1), grad, {"axis_weights": (1, 0.5)})]
        cases += [(maps[:, :3, :4], weight[:1], grad[:, :3, :4], {"tol": 0.01})]
    for isotropic, kernel in [(True, "tangent_kernel"), (False, "regions_kernel")]:
        for *tensors, options in cases:
            options = options | {"isotropic": isotropic, "on_failure": "ignore"}
            layer = functools.partial(
                torchpd.TVDenoise, 1, backward_max_iter=60 if THOROUGH else 3, **options
            )
            assert_like_torch(functools.partial(gradients_at, layer, *tensors), launches, kernel)

        # A weight per channel. Only a warning about the tangent's iteration needs the host.
        maps, weight = torch.zeros(2, 2, 3, 3), torch.full((1, 2, 1, 1), 0.1)
        for action in ("warn", "ignore")[: 1 + isotropic]:
            layer = torchpd.TVDenoise(1, isotropic=isotropic, on_failure=action)
            x = layer(maps.requires_grad_(), weight.requires_grad_())
            run = functools.partial(torch.autograd.grad, x, (maps, weight), x, retain_graph=True)
            run()  # makes the table of steps
            launches.clear()
            watch, warns = watched(run), isotropic and action == "warn"
            assert launches == {kernel: 1} and watch.launches <= 6 + 9 * warns, watch.seen
            assert watch.syncs == 2 * warns, watch.seen
        for periodic, mapped in [(True, False), (False, True)] * THOROUGH:
            assert trial(small_gradient._trial, maps, periodic, isotropic, mapped)


def stepped(shape, weight_shapes, options, dtype=torch.float32, **more):
    """`Unrolled` on data with ties and a weight of zero, and all of its gradients."""
    torch.manual_seed(0)
    image, weights = (4 * torch.rand(shape, dtype=dtype)).round() / 4, []
    for own in weight_shapes:
        weights.append(0.1 * torch.rand(own, dtype=dtype))
        weights[-1].view(-1)[1::3] = 0
    fast = torchpd.Unrolled(torchpd.TVDenoise(1, **options, **more), 2 + THOROUGH)
    leaves = [tensor.requires_grad_() for tensor in (image, *weights, *fast.parameters())]
    x = fast(image, tuple(weights) if len(weights) > 1 else weights[0])
    return x, *torch.autograd.grad(x, leaves, torch.randn_like(image))


def check_reverse(launches):
    launcher.BLOCK_PIXELS, kernels = 32, [*KERNELS[:2], "reversing_kernel"]
    for variant in UNBOUNDED:
        assert_like_torch(functools.partial(stepped, *variant), launches, *kernels)
    if THOROUGH:
        own = {"backward": "unrolled", "schedule": torchpd.schedules.Accelerated()}
        run = functools.partial(solved, *USUAL[0], **own)
        assert_like_torch(run, launches, "solving_kernel", *kernels[::2])


def interpret():
    """The layers on the Triton kernels, against the torch path."""
    trial, words, counting = backends.passes, [], False
    launches = interpreted(lambda run: words.append(words_moved(run)) if counting else run())
    check_backward(launches, trial)
    check_reverse(launches)
    for shape, weights, options in VARIANTS:
        bounded = "lower" in options and "isotropic" in options
        whole = ["whole_kernel"] * (len(weights) == 1 and not bounded)
        backward = "tangent_kernel" if whole and "isotropic" in options else "solving_kernel"
        layouts = [(99, 32, [backward, *whole]), (0, 32, KERNELS[:3])]
        for pixels, launcher.BLOCK_PIXELS, kernels in layouts if THOROUGH else [layouts[bounded]]:
            keep_resident(pixels)
            assert_like_torch(
                functools.partial(solved, shape, weights, options), launches, *kernels
            )

    # Each problem stops on its own, and one with NaN leaves the others alone.
    images, launcher.BLOCK_PIXELS = torch.rand(3, 4, 4), 16
    images[1, 2, 2], images[2] = torch.nan, 0.5
    loose = {"tol": 0.01, "on_failure": "ignore", "max_iter": 200 if THOROUGH else 3}
    keep_resident(0)

    def stopped(**more):
        return torchpd.TVDenoise(0.1, **loose, **more).solve(images)

    assert_like_torch(stopped, launches, *KERNELS[:3])
    checks, iterations = launches["judging_kernel"], stopped(backend="torch").iterations.max()
    assert launches == dict(zip(KERNELS, (iterations + 1, checks, checks), strict=False))

    counting, launcher.BLOCK_PIXELS = True, 256
    torchpd.TVDenoise(0.1, isotropic=True, tol=0, max_iter=1)(torch.rand(16, 16))
    assert round(words[1] / 256) == 7, words  # after row 0, which also reads the flow

    counting, launcher.BLOCK_PIXELS = False, 16
    keep_resident(16)
    assert_like_torch(stopped, launches, "whole_kernel")
    watch = watched(stopped)
    assert launches == {"whole_kernel": 2} and watch.syncs == 0 and watch.launches <= 1, watch.seen
    if not THOROUGH:
        return
    heavy = torchpd.TVDenoise(1e9, **loose).solve(images[0])
    assert heavy.converged and (heavy.x - images[0].mean()).abs().max() < 1e-6

    def reconstructed(**more):
        layer = torchpd.TVReconstruct(0.1, method="proximal", tol=0, max_iter=2, lower=0.4, **more)
        return layer(images[0], Mask(images[0] > 0.3))

    assert_like_torch(reconstructed, launches, *KERNELS[:2])
    backends.passes, launcher.BLOCK_PIXELS = trial, 256
    assert_like_torch(stopped, launches, "whole_kernel")


class Driver:
    """As much of a GPU as compiling needs."""

    def __init__(self, capability):
        self.capability = capability

    def get_current_device(self):
        return self.capability

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.capability, 32)


def spilled_bytes(binary):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
        command = [tool, "--dump-resource-usage", file.name]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return sum(int(re.search(rf"{name}:(\d+)", usage)[1]) for name in ("STACK", "LOCAL"))


def compile_ahead():
    """The binaries that launches would get, which must be those of the trials."""
    binaries, tried, in_trial = {}, set(), []

    def launch(kernel, grid, *arguments, **options):
        binary = kernel.warmup(*arguments, grid=grid, **options)
        binaries[binary.hash] = binary
        if in_trial:
            tried.add(binary.hash)
        assert binary.hash in tried, f"{kernel.__name__} would run untried"

    def passes(trial, like, *variant):
        in_trial.append(trial)
        with torch.no_grad():
            trial(like.new_empty(0), *variant)
        return in_trial.pop()

    on_triton(launch)
    backends.passes = passes
    targets = [(80, torch.float32), (90, torch.float32)] + [(80, torch.float64)] * THOROUGH
    for capability, dtype in targets:
        triton.runtime.driver.set_active(Driver(capability))
        for shape, weights, options in VARIANTS if THOROUGH else USUAL[:1]:
            ndim = options.get("ndim", 2)
            resident_and_tiled = (16,) * ndim, (1,) * (ndim - 1) + (4112,)
            for own in resident_and_tiled if THOROUGH else [resident_and_tiled[capability == 80]]:
                sized = [s[:-ndim] + (own if s[-1] > 1 else s[-ndim:]) for s in (shape, *weights)]
                solved(sized[0], sized[1:], options, dtype)
        for variant in UNBOUNDED if capability == 80 else []:
            stepped(*variant, dtype)
        for weight in [(2, 1, 1), (2, 16, 16)] * THOROUGH:
            solved((2, 16, 16), [weight], {"tol": 0.1, "on_failure": "ignore"}, dtype)
    missing = set(KERNELS) - {binary.name for binary in binaries.values()}
    assert missing == (set() if THOROUGH else {"solving_kernel", "regions_kernel"})
    spills = [(binary.name, spilled_bytes(binary)) for binary in binaries.values()]
    assert not any(size for _, size in spills), spills


if __name__ == "__main__":
    {"interpret": interpret, "compile": compile_ahead}[sys.argv[1]]()
