"""`log_plan` and `log_marginal`."""

import itertools
import math

import mpmath
import pytest
import torch
from torch.func import grad, vmap

import torch_tot as tot
from tests import oracle
from tests.known import FORMS, MODES, SOLVED, close, double, each_kind, leaf, lifted, same_with_gradients


@each_kind(SOLVED)
@pytest.mark.parametrize("mode", MODES)
def test_values_and_gradients_agree_with_the_oracle(kind, mode):
    numbers, weights = map(leaf, kind.draw(empty=[1]))
    options = {"tol": 0, "max_iter": 60} if mode == "unroll" else {}
    solution = kind.solve(numbers, weights, eps=1.0, grad=mode, **options)
    plan = kind.reference(numbers, weights, 1.0)["plan"]
    found = solution.log_plan(), solution.log_marginal(-1, 0), solution.log_marginal(1)
    for logs, masses in zip(found, (plan, oracle.marginal(plan, plan.ndim - 1, 0), oracle.marginal(plan, 1))):
        assert torch.equal(logs.isneginf(), masses == 0)
        same_with_gradients(logs[masses > 0], masses[masses > 0].log(), [numbers, weights], 1e-6)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("gap", [12, 120, 5000])
def test_a_likelihood_where_the_plan_underflows(form, dtype, gap):
    cost, uniform = torch.tensor([[0, gap], [gap, 0]], dtype=dtype, requires_grad=True), torch.full((2,), 0.5)
    loss = -lifted(form, cost, uniform, uniform, eps=1.0).log_marginal(0, 1)[0, 1]
    close(loss, gap + math.log(2), 1e-3)
    close(torch.autograd.grad(loss, cost)[0], [[-0.5, 0.5], [0.5, -0.5]], 1e-4)


def exact_gradient(cost, entry):
    """The gradient of one entry of the log plan, for uniform marginals, by Newton's method in 150 digits."""
    tuples = list(itertools.product(*map(range, cost.shape)))
    bins = [(axis, i) for axis, size in enumerate(cost.shape) for i in range(bool(axis), size)]
    with mpmath.workdps(150):
        rows = mpmath.matrix([[int(t[axis] == i) for axis, i in bins] for t in tuples])
        targets = mpmath.matrix([mpmath.mpf(1) / cost.shape[axis] for axis, _ in bins])
        logs, step = mpmath.matrix(tot.solve(cost, [None] * cost.ndim, eps=1.0).log_plan().flatten().tolist()), [1]
        while max(map(abs, step)) > 1e-12:
            plan = logs.apply(mpmath.exp)
            weighted = mpmath.matrix([[mass * number for number in row] for mass, row in zip(plan, rows.tolist())])
            step = rows * mpmath.lu_solve(rows.T * weighted, targets - rows.T * plan)
            logs += step / max(1, max(step))
        slopes = weighted * mpmath.lu_solve(rows.T * weighted, rows[tuples.index(entry), :].T)
    return double([float(slope) - (t == entry) for slope, t in zip(slopes, tuples)]).view(cost.shape)


@pytest.mark.parametrize("shape", [(4, 4), (2, 4), (3, 3, 3)])
def test_the_gradient_is_the_exact_solutions_when_the_plan_has_split_into_blocks(shape):
    cost = 60 + 60 * torch.rand(shape, dtype=torch.float64)
    for k in range(shape[-1]):
        cost[tuple(k * size // shape[-1] for size in shape)] = 0
    entry = (1, *[0] * (len(shape) - 1))

    def likelihood(cost):
        return tot.solve(cost, [None] * len(shape), eps=1.0).log_plan()[entry]

    close(vmap(grad(likelihood))(cost.expand(2, *shape))[1], exact_gradient(cost, entry), 1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_only_forbidden_tuples_and_empty_bins_are_minus_infinity(mode):
    cost = torch.tensor([[0, 900, math.inf], [3e38, 0, 900], [900, 900, 0], [1, 2, 3]], requires_grad=True)
    weights, eps = torch.tensor([1.0, 1, 1, 0], requires_grad=True), torch.tensor(0.5, requires_grad=True)
    logs = tot.solve(cost, [weights / 3, None], eps=eps, grad=mode, method="sinkhorn").log_plan()
    assert torch.equal(logs.isfinite(), cost.isfinite() & (weights > 0)[:, None])
    assert all(g.isfinite().all() for g in torch.autograd.grad(logs[0, 1] + logs[0, 2], [cost, weights, eps]))


def test_the_exact_plan_the_empty_batch_and_the_module():
    close(tot.solve([[0, 1], [1, 0]], [None, None], eps=0).log_plan(), (torch.eye(2) / 2).log())
    nothing = torch.zeros(0, 2, 3, requires_grad=True)
    logs = tot.TensorOT(1.0, output="log_plan")(nothing, [None, None])
    assert logs.shape == torch.autograd.grad(logs.sum(), nothing)[0].shape == (0, 2, 3)
    close(tot.TensorOT(1.0, output="log_plan")(torch.zeros(2, 3), [None, None]), torch.full((2, 3), -math.log(6)))
