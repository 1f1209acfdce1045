"""Sets unmixers that were trained with different losses side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from experiments.common.assignment import best_order
from experiments.common.drawing import draw_histogram
from experiments.unmix.cli import UnmixCLI
from experiments.unmix.data import Mixtures
from experiments.unmix.reader import Reader
from experiments.unmix.table import CONFIG_FOLDER

CONFIG = CONFIG_FOLDER / "unmix_shifted.yaml"
# Few enough for the first screen of a page.
EXAMPLES_SHOWN = 4


@dataclass(frozen=True)
class Outcome:
    """Predictions for the held-out overlays, with two measures that no loss here minimises.

    Attributes:
        reading_accuracy: The share of held-out overlays with every member read right.
        l1_distance: The mean L1 distance from a held-out member to its prediction. It lies between 0 and 2.
        predicted: ``(examples, set_size, bins)``, in the order of the members.
        steps: The training steps behind them.
        data: The data.
    """

    reading_accuracy: float
    l1_distance: float
    predicted: Tensor
    steps: int
    data: Mixtures


def train(options: Sequence[str], runs: Path) -> Outcome:
    """Runs ``CONFIG`` with further command-line ``options``, in a new folder under ``runs``."""
    run = UnmixCLI(["fit", f"--config={CONFIG}", *options, f"--trainer.default_root_dir={runs}", "--pictures=false"])
    overlays = run.model.receive(run.datamodule.held_out_batch(slice(None))).overlay
    with torch.no_grad():
        predicted = run.model(overlays).exp().float().cpu()
    return _measured(predicted, run.trainer.global_step, run.datamodule, run.model.reader)


def copy_the_overlay(data: Mixtures) -> Outcome:
    """The control: gives the overlay for every member, which is sharp and separates nothing."""
    batch = data.held_out_batch(slice(None))
    return _measured(batch.overlay[:, None].expand_as(batch.weights), 0, data, Reader(data.train))


def _measured(predicted: Tensor, steps: int, data: Mixtures, reader: Reader) -> Outcome:
    batch = data.held_out_batch(slice(None))
    order = best_order(torch.cdist(batch.weights, predicted, p=1))
    predicted = predicted.take_along_dim(order[..., None], dim=-2)
    return Outcome(
        reading_accuracy=reader.reads_all(predicted, batch.labels).double().mean().item(),
        l1_distance=(predicted - batch.weights).abs().sum(dim=-1).mean().item(),
        predicted=predicted,
        steps=steps,
        data=data,
    )


def draw_comparison(models: Mapping[str, Outcome]) -> Figure:
    """Draws the first held-out overlays, one in each row, with what every model predicts for them."""
    data = next(iter(models.values())).data
    batch = data.for_training(data.held_out_batch(slice(EXAMPLES_SHOWN)), np.random.default_rng(data.split_seed))
    groups = {
        "Input\noverlay": batch.overlay[:, None],
        f"Targets in training\nup to {data.shift} px out of place": batch.targets,
        **{f"{name}\n{model.reading_accuracy:.0%} read right": model.predicted for name, model in models.items()},
        "True members\nin place": batch.weights,
    }
    examples, widths = len(batch.weights), [group.shape[1] for group in groups.values()]
    figure = Figure(figsize=(1.05 * sum(widths), 0.5 + 0.95 * examples), layout="constrained")
    parts = figure.subfigures(1, len(groups), width_ratios=widths, wspace=0.06, squeeze=False)[0]
    for part, (title, group) in zip(parts, groups.items()):
        part.suptitle(title, fontsize=10)
        for row, bag in zip(part.subplots(examples, group.shape[1], squeeze=False), group):
            for panel, member in zip(row, bag):
                draw_histogram(panel, member, data.grid)
    return figure
