"""A result and a module of every kind that a user may store, and how to read all that each one answers."""

import math

import torch
from torch import nn

import torch_tot as tot

UNIFORM = [None, None]
# Large enough to swamp the digits of a cost in [0, 1], unless it is kept apart.
FAR = 1e6


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def histograms(*sizes):
    return [rand(size).softmax(-1) for size in sizes]


def dense_solutions():
    cost, marginals = rand(4, 5), histograms(4, 5)
    cube, triple = rand(3, 4, 2), histograms(3, 4, 2)
    far_slice, forbidden, with_empty_bin = cost.clone(), cost.clone(), torch.tensor([0.5, 0, 0.25, 0.25]).double()
    far_slice[1] += FAR
    forbidden[0, 1] = forbidden[2, 3] = math.inf
    learned = [cost.clone().requires_grad_(), torch.tensor(0.3, dtype=torch.float64, requires_grad=True)]
    problems = {
        "three marginals": (cube, triple, {}),
        "float32": (cost.float(), [p.float() for p in marginals], {}),
        "batched": (rand(2, 1, 4, 5), [rand(3, 4).softmax(-1), None], {}),
        "offset": (cost + FAR, marginals, {}),
        "far slice": (far_slice, marginals, {}),
        "forbidden": (forbidden, marginals, {}),
        "empty bin": (cost, [with_empty_bin, marginals[1]], {}),
        "counts": (cost, [7 * p for p in marginals], {"normalize": True}),
        "unfinished": (cost, marginals, {"tol": 0, "max_iter": 1}),
        "propagating NaN": (cost, marginals, {"nan_policy": "propagate"}),
        "learned": (learned[0], marginals, {"eps": learned[1]}),
        "rho": (cost, [2 * marginals[0], marginals[1]], {"rho": 0.7}),
        "rho with an offset": (cost + 3, marginals, {"rho": [0.7, math.inf]}),
        "rho with a far slice": (far_slice, marginals, {"rho": [math.inf, 0.7]}),
        "rho with a free marginal": (cube, triple, {"rho": [0, 0.5, math.inf]}),
    }
    solutions = {}
    for name, (values, weights, options) in problems.items():
        solutions |= on_both_backends(name, values, weights, **options)
    solutions |= {name: tot.solve(cube, triple, eps=0.3, method=name) for name in ("greedy", "sinkhorn", "newton")}
    return solutions | {
        "unrolled with rho": tot.solve(cost, marginals, eps=0.3, rho=0.7, grad="unroll"),
        "empty batch": tot.solve(rand(0, 4, 5), marginals, eps=0.3),
        "exact, three marginals": tot.solve(cube, triple, eps=0),
        "exact, forbidden": tot.solve(forbidden, marginals, eps=0),
        "exact, batched float32": tot.solve(rand(2, 4, 5).float(), UNIFORM, eps=0),
    }


def structured_solutions():
    clouds, weights = [rand(size, 2) for size in (3, 4, 2, 3)], histograms(3, 4, 2, 3)
    graphs = {graph: tot.pairwise_cost(clouds, graph) for graph in ("chain", "star", "cycle", "complete")}
    triples = tot.FactoredCost({(0, 1, 2): rand(3, 4, 2), (3, 2, 1): rand(3, 2, 4), (0,): rand(3)})
    problems = {name: (cost, weights) for name, cost in graphs.items()} | {
        "triples": (triples, weights),
        "points": (tot.Points(*clouds[:2]), weights[:2]),
        "points, batched": (tot.Points(rand(2, 3, 2), power=1), [weights[0], None]),
        "grid": (tot.Grid((2, 3), spacing=(1.0, 0.5)), histograms(6, 6)),
        "line": (tot.Grid(5, power=1), histograms(5, 5)),
        "circle": (tot.Grid(5, periodic=True), histograms(5, 5)),
        "cosine": (tot.Points(rand(3, 6), rand(4, 6), metric="cosine"), weights[:2]),
        "weighted edges": (tot.pairwise_cost(clouds[:3], {(0, 1): 1.0, (1, 2): 3.0}), weights[:3]),
    }
    solutions = {}
    for name, (cost, marginals) in problems.items():
        solutions |= on_both_backends(name, cost, marginals)
        solutions[f"{name}, exact"] = tot.solve(cost, marginals, eps=0)
    for name in ("chain", "points", "grid"):
        solutions |= on_both_backends(f"{name} with rho", *problems[name], rho=0.7)
    return solutions


def on_both_backends(name, cost, marginals, eps=0.3, **options):
    solutions = {}
    for backend in ("auto", "torch"):
        with tot.backend(backend):
            solutions[f"{name}, {backend}"] = tot.solve(cost, marginals, eps=eps, **options)
    return solutions


def results():
    """Every kind of result, by name."""
    torch.manual_seed(0)
    cube, triple = rand(2, 3, 4, 2), histograms(3, 4, 2)
    P, Q = rand(2, 3, 6).softmax(-1), rand(2, 2, 6).softmax(-1)
    others = {
        "certificate": tot.approximate(cube, triple, delta=0.05),
        "certificate, float32": tot.approximate(cube[0, 0].float(), UNIFORM, delta=0.05),
        "scaling": tot.scale_tensor(cube, triple),
        "partial matching": tot.match_sets(P, Q, tot.Grid((2, 3)), eps=0.5, unmatched=0.4),
        "assignment": tot.assign(rand(2, 3, 4), unmatched=0.2),
    }
    return dense_solutions() | structured_solutions() | others


def outputs_of(result):
    """Every public output of a result, by name."""
    if isinstance(result, tot.Certificate):
        return attributes(result, "lower", "upper", "potentials") | {"plan": result.plan()}
    if isinstance(result, tot.Scaling):
        return attributes(result, "tensor", "log_factors", "converged")
    if isinstance(result, tot.Matching):
        return attributes(result, "distance", "order", "converged")
    values = attributes(result, "value", "entropic_value", "transport_cost", "potentials")
    plans = {
        "plan": result.plan(),
        "log_plan": result.log_plan(),
        "marginal(0)": result.marginal(0),
        "marginal(-1, 0)": result.marginal(-1, 0),
        "log_marginal(1)": result.log_marginal(1),
    }
    return values | plans | attributes(result, "error", "converged", "iterations", "backend")


def attributes(result, *names):
    return {name: getattr(result, name) for name in names}


def modules(seed):
    """Every kind of module, by name. Only the tensors that a `state_dict` holds depend on `seed`."""
    torch.manual_seed(seed)
    grid = tot.Grid((2, 3), periodic=(False, True))

    def price():
        return 0.3 + rand(())

    def learned():
        return nn.Parameter(price())

    return {
        "histograms on a grid": tot.WassersteinLoss(grid, eps=0.5, root=2, reduction="none"),
        "histograms with rho": tot.WassersteinLoss(rand(6, 6), eps=price(), rho=price(), debias=False),
        "histograms on points": tot.WassersteinLoss(tot.Points(rand(6, 2)), eps=0.5, rho=0.7),
        "histograms on learned points": tot.WassersteinLoss(
            tot.Points(nn.Parameter(rand(6, 2)), rand(6, 2), power=1), eps=learned(), rho=learned()
        ),
        "sets with a price": tot.SetWassersteinLoss(grid, eps=0.5, unmatched=0.01),
        "sets with two prices": tot.SetWassersteinLoss(grid, eps=0.5, unmatched=(price(), math.inf)),
        "sets with learned prices": tot.SetWassersteinLoss(
            tot.Points(nn.Parameter(rand(6, 2))), eps=0.5, rho=learned(), unmatched=learned()
        ),
        "layer with rho": tot.TensorOT(0.3, rho=0.7, output="log_plan"),
        "layer with a rho for each marginal": tot.TensorOT(price(), rho=[learned(), math.inf], output="plan"),
        "histograms under a metric": tot.WassersteinLoss(
            tot.Points(rand(6, 5), metric="cosine"), eps=0.5, nan_policy="propagate"
        ),
    }


def answer_of(module, P, Q, ground):
    """What a module returns for sets `(batch, members, 6)` and a cost `(6, 6)`."""
    if isinstance(module, tot.TensorOT):
        return module(ground, [P[0, 0], Q[0, 0]])
    if isinstance(module, tot.SetWassersteinLoss):
        return module(P, Q[:, :1])
    return module(P, Q)


def costs():
    """Every kind of cost that `torch.load` builds with `weights_only=True`, by name."""
    torch.manual_seed(0)
    return {
        "points": tot.Points(rand(3, 2), rand(4, 2), power=1),
        "one cloud": tot.Points(rand(3, 2)),
        "periodic grid": tot.Grid((2, 3), periodic=(False, True)),
        "factored": tot.FactoredCost({(1, 0): rand(3, 2), (1, 2): rand(3, 2)}),
        "cycle": tot.pairwise_cost([rand(size, 2) for size in (2, 3, 2)], "cycle", power=1),
        "cosine": tot.Points(rand(3, 5), rand(4, 5), metric="cosine"),
        "weighted edges": tot.pairwise_cost([rand(size, 2) for size in (2, 3, 2)], {(0, 1): 1.0, (1, 2): 3.0}),
    }
