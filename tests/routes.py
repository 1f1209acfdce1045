"""The routes through the library, and how a test reaches each.

`ROUTES` is the table of back end x cost x dtype. A test picks its rows with `on`, and gets each as the fixture `route`.
Routes are reached through `tot.backend`, `tot.limits` and the size of the input. `SHRUNK` has the exceptions.
"""

import contextlib
import itertools
import math
from typing import NamedTuple
from unittest import mock

import pytest
import torch

import torch_tot as tot
from tests import oracle
from torch_tot._costs.bottleneck import Bottleneck
from torch_tot._problem.cost import CostOperands, Structured

# No input that is solved and checked in well under a second reaches these routes, so their constants are patched.
SHRUNK = {
    # A line goes by several groups of tiles past 4,096 cells, where the oracle's matrix has 17 million entries.
    "long axes": {
        "_costs.grid._FEW_CELLS": 0,
        "_backends.torch.kernels.choice._LONGEST_MATRIX": 5,
        "_costs.convolution._TILE": 4,
        "_costs.convolution._DIAGONALS_AT_ONCE": 2,
    },
    # These three bound memory, and begin at a batch of a million bins, 4 million entries and 16 million entries.
    "a batch in parts": {"_backends.torch.methods._BINS_AT_ONCE": 30},
    "gradients in parts": {"_backends.torch.evaluator.CHUNK": 4},
    "exact costs in parts": {"_backends.scipy.backend._BUILT_AT_ONCE": 1},
    # The core stores the two-way marginals up to 8 million entries, which takes thousands of bins on two axes.
    "Newton steps by sweeps": {"_backends.numba.kernels.many.many._JOINT_ENTRIES": 0},
    # A rough solve comes first only where solving every candidate is slow, and the reference must solve them all.
    "rough bounds": {"_driver.sets.candidates._WORTH_TWO_SOLVES": 0},
    # The first attempt of `approximate` is chosen so that ordinary costs need no second one.
    "a loose first attempt": {"_toolbox.search._FIRST_EPS": 20.0},
    # `approximate` takes no `max_iter`, and the default allows 10,000 iterations for each axis.
    "few greedy iterations": {"_backends.torch.methods.MAX_ITER": {"greedy": 10}},
}


@contextlib.contextmanager
def shrunk(name):
    """A block, or a decorator, in which small inputs take this route of `SHRUNK`."""
    with contextlib.ExitStack() as stack:
        for path, value in SHRUNK[name].items():
            patch = mock.patch.dict if isinstance(value, dict) else mock.patch
            stack.enter_context(patch(f"torch_tot.{path}", value))
        yield


def dense_entries(limit):
    """A block with this limit. A structured cost that does not fit it is never handed to the dense kernel."""
    return mock.patch.object(tot.limits, "dense_entries", limit)


class MaxOverMembers(Structured, kind="max over members"):
    """The cost behind `combine="max"`, in a form that `solve` accepts."""

    def __init__(self, ground, members):
        self.ground, self.members = ground, members

    def dense(self):
        return self._bind((), (), None).dense()[0]

    def _operands(self):
        return CostOperands({"kind": "max over members", "members": self.members}, [self.ground], [2])

    @classmethod
    def _rebuilt(cls, tensors, members):
        return cls(tensors[0][0], members)

    def _source(self):
        return self.ground.dtype, self.ground

    def _shape(self, axes):
        return (), [len(self.ground)] * axes

    def _bind(self, batch, sizes, device):
        return Bottleneck(self.ground[None], self.members)


def random(*shape, forbid=False, dtype=torch.float64):
    tensor = torch.rand(*shape, dtype=dtype)
    if forbid:
        tensor[(0,) * len(shape)] = math.inf
    return tensor.requires_grad_()


def factored(sizes, keys):
    def build(forbid, dtype):
        factors = {key: random(*(sizes[k] for k in key), forbid=forbid and key == keys[0], dtype=dtype) for key in keys}
        return tot.FactoredCost(factors), sizes, list(factors.values())

    return build


def dense(forbid, dtype):
    cost = random(3, 4, 3, 4, forbid=forbid, dtype=dtype)
    return cost, cost.shape, [cost]


def clouds(forbid, dtype):
    points = [random(n, 2, dtype=dtype) for n in (3, 4, 5)]
    return tot.pairwise_cost(points, "cycle", power=1), (3, 4, 5), points


def grid(shape, **options):
    return lambda forbid, dtype: (tot.Grid(shape, **options), (math.prod(shape),) * 2, [])


def bottleneck(members, bins):
    def build(forbid, dtype):
        ground = random(bins, bins, forbid=forbid, dtype=dtype)
        return MaxOverMembers(ground, members), (bins,) * (2 * members), [ground]

    return build


# Each builds a cost, with or without a forbidden entry, and returns it with its sizes and the tensors behind it.
COSTS = {
    "dense": dense,
    "chain": factored((4, 3, 5, 4), [(0, 1), (1, 2), (2, 3)]),
    "star": factored((4, 3, 5, 4), [(0, 1), (0, 2), (3, 0)]),
    "cycle": factored((4, 3, 4, 3, 4), [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)]),
    "complete": factored((4, 3, 4, 3, 3), list(itertools.combinations(range(5), 2))),
    "mixed": factored((4, 3, 4, 3, 3), [(0, 1), (3, 1), (1, 2, 4), (2,), (1, 0)]),
    "disconnected": factored((4, 3, 4, 3, 3), [(0, 4), (1, 3), (2,)]),
    "clouds": clouds,
    "line": grid((6,), power=1, spacing=0.2),
    "image": grid((3, 4), spacing=0.3),
    "volume": grid((2, 3, 2), power=1.5, spacing=(0.5, 0.3, 0.4)),
    "circle": grid((7,), power=1, spacing=0.3, periodic=True),
    "cylinder": grid((2, 6), spacing=0.4, periodic=(False, True)),
    "concave torus": grid((3, 4), power=0.5, periodic=True),
    "max of 2": bottleneck(2, 4),
    "max of 3": bottleneck(3, 4),
}
LONG_AXES = {"line", "circle", "cylinder"}


class Route(NamedTuple):
    backend: str
    cost: str
    dtype: torch.dtype

    def __str__(self):
        return f"{self.backend}-{self.cost}-{str(self.dtype).removeprefix('torch.')}"

    def build(self, forbid):
        return COSTS[self.cost](forbid, self.dtype)

    def problem(self, awkward):
        """The cost, the marginals and the cost's tensors. An awkward problem has empty bins and a forbidden entry."""
        cost, sizes, leaves = self.build(awkward)
        empty = [[1] if awkward and axis != 2 else [] for axis in range(len(sizes))]
        marginals = [oracle.histogram(n, empty=own, dtype=self.dtype).requires_grad_() for n, own in zip(sizes, empty)]
        return cost, marginals, leaves


BACKENDS, DTYPES = ("compiled", "torch"), (torch.float64, torch.float32)
ROUTES = list(itertools.starmap(Route, itertools.product(BACKENDS, COSTS, DTYPES)))


def on(backends=BACKENDS, costs=COSTS, dtypes=(torch.float64,)):
    """Run a test on these rows of the table."""
    rows = [Route(*row) for row in itertools.product(backends, costs, dtypes)]
    assert set(rows) <= set(ROUTES)
    return pytest.mark.parametrize("route", rows, ids=str, indirect=True)


@pytest.fixture
def route(request):
    """Takes a row's route. The cost keeps its structure however small it is, so read it or its plan by `in_full`."""
    row = request.param
    with torch.random.fork_rng(devices=[]):
        entries = math.prod(row.build(False)[1])
    long_axes = shrunk("long axes") if row.cost in LONG_AXES else contextlib.nullcontext()
    with tot.backend(row.backend), dense_entries(entries - 1), long_axes:
        yield row


def in_full(read, *arguments, **options):
    """Call a function that builds a whole tensor."""
    with dense_entries(type(tot.limits)().dense_entries):
        return read(*arguments, **options)


def steep(factor, eps):
    """The factor with one dear entry, for which the core stores the kernel of a small graph of three or more factors.

    Their products would underflow. The entry is still too small to be taken for a mask.
    """
    dear = torch.zeros_like(factor)
    dear[..., -1, -1] = 3000 * eps
    return factor + dear


def copies(x, y, differences):
    """A batch of copies of the cloud `x`, just enough to have more `differences` of coordinates to `y` than this."""
    batch = torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    count = differences // (batch.numel() * x.shape[-2:].numel() * y.shape[-2]) + 1
    return x.expand(count, *[1] * (len(batch) + 2 - x.ndim), *x.shape)


# The ways to the distances between two clouds, each with the differences past which it begins and a dimension for it.
DISTANCES = {"differences": (0, 2), "recomputed differences": (2**14, 2), "product": (2**14, 5)}
# In up to four dimensions, the product begins only past this many.
PRODUCT_IN_FEW_DIMENSIONS = 2**19
