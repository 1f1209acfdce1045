"""Draws every timed row of a run."""

from pathlib import Path

from matplotlib.figure import Figure

from experiments.benchmarks import released
from experiments.benchmarks.tables import Row, Table, times

OURS_COLOUR, PEER_COLOUR = "#0072b2", "#e69f00"  # Distinct under colour blindness.
WIDTH, ROW_HEIGHT, MARGIN = 9, 0.24, 1.2  # Inches, at which the labels do not touch.


def draw(tables: list[Table], path: Path) -> None:
    """Plots times on a log axis: the rows that have a peer, or else every row that has a time."""
    is_shown = _has_a_peer if any(_has_a_peer(row) for table in tables for row in table.rows) else _has_a_time
    groups = [(table.title, rows) for table in tables if (rows := list(filter(is_shown, table.rows)))]
    if not groups:
        return
    count = sum(len(rows) + 1 for _, rows in groups)
    figure = Figure(figsize=(WIDTH, MARGIN + ROW_HEIGHT * count), layout="constrained")
    axes = figure.subplots()
    labels: list[str] = []
    for title, rows in groups:
        labels.append(title)
        for row in rows:
            y, seconds = len(labels), row.data["seconds"]
            labels.append(row.name.replace("`", ""))
            axes.plot(seconds, y, "o", color=OURS_COLOUR, label="torch_tot", zorder=3)
            if _has_a_peer(row):
                peer = row.data["peer_seconds"]
                axes.plot([seconds, peer], [y, y], color="lightgrey")
                axes.plot(peer, y, "s", color=PEER_COLOUR, label="fastest accurate peer")
                text = times(row.data["speedup"])
                axes.annotate(text, (max(seconds, peer), y), (7, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(count), labels)
    for tick in axes.get_yticklabels():
        tick.set_fontweight("bold" if tick.get_text() in dict(groups) else "normal")
    axes.set(xscale="log", xlabel="seconds", xmargin=0.15, ylim=(count, -1))
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", alpha=0.3)
    legend = {label: handle for handle, label in zip(*axes.get_legend_handles_labels())}
    figure.legend(legend.values(), legend.keys(), loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=130)


def _has_a_time(row: Row) -> bool:
    return "seconds" in row.data


def _has_a_peer(row: Row) -> bool:
    """An earlier release is none."""
    return "speedup" in row.data and released.VERSION not in row.cells.get("Peer's setting", released.VERSION)
