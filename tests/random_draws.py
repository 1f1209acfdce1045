"""Random problems over many orders of magnitude, and the check that none gets a silent wrong answer.

Run many more draws than the suite does with `python -m tests.random_draws FIRST_SEED COUNT`.
"""

import itertools
import math
import random
import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from unittest import mock

import torch

import torch_tot as tot
from tests import oracle

PROMISED = 1e-5  # The default options must converge on feasible problems down to this eps over the cost's range.


@dataclass
class Draw:
    kind: str
    cost: object
    tensor: torch.Tensor  # The dense cost in float64.
    leaves: list
    marginals: list
    eps: float
    promised: bool


def histograms(rng, shape, dtype):
    style = rng.choice(["uniform", "mild", "mild", "sparse", "peaked", "extreme", "counts"])
    noise = torch.randn(shape, dtype=torch.float64)
    weights = {
        "uniform": torch.ones_like(noise),
        "mild": noise.sigmoid(),
        "sparse": noise.sigmoid() * (torch.rand(shape) < 0.4),
        "peaked": (4 * noise).exp(),
        "extreme": (30 * noise).softmax(-1),
        "counts": torch.randint(0, 4, shape).double(),
    }[style]
    weights[..., 0] += weights.sum(-1) == 0
    return (weights / weights.sum(-1, keepdim=True)).to(dtype)


def entries(rng, shape):
    style = rng.choice(["uniform", "normal", "ties", "heavy", "smooth"])
    noise = torch.randn(shape, dtype=torch.float64)
    if style == "smooth":
        return oracle.outer([torch.randn(n, dtype=torch.float64) for n in shape], torch.add).square()
    return {"uniform": noise.sigmoid(), "normal": noise, "ties": noise.round(), "heavy": (2 * noise).exp()}[style]


def staircase(marginals):
    """The tuples of the monotone plan. Any cost that allows them is feasible."""
    sums = [(p.double() / p.double().sum()).cumsum(0) for p in marginals]
    levels = torch.cat([torch.zeros(1, dtype=torch.float64), *sums]).unique()
    middles = (levels[1:] + levels[:-1]) / 2
    return tuple(torch.searchsorted(s, middles).clamp(max=len(s) - 1) for s in sums)


def draw(seed):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    dtype = rng.choice([torch.float32, torch.float64])
    kind = rng.choice(["dense", "dense", "forbidden", "factored", "points", "grid", "sum", "max"])
    scale = 10 ** rng.choice([0, rng.uniform(-3, 3), rng.uniform(-15, 15)])
    shift = rng.choice([0, 0, rng.uniform(-100, 100)])
    batch = rng.choice([(), (), (3,)]) if kind != "forbidden" else ()
    axes = rng.choice([2, 2, 3, 3, 4, 5])
    sizes = [rng.randint(1, {2: 40, 3: 14, 4: 7, 5: 5}[axes]) for _ in range(axes)]
    feasible = True

    def leaf(shape):
        return (scale * (entries(rng, shape) + shift)).to(dtype).requires_grad_()

    if kind == "grid":
        shape = [rng.randint(1, 6) for _ in range(rng.randint(1, 3))]
        cost, leaves, sizes = tot.Grid(shape, rng.choice([1, 2]), scale**0.5), [], [math.prod(shape)] * 2
        tensor = cost.dense(dtype=torch.float64)
    elif kind == "factored":
        keys = [key for key in itertools.combinations(range(axes), 2) if key[1] == key[0] + 1 or rng.random() < 0.5]
        factors = {key: leaf([sizes[k] for k in key]) for key in keys}
        cost, leaves = tot.FactoredCost(factors), list(factors.values())
        tensor = tot.FactoredCost({key: factor.double() for key, factor in factors.items()}).dense()
    elif kind == "points":
        leaves = [(scale**0.5 * entries(rng, (n, 2))).to(dtype).requires_grad_() for n in sizes]
        options = rng.choice(["complete", "chain", "cycle", "star"]), rng.choice([1, 2])
        cost = tot.pairwise_cost(leaves, *options)
        tensor = tot.pairwise_cost([x.double() for x in leaves], *options).dense()
    elif kind in ("sum", "max"):
        sizes = [rng.randint(2, 7)] * 4
        cost = leaf(sizes[:2])
        leaves, tensor = [cost], oracle.set_tensor(cost.double(), 2, kind)
    else:
        cost = leaf([*rng.choice([(), batch]), *sizes])
        leaves, tensor = [cost], cost.double()
    marginals = [histograms(rng, (*batch, n), dtype) for n in sizes]
    if kind == "forbidden":
        banned = torch.rand(sizes) < rng.choice([0.1, 0.5, 0.9])
        feasible = rng.random() < 0.8 and all(p[p > 0].min() > 1e-12 for p in marginals)
        banned[staircase(marginals)] &= not feasible
        cost = cost.detach().masked_fill(banned, math.inf).requires_grad_()
        leaves, tensor = [cost], cost.double()
    finite = tensor.detach()[tensor.isfinite()]
    spread = float(finite.max() - finite.min()) if len(finite) else 0
    ratio = 10 ** rng.choice([rng.uniform(-5, 2), rng.uniform(-5, -3), rng.uniform(-8, 6)])
    marginals = [p.requires_grad_() for p in marginals]
    return Draw(
        kind, cost, tensor.detach(), leaves, marginals, ratio * (spread or scale), feasible and ratio >= PROMISED
    )


def check_solution(case, eps, tol):
    """Solve, and return the results and whether they converged. The converged plans must meet `tol`."""
    solution = tot.solve(case.cost, case.marginals, eps=eps)
    sizes = [p.shape[-1] for p in case.marginals]
    plans, converged = solution.plan().reshape(-1, *sizes), solution.converged.flatten()
    for item in converged.nonzero()[:, 0]:
        marginals = [p.detach().reshape(-1, p.shape[-1])[item] for p in case.marginals]
        assert oracle.marginal_error(plans[item], marginals) <= tol
        # The value must be the objective of that plan, which it is only if the plan is the optimum of this cost.
        plan, tensor = plans[item].detach().double(), case.tensor.reshape(-1, *sizes).expand_as(plans)[item]
        entropies = sum(torch.special.entr(oracle.marginal(plan, k)).sum() for k in range(len(sizes)))
        objective = (plan * tensor.masked_fill(plan == 0, 0)).sum() + case.eps * (
            entropies - torch.special.entr(plan).sum()
        )
        size = tensor[tensor.isfinite()].abs().max() + case.eps
        assert abs(solution.value.flatten()[item] - objective) <= 30 * tol * size
    return [solution.value, solution.transport_cost, *solution.potentials], bool(converged.all())


def check_sets(case, eps, tol):
    """The same for a set distance, which must be the least value of the explicit tensor over both orders."""
    first, second = torch.stack(case.marginals[:2], -2), torch.stack(case.marginals[2:], -2)
    matching = tot.match_sets(first, second, case.cost, eps=eps, combine=case.kind, debias=False)
    plain = [p.detach().double() for p in case.marginals]
    orders = [
        tot.solve(case.tensor, [plain[k] for k in order], eps=case.eps, on_failure="ignore")
        for order in ((0, 1, 2, 3), (0, 1, 3, 2))
    ]
    gap = (matching.distance - orders[0].value.minimum(orders[1].value)).abs()
    known = matching.converged & orders[0].converged & orders[1].converged
    assert (gap[known] <= 30 * tol * (case.tensor.abs().max() + case.eps)).all()
    return [matching.distance], bool(matching.converged.all())


def check(seed):
    """Raise on a silent wrong answer. Returns what happened otherwise."""
    if seed % 3:
        return check_draw(seed)
    # These problems are small, so a third of them are sent down the routes of large ones.
    with (
        mock.patch.multiple("torch_tot._costs.network", _DENSE_ENTRIES=0, _SINGLE_ENTRIES=0),
        mock.patch("torch_tot._costs.grid._FEW_CELLS", 0),
    ):
        return check_draw(seed)


def check_draw(seed):
    case = draw(seed)
    tol = 1e-4 if case.marginals[0].dtype == torch.float32 else 1e-9
    eps = torch.tensor(case.eps, dtype=torch.float64, requires_grad=seed % 2 == 0)
    inputs = [*case.leaves, *case.marginals, *[eps] * eps.requires_grad]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outputs, converged = (check_sets if case.kind in ("sum", "max") else check_solution)(case, eps, tol)
        except ValueError as error:
            assert case.kind == "forbidden" and not case.promised and "forbids" in str(error)
            return "refused as infeasible"
        assert converged == (not any(w.category is tot.ConvergenceWarning for w in caught))
        assert not any(output.isnan().any() for output in outputs)
        if not converged:
            return "FAILED to converge" if case.promised else "reported as not converged"
        assert all(output.isfinite().all() for output in outputs)
        for output in outputs[:2]:
            assert all(g.isfinite().all() for g in torch.autograd.grad(output.sum(), inputs, retain_graph=True))
    return "converged, with a warning from the backward pass" if caught else "converged"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    tally = Counter()
    for seed in range(first, first + count):
        try:
            result = check(seed)
        except Exception as error:
            result = f"FAILED with {type(error).__name__}"
        tally[result] += 1
        if result.startswith("FAILED"):
            print(f"seed {seed} ({draw(seed).kind}): {result}", flush=True)
    print(*(f"{number:6} {result}" for result, number in tally.most_common()), sep="\n")
    sys.exit(any(result.startswith("FAILED") for result in tally))
