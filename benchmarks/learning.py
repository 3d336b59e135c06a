"""What learned schedules gain on data that they were not trained on."""

import functools

import torch

import torchpd
from examples.sample_data import PHOTOS, photos, random_qp, svm_data, with_noise
from torchpd.schedules import Accelerated, Learned

from .harness import fewest_iterations, print_table

STEPS = 10


def gains(make_layer, train, test, device, paper=None):
    """Errors are relative, and their mean over the problems is geometric."""
    layer = make_layer(tol=0, schedule=Learned(STEPS)).to(device)
    torchpd.fit_schedule(layer, train)
    with torch.no_grad():
        exact = make_layer().solve(**test)

        def errors(layer):
            x, wanted = (t.reshape(exact.status.numel(), -1) for t in (layer(**test), exact.x))
            return (x - wanted).norm(dim=1) / wanted.norm(dim=1)

        def matching(schedule):
            def error(count):
                return errors(make_layer(tol=0, max_iter=count, schedule=schedule)).log().mean()

            return fewest_iterations(error, learned.log().mean())

        learned = errors(layer)
        worst = (learned / errors(make_layer(tol=0, max_iter=STEPS))).max()
        counts = matching(None), "–" if paper is None else matching(paper)
    return [f"{learned.log().mean().exp():.1e}", *counts, f"{worst:.2f}"]


def rows(device):
    crops = photos(64, PHOTOS[:4]).to(device)
    unseen = photos(256, PHOTOS[4:]).to(device)
    train, test = [with_noise(crops, seed=s) for s in range(8)], with_noise(unseen, seed=99)
    for name, method, gamma in (("linearized", "linearized", 1 / 160), ("FFT", "fft", 1 / 16)):
        denoiser = functools.partial(torchpd.TVDenoise, 0.1, method=method)
        paper = Accelerated(gamma=gamma)
        yield [f"TV, {name}", *gains(denoiser, train, {"input": test}, device, paper)]

    bell = torch.signal.windows.gaussian(7, std=1.2, device=device)
    blur = torchpd.operators.Convolution(bell.outer(bell) / bell.sum() ** 2)
    tiles = photos(256, PHOTOS[:4]).to(device).unfold(2, 32, 32).unfold(3, 32, 32).flatten(0, 3)
    batches = [tiles[first::32, None] for first in range(32)]
    *train, test = (
        {"measured": with_noise(blur(clean), 0.02, seed), "operator": blur}
        for seed, clean in enumerate([*batches, unseen[..., 96:160, 96:160]])
    )
    deblurrer = functools.partial(torchpd.TVReconstruct, 0.005, isotropic=True, method="proximal")
    yield ["deblurring, proximal", *gains(deblurrer, train, test, device)]

    *train, test = (
        {k: v.to(device) for k, v in random_qp(20, 16, seed=s).items()} for s in range(17)
    )
    yield ["QP, n=20", *gains(torchpd.QP, train, test, device)]

    sizes = enumerate([8] * 128 + [256])
    sets = (svm_data(40, 60, (count,), related=10, seed=seed) for seed, count in sizes)
    *train, test = ({"features": x.to(device), "labels": y.to(device)} for x, y in sets)
    svm = functools.partial(torchpd.ElasticNetSVM, 0.01, 0.01)
    yield ["SVM, m=40, p=60", *gains(svm, train, test, device)]


def main(device):
    header = ["problem", "relative error", "default steps to match", "the paper's steps to match"]
    print_table(f"{STEPS} learned steps", [*header, "worst problem"], rows(device))
