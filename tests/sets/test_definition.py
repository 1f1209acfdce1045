"""The set distance against its definition: the explicit tensor, and every permutation."""

import functools
import itertools
import math

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import close, double, each_combine, gradients, grid_matrix, leaf, same_with_gradients
from tests.routes import shrunk

pytestmark = pytest.mark.usefixtures("backend")


def draw(combine, members, bins=3, batch=(), empty=()):
    """Two sets and an asymmetric cost."""
    P, Q = oracle.histogram(bins, *batch, members), oracle.histogram(bins, *batch, members, empty=empty)
    P, Q = (sets**3 / (sets**3).sum(-1, keepdim=True) for sets in (P, Q))
    return leaf(P), leaf(Q), leaf(torch.rand([bins] * (2 * members if combine == "none" else 2), dtype=torch.float64))


class Definition:
    """`V` of the explicit tensor, each solved once by the oracle."""

    def __init__(self, P, Q, cost, eps, combine):
        self.rows, self.eps, self.members, self.combine = torch.cat([P, Q]), eps, len(P), combine
        self.tensor = cost if combine == "none" else oracle.set_tensor(cost, len(P), combine)
        self.value = functools.cache(self._value)

    def _value(self, rows):
        marginals = self.rows[list(rows)]
        if self.eps == 0:
            return double(oracle.linear_program(self.tensor, marginals))
        return oracle.entropic(self.tensor, marginals, self.eps)["value"]

    def distance(self, order, debias, ordered):
        first, second = tuple(range(self.members)), tuple(self.members + k for k in order)
        biases = [self.against_itself(rows, ordered) for rows in (first, second)] if debias else []
        return self.value(first + second) - sum(biases) / 2

    def against_itself(self, rows, ordered):
        if ordered or self.combine != "max":
            return self.value(2 * rows)
        own = tuple(sorted(rows))
        return min(self.value(own + other) for other in itertools.permutations(own))

    def least(self, ordered=False, debias=True):
        """The distance and the order."""
        orders = [range(self.members)] if ordered else itertools.permutations(range(self.members))
        scored = ((self.distance(order, debias, ordered), list(order)) for order in orders)
        return min(scored, key=lambda pair: pair[0].item())


@each_combine
@pytest.mark.parametrize("members", [1, 3])
def test_distance_order_and_gradients(combine, members):
    (P, Q, cost), eps = draw(combine, members, empty=[1]), leaf(double(0.6))
    definition = Definition(P, Q, cost, eps, combine)
    for ordered, debias in itertools.product([True, False], repeat=2):
        matching = tot.match_sets(P, Q, cost, eps=eps, combine=combine, ordered=ordered, debias=debias)
        distance, order = definition.least(ordered, debias)
        assert matching.converged
        assert matching.order.tolist() == order
        same_with_gradients(matching.distance, distance, [P, Q, cost, eps])


@each_combine
def test_the_other_methods_and_unrolling_agree(combine):
    (P, Q, cost), eps = draw(combine, 2), leaf(double(2.0))
    expected = Definition(P, Q, cost, eps, combine).least()[0]
    for route in ({"method": "sinkhorn"}, {"method": "greedy"}, {"method": "newton"}, {"grad": "unroll"}):
        distance = tot.set_distance(P, Q, cost, eps=eps, combine=combine, **route)
        same_with_gradients(distance, expected, [P, Q, cost, eps])


@each_combine
def test_eps_zero_is_the_linear_program_and_the_limit_of_tiny_eps(combine):
    P, Q, cost = draw(combine, 2, bins=4, empty=[1])
    definition, distance = Definition(P, Q, cost, 0, combine), functools.partial(tot.set_distance, combine=combine)
    for ordered, debias in itertools.product([True, False], repeat=2):
        close(distance(P, Q, cost, eps=0, ordered=ordered, debias=debias), definition.least(ordered, debias)[0], 1e-9)
    close(distance(P, Q, cost, eps=1e-5), definition.least()[0], 1e-5 * 4 * math.log(4))


@each_combine
def test_eps_zero_has_the_slopes_of_the_linear_program(combine):
    inputs = draw(combine, 2)
    found = gradients(tot.set_distance(*inputs, eps=0, combine=combine, debias=False), *inputs)
    steps = [1e-6 * torch.randn_like(tensor) for tensor in inputs]
    ahead, behind = (
        Definition(*(t.detach() + side * step for t, step in zip(inputs, steps)), 0, combine).least(debias=False)[0]
        for side in (1, -1)
    )
    close(sum((gradient * step).sum() for gradient, step in zip(found, steps)), (ahead - behind) / 2, 1e-12)


@pytest.mark.parametrize(("combine", "members"), [("sum", 4), ("max", 3), ("none", 3)])
@pytest.mark.parametrize("eps", [0.01, 0.5])
@shrunk("rough bounds")
def test_a_batch_finds_the_least_ordered_distance(combine, members, eps):
    P, Q, cost = (tensor.detach() for tensor in draw(combine, members, batch=[6]))
    distance = functools.partial(tot.match_sets, cost=cost, eps=eps, combine=combine, debias=combine != "max")
    orders = torch.tensor(list(itertools.permutations(range(members))))
    table, matching = distance(P[:, None], Q[:, orders], ordered=True).distance, distance(P, Q)
    close(matching.distance, table.amin(1), 1e-9)
    close(distance(P, Q.gather(1, matching.order[..., None].expand_as(Q)), ordered=True).distance, table.amin(1), 1e-9)


@each_combine
@pytest.mark.parametrize(("root", "shift"), [(2, 0), (3, -5)])
def test_root_keeps_the_sign(combine, root, shift):
    P, Q, cost = draw(combine, 2)
    plain = Definition(P, Q, cost + shift, 0.6, combine).least(ordered=True, debias=False)[0]
    assert (plain < 0) == (shift < 0)
    found = tot.set_distance(P, Q, cost + shift, eps=0.6, combine=combine, ordered=True, debias=False, root=root)
    same_with_gradients(found, plain.sign() * plain.abs() ** (1 / root), [P, Q, cost], 1e-6)


@pytest.mark.parametrize("combine", ["sum", "max"])
@pytest.mark.parametrize(
    ("geometry", "eps", "empty"),
    [(((4,), 2, 0.5), 0, []), (((2, 3), 1, (1.0, 0.3)), 0.01, []), (((2, 2, 2), 2, 1.0), 1.0, [1])],
)
def test_a_grid_acts_as_its_matrix(combine, geometry, eps, empty):
    P, Q, _ = draw(combine, 2, bins=math.prod(geometry[0]), batch=[2], empty=empty)
    costs = tot.Grid(*geometry), grid_matrix(*geometry)
    same_with_gradients(*(tot.set_distance(P, Q, c, eps=eps, combine=combine, debias=eps > 0) for c in costs), [P, Q])


@each_combine
@pytest.mark.parametrize("ordered", [True, False])
def test_forbidden_entries(combine, ordered):
    P, Q, cost = draw(combine, 2)
    cost = leaf(cost.detach().flatten().index_fill(0, torch.tensor(0), math.inf).view(cost.shape))
    found = tot.set_distance(P, Q, cost, eps=0.6, combine=combine, ordered=ordered)
    same_with_gradients(found, Definition(P, Q, cost, 0.6, combine).least(ordered)[0], [P, Q, cost])


@pytest.mark.parametrize("grad", ["implicit", "unroll"])
def test_max_has_a_subgradient_where_entries_tie(grad):
    """For the plan `U`, the slope along `D` lies between `⟨U, min⟩` and `⟨U, max⟩` of `D` over the tied entries."""
    P, Q, _ = draw("max", 2)
    ground = leaf(grid_matrix((3,), power=1))
    options = {"eps": 0.8, "combine": "max", "ordered": True, "debias": False}
    (gradient,) = gradients(tot.set_distance(P, Q, ground, grad=grad, **options), ground)
    assert gradient.min() >= 0
    close(gradient.sum(), 1)
    tensor = oracle.set_tensor(ground.detach(), 2, "max")
    plan = oracle.entropic(tensor, [*P.detach(), *Q.detach()], 0.8)["plan"]
    # The entries of each level form a polymatroid's base: no subset is paid more than the tuples that could pay it.
    for subset in itertools.product([0.0, 1.0], repeat=9):
        direction = double(subset).view(3, 3)
        reachable = oracle.set_tensor(ground.detach() + direction / 2, 2, "max") > tensor
        assert (gradient * direction).sum() <= plan[reachable].sum() + 1e-8
