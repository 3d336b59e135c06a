"""The measure of image quality in the examples."""


def psnr(image, clean):
    """In dB, averaged over the images of a batch."""
    errors = (image.detach() - clean).square().flatten(-3 if image.ndim > 2 else -2).mean(-1)
    return -10 * errors.log10().mean().item()
