"""Sums along one line of a grid: `out[i] = Σ_k line[k]·kernel[i − k]`, all in wide numbers.

Where the cost is convex in the offset, the terms that count move only forward as `i` does. So a few outputs, found by
halving, bound the terms of all others. Where it is linear, the sums are running sums.
"""

from typing import NamedTuple

from ...runtime.elementary import power_of_two
from ...runtime.functions import compiled
from ...runtime.memory import Pointer, at
from ...runtime.simd import LANES, lane_numbers, largest, like, load, maximum, minimum, smallest, where_positive
from .scaled_float import ScaledFloat, store_sums

# Outputs that share their terms.
BLOCK = 2 * LANES
# Sums start here, so that one without terms is still positive.
_TINY = 1e-18


class Line(NamedTuple):
    """What is summed. `cells` runs on around a periodic axis for `margin` cells at each end, and then has zeros.

    Attributes:
        kernel: Indexed by the offset, which may be negative.
        zero: The power of the number zero.
    """

    cells: ScaledFloat
    kernel: ScaledFloat
    length: int
    margin: int
    zero: float


class Windows(NamedTuple):
    """For the first output of each block, the `firsts` and `lasts` of the cells whose terms count."""

    firsts: Pointer
    lasts: Pointer


@compiled
def find_windows(line: Line, start: int, blocks: int, depth: float, windows: Windows) -> None:
    """Places 1 to `blocks + 1` get the terms within `2**-depth` of the largest, for the outputs from `start` on."""
    beyond, step = blocks + 2, 1
    windows.firsts[0], windows.lasts[beyond] = -line.margin, line.length + line.margin - 1
    while 2 * step < beyond:
        step *= 2
    while step:
        for place in range(step, beyond, 2 * step):
            output = min(start + (place - 1) * BLOCK, line.length - 1)
            first, last = windows.firsts[place - step], windows.lasts[min(place + step, beyond)]
            powers, mirrored = line.cells.powers, at(line.kernel.powers, -output)
            peaks = like(powers, line.zero)
            for k in range(first, last + 1, LANES):
                peaks = maximum(load(powers, k) + load(mirrored, k), peaks)
            least = max(largest(peaks) - depth, line.zero / 2)
            cells, lowest, highest = lane_numbers(powers) + first, like(powers, last + 1), like(powers, first - 1)
            for k in range(first, last + 1, LANES):
                lacking = least - (load(powers, k) + load(mirrored, k))
                lowest = minimum(where_positive(lacking, last + 1, cells), lowest)
                highest = where_positive(lacking, highest, cells)
                cells += LANES
            windows.firsts[place], windows.lasts[place] = int(smallest(lowest)), min(int(largest(highest)), last)
        step //= 2


@compiled
def sum_block(line: Line, start: int, first: int, last: int, out: ScaledFloat) -> None:
    """The block of outputs from `start` on, over the cells `first` to `last`."""
    values, powers = at(line.kernel.values, start), at(line.kernel.powers, start)
    near_peaks = far_peaks = like(powers, line.zero)
    for k in range(first, last + 1):
        near_peaks = maximum(load(powers, -k) + line.cells.powers[k], near_peaks)
        far_peaks = maximum(load(powers, LANES - k) + line.cells.powers[k], far_peaks)
    near = far = like(values, _TINY)
    for k in range(first, last + 1):
        value, power = line.cells.values[k], line.cells.powers[k]
        near += power_of_two(load(powers, -k) + power - near_peaks) * load(values, -k) * value
        far += power_of_two(load(powers, LANES - k) + power - far_peaks) * load(values, LANES - k) * value
    store_sums(out, start, line.length - start, near, near_peaks)
    store_sums(out, start + LANES, line.length - start - LANES, far, far_peaks)


@compiled
def sum_running(line: Line, before: ScaledFloat, after: ScaledFloat, out: ScaledFloat) -> None:
    """All outputs, given the kernel `ratio**offset` without its absolute value. `before` and `after` are scratch."""
    _accumulate(line, before, after)
    for i in range(0, line.length, LANES):
        ratios, rises = load(line.kernel.values, i), load(line.kernel.powers, i)
        peaks = maximum(load(before.powers, i) + rises, load(after.powers, i + 1) - rises)
        behind = load(before.values, i) * power_of_two(load(before.powers, i) + rises - peaks)
        ahead = load(after.values, i + 1) * power_of_two(load(after.powers, i + 1) - rises - peaks)
        if line.margin:
            # Cells past half the circle are nearer the other way, so what is taken away is less than what remains.
            back, on = i - line.length // 2 - 1, i + (line.length + 1) // 2
            behind -= load(before.values, back) * power_of_two(load(before.powers, back) + rises - peaks)
            ahead -= load(after.values, on) * power_of_two(load(after.powers, on) - rises - peaks)
        store_sums(out, i, line.length - i, maximum(behind * ratios + ahead / ratios, _TINY), peaks)


@compiled
def _accumulate(line: Line, before: ScaledFloat, after: ScaledFloat) -> None:
    """`before[i] = Σ_{k <= i} cells[k]·ratio**-k` and `after[i] = Σ_{k >= i} cells[k]·ratio**k`, added in float64."""
    cells, kernel = line.cells, line.kernel
    behind = ahead = 0.0
    behind_power = ahead_power = line.zero
    for k in range(-line.margin - 1, line.length + line.margin + 1):
        power = cells.powers[k] + kernel.powers[-k]
        peak = max(behind_power, power)
        behind *= power_of_two(behind_power - peak)
        behind += cells.values[k] * kernel.values[-k] * power_of_two(power - peak)
        before.values[k], before.powers[k], behind_power = behind, peak, peak

        mirror = line.length - 1 - k
        power = cells.powers[mirror] + kernel.powers[mirror]
        peak = max(ahead_power, power)
        ahead *= power_of_two(ahead_power - peak)
        ahead += cells.values[mirror] * kernel.values[mirror] * power_of_two(power - peak)
        after.values[mirror], after.powers[mirror], ahead_power = ahead, peak, peak
