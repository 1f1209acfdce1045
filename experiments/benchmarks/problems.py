"""Seeded inputs, shared by torch_tot and its peers."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

Weights = Literal["random", "sparse", "peaked"]

TOL = 1e-3  # The summed L1 marginal error that every solver must reach, and OTT-JAX's default.
EMPTY_SHARE = 0.7  # Sparse marginals: most bins are empty.
PEAK_SPREAD = 3.0  # Peaked marginals: log-normal weights, so that a few bins hold most of the mass.
CLUSTERS = 4  # Clustered points: few enough that unequal cluster masses must cross the gaps.
CLUSTER_WIDTH = 0.02  # Far below the distance between clusters.
DIGIT_SIDE = 8  # scikit-learn's digits are 8x8.


@dataclass(frozen=True)
class Problem:
    """A transport problem whose cost is either a dense tensor or the squared distances between clouds.

    Attributes:
        inputs: What the gradient is taken in: the clouds `(*batch, n_k, dim)`, or one cost tensor.
        marginals: One tensor `(*batch, n_k)` for each axis.
        eps: The regularisation.
        rho: The price on every marginal, if the problem is unbalanced.
    """

    inputs: list[Tensor]
    marginals: list[Tensor]
    eps: float
    rho: float | None = None

    @property
    def is_dense(self) -> bool:
        """Whether the input is the cost tensor itself."""
        return len(self.inputs) == 1

    def cost(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """Builds the cost tensor without the library, joining every pair of clouds."""
        inputs = [x.to(dtype) for x in self.inputs]
        return inputs[0] if self.is_dense else _complete_graph_cost(inputs)

    def as_dense(self, dtype: torch.dtype = torch.float32) -> "Problem":
        """Returns the same problem with the cost tensor as its input."""
        marginals = [_normalized(p.to(dtype)) for p in self.marginals]
        return Problem([self.cost(dtype)], marginals, self.eps)


@dataclass(frozen=True)
class SetProblem:
    """Pairs of sets of histograms, each side `(*batch, l, n)`, under an `(n, n)` ground cost."""

    first: Tensor
    second: Tensor
    ground: Tensor
    eps: float


def squared_distances(x: Tensor, y: Tensor) -> Tensor:
    """Returns the table of squared distances between two clouds."""
    return (x[..., :, None, :] - y[..., None, :, :]).square().sum(-1)


def clouds(
    sizes: Sequence[int],
    eps: float,
    *,
    batch: tuple[int, ...] = (),
    weights: Weights = "random",
    clustered: bool = False,
) -> Problem:
    """Returns weighted float32 clouds in the unit square, without building their cost."""
    generator = torch.Generator().manual_seed(0)
    points = [torch.rand(*batch, n, 2, generator=generator) for n in sizes]
    if clustered:
        centres = torch.rand(CLUSTERS, 2, generator=generator)
        points = [
            centres[torch.randint(CLUSTERS, x.shape[:-1], generator=generator)]
            + CLUSTER_WIDTH * torch.randn(x.shape, generator=generator)
            for x in points
        ]
    return Problem(points, [_weights((*batch, n), weights, generator) for n in sizes], eps)


def relative(problem: Problem, unit: Literal["std", "range"] = "std") -> Problem:
    """Reads the problem's `eps` as a multiple of its cost's standard deviation or range."""
    cost = problem.cost(torch.float32)
    scale = cost.std() if unit == "std" else cost.max() - cost.min()
    return Problem(problem.inputs, problem.marginals, problem.eps * float(scale))


def random_cost(sizes: Sequence[int], eps: float) -> Problem:
    """Returns a float32 cost with independent entries, uniform on [0, 1]."""
    generator = torch.Generator().manual_seed(0)
    cost = torch.rand(*sizes, generator=generator)
    return Problem([cost], [_weights((n,), "random", generator) for n in sizes], eps)


def multiview(views: int, n: int, dim: int, eps: float) -> Problem:
    """Returns random unit vectors under the cost `1 − ‖mean‖²`, with uniform weights.

    For unit vectors that cost equals `Σ_{i<j} ‖x_i − x_j‖² / views²`, so the clouds are divided by `views`.
    """
    vectors = torch.randn(views, n, dim, generator=torch.Generator().manual_seed(0))
    points = torch.nn.functional.normalize(vectors, dim=-1) / views
    return Problem(list(points), [torch.full((n,), 1 / n) for _ in range(views)], eps)


def digit_sets(shape: tuple[int, ...], eps: float, *, squared: bool = True) -> SetProblem:
    """Returns sets of scikit-learn's digits, `(*shape, 64)` a side, under the distance between pixels or its square."""
    # Imported here so that it does not count towards the memory of problems that use no digits.
    from sklearn.datasets import load_digits

    digits = _normalized(torch.as_tensor(load_digits().data, dtype=torch.float32))
    shuffled = digits[torch.randperm(len(digits), generator=torch.Generator().manual_seed(0))]
    first, second = shuffled[: 2 * torch.Size(shape).numel()].reshape(2, *shape, -1)
    axis = torch.arange(DIGIT_SIDE, dtype=torch.float32)
    pixels = torch.cartesian_prod(axis, axis)
    ground = squared_distances(pixels, pixels)
    return SetProblem(first, second, ground if squared else ground.sqrt(), eps)


def blob_sets(members: int, side: int) -> tuple[Tensor, Tensor]:
    """Returns two sets `(members, side²)` of images, each three Gaussian blobs a tenth of the side wide."""
    centres = torch.rand(2, members, 3, 2, generator=torch.Generator().manual_seed(0))
    axis = torch.linspace(0, 1, side)
    images = torch.exp(-squared_distances(torch.cartesian_prod(axis, axis), centres) / (2 * 0.1**2)).sum(-1)
    first, second = _normalized(images)
    return first, second


def _normalized(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True)


def _weights(shape: tuple[int, ...], kind: Weights, generator: torch.Generator) -> Tensor:
    if kind == "peaked":
        return _normalized(torch.exp(PEAK_SPREAD * torch.randn(shape, generator=generator)))
    weights = 0.5 + torch.rand(shape, generator=generator)
    if kind == "sparse":
        weights[..., torch.randperm(shape[-1], generator=generator)[: int(EMPTY_SHARE * shape[-1])]] = 0
    return _normalized(weights)


def _complete_graph_cost(points: list[Tensor]) -> Tensor:
    batch, sizes = points[0].shape[:-2], [x.shape[-2] for x in points]
    # Summed in place, so that building the cost leaves no peak of memory above the cost itself.
    cost = points[0].new_zeros(*batch, *sizes)
    for i, j in itertools.combinations(range(len(points)), 2):
        shape = [n if k in (i, j) else 1 for k, n in enumerate(sizes)]
        cost += squared_distances(points[i], points[j]).reshape(*batch, *shape)
    return cost
