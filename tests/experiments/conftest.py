import os

import numpy as np
import pytest
import torch


@pytest.fixture(autouse=True)
def _undo_global_seeding():
    environment = dict(os.environ)
    with torch.random.fork_rng():
        yield
    os.environ.clear()
    os.environ.update(environment)


@pytest.fixture(scope="session")
def small_npz(tmp_path_factory):
    """Noisy bumps in four corners of a 2x3 grid: so few bins that every run is quick."""
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(4), 12)
    histograms = rng.uniform(0.1, 1, (48, 6))
    histograms[np.arange(48), np.array([0, 2, 3, 5])[labels]] += 1.5
    path = tmp_path_factory.mktemp("data") / "small.npz"
    np.savez(path, histograms=histograms.reshape(48, 2, 3), labels=np.array(["nw", "ne", "sw", "se"])[labels])
    return path
