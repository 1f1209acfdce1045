"""What the optimum of one small problem is, for costs of any range. No code is shared with the library."""

import itertools
from fractions import Fraction

import numpy as np
import torch

from tests import oracle


def dual_bound(tensor, marginals, potentials, slack):
    """A lower bound on the optimum, in exact arithmetic, once each potential is lowered by its `slack`."""
    lowered = [[Fraction(a) - Fraction(b) for a, b in zip(f.tolist(), s.tolist())] for f, s in zip(potentials, slack)]
    allowed = oracle.outer([p > 0 for p in marginals]) & tensor.isfinite()
    # Only a tuple whose reduced cost is the least within its rounding needs fractions. Sixteenths cannot overflow.
    terms = [f.double() / 16 - s / 16 for f, s in zip(potentials, slack)]
    rough = (tensor / 16 - oracle.outer(terms, torch.add))[allowed]
    doubt = 1e-14 * (tensor.abs() / 16 + oracle.outer([term.abs() for term in terms], torch.add))[allowed] + 1e-300
    tuples, costs = allowed.nonzero()[rough - doubt <= (rough + doubt).min()].tolist(), tensor.numpy()
    bound = min(Fraction(costs[tuple(bins)]) - sum(f[i] for f, i in zip(lowered, bins)) for bins in tuples)
    for f, marginal in zip(lowered, marginals):
        weights = list(map(Fraction, marginal.tolist()))
        bound += sum(a * b for a, b in zip(f, weights)) / sum(weights)
    return bound


def charge_for_missed_mass(tensor, plan, marginals, huge):
    """A slice that is `huge` throughout is paid by its weight, which the plan meets only within its tolerance."""
    rest, charge = tensor.masked_fill(~oracle.outer([p > 0 for p in marginals]), torch.nan), 0
    if not (rest.nan_to_num(posinf=0).abs() > huge).any():
        return charge
    for axis, weights in enumerate(marginals):
        slices = rest.movedim(axis, 0)
        flat = slices.flatten(1)
        low, high = flat.nan_to_num(torch.inf, torch.inf).amin(1), flat.nan_to_num(-torch.inf, -torch.inf).amax(1)
        constants = torch.where(low > huge, low, torch.where(high < -huge, high, 0)).nan_to_num(0, 0, 0)
        slices -= constants.reshape(-1, *[1] * (rest.ndim - 1))
        charge += constants @ (weights.double() / weights.double().sum() - oracle.marginal(plan, axis))
    return charge


def polished(tensor, marginals, eps, potentials):
    """The entropic optimum, by sweeps and Newton steps until the marginals are met to rounding, or else NaN.

    The `potentials` are only a start. They are taken out of the cost in exact arithmetic, so that no digit is lost.
    """
    supports = [p.nonzero()[:, 0].tolist() for p in marginals]
    weights = [p.double()[bins] / p.double().sum() for p, bins in zip(marginals, supports)]
    starts, costs = [[Fraction(f[i].item()) for i in bins] for f, bins in zip(potentials, supports)], tensor.numpy()
    costs, logs = costs[np.ix_(*supports)], oracle.outer([p.log() for p in weights], torch.add)
    for bins in itertools.product(*map(range, costs.shape)):
        is_allowed = costs[bins] < np.inf
        reduced = Fraction(costs[bins]) - sum(f[i] for f, i in zip(starts, bins)) if is_allowed else np.inf
        logs[bins] -= float(reduced) / eps
    gained, targets, axes = 0.0, torch.cat(weights), range(len(weights))
    # Which bins each tuple passes through.
    incidence = torch.cat([torch.eye(len(p)).double()[i] for p, i in zip(weights, np.indices(logs.shape))], -1)
    for _ in range(300):
        for axis in axes:
            step = weights[axis].log() - logs.movedim(axis, 0).flatten(1).logsumexp(1)
            logs, gained = (logs.movedim(axis, -1) + step).movedim(-1, axis), gained + float(step @ weights[axis])
        weighted = (incidence * logs.exp()[..., None]).flatten(0, -2)
        residual = targets - weighted.sum(0)
        if (error := residual.abs().sum()) < 1e-14:
            paid = sum(a * Fraction(b) for f, p in zip(starts, weights) for a, b in zip(f, p.tolist()))
            return float(paid) + eps * gained
        hessian = weighted.T @ incidence.flatten(0, -2) + torch.diag(targets * error + residual.clamp(min=0))
        step = torch.linalg.solve(hessian / targets[:, None], residual / targets)
        logs, gained = logs + incidence @ step, gained + float(step @ targets)
    return np.nan
