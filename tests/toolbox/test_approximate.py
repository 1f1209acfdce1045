import contextlib
import dataclasses
import math

import numpy as np
import pytest
import torch

import torch_tot as tot
from tests.oracle import histogram, linear_program, marginal_error, outer
from tests.routes import shrunk


def problem(sizes=(5, 4, 6), dtype=torch.float64):
    marginals = [histogram(n, empty=[2] if axis == 1 else [], dtype=dtype) for axis, n in enumerate(sizes)]
    return torch.rand(sizes, dtype=dtype), marginals


def check(found, cost, marginals, delta, optimum=None):
    """The certificate on its own terms, in float64, and against the exact optimum."""
    optimum = linear_program(cost, marginals) if optimum is None else optimum
    plan, spacing = found.plan(), torch.finfo(found.upper.dtype).eps
    potentials, live = [f.double() for f in found.potentials], outer(marginals) > 0
    scale = float(cost[live].abs().max() + sum(f.abs() @ p.double() for f, p in zip(potentials, marginals)))
    assert float(found.lower) <= optimum <= float(found.upper) <= float(found.lower) + delta
    assert found.upper <= found.lower + delta
    assert plan.min() >= 0
    assert marginal_error(plan, marginals) <= 4 * plan.ndim * spacing
    assert (outer(potentials, torch.add) <= cost.double()).all()
    dual = float(sum(f @ p.double() / p.double().sum() for f, p in zip(potentials, marginals)))
    assert float(found.lower) <= dual <= float(found.lower) + (spacing + 1e-13) * scale
    assert float((plan.double() * cost).sum()) == pytest.approx(float(found.upper), abs=(2 * spacing + 1e-13) * scale)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sizes", [(9, 12), (5, 4, 6), (3, 4, 3, 4)])
@pytest.mark.parametrize("share", [10, 1e-2, 1e-4, 1e-6])
def test_bounds_enclose_the_optimum(sizes, dtype, share):
    cost, marginals = problem(sizes, dtype)
    delta = share * float(cost.max() - cost.min())
    found = tot.approximate(cost, marginals, delta=delta)
    assert {t.dtype for t in (found.lower, found.upper, found.plan(), *found.potentials)} == {dtype}
    check(found, cost, marginals, delta)


@pytest.mark.parametrize("method", ["sinkhorn", "greedy", "newton"])
def test_other_methods(method):
    cost, marginals = problem()
    check(tot.approximate(cost, marginals, delta=0.1, method=method), cost, marginals, 0.1)


def test_greedy_follows_corollary_3_8():
    cost, marginals, delta = torch.rand(4, 4, 4, dtype=torch.float64), [histogram(4) for _ in range(3)], 0.2
    residual = delta / (16 * 3 * float(cost.max() - cost.min()))
    solution = tot.solve(cost, marginals, eps=delta / (2 * 3 * math.log(4)), tol=2 * 3 * residual, method="greedy")
    found = tot.approximate(cost, marginals, delta=delta, method="greedy")
    torch.testing.assert_close(found.plan(), tot.round_plan(solution.plan(), marginals), rtol=0, atol=1e-12)


@pytest.mark.parametrize(("factor", "offset"), [(2.0**-80, 0), (2.0**80, 0), (1, 2.0**20), (1, -0.5)])
def test_scale_and_offset(factor, offset):
    cost, marginals = torch.randint(1024, (5, 4, 6)).double() / 1024, problem()[1]
    optimum = factor * linear_program(cost, marginals) + offset
    moved, delta = factor * cost + offset, 1e-5 * factor
    check(tot.approximate(moved, marginals, delta=delta), moved, marginals, delta, optimum)


@pytest.mark.parametrize("method", ["auto", "greedy"])
@pytest.mark.parametrize("width", [0, 1])
def test_a_delta_far_past_the_range(method, width):
    cost, marginals = problem(dtype=torch.float32)
    check(tot.approximate(width * cost, marginals, delta=1e300, method=method), width * cost, marginals, 1e300)


def test_padding_may_cost_anything():
    cost, marginals = problem()
    optimum = linear_program(cost, marginals)
    cost[:, 2] = 1e30 * torch.randn(5, 6)
    check(tot.approximate(cost, marginals, delta=1e-5), cost, marginals, 1e-5, optimum)


@pytest.mark.parametrize("sizes", [(1, 1), (3, 1, 4)])
@pytest.mark.parametrize("method", ["auto", "greedy"])
@pytest.mark.parametrize("constant", [0.0, 3.0])
def test_constant_cost(sizes, method, constant):
    cost, marginals = torch.full(sizes, constant).double(), [histogram(n) for n in sizes]
    check(tot.approximate(cost, marginals, delta=1e-6, method=method), cost, marginals, 1e-6, constant)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("is_loose", [False, True])
def test_batches_tighten_only_where_needed(shared, is_loose):
    cost = torch.rand(4, 5).double() * (1 if shared else torch.tensor([1e-4, 1, 30])[:, None, None])
    first, second = histogram(4, 2, 1), histogram(5, 3, empty=[3])
    first[0, 0] = torch.eye(4)[1]
    with shrunk("a loose first attempt") if is_loose else contextlib.nullcontext():
        found = tot.approximate(cost, [first, second], delta=1e-2)
    for i, j in np.ndindex(2, 3):
        potentials = tuple(f[i, j] for f in found.potentials)
        item = type(found)(found.lower[i, j], found.upper[i, j], potentials, found.plan()[i, j])
        check(item, cost if shared else cost[j], [first[i, 0], second[j]], 1e-2)


def test_structured_costs_within_the_limit(monkeypatch):
    points = [torch.rand(n, 2, dtype=torch.float64) for n in (3, 4, 5)]
    for cost, sizes in (tot.pairwise_cost(points), (3, 4, 5)), (tot.Grid((2, 3)), (6, 6)):
        marginals = [histogram(n) for n in sizes]
        check(tot.approximate(cost, marginals, delta=1e-4), cost.dense().double(), marginals, 1e-4)
    monkeypatch.setattr(tot.limits, "dense_entries", 59)
    with pytest.raises(ValueError, match=r"60 entries.*dense_entries"):
        tot.approximate(tot.pairwise_cost(points), [None] * 3, delta=0.1)


@pytest.mark.parametrize("bound", ["lower", "upper"])
def test_gradients_are_subgradients_up_to_delta(bound):
    cost, marginals = problem()
    leaves = [t.clone().requires_grad_() for t in (cost, marginals[1])]
    found = tot.approximate(leaves[0], [marginals[0], leaves[1], marginals[2]], delta=1e-3)
    in_cost, in_weights = (g / -3 for g in torch.autograd.grad(-3 * getattr(found, bound), leaves))
    optimum = linear_program(cost, marginals)
    torch.testing.assert_close(in_cost, found.plan().detach())
    for other in torch.eye(4).double():
        moved = linear_program(cost, [marginals[0], other, marginals[2]])
        assert moved >= optimum + in_weights @ (other - marginals[1]) - 1e-3
    potential = found.potentials[1].detach()
    torch.testing.assert_close(in_weights, potential - potential @ marginals[1])


def test_other_derivatives_raise():
    cost, marginals = problem()
    found = tot.approximate(cost.requires_grad_(), marginals, delta=1e-2)
    (slope,) = torch.autograd.grad(found.upper, cost, create_graph=True)
    for output in found.plan(), found.potentials[0], slope:
        with pytest.raises(RuntimeError, match="only the first derivatives of lower and upper"):
            output.sum().backward()


def test_result_is_frozen_and_owns_its_plan():
    cost, marginals = problem()
    found, solved = tot.approximate(cost, marginals, delta=1e-2), cost.clone()
    cost.zero_()
    found.plan().zero_()
    check(found, solved, marginals, 1e-2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.lower = 0


@pytest.mark.parametrize(
    ("dtype", "offset", "delta", "words"),
    [
        (torch.float32, 100, 1e-6, "float32 cannot certify.*pass float64"),
        (torch.float32, 0, 1e-9, "pass float64"),
        (torch.float64, 0, 1e-16, "float64 cannot certify"),
        (torch.float64, 0, 1e-13, "arithmetic cannot certify"),
    ],
)
def test_uncertifiable_delta(dtype, offset, delta, words):
    cost, marginals = problem(dtype=dtype)
    with pytest.raises(ValueError, match=f"delta is {delta:g}.*{words}"):
        tot.approximate(cost + offset, marginals, delta=delta)


@shrunk("few greedy iterations")
def test_slow_method_runs_out():
    with pytest.raises(tot.ConvergenceError, match=r'30 iterations of method="greedy".*method="auto"'):
        tot.approximate(*problem(), delta=1e-4, method="greedy")


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"delta": 0}, ValueError, "delta is 0"),
        ({"delta": math.nan}, ValueError, "delta is NaN"),
        ({"delta": "1e-3"}, TypeError, "delta must be a number"),
        ({"method": "gredy"}, ValueError, "method is 'gredy'"),
        ({"cost": [[[0, 1], [1, 0]], [[0, math.inf], [1, 0]]]}, ValueError, r"\+inf in batch item 1.*eps=0"),
        ({"cost": [[0, math.nan], [1, 0]]}, ValueError, "cost has NaN"),
        ({"marginals": [None, [2, 1]]}, ValueError, r"marginals\[1\] sums to 3.*Divide it by its sum"),
    ],
)
def test_bad_input(change, error, words):
    with pytest.raises(error, match=words):
        tot.approximate(**{"cost": [[0, 1], [1, 0]], "marginals": [None, None], "delta": 0.1, **change})
