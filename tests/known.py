"""Problems with known answers, and every kind of cost behind one interface, so that a test can run on them all."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import pytest
import torch

import torch_tot as tot
from tests import oracle
from torch_tot._ops.operands import named
from torch_tot._ops.solve import restored

BINS = 4
METHODS = ["auto", "sinkhorn", "greedy", "newton"]
MODES = ["implicit", "unroll"]
OUTPUTS = ["value", "entropic_value", "transport_cost", "potentials", "plan", "marginal"]


def as_solved(solution):
    """The problems and their duals, before any output is rounded to the dtype or fitted again at empty bins."""
    source = solution._source
    call = f"{source.call}; ranks={{'state': 1}}"
    return restored(named([tensor.detach() for tensor in (*source.operands, source.state)], call)).found


def double(values):
    return torch.tensor(values, dtype=torch.float64)


U, A, B, SWAP = double([0.5, 0.5]), double([0.7, 0.3]), double([0.4, 0.6]), double([[0, 1], [1, 0]])


def swap_answers(eps):
    """Closed forms for `U`, `U` and `SWAP`, whose plan moves the mass `1/(1 + e^(1/eps))`."""
    moved = 1 / (1 + math.exp(1 / eps))
    divergence = moved * math.log(2 * moved) + (1 - moved) * math.log(2 * (1 - moved))
    return {
        "transport_cost": moved,
        "value": moved + eps * divergence,
        "entropic_value": moved + eps * divergence - 2 * eps * math.log(2),
        "slope_in_eps": divergence,
        "curvature": -moved * (1 - moved) / (4 * eps),
    }


def close(found, expected, tolerance=1e-7):
    """Same shape, and equal within an absolute tolerance. NaN equals nothing."""
    expected = torch.as_tensor(expected, dtype=torch.float64)
    torch.testing.assert_close(found.detach().double(), expected.detach(), atol=tolerance, rtol=0)


def leaf(tensor):
    return tensor.detach().clone().requires_grad_()


def gradients(output, *inputs, **options):
    """Zeros for an input that the output does not depend on, as the numbers of a grid."""
    return torch.autograd.grad(output, inputs, materialize_grads=True, **options)


def same_with_gradients(found, expected, inputs, tolerance=1e-7):
    close(found, expected, tolerance)
    upstream = torch.randn_like(found)
    both = [gradients((output * upstream).sum(), *inputs, retain_graph=True) for output in (found, expected)]
    for ours, theirs in zip(*both):
        close(ours, theirs, tolerance)


def read(solution, output):
    """One output of a solution as a single tensor."""
    if output == "potentials":
        return torch.cat(solution.potentials, -1)
    if output == "marginal":
        return solution.marginal(-1, 0)
    return solution.plan() if output == "plan" else getattr(solution, output)


def assert_reads_its_plan(solution):
    """`apply`, `argmax` and `sample` agree with the marginal on the last and the first axis."""
    pairs = solution.marginal(-1, 0).detach()
    values = torch.randn(pairs.shape[-1], 2, dtype=pairs.dtype)
    torch.testing.assert_close(solution.apply(values, -1, 0), pairs @ values)
    bins = solution.argmax(-1, 0)
    assert torch.equal(bins < 0, solution.log_marginal(-1).isneginf())
    torch.testing.assert_close(pairs.gather(-1, bins.clamp(min=0)[..., None])[..., 0], pairs.amax(-1))
    if pairs.sum((-2, -1)).all() and solution.value.isfinite().all():
        drawn = solution.sample(20)
        assert pairs.flatten(-2).gather(-1, drawn[..., -1] * pairs.shape[-1] + drawn[..., 0]).all()


def lifted(form, cost, first, second, **options):
    """A two-marginal problem solved in another form, which has the same value and the same `marginal(0, 1)`."""
    if form == "matrix":
        return tot.solve(cost, [first, second], **options)
    extra = first.new_tensor([0.25, 0.75])
    if form == "four axes":
        return tot.solve(cost[..., None, None].expand(*cost.shape, 2, 2), [first, second, extra, None], **options)
    factors = {(1, 0): cost.mT, (1, 2): cost.new_zeros(cost.shape[-1], 2)}
    return tot.solve(tot.FactoredCost(factors), [first, second, extra], **options)


def lifted_value(form, cost, first, second, **options):
    """The same for the set losses too: each set gains a member that stays in bin 0, which must be the cheapest move."""
    if form in FORMS:
        return lifted(form, cost, first, second, **options).value
    stay = torch.zeros_like(first)
    stay[..., 0] = 1
    P, Q = torch.stack([first, stay], -2), torch.stack([second, stay], -2)
    whole = oracle.set_tensor(cost, 2, "sum") if form == "none" else cost
    distance = tot.set_distance(P, Q, whole, combine=form, ordered=True, debias=False, **options)
    return distance if form == "max" else distance - cost[0, 0]


FORMS = ["matrix", "four axes", "factored"]
COMBINES = ["sum", "max", "none"]


@dataclass(frozen=True)
class Kind:
    """A cost on `axes` axes of `BINS` bins, built from one tensor of numbers. `dense` does not use the library."""

    axes: int
    shape: tuple
    build: Callable
    dense: Callable
    combine: str | None = None

    def draw(self, *batch, empty=(), dtype=torch.float64):
        """Numbers, and weights `(*batch, axes, BINS)`."""
        numbers = torch.rand(self.shape, dtype=torch.float64).to(dtype)
        return numbers, oracle.histogram(BINS, *batch, self.axes, empty=empty, dtype=dtype)

    def solve(self, numbers, weights, **options):
        return tot.solve(self.build(numbers), weights.unbind(-2), **options)

    def value(self, numbers, weights, **options):
        if self.combine is None:
            return self.solve(numbers, weights, **options).value
        P, Q = weights.chunk(2, -2)
        return tot.set_distance(P, Q, numbers, combine=self.combine, ordered=True, debias=False, **options)

    def reference(self, numbers, weights, eps):
        return oracle.entropic(self.dense(numbers.double()), weights.double().unbind(), eps)


def _same(numbers):
    return numbers


def _triangle(numbers):
    return tot.FactoredCost(dict(zip([(0, 1), (2, 1), (0, 2)], numbers.unbind(-3))))


def _dense_triangle(numbers):
    return numbers[0][:, :, None] + numbers[1].T[None] + numbers[2][:, None]


def _dense_chain(points):
    x, y, z = points[0][:, None, None], points[1][None, :, None], points[2][None, None]
    return (x - y).square().sum(-1) + (y - z).square().sum(-1)


def grid_matrix(shape, power=2, spacing=1.0):
    cells = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), -1).flatten(0, -2).double()
    return ((cells[:, None] - cells) * double(spacing)).abs().pow(power).sum(-1)


KINDS = {
    "matrix": Kind(2, (BINS, BINS), _same, _same),
    "tensor": Kind(3, (BINS,) * 3, _same, _same),
    "factored": Kind(3, (3, BINS, BINS), _triangle, _dense_triangle),
    "points": Kind(3, (3, BINS, 2), lambda points: tot.pairwise_cost(points.unbind(-3), "chain"), _dense_chain),
    "grid": Kind(2, (), lambda _: tot.Grid((2, 2), spacing=0.7), lambda _: grid_matrix((2, 2), spacing=0.7)),
    "sum": Kind(4, (BINS, BINS), _same, lambda ground: oracle.set_tensor(ground, 2, "sum"), "sum"),
    "max": Kind(4, (BINS, BINS), _same, lambda ground: oracle.set_tensor(ground, 2, "max"), "max"),
    "none": Kind(4, (BINS,) * 4, _same, _same, "none"),
}
# The kinds that `solve` takes, and some whose numbers are entries of the cost.
SOLVED = ["matrix", "tensor", "factored", "points", "grid"]
TABLES = ["tensor", "factored", *COMBINES]
# One kind for each way of reducing a cost.
STRUCTURES = ["tensor", "factored", "grid", "max"]


def each_kind(names=tuple(KINDS)):
    return pytest.mark.parametrize("kind", [KINDS[name] for name in names], ids=names)


each_form = pytest.mark.parametrize("form", FORMS)
each_form_and_combine = pytest.mark.parametrize("form", FORMS + COMBINES)
each_combine = pytest.mark.parametrize("combine", COMBINES)
each_method = pytest.mark.parametrize("method", METHODS)
each_mode = pytest.mark.parametrize("grad", MODES)
ROUTES = {
    "auto": {},
    "greedy": {"method": "greedy"},
    "newton": {"method": "newton"},
    "unroll": {"method": "sinkhorn", "grad": "unroll"},
}
each_route = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
