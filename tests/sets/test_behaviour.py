"""The set distance as a loss: batches, equal sets, large sets, and failures."""

import dataclasses
import itertools
import math

import pytest
import torch
from scipy.optimize import linear_sum_assignment

import torch_tot as tot
from tests import oracle
from tests.known import close, double, each_combine, gradients, grid_matrix, leaf, same_with_gradients

pytestmark = pytest.mark.usefixtures("backend")
LINE = grid_matrix((4,), spacing=0.5)


def cost_for(combine, ground=LINE):
    return oracle.set_tensor(ground, 2, "sum") if combine == "none" else ground


@each_combine
def test_batch_axes_broadcast_to_the_table_of_all_pairs(combine):
    first, second = leaf(oracle.histogram(4, 2, 2)), leaf(oracle.histogram(4, 3, 2, empty=[2]))
    options = {"cost": cost_for(combine), "eps": 0.3, "combine": combine}
    table = tot.match_sets(first[:, None], second[None], **options)
    alone = [tot.match_sets(P, Q, **options) for P, Q in itertools.product(first, second)]
    same_with_gradients(table.distance, torch.stack([one.distance for one in alone]).view(2, 3), [first, second])
    assert torch.equal(table.order, torch.stack([one.order for one in alone]).view(2, 3, 2))
    assert table.converged.tolist() == [[True] * 3] * 2
    close(tot.set_distance(first[0], second[:1], **options), table.distance[0, :1])


@each_combine
@pytest.mark.parametrize("eps", [0, 0.3])
def test_an_empty_batch(combine, eps):
    P = leaf(oracle.histogram(4, 3, 0, 2))
    matching = tot.match_sets(P, oracle.histogram(4, 2), cost_for(combine), eps=eps, combine=combine, root=2)
    assert (matching.distance.shape, matching.order.shape, matching.converged.shape) == ((3, 0), (3, 0, 2), (3, 0))
    assert gradients(matching.distance.sum(), P)[0].shape == P.shape


@each_combine
@pytest.mark.parametrize(("grad", "root"), [("implicit", 1), ("implicit", 2), ("unroll", 2)])
def test_equal_sets_in_another_order_give_zero_with_no_gradient(combine, grad, root):
    P = leaf(oracle.histogram(4, 2, 2, empty=[1]))
    Q, ground = leaf(P.flip(1)), leaf(LINE)
    matching = tot.match_sets(P, Q, cost_for(combine, ground), eps=2.0, combine=combine, root=root, grad=grad)
    assert matching.distance.tolist() == [0, 0]
    assert matching.order.tolist() == [[1, 0], [1, 0]]
    for gradient in gradients(matching.distance.sum(), P, Q, ground):
        close(gradient, torch.zeros_like(gradient))


@each_combine
@pytest.mark.parametrize("debias", [True, False])
def test_equal_sets_under_a_root_at_eps_zero(combine, debias):
    P = leaf(oracle.histogram(4, 2))
    distance = tot.set_distance(P, P.detach().flip(0), cost_for(combine), eps=0, combine=combine, root=2, debias=debias)
    assert distance == 0
    assert not gradients(distance, P)[0].any()


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_equal_sets_under_max_give_zero_though_another_order_is_cheaper(order):
    P = double([[0, 1, 0], [0.5, 0, 0.5]])
    matching = tot.match_sets(P, P[order], tot.Grid(3), eps=2, combine="max", root=2)
    assert matching.distance == 0
    assert matching.order.tolist() != order


def test_sets_of_fifty():
    P, Q = leaf(oracle.histogram(6, 50) ** 4), oracle.histogram(6, 50) ** 4
    cost = torch.rand(6, 6, dtype=torch.float64)
    table = tot.solve(cost, [P[:, None], Q[None]], eps=0.1, normalize=True).value
    rows, columns = linear_sum_assignment(table.detach())
    matching = tot.match_sets(P, Q, cost, eps=0.1, debias=False, normalize=True)
    assert matching.order.tolist() == columns.tolist()
    same_with_gradients(matching.distance, table[rows, columns].sum(), [P])


def test_ordered_max_of_fifty_point_masses_is_their_longest_move():
    first, second = torch.randint(8, (2, 50))
    ground = leaf(torch.rand(8, 8))
    options = {"combine": "max", "ordered": True, "debias": False}
    distance = tot.set_distance(torch.eye(8)[first], torch.eye(8)[second], ground, eps=0.05, **options)
    same_with_gradients(distance, ground[first, second].max(), [ground], 1e-6)


def test_with_sum_tol_holds_for_each_pair_of_members():
    P, Q = oracle.histogram(4, 20), oracle.histogram(4, 20)
    options = {"eps": 0.1, "method": "sinkhorn", "max_iter": 5, "on_failure": "ignore"}
    worst = tot.solve(LINE, [P, Q], **options).error.max().item()
    for tol, converged in ((1.01 * worst, True), (0.99 * worst, False)):
        assert tot.match_sets(P, Q, LINE, ordered=True, debias=False, tol=tol, **options).converged == converged


@each_combine
def test_a_pair_of_sets_that_misses_tol_is_named(combine):
    P, Q = oracle.histogram(4, 3, 2), oracle.histogram(4, 3, 2)
    P[[0, 2]], Q[[0, 2]] = torch.eye(4).double()[:2], torch.eye(4).double()[2:]
    options = {"cost": cost_for(combine), "eps": 1e-3, "combine": combine, "max_iter": 2}
    with pytest.warns(tot.ConvergenceWarning, match="in batch item 1:.*1 of 3") as caught:
        matching = tot.match_sets(P, Q, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert matching.converged.tolist() == [True, False, True]
    with pytest.raises(tot.ConvergenceError):
        tot.set_distance(P, Q, on_failure="raise", **options)
    assert tot.match_sets(P, Q, tol=0, **options).converged.tolist() == [True, False, True]
    with pytest.raises(dataclasses.FrozenInstanceError):
        matching.order = None


BLOCKS = double([[0, 1, math.inf, math.inf], [1, 0, math.inf, math.inf]])
BLOCKS = torch.cat([BLOCKS, BLOCKS.roll(2, 1)])


@each_combine
@pytest.mark.parametrize("eps", [0, 0.3])
@pytest.mark.parametrize("stray", [0, 0.1])
def test_infeasible_orders_are_passed_over(combine, eps, stray):
    """Mass cannot cross between the two blocks. With `stray` mass in both, no single bin shows that."""
    P = leaf(double([[0.7 - stray, 0.3, stray, 0], [0, stray, 0.5, 0.5 - stray]]))
    Q = double([[stray, 0, 0.2, 0.8 - stray], [0.4, 0.6 - stray, 0, stray]])
    options = {"cost": cost_for(combine, BLOCKS), "eps": eps, "combine": combine}
    matching = tot.match_sets(P, Q, **options)
    assert matching.order.tolist() == [1, 0]
    assert matching.converged
    close(matching.distance, tot.set_distance(P, Q.flip(0), ordered=True, **options))
    assert gradients(matching.distance, P)[0].isfinite().all()


@each_combine
@pytest.mark.parametrize("eps", [0, 0.3])
def test_sets_with_no_feasible_order_are_reported(combine, eps):
    options = {"cost": cost_for(combine, BLOCKS), "eps": eps, "combine": combine}
    with pytest.raises(ValueError, match="has mass in bin"):
        tot.set_distance(torch.eye(4)[:2], torch.eye(4)[1:3], **options)
    with pytest.warns(tot.ConvergenceWarning, match="infeasible"):
        matching = tot.match_sets(double([[0.9, 0, 0.1, 0]] * 2), double([[0.1, 0, 0.9, 0]] * 2), **options)
    assert not matching.converged
    assert not matching.distance.isnan()


def test_a_self_term_that_is_infeasible_blames_debias():
    cost = double([[math.inf, 1], [1, math.inf]])
    close(tot.set_distance([[1, 0]], [[0, 1]], cost, eps=0.1, debias=False), 1)
    with pytest.raises(ValueError, match=r"P\[\.\.\., 0, :\], against itself for debias=True"):
        tot.set_distance([[1, 0]], [[0, 1]], cost, eps=0.1)


SETS = torch.full((5, 2, 4), 0.25)
MASK = torch.arange(10).view(5, 2) != 7
NAN_PRICES = torch.where(MASK, 1.0, math.nan)
BAD = [
    ({"P": SETS[0, 0]}, ValueError, ["P has shape (4,)", "(*batch, l, n)", "P[..., None, :]"]),
    ({"Q": SETS[:, :0]}, ValueError, ["Q has sets of 0", "unmatched"]),
    ({"Q": SETS[:, :1]}, ValueError, ["P has sets of 2", "Q has sets of 1", "unmatched"]),
    ({"Q": SETS[:3]}, ValueError, ["P has batch shape (5,)", "Q has batch shape (3,)"]),
    ({"Q": SETS.to("meta")}, ValueError, ["Q is on meta", ".to(device)"]),
    ({"Q": SETS * 0}, ValueError, ["Q[..., 0, :] in batch item 0", "all zeros", "q_mask"]),
    ({"Q": SETS * 8}, ValueError, ["normalize=True", "rho"]),
    ({"p_mask": torch.ones(5, 2)}, TypeError, ["p_mask has dtype torch.float32", "torch.bool"]),
    ({"p_mask": [[1, 1]] * 5}, TypeError, ["p_mask holds int", "booleans"]),
    ({"q_mask": MASK[:, :1]}, ValueError, ["q_mask has shape (5, 1)", "Q has shape (5, 2, 4)"]),
    ({"q_mask": MASK[:3]}, ValueError, ["q_mask has batch shape (3,)"]),
    ({"q_mask": MASK}, ValueError, ["Q has sets of 1", "in batch item 3", "unmatched"]),
    ({"p_mask": MASK.flip(1), "q_mask": MASK, "ordered": True}, ValueError, ["differ", "in batch item 3"]),
    ({"Q": SETS[:, :1], "ordered": True, "unmatched": 1}, ValueError, ["ordered=True needs the same size"]),
    ({"unmatched": (1, NAN_PRICES)}, ValueError, ["unmatched for Q is NaN at member 1 in batch item 3"]),
    ({"unmatched": -math.inf}, ValueError, ["unmatched for P is -inf"]),
    ({"unmatched": torch.ones(5)}, ValueError, ["unmatched for P has shape (5,)", "price[..., None]"]),
    ({"unmatched": (1, 2, 3)}, ValueError, ["unmatched has 3 entries"]),
    ({"unmatched": "1"}, TypeError, ["unmatched for P must be a number"]),
    ({"q_mask": MASK, "unmatched": (math.inf, 0)}, ValueError, ["No matching", "in batch item 3", "unmatched"]),
    ({"pair_cost": NAN_PRICES[..., None]}, ValueError, ["pair_cost is NaN at the pair (1, 0) in batch item 3"]),
    ({"pair_cost": NAN_PRICES[..., None].nan_to_num(math.inf)}, ValueError, ["in batch item 3", "pair_cost rules out"]),
    ({"pair_cost": torch.ones(5, 2, 3)}, ValueError, ["pair_cost has shape (5, 2, 3)", "(*batch, 2, 2)"]),
    ({"combine": "max", "unmatched": 1}, ValueError, ["unmatched is given", 'combine="max"']),
    ({"combine": "max", "rho": 1}, ValueError, ["rho is given", 'combine="max"']),
    ({"combine": "none", "p_mask": MASK}, ValueError, ["p_mask is given", 'combine="none"']),
    ({"combine": "max", "cost": tot.Points(torch.rand(5, 2, 4, 1))}, ValueError, ["points of their own"]),
    ({"cost": tot.Points(torch.rand(5, 4, 1))}, ValueError, ["points for 5 members", "x[..., None, :, :]"]),
    (
        {"cost": tot.Points(NAN_PRICES[..., None, None].expand(5, 2, 4, 1))},
        ValueError,
        ["P[..., 1, :] in batch item 3"],
    ),
    ({"rho": [1, 2]}, ValueError, ["debias=True needs one finite, positive rho"]),
    ({"cost": None}, TypeError, ["cost is None"]),
    ({"Q": None}, TypeError, ["Q must be", "NoneType"]),
    ({"P": SETS.log()}, ValueError, ["P[..., 0, :] in batch item 0", "negative weight", "softmax"]),
    ({"Q": SETS * 8}, ValueError, ["Q[..., 0, :] in batch item 0", "sums to 8", "normalize=True"]),
    ({"Q": SETS * 0, "normalize": True}, ValueError, ["Q[..., 0, :]", "all zeros"]),
    ({"P": torch.ones(5, 2, 8, 8), "cost": tot.Grid((8, 8))}, ValueError, ["8 bins", "64", "P.flatten(-2)"]),
    ({"P": torch.ones(5, 2, 8, 8), "cost": torch.ones(64, 64)}, ValueError, ["expects 64", "P.flatten(-2)"]),
    ({"cost": torch.ones(4, 3)}, ValueError, ["cost has shape (4, 3)", "(n, n)", "Points", "debias=False"]),
    ({"cost": torch.ones(4, 4, 4, 4)}, ValueError, ["cost has batch shape", 'pass combine="none"']),
    ({"combine": "none"}, ValueError, ["cost has 2 axes", "needs 4"]),
    ({"combine": "none", "cost": tot.Grid((4,))}, ValueError, ['combine="none"', "not a Grid"]),
    ({"cost": tot.FactoredCost({(0, 1): LINE})}, TypeError, ["FactoredCost", "cost.dense()"]),
    ({"combine": "mean"}, ValueError, ["combine is 'mean'", "'sum', 'max', 'none'"]),
    ({"ordered": "no"}, TypeError, ["ordered", "True or False"]),
    ({"debias": None}, TypeError, ["debias", "True or False"]),
    ({"root": 0}, ValueError, ["root is 0", "> 0"]),
    ({"eps": -1}, ValueError, ["eps", "negative"]),
    ({"tol": 0}, ValueError, ["needs max_iter"]),
]


@pytest.mark.parametrize(("change", "error", "words"), BAD, ids=[" ".join(words) for *_, words in BAD])
def test_bad_input_is_explained(change, error, words):
    with pytest.raises(error) as caught:
        tot.set_distance(**{"P": SETS, "Q": SETS, "cost": LINE, "eps": 0.5, **change})
    assert [word for word in words if word not in str(caught.value)] == [], caught.value
