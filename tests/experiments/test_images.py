import re

import numpy as np
import pytest
import torch
from PIL import Image

from experiments.common.errors import InputError
from experiments.common.formats import contents, images
from experiments.common.formats.reading import Reading
from experiments.common.histograms import load_histograms

INK = np.array([[0, 50, 100], [150, 200, 255]], dtype=np.uint8)
ORIENTATION = 0x0112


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
