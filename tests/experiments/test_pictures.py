import io

import numpy as np
import pytest
from matplotlib.backends.backend_agg import RendererAgg

from experiments.detect.cli import DetectCLI
from experiments.retrieve.cli import RetrieveCLI
from experiments.unmix.cli import UnmixCLI
from tests.experiments.support import tiny_fit

# Two are broken formulas, one is a valid formula, and one looks like an escaped sign.
CLASSES = ["$$", "$$$", "$5 to $9", r"\$"]


@pytest.mark.parametrize(("name", "program"), [("unmix", UnmixCLI), ("retrieve", RetrieveCLI), ("detect", DetectCLI)])
def test_the_names_of_classes_are_drawn_as_they_are_written(name, program, small_npz, tmp_path, monkeypatch):
    with np.load(small_npz) as arrays:
        np.savez(tmp_path / "prices.npz", histograms=arrays["histograms"], labels=np.repeat(CLASSES, 12))
    run = program(tiny_fit(name, tmp_path / "prices.npz", tmp_path, "--data.held_out_examples=6"))
    drawn = []

    def record(renderer, context, x, y, text, font, angle, ismath=False, mtext=None):
        assert not ismath, text
        drawn.append(text.removeprefix("read as "))

    monkeypatch.setattr(RendererAgg, "draw_text", record)
    written = set(CLASSES) | {f"{first} {second}" for first in CLASSES for second in CLASSES}
    for figure in run.model.pictures().values():
        drawn.clear()
        figure.savefig(io.BytesIO())
        names = {text for text in drawn if "$" in text}
        assert names and names <= written
