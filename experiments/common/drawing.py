"""Draws one histogram."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from torch import Tensor


def draw_histogram(axes: Axes, weights: Tensor, shape: Sequence[int], opacity: float = 1) -> None:
    """Draws a line of bins as bars, and a grid as an image, summed over any axes before its last two."""
    weights = weights.detach().float().cpu()
    if len(shape) == 1:
        axes.stairs(weights.numpy(), fill=True, color="0.25", alpha=opacity)
    else:
        axes.imshow(weights.reshape(-1, *shape[-2:]).sum(0).numpy(), cmap="gray_r", vmin=0, alpha=opacity)
    axes.set(xticks=[], yticks=[])
