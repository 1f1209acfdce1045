"""`Solution`: the result of `solve`."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._base.limits import check_limit
from .._base.opaque import uncompiled
from .._base.tensors import Shape, in_dtype, unpack
from .._gradients.outputs import Outputs
from .._problem.centering import paid_for
from .fingerprint import Fingerprint, fingerprints_of


@dataclass(frozen=True)
class Source:
    """What a solution's outputs are computed from. `offset` and `shifts` are those of the survey."""

    outputs: Outputs
    offset: Tensor
    batch: Shape
    dtype: torch.dtype
    shifts: Tensor | None = None
    fingerprints: Sequence[Fingerprint] = ()

    def __post_init__(self) -> None:
        if not self.fingerprints:
            object.__setattr__(self, "fingerprints", fingerprints_of(self.outputs.problem.cost))

    def __reduce__(self) -> tuple:
        # Copies of tensors start their counters afresh.
        return Source, (self.current(), self.offset, self.batch, self.dtype, self.shifts)

    def current(self) -> Outputs:
        """The outputs, if the cost is still the one that was solved."""
        if not all(fingerprint.holds() for fingerprint in self.fingerprints):
            raise RuntimeError(
                "The cost was modified in place after it was solved, and this output is computed on request. "
                "Read it before changing the cost, pass cost.clone(), or solve again."
            )
        return self.outputs

    def shaped(self, flat: Tensor) -> Tensor:
        """A result with the user's batch axes and dtype."""
        return in_dtype(flat, self.dtype).reshape((*self.batch, *flat.shape[1:]))


@dataclass(frozen=True, eq=False)
class Solution:
    """A batch of solved transport problems, with plan `U`.

    All outputs but `value` and the status are computed each time they are read, under the grad mode of that moment.

    Attributes:
        value: `⟨C,U⟩ + eps·KL(U ‖ p_1⊗…⊗p_d)`, the loss to train with. It can be differentiated twice.
        converged: Whether `error` is within `tol`, per problem.
        error: `Σ_k ‖marginal_k(U) − p_k‖₁`, per problem.
        iterations: The iterations that each problem took.
        backend: What found the potentials: ``"compiled"``, ``"torch"`` or ``"scipy"``.
    """

    value: Tensor
    converged: Tensor
    error: Tensor
    iterations: Tensor
    _source: Source = field(repr=False)
    _flat_value: Tensor | None = field(repr=False)
    backend: str = "torch"

    @property
    @uncompiled
    def entropic_value(self) -> Tensor:
        """The paper's objective `⟨C,U⟩ − eps·H(U)`. The entropy's infinite slope at an empty bin counts as 0."""
        outputs = self._source.outputs
        value = outputs.value() if self._flat_value is None else self._flat_value
        return self._source.shaped(value + outputs.entropic_excess())

    @property
    @uncompiled
    def transport_cost(self) -> Tensor:
        """`⟨C,U⟩`."""
        source = self._source
        paid = source.current().transport_cost() + source.offset
        if source.shifts is not None:
            paid = paid + paid_for(source.shifts, source.outputs.problem.weights)
        return source.shaped(paid)

    @property
    @uncompiled
    def potentials(self) -> tuple[Tensor, ...]:
        """`f_k` `(*batch, n_k)` with `U = (⊗p)·exp((⊕f − C)/eps)`, and the same mean on all constrained axes."""
        outputs = self._source.current()
        potentials = outputs.potentials()
        if self._source.shifts is not None:
            potentials = potentials + self._source.shifts
        centred = outputs.gauged(potentials, self._source.offset).masked_fill(outputs.unreachable_bins(), 0)
        return tuple(map(self._source.shaped, unpack(centred, outputs.problem.cost.sizes)))

    def plan(self) -> Tensor:
        """The plan `(*batch, n_1, ..., n_d)`. Refuses past `tot.limits.dense_entries`."""
        return self.marginal(*range(len(self._source.outputs.problem.cost.sizes)))

    def log_plan(self) -> Tensor:
        """The logarithm of `plan()`, finite where that underflows. It is `-inf` at forbidden tuples and empty bins."""
        return self.log_marginal(*range(len(self._source.outputs.problem.cost.sizes)))

    @uncompiled
    def marginal(self, *axes: int) -> Tensor:
        """The plan summed over all other axes, `(*batch, n_a, n_b, ...)` in the order asked, without building it."""
        return self._source.shaped(self._reduced(self._source.current().marginal, axes))

    @uncompiled
    def log_marginal(self, *axes: int) -> Tensor:
        """The logarithm of `marginal(*axes)`, computed in the log domain like `log_plan()`."""
        logs = self._reduced(self._source.current().log_marginal, axes)
        lowest = torch.finfo(self._source.dtype).min
        if lowest > torch.finfo(logs.dtype).min:
            logs = torch.where(logs.isneginf(), logs, logs.clamp(min=lowest))
        return self._source.shaped(logs)

    def _reduced(self, reduce: Callable[[tuple[int, ...]], Tensor], axes: tuple[int, ...]) -> Tensor:
        """A reduction that takes its axes in increasing order, on the axes that the user asked for."""
        sizes = self._source.outputs.problem.cost.sizes
        asked = _read_axes(axes, len(sizes))
        check_limit(
            "dense_entries",
            math.prod((*self._source.batch, *(sizes[axis] for axis in asked))),
            f"This {'plan' if len(asked) == len(sizes) else 'marginal'} would have {{}} entries",
            "Ask for a few axes with marginal(a, b)",
        )
        ordered = tuple(sorted(asked))
        return reduce(ordered).permute(0, *(1 + ordered.index(axis) for axis in asked))


def _read_axes(axes: tuple[int, ...], count: int) -> list[int]:
    try:
        asked = [operator.index(axis) for axis in axes]
    except TypeError:
        raise TypeError(f"axes must be integers, as in marginal(0, 2), not {axes!r}.") from None
    if not asked or any(not -count <= axis < count for axis in asked) or len({a % count for a in asked}) < len(asked):
        raise ValueError(f"axes is {axes}; expected one or more distinct axes from 0 to {count - 1}.")
    return [axis % count for axis in asked]
