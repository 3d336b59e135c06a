"""Photos and random problems for the examples, benchmarks and tests."""

import skimage.color
import skimage.data
import torch

PHOTOS = ("camera", "brick", "moon", "grass", "chelsea", "rocket", "astronaut", "coins")


def _samplers(seed):
    """Normal and uniform float64 draws that are the same on every default device."""
    options = {
        "dtype": torch.float64,
        "device": "cpu",
        "generator": torch.Generator().manual_seed(seed),
    }
    return [
        lambda *shape, draw=draw: draw(shape, **options).to(torch.get_default_device())
        for draw in (torch.randn, torch.rand)
    ]


def photos(size=256, names=PHOTOS):
    """Grey centre crops in [0, 1], of shape (photos, 1, size, size)."""
    crops = []
    for name in names:
        image = getattr(skimage.data, name)()
        image = skimage.color.rgb2gray(image) if image.ndim == 3 else image / 255
        top, left = ((extent - size) // 2 for extent in image.shape)
        crops.append(torch.tensor(image[top : top + size, left : left + size], dtype=torch.float32))
    return torch.stack(crops).unsqueeze(1)


def with_noise(clean, level=0.1, seed=0):
    return clean + level * _samplers(seed)[0](*clean.shape).to(clean)


def random_qp(n, batch, shared=True, seed=0):
    """Q = RR'/n + 0.1·I, n/5 equalities and n inequalities, feasible with slacks in [0, 1]."""
    normal, uniform = _samplers(seed)
    lead = () if shared else (batch,)
    R, A, G = (normal(*lead, rows, n) for rows in (n, n // 5, n))
    c, inside = (normal(batch, n) for _ in range(2))
    b, h = ((matrix @ inside.unsqueeze(-1)).squeeze(-1) for matrix in (A, G))
    Q = R @ R.mT / n + 0.1 * torch.eye(n, dtype=torch.float64)
    return {"Q": Q, "c": c, "A": A, "b": b, "G": G, "h": h + uniform(batch, n)}


def svm_data(m=100, p=500, batch=(), related=50, rho=0.5, seed=0):
    """The two Gaussian classes of the paper's section 3.3."""
    normal, uniform = _samplers(seed)
    labels = torch.where(torch.arange(m) < m // 2, 1.0, -1.0).double()
    features = normal(*batch, m, p)
    common = normal(*batch, m, 1)
    features[..., :related] = rho**0.5 * (features[..., :related] + common) + labels[:, None]
    return features, labels.expand(*batch, m)


def nonnegative_qp(hard, m=50, n=1000, seed=0):
    """The paper's problem (110): singular Q, A = [B, I] and x ≥ 0. B is uniform if `hard`."""
    normal, uniform = _samplers(seed)
    H = normal(n, n - n // 10)
    B = (uniform if hard else normal)(m, n - m)
    A = torch.cat([B, torch.eye(m, dtype=torch.float64)], 1)
    return {"Q": H @ H.T, "c": normal(n), "A": A, "b": uniform(m)}
