"""`nan_policy="propagate"`: a spoiled item gets NaN, and the others are as they would be alone."""

import math

import pytest
import torch
from torch import nn

import torch_tot as tot
from tests import oracle
from tests.known import close, gradients, leaf

GRID, KEPT = tot.Grid(4), [0, 2]


def outputs_of(solution):
    values = solution.value, solution.entropic_value, solution.transport_cost
    products = solution.apply(torch.arange(4.0), 1, 0), solution.apply(torch.eye(4), 1, 0, average=True)
    return [*values, *solution.potentials, solution.plan(), solution.log_marginal(1), *products]


# Each takes numbers (batch, 4, 4), P and Q (batch, 2, 4), and options.
CALLS = {
    "dense": lambda c, P, Q, **o: outputs_of(tot.solve(c, [P[:, 0], Q[:, 0]], eps=0.5, **o)),
    "rho": lambda c, P, Q, **o: outputs_of(tot.solve(c, [P[:, 0], Q[:, 0]], eps=0.5, rho=1.0, **o)),
    "exact": lambda c, P, Q, **o: [tot.solve(c, [P[:, 0], Q[:, 0]], eps=0, **o).value],
    "chain": lambda c, P, Q, **o: outputs_of(
        tot.solve(tot.pairwise_cost([c, c[:, :3], 2 * c], "chain"), [P[:, 0], None, Q[:, 0]], eps=0.5, **o)
    ),
    "points": lambda c, P, Q, **o: [tot.distance(P[:, 0], Q[:, 0], tot.Points(c, 2 * c), eps=0.5, root=2, **o)],
    "prices": lambda c, P, Q, **o: [tot.set_distance(P, Q, GRID, eps=0.5, unmatched=c[:, 0, :2] / 9, **o)],
    "pair_cost": lambda c, P, Q, **o: [tot.set_distance(P, Q, GRID, eps=0.5, pair_cost=c[:, :2, :2], **o)],
    "max": lambda c, P, Q, **o: [tot.set_distance(P, Q, c, eps=0.5, combine="max", **o)],
    "barycentre": lambda c, P, Q, **o: [tot.barycenter(P, tot.Points(c), eps=0.5, weights=Q[..., 0], **o)],
}


def draw():
    return [torch.rand(3, 4, 4, dtype=torch.float64), *oracle.histogram(4, 2, 3, 2)]


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(("spoiled", "number"), [(0, math.nan), (0, -math.inf), (1, math.nan), (2, math.inf)])
def test_one_item_is_spoiled_and_the_others_are_as_alone(call, spoiled, number):
    inputs = draw()
    inputs[spoiled][1, 0, 0] = number
    with pytest.raises(ValueError, match="batch item 1"):
        call(*inputs)
    whole, alone = list(map(leaf, inputs)), [leaf(tensor[KEPT]) for tensor in inputs]
    found, expected = call(*whole, nan_policy="propagate"), call(*alone)
    for ours, theirs in zip(found, expected):
        assert ours[1].isnan().all()
        close(ours[KEPT], theirs)
    totals = (sum(output.square().sum() for output in outputs) for outputs in (found, expected))
    for ours, theirs in zip(*(gradients(total, *leaves) for total, leaves in zip(totals, (whole, alone)))):
        assert ours[1].isnan().any()
        close(ours[KEPT], theirs)


def test_the_status_and_the_order_of_a_spoiled_item():
    _, P, Q = draw()
    P[1, 1, 2] = math.nan
    found = tot.match_sets(P, Q[0], GRID, eps=0.5, nan_policy="propagate")
    assert found.converged.tolist() == [True, False, True] and found.order[1].tolist() == [-1, -1]
    assert torch.equal(found.order[KEPT], tot.match_sets(P[KEPT], Q[0], GRID, eps=0.5).order)
    solution = tot.solve(GRID, [P[:, 1], None], eps=0.5, nan_policy="propagate")
    assert solution.converged.tolist() == [True, False, True] and solution.error[1].isnan()
    assert solution.argmax()[1].eq(-1).all() and solution.sample(5)[1].eq(-1).all()
    assert torch.equal(solution.argmax()[KEPT], solution.plan()[KEPT].argmax(-1))
    assert solution.sample(5)[KEPT].min() >= 0
    again = tot.solve(GRID, [Q[:, 1], None], eps=0.5, init=solution.potentials, nan_policy="propagate")
    close(again.value, tot.solve(GRID, [Q[:, 1], None], eps=0.5).value)


@pytest.mark.parametrize("shared", ["cost", "eps"])
def test_a_nan_in_something_shared_spoils_every_item(shared):
    (_, P, Q), given = draw(), {"cost": GRID.dense().double(), "eps": torch.tensor(0.5)}
    given[shared].view(-1)[0] = math.nan
    found = tot.set_distance(P.requires_grad_(), Q, **given, nan_policy="propagate")
    assert found.isnan().all() and gradients(found.sum(), P)[0].isnan().all()


def test_padding_and_forbidden_tuples_spoil_nothing():
    cost, P, Q = draw()
    mask, prices, pair_cost = torch.tensor([True, False]), torch.tensor([1.0, math.nan]), torch.zeros(2, 2)
    Q[:, 1], pair_cost[:, 1], cost[:, 0, 3] = math.nan, math.nan, math.inf
    options = {"q_mask": mask, "unmatched": (0.5, prices), "pair_cost": pair_cost, "debias": False, "eps": 0.5}
    close(tot.set_distance(P, Q, cost, nan_policy="propagate", **options), tot.set_distance(P, Q, cost, **options))


def test_other_faults_keep_their_place_in_the_batch():
    cost, P, _ = draw()
    cost[0, 0, 0], P[2, 0, 0] = math.nan, -1
    with pytest.raises(ValueError, match=r"marginals\[0\] in batch item 2 has a negative weight"):
        tot.solve(cost, [P[:, 0], None], eps=0.5, nan_policy="propagate")
    with pytest.raises(ValueError, match="nan_policy is 'omit'"):
        tot.solve(cost, [None, None], eps=0.5, nan_policy="omit")


def test_a_gradient_scaler_skips_a_step_whose_forward_pass_overflowed():
    network, loss = nn.Linear(3, 8), tot.SetWassersteinLoss(GRID, eps=0.5, nan_policy="propagate")
    optimizer, scaler = torch.optim.SGD(network.parameters(), lr=0.1), torch.amp.GradScaler("cpu", init_scale=64)
    targets, moved = oracle.histogram(4, 5, 2, dtype=torch.float32), []
    for size in (1e6, 1.0):
        before = network.weight.detach().clone()
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            value = loss(network(size * torch.randn(5, 3)).unflatten(-1, (2, 4)).softmax(-1), targets)
        scaler.scale(value).backward()
        scaler.step(optimizer)
        scaler.update()
        moved.append(not torch.equal(network.weight, before))
    assert moved == [False, True] and scaler.get_scale() == 32 and network.weight.isfinite().all()
