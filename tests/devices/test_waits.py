"""What the PyTorch back end asks of an accelerator, by counting."""

import itertools

import pytest
import torch

import torch_tot as tot
from experiments.benchmarks import stand_in
from tests import oracle
from torch_tot._backends.torch.accelerated import AcceleratedSinkhorn

pytestmark = pytest.mark.usefixtures("on_the_stand_in")


def clouds(count, size, dtype=torch.float32):
    return [torch.rand(size, 2, dtype=dtype).to(stand_in.device()) for _ in range(count)]


def dense(axes, size, batch=(), dtype=torch.float32):
    cost = tot.pairwise_cost(clouds(axes, size, dtype)).dense()
    return cost, [oracle.histogram(size, *batch, empty=[1], dtype=dtype).to(cost.device) for _ in range(axes)]


PROBLEMS = {
    "many stages of eps": lambda: (*dense(2, 20), {"eps": 1e-4}),
    "three axes in float64": lambda: (*dense(3, 8, dtype=torch.float64), {"eps": 1e-3}),
    "a shared kernel that gives out": lambda: (*dense(2, 12, batch=[4]), {"eps": 3e-4}),
    "unequal mass": lambda: (*dense(2, 12), {"eps": 1e-3, "rho": 0.1}),
    "a cycle": lambda: (tot.pairwise_cost(clouds(5, 20), "cycle"), [None] * 5, {"eps": 0.01}),
    "a long cycle": lambda: (tot.pairwise_cost(clouds(10, 6), "cycle"), [None] * 10, {"eps": 0.05}),
    "a grid": lambda: (
        tot.Grid((15, 15)),
        [oracle.histogram(225, 2).to(stand_in.device()) for _ in range(2)],
        {"eps": 2.0},
    ),
}


def waits_of_iterations(monkeypatch, cost, marginals, **options):
    marks, steer = [], AcceleratedSinkhorn.steer
    with tot.backend("torch"), stand_in.counting() as counter:
        monkeypatch.setattr(AcceleratedSinkhorn, "steer", lambda *args: marks.append(counter.waits) or steer(*args))
        solution = tot.solve(cost, marginals, **options)
    assert solution.converged.all() and len(marks) == solution.iterations.max() > 3
    return [later - earlier for earlier, later in itertools.pairwise(marks)]


@pytest.mark.parametrize(("name", "callback"), [*((name, None) for name in PROBLEMS), ("unequal mass", print)])
def test_an_iteration_waits_once(monkeypatch, name, callback):
    cost, marginals, options = PROBLEMS[name]()
    assert set(waits_of_iterations(monkeypatch, cost, marginals, callback=callback, **options)) == {1}


def test_conjugate_gradients_do_not_wait(monkeypatch):
    monkeypatch.setattr(tot.limits, "work_entries", 100)  # The cost fits, and the Hessian does not.
    assert set(waits_of_iterations(monkeypatch, *dense(2, 10), eps=0.01, method="newton")) == {1}


def test_a_dense_value_and_its_gradient_wait_a_few_times_besides_the_iterations():
    cost, marginals = dense(3, 16)
    with tot.backend("torch"), stand_in.counting() as counter:
        solution = tot.solve(cost.requires_grad_(), marginals, eps=0.01)
        solution.value.backward()
    assert counter.waits <= solution.iterations + 10
