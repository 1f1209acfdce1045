"""The loss inside a model: compiled, checkpointed, in mixed precision, and over many steps."""

import gc

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_tot as tot
from tests import oracle
from tests.known import KINDS, STRUCTURES, close, each_kind, gradients, leaf


class Model(nn.Module):
    """Predicts sets, and pays a set loss, a padded one and a three-way transport cost, with learned costs and eps."""

    def __init__(self, eps=0.5, **options):
        super().__init__()
        self.linear = nn.Linear(3, 8)
        self.loss = tot.SetWassersteinLoss(
            nn.Parameter(torch.rand(4, 4)), eps=nn.Parameter(torch.tensor(eps)), **options
        )
        self.points, self.options = nn.Parameter(torch.rand(3, 4, 2)), options

    def forward(self, features, targets):
        sets = self.linear(features).unflatten(-1, (2, 4)).softmax(-1)
        cost = tot.pairwise_cost(self.points.unbind(), "chain")
        solution = tot.solve(cost, [*sets.unbind(-2), None], eps=self.loss.eps, **self.options)
        padded = {
            "q_mask": features[:, :2] > -0.5,
            "unmatched": (features[:, 1:], 0.4),
            "cost": tot.Points(self.points[0]),
        }
        both = self.loss(sets, targets).exp() + self.loss(sets, targets, **padded)
        return both + solution.transport_cost.mean() + solution.marginal(0, 2).square().sum()


@pytest.fixture
def data(seed):
    return leaf(torch.randn(5, 3)), oracle.histogram(4, 5, 2, dtype=torch.float32)


def step(model, function, data):
    model.zero_grad()
    loss = function(*data)
    loss.backward()
    return [loss, *(parameter.grad for parameter in model.parameters())]


def test_compiled_graphs_do_not_depend_on_the_iterations(data):
    from torch._dynamo.backends.debugging import aot_eager

    sizes = []

    def backend(graph, inputs):
        sizes[-1].append(len(graph.graph.nodes))
        return aot_eager(graph, inputs) if len(sizes) == 2 else graph

    for count in (2, 30):
        sizes.append([])
        torch.compiler.reset()
        model = Model(eps=0.05, tol=0, max_iter=count)
        compiled = torch.compile(model, backend=backend)
        torch.testing.assert_close(step(model, compiled, data), step(model, model, data))
    assert sizes[0] == sizes[1]
    assert 0 < sum(sizes[0]) < 100
    # Neither new numbers nor another stopping point compile anything again.
    with torch.no_grad():
        model.loss.eps.mul_(3)
    torch.testing.assert_close(step(model, compiled, data), step(model, model, data))
    assert sizes[0] == sizes[1]


def test_a_compiled_backward_pass_does_not_enter_the_solver():
    graphs, cost = [], leaf(torch.rand(3, 3))

    def differentiate():
        return torch.autograd.grad(tot.solve(cost, [None, None], eps=0.5).transport_cost, cost)

    compiled = torch.compile(differentiate, backend=lambda graph, inputs: graphs.append(graph) or graph)
    torch.testing.assert_close(compiled(), differentiate())
    assert sum(len(graph.graph.nodes) for graph in graphs) < 30


@pytest.mark.filterwarnings("ignore:`torch.jit.trace.*is deprecated", "ignore::torch.jit.TracerWarning")
def test_tracing_is_refused_with_the_reason(data):
    with pytest.raises(RuntimeError, match=r"cannot be traced by torch\.jit"):
        torch.jit.trace(tot.SetWassersteinLoss(tot.Grid((4,)), eps=1), (data[1], data[1].flip(0)))


@pytest.mark.parametrize("reentrant", [True, False])
@pytest.mark.parametrize("grad", ["implicit", "unroll"])
def test_activation_checkpointing(data, reentrant, grad):
    model = Model(grad=grad)
    found = step(model, lambda *inputs: checkpoint(model, *inputs, use_reentrant=reentrant), data)
    torch.testing.assert_close(found, step(model, model, data))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_with_a_gradient_scaler(data, dtype):
    model = Model()
    optimizer, scaler = torch.optim.SGD(model.parameters(), lr=0.0), torch.amp.GradScaler("cpu", init_scale=1024)
    with torch.autocast("cpu", dtype):
        loss = model(*data)
    assert loss.dtype == torch.float32
    scaler.scale(loss).backward()
    scaler.step(optimizer)
    found = [loss, *(parameter.grad for parameter in model.parameters())]
    for ours, theirs in zip(found, step(model, model, data)):
        close(ours, theirs, 2 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("grad", ["implicit", "unroll"])
def test_a_gradient_scaler_that_overflows_skips_the_step(data, grad):
    model = Model(grad=grad, on_failure="raise")
    before = model.loss.cost.detach().clone()
    optimizer, scaler = torch.optim.SGD(model.parameters(), lr=1.0), torch.amp.GradScaler("cpu", init_scale=2.0**127)
    scaler.scale(model(*data) * 1e10).backward()
    scaler.step(optimizer)
    scaler.update()
    assert torch.equal(model.loss.cost, before)
    assert scaler.get_scale() == 2.0**126


@each_kind(["matrix", "max"])
@pytest.mark.filterwarnings("ignore:Anomaly Detection has been enabled")
def test_anomaly_detection_finds_no_nan_at_empty_bins_and_forbidden_tuples(kind):
    numbers, weights = kind.draw(empty=[2])
    numbers.view(-1)[0] = torch.inf
    inputs = leaf(numbers), leaf(weights), leaf(torch.tensor(0.8))
    with torch.autograd.detect_anomaly():
        slopes = gradients(kind.value(*inputs[:2], eps=inputs[2]), *inputs, create_graph=True)
        assert all(slope.isfinite().all() for slope in gradients(sum(s.square().sum() for s in slopes), *inputs))


def saved_bytes(function):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.nbytes) or t, lambda t: t):
        function()
    return sum(sizes)


@pytest.mark.parametrize(("name", "many"), [("tensor", 2000), ("factored", 100), ("sum", 100), ("max", 100)])
def test_a_forward_pass_saves_the_same_bytes_whatever_the_iterations(name, many):
    kind = KINDS[name]
    inputs = list(map(leaf, kind.draw()))

    def saved(count, grad):
        return saved_bytes(lambda: kind.value(*inputs, eps=0.1, method="sinkhorn", grad=grad, tol=0, max_iter=count))

    assert saved(20, "implicit") == saved(many, "implicit") > 0
    assert saved(4, "unroll") == saved(2, "unroll") > 0


def live_tensors():
    return sum(issubclass(type(thing), torch.Tensor) for thing in gc.get_objects())


@pytest.fixture
def no_collection():
    """Tensors must be freed by reference counts, since the collector does not know how large they are."""
    gc.disable()
    gc.freeze()
    yield
    gc.unfreeze()
    gc.enable()


def test_a_thousand_warm_started_steps_keep_nothing(no_collection):
    cost, potentials, counts = leaf(torch.rand(3, 3)), None, []
    for index in range(1000):
        solution = tot.solve(cost, [None, None], eps=1.0, method="sinkhorn", init=potentials)
        solution.value.backward()
        if index % 111 == 0:
            potentials = solution.potentials
            counts.append(live_tensors())
    assert len(set(counts[1:])) == 1


@each_kind([*STRUCTURES, "sum"])
@pytest.mark.parametrize("options", [{"eps": 0.01}, {"eps": 2.0, "grad": "unroll", "tol": 1e-3}, {"eps": 0}])
def test_a_step_leaves_no_tensor_behind(kind, options, no_collection):
    inputs, counts = list(map(leaf, kind.draw(2, empty=[1]))), []
    for _ in range(2):
        output = kind.value(*inputs, **options) if kind.combine else kind.solve(*inputs, **options).transport_cost
        gradients(output.sum(), *inputs)
        counts.append(live_tensors())
    assert counts[0] == counts[1]


def test_gradient_descent_recovers_a_set_in_any_order():
    targets = torch.tensor([[0.7, 0.3, 0, 0], [0, 0, 0.2, 0.8]])
    logits, loss = leaf(torch.tensor([[0.0, 0, 0, 1], [1, 0, 0, 0]])), tot.SetWassersteinLoss(tot.Grid((4,)), eps=0.5)
    optimizer = torch.optim.Adam([logits], lr=0.3, betas=(0.7, 0.8))
    for _ in range(50):
        optimizer.zero_grad()
        loss(logits.softmax(-1), targets).backward()
        optimizer.step()
        optimizer.param_groups[0]["lr"] *= 0.96
    close(logits.softmax(-1), targets.flip(0), 0.02)
