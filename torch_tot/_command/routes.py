"""Public calls whose answers are known, one for each route through the library.

`check` compares their answers. `compile` relies on them to reach, under the `SETTINGS`, every variant of every kernel.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_tot as tot

_EPS = 0.5
_BINS = 6
# Two clouds of this size have too many distances to store, once the limit on work is the second figure.
_MANY_POINTS, _FEW_ENTRIES = 300, 2**15
# So many tiny problems are solved with one in each vector lane.
_MANY_PROBLEMS = 200
_CHAIN, _CYCLE = [(0, 1), (1, 2)], [(0, 1), (1, 2), (0, 2)]


class Variant(NamedTuple):
    """The types, the tolerance and the device of a call."""

    cost_dtype: torch.dtype = torch.float32
    weights_dtype: torch.dtype = torch.float32
    tol: float | None = None
    device: torch.device = torch.device("cpu")

    def cost(self, numbers: Tensor) -> Tensor:
        """A cost's numbers as the call takes them."""
        return numbers.detach().to(self.device, self.cost_dtype, copy=True)

    def weights(self, numbers: Tensor) -> Tensor:
        """Histograms as the call takes them."""
        return numbers.detach().to(self.device, self.weights_dtype)


SETTINGS = [
    Variant(),
    Variant(tol=1e-5),  # Float32 results from float64 sweeps.
    Variant(torch.float32, torch.float64),
    Variant(torch.float64, torch.float64),
]


class Answer:
    """What the library found beside what is right. It waits for the device, so that a route can be timed."""

    def __init__(self, found: Sequence[Tensor], right: Sequence[Tensor | float]) -> None:
        self._found = [tensor.detach().cpu().double() for tensor in found]
        self._right = [torch.as_tensor(number, dtype=torch.float64).detach() for number in right]

    def error(self) -> float:
        """The largest difference, relative to the largest right number of its tensor. NaN stays NaN."""
        errors = [(found - right).abs().max() / right.abs().max() for found, right in zip(self._found, self._right)]
        return float(torch.stack(errors).max())


Route = Callable[[Variant], Answer]


def _random(*shape: int) -> Tensor:
    return torch.rand(shape, dtype=torch.float64, device="cpu", generator=torch.Generator().manual_seed(0))


def _gibbs(
    numbers: Tensor, build: Callable[[Tensor], Any], dense: Callable[[Tensor], Tensor], setting: Variant
) -> Answer:
    """The plan proportional to `exp(-cost/eps)` is optimal for its own marginals, which gives the value and its slope.

    Args:
        numbers: What the cost depends on.
        build: Makes the library's cost of them.
        dense: Makes the same cost in full, without the library.
    """
    cost = dense(numbers := numbers.clone().requires_grad_())
    plan = (-cost.detach() / _EPS).flatten().softmax(0).view_as(cost)
    marginals = [plan.movedim(axis, 0).flatten(1).sum(1) for axis in range(plan.ndim)]
    divergence = (plan * plan.log()).sum() - sum((weights * weights.log()).sum() for weights in marginals)
    right = (cost * plan).sum() + _EPS * divergence

    given = setting.cost(numbers).requires_grad_()
    found = tot.solve(build(given), list(map(setting.weights, marginals)), eps=_EPS, tol=setting.tol).value
    return Answer([found, *torch.autograd.grad(found, given)], [right, *torch.autograd.grad(right, numbers)])


def _dense(axes: int, setting: Variant) -> Answer:
    return _gibbs(_random(*[_BINS] * axes), torch.clone, torch.clone, setting)


def _plans(build: Callable[[Tensor], Any], setting: Variant) -> Answer:
    """Between two points and themselves, a share `sigmoid(-distance²/eps)` of the mass changes places."""
    distances = (_random(_MANY_PROBLEMS) + 0.2).requires_grad_()
    right = (-distances.square() / _EPS).sigmoid() / 2
    given, weights = setting.cost(distances).requires_grad_(), setting.weights(torch.ones(2)) / 2
    points = torch.stack([torch.zeros_like(given), given], 1)[..., None]
    found = tot.solve(build(points), [weights, weights], eps=_EPS, tol=setting.tol).plan()[:, 0, 1]
    slopes = torch.autograd.grad(found.sum(), given), torch.autograd.grad(right.sum(), distances)
    return Answer([found, *slopes[0]], [right, *slopes[1]])


def _far_rows(setting: Variant) -> Answer:
    """A constant on each row changes no plan. Constants this far apart are taken out in float64."""
    cost, uniform = (1e9 * _random(_BINS, 1)).expand(-1, _BINS), torch.ones(_BINS) / _BINS
    given = setting.cost(cost).requires_grad_()
    found = tot.solve(given, [setting.weights(uniform)] * 2, eps=_EPS, tol=setting.tol).value
    return Answer([found, *torch.autograd.grad(found, given)], [cost.mean(), uniform.outer(uniform)])


def _squared_distances(first: Tensor, second: Tensor) -> Tensor:
    return (first[:, None] - second).square().sum(-1)


def _sum_over_edges(edges: Sequence[tuple[int, int]], matrices: Sequence[Tensor]) -> Tensor:
    """The cost on three axes that pays one matrix along each edge."""
    return functools.reduce(torch.add, (matrix.unsqueeze(3 - sum(edge)) for edge, matrix in zip(edges, matrices)))


def _points(dimensions: int, setting: Variant) -> Answer:
    clouds = _random(2, _BINS, dimensions) * (2 / dimensions) ** 0.5
    return _gibbs(clouds, lambda both: tot.Points(*both), lambda both: _squared_distances(*both), setting)


def _factors(edges: Sequence[tuple[int, int]], setting: Variant) -> Answer:
    def build(matrices: Tensor) -> tot.FactoredCost:
        return tot.FactoredCost(dict(zip(edges, matrices)))

    return _gibbs(_random(len(edges), _BINS, _BINS), build, lambda own: _sum_over_edges(edges, own.unbind()), setting)


def _clouds(edges: list[tuple[int, int]], setting: Variant) -> Answer:
    def dense(clouds: Tensor) -> Tensor:
        return _sum_over_edges(edges, [_squared_distances(clouds[a], clouds[b]) for a, b in edges])

    return _gibbs(_random(3, _BINS, 2), lambda clouds: tot.pairwise_cost(clouds.unbind(), edges), dense, setting)


def _crossed_clouds(dimensions: int, length: float, setting: Variant) -> Answer:
    """Between two lines at right angles the cost is `‖x‖² + ‖y‖²`, for which the independent plan is optimal."""
    clouds = length * _random(2, _MANY_POINTS, 1) * torch.eye(2, dimensions)[:, None]
    given, weights = setting.cost(clouds).requires_grad_(), setting.weights(torch.ones(_MANY_POINTS)) / _MANY_POINTS
    limit, tot.limits.work_entries = tot.limits.work_entries, _FEW_ENTRIES
    try:
        found = tot.solve(tot.Points(*given), [weights, weights], eps=4 * _EPS, tol=setting.tol).value
    finally:
        tot.limits.work_entries = limit
    right, offsets = clouds.square().sum() / _MANY_POINTS, clouds - clouds.mean(1, keepdim=True).flip(0)
    return Answer([found, *torch.autograd.grad(found, given)], [right, 2 * offsets / _MANY_POINTS])


def _barycentric_map(setting: Variant) -> Answer:
    """Each point of a lattice goes to its own copy in the moved lattice, if eps is small beside their spacing."""
    lattice = torch.cartesian_prod(*[torch.arange(16.0)] * 2).double()
    moved, weights = lattice + 0.25, setting.weights(torch.ones(len(lattice))) / len(lattice)
    solution = tot.solve(tot.Points(*map(setting.cost, (lattice, moved))), [weights] * 2, eps=0.02, tol=setting.tol)
    return Answer([solution.apply(setting.cost(moved), average=True), solution.argmax()], [moved, torch.arange(256)])


def _blobs(places: Sequence[int], setting: Variant) -> Tensor:
    """Histograms of one shape on a line of 16 cells, which start at these places."""
    blob = torch.tensor([0.25, 0.5, 0.25] + [0.0] * 13)
    return setting.weights(torch.stack([blob.roll(place) for place in places]))


def _moved_sets(setting: Variant) -> Answer:
    """Each member pays the square of the way to its partner."""
    first, second = _blobs([0, 9], setting), _blobs([10, 2], setting)
    return Answer([tot.set_distance(first, second, tot.Grid(16), eps=2.0, tol=setting.tol)], [2**2 + 1**2])


def _moved_image(setting: Variant) -> Answer:
    """A move by `t` has the debiased value `‖t‖²` at any `eps`. This grid is too large to be solved as a matrix."""
    image = torch.nn.functional.pad(_random(40, 40), (0, 8, 0, 8))
    first, second = (setting.weights(own.flatten() / own.sum()) for own in (image, image.roll((3, 4), (0, 1))))
    return Answer([tot.distance(first, second, tot.Grid((48, 48)), eps=16.0, tol=setting.tol)], [3**2 + 4**2])


def _gathered_image(setting: Variant) -> Answer:
    """All mass goes to one corner, so the slope of the transport cost in a cell's weight is that cell's cost."""
    image, costs = _random(48 * 48), torch.cartesian_prod(*[torch.arange(48.0)] * 2).square().sum(1)
    given, corner = setting.weights(image / image.sum()).requires_grad_(), setting.weights(costs == 0)
    found = tot.solve(tot.Grid((48, 48)), [given, corner], eps=16.0, tol=setting.tol).transport_cost
    right = (image * costs).sum() / image.sum()
    return Answer([found, *torch.autograd.grad(found, given)], [right, costs - right])


def _largest_move(setting: Variant) -> Answer:
    """Between members that are single cells, `combine="max"` is the longest move of the best matching."""
    cells = setting.weights(torch.eye(5))
    found = tot.set_distance(cells[[0, 4]], cells[[3, 2]], tot.Grid(5), eps=_EPS, combine="max", tol=setting.tol)
    return Answer([found], [2**2])


def _exact_move(is_circle: bool, setting: Variant) -> Answer:
    """A move by 13 of 16 cells, which is one by 3 the other way round a circle."""
    solution = tot.solve(tot.Grid(16, periodic=is_circle), _blobs([0, 13], setting).unbind(), eps=0)
    return Answer([solution.value], [3**2 if is_circle else 13**2])


def _exact_matrix(is_uniform: bool, setting: Variant) -> Answer:
    """Every entry off the antidiagonal is dearer than every entry on it."""
    plan = (torch.ones(_BINS) if is_uniform else torch.arange(1.0, _BINS + 1)).diag().flip(0)
    cost, plan = _random(_BINS, _BINS) + (plan == 0), plan / plan.sum()
    solution = tot.solve(setting.cost(cost), [setting.weights(plan.sum(axis)) for axis in (1, 0)], eps=0)
    return Answer([solution.value, solution.plan()], [(cost * plan).sum(), plan])


def _exact_shift(dimensions: int, setting: Variant) -> Answer:
    """Under the squared distance, each point of a shifted cloud goes back to where it was."""
    cloud, weights = _random(_BINS, dimensions), setting.weights(torch.ones(_BINS) / _BINS)
    given = setting.cost(cloud + 1 / 4).requires_grad_()
    found = tot.solve(tot.Points(given, setting.cost(cloud.flip(0))), [weights, weights], eps=0).value
    return Answer([found, *torch.autograd.grad(found, given)], [dimensions / 16, torch.full_like(cloud, 0.5 / _BINS)])


def _assignment(setting: Variant) -> Answer:
    """Every entry off the antidiagonal is dearer than every entry on it."""
    is_best = torch.eye(_BINS).flip(0)
    cost = _random(_BINS, _BINS) + 1 - is_best
    given = setting.cost(cost).requires_grad_()
    found = tot.assign(given).distance
    return Answer([found, *torch.autograd.grad(found, given)], [(cost * is_best).sum(), is_best])


def _barycenter(setting: Variant) -> Answer:
    """The debiased barycentre of two Gaussians of one width is the same Gaussian halfway between them."""
    gaussians = (-(((torch.arange(48.0) - torch.tensor([[20], [24], [28]])) / 3) ** 2) / 2).softmax(1)
    weights = setting.weights(torch.ones(2) / 2).requires_grad_()
    found = tot.barycenter(setting.weights(gaussians[::2]), tot.Grid(48), eps=8.0, weights=weights, tol=setting.tol)
    # Its mean is the weighted mean of theirs.
    slopes = torch.autograd.grad(found @ torch.arange(48).to(found), weights)
    return Answer([found, *slopes], [gaussians[1], torch.tensor([-4.0, 4.0])])


KINDS: dict[str, dict[str, Route]] = {
    "matrix": {
        "two marginals": functools.partial(_dense, 2),
        "far rows": _far_rows,
        "tiny plans": functools.partial(_plans, lambda points: (points - points.mT).square()),
    },
    "points": {
        "in a plane": functools.partial(_points, 2),
        "64 dimensions": functools.partial(_points, 64),
        "large clouds": functools.partial(_crossed_clouds, 2, 1.0),
        "large clouds of steep costs": functools.partial(_crossed_clouds, 8, 60.0),
        "barycentric map": _barycentric_map,
        "plans of points": functools.partial(_plans, lambda points: tot.Points(points, points)),
    },
    "factored": {
        "chain of matrices": functools.partial(_factors, _CHAIN),
        "cycle of matrices": functools.partial(_factors, _CYCLE),
        "chain of clouds": functools.partial(_clouds, _CHAIN),
        "cycle of clouds": functools.partial(_clouds, _CYCLE),
    },
    "grid": {"small sets": _moved_sets, "images": _moved_image, "transport cost": _gathered_image},
    "tensor": {"three marginals": functools.partial(_dense, 3)},
    "max": {"sets": _largest_move},
    "exact": {
        "line": functools.partial(_exact_move, False),
        "circle": functools.partial(_exact_move, True),
        "matrix": functools.partial(_exact_matrix, False),
        "uniform matrix": functools.partial(_exact_matrix, True),
        "samples on a line": functools.partial(_exact_shift, 1),
        "uniform clouds": functools.partial(_exact_shift, 3),
        "embeddings": functools.partial(_exact_shift, 8),
    },
    "barycenter": {"grid": _barycenter},
    "assign": {"matrix": _assignment},
}
"""The routes of each kind. The kinds that take longest to compile come first, so that the workers end together."""
