"""`torch.func`: each transform against plain autograd or a Python loop."""

import pytest
import torch
from torch.func import functional_call, grad, jacrev, vmap

import torch_tot as tot
from tests import oracle
from tests.known import KINDS, OUTPUTS, STRUCTURES, close, double, each_combine, each_kind, gradients, leaf, read

TENSOR = KINDS["tensor"]
EACH_INPUT = pytest.mark.parametrize("varied", [0, 1, 2], ids=["cost", "marginals", "eps"])


def stacked_inputs(kind, count, *batch):
    """Problems of very different difficulty, so that their loops end at different times."""
    numbers, weights = map(torch.stack, zip(*(kind.draw(*batch, empty=[1] * (k % 2)) for k in range(count))))
    return numbers, weights, torch.logspace(0, -1.5, count, dtype=torch.float64)


def autograd_of(function, *inputs):
    inputs = list(map(leaf, inputs))
    return gradients(function(*inputs), *inputs)


def all_close(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs)


@each_kind([*STRUCTURES, "sum"])
@pytest.mark.parametrize("mode", ["implicit", "unroll"])
def test_grad(kind, mode):
    inputs = *kind.draw(empty=[1]), double(2.0)
    found = grad(lambda n, w, e: kind.value(n, w, eps=e, grad=mode), (0, 1, 2))(*inputs)
    all_close(found, autograd_of(lambda *x: kind.reference(*x)["value"], *inputs))


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("mode", ["implicit", "unroll"])
def test_grad_ignores_the_outer_grad_mode(context, mode):
    cost, weights = TENSOR.draw()
    with context():
        found = grad(lambda c: TENSOR.solve(c, weights, eps=2.0, grad=mode).transport_cost)(cost)
        # 1, but older releases of PyTorch give 0 for every function in inference mode.
        slope_of_sine = grad(torch.sin)(torch.zeros(())).item()
    assert slope_of_sine == 1 or (context is torch.inference_mode and torch.__version__ < "2.13")
    close(found, slope_of_sine * autograd_of(lambda c: TENSOR.reference(c, weights, 2.0)["transport_cost"], cost)[0])


@each_kind(["tensor", "points", "grid"])
def test_jacrev_of_the_plan(kind):
    inputs = *kind.draw(empty=[1]), double(1.0)
    found = jacrev(lambda n, w, e: kind.solve(n, w, eps=e).marginal(0, 1), (0, 1, 2))(*inputs)
    expected = jacrev(lambda *x: oracle.marginal(kind.reference(*x)["plan"], 0, 1), (0, 1, 2))(*inputs)
    all_close(found, expected)


@each_kind(["factored", "max"])
def test_a_hessian_by_jacrev_twice(kind):
    inputs = *kind.draw(), double(1.0)

    def hessian(function):
        return [block for row in jacrev(jacrev(function, (0, 1, 2)), (0, 1, 2))(*inputs) for block in row]

    all_close(hessian(lambda n, w, e: kind.value(n, w, eps=e)), hessian(lambda *x: kind.reference(*x)["value"]))


@each_kind(["matrix", "points", "grid", "max"])
@EACH_INPUT
def test_vmap_of_grad_over_each_input(kind, varied):
    stacks, dims = stacked_inputs(kind, 2, 2), tuple(0 if k == varied else None for k in range(3))
    items = [[stack[item if k == varied else 0] for k, stack in enumerate(stacks)] for item in range(2)]

    def loss(numbers, weights, eps):
        return kind.value(numbers, weights, eps=eps) @ double([1, -2])

    found = vmap(grad(loss, (0, 1, 2)), dims)(*(s if k == varied else s[0] for k, s in enumerate(stacks)))
    all_close(found, map(torch.stack, zip(*(autograd_of(loss, *item) for item in items))))


@EACH_INPUT
@pytest.mark.parametrize(
    ("kind", "shift", "options"),
    [(KINDS["factored"], 20, {}), (TENSOR, 0, {"grad": "unroll", "tol": 0, "max_iter": 2})],
)
def test_backward_through_vmap_of_every_output(kind, varied, shift, options):
    stacks, dims = stacked_inputs(kind, 2), tuple(0 if k == varied else None for k in range(3))
    inputs = [leaf(stack if k == varied else stack[0]) for k, stack in enumerate(stacks)]

    def outputs(numbers, weights, eps):
        solution = kind.solve(numbers + shift, weights, eps=eps, **options)
        return torch.cat([read(solution, output).flatten() for output in [*OUTPUTS, "converged"]])

    found = vmap(outputs, dims)(*inputs)
    looped = torch.stack([outputs(*(t[i] if k == varied else t for k, t in enumerate(inputs))) for i in range(2)])
    close(found, looped)
    upstream = torch.randn_like(found)
    all_close(*(gradients((result * upstream).sum(), *inputs) for result in (found, looped)))


@each_kind(["tensor", "points", "sum", "max"])
def test_nested_vmap(kind):
    numbers, weights, eps = stacked_inputs(kind, 2)

    def value(numbers, weights, eps):
        return kind.value(numbers, weights, eps=eps)

    nested = vmap(vmap(vmap(value, (None, None, 0)), (None, 1, None)), (0, None, None))
    expected = [[[value(n, w, e) for e in eps] for w in weights] for n in numbers]
    close(nested(numbers, weights.transpose(0, 1), eps), expected)


@pytest.mark.parametrize("options", [{"method": "sinkhorn"}, {"method": "greedy"}, {"method": "newton"}, {"eps": 0}])
def test_vmap_of_the_other_methods(options):
    numbers, weights, _ = stacked_inputs(TENSOR, 3)

    def value(numbers, weights):
        return TENSOR.value(numbers, weights, **{"eps": 0.5, **options})

    found = vmap(grad(value, (0, 1)))(numbers, weights)
    all_close(found, autograd_of(lambda *x: value(*x).sum(), numbers, weights))


@each_combine
@pytest.mark.parametrize("varied", [0, 1, 2, 3], ids=["P", "Q", "cost", "eps"])
def test_vmap_of_the_unordered_debiased_loss(combine, varied):
    cost, weights, eps = stacked_inputs(KINDS[combine], 2, 2)
    stacks = *weights.chunk(2, -2), cost, eps

    def loss(P, Q, cost, eps):
        matching = tot.match_sets(P, Q[0], cost, eps=eps, combine=combine)
        return matching.distance @ double([1, -2]), matching.order

    function, dims = grad(loss, (0, 1, 2, 3), has_aux=True), tuple(0 if k == varied else None for k in range(4))
    found, orders = vmap(function, dims)(*(s if k == varied else s[0] for k, s in enumerate(stacks)))
    inputs = [leaf(stack[int(k == varied)]) for k, stack in enumerate(stacks)]
    value, order = loss(*inputs)
    all_close([gradient[1] for gradient in found], gradients(value, *inputs))
    assert torch.equal(orders[1], order)


def test_vmap_over_warm_starts():
    cost, weights = TENSOR.draw()
    found = vmap(lambda init: TENSOR.solve(cost, weights, eps=0.5, init=init.unbind()).plan())(torch.randn(2, 3, 4))
    close(found, TENSOR.reference(cost, weights, 0.5)["plan"].expand(2, -1, -1, -1))


def test_vmap_still_checks_and_reports():
    cost, weights, eps = stacked_inputs(TENSOR, 2)
    with pytest.raises(ValueError, match=r"marginals\[0\] has a negative weight"):
        vmap(lambda w: TENSOR.value(cost[0], w, eps=1))(weights * double([1, -1])[:, None, None])
    with pytest.raises(ValueError, match="eps, which vmap varies, is 0"):
        vmap(lambda e: TENSOR.value(cost[0], weights[0], eps=e))(eps * double([1, 0]))
    with pytest.raises(ValueError, match="axis of size 0"):
        vmap(lambda c: TENSOR.value(c, weights[0], eps=1))(cost[:0])
    with pytest.warns(tot.ConvergenceWarning, match="1 of 2 problems"):
        converged = vmap(lambda c: TENSOR.solve(c, weights[0], eps=1e-3, max_iter=3).converged)(
            cost * double([0, 1])[:, None, None, None]
        )
    assert converged.tolist() == [True, False]


def test_per_sample_gradients_of_a_module():
    loss = tot.SetWassersteinLoss(torch.nn.Parameter(torch.rand(4, 4).double()), eps=torch.nn.Parameter(double(0.5)))
    P, Q = oracle.histogram(4, 2, 3, 2)
    parameters = dict(loss.named_parameters())
    found = vmap(grad(lambda state, *sets: functional_call(loss, state, sets)), (None, 0, 0))(parameters, P, Q)
    all_close([gradient[2] for gradient in found.values()], gradients(loss(P[2], Q[2]), *parameters.values()))
