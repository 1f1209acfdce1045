"""Random problems over many orders of magnitude."""

import itertools
import math
import random
from dataclasses import dataclass
from functools import reduce

import torch

import torch_tot as tot
from tests import oracle

PROMISED = 1e-5  # The default options must converge on feasible problems down to this eps over the cost's range.
# A seed must keep its problem, since tests name seeds. So the kinds that training meets are drawn from this one on.
TRAINING_SEEDS = 1_000_000


@dataclass
class Draw:
    kind: str
    cost: object
    tensor: torch.Tensor  # The dense cost in float64.
    leaves: list
    marginals: list
    eps: float
    promised: bool
    size: float  # Of the costs that matter, which leaves out masks and padding.
    rho: list | None = None
    tol: float | None = None
    attached: torch.Tensor | None = None  # `tensor` as a function of the leaves, where its slopes are to be checked.


def loose_tol(rng):
    return 10 ** rng.uniform(-3.5, -0.3)


def accuracy_of(dtype, tol):
    """The marginal error that the manual promises of a solve with gradients."""
    return min(tol or (1e-4 if dtype == torch.float32 else 1e-9), 1e-3)


def histograms(rng, shape, dtype):
    style = rng.choice(["uniform", "mild", "mild", "sparse", "peaked", "extreme", "counts"])
    noise = torch.randn(shape, dtype=torch.float64)
    weights = {
        "uniform": torch.ones_like(noise),
        "mild": noise.sigmoid(),
        "sparse": noise.sigmoid() * (torch.rand(shape) < 0.4),
        "peaked": (4 * noise).exp(),
        "extreme": (30 * noise).softmax(-1),
        "counts": torch.randint(0, 4, shape).double(),
    }[style]
    weights[..., 0] += weights.sum(-1) == 0
    return (weights / weights.sum(-1, keepdim=True)).to(dtype)


def entries(rng, shape):
    style = rng.choice(["uniform", "normal", "ties", "heavy", "smooth"])
    noise = torch.randn(shape, dtype=torch.float64)
    if style == "smooth":
        return oracle.outer([torch.randn(n, dtype=torch.float64) for n in shape], torch.add).square()
    return {"uniform": noise.sigmoid(), "normal": noise, "ties": noise.round(), "heavy": (2 * noise).exp()}[style]


def staircase(marginals):
    """The tuples of the monotone plan. Any cost that allows them is feasible."""
    sums = [(p.double() / p.double().sum()).cumsum(0) for p in marginals]
    levels = torch.cat([torch.zeros(1, dtype=torch.float64), *sums]).unique()
    middles = (levels[1:] + levels[:-1]) / 2
    return tuple(torch.searchsorted(s, middles).clamp(max=len(s) - 1) for s in sums)


def draw(seed):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    dtype, exact = rng.choice([torch.float32, torch.float64]), rng.random() < 0.25
    if rng.random() < 0.6:
        case = ordinary(rng, dtype)
    else:
        kinds = [masks, blocks, high_power, far_points, huge_slice]
        axes = rng.choice([2, 2, 3, 4])
        case = rng.choice(kinds)(rng, dtype, [rng.randint(2, {2: 25, 3: 9, 4: 5}[axes]) for _ in range(axes)])
    if seed >= TRAINING_SEEDS and not exact and case.attached is not None:
        flatten_or_loosen(rng, case)
    if exact:
        case.eps, case.promised = 0.0, case.promised or case.kind != "forbidden"
    elif case.kind in ("dense", "forbidden", "factored", "points", "grid") and rng.random() < 0.3:
        unbalance(rng, case)
    return case


def flatten_or_loosen(rng, case):
    """An eps of up to 1e6 times the cost's range, a loose tol, or both."""
    finite, choice = case.tensor[case.tensor.isfinite()], rng.choice(["flat", "loose", "both"])
    if choice != "loose" and len(finite) and finite.max() > finite.min():
        case.eps = float(finite.max() - finite.min()) * 10 ** rng.uniform(-1, 6)
    if choice != "flat":
        case.tol = loose_tol(rng)


def unbalance(rng, case):
    """Prices from 1e-3 to 1e6 times eps, some constraints and free axes, masses from 1e-6 to 1e6, and empty ones."""
    case.rho = [rng.choice([case.eps * 10 ** rng.uniform(-3, 6)] * 4 + [0, math.inf]) for _ in case.marginals]
    reach = min(6, 20 / len(case.rho))  # The product of the masses must fit float32.
    common, may_be_empty = 10 ** rng.uniform(-reach, reach), math.inf not in case.rho
    masses = [
        common if rho == math.inf else 10 ** rng.uniform(-reach, reach) * (rng.random() > 0.05 * may_be_empty)
        for rho in case.rho
    ]
    case.marginals = [(mass * p.detach()).requires_grad_() for mass, p in zip(masses, case.marginals)]
    # Costs far below 0 make a plan that is not constrained overflow, which is reported.
    case.promised &= math.inf in case.rho or bool(case.tensor.min() > -5 * (case.eps + sum(case.rho)))


def huge(rng, dtype):
    """From 1e6 to the dtype's largest."""
    largest = torch.finfo(dtype).max
    return rng.choice([10 ** rng.uniform(6, 14), 10 ** rng.uniform(6, math.log10(largest) - 1e-3), largest])


def extreme(rng, kind, tensor, marginals, size, *, promised=False):
    """A dense problem with an eps that suits costs of this size."""
    leaves, eps = [tensor.requires_grad_()], size * 10 ** rng.uniform(-3, 0)
    return Draw(
        kind, tensor, tensor.detach().double(), leaves, [p.requires_grad_() for p in marginals], eps, promised, size
    )


def masks(rng, dtype, sizes):
    """Big numbers on few or most entries, which a plan usually can avoid."""
    marginals = [histograms(rng, (n,), dtype) for n in sizes]
    masked = torch.rand(sizes) < rng.choice([0.05, 0.5, 0.95])
    masked[staircase(marginals)] &= rng.random() < 0.2
    return extreme(rng, "masks", torch.rand(sizes, dtype=dtype).masked_fill(masked, huge(rng, dtype)), marginals, 1)


def blocks(rng, dtype, sizes):
    """Masks between two blocks, whose weights agree only up to their rounding."""
    share, firsts = rng.uniform(0.1, 0.9), [torch.randperm(n) < rng.randint(1, n - 1) for n in sizes]
    marginals = []
    for first in firsts:
        weights = oracle.histogram(len(first))
        marginals.append(
            torch.where(first, share / weights[first].sum(), (1 - share) / weights[~first].sum()) * weights
        )
    inside = oracle.outer(firsts) | oracle.outer([~first for first in firsts])
    tensor = torch.rand(sizes, dtype=dtype).masked_fill(~inside, huge(rng, dtype))
    return extreme(rng, "blocks", tensor, [p.to(dtype) for p in marginals], 1)


def huge_slice(rng, dtype, sizes):
    tensor, axis = torch.rand(sizes, dtype=dtype), rng.randrange(len(sizes))
    tensor.select(axis, rng.randrange(sizes[axis])).add_(rng.choice([1, 1, -1]) * huge(rng, dtype))
    return extreme(rng, "huge slice", tensor, [histograms(rng, (n,), dtype) for n in sizes], 1, promised=True)


def high_power(rng, dtype, sizes):
    tensor = oracle.outer([torch.rand(n, dtype=torch.float64) - 0.5 for n in sizes], torch.add).abs()
    tensor = (rng.choice([1, 8]) * tensor) ** rng.uniform(6, 25)
    marginals = [histograms(rng, (n,), dtype) for n in sizes]
    return extreme(rng, "high power", tensor.to(dtype), marginals, float(tensor.median()))


def far_points(rng, dtype, sizes):
    """Clouds padded anywhere with far points that have no mass. The tensor comes from plain differences."""
    dim, power = rng.choice([1, 2, 12]), rng.choice([1, 2, 3])
    far = (huge(rng, dtype) ** 0.9) ** (1 / max(power, 2))  # The potentials out there must fit the dtype.
    clouds, marginals = [], []
    for n in sizes:
        padded = torch.randperm(n) < rng.randrange(n)
        clouds.append(torch.rand(n, dim, dtype=dtype).masked_fill(padded[:, None], rng.choice([-far, far])))
        marginals.append(oracle.histogram(n, empty=padded.nonzero()[:, 0].tolist(), dtype=dtype).requires_grad_())
    terms = []
    for a, b in itertools.combinations(range(len(sizes)), 2):
        term = (clouds[a].double()[:, None] - clouds[b].double()).norm(dim=-1) ** power
        terms.append(term.reshape([n if axis in (a, b) else 1 for axis, n in enumerate(sizes)]))
    leaves, size = [cloud.requires_grad_() for cloud in clouds], len(terms) * dim ** (power / 2)
    cost, eps = tot.pairwise_cost(leaves, power=power), size * 10 ** rng.uniform(-3, 0)
    return Draw("far points", cost, reduce(torch.add, terms), leaves, marginals, eps, True, size)


def ordinary(rng, dtype):
    kind = rng.choice(["dense", "dense", "forbidden", "factored", "points", "grid", "sum", "max"])
    scale = 10 ** rng.choice([0, rng.uniform(-3, 3), rng.uniform(-15, 15)])
    shift = rng.choice([0, 0, rng.uniform(-100, 100)])
    batch = rng.choice([(), (), (3,)]) if kind != "forbidden" else ()
    axes = rng.choice([2, 2, 3, 3, 4, 5])
    sizes = [rng.randint(1, {2: 40, 3: 14, 4: 7, 5: 5}[axes]) for _ in range(axes)]
    feasible = True

    def leaf(shape):
        return (scale * (entries(rng, shape) + shift)).to(dtype).requires_grad_()

    if kind == "grid":
        shape = [rng.randint(1, 6) for _ in range(rng.randint(1, 3))]
        cost, leaves, sizes = tot.Grid(shape, rng.choice([1, 2]), scale**0.5), [], [math.prod(shape)] * 2
        tensor = cost.dense(dtype=torch.float64)
    elif kind == "factored":
        keys = [key for key in itertools.combinations(range(axes), 2) if key[1] == key[0] + 1 or rng.random() < 0.5]
        factors = {key: leaf([sizes[k] for k in key]) for key in keys}
        cost, leaves = tot.FactoredCost(factors), list(factors.values())
        tensor = tot.FactoredCost({key: factor.double() for key, factor in factors.items()}).dense()
    elif kind == "points":
        leaves = [(scale**0.5 * entries(rng, (n, 2))).to(dtype).requires_grad_() for n in sizes]
        options = rng.choice(["complete", "chain", "cycle", "star"]), rng.choice([1, 2])
        cost = tot.pairwise_cost(leaves, *options)
        tensor = tot.pairwise_cost([x.double() for x in leaves], *options).dense()
    elif kind in ("sum", "max"):
        sizes = [rng.randint(2, 7)] * 4
        cost = leaf(sizes[:2])
        leaves, tensor = [cost], oracle.set_tensor(cost.double(), 2, kind)
    else:
        cost = leaf([*rng.choice([(), batch]), *sizes])
        leaves, tensor = [cost], cost.double()
    marginals = [histograms(rng, (*batch, n), dtype) for n in sizes]
    if kind == "forbidden":
        banned = torch.rand(sizes) < rng.choice([0.1, 0.5, 0.9])
        feasible = rng.random() < 0.8 and all(p[p > 0].min() > 1e-12 for p in marginals)
        banned[staircase(marginals)] &= not feasible
        cost = cost.detach().masked_fill(banned, math.inf).requires_grad_()
        leaves, tensor = [cost], cost.double()
    finite = tensor.detach()[tensor.isfinite()]
    spread = float(finite.max() - finite.min()) if len(finite) else 0
    ratio = 10 ** rng.choice([rng.uniform(-5, 2), rng.uniform(-5, -3), rng.uniform(-8, 6)])
    marginals = [p.requires_grad_() for p in marginals]
    size, promised = float(finite.abs().max()) if len(finite) else 0, feasible and ratio >= PROMISED
    eps = ratio * (spread or scale)
    return Draw(kind, cost, tensor.detach(), leaves, marginals, eps, promised, size, attached=tensor)
