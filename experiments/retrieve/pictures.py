"""The pictures of the retrieval experiment."""

from matplotlib.figure import Figure
from matplotlib.patches import ConnectionPatch
from torch import Tensor

from experiments.common.drawing import draw_histogram, with_plain_text
from experiments.common.histograms import Histograms


def draw_distances(tables: dict[str, Tensor], labels: Tensor, source: Histograms) -> Figure:
    """Draws tables of distances from queries to a gallery, and marks each query's nearest bag.

    Args:
        tables: ``(bags, bags)`` distances by title.
        labels: ``(bags, set_size)``, the classes in each bag.
        source: Gives the names of the classes.
    """
    names = [" ".join(source.classes[label] for label in sorted(bag)) for bag in labels.tolist()]
    figure = Figure(figsize=(5.4 * len(tables), 5), layout="constrained")
    for axes, (title, table) in zip(figure.subplots(1, len(tables), squeeze=False)[0], tables.items()):
        distances = table.detach().cpu().numpy()
        figure.colorbar(axes.imshow(distances, cmap="viridis"), shrink=0.8, label="set distance")
        for query, nearest in enumerate(distances.argmin(axis=-1)):
            axes.plot(nearest, query, "wo" if nearest == query else "rx", markersize=5, markeredgewidth=1.5)
        axes.set_xticks(range(len(names)), names, rotation=90, fontsize=8)
        axes.set_yticks(range(len(names)), names, fontsize=8)
        axes.set(title=title, xlabel="gallery bag", ylabel="query bag")
    figure.suptitle("Each query's nearest bag: a dot if it is right, a cross if it is wrong")
    return with_plain_text(figure)


def draw_matching(bags: Tensor, labels: Tensor, order: Tensor, source: Histograms) -> Figure:
    """Draws two bags, and a line from member ``k`` of the first to member ``order[k]`` of the second.

    Args:
        bags: ``(2, set_size, bins)``.
        labels: ``(2, set_size)``.
        order: ``(set_size,)``.
        source: Gives the grid and the names of the classes.
    """
    figure = Figure(figsize=(1.2 + 1.3 * len(order), 3.8), layout="constrained")
    top, gap, bottom = figure.subplots(3, len(order), squeeze=False, height_ratios=(1, 0.6, 1))
    for member, partner in enumerate(order.tolist()):
        draw_histogram(top[member], bags[0, member], source.shape)
        draw_histogram(bottom[member], bags[1, member], source.shape)
        top[member].set_title(source.classes[labels[0, member]])
        bottom[member].set_xlabel(source.classes[labels[1, member]], fontsize="large")
        gap[member].set_axis_off()
        line = ConnectionPatch((0.5, 0), (0.5, 1), top[member].transAxes, bottom[partner].transAxes)
        line.set(color="tab:blue", linewidth=2)
        figure.add_artist(line)
    top[0].set_ylabel("query bag")
    bottom[0].set_ylabel("alike bag")
    figure.suptitle("The matching under the learned cost")
    return with_plain_text(figure)
