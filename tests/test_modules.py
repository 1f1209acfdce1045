"""`TensorOT` and `SetWassersteinLoss` as modules."""

import copy
import inspect
import io
import pickle

import pytest
import torch
from torch import nn

import torch_tot as tot
from tests import oracle
from tests.known import KINDS, SWAP, A, B, close, double, gradients, leaf, read, same_with_gradients

SOLVER_OPTIONS = ["method", "grad", "tol", "max_iter", "normalize", "on_failure"]


@pytest.fixture
def sets(seed):
    return oracle.histogram(4, 2, 3, 2, dtype=torch.float32).unbind()


@pytest.mark.parametrize("output", ["value", "entropic_value", "transport_cost", "plan"])
def test_the_layer_returns_its_output_and_learns_eps(output):
    cost, weights = map(leaf, KINDS["tensor"].draw())
    layer = tot.TensorOT(nn.Parameter(double(0.5)), output=output)
    (eps,) = layer.parameters()
    expected = KINDS["tensor"].reference(cost, weights, eps)
    expected["entropic_value"] = expected["transport_cost"] + eps * expected["plan"].xlogy(expected["plan"]).sum()
    same_with_gradients(layer(cost, weights.unbind()), expected[output], [cost, weights, eps])


def test_the_layer_passes_its_options_on():
    options = {"method": "greedy", "grad": "unroll", "tol": 0, "max_iter": 2, "normalize": True}
    cost = leaf(SWAP)
    found = tot.TensorOT(0.2, output="plan", **options)(cost, [A * 10, B])
    same_with_gradients(found, read(tot.solve(cost, [A * 10, B], eps=0.2, **options), "plan"), [cost], 0)
    with pytest.raises(tot.ConvergenceError):
        tot.TensorOT(1e-3, max_iter=1, on_failure="raise")(SWAP, [A, B])


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_the_loss_passes_its_options_on_and_reduces(sets, reduction):
    options = {"eps": 0.2, "ordered": True, "combine": "max", "debias": False, "root": 3, "method": "sinkhorn"}
    options |= {"tol": 0, "max_iter": 2, "normalize": True}
    cost = torch.rand(4, 4)
    each = tot.set_distance(sets[0] * 5, sets[1], cost, **options)
    found = tot.SetWassersteinLoss(cost, reduction=reduction, **options)(sets[0] * 5, sets[1])
    close(found, {"mean": each.mean(), "sum": each.sum(), "none": each}[reduction], 0)


def test_the_mean_of_an_empty_batch_is_zero(sets):
    assert tot.SetWassersteinLoss(tot.Grid((4,)), eps=1)(sets[0][:0], sets[1][:0]) == 0


@pytest.mark.parametrize("user", [tot.TensorOT, tot.SetWassersteinLoss, tot.set_distance, tot.match_sets])
def test_options_are_in_the_signature_with_the_same_defaults(user):
    shown = inspect.signature(user).parameters
    for source, names in ((tot.solve, SOLVER_OPTIONS), (tot.set_distance, ["ordered", "combine", "debias", "root"])):
        if source is tot.solve or user is not tot.TensorOT:
            assert all(shown[name] == inspect.signature(source).parameters[name] for name in names)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: tot.TensorOT(-1), "eps is negative"),
        (lambda: tot.TensorOT(1, output="cost"), "output is 'cost'.*'transport_cost'"),
        (lambda: tot.TensorOT(1, method="fast"), "method is 'fast'"),
        (lambda: tot.SetWassersteinLoss(SWAP, eps=1, reduction="avg"), "reduction is 'avg'.*'mean'"),
        (lambda: tot.SetWassersteinLoss(SWAP, eps=1, combine="min"), "combine is 'min'"),
        (lambda: tot.SetWassersteinLoss(SWAP, eps=1, tol=0), "needs max_iter"),
    ],
)
def test_bad_options_are_refused_at_construction(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_a_tensor_is_a_buffer_and_a_parameter_is_learned(sets):
    fixed = tot.SetWassersteinLoss(torch.rand(4, 4), eps=torch.tensor(0.5))
    assert (sorted(dict(fixed.named_buffers())), list(fixed.parameters())) == (["cost", "eps"], [])
    cost, eps = nn.Parameter(torch.rand(4, 4)), nn.Parameter(torch.tensor(0.5))
    learned = tot.SetWassersteinLoss(cost, eps=eps)
    assert set(learned.parameters()) == {cost, eps}
    same_with_gradients(learned(*sets), tot.set_distance(*sets, cost, eps=eps).mean(), [cost, eps], 0)
    assert not tot.SetWassersteinLoss(tot.Grid((4,)), eps=0.5).state_dict()


def test_a_cost_computed_from_parameters_keeps_its_graph(sets):
    points = leaf(torch.rand(4))
    loss = tot.SetWassersteinLoss((points[:, None] - points).square(), eps=0.5)
    assert gradients(loss(*sets), points)[0].any()


def test_a_schedule_may_change_eps():
    layer = tot.TensorOT(1.0)
    layer.eps = 0.5
    close(layer(SWAP, [A, B]), oracle.entropic(SWAP, [A, B], 0.5)["value"])


LOSSES = {
    "buffer": lambda: tot.SetWassersteinLoss(torch.rand(4, 4), eps=torch.rand(()) + 0.5, ordered=True, root=2),
    "list": lambda: tot.SetWassersteinLoss(torch.rand(4, 4).tolist(), eps=0.5, reduction="none"),
    "learned": lambda: tot.SetWassersteinLoss(nn.Parameter(torch.rand(4, 4)), eps=nn.Parameter(torch.rand(1) + 0.5)),
    "grid": lambda: tot.SetWassersteinLoss(tot.Grid((2, 2), spacing=(1, 2)), eps=0.5, combine="max"),
}
each_loss = pytest.mark.parametrize("build", LOSSES.values(), ids=LOSSES)


@each_loss
def test_copies_give_the_same_loss(sets, build):
    loss, other, file = build(), build(), io.BytesIO()
    expected = loss(*sets)
    torch.save(loss.state_dict(), file)
    file.seek(0)
    other.load_state_dict(torch.load(file, weights_only=True))
    for twin in (other, copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        assert torch.equal(twin(*sets), expected)
        assert repr(twin) == repr(loss)


def test_copies_of_the_layer():
    layer, other = (tot.TensorOT(nn.Parameter(double(eps)), output="plan", method="newton") for eps in (0.5, 9))
    other.load_state_dict(layer.state_dict())
    for twin in (other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        close(twin(SWAP, [A, B]), oracle.entropic(SWAP, [A, B], 0.5)["plan"])


def test_loading_a_state_leaves_the_callers_cost_alone():
    cost = torch.zeros(4, 4)
    tot.SetWassersteinLoss(cost, eps=1).load_state_dict({"cost": torch.ones(4, 4)})
    assert not cost.any()


@each_loss
def test_to_moves_the_cost_and_eps(sets, build):
    loss = build()
    expected = loss(*sets)
    found = loss.to(torch.float64)(*(s.double() for s in sets))
    assert (expected.dtype, found.dtype) == (torch.float32, torch.float64)
    close(found, expected, 1e-5)
    assert loss.to(torch.bfloat16)(*sets).dtype == torch.float32
    assert all(tensor.is_meta for tensor in loss.to("meta").state_dict().values())
    assert "eps=" in repr(loss)


def test_a_loss_can_be_built_on_the_meta_device_and_loaded_later(sets):
    loss = LOSSES["learned"]()
    with torch.device("meta"):
        hollow = LOSSES["learned"]()
    hollow.to_empty(device="cpu").load_state_dict(loss.state_dict())
    assert torch.equal(hollow(*sets), loss(*sets))


def test_repr_shows_the_definition_and_the_options_that_were_changed():
    assert repr(tot.TensorOT(0.25, tol=1e-3)) == "TensorOT(eps=0.25, output='value', tol=0.001)"
    assert repr(tot.SetWassersteinLoss(nn.Parameter(SWAP), eps=nn.Parameter(double(2)), root=2)) == (
        "SetWassersteinLoss(cost=tensor(2, 2) (learned), eps=2 (learned), "
        "ordered=False, combine='sum', debias=True, root=2, reduction='mean')"
    )
    assert "cost=Grid(shape=(8, 8), power=2.0, spacing=1.0)" in repr(tot.SetWassersteinLoss(tot.Grid((8, 8)), eps=1))


def test_the_histogram_loss_is_the_distance(sets):
    p, q, cost = leaf(sets[0]), 2 * sets[1], tot.Grid(4)
    options = {"eps": 0.3, "rho": 2.0, "root": 2}
    expected = tot.set_distance(p[..., None, :], q[..., None, :], cost, **options)
    same_with_gradients(tot.WassersteinLoss(cost, reduction="none", **options)(p, q), expected, [p], 0)
    close(tot.WassersteinLoss(torch.ones(4, 4), **options)(p, q, cost=cost), expected.mean(), 0)
    with pytest.raises(TypeError, match="cost is None"):
        tot.WassersteinLoss(eps=1)(p, q)


def test_prices_rho_and_points_are_learned_saved_and_scheduled(sets):
    x, rho, price = nn.Parameter(torch.rand(4, 2)), nn.Parameter(torch.tensor(0.5)), nn.Parameter(torch.tensor(0.1))
    loss, (P, Q) = tot.SetWassersteinLoss(tot.Points(x), eps=0.2, rho=rho, unmatched=(price, 0.3)), sets
    assert sorted(loss.state_dict()) == ["cost.x", "rho", "unmatched.0"]

    def expected(**options):
        return tot.set_distance(P, Q[:, :1], tot.Points(x), **{"eps": 0.2, "rho": rho, **options}).mean()

    same_with_gradients(loss(P, Q[:, :1]), expected(unmatched=(price, 0.3)), [x, rho, price], 0)
    close(pickle.loads(pickle.dumps(loss))(P, Q[:, :1], unmatched=2), expected(unmatched=2), 0)
    loss.rho, loss.unmatched = None, 1.5
    close(loss(P, Q[:, :1]), expected(unmatched=1.5, rho=None), 0)
    assert "cost=Points(tensor(4, 2), power=2.0), eps=0.2, unmatched=1.5" in repr(loss)


def test_the_layer_takes_rho():
    close(tot.TensorOT(0.5, rho=[torch.inf, double(2)])(SWAP, [A, [0.8, 1.2]]), 1.140546, 1e-6)
