"""Slow references that share no code with the library."""

import functools
import itertools

import numpy as np
import torch
from scipy.optimize import linprog, minimize


def histogram(size, *batch, empty=(), dtype=torch.float64):
    """Random non-uniform weights, with some bins empty. The first is light, so that tests may forbid it a tuple."""
    weights = torch.rand(*batch, size, dtype=torch.float64) + 0.5
    weights[..., 0] *= 0.3
    weights[..., list(empty)] = 0
    return (weights / weights.sum(-1, keepdim=True)).to(dtype)


def outer(vectors, combine=torch.mul):
    count = len(vectors)
    shaped = [v.reshape([-1 if k == axis else 1 for k in range(count)]) for axis, v in enumerate(vectors)]
    return functools.reduce(combine, shaped)


def marginal(plan, *axes):
    others = [axis for axis in range(plan.ndim) if axis not in axes]
    summed = plan.sum(others) if others else plan
    return summed.permute([sorted(axes).index(axis) for axis in axes])


def marginal_error(plan, marginals):
    """The error of one plan, in float64."""
    targets = [p.double() / p.double().sum() for p in marginals]
    return float(sum((marginal(plan.detach().double(), k) - p.detach()).abs().sum() for k, p in enumerate(targets)))


def entropic(cost, marginals, eps, sweeps=400):
    """Textbook Sinkhorn on plain numbers under plain autograd, for one problem at a moderate eps.

    No logarithm of a weight is taken, so derivatives at empty bins are the one-sided ones.
    """
    weights = [p / p.sum() for p in marginals]
    allowed = cost.isfinite()
    finite = cost.masked_fill(~allowed, 0)
    kernel = (-finite / eps).exp() * allowed
    scalings = [torch.ones_like(p) for p in weights]
    for _ in range(sweeps):
        before = [u.detach() for u in scalings]
        for k in range(len(weights)):
            others = [torch.ones_like(p) if m == k else p * u for m, (p, u) in enumerate(zip(weights, scalings))]
            scalings[k] = 1 / marginal(kernel * outer(others), k)
        if _ > 30 and all(torch.allclose(u, v, rtol=1e-14, atol=0) for u, v in zip(scalings, before)):
            break
    plan = kernel * outer([p * u for p, u in zip(weights, scalings)])
    assert marginal_error(plan, weights) < 1e-11
    potentials = [eps * u.log() for u in scalings]
    means = [(f * p).sum() for f, p in zip(potentials, weights)]
    value = sum(means)
    return {
        "plan": plan,
        "value": value,
        "transport_cost": (finite * plan).sum(),
        "potentials": [f - mean + value / len(weights) for f, mean in zip(potentials, means)],
    }


def linear_program(cost, marginals):
    """The exact optimum of one problem, from a dense constraint matrix."""
    cost = cost.detach().double().numpy()
    tuples = [t for t in itertools.product(*map(range, cost.shape)) if np.isfinite(cost[t])]
    rows = [[t[axis] == i for t in tuples] for axis, size in enumerate(cost.shape) for i in range(size)]
    masses = np.concatenate([(p.double() / p.double().sum()).detach().numpy() for p in marginals])
    result = linprog([cost[t] for t in tuples], A_eq=np.array(rows, dtype=float), b_eq=masses)
    assert result.status == 0, result.message
    return result.fun


def set_tensor(ground, members, combine):
    """The explicit `2l`-way tensor of a ground cost."""
    size = len(ground)
    terms = [
        ground.reshape([size if axis % members == k else 1 for axis in range(2 * members)]) for k in range(members)
    ]
    return functools.reduce({"sum": torch.add, "max": torch.maximum}[combine], terms)


def divergence(found, given):
    """`KL(found ‖ given)` between measures of any mass."""
    return (torch.xlogy(found, found) - torch.xlogy(found, given) - found + given).sum()


def unbalanced(cost, marginals, eps, rho, sweeps=20000):
    """The textbook scaling iteration under plain autograd, for one problem at a moderate eps and rho."""
    allowed, count = cost.isfinite(), len(marginals)
    finite = cost.masked_fill(~allowed, 0)
    kernel, scalings = (-finite / eps).exp() * allowed, [torch.ones_like(p) for p in marginals]
    for sweep in range(sweeps):
        before = [u.detach() for u in scalings]
        for k in range(count):
            others = [torch.ones_like(p) if m == k else p * u for m, (p, u) in enumerate(zip(marginals, scalings))]
            scalings[k] = marginal(kernel * outer(others), k) ** -(1 if rho[k] == np.inf else rho[k] / (rho[k] + eps))
        if sweep > 30 and all(torch.allclose(u, v, rtol=1e-14, atol=0) for u, v in zip(scalings, before)):
            break
    plan, potentials = kernel * outer([p * u for p, u in zip(marginals, scalings)]), [eps * u.log() for u in scalings]
    value = eps * (outer(marginals).sum() - plan.sum())
    for p, f, price in zip(marginals, potentials, rho):
        value = value + (p @ f if price == np.inf else 0 if price == 0 else -price * p @ (-f / price).expm1())
    return {"plan": plan, "value": value, "transport_cost": (finite * plan).sum(), "potentials": potentials}


def unbalanced_primal(cost, marginals, eps, rho):
    """The least value and its plan, by a general minimiser over the plan's entries. No weight may be 0."""
    hard = [k for k, price in enumerate(rho) if price == np.inf]

    def objective(logs):
        plan = logs.exp().view(cost.shape)
        penalties = [
            price * divergence(marginal(plan, k), marginals[k]) for k, price in enumerate(rho) if k not in hard
        ]
        return (cost * plan).sum() + eps * divergence(plan, outer(marginals)) + sum(penalties)

    def excess(logs):
        # Given the first constraint, the last bin of each other one follows from the mass.
        plan = logs.exp().view(cost.shape)
        return torch.cat([(marginal(plan, k) - marginals[k])[: None if k == hard[0] else -1] for k in hard])

    def on_arrays(function):
        return lambda logs: function(torch.from_numpy(logs)).numpy()

    constraints = (
        [{"type": "eq", "fun": on_arrays(excess), "jac": on_arrays(torch.func.jacrev(excess))}] if hard else []
    )
    start, slope = outer(marginals).log().flatten().numpy(), on_arrays(torch.func.grad(objective))
    options = {"ftol": 1e-14, "maxiter": 2000}
    result = minimize(on_arrays(objective), start, jac=slope, method="SLSQP", constraints=constraints, options=options)
    return float(result.fun), torch.from_numpy(result.x).exp().view(cost.shape)


def partial_matchings(rows, columns):
    """Every way to give each row a column of its own or -1."""
    ways = itertools.product(range(-1, columns), repeat=rows)
    return [way for way in ways if len({k for k in way if k >= 0}) == sum(k >= 0 for k in way)]
