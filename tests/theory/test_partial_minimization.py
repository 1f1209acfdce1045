import math

import pytest
import torch

import torch_tot as tot
from tests.oracle import histogram, outer
from torch_tot.theory import partial_minimization, partial_minimization_bound

EYE = torch.eye(6, dtype=torch.float64)
SUBSPACES = {
    "two blocks": lambda: EYE.split(3, 1),
    "uneven blocks": lambda: EYE.split([1, 3, 2], 1),
    "overlapping": lambda: [EYE[:, :4], EYE[:, 2:], EYE[:, ::2]],
    "rotated": lambda: torch.linalg.qr(torch.randn_like(EYE)).Q.split(2, 1),
    "oblique": lambda: (EYE + 0.3 * torch.randn_like(EYE)).split(2, 1),
}


def quadratic(condition, dtype=torch.float64):
    """A function whose minimum is 0, its Hessian, whose least eigenvalue is 1, and its minimiser."""
    rotation, centre = torch.linalg.qr(torch.randn_like(EYE)).Q, torch.randn(6, dtype=dtype)
    hessian = (rotation * torch.linspace(1, condition, 6) @ rotation.T).to(dtype)
    return lambda x: ((x - centre) @ hessian * (x - centre)).sum(-1) / 2, hessian, centre


@pytest.mark.parametrize("kind", SUBSPACES)
@pytest.mark.parametrize("norm", [1, 1.5, 2])
@pytest.mark.parametrize("condition", [2, 30])
def test_theorem_a_4_on_quadratics(kind, norm, condition):
    (function, hessian, centre), subspaces, steps = quadratic(condition), SUBSPACES[kind](), 6
    start = torch.randn(8, 6, dtype=torch.float64)
    found = partial_minimization(function, start, subspaces, norm=norm, tol=0, max_iter=steps)
    bounds = [partial_minimization_bound(subspaces, condition=condition, steps=k, norm=norm) for k in range(steps + 1)]
    assert (found.values.diff() < 0).all()
    assert (found.values <= found.values[:, :1] * torch.tensor(bounds, dtype=torch.float64)).all()
    assert ((found.point - centre).square().sum(1) <= ((start - centre) @ hessian).square().sum(1) * bounds[-1]).all()
    point = start[0]
    for choice in found.choices[0]:
        slope = hessian @ (point - centre)
        assert choice == torch.stack([(basis @ basis.pinverse() @ slope).norm(norm) for basis in subspaces]).argmax()
        basis = subspaces[choice]
        point = point - basis @ torch.linalg.solve(basis.T @ hessian @ basis, basis.T @ slope)
    torch.testing.assert_close(found.point[0], point, rtol=0, atol=1e-12)


def test_the_bound_is_the_papers_on_blocks():
    found = partial_minimization_bound(EYE.split([1, 3, 2], 1), condition=5, steps=4, norm=1)
    assert found == pytest.approx((1 - 1 / (3 * 3 * 5)) * (1 - 1 / (2 * 3 * 5)) ** 3, rel=1e-12)


def test_the_papers_dimension_is_too_small_for_a_rotated_subspace():
    # Two orthogonal lines. The wide one wins on the 1-norm although the narrow one holds more of the gradient.
    narrow, wide = EYE[:5, :1], EYE[:5, 1:5].sum(1, keepdim=True) / 2
    others = torch.linalg.svd(torch.cat([narrow, wide], 1)).U[:, 2:].split(1, 1)
    subspaces, start = [narrow, wide, *others], (narrow + 0.5001 * wide)[:, 0]
    start = start + sum(0.999 * line[:, 0] / line.abs().sum() for line in others)
    found = partial_minimization(lambda x: x @ x, start, subspaces, norm=1, tol=0, max_iter=1)
    left = found.values[1] / found.values[0]
    assert 1 - 1 / 5 < left <= partial_minimization_bound(subspaces, condition=1, steps=1, norm=1)


def test_it_is_greedy_sinkhorn_on_the_scaling_objective():
    tensor, marginals = 0.1 + torch.rand(3, 3, 3).double(), [histogram(3) for _ in range(3)]
    planes = [torch.linalg.svd(p[:, None]).U[:, 1:] for p in marginals]

    def scaled(x):
        return tensor * outer([plane @ part for plane, part in zip(planes, x.split(2))], torch.add).exp()

    found = partial_minimization(lambda x: scaled(x).sum(), 0 * EYE[0], EYE.split(2, 1))
    plan = scaled(found.point)
    torch.testing.assert_close(plan / plan.sum(), tot.scale_tensor(tensor, marginals, method="greedy").tensor)


@pytest.mark.parametrize(
    ("function", "start", "minimiser"),
    [
        (lambda x: x.exp().sum() - 2 * x.sum(), [40.0, -60.0], [math.log(2)] * 2),
        (lambda x: (x**4).sum() - 4 * x.sum(), [0.0, 0.0], [1, 1]),
        (lambda x: (1 + (x - 3) ** 2).sqrt().sum() + 1e9, [50.0, -7.0], [3, 3]),
        (lambda x: (x - x.log()).sum(), [30.0, 1e-3], [1, 1]),
    ],
)
def test_walls_flats_and_domains(function, start, minimiser):
    found = partial_minimization(function, torch.tensor(start).double(), [[[1], [0]], [[0], [1]]])
    assert found.point.tolist() == pytest.approx(minimiser, abs=1e-8)
    assert found.choices.shape == (2,)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_batches_finish_one_by_one(dtype):
    function, _, centre = quadratic(3, dtype)
    start = torch.stack([centre, centre + 5])[:, None]
    before = start.clone()
    with torch.inference_mode(), torch.device("meta"):
        found = partial_minimization(function, start, [block.numpy() for block in EYE.split(2, 1)])
    assert found.converged.tolist() == [[True], [True]]
    assert (found.choices[0] == -1).all()
    assert (found.choices[1] >= 0).all()
    assert found.point.dtype == found.values.dtype == dtype
    assert (found.point - centre).norm(dim=-1).max() <= (1e-4 if dtype == torch.float32 else 1e-9)
    assert torch.equal(start, before)
    assert partial_minimization(function, start[:0], EYE.split(2, 1)).point.shape == (0, 1, 6)


def test_dependent_columns_span_the_same_subspace():
    function, blocks = quadratic(5)[0], EYE.split(3, 1)
    redundant = [torch.cat([1e-20 * block, block[:, :2] @ torch.ones_like(EYE[:2, :1])], 1) for block in blocks]
    runs = [partial_minimization(function, EYE[0], given, tol=0, max_iter=3) for given in (blocks, redundant)]
    torch.testing.assert_close(runs[0].values, runs[1].values)


def test_failure_is_reported():
    with pytest.warns(tot.ConvergenceWarning, match="after 2 iterations"):
        assert not partial_minimization(quadratic(30)[0], EYE[0], EYE.split(1, 1), max_iter=2).converged


def test_derivatives_raise():
    centre = torch.ones(6, requires_grad=True)
    found = partial_minimization(lambda x: (x - centre).square().sum(), EYE[0], EYE.split(3, 1))
    assert centre.grad is None
    for output in found.point, found.values:
        with pytest.raises(RuntimeError, match="does not differentiate"):
            output.sum().backward()


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"function": None}, TypeError, "function must be a function"),
        ({"function": lambda x: 1.0}, TypeError, "returned float"),
        ({"function": lambda x: x}, ValueError, r"returned shape \(6,\)"),
        ({"function": lambda x: x.detach().sum()}, ValueError, "does not depend"),
        ({"function": lambda x: -x @ x}, ValueError, "not convex"),
        ({"function": lambda x: -x.log().sum()}, ValueError, "infinite at start"),
        ({"start": 1.0}, ValueError, r"start has shape \(\)"),
        ({"subspaces": EYE}, TypeError, "list or tuple"),
        ({"subspaces": [EYE]}, ValueError, "at least 2"),
        ({"subspaces": [EYE, EYE[:5]]}, ValueError, r"subspaces\[1\] has shape \(5, 6\)"),
        ({"subspaces": [EYE, 0 * EYE]}, ValueError, r"subspaces\[1\] is zero"),
        ({"subspaces": [EYE[:, :3], EYE[:, 2:5]]}, ValueError, "span 5 dimensions"),
        ({"norm": 3}, ValueError, "norm is 3"),
        ({"max_iter": 0}, ValueError, "max_iter is 0"),
    ],
)
def test_bad_input(change, error, words):
    with pytest.raises(error, match=words):
        partial_minimization(**{"function": lambda x: x @ x, "start": EYE[0], "subspaces": EYE.split(3, 1), **change})


@pytest.mark.parametrize(
    ("change", "words"), [({"condition": 0.5}, "condition is 0.5"), ({"steps": -1}, "steps is -1")]
)
def test_bad_input_to_the_bound(change, words):
    with pytest.raises(ValueError, match=words):
        partial_minimization_bound(EYE.split(3, 1), **{"condition": 2, "steps": 1, **change})
