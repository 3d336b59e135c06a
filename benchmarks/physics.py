"""Five measurements of two photos, as deepinv models them."""

import torch

from examples.sample_data import photos, with_noise

NOISE = 0.02


def tasks(size=128, device="cpu"):
    """By name: the physics, the noisy measurement, the TV weight and the clean photos."""
    from deepinv import physics

    clean = photos(2 * size, ("camera", "astronaut")).to(device)
    clean = torch.nn.functional.avg_pool2d(clean, 2)
    generator, shape = torch.Generator().manual_seed(0), (1, size, size)
    kept = (torch.rand(shape, generator=generator) < 0.3).float()
    columns = torch.rand(size, generator=generator) < 0.27
    columns[size * 46 // 100 : size * 54 // 100] = True
    bell = torch.signal.windows.gaussian(9, std=1.5)
    blur = (bell.outer(bell) / bell.sum() ** 2)[None, None]
    made = {
        "valid blur": (physics.Blur(blur, padding="valid", device=device), 0.003),
        "30% of the pixels": (physics.Inpainting(shape, kept, device=device), 0.01),
        "MRI, a third of the columns": (
            physics.MRI(columns.float().expand(1, 2, size, size), device=device),
            0.01,
        ),
        "2× super-resolution": (physics.Downsampling(shape, "gaussian", 2, device=device), 0.002),
        "CT, 60 angles": (physics.Tomography(60, size, normalize=False, device=device), 1.0),
    }
    found = {}
    for name, (operator, weight) in made.items():
        image = torch.cat([clean, 0 * clean], 1) if name.startswith("MRI") else clean
        measured = operator.A(image)
        level = NOISE * (20 if name.startswith("CT") else 1)  # its sums are that much larger
        found[name] = operator, with_noise(measured, level), weight, image
    return found
