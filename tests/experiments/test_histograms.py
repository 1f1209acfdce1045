import re
import zipfile

import numpy as np
import pytest
import torch

from experiments.common.errors import InputError
from experiments.common.histograms import load_histograms
from experiments.unmix.data import Mixtures

COUNTS = np.arange(1, 49).reshape(8, 2, 3)
LABELS = np.array([7, 3] * 4)


def saved(tmp_path, **arrays):
    np.savez(tmp_path / "mine.npz", **arrays)
    return str(tmp_path / "mine.npz")


def changed(array, index, value):
    array = array.astype(float)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("histograms", "labels", "shape"),
    [
        (COUNTS, LABELS, (2, 3)),
        (COUNTS.astype(np.uint8)[:, None], LABELS[:, None], (2, 3)),
        (np.asfortranarray(COUNTS).astype(">f4"), LABELS.astype(float), (2, 3)),
        (COUNTS.reshape(8, 6) * 1e-60, LABELS.astype(str), (6,)),
        (COUNTS, LABELS.astype(bytes), (2, 3)),
    ],
)
def test_usual_ways_to_save_give_the_same_histograms(tmp_path, histograms, labels, shape):
    data = load_histograms(saved(tmp_path, histograms=histograms, labels=labels))
    torch.testing.assert_close(data.weights[0], torch.arange(1, 7) / 21)
    assert [data.classes[label] for label in data.labels] == ["7", "3"] * 4
    assert data.shape == shape


@pytest.mark.parametrize(
    ("histograms", "labels", "message"),
    [
        (np.ones(8), LABELS, "'histograms' has shape (8,)"),
        (np.ones((0, 4)), LABELS, "'histograms' has shape (0, 4)"),
        (COUNTS * 1j, LABELS, "complex128"),
        (COUNTS.astype(object), LABELS, "'histograms' cannot be read"),
        (changed(COUNTS, (5, 1, 2), -2), LABELS, "histograms[5, 1, 2] is -2.0"),
        (changed(COUNTS, (4, 0, 1), np.nan), LABELS, "histograms[4, 0, 1] is nan"),
        (changed(COUNTS, 6, 0), LABELS, "histograms[6] is all zeros"),
        (COUNTS, LABELS[:5], "'labels' has shape (5,); expected (8,)"),
        (COUNTS, changed(LABELS, 2, 0.5), "labels[2] is 0.5"),
        (COUNTS, changed(LABELS, 2, 9), "the label '9' is on only 1"),
        (COUNTS, np.zeros(8), "every label is '0'"),
    ],
)
def test_a_wrong_shape_or_value_is_named(tmp_path, histograms, labels, message):
    with pytest.raises(InputError, match=r"mine\.npz: .*" + re.escape(message)):
        load_histograms(saved(tmp_path, histograms=histograms, labels=labels))


def test_a_wrong_key_is_named_beside_those_present(tmp_path):
    with pytest.raises(InputError, match=re.escape("'labels' is missing; the file has ['histograms', 'y']")):
        load_histograms(saved(tmp_path, histograms=COUNTS, y=LABELS))


def test_a_missing_or_foreign_file_is_named(tmp_path):
    path = tmp_path / "mine.npy"
    with pytest.raises(InputError, match="names no file"):
        load_histograms(str(path))
    np.save(path, COUNTS)
    with pytest.raises(InputError, match=r"not a \.npz archive"):
        load_histograms(str(path))


def test_an_array_past_the_limit_is_refused_by_its_header(tmp_path):
    with zipfile.ZipFile(tmp_path / "mine.npz", "w") as archive, archive.open("histograms.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 28, 28)})
    with pytest.raises(InputError, match="1,000,000 histograms of 784 bins are past the limit"):
        load_histograms(str(tmp_path / "mine.npz"))


def test_validation_takes_its_histograms_from_the_training_share():
    plain, tuning = Mixtures(), Mixtures(validate=True)
    assert len(tuning.train) + len(tuning.held_out) == len(plain.train)
    for other in (plain.held_out, tuning.train):
        assert torch.cdist(tuning.held_out.weights, other.weights, p=1).min() > 0


def test_no_digit_image_is_on_both_sides_of_the_split():
    train, held_out = load_histograms(None).split(0.25, seed=0)
    assert len(train) + len(held_out) == 1797
    assert len(held_out) == pytest.approx(1797 / 4, abs=5)
    assert torch.cdist(train.weights, held_out.weights, p=1).min() > 0
    assert held_out.labels.unique().tolist() == list(range(10))
