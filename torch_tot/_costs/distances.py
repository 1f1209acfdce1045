"""Powers of the distances between two clouds, each accurate whatever the other points are."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from .._base.products import single_products_are_rounded
from .._base.recompute import Gradients, recompute, recompute_gradients
from .._base.tensors import CHUNK, broadcast_batch, flatten_batch, slices, working_dtype
from .._base.transforms import is_transformed

# Between points of more dimensions, a checked matrix product finds the distances faster than differences do.
FEW_DIMENSIONS = 4
# Two points are near if their squared distance is under this share of their squared norms. The product would lose four
# bits of it in float32, or twelve in float64, so it comes from differences.
NEAR = {torch.float32: 2.0**-4, torch.float64: 2.0**-12}
# Up to this many differences of coordinates, forming them all is faster than a checked matrix product.
_FEW_DIFFERENCES = 2**14
# Up to this many, in few dimensions, it still is if they are not kept for the backward pass.
_MORE_DIFFERENCES = 2**19
# A near pair takes about as long as this many entries of a product.
_ENTRIES_PER_NEAR_PAIR = 64
# The origin is the median of about this many points, so that a few far ones do not move it.
_SAMPLE = 15


def distances(x: Tensor, y: Tensor, power: float, near_pairs: int | None = None) -> Tensor:
    """`‖x_i − y_j‖₂**power`, `(*batch, n, m)`, for clouds `(*batch, n, dim)` and `(*batch, m, dim)` of one dtype.

    Batch axes broadcast. A result whose square or power overflows is `inf`. There and at 0 the gradient is 0. A device
    is waited for once, unless it `takes_differences` or the result of `count_near_pairs` is given.
    """
    batch = broadcast_batch({"x": x.shape[:-2], "y": y.shape[:-2]})
    shape = (*batch, x.shape[-2], y.shape[-2])
    if math.prod(shape) * x.shape[-1] <= _FEW_DIFFERENCES:
        squares = _squared_lengths(x.unsqueeze(-2) - y.unsqueeze(-3))
    else:
        ends = flatten_batch(x, batch, 2), flatten_batch(y, batch, 2)
        if takes_differences(x) or (
            math.prod(shape) * x.shape[-1] <= _MORE_DIFFERENCES and x.shape[-1] <= FEW_DIMENSIONS
        ):
            squares = recompute(_by_differences, *ends, rule=_differences_vjp)[0].reshape(shape)
        else:
            product = partial(_checked_product, near_pairs)
            squares = (recompute(product, *ends) if is_transformed() else product(*ends))[0].reshape(shape)
    if power == 2:
        return squares
    zero, overflows = squares == 0, squares > (torch.finfo(x.dtype).max / max(power, 1)) ** min(2 / power, 1)
    return squares.masked_fill(zero | overflows, 1).pow(power / 2).masked_fill(zero, 0).masked_fill(overflows, math.inf)


def takes_differences(points: Tensor) -> bool:
    """Whether any number of these points do. In few dimensions, checking a product costs an accelerator more."""
    return not points.is_cpu and points.shape[-1] <= FEW_DIMENSIONS


def count_near_pairs(x: Tensor, y: Tensor) -> Tensor:
    """How many pairs between two flat batches of clouds a matrix product cannot resolve. It waits for no device."""
    count = max(len(x), len(y))
    squares, x_floors, y_floors = _unchecked_product(*(cloud.detach().expand(count, -1, -1) for cloud in (x, y)))
    return (~(squares > x_floors + y_floors)).count_nonzero()


def are_crowded(near_pairs: int, entries: int, points: Tensor) -> bool:
    """Whether so many near pairs would take longer than another product in a better precision, where there is one."""
    return points.dtype != working_dtype(points.device) and near_pairs * _ENTRIES_PER_NEAR_PAIR > entries


def _squared_lengths(differences: Tensor) -> Tensor:
    # An infinite factor would turn a gradient of 0 into NaN.
    largest = torch.finfo(differences.dtype).max
    finite = differences.clamp(-largest, largest)
    return (finite * finite).sum(-1)


def _differences(x: Tensor, y: Tensor) -> Iterator[Tensor]:
    """`(batch, n, m)` for each coordinate in turn."""
    return map(torch.sub, x[:, :, None].unbind(3), y.mT.contiguous()[:, None].unbind(2))


def _by_differences(x: Tensor, y: Tensor) -> list[Tensor]:
    squares = next(differences := _differences(x, y)).square_()
    for difference in differences:
        squares.addcmul_(difference, difference)
    return [squares]


def _differences_vjp(inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
    largest = torch.finfo(inputs[0].dtype).max
    terms = (difference.clamp(-largest, largest) * grad_output[0] for difference in _differences(*inputs))
    in_x, in_y = zip(*((term.sum(2), term.sum(1)) for term in terms))
    return 2 * torch.stack(in_x, 2) if needs[0] else None, -2 * torch.stack(in_y, 2) if needs[1] else None


def _checked_product(near_pairs: int | None, x: Tensor, y: Tensor) -> list[Tensor]:
    """`|x|² + |y|² − 2x·y`, with differences where two points are much nearer to each other than to the origin."""
    squares, x_floors, y_floors = _unchecked_product(x, y)
    if near_pairs is None:
        pairs = _find_near_pairs(squares.detach(), x_floors, y_floors)
        if pairs.shape[1] > len(x) * (x.shape[1] + y.shape[1]):
            # Padding repeats one point in both clouds, so all of its pairs are near. They need no differences.
            in_x, in_y = ((points.detach() == x.detach()[:, -1:]).all(2) for points in (x, y))
            squares = squares - torch.where(in_x[:, :, None] & in_y[:, None] & squares.isfinite(), squares.detach(), 0)
            items, rows, columns = pairs
            pairs = pairs[
                :, squares.detach()[items, rows, columns].isnan() | ~(in_x[items, rows] & in_y[items, columns])
            ]
        if are_crowded(pairs.shape[1], squares.numel(), x):
            return [_checked_product(None, x.double(), y.double())[0].to(x.dtype)]
    elif near_pairs:
        margins = (squares.detach() - (x_floors + y_floors)).nan_to_num_(-math.inf).flatten()
        places, (_, height, width) = margins.topk(near_pairs, largest=False, sorted=False).indices, squares.shape
        pairs = torch.stack([places // (height * width), places // width % height, places % width])
    if near_pairs == 0 or not pairs.shape[1]:
        return [squares]
    parts = slices(pairs.shape[1], 16 * CHUNK // x.shape[2])
    exact = [recompute(partial(_of_pairs, pairs[:, part]), x, y)[0] for part in parts]
    return [squares.index_put_(pairs.unbind(), torch.cat(exact))]


def _unchecked_product(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The squared distances, and for the points of each cloud their share of the floor under which a pair is near."""
    (left, left_norms), (right, right_norms) = map(_with_norms, _centred(x, y))
    (squares,) = recompute(_product, left, right, left_norms, right_norms, rule=_product_vjp)
    return squares, NEAR[x.dtype] * left_norms, NEAR[x.dtype] * right_norms.mT


def _find_near_pairs(squares: Tensor, x_floors: Tensor, y_floors: Tensor) -> Tensor:
    """Their items, rows and columns."""
    if not squares.is_cpu:
        return (~(squares > x_floors + y_floors)).nonzero().T
    # Waiting costs the host nothing, so it first rules out whole rows. Near points have norms within a factor of 3.
    items, rows = (~(squares.amin(2) > 4 * x_floors[..., 0])).nonzero().unbind(1)
    which, columns = (~(squares[items, rows] > x_floors[items, rows] + y_floors[items, 0])).nonzero().unbind(1)
    return torch.stack([items[which], rows[which], columns])


def _centred(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The clouds around a new origin, unless a sample of `x` is about as wide as it is far from the present one."""
    sample = x.detach()[:, :: max(x.shape[1] // _SAMPLE, 1)]
    may_stay = x.is_cpu and x.shape[2] > _SAMPLE
    if may_stay and ((sample - sample.roll(1, 1)).square().sum(2) >= sample.square().sum(2)).all():
        return x, y
    origin = sample.sort(1).values[:, sample.shape[1] // 2, None].nan_to_num(0, 0, 0)
    return x - origin, y - origin


def _with_norms(points: Tensor) -> tuple[Tensor, Tensor]:
    """The points, and their squared lengths outside the graph. One that might overflow gets NaN, to fail any check."""
    norms = torch.linalg.vector_norm(points.detach(), dim=-1, keepdim=True).square_()
    too_far = ~(norms < torch.finfo(points.dtype).max ** 0.8)
    if points.is_cpu and not too_far.any():
        return points, norms
    return points.masked_fill(too_far, 0), norms.masked_fill(too_far, math.nan)


def _product(x: Tensor, y: Tensor, x_norms: Tensor, y_norms: Tensor) -> list[Tensor]:
    """The norms are added to the result or ride along as two more coordinates, whichever copies less."""
    if _would_be_rounded(x):
        return [_product(*(tensor.double() for tensor in (x, y, x_norms, y_norms)))[0].float()]
    if x.shape[1] * y.shape[1] < (x.shape[1] + y.shape[1]) * x.shape[2]:
        return [(x_norms + y_norms.mT).baddbmm_(x, y.mT, alpha=-2)]
    rows = torch.cat([x, x_norms, torch.ones_like(x_norms)], -1)
    return [rows @ torch.cat([-2 * y, torch.ones_like(y_norms), y_norms], -1).mT]


def _product_vjp(inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
    def gradients(x: Tensor, y: Tensor, grad: Tensor) -> list[Tensor]:
        if _would_be_rounded(x):
            return [gradient.float() for gradient in gradients(x.double(), y.double(), grad.double())]
        ends = (x, y, grad), (y, x, grad.mT)
        return [
            (own * weights.sum(2, keepdim=True)).baddbmm_(weights, other, beta=2, alpha=-2)
            for (own, other, weights), need in zip(ends, needs)
            if need
        ]

    return *recompute_gradients(gradients, inputs[:2], grad_output, needs[:2]), None, None


def _would_be_rounded(points: Tensor) -> bool:
    """Whether a product of these points would run in TF32 or bfloat16, and float64 can stand in."""
    return points.dtype != working_dtype(points.device) and single_products_are_rounded()


def _of_pairs(pairs: Tensor, x: Tensor, y: Tensor) -> list[Tensor]:
    items, firsts, seconds = pairs
    return [_squared_lengths(x[items, firsts] - y[items, seconds])]
