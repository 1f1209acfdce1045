"""What the pictures share: a histogram, and text that is shown as it is written."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from torch import Tensor


def draw_histogram(axes: Axes, weights: Tensor, shape: Sequence[int], opacity: float = 1) -> None:
    """Draws a line of bins as bars, and a grid as an image, summed over any axes before its last two."""
    weights = weights.detach().float().cpu()
    if len(shape) == 1:
        axes.stairs(weights.numpy(), fill=True, color="0.25", alpha=opacity)
    else:
        axes.imshow(weights.reshape(-1, *shape[-2:]).sum(0).numpy(), cmap="gray_r", vmin=0, alpha=opacity)
    axes.set(xticks=[], yticks=[])


def with_plain_text(figure: Figure) -> Figure:
    """Returns a finished figure whose text is never read as a formula, since users name their classes freely."""
    for text in figure.findobj(Text):
        text.set_parse_math(False)
        text.set_usetex(False)
    return figure
