"""Numbers that break Sinkhorn's iteration, for every kind of cost."""

import math

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import (
    BINS,
    KINDS,
    OUTPUTS,
    SOLVED,
    SWAP,
    TABLES,
    A,
    B,
    close,
    double,
    each_form_and_combine,
    each_kind,
    each_method,
    each_mode,
    each_route,
    gradients,
    leaf,
    lifted_value,
    read,
    same_with_gradients,
)

pytestmark = pytest.mark.usefixtures("backend")


@each_kind()
@each_route
def test_empty_bins(kind, route):
    numbers, weights = map(leaf, kind.draw(empty=[2]))
    eps = leaf(double(0.8))
    expected = kind.reference(numbers, weights, eps)["value"]
    same_with_gradients(kind.value(numbers, weights, eps=eps, **route), expected, [numbers, weights, eps])


@each_kind(TABLES)
@pytest.mark.parametrize(("shift", "grad"), [(-1e6, "implicit"), (1e6, "unroll")])
def test_a_constant_added_to_the_cost_changes_no_gradient(kind, shift, grad):
    numbers, weights = map(leaf, kind.draw())
    terms = kind.dense(torch.ones_like(numbers)).amax()
    shifted = kind.value(numbers + shift, weights, eps=0.5, grad=grad) - terms * shift
    same_with_gradients(shifted, kind.reference(numbers, weights, 0.5)["value"], [numbers, weights])


@each_kind(TABLES)
@pytest.mark.parametrize(("dtype", "scale"), [(torch.float32, 1e30), (torch.float64, 1e200)])
@pytest.mark.parametrize(("sign", "grad"), [(1, "implicit"), (-1, "implicit"), (-1, "unroll")])
def test_the_unit_of_the_cost_does_not_matter(kind, dtype, scale, sign, grad):
    (numbers, weights), scale = map(leaf, kind.draw(dtype=dtype)), scale**sign
    value = kind.value(numbers * scale, weights, eps=0.5 * scale, grad=grad) / scale
    expected = kind.reference(numbers, weights, 0.5)["value"]
    same_with_gradients(value, expected, [numbers, weights], 2e-4 if dtype == torch.float32 else 1e-7)


@each_method
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_unit_of_length_does_not_matter(method, scale):
    points, weights = KINDS["points"].draw()
    plan = KINDS["points"].solve(points * scale, weights, eps=0.5 * scale**2, method=method).plan()
    close(plan, KINDS["points"].reference(points, weights, 0.5)["plan"])
    grid = tot.Grid((2, 2), spacing=0.7 * scale)
    plan = tot.solve(grid, weights[:2].unbind(), eps=0.5 * scale**2, method=method).plan()
    close(plan, KINDS["grid"].reference(points, weights[:2], 0.5)["plan"])


@each_kind()
def test_tiny_eps_in_float32_is_close_to_the_linear_program(kind):
    numbers, weights = map(leaf, kind.draw(dtype=torch.float32))
    value = kind.value(numbers, weights, eps=1e-5)
    close(value, oracle.linear_program(kind.dense(numbers), weights), 1e-4)
    assert all(gradient.isfinite().all() for gradient in gradients(value, numbers, weights))


@pytest.mark.parametrize("sizes", [(40, 50), (9, 10, 11), (4, 5, 3, 4, 5)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("eps", [10, 1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
def test_the_default_method_converges_at_every_eps(sizes, dtype, eps):
    marginals = [oracle.histogram(size, dtype=dtype) for size in sizes]
    solution = tot.solve(torch.rand(sizes, dtype=dtype), marginals, eps=eps)
    assert solution.converged
    assert oracle.marginal_error(solution.plan(), marginals) <= (1e-4 if dtype == torch.float32 else 1e-9)


@each_kind(["tensor", "factored", "grid"])
@each_route
def test_other_methods_are_right_at_tiny_eps_or_say_that_they_are_not(kind, route):
    numbers, weights = kind.draw()
    solution = kind.solve(numbers, weights, eps=1e-5, max_iter=40, on_failure="ignore", **route)
    error = oracle.marginal_error(solution.plan(), weights)
    close(solution.error, error, 1e-9)
    assert solution.converged == (error <= 1e-9)


@pytest.mark.parametrize(
    ("build", "axes"),
    [(lambda c: c.view(1, 1), 2), (lambda c: c.view(1, 1, 1), 3), (lambda c: tot.FactoredCost({(1,): c.view(1)}), 3)],
)
@each_route
def test_one_bin(build, axes, route):
    cost, weight = leaf(double(3)), leaf(double([1]))
    solution = tot.solve(build(cost), [weight] * axes, eps=0.1, **route)
    close(solution.plan(), torch.ones([1] * axes))
    for output in (solution.value, solution.entropic_value, solution.transport_cost):
        same_with_gradients(output, cost, [cost, weight])


@each_kind(TABLES)
@each_route
def test_a_constant_cost_gives_the_product_plan(kind, route):
    numbers, weights = leaf(torch.full(kind.shape, 2.5, dtype=torch.float64)), leaf(kind.draw()[1])
    value = kind.value(numbers, weights, eps=0.01, **route)
    close(value, kind.dense(numbers).amax())
    in_numbers, in_weights = gradients(value, numbers, weights)
    close(in_numbers.sum(), value / 2.5)
    close(in_weights, torch.zeros_like(weights))
    if kind.combine is None:
        close(kind.solve(numbers, weights, eps=0.01, **route).plan(), oracle.outer(weights.unbind()))


@each_kind(SOLVED)
@pytest.mark.parametrize("options", [{"eps": 0.1}, {"eps": 0.1, "grad": "unroll"}, {"eps": 0}])
def test_an_empty_batch(kind, options):
    numbers, weights = map(leaf, kind.draw(2, 0))
    solution = kind.solve(numbers, weights, **options)
    assert solution.converged.shape == solution.error.shape == solution.iterations.shape == (2, 0)
    assert solution.plan().shape == (2, 0, *[BINS] * kind.axes)
    for output in OUTPUTS:
        assert read(solution, output).shape[:2] == (2, 0)
        assert not gradients(read(solution, output).sum(), numbers, weights, retain_graph=True)[0].any()


@each_kind(TABLES)
@each_route
def test_forbidden_tuples(kind, route):
    numbers, weights = kind.draw()
    numbers.view(-1)[0] = math.inf
    numbers, weights = leaf(numbers), leaf(weights)
    value = kind.value(numbers, weights, eps=0.8, **route)
    same_with_gradients(value, kind.reference(numbers, weights, 0.8)["value"], [numbers, weights])
    assert gradients(value, numbers)[0].view(-1)[0] == 0


@each_form_and_combine
@pytest.mark.parametrize("eps", [0, 0.1])
def test_a_bin_whose_tuples_are_all_forbidden_is_named(form, eps):
    cost = torch.zeros(3, 3)
    cost[2] = math.inf
    weights = torch.tensor([[0.5, 0.5, 0], [0.3, 0.3, 0.4]])
    with pytest.raises(ValueError, match=r"(marginals\[0\]|P\[..., 0, :\]) in batch item 1 has mass in bin 2"):
        lifted_value(form, cost, weights, weights, eps=eps)
    close(lifted_value(form, cost, weights[0], weights[1], eps=eps), 0, 1e-6)


@each_form_and_combine
@each_route
def test_another_infeasible_pattern_is_reported(form, route):
    cost = double([[0, math.inf], [math.inf, 0]])
    with pytest.warns(tot.ConvergenceWarning, match="infeasible"):
        lifted_value(form, cost, double([0.7, 0.3]), double([0.4, 0.6]), eps=0.1, **route)


@each_method
def test_an_infeasible_problem_does_not_spoil_its_batch(method):
    cost, first = double([[0, math.inf], [math.inf, 0]]), double([[0.7, 0.3], [0.4, 0.6]])
    solution = tot.solve(cost, [first, first[1]], eps=0.1, method=method, on_failure="ignore")
    assert solution.converged.tolist() == [False, True]
    close(solution.plan()[1], first[1].diag())


@each_kind(TABLES)
@pytest.mark.parametrize(
    ("junk", "grad"), [(-1e30, "unroll"), (-1e30, "implicit"), (-50, "implicit"), (1e30, "implicit")]
)
def test_padding_may_cost_anything(kind, junk, grad):
    numbers, weights = map(leaf, kind.draw())
    padded_axes = 2 if kind is KINDS["factored"] else numbers.ndim
    padded = torch.nn.functional.pad(numbers, (0, 2) * padded_axes, value=junk)
    value = kind.value(padded, torch.nn.functional.pad(weights, (0, 2)), eps=0.5, grad=grad)
    same_with_gradients(value, kind.reference(numbers, weights, 0.5)["value"], [numbers, weights])


@pytest.mark.parametrize(
    ("name", "width"), [("tensor", (0, 1) * 3), ("factored", (0, 1) * 2), ("points", (0, 0, 0, 1))]
)
@each_route
def test_padding_changes_no_other_output(name, width, route):
    kind = KINDS[name]
    numbers, weights = map(leaf, kind.draw())
    padded = torch.nn.functional.pad(numbers, width, value=-1e30), torch.nn.functional.pad(weights, (0, 1))
    solution, expected = kind.solve(*padded, eps=1.0, tol=1e-11, **route), kind.reference(numbers, weights, 1.0)
    same_with_gradients(solution.transport_cost, expected["transport_cost"], [numbers, weights])
    same_with_gradients(solution.plan()[:BINS, :BINS, :BINS], expected["plan"], [numbers, weights])


@pytest.mark.parametrize("dimension", [2, 20])
@each_mode
def test_coincident_points_have_finite_gradients(dimension, grad):
    points = leaf(torch.rand(5, dimension))
    solution = tot.solve(tot.pairwise_cost([points] * 3, power=1), [None] * 3, eps=0.5, grad=grad)
    assert gradients(solution.value + solution.transport_cost, points)[0].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("axes", [2, 3])
def test_one_huge_slice_changes_no_plan(dtype, axes):
    plain = torch.tensor([[0, 1, 2], [1, 0, 1], [0, 0, 0]], dtype=dtype).view(3, 3, *[1] * (axes - 2))
    cost = leaf(plain.index_fill(0, torch.tensor(2), torch.finfo(torch.float32).max))
    solution = tot.solve(cost, [None] * axes, eps=0.1)
    expected = oracle.entropic(plain.view(3, 3).double(), [torch.ones(3).double()] * 2, 0.1, sweeps=20000)["plan"]
    close(solution.marginal(0, 1), expected, 1e-4)
    close(gradients(solution.value, cost)[0].view(3, 3), expected, 1e-4)
    close(solution.value / cost.max(), 1 / 3, 1e-6)
    point_masses = torch.eye(3, dtype=dtype)
    assert tot.match_sets(point_masses, point_masses.flip(0), cost.view(3, 3), eps=0.1, debias=False).converged


@pytest.mark.parametrize("eps", [0, 0.1])
@pytest.mark.parametrize("axes", [2, 3])
def test_an_infeasible_problem_has_an_infinite_value_and_spares_its_neighbours(eps, axes):
    blocks = double([[0, math.inf], [math.inf, 0]])
    cost = leaf(torch.stack([blocks, SWAP]).view(2, 2, 2, *[1] * (axes - 2)))
    solution = tot.solve(cost, [A, B, None][:axes], eps=eps, on_failure="ignore")
    assert solution.value[0] == math.inf and solution.converged.tolist() == [False, True]
    (gradient,) = gradients(solution.value.sum(), cost)
    assert gradient.isfinite().all()
    close(gradient[1].view(2, 2), tot.solve(SWAP, [A, B], eps=eps).plan())
