"""Whole graphs and exported programs, each against the same function run eagerly."""

import math
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_tot as tot
from tests.known import close, gradients, leaf
from tests.manual import ROOT

GRID = tot.Grid((2, 3))
# Older releases of PyTorch cannot trace the building of a cost.
BUILDS_COSTS = torch.__version__ >= "2.13"


def every_output(cost, P, Q, eps):
    solution = tot.solve(cost, [P[:, 0], None], eps=eps)
    values = solution.value + solution.entropic_value + solution.transport_cost + solution.error * solution.converged
    plans = solution.plan().square().sum() + solution.log_plan().sum() + solution.marginal(1, 0)[:, 0, 1].sum()
    return values.sum() + plans + solution.potentials[1].square().sum() + solution.log_marginal(0).sum()


def unbuilt_plan(cost, P, Q, eps):
    solution = tot.solve(cost, [P[:, 0], Q[:, 0]], eps=eps)
    moved = solution.apply(Q.mT).square().sum() + solution.apply(cost[0], 1, 0, average=True).square().sum()
    shared = tot.solve(cost, [None, None], eps=eps).apply(P.mT)
    return moved + shared.square().sum() + solution.argmax(1, 0).sum()


def unequal_mass(cost, P, Q, eps):
    return tot.solve(cost, [2 * P[:, 0], Q[:, 0]], eps=eps, rho=[0.5, math.inf], tol=1e-10).transport_cost.sum()


def exact(cost, P, Q, eps):
    return tot.solve(cost, [P[:, 0], Q[:, 0]], eps=0).value.sum() + eps


def distances(cost, P, Q, eps):
    return tot.distance(P, Q, GRID, eps=eps, root=2).sum() + tot.set_distance(P, Q, GRID, eps=eps, combine="max").sum()


def priced_matching(cost, P, Q, eps):
    options = {"q_mask": Q[..., 0] > 0.1, "unmatched": (P[..., 0], 0.05), "pair_cost": P[..., :2]}
    found = tot.match_sets(P, Q, cost, eps=eps, debias=False, **options)
    return (found.distance * found.converged).sum() + found.order.sum()


def assignment(cost, P, Q, eps):
    priced = tot.assign(P[:, 0, :, None] * cost, q_mask=Q[:, 0] > 0.1, unmatched=(P[:, 1] / 9, 0.01))
    return (priced.distance * priced.converged).sum() + priced.order.sum() + eps * tot.assign(Q).distance.sum()


def barycentre(cost, P, Q, eps):
    return tot.barycenter(P, GRID, eps=eps, weights=Q[..., 0]).square().sum()


def built_costs(cost, P, Q, eps):
    clouds = [cost[:, :2], cost[:4, 2:4], cost[:, 4:]]
    costs = [tot.pairwise_cost(clouds, "chain"), tot.FactoredCost({(0, 1): cost[:, :4], (2, 1): cost[:, 2:]})]
    values = sum(tot.solve(own, [P[:, 0], None, Q[:, 0]], eps=eps).value for own in costs)
    values = values + tot.distance(P[:, 0], Q[:, 0], tot.Grid(6, power=1, periodic=True), eps=eps)
    return (values + tot.distance(P[:, 0], None, tot.Points(*clouds[:2]), eps=eps)).sum()


def metrics(cost, P, Q, eps):
    x, y, values = cost[:, :3], cost[:4, 3:], 0
    for metric in ("cosine", lambda x, y: ((x[..., None, :] - y[..., None, :, :]) * cost[0, :3]).square().sum(-1)):
        weighted = tot.pairwise_cost([x, y, x], {(0, 1): Q[:, 0, 0], (2, 1): 2.0}, metric=metric)
        values = values + tot.solve(weighted, [P[:, 0], None, None], eps=eps).value
        values = values + tot.set_distance(P, Q, tot.Points(x, metric=metric), eps=eps)
        values = values + tot.solve(tot.Points(x, y, metric=metric), [P[:, 0], None], eps=eps).value
    return values.sum()


CLOUDS = torch.linspace(0, 3, 36, dtype=torch.float64).sin().view(3, 6, 2).unbind()
HELD = [tot.pairwise_cost(CLOUDS, "cycle"), tot.FactoredCost({(0, 1): GRID.dense(), (2, 1): GRID.dense().sqrt()})]
POINTS = tot.Points(*CLOUDS[:2])


def held_costs(cost, P, Q, eps):
    values = torch.stack([tot.solve(own, [P[:, 0], None, Q[:, 0]], eps=eps).value for own in HELD])
    return (values + tot.distance(P[:, 0], None, POINTS, eps=eps)).sum()


FUNCTIONS = [every_output, unbuilt_plan, unequal_mass, exact, distances, priced_matching, assignment, barycentre]
FUNCTIONS += [built_costs, metrics] if BUILDS_COSTS else [held_costs]


class Modules(nn.Module):
    """The three modules, with a learned cost and a learned eps, and every other function beside them."""

    def __init__(self):
        super().__init__()
        self.sets = tot.SetWassersteinLoss(nn.Parameter(GRID.dense().double()), eps=nn.Parameter(torch.tensor(0.7)))
        self.histograms = tot.WassersteinLoss(tot.Points(torch.rand(6, 2).double()), eps=0.3, rho=1.0)
        self.layer = tot.TensorOT(0.4, output="plan")

    def forward(self, cost, P, Q):
        own = self.sets(P, Q) + self.histograms(P, Q) + self.layer(cost, [P, Q]).square().sum()
        return own + torch.stack([function(cost, P, Q, 0.5) for function in FUNCTIONS]).sum()


def draw(batch):
    P, Q = torch.randn(2, batch, 2, 6, dtype=torch.float64).softmax(-1)
    return [leaf(torch.rand(6, 6, dtype=torch.float64)), leaf(P), leaf(Q)]


def assert_same(found, expected, inputs, parameters=()):
    results = [function(*inputs) for function in (found, expected)]
    close(*results)
    wanted = [tensor for tensor in inputs if isinstance(tensor, torch.Tensor)] + list(parameters)
    for ours, theirs in zip(*(gradients(result, *wanted) for result in results)):
        close(ours, theirs, 1e-6)


def counted(function, **options):
    """The compiled function, and the graphs that have been made for it."""
    graphs = []
    torch.compiler.reset()

    def backend(graph, inputs):
        found = torch._dynamo.lookup_backend("aot_eager")(graph, inputs)
        graphs.append(graph)
        return found

    return torch.compile(function, fullgraph=True, backend=backend, **options), graphs


@pytest.mark.parametrize("function", FUNCTIONS)
def test_one_graph_serves_every_batch_size_and_a_learned_eps(function):
    compiled, graphs = counted(function, dynamic=True)
    for batch, eps in ((5, 0.5), (7, 0.8), (9, 0.3)):
        assert_same(compiled, function, [*draw(batch), leaf(torch.tensor(eps, dtype=torch.float64))])
    assert len(graphs) == 1


def test_a_scheduled_eps_compiles_at_most_once_more():
    loss = tot.SetWassersteinLoss(GRID, eps=1.0)
    compiled, graphs = counted(loss)
    for step in range(5):
        loss.eps = 0.8**step
        assert_same(compiled, loss, draw(3)[1:])
    assert len(graphs) <= 2


def test_the_modules_under_inductor():
    torch.compiler.reset()
    model = Modules()
    assert_same(torch.compile(model, fullgraph=True), model, draw(3), model.parameters())


LOADER = """
import sys, torch, torch_tot
program, inputs = torch.export.load(sys.argv[1]).module(), torch.load(sys.argv[2])
value = program(*inputs)
torch.save([value, *torch.autograd.grad(value, inputs)], sys.argv[2])
"""


def test_an_exported_program_is_saved_loaded_and_differentiated(tmp_path):
    model, batch = Modules(), {0: torch.export.Dim("batch", max=1024)}
    # Exported without gradients, and run with them, on empty bins too.
    example = tuple(t.detach() for t in draw(7))
    program = torch.export.export(model, example, dynamic_shapes=(None, batch, batch), strict=False)
    cost, P, Q = draw(5)
    inputs = [cost, P, leaf(Q.masked_fill(Q < 0.03, 0) / Q.masked_fill(Q < 0.03, 0).sum(-1, keepdim=True))]
    paths = tmp_path / "program.pt2", tmp_path / "inputs.pt"
    torch.export.save(program, paths[0])
    torch.save(inputs, paths[1])
    done = subprocess.run([sys.executable, "-c", LOADER, *paths], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    value = model(*inputs)
    for ours, theirs in zip(torch.load(paths[1]), [value, *gradients(value, *inputs)], strict=True):
        close(ours, theirs, 1e-6)


class Value(nn.Module):
    def forward(self, cost):
        return tot.solve(cost, [None, None], eps=0.5).value


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
@pytest.mark.parametrize("strict", [False, True])
def test_no_derivative_of_an_exported_program_is_silently_wrong(strict):
    cost = leaf(torch.rand(3, 3, dtype=torch.float64))
    program = torch.export.export(Value(), (cost,), strict=strict).module()
    assert torch.autograd.gradgradcheck(program, [cost], atol=1e-5)
    with pytest.raises(RuntimeError):
        torch.func.jvp(program, (cost.detach(),), (torch.ones_like(cost),))
    with torch.autograd.forward_ad.dual_level(), pytest.raises(RuntimeError, match="no forward-mode"):
        program(torch.autograd.forward_ad.make_dual(cost.detach(), torch.ones_like(cost)))


class Calls(TorchDispatchMode):
    """Notes the library's operators with their arguments."""

    def __init__(self):
        super().__init__()
        self.found = {}

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.namespace == "torch_tot":
            self.found.setdefault(operator, args)
        return operator(*args, **(kwargs or {}))


def test_every_operator_passes_opcheck():
    inputs = [*draw(3), leaf(torch.tensor(0.5, dtype=torch.float64))]
    with Calls() as calls:
        sum(function(*inputs) for function in FUNCTIONS).backward()
    assert {operator.name().partition("::")[2] for operator in calls.found} >= set(torch.ops.torch_tot) - {"name"}
    for operator, (tensors, call) in calls.found.items():
        # Only a value has a second derivative, and the checks take the first of whatever requires grad.
        is_backward = operator.name().endswith("_vjp")
        own = [t.detach().clone().requires_grad_(t.requires_grad and not is_backward) for t in tensors]
        torch.library.opcheck(operator, (own, call))


def test_bad_values_and_misses_are_reported_from_inside_a_graph():
    compiled, _ = counted(lambda cost, p: tot.solve(cost, [p, None], eps=0.01, max_iter=2).value)
    cost, p = torch.rand(2, 4, 4), torch.tensor([[0.25] * 4, [0.5, 0.75, -0.25, 0]])
    with pytest.raises(ValueError, match=r"marginals\[0\] in batch item 1 has a negative weight"):
        compiled(cost, p)
    with pytest.warns(tot.ConvergenceWarning, match="after 2 iterations"):
        compiled(cost, torch.full((2, 4), 0.25))


def test_a_cost_changed_in_place_inside_a_graph_is_noticed():
    def read_too_late(cost):
        solution = tot.solve(cost, [None, None], eps=0.5)
        cost.mul_(2)
        return solution.plan()

    with pytest.raises(RuntimeError, match="modified in place"):
        counted(read_too_late)[0](torch.rand(3, 3))


def test_what_stays_eager_works_around_graph_breaks():
    seen = []

    def mixed(cost):
        with tot.backend("torch"):
            name = tot.solve(cost, [None, None], eps=0.5).backend
        watched = tot.solve(cost, [None, None], eps=0.5, callback=lambda progress: seen.append(progress.iteration))
        slope = torch.func.grad(lambda c: tot.solve(c, [None, None], eps=0.5, grad="unroll").value)(cost.detach())
        return watched.value + slope.square().sum() + tot.approximate(cost, [None, None], delta=0.1).upper, name

    torch.compiler.reset()
    compiled, cost = torch.compile(mixed, backend="aot_eager"), leaf(torch.rand(3, 3, dtype=torch.float64))
    assert compiled(cost)[1] == "torch" and seen
    assert_same(lambda c: compiled(c)[0], lambda c: mixed(c)[0], [cost])
