"""Values and slopes beside huge costs and bins of almost no mass."""

import math

import pytest
import torch

import torch_tot as tot
from tests import optima, oracle
from tests.draws import draw
from tests.random_draws import check

LARGEST = torch.finfo(torch.float64).max
NEAR = torch.tensor([[0.0, 1.0], [1.0, 0.0]], dtype=torch.float64)
EXTREME_SEEDS = [3595, 10379, 10522, 11950, 12204, 12366, 12747, 12819, 12999, 103021, 108776]
EXTREME_SEEDS += [202758, 209913, 212291, 226163, 227382, 235718, 235978, 243559, 304794, 315160, 336793, 342061]


def slopes_beside_a_far_empty_bin(far, **options):
    weights = torch.tensor([0.4, 0.6, 0], dtype=torch.float64, requires_grad=True)
    cost = torch.cat([NEAR, NEAR.new_full((1, 2), far)])
    return torch.autograd.grad(tot.solve(cost, [weights, None], eps=0.5, **options).transport_cost, weights)[0]


@pytest.mark.parametrize("grad", ["implicit", "unroll"])
@pytest.mark.parametrize("far", [1e8, -1e12, 1e17, 1e30, -1e30, -1e140])
def test_mass_added_to_a_far_empty_bin_pays_its_cost_once(backend, grad, far):
    assert slopes_beside_a_far_empty_bin(far, grad=grad)[2] == pytest.approx(far, rel=1e-6)


@pytest.mark.parametrize("rho", [None, 1.0, [math.inf, 1.0]])
@pytest.mark.parametrize("far", [-1e290, -LARGEST, LARGEST])
def test_a_far_empty_bin_leaves_the_other_slopes_alone(backend, rho, far):
    weights = torch.tensor([0.4, 0.6], dtype=torch.float64, requires_grad=True)
    marginals = [weights, torch.full_like(weights, 0.5)]
    prices = rho if isinstance(rho, list) else [rho] * 2
    near = oracle.unbalanced(NEAR, marginals, 0.5, prices) if rho else oracle.entropic(NEAR, marginals, 0.5)
    (expected,), found = (
        torch.autograd.grad(near["transport_cost"], weights),
        slopes_beside_a_far_empty_bin(far, rho=rho),
    )
    assert found.isfinite().all() and (far > 0 or found[2] < -1e140)
    assert found[1] - found[0] == pytest.approx(float(expected[1] - expected[0]), rel=1e-6)


@pytest.mark.parametrize("is_dense", [False, True])
def test_the_saturated_slopes_of_an_empty_bin_keep_their_signs_and_their_ratio(backend, is_dense):
    grid, target = tot.Grid((3,)), torch.tensor([0.0, 0.0, 1.0], dtype=torch.float64)
    cost = torch.cdist(*[torch.arange(3.0).double()[:, None]] * 2) ** 2 if is_dense else grid

    def slopes(light):
        weights = torch.tensor([1.0, light, 0.0], dtype=torch.float64, requires_grad=True)
        solution = tot.solve(cost, [weights, target], eps=0.025, rho=[0.01, 2.0], tol=1e-12)
        outputs = solution.value, solution.transport_cost
        return torch.stack([torch.autograd.grad(output, weights, retain_graph=True)[0][1] for output in outputs])

    # A bin with any weight at all does not saturate.
    saturated, whole = slopes(0.0), slopes(1e-80)
    assert (whole.abs() > 1e6 * saturated.abs()).all()
    torch.testing.assert_close(saturated / saturated.norm(), whole / whole.norm(), rtol=1e-6, atol=0)


@pytest.mark.parametrize("seed", [10522, 11950, 12747, 12819])
def test_a_float32_slope_in_a_weight_overflows_just_where_the_true_one_does(backend, seed):
    case = draw(seed)
    found = torch.autograd.grad(
        tot.solve(case.cost, case.marginals, eps=case.eps, rho=case.rho).value.sum(), case.marginals
    )
    marginals = [p.detach().double() for p in case.marginals]
    with tot.backend("torch"):
        potentials = tot.solve(case.tensor, marginals, eps=case.eps, rho=case.rho).potentials
    assert any(slope.isinf().any() for slope in found)
    for slope, p, f, rho in zip(found, marginals, potentials, case.rho):
        if 0 < rho < math.inf:
            # A bin gets exp(-f/rho) times its weight, and each unit of that earns eps + rho.
            assert torch.equal(
                slope.isneginf()[p > 0], (-(case.eps + rho) * (-f / rho).exp()).float().isneginf()[p > 0]
            )


@pytest.mark.parametrize("seed", EXTREME_SEEDS)
def test_draws_with_extreme_numbers(backend, seed):
    assert check(seed, backend) in ("converged", "converged, without a reference for its slopes")


@pytest.mark.parametrize("seed", [225440, 227945, 240282])
def test_draws_whose_value_or_slopes_overflow_are_reported(backend, seed):
    assert check(seed, backend) == "reported as not converged"


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("block", [(2, 3), (3, 5), (3, 7), (5, 2)])
def test_a_mask_that_only_rounding_pays_stays_out_of_the_exact_potentials(block, axes):
    inside = torch.block_diag(*[torch.ones(block)] * 3).bool()
    cost = torch.rand(inside.shape).masked_fill(~inside, 1e7).reshape(*inside.shape, *[1] * (axes - 2))
    solution = tot.solve(cost, [torch.full((size,), 1 / size) for size in cost.shape], eps=0)
    assert solution.converged and all(f.abs().max() < sum(cost.shape) for f in solution.potentials)


def test_the_value_is_the_optimum_where_the_plan_misses_dear_mass(backend):
    case = draw(10379)
    solution, marginals = tot.solve(case.cost, case.marginals, eps=case.eps), [p.detach() for p in case.marginals]
    optimum = optima.polished(case.tensor, marginals, case.eps, [f.detach() for f in solution.potentials])
    assert solution.value.item() == pytest.approx(optimum, rel=1e-12, abs=0)


def test_a_value_is_low_by_no_more_than_its_stray_mass_could_pay(backend):
    case = draw(217810)
    solution, marginals = tot.solve(case.cost, case.marginals, eps=case.eps), [p.detach() for p in case.marginals]
    closer = tot.solve(case.tensor, [p.double() for p in marginals], eps=case.eps, tol=1e-7)
    misses = [f.detach() - best for f, best in zip(solution.potentials, closer.potentials)]
    spread = max(miss.max() - miss.min() for miss in misses)
    assert -1e-4 * closer.value <= closer.value - solution.value <= solution.error * spread / 2 + 1e-4 * closer.value


def test_the_exact_value_is_right_where_the_true_potentials_are_as_large_as_a_mask():
    case = draw(318874)
    # The last axis has two bins under 1e-33, which must pay a mask of 4e16. The rest can avoid it.
    cost, marginals = case.tensor[..., 0], case.marginals[:-1]
    expected = oracle.linear_program(cost.masked_fill(cost > 1, math.inf), marginals)
    assert tot.solve(case.cost, case.marginals, eps=0).value.item() == pytest.approx(expected, rel=1e-9)


def test_the_polished_optimum_does_not_depend_on_its_start():
    cost, marginals = torch.rand(3, 4, 2, dtype=torch.float64), [oracle.histogram(n) for n in (3, 4, 2)]
    found = optima.polished(cost, marginals, 0.3, [torch.randn_like(p) for p in marginals])
    assert found == pytest.approx(float(oracle.entropic(cost, marginals, 0.3)["value"]), rel=1e-11)


def test_columns_that_are_masked_throughout_are_paid_by_their_weights(backend):
    case = draw(12204)
    weights, is_masked = case.marginals[1].detach(), (case.tensor > 1).all(0)
    value = tot.solve(case.cost, case.marginals, eps=case.eps).value.item()
    assert value == pytest.approx(float(case.tensor.max() * weights[is_masked].sum()), rel=1e-12)


def test_a_cost_that_is_the_largest_number_throughout_is_the_value(backend):
    case = draw(12366)
    assert tot.solve(case.cost, case.marginals, eps=case.eps).value.item() == LARGEST
