"""`apply`, `argmax` and `sample`, against plans that are written out."""

import itertools
import math
import pickle

import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2
from torch.utils._python_dispatch import TorchDispatchMode

import torch_tot as tot
from tests import oracle
from tests.known import SOLVED, assert_reads_its_plan, close, double, each_kind, leaf, same_with_gradients


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def factors(sizes, *scopes):
    return tot.FactoredCost({scope: rand(*[sizes[axis] for axis in scope]) for scope in scopes}), sizes


def clouds(sizes, graph):
    return tot.pairwise_cost([rand(size, 2) for size in sizes], graph), sizes


def forbidding():
    cost = rand(4, 5)
    cost[0, 1] = cost[2, 0] = math.inf
    return cost, (4, 5)


COSTS = {
    "matrix": forbidding,
    "batch of matrices": lambda: (rand(2, 4, 3), (4, 3)),
    "tensor": lambda: (rand(3, 4, 3), (3, 4, 3)),
    "points": lambda: (tot.Points(rand(2, 5, 3), rand(4, 3), power=1), (5, 4)),
    "cosine": lambda: (tot.Points(rand(5, 6) - 0.5, rand(4, 6) - 0.5, metric="cosine"), (5, 4)),
    "metric function": lambda: (tot.Points(rand(5, 3), rand(4, 3), metric=torch.cdist), (5, 4)),
    "line": lambda: (tot.Grid(5, spacing=0.3), (5, 5)),
    "grid": lambda: (tot.Grid((2, 3, 2), spacing=(0.5, 0.3, 0.4), periodic=(False, True, False)), (12, 12)),
    "chain": lambda: clouds((3, 4, 3, 4), "chain"),
    "star": lambda: clouds((3, 4, 3, 4), "star"),
    "cycle": lambda: clouds((3, 4, 3, 4), "cycle"),
    "complete": lambda: clouds((3, 3, 3, 3, 3), "complete"),
    "triangle with a tail": lambda: factors((3, 4, 3, 4), (3, 0), (1, 2), (3, 2), (1, 3), (2,)),
    "forest": lambda: factors((3, 4, 3, 3, 3), (2, 0), (4, 1, 0), (3,)),
}
OPTIONS = {"entropic": {"eps": 0.2}, "rho": {"eps": 0.2, "rho": 0.7}, "exact": {"eps": 0}}
each_cost = pytest.mark.parametrize("name", COSTS)
each_option = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)


def solved(name, options):
    """A batch of two, with an empty bin on each axis."""
    cost, sizes = COSTS[name]()
    return tot.solve(cost, [oracle.histogram(size, 2, empty=[-1]) for size in sizes], **options), sizes


def row_means(pairs, values):
    masses = pairs.sum(-1, keepdim=True)
    return (pairs @ values / masses.masked_fill(masses == 0, 1)).masked_fill(masses == 0, 0)


@each_cost
@each_option
def test_products_and_largest_entries_between_any_two_axes(name, options):
    solution, sizes = solved(name, options)
    plans = solution.plan()
    for a, b in itertools.permutations(range(len(sizes)), 2):
        pairs, values = torch.stack([oracle.marginal(plan, a, b) for plan in plans]), rand(2, sizes[b], 3) - 0.5
        close(solution.apply(values, a, b), pairs @ values, 1e-12)
        close(solution.apply(values, a, b, average=True), row_means(pairs, values), 1e-12)
        assert torch.equal(solution.argmax(a, b), pairs.argmax(-1).masked_fill(pairs.sum(-1) == 0, -1))


def assert_frequencies(drawn, plan):
    """Pearson's test, with the rare tuples as one. A tuple of no mass must not occur at all."""
    counts = torch.zeros_like(plan).index_put_(drawn.unbind(-1), plan.new_ones(()), accumulate=True)
    expected = len(drawn) * plan / plan.sum()
    assert not counts[plan == 0].any()
    is_common = expected > 10
    gaps = (counts - expected)[is_common].square() / expected[is_common]
    rare = (counts - expected)[~is_common].sum().square() / (expected[~is_common].sum() + 1)
    assert gaps.sum() + rare < chi2.isf(1e-6, len(gaps) + 1)


@each_cost
@each_option
def test_samples_have_the_plans_frequencies(name, options):
    solution, sizes = solved(name, options)
    drawn = solution.sample(20_000)
    assert drawn.shape == (2, 20_000, len(sizes)) and drawn.dtype == torch.int64
    for own, plan in zip(drawn, solution.plan()):
        assert_frequencies(own, plan)


def test_fewer_samples_than_bins_have_those_frequencies_too():
    x, y, weights = rand(6, 2), rand(5, 2), oracle.histogram(6, empty=[2])
    solution = tot.solve(tot.Points(x, y), [weights.expand(3000, 6), None], eps=0.2)
    assert_frequencies(solution.sample(4).flatten(0, 1), solution.plan()[0])


def test_a_generator_repeats_its_tuples():
    solution, generator = solved("cycle", {"eps": 0.2})[0], torch.Generator().manual_seed(5)
    first, second = (solution.sample(50, generator=generator) for _ in range(2))
    assert torch.equal(solution.sample(50, generator=generator.manual_seed(5)), first)
    assert not torch.equal(first, second) and solution.sample(0).shape == (2, 0, 4)


@each_kind(SOLVED)
@pytest.mark.parametrize("empty", [(), (2,)])
@pytest.mark.parametrize("grad", ["implicit", "unroll"])
def test_gradients_are_those_of_the_textbook_plan(kind, empty, grad):
    inputs = numbers, weights, eps, values = [*map(leaf, kind.draw(empty=empty)), leaf(double(0.6)), leaf(rand(4, 2))]
    solution = kind.solve(numbers, weights, eps=eps, grad=grad, tol=1e-12)
    pairs = oracle.marginal(kind.reference(numbers, weights, eps)["plan"], kind.axes - 1, 0)
    same_with_gradients(solution.apply(values, -1, 0), pairs @ values, inputs)
    same_with_gradients(solution.apply(values, -1, 0, average=True), row_means(pairs, values), inputs)


@pytest.mark.parametrize("average", [False, True])
def test_gradients_under_rho_match_finite_differences(average):
    def moved(points, weights, rho, values):
        cost = tot.pairwise_cost(points.unbind(), "chain")
        return tot.solve(cost, weights.unbind(), eps=0.5, rho=rho, tol=1e-13).apply(values, 0, 2, average=average)

    assert torch.autograd.gradcheck(moved, list(map(leaf, (rand(3, 3, 1), rand(3, 3), double(0.8), rand(3)))))


@each_kind(["matrix", "points", "factored"])
def test_the_average_of_a_constant_has_no_gradient_and_no_warning(kind):
    numbers, weights = map(leaf, kind.draw())
    same_with_gradients(
        kind.solve(numbers, weights, eps=0.3).apply([0.3] * 4, average=True), 0 * weights[0] + 0.3, [numbers]
    )


def test_at_eps_zero_the_plan_is_a_permutation_and_a_constant():
    x, y, values = leaf(rand(30, 2)), rand(30, 2), leaf(rand(30, 2))
    solution = tot.solve(tot.Points(x, y), [None, None], eps=0)
    partners = torch.from_numpy(linear_sum_assignment(torch.cdist(x, y).square().detach())[1])
    assert torch.equal(solution.argmax(), partners)
    same_with_gradients(solution.apply(values, average=True), values[partners], [x, values])


def test_the_values_alone_have_two_derivatives():
    solution = tot.solve(rand(2, 3, 4), [None, None], eps=0.5)
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda values: solution.apply(values).square(), [leaf(rand(4, 2))])


def test_rows_whose_mass_underflows_keep_their_means_and_peaks():
    cost = torch.tensor([[0.0, 1.0, 2.0], [903.0, 902.0, 900.0]])
    solution = tot.solve(cost, [None, None], eps=0.5, rho=0.1)
    assert not solution.plan()[1].any()
    close(solution.apply(torch.eye(3), average=True), solution.log_plan().double().softmax(1), 1e-4)
    assert solution.argmax().tolist() == [0, 2]
    assert tot.solve(cost + 900, [None, None], eps=0.5, rho=0.1).sample(50)[:, 0].eq(0).all()


def test_a_product_of_nonnegative_values_keeps_its_tiny_entries():
    solution = tot.solve(tot.Grid((3, 3)), [oracle.histogram(9)] * 2, eps=0.05)
    close(solution.apply(torch.eye(9)).log(), solution.log_plan(), 1e-9)


@pytest.mark.parametrize("shape", [(4,), (4, 2), (3, 4, 2), (5, 1, 4, 2), (2, 5, 3, 4, 1), (4, 0), (0, 1, 1, 4, 2)])
@pytest.mark.parametrize("batch", [(), (3,), (1, 3), (5, 1)])
def test_values_broadcast_as_in_a_matrix_product(batch, shape):
    solution, values = tot.solve(rand(*batch, 6, 4), [None, None], eps=0.5), leaf(rand(*shape))
    same_with_gradients(solution.apply(values), solution.plan() @ values, [values])


def test_values_take_the_solutions_dtype():
    solution = tot.solve(torch.rand(3, 2), [None, None], eps=0.5)
    for values in ([1, 0], torch.tensor([True, False]), double([1, 0]).numpy(), torch.tensor([1, 0]).half()):
        torch.testing.assert_close(solution.apply(values), solution.plan()[:, 0])


def test_under_vmap_and_jacrev():
    costs, values = rand(3, 4, 5), rand(3, 5, 2)

    def read(cost, own):
        solution = tot.solve(cost, [None, None], eps=0.5)
        return solution.apply(own), solution.argmax(1, 0)

    whole = tot.solve(costs, [None, None], eps=0.5)
    moved, bins = torch.vmap(read)(costs, values)
    close(moved, whole.plan() @ values)
    assert torch.equal(bins, whole.plan().argmax(1))
    close(torch.vmap(lambda own: read(costs[0], own)[0])(values), whole.plan()[0] @ values)
    expected = torch.func.jacrev(lambda c, v: tot.solve(c, [None, None], eps=0.5).plan() @ v, (0, 1))
    found = torch.func.jacrev(lambda c, v: read(c, v)[0], (0, 1))
    torch.testing.assert_close(found(costs[0], values[0]), expected(costs[0], values[0]))


@pytest.mark.parametrize(("power", "dtype"), [(2, torch.float32), (2, torch.float64), (1, torch.float64)])
@pytest.mark.parametrize("eps", [0.003, 1.0])
def test_clouds_of_many_tiles(backend, power, dtype, eps):
    x, y = torch.rand(2, 301, 3, dtype=dtype), torch.rand(333, 3, dtype=dtype)
    weights = oracle.histogram(333, empty=range(5, 40), dtype=dtype)
    first = oracle.histogram(301, empty=[7], dtype=dtype)
    solution = tot.solve(tot.Points(x, y, power=power), [first, weights], eps=eps, tol=1e-3)
    logs, accuracy = solution.log_plan().double(), 1e-5 if dtype == torch.float32 else 1e-11
    for a, b, points, own in ((0, 1, y, logs), (1, 0, x, logs.mT)):
        close(solution.apply(points, a, b, average=True), row_means(own.exp(), points.double()), accuracy)
        close(solution.apply(points, a, b) * 300, own.exp() @ points.double() * 300, accuracy)
        bins = solution.argmax(a, b)
        assert torch.equal(bins < 0, own.isneginf().all(-1))
        close(own.gather(-1, bins.clamp(min=0)[..., None])[..., 0], own.amax(-1), accuracy)


class Largest(TorchDispatchMode):
    """Notes the most entries of any tensor made, inside the library's operators too."""

    entries = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.namespace == "torch_tot":
            with self:
                return operator.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args)
        found = operator(*args, **(kwargs or {}))
        if isinstance(found, torch.Tensor):
            self.entries = max(self.entries, found.untyped_storage().nbytes() // found.element_size())
        return found


@pytest.mark.parametrize(
    ("cost", "axes", "options"),
    [
        (lambda: tot.Points(rand(2025, 20) / 5), 2, {"eps": 1.0}),
        (lambda: tot.Grid((45, 45)), 2, {"eps": 100.0}),
        (lambda: clouds((3, 2025, 2025), "star")[0], 3, {"eps": 1.0}),
        (lambda: clouds((2025, 3, 2025), "chain")[0], 3, {"eps": 1.0, "rho": 1.0}),
        (lambda: clouds((3, 2025, 2025), "star")[0], 3, {"eps": 0}),
    ],
)
def test_no_tensor_is_as_large_as_the_marginal(cost, axes, options):
    solution = tot.solve(cost(), [None] * axes, **options)
    b = -1 if "rho" in options or axes == 2 else 1
    a, values = 0 if b == -1 else 2, torch.rand(2025, 2, dtype=solution.value.dtype)
    with Largest() as largest:
        moved, bins, drawn = solution.apply(values, a, b), solution.argmax(a, b), solution.sample(1500)
    pairs = solution.marginal(a, b)
    assert 4000 < largest.entries < pairs.numel() / 3
    torch.testing.assert_close(moved, pairs @ values)
    torch.testing.assert_close(pairs.gather(1, bins[:, None])[:, 0], pairs.amax(1), atol=0, rtol=1e-6)
    assert pairs[drawn[:, a], drawn[:, b]].all()


def test_a_table_of_clouds_that_broadcast():
    assert_reads_its_plan(tot.solve(tot.Points(rand(2, 1, 4, 3), rand(3, 5, 3)), [None, None], eps=0.2))


def test_a_pickled_solution_reads_its_plan():
    assert_reads_its_plan(pickle.loads(pickle.dumps(solved("star", {"eps": 0.2})[0])))


@pytest.mark.parametrize(
    ("read", "error", "words"),
    [
        (lambda s: s.apply(torch.ones(4), 0, 2), ValueError, "distinct axes from 0 to 1"),
        (lambda s: s.argmax(1, -1), ValueError, "distinct axes from 0 to 1"),
        (lambda s: s.argmax("0"), TypeError, "axes must be integers"),
        (lambda s: s.apply(torch.ones(3)), ValueError, r"values has shape \(3,\), but axis 1 has 4 bins"),
        (lambda s: s.apply(torch.ones(2, 4)), ValueError, r"values\[\.\.\., None\]"),
        (lambda s: s.apply(1.0), ValueError, r"values has shape \(\)"),
        (lambda s: s.apply(torch.ones(3, 4, 1)), ValueError, r"values has batch shape \(3,\)"),
        (lambda s: s.apply(torch.ones(4, device="meta")), ValueError, "values is on meta"),
        (lambda s: s.sample(-1), ValueError, "count is -1"),
        (lambda s: s.sample(2.5), TypeError, "count must be an integer"),
        (lambda s: s.sample(2, generator=0), TypeError, "generator must be a torch.Generator"),
    ],
)
def test_bad_arguments_are_named(read, error, words):
    with pytest.raises(error, match=words):
        read(tot.solve(rand(2, 3, 4), [None, None], eps=0.5))


def test_a_plan_of_no_mass_has_no_samples():
    weights, cost = double([[0.5, 0.5], [0, 0]]), double([[0, math.inf], [math.inf, 0]])
    empty = tot.solve(rand(2, 2), [weights, None], eps=0.5, rho=1.0)
    infeasible = tot.solve(cost, [double([[0.5, 0.5], [0.9, 0.1]]), None], eps=0, on_failure="ignore")
    for solution, cause in ((empty, "a marginal is all zeros"), (infeasible, "no plan meets the marginals")):
        assert solution.argmax()[1].tolist() == [-1, -1] and not solution.apply([1, 2], average=True)[1].any()
        with pytest.raises(ValueError, match=f"plan in batch item 1 has no mass to sample from: {cause}"):
            solution.sample(3)


def test_a_cost_changed_in_place_is_noticed():
    cost = rand(3, 3)
    solution = tot.solve(cost, [None, None], eps=0.5)
    cost.mul_(2)
    for read in (lambda: solution.apply(cost), solution.argmax, lambda: solution.sample(1)):
        with pytest.raises(RuntimeError, match="modified in place"):
            read()
