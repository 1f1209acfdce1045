"""The check that no random problem gets a silent wrong answer.

Run many more draws than the suite does with `python -m tests.random_draws FIRST_SEED COUNT [BACKEND]`.
"""

import contextlib
import itertools
import math
import sys
import warnings
from collections import Counter
from fractions import Fraction
from unittest import mock

import torch

import torch_tot as tot
from tests import oracle
from tests.draws import draw

EXTREME = ("masks", "blocks", "huge slice", "high power", "far points")
# The sizes up to which a problem takes a route of its own.
SMALL_ROUTES = [
    "_costs.network._DENSE_ENTRIES",
    "_costs.network._SINGLE_ENTRIES",
    "_costs.grid._FEW_CELLS",
    "_costs.distances._FEW_DIFFERENCES",
    "_sets.candidates._WORTH_TWO_SOLVES",
]


def dual_bound(tensor, marginals, potentials, slack):
    """A lower bound on the optimum, in exact arithmetic, once each potential is lowered by its `slack`."""
    lowered = [[Fraction(a) - Fraction(b) for a, b in zip(f.tolist(), s.tolist())] for f, s in zip(potentials, slack)]
    supports, costs = [p.nonzero()[:, 0].tolist() for p in marginals], tensor.numpy()
    allowed = (bins for bins in itertools.product(*supports) if costs[bins] < float("inf"))
    bound = min(Fraction(costs[bins]) - sum(f[i] for f, i in zip(lowered, bins)) for bins in allowed)
    for f, marginal in zip(lowered, marginals):
        weights = list(map(Fraction, marginal.tolist()))
        bound += sum(a * b for a, b in zip(f, weights)) / sum(weights)
    return bound


def check_optimal(case, tensor, marginals, potentials, value, paid):
    """The potentials must prove the value, up to their own rounding and that of what the plan pays."""
    rounding = 64 * torch.finfo(value.dtype).eps
    slack = [rounding * f.double().abs() for f in potentials]
    gap = Fraction(value.item()) - dual_bound(tensor, marginals, potentials, slack)
    # Potentials as large as a mask would make any gap pass, so their size counts only up to a point.
    size = min(
        sum(float(f.double().abs() @ p.double()) for f, p in zip(potentials, marginals)), 1e3 * (case.size + paid)
    )
    assert gap <= 1e-9 * paid + 4 * rounding * (size + paid) + torch.finfo(value.dtype).tiny
    # Two blocks of costs under 1, and a mask that only rounding could make a plan pay.
    assert case.kind != "blocks" or value <= 1


def charge_for_missed_mass(tensor, plan, marginals):
    """A huge slice is paid by its weight, which the plan meets only within `tol`."""
    charge = 0
    for axis, weights in enumerate(marginals):
        slices = tensor.movedim(axis, 0).flatten(1)
        constants = torch.where(slices.abs().amin(1) > 1e5, slices[:, 0], 0)
        charge += constants @ (weights.double() / weights.double().sum() - oracle.marginal(plan, axis))
    return charge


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
        if case.kind == "huge slice":
            objective = objective + charge_for_missed_mass(tensor, plan, marginals)
        value, paid = solution.value.flatten()[item], float((plan * tensor.abs().masked_fill(plan == 0, 0)).sum())
        assert abs(value - objective) <= 30 * tol * (max(case.size, paid) + case.eps)
        if case.eps == 0:
            potentials = [f.detach().reshape(-1, f.shape[-1])[item] for f in solution.potentials]
            check_optimal(case, tensor, marginals, potentials, value, paid)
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


def check_unbalanced(case, eps, tol):
    """The value must be the plan's objective, and the marginals those that the potentials ask for."""
    solution = tot.solve(case.cost, case.marginals, eps=eps, rho=case.rho)
    sizes = [p.shape[-1] for p in case.marginals]
    plans, converged = solution.plan().detach().reshape(-1, *sizes), solution.converged.flatten()
    for item in converged.nonzero()[:, 0]:
        marginals, potentials = (
            [v.detach().double().reshape(-1, n)[item] for v, n in zip(vectors, sizes)]
            for vectors in (case.marginals, solution.potentials)
        )
        plan, tensor = plans[item].double(), case.tensor.reshape(-1, *sizes).expand_as(plans)[item]
        found, rounding = [oracle.marginal(plan, k) for k in range(len(sizes))], torch.finfo(plans.dtype).eps
        mass, product = max(float(plan.sum()), *(float(p.sum()) for p in marginals)), oracle.outer(marginals)
        objective = (plan * tensor.masked_fill(plan == 0, 0)).sum() + case.eps * oracle.divergence(plan, product)
        error, scale = 0, mass * (case.size + case.eps * 50) + case.eps * product.sum()
        for own, p, f, rho in zip(found, marginals, potentials, case.rho):
            if rho:
                wanted = torch.where((p > 0) & ((own > 0) | (f != 0)), (p.log() - f / rho).exp(), 0)
                error += ((own - wanted).abs() - 4 * rounding * wanted * (f / rho).abs()).sum()
            if rho < math.inf:
                objective, scale = objective + rho * oracle.divergence(own, p), scale + rho * (own - p).abs().sum()
        assert error <= tol * mass or not plan.any()
        largest = max((rho for rho in case.rho if rho < math.inf), default=0)
        assert abs(solution.value.flatten()[item] - objective) <= 30 * tol * scale + largest * mass * (tol**2 + 1e-14)
    return [solution.value, solution.transport_cost, *solution.potentials], bool(converged.all())


def check(seed, backend):
    """Raise on a silent wrong answer. Returns what happened otherwise."""
    with tot.backend(backend), contextlib.ExitStack() as stack:
        # These problems are small, so a third of them are sent down the routes of large ones.
        for name in [] if seed % 3 else SMALL_ROUTES:
            stack.enter_context(mock.patch(f"torch_tot.{name}", 0))
        return check_draw(seed)


def may_overflow(case, given, gradient):
    """A slope in the weights is a difference of costs, or at an empty bin a steep multiple, and may pass the dtype."""
    if not any(given is marginal for marginal in case.marginals) or (case.kind not in EXTREME and not case.rho):
        return False
    is_at_the_top = case.tensor.abs().max() > torch.finfo(given.dtype).max / 100
    return bool(gradient[given > 0].isfinite().all() or (case.eps == 0 and is_at_the_top))


def check_draw(seed):
    case = draw(seed)
    tol = 1e-4 if case.marginals[0].dtype == torch.float32 else 1e-9
    eps = torch.tensor(case.eps, dtype=torch.float64, requires_grad=seed % 2 == 0)
    inputs = [*case.leaves, *case.marginals, *[eps] * eps.requires_grad]
    checker = check_sets if case.kind in ("sum", "max") else check_unbalanced if case.rho else check_solution
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outputs, converged = checker(case, eps, tol)
        except ValueError as error:
            assert case.kind == "forbidden" and not case.promised and "forbids" in str(error)
            return "refused as infeasible"
        assert converged == (not any(w.category is tot.ConvergenceWarning for w in caught))
        assert not any(output.isnan().any() for output in outputs)
        if not converged:
            return "FAILED to converge" if case.promised else "reported as not converged"
        assert all(output.isfinite().all() for output in outputs)
        for output in outputs[:2]:
            found = torch.autograd.grad(output.sum(), inputs, retain_graph=True)
            assert all(may_overflow(case, given, g) or g.isfinite().all() for given, g in zip(inputs, found))
    return "converged, with a warning from the backward pass" if caught else "converged"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    tally = Counter()
    for seed, backend in itertools.product(range(first, first + count), sys.argv[3:] or ["auto", "torch"]):
        try:
            result = check(seed, backend)
        except Exception as error:
            result = f"FAILED with {type(error).__name__}"
        tally[result] += 1
        if result.startswith("FAILED"):
            case = draw(seed)
            print(f"seed {seed} on {backend} ({case.kind}, eps={case.eps:.2g}, rho={case.rho}): {result}", flush=True)
    print(*(f"{number:6} {result}" for result, number in tally.most_common()), sep="\n")
    sys.exit(any(result.startswith("FAILED") for result in tally))
