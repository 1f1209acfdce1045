"""What training code does around a solve: lower precision, schedules, saved hyperparameters and checkpointing."""

import io
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import torch_tot as tot
from tests import oracle
from tests.known import SWAP, U, close, swap_answers
from torch_tot._problem.cost import Structured
from torch_tot._released import SAFE_TO_LOAD

aten = torch.ops.aten
PRODUCTS = {aten.mm, aten.bmm, aten.mv, aten.addmm, aten.addmm_, aten.baddbmm, aten.matmul}


class TensorFloat32(TorchDispatchMode):
    """Rounds the operands of float32 products to 10 bits, as a GPU may."""

    products = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.namespace == "torch_tot":
            with self:  # A mode does not see inside an operator by itself.
                return operation.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args)
        self.products += operation.overloadpacket in PRODUCTS
        if operation.overloadpacket in PRODUCTS and args[-1].dtype == torch.float32:
            args = (*args[:-2], *(((t.view(torch.int32) + 2**12) & -(2**13)).view(torch.float32) for t in args[-2:]))
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("precision", ["high", "medium"])
@pytest.mark.parametrize("cost", [torch.arange(144.0).outer(torch.arange(144.0)).sin(), tot.Grid((12, 12), 1, 0.1)])
def test_the_error_is_true_when_products_are_rounded(precision, cost):
    first, second = oracle.histogram(144, 2, 120, dtype=torch.float32)
    torch.set_float32_matmul_precision(precision)
    try:
        with TensorFloat32() as mode, tot.backend("torch"):
            solution = tot.solve(cost, [first, second], eps=0.1)
        assert torch.get_float32_matmul_precision() == precision and mode.products
    finally:
        torch.set_float32_matmul_precision("highest")
    close(solution.error, [oracle.marginal_error(plan, p) for plan, *p in zip(solution.plan(), first, second)], 2e-6)


@pytest.mark.parametrize("eps", [torch.tensor(2.0), torch.tensor([2]), torch.nn.Parameter(torch.tensor(2.0))])
def test_a_schedule_sets_a_number_in_place_of_a_tensor(eps):
    layer = tot.TensorOT(eps)
    learned = list(map(id, layer.parameters()))
    layer.eps = 0.5
    close(layer(SWAP, [U, U]), swap_answers(0.5)["value"])
    assert layer.state_dict()["eps"].shape == eps.shape and list(map(id, layer.parameters())) == learned
    with pytest.raises(ValueError, match="eps is negative"):
        layer.eps = -1


def test_a_schedule_sets_an_array_or_a_grid_in_place_of_a_cost():
    loss, P, Q = tot.SetWassersteinLoss(SWAP, eps=torch.tensor(0.0)), [[1, 0]], [[0, 1]]
    loss.cost = np.array([[0, 3], [3, 0]])
    assert loss(P, Q) == 3 and loss.state_dict().keys() == {"cost", "eps"}
    loss.cost = tot.Grid(2, spacing=2)
    assert loss(P, Q) == 4 and loss.state_dict().keys() == {"eps"}


@pytest.mark.parametrize(
    "cost",
    [tot.Grid((2, 3), 1, (1, 2)), tot.FactoredCost({(1, 0): SWAP}), tot.pairwise_cost([torch.ones(4, 2, 3)] * 3)],
    ids=repr,
)
def test_a_cost_loads_with_weights_only(cost):
    torch.save({"hyper_parameters": {"cost": cost}}, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)["hyper_parameters"]["cost"]
    assert torch.equal(loaded.dense(), cost.dense())


def test_every_public_cost_is_safe_to_load():
    public = [getattr(tot, name) for name in tot.__all__]
    assert {kind for kind in public if isinstance(kind, type) and issubclass(kind, Structured)} == set(SAFE_TO_LOAD)


@pytest.mark.parametrize("saved", [[], [aten.sin.default], [aten.mm.default, aten.bmm.default]], ids=str)
def test_selective_checkpointing(backend, saved):
    def value(x):
        return tot.solve((x @ x.T).sin(), [None, None], eps=0.1).value

    x, contexts = torch.rand(9, 3, requires_grad=True), partial(create_selective_checkpoint_contexts, saved)
    found = torch.autograd.grad(checkpoint(value, x, use_reentrant=False, context_fn=contexts), x)
    torch.testing.assert_close(found, torch.autograd.grad(value(x), x))
