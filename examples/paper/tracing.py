"""Recording and plotting what a method does at each iteration."""

import time

import numpy as np
from tqdm import tqdm

_STYLES = ("-", "-", "--", "--", ":")  # curves often coincide


def trace(name, run, iterations, measure):
    """Rows of `measure(iterate)` and then the seconds spent in the method so far.

    `run(iterations, callback)` calls back with each iterate.
    """
    rows, spent, resumed = [], 0.0, time.perf_counter()
    with tqdm(total=iterations, desc=name, leave=False) as bar:

        def record(iterate):
            nonlocal spent, resumed
            spent += time.perf_counter() - resumed
            rows.append([*map(float, measure(iterate)), spent])
            bar.update()
            resumed = time.perf_counter()

        run(iterations, record)
    print(f"{name}: " + ", ".join(f"{value:.1e}" for value in rows[-1][:-1]) + f" in {spent:.1f} s")
    return np.array(rows)


def layer_run(layer, arguments, **options):
    """A `run` for one of torchpd's general layers."""

    def run(iterations, callback):
        fixed = layer(tol=0, max_iter=iterations, **options)
        fixed.solve(**arguments, callback=lambda step: callback(step.x))

    return run


def plot(axis, traces, column, title, against_time=False):
    for index, (name, rows) in enumerate(traces.items()):
        if not np.isnan(rows[:, column]).all():
            steps = rows[:, -1] if against_time else np.arange(1, len(rows) + 1)
            values = np.maximum(abs(rows[:, column]), 1e-16)
            axis.semilogy(
                steps,
                values,
                label=name,
                color=f"C{index}",
                linewidth=1.2,
                linestyle=_STYLES[index],
            )
    axis.set(title=title, xlabel="seconds" if against_time else "iteration")
    axis.legend(fontsize=7, loc="upper right", framealpha=0.5)
