"""Command-line and picture helpers of the examples."""

import argparse
from pathlib import Path

import matplotlib

matplotlib.use("Agg")
import matplotlib.pyplot as plt  # noqa: E402


def parser(description):
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--out", type=Path, default=Path("out"), help="folder for the pictures")
    result.add_argument("--quick", action="store_true", help="a few seconds, to see that it runs")
    return result


def panels(rows, columns, size=(4.2, 3.2)):
    extent = size[0] * columns, size[1] * rows
    return plt.subplots(rows, columns, figsize=extent, layout="constrained")


def show(axis, image, title, **options):
    image = image.detach().squeeze()
    image = image.permute(1, 2, 0).clamp(0, 1) if image.ndim == 3 else image
    axis.set(title=title, xticks=[], yticks=[])
    return axis.imshow(image, **{"cmap": "gray", "vmin": 0, "vmax": 1} | options)


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=80)
    plt.close(figure)
    print(f"wrote {folder / name}")


def plot_errors(errors, folder, name):
    """Each schedule's RMS errors, by iteration. The learned steps end at the tenth."""
    figure, axis = panels(1, 1, (6, 4))
    for label, own in errors.items():
        axis.semilogy(range(1, len(own) + 1), own, label=label)
        print(f"{label}: RMS error {own[9]:.1e} after 10 steps, {own[49]:.1e} after 50")
    axis.axvline(10, color="grey", linestyle=":")
    axis.set(xlabel="iteration", ylabel="RMS distance to the solution")
    axis.legend()
    save(figure, folder, name)
