"""The check that no random problem gets a silent wrong answer.

Run many more draws than the suite does with `python -m tests.random_draws FIRST_SEED COUNT [BACKEND]`.
"""

import contextlib
import itertools
import math
import sys
import time
import traceback
import warnings
from collections import Counter
from fractions import Fraction
from pathlib import Path

import torch

import torch_tot as tot
from tests import optima, oracle
from tests.draw_slopes import check_slopes, items_of
from tests.draws import TRAINING_SEEDS, accuracy_of, draw
from tests.set_draws import check_comparison, check_prices

EXTREME = ("masks", "blocks", "huge slice", "high power", "far points")
# Where no dense tensor is allowed, these small structured costs take the routes of large ones.
STRUCTURED = ("factored", "points", "grid")


def check_optimal(case, tensor, marginals, potentials, value, paid):
    """The potentials must prove the value, up to their own rounding and that of what the plan pays."""
    rounding = 64 * torch.finfo(value.dtype).eps
    # Potentials as large as a mask would make any gap pass, so their size counts only up to a point.
    size = min(
        sum(float(f.double().abs() @ p.double()) for f, p in zip(potentials, marginals)), 1e3 * (case.size + paid)
    )
    allowed = 1e-9 * paid + 4 * rounding * (size + paid) + torch.finfo(value.dtype).tiny
    own = [rounding * f.double().abs() for f in potentials]
    # Centring rounds small potentials like large ones. Any slack gives a true bound, and light bins lose it little.
    centred = [slack + rounding * case.size * (p < p.max()) for slack, p in zip(own, marginals)]
    bounds = (optima.dual_bound(tensor, marginals, potentials, slack) for slack in (own, centred))
    assert any(Fraction(value.item()) - bound <= allowed for bound in bounds)
    # Two blocks of costs under 1, and a mask that only rounding could make a plan pay.
    assert case.kind != "blocks" or value <= 1


def check_value(case, tensor, marginals, plan, potentials, value, tol):
    """The value must be the objective of the plan, which it is only if the plan is the optimum of this cost."""
    # In these units no sum overflows, and a power of 2 rounds nothing.
    unit = 2.0**64 if case.size > 1e280 or tensor.nan_to_num(posinf=0).abs().max() > 1e280 else 1
    tensor, eps, value = tensor / unit, case.eps / unit, float(value) / unit
    costs = tensor.masked_fill(plan == 0, 0)
    entropies = sum(torch.special.entr(oracle.marginal(plan, k)).sum() for k in range(plan.ndim))
    objective = (plan * costs).sum() + eps * (entropies - torch.special.entr(plan).sum())
    objective += optima.charge_for_missed_mass(tensor, plan, marginals, 1e5 * case.size / unit)
    paid = float((plan * costs.abs()).sum())
    allowed = 30 * tol * (max(case.size / unit, paid) + eps)
    if not abs(value - objective) <= allowed:
        # The plan meets its marginals only within `tol`, and that mass may be dear. Then the optimum itself decides.
        assert (
            eps > 0 and abs(value - optima.polished(tensor, marginals, eps, [f / unit for f in potentials])) <= allowed
        )
    return min(paid * unit, sys.float_info.max)


@contextlib.contextmanager
def dense_limit(entries):
    default, tot.limits.dense_entries = tot.limits.dense_entries, entries
    try:
        yield
    finally:
        tot.limits.dense_entries = default


def solved(case, eps, rho, seed):
    as_large = seed % 3 == 0 and case.kind in STRUCTURED and case.eps > 0
    with dense_limit(1) if as_large else contextlib.nullcontext():
        return tot.solve(case.cost, case.marginals, eps=eps, rho=rho, tol=case.tol)


def check_solution(case, solution, tol):
    """The converged plans must meet `tol`, and give the values."""
    sizes, values = [p.shape[-1] for p in case.marginals], solution.value.detach().flatten()
    with torch.no_grad():
        plans, converged, all_potentials = solution.plan().reshape(-1, *sizes), solution.converged, solution.potentials
    for item in converged.flatten().nonzero()[:, 0].tolist():
        marginals, potentials = items_of(case.marginals, item), items_of(all_potentials, item)
        assert oracle.marginal_error(plans[item], marginals) <= tol
        tensor = case.tensor.reshape(-1, *sizes).expand_as(plans)[item]
        paid = check_value(case, tensor, marginals, plans[item].double(), potentials, values[item], tol)
        if case.eps == 0:
            check_optimal(case, tensor, marginals, potentials, values[item], paid)


def check_sets(case, eps, tol):
    """A set distance must be the least value of the explicit tensor over both orders. Returns the matching."""
    first, second = torch.stack(case.marginals[:2], -2), torch.stack(case.marginals[2:], -2)
    matching = tot.match_sets(first, second, case.cost, eps=eps, combine=case.kind, debias=False, tol=case.tol)
    plain = [p.detach().double() for p in case.marginals]
    with tot.backend("auto"):
        both = [*plain[:2], torch.stack(plain[2:]), torch.stack(plain[:1:-1])]
        orders = tot.solve(case.tensor, both, eps=case.eps, on_failure="ignore")
    gap = (matching.distance - orders.value.amin(0)).abs()
    known = matching.converged & orders.converged.all(0)
    assert (gap[known] <= 30 * tol * (case.tensor.abs().max() + case.eps)).all()
    return matching


def unbalanced_objective(case, tensor, marginals, plan):
    paid = (plan * tensor.masked_fill(plan == 0, 0)).sum() + case.eps * oracle.divergence(plan, oracle.outer(marginals))
    soft = [(axis, rho) for axis, rho in enumerate(case.rho) if rho < math.inf]
    return paid + sum(rho * oracle.divergence(oracle.marginal(plan, axis), marginals[axis]) for axis, rho in soft)


def check_unbalanced(case, solution, tol):
    """The value must be the plan's objective, and the marginals those that the potentials ask for."""
    sizes = [p.shape[-1] for p in case.marginals]
    with torch.no_grad():
        plans, converged, all_potentials = solution.plan().reshape(-1, *sizes), solution.converged, solution.potentials
    for item in converged.flatten().nonzero()[:, 0].tolist():
        marginals, potentials = ([v.double() for v in items_of(own, item)] for own in (case.marginals, all_potentials))
        plan, tensor = plans[item].double(), case.tensor.reshape(-1, *sizes).expand_as(plans)[item]
        found, rounding = [oracle.marginal(plan, k) for k in range(len(sizes))], torch.finfo(plans.dtype).eps
        mass, product = max(float(plan.sum()), *(float(p.sum()) for p in marginals)), oracle.outer(marginals)
        error, scale = 0, mass * (case.size + case.eps * 50) + case.eps * product.sum()
        for own, p, f, rho in zip(found, marginals, potentials, case.rho):
            if rho:
                wanted = torch.where((p > 0) & ((own > 0) | (f != 0)), (p.log() - f / rho).exp(), 0)
                # Before it is rounded to its dtype, a potential is a float64 difference of costs.
                doubt = 4 * (rounding * f.abs() + sys.float_info.epsilon * case.size) / rho
                error += ((own - wanted).abs() - wanted * doubt).sum()
            if rho < math.inf:
                scale = scale + rho * (own - p).abs().sum()
        assert error <= tol * mass or not plan.any()
        largest = max((rho for rho in case.rho if rho < math.inf), default=0)
        value, allowed = solution.value.flatten()[item], 30 * tol * scale + largest * mass * (tol**2 + 1e-14)
        if not abs(value - unbalanced_objective(case, tensor, marginals, plan)) <= allowed:
            # The mass that `tol` lets stray is dear in a light bin. Then a plan that strays far less decides.
            closer = tot.solve(tensor, marginals, eps=case.eps, rho=case.rho, tol=tol / 1e4).plan()
            assert abs(value - unbalanced_objective(case, tensor, marginals, closer)) <= allowed


def check(seed, backend):
    """Raise on a silent wrong answer. Returns what happened otherwise."""
    checks = [check_draw] if seed < TRAINING_SEEDS else [check_draw, check_comparison] * 2 + [check_prices]
    with tot.backend(backend):
        return checks[seed % len(checks)](seed)


def check_slopes_in_weights(case, name, found):
    """They may be infinite only where the true slope is past the dtype."""
    if all(slope.isfinite().all() for slope in found):
        return
    largest = torch.finfo(found[0].dtype).max
    if not case.rho:
        # A slope is a difference of costs.
        assert case.kind in EXTREME
        is_at_the_top = case.eps == 0 and case.tensor.abs().max() > largest / 100
        for axis, (slope, p) in enumerate(zip(found, case.marginals)):
            # Or it is the least cost through its bin, which may be the largest number there is.
            is_dearest = case.tensor.abs().movedim(axis, 0).flatten(1).amin(1) == largest
            assert is_at_the_top or slope[(p > 0) & ~is_dearest].isfinite().all()
        assert is_at_the_top or not any(slope.isnan().any() for slope in found)
        return
    marginals = [p.detach().double().requires_grad_() for p in case.marginals]
    with tot.backend("torch"):
        precise = getattr(tot.solve(case.tensor, marginals, eps=case.eps, rho=case.rho), name)
    for slope, truth in zip(found, torch.autograd.grad(precise.sum(), marginals)):
        # A slope is exponential in the potentials, so the float32 tolerance may leave it a few per cent off.
        overflows = truth * slope.sign() > 0.9 * largest
        # The slopes of `transport_cost` are differences of terms as large as the largest, whose rounding may overflow.
        overflows |= (name == "transport_cost") & (1e-15 * truth.abs().max() > largest)
        assert found[0].dtype == torch.float32 and overflows[~slope.isfinite()].all()


def check_draw(seed):
    case = draw(seed)
    tol, learns = case.tol or accuracy_of(case.marginals[0].dtype, None), seed % 2 == 0
    eps, *rho = (
        torch.tensor(number, dtype=torch.float64, requires_grad=learns) for number in [case.eps, *(case.rho or [])]
    )
    inputs, is_known = [*case.marginals, *case.leaves, *[eps, *rho] * learns], True
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = check_sets(case, eps, tol) if case.kind in ("sum", "max") else solved(case, eps, rho or None, seed)
        except ValueError as error:
            assert case.kind == "forbidden" and not case.promised and "forbids" in str(error)
            return "refused as infeasible"
        if isinstance(result, tot.Matching):
            outputs, potentials = {"value": result.distance}, []
        else:
            (check_unbalanced if case.rho else check_solution)(case, result, tol)
            outputs, potentials = {"value": result.value}, result.potentials
            # Its backward pass takes longer than all the rest, and the earlier seeds try it every time.
            if seed < TRAINING_SEEDS or seed % 7 == 0:
                outputs["transport_cost"] = result.transport_cost
        converged = bool(result.converged.all())
        assert converged == (not any(w.category is tot.ConvergenceWarning for w in caught))
        assert not any(output.isnan().any() for output in (*outputs.values(), *potentials))
        if not converged:
            return "FAILED to converge" if case.promised else "reported as not converged"
        assert all(output.isfinite().all() for output in (*outputs.values(), *potentials))
        for name, output in outputs.items():
            found = torch.autograd.grad(output.sum(), inputs, retain_graph=True)
            assert all(gradient.isfinite().all() for gradient in found[len(case.marginals) :])
            check_slopes_in_weights(case, name, found[: len(case.marginals)])
            if name == "value" and potentials and case.attached is not None and case.eps > 0:
                is_known = check_slopes(case, result, found)
    if caught:
        return "converged, with a warning from the backward pass"
    return "converged" if is_known else "converged, without a reference for its slopes"


def last_line_of_ours(error):
    frames = traceback.extract_tb(error.__traceback__)
    frame = [frame for frame in frames if {"tests", "torch_tot"} & set(Path(frame.filename).parts[-4:-1])][-1]
    return f" at {Path(frame.filename).name}:{frame.lineno}: {frame.line} {error}".rstrip()


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    tally = Counter()
    for seed, backend in itertools.product(range(first, first + count), sys.argv[3:] or ["auto", "torch"]):
        try:
            result, place = check(seed, backend), ""
        except Exception as error:
            result, place = f"FAILED with {type(error).__name__}", last_line_of_ours(error)
        tally[result] += 1
        if result.startswith("FAILED"):
            print(f"seed {seed} on {backend}: {result}{place}", flush=True)
    print(*(f"{number:6} {result}" for result, number in tally.most_common()), sep="\n")
    print(f"{1e3 * time.process_time() / tally.total():.0f} ms of processor time for each, with any compilation")
    sys.exit(any(result.startswith("FAILED") for result in tally))
