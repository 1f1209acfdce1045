"""Transport between embeddings: clouds in many dimensions, a table of documents, and several views of a batch."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import torch_tot as tot
from experiments.benchmarks import compare, timing
from experiments.benchmarks.cloud_pairs import CloudPairs
from experiments.benchmarks.peers import eager
from experiments.benchmarks.problems import TOL
from experiments.benchmarks.race import Answer, Candidate, Entry, race
from experiments.benchmarks.tables import Row, Table, megabytes, times

EPS, LARGE_EPS, VIEWS_EPS = 0.05, 0.1, 0.2
LARGE, LARGE_DIM, MEMORY_LIMIT = 30_000, 50, 1.5e9  # The memory is the whole process's, torch included.
DOCUMENTS, FEWEST_TOKENS, MOST_TOKENS, TOKEN_DIM = 100, 16, 128, 384
VIEW_DIM = 256
LEAST_ERROR = 1e-5  # A rival in float32 cannot be sure to get under this.


def embeddings(peers: bool) -> Table:
    """Clouds in 50 to 3,072 dimensions, a word mover's table, and three or four views."""
    rows = []
    for shape in ((1, 256, 3072), (32, 196, 768), (1, 1024, 128)):
        rows += [_beside_its_matrix(shape), _beside_eager(shape, 1.1, peers)]
    rows += [_beside_eager((1, 5000, 512), 1.3, peers), _large(peers), _word_movers(peers)]
    rows += [_views(count, size, peers) for count, size in ((3, 64), (3, 256), (3, 1024), (4, 128), (4, 256))]
    note = (
        f"Value and gradient in all points, in float32, between random unit vectors. `eps` is {EPS}, but {LARGE_EPS} "
        f"on {LARGE:,} points and {VIEWS_EPS} between views. The eager solvers are in `peers/eager.py`. Memory is the "
        "peak of a fresh process. The largest clouds are timed once. The targets are judged with both sides within "
        f"`tol` {TOL:g}. torch_tot goes on until its potentials serve as gradients, so a second speed-up holds the "
        f"rival to the error that torch_tot reached, or to {LEAST_ERROR:g} if that is larger."
    )
    return Table("Embeddings", note, rows)


def _unit_vectors(*shape: int) -> Tensor:
    return torch.nn.functional.normalize(torch.randn(shape, generator=torch.Generator().manual_seed(0)), dim=-1)


def _pairs(shape: tuple[int, int, int], eps: float) -> CloudPairs:
    x, y = _unit_vectors(2, *shape)
    return CloudPairs(x, y, eps)


def _name(shape: tuple[int, int, int]) -> str:
    batch, size, dim = shape
    return f"{f'{batch} pairs of ' if batch > 1 else ''}{size:,} x {dim:,}-D"


def _entry(solve: Callable[[], "eager.Solved | _Solved"], error: Callable[..., float]) -> Entry:
    return Entry(solve, lambda found: Answer(found.value, list(found.gradients), error(*found.potentials)))


class _Solved:
    """torch_tot's answer with the fields of an eager solver's. Its potentials are read after the timing."""

    def __init__(self, cost: Any, clouds: Sequence[Tensor], eps: float, tol: float = TOL) -> None:
        self._solution = tot.solve(cost, [None] * len(clouds), eps=eps, tol=tol)
        self.gradients = torch.autograd.grad(self._solution.value.sum(), clouds)
        self.value = self._solution.value.detach()

    @property
    def potentials(self) -> Sequence[Tensor]:
        return self._solution.potentials


def _on_points(pairs: CloudPairs) -> Entry:
    ends = pairs.leaves()
    return _entry(lambda: _Solved(tot.Points(*ends), ends, pairs.eps), pairs.error)


def _beside(name: str, ours: Entry, rivals: list[Candidate], target: float, *, once: bool = False) -> Row:
    row = compare.compare(name, ours, rivals, target, once=once)
    outcomes = race(rivals, max(row.data["error"], LEAST_ERROR))
    if not outcomes or outcomes[0].answer is None:
        return row
    speedup = outcomes[0].seconds / row.data["seconds"]
    return replace(row, cells=row.cells | {"At our error": times(speedup)}, data=row.data | {"at_our_error": speedup})


def _beside_its_matrix(shape: tuple[int, int, int]) -> Row:
    pairs = _pairs(shape, EPS)
    ends = pairs.leaves()

    def on_the_matrix(tol: float) -> Entry:
        return _entry(lambda: _Solved(eager.squared_distances(*ends), ends, pairs.eps, tol), pairs.error)

    rival = Candidate("torch_tot on the user's matrix", on_the_matrix)
    return compare.compare(f"{_name(shape)}, beside the matrix", _on_points(pairs), [rival], 1)


def _eager(name: str, solve: Callable[[float], eager.Solved], error: Callable[..., float]) -> Candidate:
    return Candidate(name, lambda threshold: _entry(functools.partial(solve, threshold), error))


def _beside_eager(shape: tuple[int, int, int], target: float, peers: bool) -> Row:
    pairs = _pairs(shape, EPS)
    x, y = pairs.leaves()
    rival = _eager("eager Sinkhorn", functools.partial(eager.on_a_matrix, x, y, EPS), pairs.error)
    return _beside(_name(shape), _on_points(pairs), [rival] if peers else [], target)


def _large_pair(size: int) -> CloudPairs:
    return _pairs((1, size, LARGE_DIM), LARGE_EPS)


def _peak(size: int) -> int:
    _on_points(_large_pair(size)).call()
    return timing.peak_bytes()


def _large(peers: bool, size: int = LARGE) -> Row:
    pairs = _large_pair(size)
    rival = _eager("tiled eager Sinkhorn", functools.partial(eager.by_tiles, pairs.x, pairs.y, pairs.eps), pairs.error)
    row = _beside(_name((1, size, LARGE_DIM)), _on_points(pairs), [rival] if peers else [], 3, once=True)
    peak = timing.in_fresh_process(_peak, size)
    return replace(
        row,
        cells=row.cells | {"Peak memory": megabytes(peak)},
        target=", ".join(filter(None, [row.target, f"≤ {megabytes(MEMORY_LIMIT)}"])),
        met=row.met if peak <= MEMORY_LIMIT else False,
        data=row.data | {"peak_bytes": peak},
    )


def _word_movers(peers: bool, count: int = DOCUMENTS) -> Row:
    generator = torch.Generator().manual_seed(0)
    lengths = torch.randint(FEWEST_TOKENS, MOST_TOKENS + 1, (count,), generator=generator)
    weights = (torch.arange(MOST_TOKENS) < lengths[:, None]) / lengths[:, None]
    tokens = (
        torch.randn(count, MOST_TOKENS, TOKEN_DIM, generator=generator) * (weights > 0)[..., None]
    ).requires_grad_()

    def table() -> tuple[Tensor, Tensor]:
        cost = tot.Points(tokens[:, None], tokens, metric="cosine")
        distances = tot.distance(weights[:, None], weights, cost, eps=0)
        return distances.detach(), torch.autograd.grad(distances.sum(), tokens)[0]

    def inspect(found: tuple[Tensor, Tensor]) -> Answer:
        # Both solvers are exact. The diagonal is 0 but for rounding, so it has no relative gap.
        return Answer(found[0][~torch.eye(count, dtype=torch.bool)], [found[1]], 0.0)

    rivals = []
    if peers:
        from experiments.benchmarks.peers import point_clouds

        rival = Entry(functools.partial(point_clouds.word_movers_table, tokens, lengths.tolist()), inspect)
        rivals = [Candidate("matrices and POT's network simplex", lambda _: rival)]
    name = f"{count} x {count} documents of up to {MOST_TOKENS} tokens in {TOKEN_DIM}-D, cosine, eps 0"
    return compare.compare(name, Entry(table, inspect), rivals, 1.5)


def _views(count: int, size: int, peers: bool) -> Row:
    views = [view.requires_grad_() for view in _unit_vectors(count, 1, size, VIEW_DIM)]
    error = functools.partial(eager.error_of_views, views, VIEWS_EPS)
    ours = _entry(lambda: _Solved(tot.pairwise_cost(views), views, VIEWS_EPS), error)
    rival = _eager("Sinkhorn by matrix products", functools.partial(eager.on_views, views, VIEWS_EPS), error)
    return _beside(f"{count} views of {size:,} in {VIEW_DIM}-D", ours, [rival] if peers else [], 1.2)
