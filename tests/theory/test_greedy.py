"""The greedy algorithm against section 3.3 on plain numbers, and the theorems about it."""

import itertools
import math

import pytest
import torch

import torch_tot as tot
from tests.oracle import histogram, linear_program, marginal, outer

CASES = {
    "matrix": ((5, 4), False, False),
    "tensor": ((4, 3, 5), False, False),
    "four axes, empty bins": ((3, 4, 3, 3), True, False),
    "zeros": ((4, 4, 4), False, True),
    "zeros, empty bins": ((4, 5, 4), True, True),
}
cases = pytest.mark.parametrize("case", CASES)
EPS = 0.25


def draw(case):
    """A cost, and marginals that a plan on exactly its finite tuples has."""
    sizes, empty, zeros = CASES[case]
    allowed = torch.rand(sizes) < (0.7 if zeros else 1)
    plan = allowed * outer([histogram(n, empty=[1] if empty and axis % 2 else []) for axis, n in enumerate(sizes)])
    cost = torch.rand(sizes, dtype=torch.float64).masked_fill(~allowed, math.inf)
    return cost, [marginal(plan / plan.sum(), axis) for axis in range(len(sizes))]


def residual(found, target):
    return (found - (found @ target) / (target @ target) * target).abs().sum()


def divergence(target, found):
    return torch.xlogy(target, target).sum() - torch.xlogy(target, found).sum()


def start(cost, marginals):
    tensor = (-cost / EPS).exp() * outer([p > 0 for p in marginals])
    return tensor / tensor.sum()


def iterates(cost, marginals):
    """Each chosen axis, with the tensor before and after it is fitted."""
    tensor = start(cost, marginals)
    while True:
        sums = [marginal(tensor, axis) for axis in range(cost.ndim)]
        axis = max(range(cost.ndim), key=lambda k: residual(sums[k], marginals[k]))
        factors = [(p / s).nan_to_num(0) if k == axis else p**0 for k, (p, s) in enumerate(zip(marginals, sums))]
        before, tensor = tensor, tensor * outer(factors)
        yield axis, before, tensor


def after(steps, cost, marginals):
    return tot.solve(cost, marginals, eps=EPS, method="greedy", tol=0, max_iter=steps)


@cases
def test_step_for_step(case):
    cost, marginals = draw(case)
    for steps, (_, _, expected) in zip(range(1, 11), iterates(cost, marginals)):
        solution = after(steps, cost, marginals)
        assert solution.iterations == steps
        torch.testing.assert_close(solution.plan(), expected, rtol=1e-11, atol=0)


def test_each_problem_of_a_batch_chooses_its_own_axes():
    problems = [draw("tensor") for _ in range(4)]
    runs = [list(itertools.islice(iterates(*problem), 7)) for problem in problems]
    assert len({tuple(axis for axis, _, _ in run) for run in runs}) > 1
    costs, marginals = zip(*problems)
    found = after(7, torch.stack(costs), [torch.stack(same_axis) for same_axis in zip(*marginals)])
    torch.testing.assert_close(found.plan(), torch.stack([run[-1][2] for run in runs]), rtol=1e-11, atol=0)


def test_the_log_domain_survives_what_underflows():
    cost, marginals = draw("tensor")
    expected = after(9, cost, marginals).plan()
    torch.testing.assert_close(after(9, cost + 1e3, marginals).plan(), expected)
    assert tot.solve(1 + cost, marginals, eps=1e-4, method="greedy", tol=0, max_iter=9).plan().sum() == pytest.approx(1)


@cases
def test_theorem_3_3d_the_objective_drops_by_the_divergence(case):
    cost, marginals = draw(case)
    # The paper's objective is a constant minus the dual value in units of eps.
    values = [after(steps, cost, marginals).value / EPS for steps in range(1, 9)]
    later = itertools.islice(iterates(cost, marginals), 1, None)
    for (low, high), (axis, before, _) in zip(itertools.pairwise(values), later):
        assert high - low == pytest.approx(float(divergence(marginals[axis], marginal(before, axis))), abs=1e-13)


@cases
def test_theorems_3_3_and_3_9_convergence_is_geometric(case):
    cost, marginals = draw(case)
    errors = []
    solution = tot.solve(
        cost, marginals, eps=EPS, method="greedy", tol=1e-12, callback=lambda p: errors.append(p.error)
    )
    # Three more digits always take about as many iterations; at a polynomial rate each would take many times more.
    reached = [next(k for k, error in enumerate(errors) if error <= 10.0**-digits) for digits in (3, 6, 9, 12)]
    spans = [b - a for a, b in itertools.pairwise(reached)]
    assert max(spans) <= 1.5 * min(spans)
    torch.testing.assert_close(
        solution.plan(), tot.solve(cost, marginals, eps=EPS, tol=1e-12).plan(), rtol=0, atol=1e-11
    )


@cases
@pytest.mark.parametrize("tol", [0.5, 1e-2])
def test_theorems_3_4_and_3_9_iterations_stay_under_the_bound(case, tol):
    cost, marginals = draw(case)
    tensor, bins, limit = start(cost, marginals), max(int((p > 0).sum()) for p in marginals), tol / (2 * cost.ndim)
    bound = tot.theory.iteration_bound(cost, marginals, eps=EPS, tol=tol)
    assert bound == pytest.approx(
        2 * (math.sqrt(bins) + 1) ** 2 / limit**2 * -math.log(tensor[tensor > 0].min()), rel=1e-12
    )
    stop = next(
        steps
        for steps, (axis, before, _) in enumerate(iterates(cost, marginals))
        if residual(marginal(before, axis), marginals[axis]) < limit
    )
    assert tot.solve(cost, marginals, eps=EPS, method="greedy", tol=tol).iterations <= stop <= bound


@pytest.mark.parametrize("case", [case for case in CASES if "zeros" not in case])
@pytest.mark.parametrize(("eps", "tol"), [(1, 1e-3), (0.02, 1e-3), (0.02, 0.3)])
def test_theorem_3_7_the_rounded_plan_stays_under_the_bound(case, eps, tol):
    cost, marginals = draw(case)
    cost, live = cost - 0.7, outer([p > 0 for p in marginals])
    bound = tot.theory.error_bound(cost, marginals, eps=eps, tol=tol)
    assert bound == pytest.approx(eps * math.log(live.sum()) + 4 * tol * float(cost[live].abs().max()), rel=1e-12)
    plan = tot.round_plan(tot.solve(cost, marginals, eps=eps, tol=tol, method="greedy").plan(), marginals)
    assert 0 <= (plan * cost).sum() - linear_program(cost, marginals) <= bound


def test_bounds_at_the_edges():
    grid, forbidding = tot.Grid((3,)), draw("zeros")
    assert tot.theory.error_bound(*forbidding, eps=1, tol=0.1) == math.inf
    assert tot.theory.iteration_bound(*forbidding, eps=1e-9, tol=0.1).isfinite()
    for bound in tot.theory.error_bound, tot.theory.iteration_bound:
        assert bound(grid, [None, None], eps=1, tol=0.1) == bound(grid.dense(), [None, None], eps=1, tol=0.1)
        for change, words in ({"eps": 0}, "eps is 0"), ({"tol": 0}, "tol is 0"), ({"cost": [[math.nan]]}, "has NaN"):
            with pytest.raises(ValueError, match=words):
                bound(**{"cost": grid, "marginals": [None, None], "eps": 1, "tol": 0.1, **change})


@pytest.mark.parametrize("bins", [2, 5, 100])
def test_lemma_b_1(bins):
    for sharpness in torch.logspace(-2, 1, 60, dtype=torch.float64):
        p, q = (sharpness * torch.randn(2, bins, dtype=torch.float64)).softmax(1)
        multiple, distance, left, rounding = q @ p / (p @ p), (q - p).abs().sum(), residual(q, p), 1e-12
        peak = (bins - 1) * p.max() / ((bins - 1) * p.max() ** 2 + (1 - p.max()) ** 2)
        pinsker, root = (2 * divergence(p, q)).sqrt(), math.sqrt(bins)
        chains = [
            [0, multiple, peak, (root + 1) / 2],
            [abs(1 - multiple), (q - p).norm() / p.norm(), root * distance, root * pinsker],
            [abs(1 - multiple), left, distance + abs(1 - multiple), (root + 1) * pinsker],
            [distance, 2 * left],
        ]
        assert all(a <= b + rounding for chain in chains for a, b in itertools.pairwise(chain))
