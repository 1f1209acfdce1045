"""What goes wrong on one rank is raised on all, and the group works afterwards."""

import math
from functools import partial

import pytest
import torch

import torch_tot as tot


def good():
    return {"cost": torch.rand(2, 4), "marginals": [None, torch.full((4,), 0.25)], "eps": 0.1}


def interrupt(progress):
    raise KeyError("the callback failed")


def points(x):
    return {"cost": tot.Points(x, torch.ones(4, 2))}


# What the last rank changes, and then what all ranks do.
FAULTS = {
    "NaN in a cost": (ValueError, "cost has NaN", {"cost": torch.full((2, 4), math.nan)}, {}),
    "NaN in a point": (ValueError, "has NaN", points(torch.full((2, 2), math.nan)), points(torch.zeros(2, 2))),
    "a bad type": (TypeError, "cost must be", {"cost": "cost"}, {}),
    "a bad option": (ValueError, "method", {"method": "fast"}, {}),
    "bins that do not fit the rows": (ValueError, "bins", {"marginals": [torch.ones(3), None]}, {}),
    "other columns": (ValueError, "same on every rank", {"cost": torch.rand(2, 5), "marginals": [None, None]}, {}),
    "another batch": (ValueError, "same on every rank", {"cost": torch.rand(3, 2, 4)}, {}),
    "another dtype": (ValueError, "same on every rank", {"cost": torch.rand(2, 4).double()}, {}),
    "another eps": (ValueError, "eps must be the same", {"eps": 0.2}, {}),
    "another tol": (ValueError, "same on every rank", {"tol": 0.01}, {}),
    "other weights": (ValueError, r"marginals\[1\] must be the same", {"marginals": [None, torch.arange(4) / 6]}, {}),
    "a gradient on one rank": (ValueError, "require", {"cost": torch.rand(2, 4, requires_grad=True)}, {}),
    "a negative weight": (
        ValueError,
        "negative",
        {"marginals": [-torch.ones(2), None]},
        {"marginals": [torch.ones(2), None], "normalize": True},
    ),
    "parts that each sum to 1": (ValueError, "sums to 3", {}, {"marginals": [torch.ones(2) / 2, None]}),
    "no bins on any rank": (ValueError, "no bins", {}, {"cost": torch.rand(0, 4)}),
    "a callback that fails": (Exception, "callback failed", {"callback": interrupt}, {"callback": lambda _: None}),
    "eps=0": (ValueError, "eps=0.*group", {}, {"eps": 0}),
    "eps=0 in a tensor": (ValueError, "eps=0.*group", {}, {"eps": torch.tensor(0.0)}),
    "a grid": (ValueError, "Grid.*group", {}, {"cost": tot.Grid(4), "marginals": [None, None]}),
    "greedy": (ValueError, "greedy.*group", {}, {"method": "greedy"}),
    "one cloud": (ValueError, r"Points\(x, y\)", {}, {"cost": tot.Points(torch.rand(4, 2))}),
    "a miss": (tot.ConvergenceError, "Did not converge", {}, {"tol": 1e-12, "max_iter": 1, "on_failure": "raise"}),
}


def is_last(group):
    return group.rank() == group.size() - 1


def raised_on_all(kind, message, last, everywhere, group):
    with pytest.raises(kind, match=message):
        tot.solve(**good() | everywhere | (last if is_last(group) else {}), group=group)


def a_cost_changed_on_one_rank(group):
    given = good()
    solution = tot.solve(**given, group=group)
    given["cost"] += is_last(group)
    with pytest.raises(RuntimeError, match="modified in place"):
        solution.plan()


def different_outputs_read(group):
    solution = tot.solve(**good(), group=group)
    with pytest.raises(RuntimeError, match="out of step"):
        solution.marginal(1) if is_last(group) else solution.plan()


def nan_on_one_rank_spoils_its_item_on_all(group):
    cost = torch.rand(2, 2, 4)
    cost[1, 0, 0] = math.nan if is_last(group) else 0
    solution = tot.solve(cost.requires_grad_(), [None, None], eps=0.1, nan_policy="propagate", group=group)
    solution.value.sum().backward()
    assert solution.converged.tolist() == [True, False] and solution.value.isnan().tolist() == [False, True]
    assert cost.grad[0].sum().item() == pytest.approx(1, abs=1e-3) and cost.grad[1].isnan().all()


def not_a_group(group):
    with pytest.raises(TypeError, match="process group"):
        tot.solve(**good(), group="world")


CHECKS = [
    *((name, 3, partial(raised_on_all, *fault)) for name, fault in FAULTS.items()),
    *(
        (check.__name__, 3, check)
        for check in (
            a_cost_changed_on_one_rank,
            different_outputs_read,
            not_a_group,
            nan_on_one_rank_spoils_its_item_on_all,
        )
    ),
]
