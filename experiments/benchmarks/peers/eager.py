"""Sinkhorn's algorithm in a few lines of PyTorch, as a researcher who knows it well writes it between embeddings.

Each solver works on scalings, stops on its own measure of the marginal error, and takes its gradient from the plan by
the envelope theorem. None of them guards against underflow or cancellation.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

MOST_SWEEPS = 1000
TILE_ENTRIES = 2**21  # Enough rows for a fast product, in a tile that stays in cache between its passes.


class Solved(NamedTuple):
    """The value, its gradient in each cloud, and the potentials of the plan relative to uniform weights."""

    value: Tensor
    gradients: Sequence[Tensor]
    potentials: Sequence[Tensor]


def squared_distances(x: Tensor, y: Tensor) -> Tensor:
    """Returns those between clouds `(batch, n, dim)`, by one matrix product."""
    return torch.baddbmm(x.square().sum(-1)[..., None] + y.square().sum(-1)[:, None], x, y.mT, alpha=-2)


def on_a_matrix(x: Tensor, y: Tensor, eps: float, threshold: float) -> Solved:
    """Solves a batch of pairs of clouds on their stored kernels."""
    cost, (_, n, _), m = squared_distances(x, y), x.shape, y.shape[1]
    with torch.no_grad():
        kernel = (cost / -eps).exp_()
        v = x.new_full((len(x), 1, m), 1 / m)
        for _ in range(MOST_SWEEPS):
            u = 1 / (n * (v @ kernel.mT))
            sums = u @ kernel
            if (v * sums - 1 / m).abs().sum(-1).max() <= threshold:
                break
            v = 1 / (m * sums)
        plan = kernel.mul_(u.mT).mul_(v)
    return _solved([(n * u[:, 0]).log(), (m * v[:, 0]).log()], eps, torch.autograd.grad(cost, (x, y), plan))


@torch.no_grad()
def by_tiles(x: Tensor, y: Tensor, eps: float, threshold: float) -> Solved:
    """Solves one pair `(1, n, dim)` in linear memory. A sweep builds each tile once, and uses it for both sides."""
    x, y, n, m = x[0], y[0], x.shape[1], y.shape[1]
    rows, columns = -x.square().sum(1) / eps, -y.square().sum(1) / eps

    def tiles() -> Iterator[tuple[slice, Tensor]]:
        for start in range(0, n, step := max(TILE_ENTRIES // m, 1)):
            part = slice(start, start + step)
            yield part, torch.addmm(columns, x[part], y.T, alpha=2 / eps).exp_()

    # The rows' norms are part of their scalings.
    u, v = x.new_empty(n), x.new_full((m,), 1 / m)
    for _ in range(MOST_SWEEPS):
        sums = torch.zeros_like(v)
        for part, kernel in tiles():
            u[part] = 1 / (n * (kernel @ v))
            sums.addmv_(kernel.T, u[part])
        if (v * sums - 1 / m).abs().sum() <= threshold:
            break
        v = 1 / (m * sums)
    in_x, in_y, scaled = 2 * x / n, 2 * y * (v * sums)[:, None], y * v[:, None]
    for part, kernel in tiles():
        in_x[part] -= 2 * u[part, None] * (kernel @ scaled)
        in_y -= 2 * v[:, None] * (kernel.T @ (x[part] * u[part, None]))
    return _solved([((n * u).log() - rows)[None], (m * v).log()[None]], eps, [in_x[None], in_y[None]])


def on_views(views: Sequence[Tensor], eps: float, threshold: float) -> Solved:
    """Solves the complete graph on three or four clouds `(1, n, dim)`.

    One matrix product sums out an axis. That leaves the joint marginal of all the others, which are then fitted to it.
    """
    count, n = len(views), views[0].shape[1]
    costs = {(a, b): squared_distances(views[a], views[b])[0] for a, b in itertools.combinations(range(count), 2)}
    with torch.no_grad():
        # Every tuple pays one entry of each factor, so the mean of each can be left out of its kernel.
        means = {edge: cost.mean() for edge, cost in costs.items()}
        kernels = {edge: (means[edge] - cost).div_(eps).exp_() for edge, cost in costs.items()}
        kernels |= {(b, a): kernel.T for (a, b), kernel in kernels.items()}
        scalings = [views[0].new_full((n,), 1 / n) for _ in views]
        for step in range(MOST_SWEEPS):
            left_out = step % count
            others, joint = _without(left_out, kernels, scalings)
            errors = [(_marginal(joint, others, scalings, [axis]) - 1 / n).abs().sum() for axis in others]
            # The axis that is left out was fitted last, and nothing has moved since.
            if step and sum(errors) <= threshold:
                break
            for axis in sorted(others, key=lambda axis: axis == (step + 1) % count):
                scalings[axis] /= n * _marginal(joint, others, scalings, [axis])
        plans: dict[tuple[int, int], Tensor] = {}
        for axis in (left_out, *others[:2]):
            rest, joint = (others, joint) if axis == left_out else _without(axis, kernels, scalings)
            plans |= {e: _marginal(joint, rest, scalings, e) for e in itertools.combinations(rest, 2) if e not in plans}
    gradients = torch.autograd.grad([costs[edge] for edge in plans], views, list(plans.values()))
    level = sum(means.values()) / (count * eps)
    return _solved([(n * scaling).log()[None] + level for scaling in scalings], eps, gradients)


@torch.no_grad()
def error_of_views(views: Sequence[Tensor], eps: float, *potentials: Tensor) -> float:
    """Returns the marginal error of the plan of these potentials, in float64."""
    points, n = [view.double() for view in views], views[0].shape[1]
    edges = itertools.permutations(range(len(views)), 2)
    kernels = {(a, b): (squared_distances(points[a], points[b])[0] / -eps).exp() for a, b in edges}
    scalings = [(potential[0].double() / eps).exp() / n for potential in potentials]
    marginals: dict[int, Tensor] = {}
    for left_out in (0, 1):
        others, joint = _without(left_out, kernels, scalings)
        marginals |= {axis: _marginal(joint, others, scalings, [axis]) for axis in others}
    return float(sum((marginal - 1 / n).abs().sum() for marginal in marginals.values()))


def _without(axis: int, kernels: dict[tuple[int, int], Tensor], scalings: list[Tensor]) -> tuple[list[int], Tensor]:
    """Returns the other axes, and the kernel's sum over this one against its scalings."""
    *first, last = others = [other for other in range(len(scalings)) if other != axis]
    right = kernels[axis, last] * scalings[axis][:, None]
    if len(first) == 1:
        return others, (kernels[first[0], axis] @ right).mul_(kernels[first[0], last])
    a, b = first
    joint = (kernels[a, axis].contiguous()[:, None] * kernels[b, axis].contiguous()) @ right
    return others, joint.mul_(kernels[a, last][:, None]).mul_(kernels[b, last]).mul_(kernels[a, b][..., None])


def _marginal(joint: Tensor, axes: list[int], scalings: list[Tensor], kept: Sequence[int]) -> Tensor:
    """Returns the plan's marginal on one or two of the `axes` of `joint`."""
    for place, axis in reversed(list(enumerate(axes))):
        if axis not in kept and place == joint.ndim - 1:
            joint = joint @ scalings[axis]
        elif axis not in kept:
            shape = joint.shape[:place] + joint.shape[place + 1 :]
            joint = (scalings[axis] @ joint.view(math.prod(joint.shape[:place]), len(scalings[axis]), -1)).view(shape)
    return joint * scalings[kept[0]] if len(kept) == 1 else joint * scalings[kept[0]][:, None] * scalings[kept[1]]


def _solved(logs: list[Tensor], eps: float, gradients: Sequence[Tensor]) -> Solved:
    potentials = [eps * vector for vector in logs]
    return Solved(torch.stack([potential.mean(-1) for potential in potentials]).sum(0), gradients, potentials)
