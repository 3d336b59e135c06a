"""`Unrolled` beside the exact solve, the layer's own fixed steps and a hand-written loop."""

import time

import torch
from torch import nn

import torchpd
from torchpd.schedules import Learned

from .feature_maps import feature_maps, training_step
from .harness import milliseconds, print_table, race
from .scoreboard import OURSELVES, record
from .unrolled_families import FAMILIES

PENALTIES = [2.0**power for power in range(-6, 7)]  # that a hand-written loop may choose from
OWN_STEPS, LOOP_STEPS = (10, 40, 160), (5, 10, 20, 40, 80)


class Trial:
    """One family's unseen problems. A runner returns x for them."""

    def __init__(self, family, device):
        self.family, self.device = family, device
        self.call = family.draw(family.batch, -1)
        self.exact = self.layer()
        self.solution = self.exact()

    def layer(self, **options):
        layer, call = self.family.layer(**options), self.call | self.family.fixed
        if isinstance(layer, torchpd.CvxpyLayer):
            return lambda: layer(*call.values())[0]
        return lambda: layer(**call)

    def unrolled(self, steps, tol=0):
        return torchpd.Unrolled(self.family.layer(), steps, fixed=self.family.fixed, tol=tol)

    def runner(self, module):
        def run():
            found = module(**self.call)
            return found[0] if isinstance(found, tuple) else found

        return run

    def loop(self, steps):
        runners = [lambda p=p: self.family.loop(self.call, steps, p) for p in PENALTIES]
        return min(runners, key=lambda run: self.errors(run)[0])

    def errors(self, run):
        """Relative: the geometric mean and the worst."""
        exact = self.solution.flatten(1)
        errors = (run().flatten(1) - exact).norm(dim=1) / exact.norm(dim=1)
        return errors.clamp(min=1e-8).log().mean().exp().item(), errors.max().item()


@torch.no_grad()
def measure(name, trial, axis):
    """Draws the family's panel, and returns its row."""
    family = trial.family
    fast, safe = [trial.unrolled(family.steps, tol).to(trial.device) for tol in (0, 1e-3)]
    batches = [family.draw(family.training_batch, seed) for seed in range(8)]
    start = time.perf_counter()
    torchpd.fit_schedule(fast, batches, updates=400 if family.training_batch > 4 else 100)
    fitting = time.perf_counter() - start
    safe.load_state_dict(fast.state_dict())
    counts = [max(family.steps // 2, 2), family.steps, 2 * family.steps]
    curves = {
        "Unrolled, trained": [trial.runner(fast)],
        "Unrolled, trained, tol=1e-3": [trial.runner(safe)],
        "Unrolled, untrained": [trial.runner(trial.unrolled(n).to(trial.device)) for n in counts],
        "the layer's fixed steps": [trial.layer(tol=0, max_iter=n) for n in OWN_STEPS],
        "tuned loop": [trial.loop(n) for n in LOOP_STEPS if family.loop],
    }
    runners = [trial.exact, *(run for own in curves.values() for run in own)]
    errors = {run: trial.errors(run) for run in runners[1:]}  # this also compiles their kernels
    times = race({run: run for run in runners}, trial.device, budget=1.0)
    for (label, own), style in zip(
        curves.items(), ("C3*", "C3s", "C3.:", "C7.-", "C0.-"), strict=True
    ):
        points = [1000 * times[run] for run in own], [errors[run][0] for run in own]
        axis.loglog(*points, style, label=label, markersize=11 if "*" in style else 6)
    axis.axvline(1000 * times[trial.exact], color="black", linestyle="--", label="exact solve")
    axis.set(title=name, xlabel="milliseconds", ylabel="relative error")
    (ours,), (checked,), untrained, _, loops = curves.values()
    as_quick = [errors[run][0] for run in loops if times[run] <= 1.2 * times[ours]]
    gain = record(
        OURSELVES, f"Unrolled: {name}", "the exact solve", times[trial.exact] / times[ours]
    )
    return [
        f"{name}, batch {family.batch:,}",
        family.steps,
        f"{errors[untrained[1]][0]:.0e}",
        "{:.0e}, {:.0e}".format(*errors[ours]),
        f"{min(as_quick):.0e}" if as_quick else "–",
        milliseconds(times[ours]),
        gain,
        f"{times[trial.exact] / times[checked]:.1f}",
        f"{fitting:.0f} s",
    ]


def families_table(device, folder):
    from matplotlib.figure import Figure

    figure = Figure((12, 7), layout="constrained")
    *axes, spare = figure.subplots(2, 3).flat
    header = [
        "family",
        "steps",
        "error untrained",
        "trained: mean, worst",
        "tuned loop in that time",
    ]
    header += ["time", "gain", "gain with `tol=1e-3`", "fitting"]
    pairs = zip(FAMILIES.items(), axes, strict=True)
    rows = (measure(name, Trial(make(device), device), axis) for (name, make), axis in pairs)
    print_table("Unrolled on unseen problems", header, rows)
    spare.legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False)
    spare.set_axis_off()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "unrolled.png", dpi=80)


def maps_row(maps, device):
    channels = maps.shape[1]
    convolution = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
    modules = [nn.Sequential(convolution, nn.BatchNorm2d(channels), nn.ReLU())]
    for isotropic in (False, True):
        weight = torch.full((1, channels, 1, 1), 0.15)
        tv = torchpd.TVDenoise(weight, isotropic=isotropic, learn_weight=True)
        modules.append(torchpd.Unrolled(tv, 8))
    times = race({one: training_step(one.to(device), maps) for one in modules}, device)
    row = ["×".join(map(str, maps.shape)), milliseconds(times[modules[0]])]
    for fast in modules[1:]:
        exact = fast.layer(maps)
        error = (fast(maps) - exact).norm() / exact.norm()
        row.append(f"{times[fast] / times[modules[0]]:.2f}, {error:.1%} off")
    return row


@torch.no_grad()
def small_calls_table(device):
    def tv(**options):
        return torchpd.TVDenoise(0.1, isotropic=True, **options)

    layers = {
        "`Unrolled`, 10 steps": torchpd.Unrolled(tv(), 10),
        "`Learned(10)`": tv(tol=0, schedule=Learned(10)),
        "14 default steps": tv(tol=0, max_iter=14),
        "exact solve": tv(),
    }
    images = torch.rand(4, 32, 32, generator=torch.Generator().manual_seed(0)).to(device)
    runners = {name: lambda one=one.to(device): one(images) for name, one in layers.items()}  # noqa: B008
    times = race(runners, device, rounds=500)
    print_table("Isotropic TV on 4×32², forward", list(times), [map(milliseconds, times.values())])


def tables(device, folder):
    families_table(device, folder)
    rows = (maps_row(maps.to(device), device) for maps in feature_maps()[:3])
    header = ["maps", "convolution block", "anisotropic", "isotropic"]
    print_table("Eight TV steps with their backward pass, over a convolution block", header, rows)
    small_calls_table(device)
