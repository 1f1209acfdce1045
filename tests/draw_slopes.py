"""The check that every input of a drawn problem gets its slope to 1% of that slope's size."""

import math

import numpy as np
import torch

from tests import slopes
from tests.draws import accuracy_of


def items_of(vectors, item):
    return [vector.detach().reshape(-1, vector.shape[-1])[item] for vector in vectors]


def arrays_of(vectors, item):
    return [vector.double().numpy() for vector in items_of(vectors, item)]


def check_slopes(case, solution, found):
    """`found` has the slopes in the marginals, the leaves, and any eps and rho. False if there is no reference."""
    sizes, count, dtype = [p.shape[-1] for p in case.marginals], solution.value.numel(), solution.value.dtype
    marginals, potentials, optima = [arrays_of(case.marginals, item) for item in range(count)], solution.potentials, []
    for item, tensor in enumerate(case.tensor.reshape(-1, *sizes).expand(count, *sizes)):
        optima.append(slopes.optimum(tensor.numpy(), marginals[item], case.eps, case.rho, arrays_of(potentials, item)))
    if any(best is None for best in optima):
        return False
    for item, best in enumerate(optima):
        check_marginals(case, dtype, marginals[item], best, arrays_of(found[: len(sizes)], item))
    in_leaves, in_scalars = found[len(sizes) :][: len(case.leaves)], found[len(sizes) + len(case.leaves) :]
    if case.leaves:
        check_leaves(case, dtype, torch.from_numpy(np.stack([best.plan for best in optima])), in_leaves)
    mass = sum(best.plan.sum() + np.prod([p.sum() for p in own]) for own, best in zip(marginals, optima))
    check_scalars(case, dtype, mass, sum(np.array([best.in_eps, *best.in_rho]) for best in optima), in_scalars)
    return True


def total_price(case):
    return case.eps + sum(price for price in case.rho or [] if price < math.inf)


def check_marginals(case, dtype, marginals, best, found):
    number, masses = torch.finfo(dtype), [p.sum() for p in marginals]
    for axis, (own, weights, expected) in enumerate(zip(found, marginals, best.in_marginals)):
        # Rounding: of the cost and the prices that the slope is a difference of, and of the slope itself.
        rounding = (4 * number.eps * case.size + 1e-13 * total_price(case)) * max(best.plan.sum() / masses[axis], 1)
        rounding += 1e-13 * case.eps * np.prod(masses) / masses[axis]
        # Under `rho` a constraint's slopes share a constant, which the reference leaves out but the dtype must hold.
        rounding += 4 * number.eps * np.maximum(*(abs(np.nan_to_num(s, posinf=0, neginf=0)) for s in (expected, own)))
        rounding += number.tiny
        allowed = accuracy_of(dtype, case.tol) * best.sensitivities[axis] + rounding
        is_constraint = not case.rho or case.rho[axis] == math.inf
        slopes.assert_slopes_in_marginal(own, expected, allowed, weights, is_centred=is_constraint)


def check_leaves(case, dtype, plans, found):
    in_entries = plans if plans.ndim == case.tensor.ndim else plans.sum(0)
    for own, leaf, expected in zip(found, case.leaves, torch.autograd.grad(case.attached, case.leaves, in_entries)):
        # A cloud's slope is a sum of pulls in all directions, in which the mass that strays may be all that is left.
        pull = case.size / float(leaf.detach().abs().max() or 1) if case.kind == "points" else 0
        allowed = accuracy_of(dtype, case.tol) * pull * float(plans.sum()) + torch.finfo(dtype).tiny * plans.numel()
        slopes.assert_slopes(own.double().numpy(), expected.double().numpy(), allowed, "the slope in the cost")


def check_scalars(case, dtype, mass, expected, found):
    """These are KL terms. A term may be 0, and the mass that strays then decides what is left of it."""
    accuracy, steepness = accuracy_of(dtype, case.tol), case.size / case.eps
    in_eps = mass * (1e-14 * (1 + steepness) + accuracy * min(steepness, 1) ** 2)
    in_rho = mass * (1e-28 + (accuracy * min(case.size / total_price(case), 1)) ** 2)
    for place, (own, truth) in enumerate(zip(found, expected)):
        name, allowed = ("rho", in_rho) if place else ("eps", in_eps)
        slopes.assert_slopes(own.item(), truth, allowed, f"the slope in {name}")
