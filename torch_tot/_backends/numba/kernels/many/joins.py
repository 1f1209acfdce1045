"""The loops that join two messages into a third, in plain numbers or in logarithms. See `program.py`."""

import math
from typing import NamedTuple

from ...runtime.elementary import exp, log
from ...runtime.functions import compiled
from ...runtime.memory import Pointer, at
from ...runtime.simd import LANES, Lanes, doubles, largest, like, load, maximum, store, total
from ...solver.side import LOG_ZERO
from .program import INNER, LEFT_STEP, LENGTH, RIGHT_STEP, TERMS

# A million terms this far below the largest change no digit of a float64 sum.
_NEGLIGIBLE = -52.0


class Join(NamedTuple):
    """A message's `row` of the program, its `terms`, and where its inputs and its result start."""

    row: Pointer
    terms: Pointer
    left: Pointer
    right: Pointer
    out: Pointer


@compiled
def join_kept(join: Join, lines: Pointer, count: int) -> None:
    """Some lines whose own variable runs along the lanes."""
    length, terms = join.row[LENGTH], join.terms
    for line in range(count):
        out = at(join.out, lines[3 * line + 2])
        for term in range(join.row[TERMS]):
            left = at(join.left, lines[3 * line] + terms[2 * term])
            right = at(join.right, lines[3 * line + 1] + terms[2 * term + 1])
            for k in range(0, length, LANES):
                values = (load(left, k) if join.row[LEFT_STEP] else like(out, left[0])) * load(right, k)
                store(out, k, load(out, k) + values if term else values)


@compiled
def join_summed(join: Join, lines: Pointer, count: int) -> None:
    """Some lines of inner products, four at a time."""
    length, terms, left_step, right_step = join.row[LENGTH], join.terms, join.row[LEFT_STEP], join.row[RIGHT_STEP]
    for line in range(count):
        for first in range(0, length, 4):
            # Past the end of the line, its last entry is computed again.
            i1, i2, i3 = min(first + 1, length - 1), min(first + 2, length - 1), min(first + 3, length - 1)
            s0 = s1 = s2 = s3 = like(join.out, 0.0)
            for term in range(join.row[TERMS]):
                left = at(join.left, lines[3 * line] + terms[2 * term])
                right = at(join.right, lines[3 * line + 1] + terms[2 * term + 1])
                for k in range(0, join.row[INNER], LANES):
                    s0 += load(left, k + first * left_step) * load(right, k + first * right_step)
                    s1 += load(left, k + i1 * left_step) * load(right, k + i1 * right_step)
                    s2 += load(left, k + i2 * left_step) * load(right, k + i2 * right_step)
                    s3 += load(left, k + i3 * left_step) * load(right, k + i3 * right_step)
            out = at(join.out, lines[3 * line + 2])
            out[first], out[i1], out[i2], out[i3] = total(s0), total(s1), total(s2), total(s3)


@compiled
def join_kept_logs(join: Join, line: Pointer) -> None:
    """One line of `join_kept`, in logarithms."""
    terms, count, step = join.terms, join.row[TERMS], join.row[LEFT_STEP]
    for k in range(0, join.row[LENGTH], LANES):
        left, right = at(join.left, line[0] + k * step), at(join.right, line[1] + k)
        peaks, sums = doubles(LOG_ZERO), doubles(0.0)
        for term in range(count):
            peaks = maximum(_term_logs(left, right, at(terms, 2 * term), step), peaks)
        for term in range(count if count > 1 else 0):
            sums = _add_exp(sums, _term_logs(left, right, at(terms, 2 * term), step) - peaks)
        store(join.out, line[2] + k, peaks + log(maximum(sums, 1.0)) if count > 1 else peaks)


@compiled
def _term_logs(left: Pointer, right: Pointer, term: Pointer, left_step: int) -> Lanes:
    return (load(left, term[0]) if left_step else doubles(left[term[0]])) + load(right, term[1])


@compiled
def _add_exp(sums: Lanes, exponents: Lanes) -> Lanes:
    """At the small eps that calls for logarithms, nearly all terms are negligible."""
    return sums + exp(exponents) if largest(exponents) > _NEGLIGIBLE else sums


@compiled
def join_summed_logs(join: Join, line: Pointer) -> None:
    """One line of `join_summed`, in logarithms."""
    terms, count, inner = join.terms, join.row[TERMS], join.row[INNER]
    for own in range(join.row[LENGTH]):
        left = at(join.left, line[0] + own * join.row[LEFT_STEP])
        right = at(join.right, line[1] + own * join.row[RIGHT_STEP])
        peaks, sums = doubles(LOG_ZERO), doubles(0.0)
        for term in range(count):
            for k in range(0, inner, LANES):
                peaks = maximum(load(left, terms[2 * term] + k) + load(right, terms[2 * term + 1] + k), peaks)
        peak = largest(peaks)
        for term in range(count):
            for k in range(0, inner, LANES):
                sums = _add_exp(sums, load(left, terms[2 * term] + k) + load(right, terms[2 * term + 1] + k) - peak)
        join.out[line[2] + own] = peak + math.log(max(total(sums), 1.0))
