"""What every function that takes a tensor and its marginals accepts and refuses."""

import math

import numpy as np
import pytest
import torch

import torch_tot as tot
from tests.oracle import histogram

FUNCTIONS = {
    "approximate": lambda tensor, marginals: tot.approximate(tensor, marginals, delta=1e-5).upper,
    "round_plan": tot.round_plan,
    "scale_tensor": lambda tensor, marginals: tot.scale_tensor(tensor, marginals, tol=1e-7).tensor,
    "is_scalable": tot.is_scalable,
    "iteration_bound": lambda tensor, marginals: tot.theory.iteration_bound(tensor, marginals, eps=0.5, tol=0.1),
    "error_bound": lambda tensor, marginals: tot.theory.error_bound(tensor, marginals, eps=0.5, tol=0.1),
}
every = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
differentiable = pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - {"is_scalable"}))


def tensors(*batch):
    tensor = 0.5 + torch.rand(*batch, 3, 4, dtype=torch.float64)
    tensor[..., 0, 0] = 0
    return tensor


def same(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-5)


@every
def test_batches_broadcast_and_vmap_agrees(function):
    tensor, first, second = tensors(2, 1), histogram(3, 3), histogram(4, empty=[2])
    alone = torch.stack([torch.stack([function(t[0], [p, second]) for p in first]) for t in tensor])
    same(function(tensor, [first, second]), alone)
    same(torch.vmap(lambda t: function(t, [first, second]))(tensor), alone)
    same(torch.vmap(lambda p: function(tensor[0, 0], [p, second]))(first), alone[0])


@every
def test_empty_batches(function):
    shape = function(tensors(), [None, None]).shape
    for tensor, first in (tensors(2, 0), None), (tensors(), histogram(3, 2, 0)):
        found = function(tensor.requires_grad_(), [first, None])
        assert found.shape == (2, 0, *shape)
        if found.is_floating_point():
            assert not torch.autograd.grad(found.sum(), tensor)[0].any()


@every
def test_arrays_lists_and_views_are_read_and_never_written(function):
    tensor, first = tensors(), histogram(3)
    before, reversed_view = (tensor.clone(), first.clone()), tensor.flip(0).numpy()[::-1]
    expected = function(tensor, [first, torch.full((4,), 0.25)])
    reversed_view.flags.writeable = False
    same(function(reversed_view, [first.tolist(), None]), expected)
    same(function(tensor.mT.contiguous().mT, (first.numpy(), np.full(4, 0.25))), expected)
    assert torch.equal(tensor, before[0])
    assert torch.equal(first, before[1])


@differentiable
@pytest.mark.parametrize("dtype", [torch.int64, torch.bfloat16, torch.float16, torch.float32])
def test_narrow_inputs_give_float32(name, dtype):
    tensor, first = (4 * tensors()).round(), torch.tensor([0.25, 0.25, 0.5])
    with torch.autocast("cpu"):
        found = FUNCTIONS[name](tensor.to(dtype), [first.half(), None])
    same(found, FUNCTIONS[name](tensor, [first, None]).float())


@every
def test_default_device_and_inference_mode(function):
    tensor, marginals = tensors(), [histogram(3, empty=[1]), None]
    expected = function(tensor, marginals)
    with torch.device("meta"):
        on_cpu = function(tensor, marginals)
    with torch.inference_mode():
        same(function(tensor.clone(), marginals), expected)
    same(on_cpu, expected)


@differentiable
def test_gradients_pass_through_vmap(name):
    def loss(tensor):
        return FUNCTIONS[name](tensor, [first, None]).flatten()[:2].sum()

    tensor, first = tensors(2), histogram(3)
    expected = torch.stack([torch.func.grad(loss)(t) for t in tensor])
    assert expected.any()
    same(torch.vmap(torch.func.grad(loss))(tensor), expected)
    same(torch.func.grad(lambda t: torch.vmap(loss)(t).sum())(tensor), expected)


def test_inside_a_compiled_function():
    def everything(tensor):
        return [function(2 * tensor, [None, None]) for function in FUNCTIONS.values()]

    tensor = tensors()
    same(torch.compile(everything, backend="eager")(tensor), everything(tensor))


@pytest.mark.parametrize("function", [tot.round_plan, tot.scale_tensor, tot.is_scalable])
@pytest.mark.parametrize(
    ("tensor", "marginals", "error", "words"),
    [
        ([[[1, 1]], [[1, -2]]], [None, None], ValueError, r"has a negative entry \(-2\) in batch item 1"),
        ([[1, math.nan]], [None, None], ValueError, "has NaN"),
        ([[1, math.inf]], [None, None], ValueError, "has an infinite entry"),
        ([[1, 1]], [[2], [1, 2]], ValueError, r"different masses: marginals\[0\] sums to 2, marginals\[1\] sums to 3"),
        ([[1, 1]], [None, [0, 0]], ValueError, r"marginals\[1\] is all zeros"),
        ([[1, 1]], [None, [2, -1]], ValueError, r"marginals\[1\] has a negative weight"),
        ([[1, 1]], [None, [1, 1, 1]], ValueError, r"marginals\[1\] has 3 bins"),
        (tot.Grid((2,)), [None, None], TypeError, "nonnegative numbers, not a Grid"),
    ],
)
def test_bad_input(function, tensor, marginals, error, words):
    with pytest.raises(error, match=words):
        function(tensor, marginals)


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_a_broadcast_past_the_limit_is_refused(monkeypatch, name):
    monkeypatch.setattr(tot.limits, "dense_entries", 23)
    with pytest.raises(ValueError, match=r"24 entries.*dense_entries"):
        FUNCTIONS[name](tensors(), [histogram(3, 2), None])
