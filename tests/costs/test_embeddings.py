"""`Points` in many dimensions, where distances come from matrix products, against plain differences in float64."""

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import close, gradients, leaf

DIM = 37


def matrix(x, y, power=2):
    return torch.linalg.vector_norm(x.double()[..., :, None, :] - y.double()[..., None, :, :], dim=-1) ** power


def sphere(*shape, dim=DIM):
    return torch.nn.functional.normalize(torch.randn(*shape, dim), dim=-1)


def near_copies():
    x = sphere(70)
    return x, x + 1e-5 * sphere(70), 0.01


def clusters():
    centres = 300 * sphere(2)
    return centres.repeat(35, 1) + sphere(70), centres.repeat(30, 1) + sphere(60), 0.1


CLOUDS = {
    "sphere": lambda: (sphere(130), sphere(101), 0.05),
    "sharp": lambda: (sphere(70), sphere(61), 2e-3),
    "near copies": near_copies,
    "offset": lambda: (4e6 + 30 * sphere(70), 4e6 + 30 * sphere(61), 20.0),
    "clusters": clusters,
    "apart": lambda: (sphere(70), sphere(61) + 100, 0.1),
    "lopsided": lambda: (sphere(11, dim=300), sphere(290, dim=300), 0.05),
    "tiny": lambda: (1e-22 * sphere(70), 1e-22 * sphere(61), 1e-45),
}


@pytest.fixture(params=["kept", "built again"])
def storage(request, monkeypatch):
    """The whole kernel is stored, or only its first rows."""
    if request.param == "built again":
        monkeypatch.setattr(tot.limits, "work_entries", 3000)


def agree(found, expected, tolerance):
    assert (found.double() - expected).norm() <= tolerance * expected.norm()


@pytest.mark.usefixtures("backend", "storage")
@pytest.mark.parametrize(("kind", "power"), [*((kind, 2) for kind in CLOUDS), ("sphere", 1), ("near copies", 1)])
def test_the_value_and_its_gradients_are_those_of_plain_differences(kind, power):
    x, y, eps = CLOUDS[kind]()
    x, y = leaf(x), leaf(y)
    precise = leaf(x.double()), leaf(y.double())
    found = tot.solve(tot.Points(x, y, power=power), [None, None], eps=eps, tol=4e-5)
    expected = tot.solve(matrix(*precise, power), [None, None], eps=eps, tol=1e-8).value
    assert found.converged
    if kind != "tiny":
        agree(found.value, expected, 2e-6)
    for ours, theirs in zip(gradients(found.value, x, y), gradients(expected, *precise)):
        agree(ours, theirs, 5e-4)


@pytest.mark.usefixtures("backend", "storage")
@pytest.mark.parametrize("options", [{}, {"rho": 0.5}])
def test_batches_empty_bins_and_unequal_mass_in_float64(options):
    x, y = leaf(sphere(2, 75).double()), leaf(sphere(53).double())
    p, q = leaf(oracle.histogram(75, empty=[0, 40])), leaf(oracle.histogram(53, 2, empty=[7, 52]))
    values = [tot.solve(cost, [p, q], eps=0.05, **options).value for cost in (tot.Points(x, y), matrix(x, y))]
    close(*values, 1e-9)
    for ours, theirs in zip(*(gradients(value @ value.detach(), x, y, p, q) for value in values)):
        close(ours, theirs, 1e-7)


@pytest.mark.usefixtures("backend", "storage")
@pytest.mark.parametrize("power", [1, 2])
def test_a_debiased_near_copy_costs_its_shift(power):
    x, shift = sphere(70), leaf(1e-3 * sphere())
    distance = tot.distance(None, None, tot.Points(x, x + shift, power=power), eps=0.02, root=power)
    agree(distance, shift.double().norm(), 1e-2)
    agree(gradients(distance, shift)[0], shift.double() / 1e-3, 1e-2)


@pytest.mark.usefixtures("backend")
def test_equal_points_pull_on_nothing_at_power_one():
    x = leaf(sphere(70))
    value = tot.solve(tot.Points(x, x.detach().clone(), power=1), [None, None], eps=0.01).value
    close(value, 0.01 * torch.tensor(70.0).log(), 1e-7)
    close(gradients(value, x)[0], torch.zeros_like(x), 1e-12)


@pytest.mark.usefixtures("backend")
def test_sets_of_clouds_find_their_partners():
    x = sphere(3, 40)
    y = leaf(x[[2, 0, 1]] + 0.1 * sphere(3, 40))
    matching = tot.match_sets(None, None, tot.Points(x, y), eps=0.05, debias=False)
    expected = tot.solve(matrix(x[[2, 0, 1]], y), [None, None], eps=0.05).value.sum()
    assert matching.order.tolist() == [1, 2, 0]
    agree(matching.distance, expected, 1e-5)
    agree(gradients(matching.distance, y)[0], gradients(expected, y)[0].double(), 1e-3)


def test_the_plan_of_many_slabs_and_chunks_depends_on_no_thread():
    x, y, found, before = leaf(sphere(3000, dim=9)), leaf(sphere(2900, dim=9)), [], torch.get_num_threads()
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            value = tot.solve(tot.Points(x, y), [None, None], eps=0.1).value
            found.append([value, *gradients(value, x, y)])
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *found))
    expected = tot.solve(torch.cdist(x, y).square(), [None, None], eps=0.1).value
    for ours, theirs in zip(found[0], [expected, *gradients(expected, x, y)]):
        agree(ours, theirs.double(), 1e-4)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("power", [1, 2])
def test_a_stored_kernel_in_the_plane_may_be_partly_built_again(monkeypatch, power):
    x, y = (leaf(torch.rand(size, 2, dtype=torch.float64)) for size in (75, 53))
    expected = tot.solve(matrix(x, y, power), [None, None], eps=0.005).value
    monkeypatch.setattr(tot.limits, "work_entries", 5000)
    found = tot.solve(tot.Points(x, y, power=power), [None, None], eps=0.005).value
    for ours, theirs in zip([found, *gradients(found, x, y)], [expected, *gradients(expected, x, y)]):
        close(ours, theirs, 1e-8)


@pytest.mark.usefixtures("backend")
def test_products_in_bfloat16_change_no_answer(monkeypatch):
    """PyTorch's setting rounds products only on some processors, so here it rounds their inputs on all."""
    x, y = leaf(sphere(70)), leaf(sphere(61))

    def answers():
        value = tot.solve(tot.Points(x, y), [None, None], eps=0.05).value
        return value, *gradients(value, x, y)

    def rounding(name):
        product = getattr(torch.Tensor, name)

        def rounded(*tensors, **options):
            factors = [t.bfloat16().float() if t.dtype == torch.float32 else t for t in tensors[-2:]]
            return product(*tensors[:-2], *factors, **options)

        return rounded

    expected = answers()
    for name in ("baddbmm_", "__matmul__"):
        monkeypatch.setattr(torch.Tensor, name, rounding(name))
    torch.set_float32_matmul_precision("medium")
    try:
        found = answers()
    finally:
        torch.set_float32_matmul_precision("highest")
    for ours, theirs in zip(found, expected):
        agree(ours, theirs.double(), 2e-4)


@pytest.mark.parametrize("sizes", [(50, 300, 21), (20, 17, 23, 19), (400, 7, 9)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_several_views_are_their_dense_tensor(sizes, dtype):
    views = [leaf(sphere(size).to(dtype)) for size in sizes]
    found = tot.solve(tot.pairwise_cost(views), [None] * len(sizes), eps=0.2).value
    dense = 0
    for a, b in torch.combinations(torch.arange(len(sizes))).tolist():
        dense = dense + matrix(views[a], views[b]).view([n if k in (a, b) else 1 for k, n in enumerate(sizes)])
    expected = tot.solve(dense, [None] * len(sizes), eps=0.2).value
    for ours, theirs in zip([found, *gradients(found, *views)], [expected, *gradients(expected, *views)]):
        agree(ours, theirs.double(), 2e-4 if dtype == torch.float32 else 1e-8)
