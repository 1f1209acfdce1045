"""Values and gradients over a group are those of the whole problem in one process."""

import itertools
import math
from functools import partial
from typing import NamedTuple
from unittest import mock

import torch
import torch.distributed as dist

import torch_tot as tot
from tests import oracle

ROWS = 7
PARTS = {"uneven": (4, 3), "an empty part": (0, 7), "three uneven": (1, 4, 2), "three with an empty part": (5, 0, 2)}


class Inputs:
    """The inputs of the whole problem, or one rank's `rows` of them. `axes` says where each leaf has axis 0."""

    def __init__(self, rows=slice(None), dtype=torch.float64):
        self.rows, self.dtype, self.leaves, self.axes = rows, dtype, [], []
        torch.manual_seed(0)

    def leaf(self, whole, axis=None):
        self.leaves.append(rows_of(whole, axis, self.rows).to(self.dtype).clone().requires_grad_())
        self.axes.append(axis)
        return self.leaves[-1]

    def __call__(self, *shape, axis=None, offset=0):
        return self.leaf(torch.rand(shape, dtype=torch.float64) + offset, axis)

    def weights(self, *sizes, batch=(), empty=()):
        return [
            self.leaf(oracle.histogram(size, *batch, empty=empty), None if k else -1) for k, size in enumerate(sizes)
        ]

    def number(self, value):
        return self.leaf(torch.tensor(value))

    def clouds(self, *sizes):
        return [self(size, 2, axis=None if k else 0) for k, size in enumerate(sizes)]


def rows_of(tensor, axis, rows):
    return tensor if axis is None else tensor.movedim(axis, 0)[rows].movedim(0, axis)


def with_big_and_forbidden_costs(given):
    cost = torch.rand(ROWS, 5, dtype=torch.float64)
    cost[6, 0], cost[5, 1] = math.inf, 1e9
    return given.leaf(cost, 0), given.weights(ROWS, 5), {}


def factors(given):
    tensors = {(1, 0): given(3, ROWS, axis=1), (1, 2): given(3, 4, offset=50), (2, 3): given(4, 2)}
    return tot.FactoredCost(tensors | {(0, 3): given(ROWS, 2, axis=0)}), given.weights(ROWS, 3, 4, 2), {}


PROBLEMS = {
    "a matrix": lambda g: (g(ROWS, 5, axis=0), g.weights(ROWS, 5), {"eps": g.number(0.1)}),
    "a small eps": lambda g: (g(ROWS, 5, axis=0), [None, None], {"eps": 0.02}),
    "an offset": lambda g: (g(ROWS, 5, axis=0, offset=1e6), g.weights(ROWS, 5), {}),
    "big and forbidden costs": with_big_and_forbidden_costs,
    "a batch of cubes": lambda g: (g(2, ROWS, 3, 4, axis=1), g.weights(ROWS, 3, 4, empty=[0]), {}),
    "a shared matrix": lambda g: (g(ROWS, 5, axis=0), g.weights(ROWS, 5, batch=[3]), {}),
    "rho": lambda g: (g(ROWS, 5, axis=0), [g(ROWS, axis=0), g(5)], {"rho": g.number(0.5)}),
    "a rho for each marginal": lambda g: (g(ROWS, 3, 4, axis=0), g.weights(ROWS, 3, 4), {"rho": [0.5, math.inf, 0]}),
    "counts": lambda g: (g(ROWS, 5, axis=0), [g(ROWS, axis=0), None], {"normalize": True}),
    "points": lambda g: (tot.Points(*g.clouds(ROWS, 5)), g.weights(ROWS, 5), {"eps": g.number(0.1)}),
    "points with rho": lambda g: (tot.Points(*g.clouds(ROWS, 5), power=1), [None, None], {"rho": 1.0}),
    "directions": lambda g: (tot.Points(g(2, ROWS, 3, axis=1), g(5, 3), metric="cosine"), [None, None], {}),
    "factors": factors,
    "a chain of clouds": lambda g: (tot.pairwise_cost(g.clouds(ROWS, 3, 4), "chain"), [None] * 3, {}),
    "a complete graph": lambda g: (tot.pairwise_cost(g.clouds(ROWS, 3, 2, 3)), [None] * 4, {"eps": 0.5}),
    "sinkhorn": lambda g: (g(ROWS, 5, axis=0), g.weights(ROWS, 5), {"eps": 0.5, "method": "sinkhorn"}),
    "newton": lambda g: (g(ROWS, 5, axis=0), g.weights(ROWS, 5), {"eps": 0.3, "method": "newton"}),
    "unrolled": lambda g: (g(ROWS, 5, axis=0), g.weights(ROWS, 5), {"grad": "unroll", "tol": 0, "max_iter": 3}),
}

IN_EVERY_OUTPUT = "a matrix", "rho"


class Output(NamedTuple):
    tensor: torch.Tensor
    axis: int | None = None


def outputs_of(solution):
    first, *others = solution.potentials
    return [
        *map(Output, [solution.value, solution.entropic_value, solution.transport_cost, *others]),
        Output(solution.marginal(*range(len(others), 0, -1))),
        Output(first, -1),
        Output(solution.marginal(0), -1),
        Output(solution.plan(), -1 - len(others)),
        Output(solution.log_marginal(1, 0).clamp(min=-5), -1),
    ]


def solved(name, given, group=None):
    cost, marginals, options = PROBLEMS[name](given)
    return tot.solve(cost, marginals, **{"eps": 0.2, **options}, group=group)


def own_rows(parts, group):
    return slice(*list(itertools.pairwise([0, *itertools.accumulate(parts)]))[group.rank()])


def summed(tensor, group):
    dist.all_reduce(tensor := tensor.clone(), group=group)
    return tensor


def compare_gradients(own, found, expected, group, atol):
    totals = [gradient if axis is not None else summed(gradient, group) for gradient, axis in zip(found, own.axes)]
    wanted = [rows_of(gradient, axis, own.rows) for gradient, axis in zip(expected, own.axes)]
    torch.testing.assert_close(totals, wanted, atol=atol, rtol=atol)


def every_output_and_gradient(name, parts, group, dtype=torch.float64, atol=1e-6):
    """Each rank has a loss of its own, and their sum is the loss of the single process."""
    whole, own = Inputs(dtype=dtype), Inputs(own_rows(parts, group), dtype)
    with tot.backend("torch"):
        torch.manual_seed(0)
        alone = solved(name, whole)
    torch.manual_seed(0)
    together = solved(name, own, group)
    expected, found = outputs_of(alone), outputs_of(together)
    whole_loss = own_loss = 0
    # Each output solves an adjoint system, so most problems are differentiated in the value and in two others.
    chosen = (
        range(len(found)) if name in IN_EVERY_OUTPUT else [0, -2, 1 + list(PROBLEMS).index(name) % (len(found) - 1)]
    )
    for (tensor, axis), (part, _) in ((expected[k], found[k]) for k in chosen):
        slopes = torch.rand(group.size(), *tensor.shape, dtype=dtype)
        whole_loss += (tensor * (slopes.sum(0) if axis is None else slopes[0])).sum()
        own_loss += (part * (slopes[group.rank()] if axis is None else rows_of(slopes[0], axis, own.rows))).sum()
    gradients = torch.autograd.grad(own_loss, own.leaves), torch.autograd.grad(whole_loss, whole.leaves)
    compare_gradients(own, *gradients, group, atol)
    wanted = [rows_of(tensor, axis, own.rows) for tensor, axis in expected]
    torch.testing.assert_close([output.tensor for output in found], wanted, atol=atol, rtol=atol)
    assert torch.equal(together.converged, alone.converged) and together.backend == "torch"


def clouds_by_tiles(group):
    """Too many distances to keep."""
    torch.manual_seed(0)
    x, y = torch.rand(41, 2, dtype=torch.float64, requires_grad=True), torch.rand(30, 2, dtype=torch.float64)
    with tot.backend("torch"):
        expected = tot.solve(tot.Points(x, y), [None, None], eps=0.2).value
    own = x[own_rows((25, 16), group)]
    with mock.patch.object(tot.limits, "work_entries", 400):
        found = tot.solve(tot.Points(own, y), [None, None], eps=0.2, group=group).value
        (gradient,) = torch.autograd.grad(found / group.size(), x)
    torch.testing.assert_close([found, summed(gradient, group)], [expected, *torch.autograd.grad(expected, x)])


def products_and_argmax(parts, group):
    whole, own, found = Inputs(), Inputs(own_rows(parts, group)), []
    for given, ranks in ((whole, None), (own, group)):
        torch.manual_seed(0)
        with tot.backend("torch"):
            solution = solved("a batch of cubes", given, ranks)
        first, second = given(ROWS, 2, axis=0), given(3, 2)
        split = [solution.apply(second), solution.apply(second, average=True), solution.argmax()[..., None]]
        common = [solution.apply(first, 1, 0), solution.apply(first, 2, 0, average=True), solution.argmax(1, 0)]
        common += [solution.apply(second, 2, 1), solution.argmax(2, 1)]
        loss = split[1].square().sum() + common[1].square().sum() / (1 if ranks is None else group.size())
        rows = own.rows if ranks is None else slice(None)
        found.append((torch.autograd.grad(loss, given.leaves), [*(output[:, rows] for output in split), *common]))
    (expected_gradients, expected), (gradients, outputs) = found
    compare_gradients(own, gradients, expected_gradients, group, 1e-6)
    torch.testing.assert_close(outputs, expected)


def second_derivatives(group):
    whole, own = Inputs(), Inputs(own_rows(PARTS["uneven"], group))
    found = []
    for given, ranks in ((whole, None), (own, group)):
        torch.manual_seed(0)
        with tot.backend("torch"):
            value = solved("a matrix", given, ranks).value / (1 if ranks is None else group.size())
        (plan,) = torch.autograd.grad(value, given.leaves[0], create_graph=True)
        found.append(torch.autograd.grad(plan.square().sum(), given.leaves))
    compare_gradients(own, found[1], found[0], group, 1e-6)


def lists_have_no_say_in_the_dtype(group):
    solution = tot.solve([[0.0, 1.0]], [[0.5], [0.5, 0.5]], eps=1.0, group=group)
    assert solution.value.dtype == torch.float32 and abs(solution.value - 0.5) < 1e-6


def a_warm_start(group):
    cost = Inputs(own_rows(PARTS["an empty part"], group))(ROWS, 5, axis=0)
    cold = tot.solve(cost, [None, None], eps=0.05, group=group)
    warm = tot.solve(cost, [None, None], eps=0.05, init=cold.potentials, group=group)
    assert warm.iterations <= 2 < cold.iterations


def a_model_under_ddp(group):
    """Each rank embeds its part of the batch, and all of it is matched to learned prototypes."""

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            torch.manual_seed(1)
            self.embed, self.prototypes = torch.nn.Linear(3, 2), torch.nn.Parameter(torch.rand(4, 2))
            self.layer = tot.TensorOT(torch.nn.Parameter(torch.tensor(0.3)), output="transport_cost")

        def forward(self, batch, group=None):
            return self.layer(tot.Points(self.embed(batch), self.prototypes), [None, None], group=group)

    batch, alone = torch.rand(ROWS, 3, dtype=torch.float64), Model().double()
    with tot.backend("torch"):
        alone(batch).backward()
    model = torch.nn.parallel.DistributedDataParallel(Model().double(), process_group=group)
    model(batch[own_rows(PARTS["three uneven"], group)], group).backward()
    torch.testing.assert_close([p.grad for p in model.parameters()], [p.grad for p in alone.parameters()])


def only_vectors_pass(group):
    """A few times an iteration, between dense costs and between clouds."""
    torch.manual_seed(group.rank())
    cube, x = torch.rand(30, 40, 50, requires_grad=True), torch.rand(300, 2, requires_grad=True)
    y = torch.linspace(0, 1, 400).view(200, 2)
    for cost, marginals, longest in ((cube, [None] * 3, 60), (tot.Points(x, y), [None] * 2, 600)):
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as exchange:
            solution = tot.solve(cost, marginals, eps=0.02, group=group)
            (solution.value).backward()
            calls = exchange.call_count
            solution.transport_cost.backward()
        assert max(call.args[0].numel() for call in exchange.call_args_list) <= len(marginals) * longest
        assert calls <= 25 * solution.iterations + 30


CHECKS = [
    *(
        (f"{name}, {split}", len(parts), partial(every_output_and_gradient, name, parts))
        for name, (split, parts) in zip(PROBLEMS, itertools.cycle(PARTS.items()))
    ),
    *(
        (f"{name} in float32", 2, partial(every_output_and_gradient, name, (2, 5), dtype=torch.float32, atol=2e-3))
        for name in ("a batch of cubes", "points", "factors")
    ),
    ("clouds by tiles", 2, clouds_by_tiles),
    ("products and argmax", 3, partial(products_and_argmax, PARTS["three with an empty part"])),
    ("second derivatives", 2, second_derivatives),
    ("lists", 2, lists_have_no_say_in_the_dtype),
    ("a warm start", 2, a_warm_start),
    ("a model under DDP", 3, a_model_under_ddp),
    ("only vectors pass", 2, only_vectors_pass),
]
