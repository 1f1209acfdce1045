"""The value and the slopes of one small problem in float64, and how far a solver's may be from them.

No code is shared with the library. Newton's method runs on the potentials' fixed-point equation, which treats light
bins like any others, and the slopes are the envelope theorem's closed forms.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

_STEPS = 25
# Past this logarithm of a bin's mass over its weight, the library's slopes saturate.
_SATURATED = 50.0


class Optimum(NamedTuple):
    """The `value`, and its slopes in the cost's entries, in each marginal, in eps and in each rho.

    `sensitivities` bound how much each slope in a marginal changes for each unit of mass that is moved. Where the plan
    has nearly separate blocks they are huge: no tolerance on mass determines those slopes. NaN marks a slope that
    means nothing.
    """

    value: float
    plan: np.ndarray
    in_marginals: list
    sensitivities: list
    in_eps: float
    in_rho: list


def log_sum(logs, axes=None):
    peaks = np.maximum(logs.max(axes, keepdims=True), -1e300)
    return np.log(np.exp(logs - peaks).sum(axes, keepdims=True)) + peaks


def divergence(log_ratios):
    """`r·log r − r + 1`, with its digits near `r = 1`."""
    x = np.maximum(log_ratios, -1e3)
    return np.where(abs(x) < 1e-4, x * x * (1 / 2 + x / 3), x * np.exp(x) - np.expm1(x))


def reweighting(weights, relaxation, potentials):
    """A marginal's term of the dual, and the logarithm of its target over its weights."""
    own = np.where(weights > 0, potentials, 0)
    mean = (weights * own).sum()
    exponents = relaxation * (mean - own)
    if abs(exponents).max() < 1:
        total = math.log1p((weights * np.expm1(exponents)).sum())
    else:
        total = log_sum(exponents + np.log(weights)).item()
    return mean - (total / relaxation if relaxation else 0), relaxation * (mean - potentials) - total


class UnitProblem:
    """Among plans of mass 1. Each vector lies along its own axis, and potentials are in units of eps."""

    def __init__(self, exponents, weights, relaxation):
        self.exponents, self.weights, self.relaxation = exponents, weights, relaxation
        self.axes = range(len(weights))
        self.ends = np.cumsum([0, *exponents.shape])

    def others(self, *kept):
        return tuple(axis for axis in self.axes if axis not in kept)

    def log_scaling(self, axis, potentials):
        weights = self.weights[axis]
        logs = potentials + (reweighting(weights, self.relaxation[axis], potentials)[1] if self.relaxation[axis] else 0)
        return np.where(weights > 0, logs + np.log(weights), -math.inf)

    def fit(self, axis, scalings):
        """The c-transform, and the plan given each of the axis's bins."""
        logs = self.exponents + functools.reduce(np.add, [scalings[other] for other in self.others(axis)])
        sums = log_sum(logs, self.others(axis))
        return -sums, np.exp(logs - sums)

    def sweep(self, scalings):
        potentials = []
        for axis in self.axes:
            potentials.append(self.fit(axis, scalings)[0])
            scalings[axis] = self.log_scaling(axis, potentials[-1])
        return potentials

    def linearised(self, scalings, potentials):
        """How far each potential is from its fit, each bin's mass, and the centred conditionals between the bins."""
        fits, conditionals = zip(*(self.fit(axis, scalings) for axis in self.axes))
        masses = [np.nan_to_num(np.exp(own - h)).ravel() for own, h in zip(scalings, potentials)]
        coupling = np.zeros((self.ends[-1],) * 2)
        for a, b in itertools.permutations(self.axes, 2):
            block = conditionals[a].sum(self.others(a, b))
            coupling[self.ends[a] : self.ends[a + 1], self.ends[b] : self.ends[b + 1]] = (
                block if a < b else block.T
            ) - masses[b]
        gaps = np.concatenate([(fit - h).ravel() for fit, h in zip(fits, potentials)])
        return np.nan_to_num(gaps, nan=0), np.concatenate(masses), np.nan_to_num(coupling)

    def solve(self, scalings):
        """The potentials, their log scalings and their sensitivities; `None` if Newton's method does not settle."""
        taus = np.repeat([1 - relaxation for relaxation in self.relaxation], self.exponents.shape)
        for _ in range(_STEPS):
            potentials = self.sweep(scalings)
            gaps, masses, coupling = self.linearised(scalings, potentials)
            if not masses.any():  # A bin with weight can reach no other.
                return None
            jacobian = np.eye(len(gaps)) * (1 + 1e-13) + coupling * taus
            sizes = np.concatenate([abs(h).ravel() for h in potentials])
            if (abs(gaps) <= 1e-14 * (1 + sizes + sizes[masses > 0].max())).all():
                responses = np.linalg.solve(jacobian, coupling[:, masses > 0]) / masses[masses > 0]
                return potentials, scalings, np.split(abs(responses).max(1), self.ends[1:-1])
            step = np.linalg.solve(jacobian, gaps)
            steps = np.split(step / max(abs(step[masses > 0]).max() / 3, 1), self.ends[1:-1])
            scalings = [self.log_scaling(k, h + steps[k].reshape(h.shape)) for k, h in enumerate(potentials)]
        return None


@np.errstate(all="ignore")
def optimum(cost, marginals, eps, rho, start):
    """The `Optimum`, from plan potentials in the cost's units that are near it. `None` if it was not found."""
    shapes = [[-1 if other == axis else 1 for other in range(cost.ndim)] for axis in range(cost.ndim)]
    given = np.array([p.sum() for p in marginals])
    weights = [(p / mass).reshape(shape) for p, mass, shape in zip(marginals, given, shapes)]
    prices = rho or [math.inf] * cost.ndim
    relaxation, least = [eps / (eps + price) for price in prices], cost.min()
    problem = UnitProblem((least - cost) / eps, weights, relaxation)
    logs = [np.where(p > 0, np.log(p) + f.reshape(p.shape) / eps, -math.inf) for p, f in zip(weights, start)]
    solved = problem.solve([own - own.max() for own in logs]) if given.all() else None
    if solved is None or not all(np.isfinite(h[p > 0]).all() for h, p in zip(solved[0], weights)):
        return None
    potentials, scalings, sensitivities = solved
    levels, log_ratios = zip(*map(reweighting, weights, relaxation, potentials))
    unit_value, product = least + eps * sum(levels), functools.reduce(np.multiply, weights)
    densities = problem.exponents + sum(np.where(p > 0, h + r, 0) for p, h, r in zip(weights, potentials, log_ratios))
    plan = np.exp(problem.exponents + functools.reduce(np.add, scalings))
    entropy = np.where(product > 0, product * divergence(densities), 0).sum()
    potentials = [np.where(np.isfinite(h), h - level, math.nan).ravel() for h, level in zip(potentials, levels)]
    if rho is None:
        return Optimum(unit_value, plan, [eps * h for h in potentials], [eps * s for s in sensitivities], entropy, [])

    logs, finite = np.log(given), np.array([0 if price == math.inf else price for price in rho])
    if math.inf in rho:
        log_mass = logs[rho.index(math.inf)]
    else:
        log_mass = ((eps + finite) @ logs - unit_value) / (eps + finite.sum())
    mass, in_marginals, in_rho = np.exp(log_mass), [], []
    for axis, (p, h, ratios, price) in enumerate(zip(weights, potentials, log_ratios, rho)):
        excess = ratios.ravel() + log_mass - logs[axis]
        slopes = eps * np.expm1(logs.sum() - logs[axis]) - (eps + price) * np.expm1(excess)
        in_marginals.append(eps * h if price == math.inf else np.where(excess + 0 * h < _SATURATED, slopes, math.nan))
        sensitivities[axis] = eps * np.exp(excess) * sensitivities[axis]
        in_rho.append(given[axis] * np.where(p.ravel() > 0, p.ravel() * divergence(excess), 0).sum())
    scaling = given.prod() * divergence(log_mass - logs.sum())
    value = mass * unit_value + eps * scaling + finite @ (given * divergence(log_mass - logs))
    return Optimum(value, mass * plan, in_marginals, sensitivities, mass * entropy + scaling, in_rho)


@np.errstate(all="ignore")
def assert_slopes_in_marginal(found, expected, allowed, weights, *, is_centred, share=0.01):
    """Apart from what is `allowed` at each bin, they must agree to a share of their size.

    That holds for the plain slopes, where light bins count like the others, and for the slopes in the logits.
    """
    known = np.isfinite(expected + allowed) & np.isfinite(found)
    found, expected, allowed, weights = found[known], expected[known], allowed[known], weights[known]
    if not weights.any():
        return
    weights = weights / weights.sum()
    centred = found - found @ weights, expected - expected @ weights
    allowed = allowed + allowed @ weights
    for (own, truth), scale in ((centred if is_centred else (found, expected), 1), (centred, weights)):
        miss, size = (scale * np.maximum(abs(own - truth) - allowed, 0)).sum(), (scale * abs(truth)).sum()
        assert miss <= share * size, f"a marginal's slopes are off by {miss / size:.2g} of their size"


def assert_slopes(found, expected, allowed, name, share=0.01):
    """Apart from what is `allowed` in all, they must agree to a share of their size."""
    miss, size = np.abs(found - expected).sum(), np.abs(expected).sum()
    assert miss <= share * size + allowed, f"{name} is off by {miss:.2g}, of {size:.2g}"
