"""The picture of overlays, their members and the model's slots."""

from matplotlib.figure import Figure
from torch import Tensor

from experiments.common.data import Batch
from experiments.common.drawing import draw_histogram, with_plain_text
from experiments.common.histograms import Histograms

# As many rows as fit on a screen.
EXAMPLES_SHOWN = 6
# Of a slot that the model leaves empty: visible, but not mistaken for a prediction.
FADED = 0.15


def draw_detection(batch: Batch, predicted: Tensor, existence: Tensor, source: Histograms) -> Figure:
    """Draws an example in each row: its overlay, the slots with their probabilities, and its true members."""
    examples, widths = len(predicted), [1, predicted.shape[1], batch.weights.shape[1]]
    figure = Figure(figsize=(0.95 * sum(widths), 0.4 + examples), layout="constrained")
    parts = figure.subfigures(1, len(widths), width_ratios=widths, wspace=0.06, squeeze=False)[0]
    for part, title in zip(parts, ["Overlay", "Slots, with the probability that each exists", "True members"]):
        part.suptitle(title, fontsize=10)
    overlays, slots, members = (part.subplots(examples, width, squeeze=False) for part, width in zip(parts, widths))
    for example, (overlay,) in enumerate(overlays):
        draw_histogram(overlay, batch.overlay[example], source.shape)
        overlay.set_title(f"{batch.present[example].sum()} in all", fontsize=8, pad=2)
        for panel, weights, chance in zip(slots[example], predicted[example], existence[example]):
            opacity = 1 if chance > 0.5 else FADED
            draw_histogram(panel, weights, source.shape, opacity)
            panel.set_title(f"{chance:.2f}", fontsize=8, pad=2)
        for member, panel in enumerate(members[example]):
            if batch.present[example, member]:
                draw_histogram(panel, batch.weights[example, member], source.shape)
                panel.set_title(source.classes[batch.labels[example, member]], fontsize=8, pad=2)
            else:
                panel.set_axis_off()
    return with_plain_text(figure)
