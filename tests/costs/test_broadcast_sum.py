"""A large dense tensor that is written by slabs, against the plain sum of its terms."""

import itertools

import pytest
import torch
from torch.autograd import forward_ad

import torch_tot as tot

# Slabs begin at 2**20 entries. With its batch, each of these has a whole slab and a short one.
SIZES = {(): (33, 34, 29, 33), (9,): (19, 18, 17, 21)}
SCOPES = [
    list(itertools.combinations(range(4), 2)),
    [(0, 1), (1, 2), (2, 3)],
    [(0, 1, 2, 3), (1,), (0, 2)],
    [(0, 2), (1, 3)],
]


def factors_of(scopes, batch):
    shapes = [(*(batch if k == 1 else ()), *(SIZES[batch][axis] for axis in scope)) for k, scope in enumerate(scopes)]
    return [torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]


def plain(scopes, factors):
    sizes = {axis: size for f, scope in zip(factors, scopes) for axis, size in zip(scope, f.shape[-len(scope) :])}
    shapes = [[sizes[axis] if axis in scope else 1 for axis in range(4)] for scope in scopes]
    return sum(f.reshape(*f.shape[: -len(scope)], *shape) for f, scope, shape in zip(factors, scopes, shapes))


def dense(scopes, factors):
    return tot.FactoredCost(dict(zip(scopes, factors))).dense()


@pytest.mark.parametrize("scopes", SCOPES)
@pytest.mark.parametrize("batch", SIZES)
def test_the_tensor_and_two_derivatives(scopes, batch):
    factors, results = factors_of(scopes, batch), []
    for build in (dense, plain):
        tensor = build(scopes, factors)
        slopes = torch.autograd.grad(tensor.sin().sum(), factors, create_graph=True)
        results.append((tensor, slopes, torch.autograd.grad(sum(s.square().sum() for s in slopes), factors)))
    torch.testing.assert_close(*results)


def test_forward_mode_and_vmap():
    scopes, factors = SCOPES[0], [factor.detach() for factor in factors_of(SCOPES[0], ())]
    with forward_ad.dual_level():
        duals = [forward_ad.make_dual(factors[0], torch.rand_like(factors[0])), *factors[1:]]
        torch.testing.assert_close(*(forward_ad.unpack_dual(build(scopes, duals)).tangent for build in (dense, plain)))
    mapped = torch.vmap(lambda first: dense(scopes, [first, *factors[1:]]))(torch.stack([factors[0]] * 2))
    torch.testing.assert_close(mapped[1], plain(scopes, factors))


def test_the_tensor_may_be_changed_in_place():
    factors = factors_of(SCOPES[0], ())
    (slope,) = torch.autograd.grad(dense(SCOPES[0], factors).mul_(2).sum(), factors[0])
    assert (slope == 2 * SIZES[()][2] * SIZES[()][3]).all()
