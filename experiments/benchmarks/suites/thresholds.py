"""The sizes at which torch_tot changes its method, and the time on either side of each."""

import sys
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

import torch_tot as tot
from experiments.benchmarks import timing
from experiments.benchmarks.tables import Row, Table, duration, times

LARGEST_JUMP = 2.0
SAMPLE_SECONDS = 0.3  # The two sizes take turns for this long, and each counts with its quickest call.

Call = Callable[[], object]


class Step(NamedTuple):
    """`make(size)` gives a call. The library serves `last` in one way and `last + 1` in another."""

    name: str
    make: Callable[[int], Call]
    last: int
    backend: Literal["auto", "torch"] = "auto"


def _random(*shape: int) -> Tensor:
    """Returns uniform numbers. Those of a slightly larger shape are different, but of the same kind."""
    return torch.rand(shape, generator=torch.Generator().manual_seed(0))


def _solving(cost: Callable[[], Any], leaf: Tensor, axes: int, eps: float, output: str = "value") -> Call:
    leaf.requires_grad_()
    return lambda: torch.autograd.grad(getattr(tot.solve(cost(), [None] * axes, eps=eps), output).sum(), leaf)


def _points(size: int, dim: int, eps: float, batch: int = 1, output: str = "value") -> Call:
    # The mean cost is the same in every dimension.
    clouds = _random(2, batch, size, dim) * (2 / dim) ** 0.5
    return _solving(lambda: tot.Points(*clouds), clouds, 2, eps, output)


def _matrices(size: int, eps: float, batch: int = 1) -> Call:
    costs = torch.cdist(*_random(2, batch, size, 2)).square()
    return _solving(lambda: costs, costs, 2, eps)


def _wide_matrix(rows: int, columns: int = 4000) -> Call:
    cost = _random(rows, columns)
    return _solving(lambda: cost, cost, 2, 0.05)


def _shared_matrix(size: int, batch: int = 64) -> Call:
    cost, weights = torch.cdist(*_random(2, size, 2)).square(), _random(2, batch, size).softmax(-1).unbind()
    return lambda: tot.solve(cost, weights, eps=0.05)


def _graph(
    graph: Literal["complete", "chain", "cycle", "star"], sizes: list[int], dim: int = 2, eps: float = 0.1
) -> Call:
    points = _random(sum(sizes), dim) * (2 / dim) ** 0.5
    return _solving(lambda: tot.pairwise_cost(points.split(sizes), graph), points, len(sizes), eps)


def _histograms(cells: int, count: int) -> Tensor:
    return _random(count, cells).mul(3).softmax(-1).requires_grad_()


def _grid(*shape: int, output: str = "value") -> Call:
    grid = tot.Grid(shape, spacing=1 / max(shape))
    weights = _histograms(torch.Size(shape).numel(), 2)
    return lambda: torch.autograd.grad(getattr(tot.solve(grid, weights.unbind(), eps=0.01), output), weights)


def _barycenter(side: int) -> Call:
    weights = _histograms(side**2, 3)
    return lambda: torch.autograd.grad(tot.barycenter(weights, tot.Grid((side, side)), eps=4.0).square().sum(), weights)


STEPS = [
    Step("Points in {} dimensions, 1,000 of them", lambda dim: _points(1000, dim, 0.02), 4),
    Step("{} points in 256-D: the workspace is kept for reuse", lambda n: _points(n, 256, 0.02), 1325),
    Step("{} points in 256-D", lambda n: _points(n, 256, 0.02), 4096),
    Step("{} points in 32-D: the kernel is stored whole", lambda n: _points(n, 32, 0.05), 8192),
    Step("{} points in a plane: the kernel is stored whole", lambda n: _points(n, 2, 0.05), 8192),
    Step("{} points in a plane: tiles are skipped", lambda n: _points(n, 2, 0.05), 11_585),
    Step("{} points in 32-D: the matrix is written out", lambda n: _points(n, 32, 0.05), 8192, "torch"),
    Step("{} pairs of 1,024 points", lambda batch: _points(1024, 3, 0.1, batch), 16, "torch"),
    Step("{} pairs of 1,024 points: the batch goes in parts", lambda batch: _points(1024, 3, 0.1, batch), 64, "torch"),
    Step("The transport cost of {} points", lambda n: _points(n, 2, 0.1, output="transport_cost"), 4096),
    Step("A matrix of {}: Newton's system is factored", lambda n: _matrices(n, 3e-4), 2048),
    Step("A matrix of {}: the workspace is kept for reuse", lambda n: _matrices(n, 0.05), 2048),
    Step("A matrix of {} x 4,000: it is read down its columns", _wide_matrix, 127),
    Step("A matrix of {} for 64 problems: its kernel is shared", _shared_matrix, 1024),
    Step("{} matrices of 32: the batch goes in parts", lambda batch: _matrices(32, 0.1, batch), 2**14, "torch"),
    Step("Three clouds of {} in 16-D: distances by differences", lambda n: _graph("complete", [n] * 3, 16), 18),
    Step("Three clouds of {} in a plane: distances by differences", lambda n: _graph("complete", [n] * 3), 295),
    Step("Three clouds of {}: pair marginals are stored", lambda n: _graph("complete", [n] * 3), 1448),
    Step("Clouds of {}, 32 and 32: sums in float32", lambda n: _graph("complete", [n, 32, 32]), 4096),
    Step("A cycle of {} clouds of 64: sums in float32", lambda count: _graph("cycle", [64] * count), 24),
    Step("A chain of three clouds of {} in 32-D: edges go in parts", lambda n: _graph("chain", [n] * 3, 32), 2896),
    Step("A grid of {0} x {0}: it is solved as a matrix", lambda n: _grid(n, n), 14),
    Step("The transport cost on {0} x {0}: the plan is built", lambda n: _grid(n, n, output="transport_cost"), 22),
    Step("A grid of {} x 8: its axes are written out", lambda n: _grid(n, 8), 512),
    Step("A line of {} cells: sums in float32", _grid, 1024),
    Step("A line of {} cells: its kernel is a matrix", _grid, 2048, "torch"),
    Step("A barycentre on {0} x {0}: the grid is a matrix", _barycenter, 10),
    Step("A barycentre on {0} x {0}: its system is factored", _barycenter, 22),
]


def thresholds(peers: bool) -> Table:
    """The jump in time across each size at which the method changes."""
    rows = [_row(step) for step in STEPS]
    worst = max(rows, key=lambda row: row.data["jump"])
    largest = Row(f"The largest: {worst.name}", {"Jump": worst.cells["Jump"]}, worst.target, worst.met, worst.data)
    note = (
        "Each row gives the last size that the library serves in one way, and sets its time beside that of the next "
        "size. Most calls take a value and its gradient, in float32. A jump under 1x means that the larger is quicker."
    )
    return Table("Across the thresholds", note, [*rows, largest])


def _row(step: Step) -> Row:
    name = step.name.format(f"{step.last:,}") + (", in PyTorch" if step.backend == "torch" else "")
    print(f"  {name}", file=sys.stderr, flush=True)
    with tot.backend(step.backend):
        below, above = _quickest([step.make(size) for size in (step.last, step.last + 1)])
    cells = {"Time": duration(below), "One more": duration(above), "Jump": times(above / below)}
    data = {"below_seconds": below, "above_seconds": above, "jump": above / below}
    return Row(name, cells, f"≤ {times(LARGEST_JUMP)}", above / below <= LARGEST_JUMP, data)


def _quickest(calls: list[Call]) -> list[float]:
    """Returns the least time of each, over at least two rounds, since the first may load compiled code."""
    rounds: list[list[float]] = []
    while len(rounds) < 2 or sum(map(sum, rounds[1:])) < SAMPLE_SECONDS:
        rounds.append([timing.timed(call)[1] for call in calls])
    return [min(samples) for samples in zip(*rounds)]
