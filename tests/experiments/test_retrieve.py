import numpy as np
import pytest
import torch

import torch_tot as tot
from experiments.common.data import Batch
from experiments.common.errors import InputError
from experiments.retrieve.baselines import baselines
from experiments.retrieve.cli import RetrieveCLI
from experiments.retrieve.data import Searches
from experiments.retrieve.model import Retriever, nearest_is_right
from tests.experiments.support import tiny_fit


def test_each_query_has_one_alike_bag_made_of_other_images():
    data = Searches(set_size=3, held_out_gallery=220)
    queries, gallery = data.draw(data.held_out, 1, np.random.default_rng(0))[0]
    assert not set(queries.flat) & set(gallery.flat)
    first, second = data.held_out.labels[queries], data.held_out.labels[gallery]
    alike = (first.sort().values[:, None] == second.sort().values[None]).all(dim=-1)
    assert torch.equal(alike, torch.eye(220, dtype=torch.bool))
    assert not torch.equal(first, second)


def test_baselines_on_point_masses():
    points = torch.eye(6, dtype=torch.float64)
    distances = baselines(tot.Grid((6,)), eps=0.01, tol=1e-6)
    expected = {"pixel": 1 + 4, "max": 4, "ordered": 9 + 16, "pooled": (1 + 4) / 2, "l2": 2 * 2**0.5}
    found = {name: distance(points[[0, 5]], points[[3, 1]]).item() for name, distance in distances.items()}
    assert found == pytest.approx(expected, abs=1e-3)


def test_a_query_is_a_row():
    assert nearest_is_right(torch.tensor([[1.0, 2.0], [0.0, 3.0]])).tolist() == [True, False]


def test_the_learned_cost_starts_as_the_pixel_cost():
    model = Retriever([2, 3], extra_dimensions=0)
    assert model.ground_cost()[0].tolist() == [0, 1, 4, 1, 2, 5]


def test_a_grid_too_large_for_a_learned_cost_is_refused():
    with pytest.raises(InputError, match="between 65,536 bins"):
        Retriever([256, 256])


def test_a_run_lowers_the_loss_and_writes_its_pictures(small_npz, tmp_path):
    options = ["--data.steps_per_epoch=30", "--model.learning_rate=0.1", "--pictures=true"]
    run = RetrieveCLI(tiny_fit("retrieve", small_npz, tmp_path, *options))
    folder = tmp_path / "version_0"
    assert run.results.keys() == {"learned", "pixel", "max", "ordered", "pooled", "l2"}
    for picture in ("distances.png", "matching.png"):
        assert (folder / picture).read_bytes().startswith(b"\x89PNG")

    trained = Retriever.load_from_checkpoint(folder / "checkpoints/last.ckpt", weights_only=True)
    data = run.datamodule
    searches = Batch.of(data.train, data.draw(data.train, 50, np.random.default_rng(1)))
    assert trained.loss(searches) < 0.9 * Retriever([2, 3]).loss(searches)
    assert trained.log_eps != 0
