"""What may be passed as a tensor, and the dtype and device of the results."""

import numpy as np
import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import (
    KINDS,
    OUTPUTS,
    SOLVED,
    STRUCTURES,
    SWAP,
    TABLES,
    A,
    B,
    close,
    each_kind,
    gradients,
    leaf,
    read,
    same_with_gradients,
)

HALVES = [torch.float16, torch.bfloat16]


def read_only(tensor):
    array = tensor.numpy().copy()
    array.flags.writeable = False
    return array


CONVERSIONS = {
    "array": lambda t: t.numpy(),
    "read-only": read_only,
    "reversed": lambda t: np.flip(np.flip(t.numpy()).copy()),
    "big-endian": lambda t: t.numpy().astype(">f8"),
    "fortran": lambda t: np.asfortranarray(t.numpy()),
    "list": lambda t: t.tolist(),
    "list of tensors": list,
    "strided": lambda t: torch.stack([t, t + 1], -1)[..., 0],
    "permuted": lambda t: t.transpose(0, -1).contiguous().transpose(0, -1),
}


@each_kind(["tensor", "factored", "points", "max"])
@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
def test_arrays_lists_and_views_act_as_clean_tensors(kind, convert):
    numbers, weights = kind.draw()
    if kind.combine:
        P, Q = map(convert, weights.chunk(2))
        value = tot.set_distance(P, Q, convert(numbers), eps=0.5, combine=kind.combine, ordered=True, debias=False)
    else:
        parts = list(map(convert, numbers))
        builders = {
            (4, 4, 4): lambda: convert(numbers),
            (3, 4, 4): lambda: tot.FactoredCost(dict(zip([(0, 1), (2, 1), (0, 2)], parts))),
            (3, 4, 2): lambda: tot.pairwise_cost(parts, "chain"),
        }
        value = tot.solve(builders[kind.shape](), tuple(map(convert, weights)), eps=0.5).value
    assert value.dtype == (torch.float32 if convert is CONVERSIONS["list"] else torch.float64)
    close(value, kind.reference(numbers, weights, 0.5)["value"], 1e-6 if value.dtype == torch.float32 else 1e-9)


@each_kind(TABLES)
@pytest.mark.parametrize("dtype", [torch.int64, torch.uint8, torch.bool])
def test_integer_costs(kind, dtype):
    numbers, weights = kind.draw()
    numbers = (numbers * 2).floor().mul(3).to(dtype)
    close(kind.value(numbers, weights, eps=3), kind.reference(numbers, weights, 3)["value"])


@each_kind(TABLES)
def test_expanded_inputs(kind):
    numbers, weights = map(leaf, kind.draw())
    expanded = numbers[..., :1, :].expand_as(numbers), weights[:1].expand_as(weights)
    value = kind.value(expanded[0], expanded[1].expand(2, -1, -1), eps=1)
    same_with_gradients(value, kind.reference(*expanded, 1)["value"].expand(2), [numbers, weights])


@each_kind(["matrix", "factored", "sum", "max"])
@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"grad": "unroll"}, {"eps": 0}])
def test_inputs_are_never_modified(kind, options):
    numbers, weights = kind.draw(empty=[1])
    inputs = leaf(numbers + 100), leaf(weights), leaf(torch.tensor(0.5, dtype=torch.float64))
    before = [tensor.detach().clone() for tensor in inputs]
    kind.value(*inputs[:2], **{"eps": inputs[2], **options}).backward()
    assert all(torch.equal(tensor, copy) for tensor, copy in zip(inputs, before))


@pytest.mark.parametrize(
    ("cost", "first", "second", "expected"),
    [
        (SWAP.float(), A.float(), B.float(), torch.float32),
        (SWAP.float(), A.float(), B, torch.float64),
        (SWAP, A.float(), None, torch.float64),
        (SWAP.long(), A, B.tolist(), torch.float64),
        (SWAP.long(), None, None, torch.float32),
        (SWAP.numpy(), A.float(), None, torch.float64),
        (SWAP.float().numpy(), A.tolist(), None, torch.float32),
        (SWAP.half(), A.bfloat16(), B.half(), torch.float32),
        (SWAP.half(), A, B.half(), torch.float64),
        (tot.Grid((2,)), A.float(), None, torch.float32),
        (tot.Grid((2,)), A, None, torch.float64),
        (tot.FactoredCost({(0, 1): SWAP.float(), (0,): A}), None, None, torch.float64),
        (tot.pairwise_cost([SWAP.float()] * 2), None, None, torch.float32),
    ],
)
@pytest.mark.parametrize("eps", [0, torch.tensor(0.5, dtype=torch.float64)])
def test_results_have_the_promoted_dtype(cost, first, second, expected, eps):
    solution = tot.solve(cost, [first, second], eps=eps)
    assert {read(solution, output).dtype for output in [*OUTPUTS, "error"]} == {expected}
    assert (solution.converged.dtype, solution.iterations.dtype) == (torch.bool, torch.int64)
    assert solution.error <= (1e-4 if expected == torch.float32 else 1e-9)


def test_a_float32_cost_beside_float64_marginals_has_float64_accuracy():
    cost, marginals = torch.rand(5, 6, 7) + 5, [oracle.histogram(n) for n in (5, 6, 7)]
    solution, expected = tot.solve(cost, marginals, eps=0.3), oracle.entropic(cost.double(), marginals, 0.3)
    for output in ("value", "transport_cost", "plan"):
        close(read(solution, output), expected[output], 1e-8)


@each_kind()
@pytest.mark.parametrize("dtype", HALVES)
def test_half_precision_is_computed_in_float32(kind, dtype):
    numbers, weights = map(leaf, kind.draw(dtype=dtype))
    value, expected = kind.value(numbers, weights, eps=0.5), kind.reference(numbers, weights, 0.5)["value"]
    assert value.dtype == torch.float32
    close(value, expected, 1e-6)
    for ours, theirs in zip(gradients(value, numbers, weights), gradients(expected, numbers, weights)):
        assert ours.dtype == dtype
        close(ours, theirs, torch.finfo(dtype).eps)


@pytest.mark.parametrize(("name", "grad"), [*((name, "implicit") for name in KINDS), ("matrix", "unroll")])
def test_autocast_changes_nothing(name, grad):
    kind = KINDS[name]
    numbers, weights = map(leaf, kind.draw(2, dtype=torch.float32))

    def everything():
        outputs = [kind.value(numbers, weights, eps=0.5, grad=grad)]
        if kind.combine is None:
            outputs += [read(kind.solve(numbers, weights, eps=0.5, grad=grad), output) for output in OUTPUTS]
        return [*outputs, *gradients(sum(output.square().sum() for output in outputs), numbers, weights)]

    with torch.autocast("cpu", torch.bfloat16):
        inside = everything()
    torch.testing.assert_close(inside, everything(), atol=0, rtol=0)


@each_kind(STRUCTURES)
@pytest.mark.parametrize("options", [{"eps": 1e-3}, {"method": "greedy", "grad": "unroll", "eps": 5}, {"eps": 0}])
def test_tensors_are_made_on_the_inputs_device(kind, options):
    numbers, weights = map(leaf, kind.draw(2, empty=[1], dtype=torch.float32))

    def everything():
        value = kind.value(numbers, weights, **{"eps": 0.5, **options})
        return value, *gradients(value.sum(), numbers, weights)

    with torch.device("meta"):
        inside = everything()
    torch.testing.assert_close(inside, everything(), atol=0, rtol=0)


@each_kind(SOLVED)
def test_lazy_outputs_are_made_on_the_inputs_device(kind):
    numbers, weights = map(leaf, kind.draw(empty=[1]))
    with torch.device("meta"):
        solution = kind.solve(numbers, weights, eps=0.5, init=kind.solve(numbers, weights, eps=1).potentials)
        outputs = [read(solution, output) for output in OUTPUTS]
        outputs += gradients(sum(output.square().sum() for output in outputs), numbers, weights)
    assert all(output.device.type == "cpu" and output.isfinite().all() for output in outputs)
