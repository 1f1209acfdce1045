"""Powers of the distances between two clouds, each accurate whatever the other points are."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .._base.opaque import Gradients, opaque, opaque_gradients
from .._base.tensors import CHUNK, broadcast_batch, flatten_batch, slices
from .._base.transforms import is_transformed

# Up to this many differences of coordinates, forming them all is faster than a checked matrix product.
_FEW_DIFFERENCES = 2**14
# Up to this many, in at most so many dimensions, it still is if they are not kept for the backward pass.
_MORE_DIFFERENCES, _LOW_DIMENSION = 2**19, 4
# A matrix product may lose this share of a squared distance's digits. Pairs that would lose more take differences.
_LOST_DIGITS = 0.3
# The origin is the median of about this many points, so that a few far ones do not move it.
_SAMPLE = 15


def distances(x: Tensor, y: Tensor, power: float) -> Tensor:
    """`‖x_i − y_j‖₂**power`, `(*batch, n, m)`, for clouds `(*batch, n, dim)` and `(*batch, m, dim)` of one dtype.

    Batch axes broadcast. A result whose square or power overflows is `inf`. There and at 0 the gradient is 0.
    """
    batch = broadcast_batch({"x": x.shape[:-2], "y": y.shape[:-2]})
    shape = (*batch, x.shape[-2], y.shape[-2])
    if math.prod(shape) * x.shape[-1] <= _FEW_DIFFERENCES:
        squares = _squared_lengths(x.unsqueeze(-2) - y.unsqueeze(-3))
    else:
        ends = flatten_batch(x, batch, 2), flatten_batch(y, batch, 2)
        if math.prod(shape) * x.shape[-1] <= _MORE_DIFFERENCES and x.shape[-1] <= _LOW_DIMENSION:
            squares = opaque(_by_differences, *ends, rule=_pull_differences)[0].reshape(shape)
        else:
            (squares,) = opaque(_checked_product, *ends) if is_transformed() else _checked_product(*ends)
            squares = squares.reshape(shape)
    if power == 2:
        return squares
    zero, overflows = squares == 0, squares > (torch.finfo(x.dtype).max / max(power, 1)) ** min(2 / power, 1)
    return squares.masked_fill(zero | overflows, 1).pow(power / 2).masked_fill(zero, 0).masked_fill(overflows, math.inf)


def _squared_lengths(differences: Tensor) -> Tensor:
    # An infinite factor would turn a gradient of 0 into NaN.
    largest = torch.finfo(differences.dtype).max
    finite = differences.clamp(-largest, largest)
    return (finite * finite).sum(-1)


def _differences(x: Tensor, y: Tensor) -> Tensor:
    """`(batch, dim, n, m)`, since operations run fastest along a long last axis."""
    return x.mT.contiguous()[..., None] - y.mT.contiguous()[..., None, :]


def _by_differences(x: Tensor, y: Tensor) -> list[Tensor]:
    return [_differences(x, y).square_().sum(1)]


def _pull_differences(inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
    largest = torch.finfo(inputs[0].dtype).max
    pulls = _differences(*inputs).clamp(-largest, largest) * grad_output[0][:, None]
    return 2 * pulls.sum(3).mT if needs[0] else None, -2 * pulls.sum(2).mT if needs[1] else None


def _checked_product(x: Tensor, y: Tensor) -> list[Tensor]:
    """`|x|² + |y|² − 2x·y`, mended where two points are much nearer to each other than to the origin."""
    (left, left_norms), (right, right_norms) = map(_with_norms, _centred(x, y))
    (squares,) = opaque(_product, left, right, left_norms, right_norms, rule=_pull_product)
    least = left_norms * torch.finfo(x.dtype).eps ** _LOST_DIGITS
    items, firsts = (~(squares.detach().amin(2) >= least[..., 0])).nonzero().unbind(1)
    if len(items):
        which, seconds = (~(squares.detach()[items, firsts] >= least[items, firsts])).nonzero().unbind(1)
        pairs = torch.stack([items[which], firsts[which], seconds])
        parts = slices(len(which), CHUNK // x.shape[2])
        exact = [opaque(partial(_of_pairs, pairs[:, part]), x, y)[0] for part in parts]
        squares = squares.index_put(pairs.unbind(), torch.cat(exact))
    return [squares]


def _centred(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The clouds around a new origin, unless a sample of `x` is about as wide as it is far from the present one."""
    sample = x.detach()[:, :: max(x.shape[1] // _SAMPLE, 1)]
    if x.shape[2] > _SAMPLE and ((sample - sample.roll(1, 1)).square().sum(2) >= sample.square().sum(2) / 4).all():
        return x, y
    origin = sample.sort(1).values[:, sample.shape[1] // 2, None].nan_to_num(0, 0, 0)
    return x - origin, y - origin


def _with_norms(points: Tensor) -> tuple[Tensor, Tensor]:
    """The points, and their squared lengths outside the graph. One that might overflow gets NaN, to fail any check."""
    norms = points.detach().square().sum(-1, keepdim=True)
    too_far = ~(norms < torch.finfo(points.dtype).max ** 0.8)
    return (points.masked_fill(too_far, 0), norms.masked_fill(too_far, math.nan)) if too_far.any() else (points, norms)


def _product(x: Tensor, y: Tensor, x_norms: Tensor, y_norms: Tensor) -> list[Tensor]:
    """The norms are added to the result or ride along as two more coordinates, whichever copies less."""
    if x.shape[1] * y.shape[1] < (x.shape[1] + y.shape[1]) * x.shape[2]:
        return [(x_norms + y_norms.mT).baddbmm_(x, y.mT, alpha=-2)]
    rows = torch.cat([x, x_norms, torch.ones_like(x_norms)], -1)
    return [rows @ torch.cat([-2 * y, torch.ones_like(y_norms), y_norms], -1).mT]


def _pull_product(inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
    def pulls(x: Tensor, y: Tensor, slopes: Tensor) -> list[Tensor]:
        ends = (x, y, slopes), (y, x, slopes.mT)
        return [
            (own * weights.sum(2, keepdim=True)).baddbmm_(weights, other, beta=2, alpha=-2)
            for (own, other, weights), need in zip(ends, needs)
            if need
        ]

    return *opaque_gradients(pulls, inputs[:2], grad_output, needs[:2]), None, None


def _of_pairs(pairs: Tensor, x: Tensor, y: Tensor) -> list[Tensor]:
    items, firsts, seconds = pairs
    return [_squared_lengths(x[items, firsts] - y[items, seconds])]
