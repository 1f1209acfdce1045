"""The picture of overlays, predictions and matched targets."""

from matplotlib.figure import Figure
from torch import Tensor

from experiments.common.drawing import draw_histogram, with_plain_text
from experiments.common.histograms import Histograms

# As many columns as stay legible at the width of a page.
EXAMPLES_SHOWN = 10


def draw_unmixing(predicted: Tensor, read: Tensor, targets: Tensor, labels: Tensor, source: Histograms) -> Figure:
    """Draws an example in each column: its overlay, then each prediction above the target matched to it.

    Args:
        predicted: ``(examples, set_size, bins)``.
        read: ``(examples, set_size)``, the classes read in the predictions.
        targets: Like ``predicted``, and in its order.
        labels: The targets' classes.
        source: Gives the grid and the names of the classes.
    """
    examples, set_size, _ = predicted.shape
    rows = 1 + 2 * set_size
    figure = Figure(figsize=(1.2 + 0.85 * examples, 1.05 * rows), layout="constrained")
    panels = figure.subplots(rows, examples, squeeze=False)
    for example, column in enumerate(panels.T):
        draw_histogram(column[0], targets[example].mean(dim=0), source.shape)
        for member in range(set_size):
            above, below = column[1 + 2 * member : 3 + 2 * member]
            seen, true = (source.classes[classes[example, member]] for classes in (read, labels))
            draw_histogram(above, predicted[example, member], source.shape)
            above.set_title(f"read as {seen}", fontsize=8, pad=2, color="black" if seen == true else "tab:red")
            draw_histogram(below, targets[example, member], source.shape)
            below.set_title(true, fontsize=8, pad=2)
    names = ["overlay", *(name for k in range(1, set_size + 1) for name in (f"prediction {k}", "its target"))]
    for panel, name in zip(panels[:, 0], names):
        panel.set_ylabel(name, rotation=0, ha="right", va="center")
    return with_plain_text(figure)
