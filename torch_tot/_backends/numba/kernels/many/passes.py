"""The passes over a stored tensor, seen as a matrix whose rows are `width` apart. Each takes a range of its columns."""

from ...runtime.functions import compiled
from ...runtime.memory import Pointer, at
from ...runtime.simd import LANES, like, load, store, total

# So many columns of a vector stay in the fastest cache, and a float32 sum over them keeps its digits.
_TILE = 2048


@compiled
def add_row_sums(matrix: Pointer, rows: int, width: int, vector: Pointer, start: int, stop: int, sums: Pointer) -> None:
    """`sums += matrix·vector`, in float64 from tile to tile. `sums` has room for whole lanes."""
    for first in range(start, stop, _TILE):
        for row in range(0, rows, 4):
            r0, r1 = at(matrix, row * width), at(matrix, min(row + 1, rows - 1) * width)
            r2, r3 = at(matrix, min(row + 2, rows - 1) * width), at(matrix, min(row + 3, rows - 1) * width)
            s0 = s1 = s2 = s3 = like(matrix, 0.0)
            for k in range(first, min(first + _TILE, stop), LANES):
                values = load(vector, k)
                s0 += values * load(r0, k)
                s1 += values * load(r1, k)
                s2 += values * load(r2, k)
                s3 += values * load(r3, k)
            sums[row] += total(s0)
            sums[row + 1] += total(s1)
            sums[row + 2] += total(s2)
            sums[row + 3] += total(s3)


@compiled
def fold_rows(
    matrix: Pointer, live: Pointer, rows: int, width: int, ratios: Pointer, start: int, stop: int, out: Pointer
) -> None:
    """`out = ratios·matrix`, over the `rows` rows that `live` lists."""
    whole = rows - rows % 4
    # Backwards, so that it begins with what the pass before it has left in the caches.
    for last in range(stop, start, -_TILE):
        first = max(last - _TILE, start)
        for k in range(first, last, LANES):
            store(out, k, 0.0)
        for row in range(0, whole, 4):
            i0, i1, i2, i3 = live[row], live[row + 1], live[row + 2], live[row + 3]
            r0, r1, r2, r3 = (
                at(matrix, i0 * width),
                at(matrix, i1 * width),
                at(matrix, i2 * width),
                at(matrix, i3 * width),
            )
            u0, u1, u2, u3 = like(out, ratios[i0]), like(out, ratios[i1]), like(out, ratios[i2]), like(out, ratios[i3])
            for k in range(first, last, LANES):
                store(out, k, load(out, k) + u0 * load(r0, k) + u1 * load(r1, k) + u2 * load(r2, k) + u3 * load(r3, k))
        for row in range(whole, rows):
            r0, u0 = at(matrix, live[row] * width), like(out, ratios[live[row]])
            for k in range(first, last, LANES):
                store(out, k, load(out, k) + u0 * load(r0, k))


@compiled
def write_outer(ratios: Pointer, rows: int, width: int, vector: Pointer, start: int, stop: int, out: Pointer) -> None:
    """`out = ratios ⊗ vector`."""
    for row in range(rows):
        ratio = like(out, ratios[row])
        for k in range(start, stop, LANES):
            store(out, row * width + k, ratio * load(vector, k))
