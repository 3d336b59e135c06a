import sys
from pathlib import Path

import numpy as np
import pytest
import skimage.io
from PIL import Image

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import demo  # noqa: E402

pytestmark = pytest.mark.cpu_only
COLOURS = np.kron([[[255, 0, 0], [0, 255, 0], [0, 0, 255]]], np.ones((16, 16, 1))).astype(np.uint8)
RAMP = np.tile(np.linspace(0, 1, 48), (16, 1))
TINTED = RAMP[..., None] * [1, 0.5, 0.8]


def rotated_jpeg(path):
    exif = Image.Exif()
    exif[274] = 6  # to be turned clockwise
    Image.fromarray(np.rot90(COLOURS)).save(path, exif=exif, quality=100, subsampling=0)


def transparent(path):
    Image.fromarray(np.dstack([COLOURS, np.zeros((16, 48), np.uint8)])).save(path)


PHOTOS = {
    "grey.png": (
        lambda p: Image.fromarray((255 * RAMP).round().astype(np.uint8)).save(p),
        RAMP[..., None],
        0.003,
    ),
    "grey.jpg": (
        lambda p: Image.fromarray((255 * RAMP).round().astype(np.uint8)).save(p),
        RAMP[..., None],
        0.03,
    ),
    "deep.png": (
        lambda p: Image.fromarray((65535 * RAMP).round().astype(np.uint16)).save(p),
        RAMP[..., None],
        1e-5,
    ),
    "twelve_bits.tif": (
        Image.fromarray((4095 * RAMP).round().astype(np.uint16)).save,
        RAMP[..., None],
        2e-4,
    ),
    "twelve_bits_rgb.tif": (
        lambda p: skimage.io.imsave(p, (4095 * TINTED).round().astype(np.uint16)),
        TINTED,
        2e-4,
    ),
    "float.tif": (Image.fromarray(RAMP.astype(np.float32)).save, RAMP[..., None], 1e-7),
    "rgb.bmp": (Image.fromarray(COLOURS).save, COLOURS / 255, 0),
    "rgb.webp": (lambda p: Image.fromarray(COLOURS).save(p, lossless=True), COLOURS / 255, 0),
    "rgb.png": (Image.fromarray(COLOURS).save, COLOURS / 255, 0),
    "palette.png": (Image.fromarray(COLOURS).quantize(4).save, COLOURS / 255, 0),
    "palette.gif": (Image.fromarray(COLOURS).quantize(4).save, COLOURS / 255, 0),
    "palette_alpha.png": (
        lambda p: Image.new("P", (48, 16)).save(p, transparency=0),
        np.ones((16, 48, 1)),
        0,
    ),
    "alpha.png": (transparent, np.ones((16, 48, 1)), 0),
    "grey_alpha.png": (Image.new("LA", (48, 16), (0, 51)).save, np.full((16, 48, 1), 0.8), 1e-6),
    "cmyk.jpg": (Image.fromarray(COLOURS).convert("CMYK").save, COLOURS / 255, 0.03),
    "rotated.jpg": (rotated_jpeg, COLOURS / 255, 0.02),
}


@pytest.mark.parametrize("name", PHOTOS)
def test_photos_as_people_have_them(name, tmp_path, capsys):
    write, expected, tolerance = PHOTOS[name]
    write(tmp_path / name)
    np.testing.assert_allclose(
        demo.load(tmp_path / name).permute(1, 2, 0), expected, atol=tolerance
    )
    demo.main([str(tmp_path / name), "--out", str(tmp_path / "new" / "out.png")])
    words = capsys.readouterr().out.split()
    assert float(words[4]) > float(words[1]) + 5
    assert Image.open(tmp_path / "new" / "out.png").size == (96, 16)


@pytest.mark.parametrize("content", [None, b"", b"not an image", "truncated"])
def test_a_missing_or_broken_file_gets_one_line(content, tmp_path):
    path = tmp_path / "photo.png"
    if content == "truncated":
        Image.fromarray(COLOURS).save(path)
        content = path.read_bytes()[:60]
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(SystemExit, match=r"^cannot read .*photo.png: [^\n]+$"):
        demo.main([str(path)])


def test_it_never_overwrites_its_input(tmp_path):
    path, link = tmp_path / "photo.png", tmp_path / "link.png"
    Image.fromarray(COLOURS).save(path)
    link.symlink_to(path)
    before = path.read_bytes()
    with pytest.raises(SystemExit, match="is the input"):
        demo.main([str(path), "--out", str(link)])
    assert path.read_bytes() == before
