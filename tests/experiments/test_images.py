import re
import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from experiments.common.errors import InputError
from experiments.common.formats import contents, images
from experiments.common.formats.reading import Reading
from experiments.common.histograms import load_histograms
from experiments.unmix.data import Mixtures

INK = np.array([[0, 50, 100], [150, 200, 255]], dtype=np.uint8)
ORIENTATION = 0x0112
PHOTOMETRIC = 0x0106


def fill(folder, image, suffix=".png", **options):
    for name in ("cat", "dog"):
        (folder / name).mkdir()
        for number in range(4):
            image.save(folder / name / f"{number}{suffix}", **options)
    return str(folder)


def turned():
    exif = Image.Exif()
    exif[ORIENTATION] = 6
    return Image.fromarray(np.rot90(INK)), {"exif": exif}, False


SAME = {
    "grey": (Image.fromarray(INK), {}, False),
    "colour": (Image.fromarray(INK).convert("RGB"), {"suffix": ".BMP"}, False),
    "palette": (Image.fromarray(INK).convert("P"), {"suffix": ".gif"}, False),
    "16 bits": (Image.fromarray(INK.astype(np.uint16) * 200), {}, False),
    "floats": (Image.fromarray(INK.astype(np.float32) / 999), {"suffix": ".tif"}, False),
    "on paper": (Image.fromarray(255 - INK), {}, True),
    "on nothing": (Image.fromarray(np.stack([0 * INK, INK], axis=-1)), {}, True),
    "turned by a camera": turned(),
}


@pytest.mark.parametrize(("image", "options", "invert"), SAME.values(), ids=SAME)
def test_usual_ways_to_save_give_the_same_histograms(tmp_path, image, options, invert):
    data = load_histograms(fill(tmp_path, image, **options), Reading(invert=invert))
    torch.testing.assert_close(data.weights, torch.tensor(INK.ravel() / INK.sum()).float().expand(8, 6))
    assert [data.classes[label] for label in data.labels] == ["cat"] * 4 + ["dog"] * 4
    assert data.shape == (2, 3)


def weights_of(folder, invert=False):
    return load_histograms(folder, Reading(invert=invert)).weights


def assert_each_is(weights, mass):
    torch.testing.assert_close(weights, torch.tensor(mass.ravel() / mass.sum()).float().expand(8, mass.size))


class Encoded:
    """Stands for an image of a kind that Pillow reads but does not write."""

    def __init__(self, content):
        self.content = content

    def save(self, path):
        path.write_bytes(self.content)


def packed(pixels, bits):
    """Each row's samples, with the highest bit first."""
    digits = pixels.reshape(len(pixels), -1, 1).astype(int) >> np.arange(bits)[::-1] & 1
    return [np.packbits(row).tobytes() for row in digits]


def grey_tiff(pixels, bits, zero_is_white=False):
    data = b"".join(packed(pixels, bits)) if bits < 16 else pixels.astype(pixels.dtype.newbyteorder("<")).tobytes()
    height, width = pixels.shape
    tags = {256: width, 257: height, 258: bits, 259: 1, PHOTOMETRIC: int(not zero_is_white), 273: 8, 278: height}
    tags |= {279: len(data), 339: 3 if pixels.dtype.kind == "f" else 1}
    entries = b"".join(struct.pack("<HHII", tag, 3, 1, value) for tag, value in tags.items())
    return Encoded(b"II*\0" + struct.pack(f"<I{len(data)}sH", 8 + len(data), data, len(tags)) + entries + bytes(4))


def png_with_transparent_value(pixels, bits, transparent):
    height, width, channels = pixels.shape
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, bits, 0 if channels == 1 else 2, 0, 0, 0),
        b"tRNS": struct.pack(">H", transparent) * channels,
        b"IDAT": zlib.compress(b"".join(b"\0" + row for row in packed(pixels, bits))),
        b"IEND": b"",
    }
    framed = (struct.pack(">I", len(v)) + k + v + struct.pack(">I", zlib.crc32(k + v)) for k, v in chunks.items())
    return Encoded(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


# How an upright picture is stored under each orientation.
STORED = {
    1: lambda upright: upright,
    2: np.fliplr,
    3: lambda upright: np.rot90(upright, 2),
    4: np.flipud,
    5: np.transpose,
    6: np.rot90,
    7: lambda upright: np.rot90(upright, 2).T,
    8: lambda upright: np.rot90(upright, -1),
}


@pytest.mark.parametrize("orientation", STORED)
@pytest.mark.parametrize(("dtype", "compression"), [(np.uint8, "raw"), (np.uint16, "raw"), (np.uint8, "tiff_lzw")])
def test_a_tiff_is_read_upright(tmp_path, orientation, dtype, compression):
    upright = np.arange(60, dtype=dtype).reshape(10, 6)
    image = Image.fromarray(STORED[orientation](upright))
    data = load_histograms(fill(tmp_path, image, ".tif", tiffinfo={ORIENTATION: orientation}, compression=compression))
    assert data.shape == (10, 6)
    assert_each_is(data.weights, upright)


# From black to white in thirds, which every even depth holds exactly.
THIRDS = np.array([[0, 1, 2], [3, 3, 1]])


def at_depth(thirds, bits):
    return (thirds * (2**bits - 1) // 3).astype(np.uint16)


DEEP = {
    "white zero, 8 bits": (grey_tiff(at_depth(3 - THIRDS, 8), 8, zero_is_white=True), ".tif"),
    "white zero, 16 bits": (grey_tiff(at_depth(3 - THIRDS, 16), 16, zero_is_white=True), ".tif"),
    "white zero, floats": (grey_tiff((1 - THIRDS / 3).astype(np.float32), 32, zero_is_white=True), ".tif"),
    "12 bits": (grey_tiff(at_depth(THIRDS, 12), 12), ".tif"),
    "10 bits in 16": (Image.fromarray(at_depth(THIRDS, 10)), ".tif"),
    "12 bits in 16": (Image.fromarray(at_depth(THIRDS, 12)), ".png"),
    "12 bits in Netpbm": (Encoded(b"P5 3 2 4095\n" + at_depth(THIRDS, 12).astype(">u2").tobytes()), ".pgm"),
    "16 bits": (Image.fromarray(at_depth(THIRDS, 16)), ".png"),
    "24 bits in 32": (Image.fromarray((THIRDS * (2**24 - 1) // 3).astype(np.int32)), ".tif"),
}


@pytest.mark.parametrize("invert", [False, True])
@pytest.mark.parametrize(("image", "suffix"), DEEP.values(), ids=DEEP)
def test_a_deep_image_reads_as_its_twin_of_8_bits(tmp_path, image, suffix, invert):
    assert_each_is(weights_of(fill(tmp_path, image, suffix), invert), 3 - THIRDS if invert else THIRDS)


@pytest.mark.parametrize("invert", [False, True])
@pytest.mark.parametrize(("bits", "channels"), [(2, 1), (4, 1), (8, 1), (16, 1), (8, 3), (16, 3)])
def test_a_transparent_value_has_no_mass_at_any_depth(tmp_path, bits, channels, invert):
    pixels = at_depth(THIRDS, bits)[..., None].repeat(channels, axis=-1)
    # Unlike the thirds, this value of 16 bits has two different bytes.
    transparent = int(pixels[0, 2, 0]) + (bits == 16)
    pixels[0, 2] = transparent
    folder = fill(tmp_path, png_with_transparent_value(pixels, bits, transparent))
    assert_each_is(weights_of(folder, invert), (3 - THIRDS if invert else THIRDS) * (THIRDS != 2))


def test_one_white_holds_for_the_whole_folder_and_the_run_says_which(tmp_path):
    folder = fill(tmp_path, Image.fromarray(at_depth(THIRDS, 12)))
    Image.fromarray(INK.astype(np.uint16)).save(tmp_path / "cat/0.png")
    darkness = 4095 - INK.ravel().astype(float)
    torch.testing.assert_close(weights_of(folder, invert=True)[0], torch.tensor(darkness / darkness.sum()).float())
    assert "White is taken to be 4095" in Mixtures(path=folder, invert=True).describe()


def test_stray_files_are_skipped_and_the_visible_ones_named(tmp_path):
    folder = fill(tmp_path, Image.fromarray(INK))
    for name in (".DS_Store", "README.txt", "cat/._0.png", "dog/Thumbs.db", "__MACOSX/0.png", ".git/HEAD"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("no image")
    data = load_histograms(folder)
    assert (len(data), data.classes) == (8, ("cat", "dog"))
    assert data.left_out.startswith("README.txt, dog/Thumbs.db,")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: Image.new("L", (5, 4), 1).save(path), "7 images are 3x2, but not cat/0.png (5x4)"),
        (lambda path: Image.new("L", (3, 2)).save(path), "cat/0.png is all zeros"),
        (lambda path: Image.new("1", (300, 300)).save(path), "cat/0.png is 300x300, past the limit of 65,536 pixels"),
        (lambda path: path.write_bytes(path.read_bytes()[:45]), "cat/0.png cannot be read as an image"),
        (lambda path: (path.parents[1] / "train/cat").mkdir(parents=True), "'train' has no images directly in it"),
    ],
)
def test_a_wrong_image_is_named(tmp_path, spoil, message):
    folder = fill(tmp_path, Image.fromarray(INK))
    spoil(tmp_path / "cat/0.png")
    with pytest.raises(InputError, match=re.escape(message)):
        load_histograms(folder)


def test_images_need_a_subfolder_for_their_class(tmp_path):
    fill(tmp_path, Image.fromarray(INK))
    with pytest.raises(InputError, match="has no subfolders"):
        load_histograms(str(tmp_path / "cat"))


@pytest.mark.parametrize(("module", "limit"), [(images, "MAX_FILES"), (contents, "MAX_VALUES")])
def test_a_folder_past_a_limit_is_refused_before_its_images_are_read(tmp_path, monkeypatch, module, limit):
    folder = fill(tmp_path, Image.fromarray(INK))
    (tmp_path / "cat/1.png").write_text("no image")
    monkeypatch.setattr(module, limit, 7)
    with pytest.raises(InputError, match="the limit of 7"):
        load_histograms(folder)
