"""The plan as a layer, and the set loss, beside the Sinkhorn loop that users write by hand."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

import torch_tot as tot
from experiments.benchmarks import ours, problems, timing
from experiments.benchmarks.problems import DIGIT_SIDE, TOL
from experiments.benchmarks.tables import Row, Table, duration, times

DEVIATION = 0.5
MOST_SWEEPS = 5000
# Compiling a whole unrolled loop takes minutes, so a compiled block of this many sweeps is repeated.
COMPILED_SWEEPS = 4
# Two answers that both meet `TOL` differ by less than this, relative to the 1-norm.
AGREEMENT = 0.02

Call = Callable[[], list[Tensor]]


class PlanCase(NamedTuple):
    """Normal costs of this `shape`, and the speed-ups to reach over the eager and the compiled loop."""

    shape: tuple[int, int, int]
    eps: float
    over_eager: float
    over_compiled: float | None = None
    has_gradient: bool = True

    @property
    def name(self) -> str:
        """The row's title."""
        count, rows, columns = self.shape
        work = "plan and gradient" if self.has_gradient else "plan"
        return f"{work}, {count:,} of {rows:,} x {columns:,}, eps {self.eps}"


CASES = [
    PlanCase((16384, 4, 4), 0.5, over_eager=6, over_compiled=2),
    PlanCase((4096, 8, 8), 0.3, over_eager=6, over_compiled=2),
    PlanCase((256, 64, 64), 0.1, over_eager=15),
    PlanCase((1, 1000, 1000), 0.1, over_eager=2),
    PlanCase((1, 1024, 3000), 0.2, over_eager=1, has_gradient=False),
]


def plans(peers: bool) -> Table:
    """Plans with their gradients, and the set loss, beside a hand-written loop."""
    rows = [_plan_row(case, peers) for case in CASES]
    rows += [_set_loss_row(eps, target, peers) for eps, target in ((2, 4), (0.6, 10))]
    note = (
        f"Float32 at tol {TOL:g}, on normal costs of deviation {DEVIATION}. The rival sweeps on the exponentiated "
        "kernel, is told how many sweeps it needs, and unrolls its gradient. Under `torch.compile` it repeats a "
        f"compiled block of {COMPILED_SWEEPS} sweeps. The set loss has 32 pairs of sets of 4 digits, `debias=False`. "
        "Its rival sweeps all pairs on one shared kernel, matches them with SciPy, and reads the gradients off the "
        "potentials."
    )
    return Table("The plan as a layer", note, rows)


def _row(name: str, call: Call, rivals: dict[str, Call], targets: dict[str, float]) -> Row:
    seconds = timing.median_seconds(call)
    cells, data, met = {"torch_tot": duration(seconds)}, {"seconds": seconds}, []
    for label, rival in rivals.items():
        agrees = all((own - other).abs().sum() <= AGREEMENT * own.abs().sum() for own, other in zip(call(), rival()))
        data[f"{label}_seconds"] = theirs = timing.median_seconds(rival)
        cells[label.title()] = duration(theirs)
        cells[f"Over {label}"] = times(theirs / seconds) + ("" if agrees else ", but the answers differ")
        met.append(agrees and theirs >= targets.get(label, 0) * seconds)
    target = ", ".join(f"≥ {speedup:g}x over {label}" for label, speedup in targets.items())
    return Row(name, cells, target, all(met) if met else None, data)


def _plan_row(case: PlanCase, peers: bool) -> Row:
    generator = torch.Generator().manual_seed(0)
    cost = (DEVIATION * torch.randn(case.shape, generator=generator)).requires_grad_(case.has_gradient)
    upstream = torch.randn(case.shape, generator=generator)

    def with_gradient(layer: Callable[[Tensor], Tensor]) -> list[Tensor]:
        plan = layer(cost)
        return [plan.detach(), *(torch.autograd.grad(plan, cost, upstream) if case.has_gradient else ())]

    rivals: dict[str, Call] = {}
    if peers:
        count = _sweeps_needed(_kernel(cost.detach(), case.eps))
        rivals["eager"] = functools.partial(with_gradient, _unrolled(case.eps, count, lambda step: step))
        # Each compiled rival takes a good part of a minute to build, so only the rows with a target get one.
        if case.over_compiled:
            torch.compiler.reset()
            layer = _unrolled(case.eps, count, functools.partial(torch.compile, dynamic=False))
            rivals["compiled"] = functools.partial(with_gradient, layer)
    targets = {"eager": case.over_eager} | ({"compiled": case.over_compiled} if case.over_compiled else {})
    call = functools.partial(with_gradient, lambda own: tot.solve(own, [None, None], eps=case.eps, tol=TOL).plan())
    return _row(case.name, call, rivals, targets)


def _kernel(cost: Tensor, eps: float) -> Tensor:
    return (cost * (-1 / eps)).exp()


def _sweeps(count: int, kernel: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The scalings `(batch, 1, n)` of the rows and the columns. Row vectors are the form that BLAS runs fastest."""
    for _ in range(count):
        rows = (1 / kernel.shape[1]) / (columns @ kernel.mT)
        columns = (1 / kernel.shape[2]) / (rows @ kernel)
    return rows, columns


def _plan(kernel: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return rows.mT * kernel * columns


def _sweeps_needed(kernel: Tensor) -> int:
    columns = torch.ones_like(kernel[:, :1])
    for count in range(1, MOST_SWEEPS):
        rows, columns = _sweeps(1, kernel, columns)
        if (rows * (columns @ kernel.mT) - 1 / kernel.shape[1]).abs().sum(2).max() <= TOL:
            return count
    return MOST_SWEEPS


def _unrolled(eps: float, count: int, wrap: Callable) -> Callable[[Tensor], Tensor]:
    """The layer of exactly `count` sweeps. The first block takes those that fill no whole block."""
    blocks, odd = divmod(count - 1, COMPILED_SWEEPS)

    def begin(cost: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        kernel = _kernel(cost, eps)
        return kernel, *_sweeps(odd + 1, kernel, torch.ones_like(kernel[:, :1]))

    first, block, last = (
        wrap(begin),
        wrap(lambda kernel, columns: _sweeps(COMPILED_SWEEPS, kernel, columns)),
        wrap(_plan),
    )

    def layer(cost: Tensor) -> Tensor:
        kernel, rows, columns = first(cost)
        for _ in range(blocks):
            rows, columns = block(kernel, columns)
        return last(kernel, rows, columns)

    return layer


def _set_loss_row(eps: float, target: float, peers: bool) -> Row:
    problem, grid = problems.digit_sets((32, 4), eps), tot.Grid((DIGIT_SIDE, DIGIT_SIDE))
    own = ours.set_call(problem.first, problem.second, grid, eps=eps, debias=False)
    rivals: dict[str, Call] = {}
    if peers:
        rivals["eager"] = _SharedKernel(problem.first, problem.second, grid.dense(), eps).loss
    # Only the losses are compared, since the two sides give their gradients in different gauges.
    return _row(f"set loss on digits, eps {eps}", lambda: [own()[0]], rivals, {"eager": target})


class _SharedKernel:
    """All pairs of members as the rows of one matrix of scalings, so that a sweep is two matrix products."""

    def __init__(self, first: Tensor, second: Tensor, cost: Tensor, eps: float) -> None:
        self._sets, self._cost, self._eps = (first.float(), second.float()), cost.float(), eps
        (p, q), kernel = self._pairs(), self._kernel()
        self._count, columns = 0, q
        while self._count < MOST_SWEEPS:
            rows = p / (columns @ kernel)
            self._count, columns = self._count + 1, q / (rows @ kernel)
            if (rows * (columns @ kernel) - p).abs().sum(1).max() <= TOL:
                break

    def _pairs(self) -> list[Tensor]:
        first, second = self._sets
        return [side.flatten(0, 2) for side in torch.broadcast_tensors(first[:, :, None], second[:, None])]

    def _kernel(self) -> Tensor:
        # Entries near float32's least number would make the products slow.
        return (self._cost / -self._eps).clamp_(min=-60).exp_()

    def loss(self) -> list[Tensor]:
        """Each item's loss, and the gradients in its matched members."""
        (p, q), kernel, (count, members, _) = self._pairs(), self._kernel(), self._sets[0].shape
        columns = q
        for _ in range(self._count):
            into_rows = columns @ kernel
            into_columns = (p / into_rows) @ kernel
            columns = q / into_columns
        f, g = -self._eps * into_rows.log(), -self._eps * into_columns.log()
        values = (f * p + g * q).sum(1)
        partners = [linear_sum_assignment(table)[1] for table in values.view(count, members, members).numpy()]
        matched = torch.cat([torch.from_numpy(own) for own in partners]) + members * torch.arange(count * members)
        return [values[matched].view(count, members).sum(1), f[matched], g[matched]]
