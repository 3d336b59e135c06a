import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from cases import CASES
from references import close, randn
from torch import distributed, nn

import torchpd


def test_one_layer_from_several_threads(two_threads):
    layer, images = torchpd.TVDenoise(0.1, isotropic=True), torch.rand(8, 2, 120, 120)

    def step(image):
        x = layer(image.requires_grad_())
        return (
            x,
            torch.autograd.grad(x.square().sum(), image)[0],
            CASES["qp"](image[0, :9, :12].detach()),
        )

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(step, images))
    for found, image in zip(together, images, strict=True):
        for one, other in zip(found, step(image), strict=True):
            close(one, other, 1e-6)


class Denoised(torch.utils.data.Dataset):
    def __init__(self):
        self.images, self.layer = torch.rand(2, 2, 150, 150, device="cpu"), torchpd.TVDenoise(0.1)

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return self.layer(self.images[index])


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("start", ["spawn"] if sys.platform == "win32" else ["fork", "spawn"])
@pytest.mark.slow(keep_every=2)
def test_data_loader_workers_after_the_parent_used_the_layer(two_threads, start):
    dataset = Denoised()
    expected = dataset.layer(dataset.images)
    loader = torch.utils.data.DataLoader(
        dataset, num_workers=1, multiprocessing_context=start, timeout=120
    )
    close(torch.cat(list(loader)), expected, 1e-6)


def test_plain_threads_where_openmp_is_out_of_reach(two_threads, monkeypatch):
    images = torch.rand(4, 150, 150)
    expected = torchpd.TVDenoise(0.1)(images)
    monkeypatch.setattr("torchpd._jit.threads._openmp", lambda: None)
    close(torchpd.TVDenoise(0.1)(images), expected, 0)


class WeightMap(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(1)
        self.predict, self.tv = (
            nn.Conv2d(1, 1, 3, padding=1),
            torchpd.TVDenoise(0.1, learn_weight=True),
        )

    def forward(self, image):
        return self.tv(image, self.tv.weight * self.predict(image).sigmoid())


def rank_main(rank, folder, images):
    distributed.init_process_group("gloo", f"file://{folder}/rendezvous", rank=rank, world_size=2)
    net = nn.parallel.DistributedDataParallel(WeightMap().double())
    net(images.chunk(2)[rank]).square().mean().backward()
    torch.save([parameter.grad for parameter in net.parameters()], folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.skipif(sys.platform == "win32", reason="names the loopback interface")
@pytest.mark.slow
def test_two_ranks_get_the_gradients_of_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    images, net = randn(4, 1, 8, 8), WeightMap().double()
    torch.multiprocessing.spawn(rank_main, (tmp_path, images.cpu()), nprocs=2)
    net(images).square().mean().backward()
    for rank in range(2):
        for grad, parameter in zip(
            torch.load(tmp_path / f"{rank}.pt"), net.parameters(), strict=True
        ):
            close(grad, parameter.grad, 1e-7)
