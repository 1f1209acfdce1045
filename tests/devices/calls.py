"""A call of every public function, on each kind of cost and with each kind of option.

Each takes its inputs from a `Draw`, so that the same numbers can be given on any device, and returns its outputs.
"""

import math

import torch

import torch_tot as tot


class Draw:
    """Random inputs that float32 holds exactly. The `leaves` are those to differentiate in."""

    def __init__(self, device, dtype):
        self.device, self.dtype, self.leaves = device, dtype, []
        self._generator = torch.Generator().manual_seed(0)

    def uniform(self, *shape):
        return torch.rand(shape, generator=self._generator)

    def fixed(self, values):
        values = torch.as_tensor(values)
        return values.to(self.device, self.dtype if values.is_floating_point() else None)

    def leaf(self, values):
        self.leaves.append(self.fixed(values).requires_grad_())
        return self.leaves[-1]

    def __call__(self, *shape):
        return self.leaf(self.uniform(*shape))

    def weights(self, *shape, empty=()):
        weights = self.uniform(*shape) + 0.2
        weights[..., list(empty)] = 0
        return self.leaf(weights / weights.sum(-1, keepdim=True))

    def each(self, *sizes):
        return [self.weights(size) for size in sizes]

    def clouds(self, *sizes):
        return [self(size, 2) for size in sizes]

    def forbidding(self, *shape):
        return self.leaf(self.uniform(*shape).masked_fill(torch.eye(*shape[-2:], dtype=torch.bool), math.inf))


def read(solution):
    """One output of each kind."""
    values = [solution.value, solution.entropic_value, solution.transport_cost]
    values.append(solution.apply(solution.marginal(0).detach()[..., None], -1, 0, average=True))
    values += [solution.argmax(), solution.sample(4, generator=torch.Generator().manual_seed(0))]
    return [*values, solution.marginal(-1, 0), solution.log_marginal(1).exp(), *solution.potentials, solution.converged]


def solved(cost, marginals, eps=0.1, **options):
    return read(tot.solve(cost, marginals, eps=eps, **options))


def warm_started(draw):
    cost, marginals = draw(5, 6), draw.each(5, 6)
    return solved(cost, marginals, init=tot.solve(cost.detach(), marginals, eps=0.2).potentials)


def exactly(cost, marginals):
    solution = tot.solve(cost, marginals, eps=0)
    unbuilt = solution.apply(solution.marginal(0).detach()[..., None], -1, 0), solution.sample(3) >= 0
    return [solution.value, solution.plan().detach(), solution.converged, *unbuilt, solution.argmax() >= 0]


def matched(draw, cost, members=(3, 3), eps=0.5, **options):
    found = tot.match_sets(*(draw.weights(2, count, 6) for count in members), cost, eps=eps, **options)
    return [found.distance, found.order, found.converged]


def with_masks_and_prices(draw):
    masks = {"p_mask": draw.fixed([True, False, True]), "q_mask": draw.fixed([[True, True], [False, True]])}
    return matched(draw, tot.Grid((2, 3)), (3, 2), unmatched=(draw.leaf(0.3), 0.2), pair_cost=draw(2, 3, 2), **masks)


def assigned(draw):
    found = tot.assign(draw(2, 4, 3), q_mask=draw.fixed([True, False, True]), unmatched=draw.leaf(0.2))
    return [found.distance, found.order]


def module(draw, made, *inputs):
    made = made.to(draw.device, draw.dtype)
    draw.leaves += made.parameters()
    return [made(*inputs)]


def learned(number):
    return torch.nn.Parameter(torch.tensor(number))


def certified(draw):
    """Bounds may differ between devices, but must hold the optimum."""
    cost, marginals = draw(3, 4, 2).detach(), [p.detach() for p in draw.each(3, 4, 2)]
    certificate, optimum = tot.approximate(cost, marginals, delta=0.05), tot.solve(cost, marginals, eps=0).value
    return [certificate.lower <= optimum + 1e-6, optimum <= certificate.upper + 1e-6, certificate.plan().sum((1, 2))]


def scaled(draw):
    scaling = tot.scale_tensor(draw(3, 4, 2), draw.each(3, 4, 2))
    return [scaling.tensor, scaling.converged]


def bounds(draw):
    given = draw(3, 4).detach(), [p.detach() for p in draw.each(3, 4)]
    return [bound(*given, eps=0.1, tol=0.01).log() for bound in (tot.theory.iteration_bound, tot.theory.error_bound)]


def classes(draw):
    cost, theory = tot.Grid(3, power=1).dense(dtype=draw.dtype, device=draw.device), tot.theory
    tests = theory.is_distance_tensor, theory.is_weakly_bisymmetric, theory.is_bisymmetric
    return [test(cost) for test in (*tests, theory.is_bisymmetric_distance)]


def minimised(draw):
    centre, subspaces = draw(4).detach(), list(draw.fixed(torch.eye(4)).split(2, 1))
    found = tot.theory.partial_minimization(lambda x: (x - centre).cosh().sum(-1), torch.zeros_like(centre), subspaces)
    share = tot.theory.partial_minimization_bound(subspaces, condition=2.0, steps=3)
    return [found.point, found.converged, draw.fixed(share)]


SOLVES = {
    "two marginals": lambda d: solved(d(5, 6), d.each(5, 6)),
    "a small eps": lambda d: solved(d(5, 6), d.each(5, 6), eps=0.01),
    "a tiny eps": lambda d: [tot.solve(d(5, 6), d.each(5, 6), eps=d.leaf(0.003)).transport_cost],
    "a value at a tiny learned eps": lambda d: [
        tot.solve(tot.Points(*d.clouds(5, 6)), d.each(5, 6), eps=d.leaf(0.002)).value
    ],
    "a large eps": lambda d: solved(d(5, 6), d.each(5, 6), eps=1e3),
    "a large offset": lambda d: solved(d.leaf(d.uniform(5, 6) + 100), d.each(5, 6)),
    "a learned eps": lambda d: solved(d(5, 6), d.each(5, 6), eps=d.leaf(0.2)),
    "three marginals in a batch": lambda d: solved(d(2, 3, 4, 2), [d.weights(2, 3), d.weights(4), None]),
    "a shared cost": lambda d: solved(d(4, 5), [d.weights(3, 4, empty=[1]), d.weights(3, 5)]),
    "an empty batch": lambda d: solved(d(0, 4, 5), [None, None]),
    "forbidden tuples": lambda d: solved(d.forbidding(5, 5), d.each(5, 5)),
    "lists for weights": lambda d: solved(d(2, 3), [[1, 3], [1, 1, 2]], normalize=True),
    "rho": lambda d: solved(d(5, 6), [d(5), d(6)], rho=d.leaf(0.7)),
    "a large rho": lambda d: solved(d(5, 6), d.each(5, 6), rho=1e4),
    "a rho for each marginal": lambda d: solved(d(3, 4, 2), d.each(3, 4, 2), rho=[0, 0.5, math.inf]),
    "a warm start": warm_started,
    "sinkhorn": lambda d: solved(d(4, 5), d.each(4, 5), 0.3, method="sinkhorn", callback=lambda progress: None),
    "greedy": lambda d: solved(d(4, 5), d.each(4, 5), 0.5, method="greedy"),
    "newton": lambda d: solved(d(3, 4, 2), d.each(3, 4, 2), method="newton"),
    "unrolled": lambda d: solved(d(4, 5), d.each(4, 5), 0.5, grad="unroll", tol=0, max_iter=12),
    "a grid": lambda d: solved(tot.Grid((3, 4), periodic=(False, True)), d.each(12, 12), 1.0),
    "a grid of many cells": lambda d: solved(tot.Grid((12, 12), spacing=0.1), d.each(144, 144)),
    "points": lambda d: solved(tot.Points(*d.clouds(5, 6)), d.each(5, 6)),
    "points in a batch": lambda d: solved(tot.Points(d(2, 5, 3), d(6, 3), power=1), [None, d.weights(6)]),
    "factors": lambda d: solved(tot.FactoredCost({(0, 1, 2): d(3, 4, 2), (3, 2): d(3, 2), (0,): d(3)}), [None] * 4),
    "a chain": lambda d: solved(tot.pairwise_cost(d.clouds(3, 4, 3), "chain"), d.each(3, 4, 3)),
    "a star with rho": lambda d: solved(tot.pairwise_cost(d.clouds(3, 4, 3), "star"), d.each(3, 4, 3), rho=0.7),
    "a cycle": lambda d: solved(tot.pairwise_cost(d.clouds(3, 4, 2, 3), "cycle"), d.each(3, 4, 2, 3), 0.3),
    "exact": lambda d: exactly(d(2, 4, 5), d.each(4, 5)),
    "exact on a line": lambda d: exactly(tot.Grid(5), d.each(5, 5)),
    "exact between three": lambda d: exactly(d(3, 4, 2), d.each(3, 4, 2)),
}
SETS = {
    "a distance": lambda d: [tot.distance(d.weights(2, 6), d.weights(6), tot.Grid((2, 3)), eps=0.5, root=2)],
    "a distance at a large eps": lambda d: [tot.distance(*d.each(6, 6), tot.Grid((2, 3)), eps=1e4)],
    "a distance between clouds": lambda d: [tot.distance(None, None, tot.Points(*d.clouds(5, 6)), eps=0.1, rho=1.0)],
    "an exact distance": lambda d: [tot.distance(*d.each(6, 6), d(6, 6), eps=0, debias=False)],
    "sets on a grid": lambda d: matched(d, tot.Grid((2, 3))),
    "sets with a learned cost": lambda d: matched(d, d(6, 6), eps=d.leaf(0.2)),
    "sets of points, in order": lambda d: matched(d, tot.Points(d(6, 2)), ordered=True, rho=0.7),
    "sets with masks and prices": with_masks_and_prices,
    "sets at eps=0": lambda d: matched(d, d(6, 6), eps=0, debias=False),
    "an assignment": lambda d: list(vars(tot.assign(d(2, 4, 3), q_mask=[True, False, True], unmatched=0.3)).values()),
    "sets by their worst pair": lambda d: [
        tot.set_distance(d.weights(2, 6), d.weights(2, 6), tot.Grid((2, 3)), eps=0.5, combine="max")
    ],
    "sets under one tensor": lambda d: [
        tot.set_distance(d.weights(2, 3), d.weights(2, 3), d(3, 3, 3, 3), eps=0.3, combine="none", debias=False)
    ],
}
OTHERS = {
    "an assignment": assigned,
    "a barycentre": lambda d: [tot.barycenter(d.weights(2, 9), tot.Grid((3, 3)), eps=0.5, weights=d.weights(2))],
    "a blurred barycentre": lambda d: [tot.barycenter(d.weights(2, 5), tot.Points(d(5, 2)), eps=0.1, debias=False)],
    "a barycentre at a tiny eps": lambda d: [
        tot.barycenter(d.weights(2, 3), tot.Points(d.leaf([[0.0], [0.5], [1.25]])), eps=0.005, debias=False)
    ],
    "the layer": lambda d: module(d, tot.TensorOT(learned(0.2), output="plan"), d(4, 5), d.each(4, 5)),
    "the loss": lambda d: module(d, tot.WassersteinLoss(d.uniform(6, 6), eps=0.3, rho=learned(0.7)), d(6), d(6)),
    "the set loss": lambda d: module(
        d, tot.SetWassersteinLoss(tot.Grid((2, 3)), eps=0.5, unmatched=learned(0.1)), d.weights(3, 6), d.weights(2, 6)
    ),
    "dense forms": lambda d: [tot.Points(*d.clouds(3, 4)).dense(), tot.pairwise_cost(d.clouds(2, 3, 2)).dense()],
    "a certificate": certified,
    "rounding": lambda d: [tot.round_plan(d(3, 4, 2), d.each(3, 4, 2))],
    "scaling": scaled,
    "scalability": lambda d: [tot.is_scalable(d.fixed([[1.0, 1], [0, 1]]), [d.fixed([0.6, 0.4]), None])],
    "bounds": bounds,
    "classes": classes,
    "partial minimisation": minimised,
}
CALLS = SOLVES | SETS | OTHERS
