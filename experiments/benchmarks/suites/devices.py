"""What torch_tot asks of an accelerator, counted on a stand-in, and one problem over two ranks."""

import dataclasses
import functools
import statistics
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

import torch_tot as tot
from experiments.benchmarks import loopback, problems, stand_in, timing
from experiments.benchmarks.tables import Row, Table, duration, megabytes, times

CUBE_SIDE, CUBE_EPS = 300, 0.03
SPEED_UP, MEMORY_SHARE = 1.6, 0.6  # What two ranks should reach beside one.

Loss = Callable[[], Tensor]


class Case(NamedTuple):
    """A loss on the device, the back end that it runs on, and the most that it should ask for."""

    build: Callable[[], Loss]
    backend: Literal["auto", "torch"]
    launches: int | None = None
    waits: int | None = None
    float64_share: float | None = None


def devices(peers: bool) -> Table:
    """Launches and waits on a stand-in accelerator, and a dense problem over two ranks."""
    counts = timing.in_fresh_process(_count_all) if stand_in.IS_AVAILABLE else {}
    note = (
        "Value and gradient in float32. The counts come from a stand-in device that runs on the CPU, and leave out "
        "views and allocations. The ranks are processes of one thread on the PyTorch back end, joined by gloo; their "
        "memory is the rise in each one's peak, the cost included."
    )
    return Table("Devices and ranks", note, [*(_counted(name, found) for name, found in counts.items()), _two_ranks()])


def _leaf(tensor: Tensor) -> Tensor:
    return tensor.to(stand_in.device()).requires_grad_()


def _set_loss() -> Loss:
    logits, targets = _leaf(torch.randn(16, 4, 64)), torch.randn(16, 3, 64).softmax(-1).to(stand_in.device())
    is_target = (torch.arange(3) < torch.randint(4, (16, 1))).to(stand_in.device())
    loss = tot.SetWassersteinLoss(tot.Grid((8, 8)), eps=1.0, unmatched=2.0)
    return lambda: loss(logits.softmax(-1), targets, q_mask=is_target)


def _assignment() -> Loss:
    cost, is_target = (
        _leaf(torch.rand(16, 100, 20)),
        (torch.arange(20) < torch.randint(21, (16, 1))).to(stand_in.device()),
    )
    return lambda: tot.assign(cost, q_mask=is_target).distance


def _clouds() -> Loss:
    x, y = (_leaf(torch.rand(32, 1024, 2)) for _ in range(2))
    return lambda: tot.solve(tot.Points(x, y), [None, None], eps=0.05).value


def _dense(sizes: list[int], output: Literal["value", "plan"]) -> Loss:
    cost, layer = _leaf(problems.clouds(sizes, 0).cost(torch.float32)), tot.TensorOT(0.05, output=output)
    return lambda: layer(cost, [None] * len(sizes)).square()


def _cycle() -> Loss:
    factors: dict[tuple[int, ...], Tensor]
    factors = {(k, (k + 1) % 4): _leaf(problems.clouds([300, 300], 0).cost(torch.float32)) for k in range(4)}
    return lambda: tot.solve(tot.FactoredCost(factors), [None] * 4, eps=0.05).value


def _grid() -> Loss:
    first, second = map(_leaf, problems.blob_sets(8, 64))
    return lambda: tot.distance(first, second, tot.Grid((64, 64), spacing=1 / 64), eps=0.01)


def _barycentre() -> Loss:
    images = _leaf(problems.blob_sets(3, 32)[0])
    return lambda: tot.barycenter(images, tot.Grid((32, 32)), eps=2.0).square()


CASES = {
    "the README's set loss": Case(_set_loss, "auto", 40, 6),
    "`assign` on 16 items": Case(_assignment, "auto", 40, 6),
    "32 pairs of 1,024 points": Case(_clouds, "torch", 1000, 15, 0.1),
    "plan of 800 x 1,200": Case(functools.partial(_dense, [800, 1200], "plan"), "torch", 602, 15, 0.1),
    "barycentre on 32 x 32": Case(_barycentre, "torch", 5925, 247),
    "dense (3, 128)": Case(functools.partial(_dense, [128] * 3, "value"), "torch", float64_share=0.1),
    "cycle of 4 factors of 300 x 300": Case(_cycle, "torch"),
    "8 distances on a 64 x 64 grid": Case(_grid, "torch"),
}


def _count_all() -> dict[str, stand_in.Counts]:
    found = {}
    for name, case in CASES.items():
        torch.manual_seed(0)
        loss = case.build()
        with tot.backend(case.backend), stand_in.counting() as found[name]:
            loss().sum().backward()
    return found


def _counted(name: str, counts: stand_in.Counts) -> Row:
    case = CASES[name]
    cells = {
        "Back end": case.backend,
        "Launches": f"{counts.launches:,}",
        "Waits": f"{counts.waits:,}",
        "Uploads": f"{counts.uploads:,}",
        "In float64": f"{counts.float64_share:.0%}",
    }
    wording = {"launches": "{:,} launches", "waits": "{} waits", "float64_share": "{:.0%} float64"}
    limits = {field: limit for field in wording if (limit := getattr(case, field)) is not None}
    target = ", ".join("≤ " + wording[field].format(limit) for field, limit in limits.items())
    met = all(getattr(counts, field) <= limit for field, limit in limits.items()) if limits else None
    return Row(name, cells, target, met, dataclasses.asdict(counts))


def _two_ranks() -> Row:
    ((alone, whole),), pair = loopback.on_ranks(1, _share_of_the_cube), loopback.on_ranks(2, _share_of_the_cube)
    seconds, memory = map(max, zip(*pair))
    cells = {
        "Back end": "torch",
        "Time": f"{duration(seconds)}, {times(alone / seconds)} faster than one",
        "Memory of each": f"{megabytes(memory)}, {memory / whole:.2f} of one's",
    }
    met = alone / seconds >= SPEED_UP and memory / whole <= MEMORY_SHARE
    data = {"seconds": seconds, "bytes": memory, "one_rank_seconds": alone, "one_rank_bytes": whole}
    return Row(f"dense (3, {CUBE_SIDE}) on two ranks", cells, f"≥ {times(SPEED_UP)}, ≤ {MEMORY_SHARE}", met, data)


def _share_of_the_cube() -> tuple[float, int]:
    """Returns this rank's seconds, and the rise in its peak memory. A single rank solves without a group."""
    group = dist.group.WORLD if dist.get_world_size() > 1 else None

    def call_on(side: int) -> Callable[[], object]:
        first, *others = problems.clouds([side] * 3, 0).inputs
        own = problems.Problem([first.tensor_split(dist.get_world_size())[dist.get_rank()], *others], [], 0)
        cost = own.cost(torch.float32).requires_grad_()
        return lambda: torch.autograd.grad(tot.solve(cost, [None] * 3, eps=CUBE_EPS, group=group).value, cost)

    with tot.backend("torch"):
        # The first solve pages in tens of megabytes of torch's code, which is not the problem's memory.
        call_on(16)()
        before, call = timing.peak_bytes(), call_on(CUBE_SIDE)
        call()
        rise = timing.peak_bytes() - before
        # The ranks must agree on the number of repeats, so no clock decides it.
        return statistics.median(timing.timed(call)[1] for _ in range(timing.MIN_REPEATS)), rise
