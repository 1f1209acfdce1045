"""The picture of a scene's links, right and wrong, and of the learned force beside the true one."""

from collections.abc import Callable
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from experiments.track.data import NO_LINK, Scenes, true_force, unit_square

# The force that is drawn as an arrow of length 1.
ARROW_SCALE = 3
RIGHT, WRONG = "tab:blue", "tab:red"
TRUE_ARROWS: dict[str, Any] = {"label": "true", "color": "0.78", "width": 0.017}
LEARNED_ARROWS: dict[str, Any] = {"label": "learned", "color": "black", "width": 0.005}


def draw_tracking(scene: Scenes, guesses: dict[str, Tensor], force: Callable[[Tensor], Tensor]) -> Figure:
    """Draws a panel for each guess at the links of a batch of one scene, and a last one for the forces."""
    figure = Figure(figsize=(3.8 * (len(guesses) + 1), 4.5), dpi=130, layout="constrained")
    panels = figure.subplots(1, len(guesses) + 1)
    for axes, (title, links) in zip(panels, guesses.items()):
        _draw_links(axes, scene, links, title)
    grid = unit_square().to(scene.positions)
    for field, style in [(true_force, TRUE_ARROWS), (force, LEARNED_ARROWS)]:
        arrows = torch.cat([grid, field(grid).detach()], dim=1).cpu().T
        panels[-1].quiver(*arrows, scale_units="xy", scale=ARROW_SCALE, headlength=2.5, headaxislength=2.5, **style)
    panels[-1].set_title("The force, learned without labels\nand drawn over the true one")
    for axes in panels:
        axes.set(aspect="equal", adjustable="datalim", box_aspect=1, xticks=[], yticks=[])
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, columnspacing=1)
    return figure


def _draw_links(axes: Axes, scene: Scenes, links: Tensor, title: str) -> None:
    positions, found = scene.positions[0].cpu(), links[0].cpu()
    ends = positions[1:].take_along_dim(found.clamp(min=0)[..., None], dim=1)
    segments, right = torch.stack([positions[:-1], ends], dim=2), found == scene.links[0].cpu()
    for label, colour, chosen in [("right link", RIGHT, right), ("wrong link", WRONG, ~right)]:
        lines = segments[chosen & (found != NO_LINK)].tolist()
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=1.1, label=label))
    x, y = positions[scene.seen[0].cpu()].T
    axes.scatter(x, y, s=8, color="black", zorder=3, label="detection")
    axes.set_title(f"{title}\n{right[found != NO_LINK].sum()} of {(found != NO_LINK).sum()} links right")
