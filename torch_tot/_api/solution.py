"""`Solution`: the result of `solve`."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .._base.aliases import ArrayLike
from .._base.summary import one_line
from .._ops.call import written
from .._ops.conditional import CONDITIONAL
from .._ops.solve import READOUT, backend_name
from .reading import as_columns, read_values, uniform_numbers

# A `repr` gives the bins of so many axes one by one.
_LISTED_AXES = 6


class Source(Protocol):
    """What a solution's outputs are computed from."""

    @property
    def sizes(self) -> Sequence[int]:
        """The bins of each marginal."""

    def backend(self) -> str:
        """The name of what found the potentials."""

    def read(self, output: str, axes: tuple[int, ...] = ()) -> Tensor:
        """An output, on these axes in increasing order."""

    def conditional(self, output: str, axes: tuple[int, ...], given: Tensor | None = None) -> Tensor:
        """An output of the operator `conditional`, which is `given` values or uniform numbers."""


@dataclass(frozen=True)
class State:
    """The `call` and `operands` of the operator `solve`, and its results of these names. A pickle holds just this."""

    call: str
    operands: list[Tensor]
    sizes: Sequence[int]
    backend_code: Tensor
    fingerprint: Tensor
    state: Tensor

    def backend(self) -> str:
        return backend_name(self.backend_code)

    def read(self, output: str, axes: tuple[int, ...] = ()) -> Tensor:
        asked = written({"ranks": {"fingerprint": 0, "state": 1}, "output": output, "axes": axes})
        return READOUT([*self.operands, self.fingerprint, self.state], self.call + "; " + asked)[0]

    def conditional(self, output: str, axes: tuple[int, ...], given: Tensor | None = None) -> Tensor:
        ranks, tensors = {"fingerprint": 0, "state": 1}, [*self.operands, self.fingerprint, self.state]
        if output in ("argmax", "sample"):
            tensors = [tensor.detach() for tensor in tensors]
        if given is not None:
            ranks, tensors = {**ranks, "given": 2}, [*tensors, given]
        return CONDITIONAL(tensors, self.call + "; " + written({"ranks": ranks, "output": output, "axes": axes}))[0]


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A batch of solved transport problems, with plan `U`.

    All outputs but `value` and the status are computed each time they are read, under the grad mode of that moment.

    Attributes:
        value: `⟨C,U⟩ + eps·KL(U ‖ p_1⊗…⊗p_d)`, the loss to train with. It can be differentiated twice.
        converged: Whether `error` is within `tol`, per problem.
        error: `Σ_k ‖marginal_k(U) − p_k‖₁`, per problem.
        iterations: The iterations that each problem took.
    """

    value: Tensor
    converged: Tensor
    error: Tensor
    iterations: Tensor
    _source: Source

    def __repr__(self) -> str:
        sizes = self._source.sizes
        bins = (
            " x ".join(map(str, sizes))
            if len(sizes) <= _LISTED_AXES
            else f"{len(sizes)} marginals of up to {max(sizes)}"
        )
        numbers = {"value": self.value, "error": self.error, "iterations": self.iterations}
        return one_line("Solution", f"{bins} bins", numbers, self.converged)

    @property
    def backend(self) -> str:
        """What found the potentials: ``"compiled"``, ``"torch"`` or ``"scipy"``."""
        return self._source.backend()

    @property
    def entropic_value(self) -> Tensor:
        """The paper's objective `⟨C,U⟩ − eps·H(U)`. The entropy's infinite slope at an empty bin counts as 0."""
        return self._source.read("entropic_value")

    @property
    def transport_cost(self) -> Tensor:
        """`⟨C,U⟩`."""
        return self._source.read("transport_cost")

    @property
    def potentials(self) -> tuple[Tensor, ...]:
        """`f_k` `(*batch, n_k)` with `U = (⊗p)·exp((⊕f − C)/eps)`, and the same mean on all constrained axes."""
        packed = self._source.read("potentials")
        return tuple([packed[..., axis, :size] for axis, size in enumerate(self._source.sizes)])

    def plan(self) -> Tensor:
        """The plan `(*batch, n_1, ..., n_d)`. Refuses past `tot.limits.dense_entries`."""
        return self._source.read("marginal", tuple(range(len(self._source.sizes))))

    def log_plan(self) -> Tensor:
        """The logarithm of `plan()`, finite where that underflows. It is `-inf` at forbidden tuples and empty bins."""
        return self._source.read("log_marginal", tuple(range(len(self._source.sizes))))

    def marginal(self, *axes: int) -> Tensor:
        """The plan summed over all other axes, `(*batch, n_a, n_b, ...)` in the order asked, without building it."""
        return self._on_axes("marginal", axes)

    def log_marginal(self, *axes: int) -> Tensor:
        """The logarithm of `marginal(*axes)`, computed in the log domain like `log_plan()`."""
        return self._on_axes("log_marginal", axes)

    def apply(self, values: ArrayLike, a: int = 0, b: int = 1, *, average: bool = False) -> Tensor:
        """`marginal(a, b) @ values`, without building the marginal. At `eps=0` the plan counts as a constant.

        Args:
            values: `(*batch, n_b, k)`, which gives `(*batch, n_a, k)`, or `(n_b,)`, which gives `(*batch, n_a)`.
            a: The axis that the result lies on.
            b: The axis that the values lie on.
            average: Divide each row by its mass, however small. An empty bin gets 0. With the points of `b` as
                `values`, this is the barycentric map.

        Example:
            >>> import torch, torch_tot as tot
            >>> x, y = torch.tensor([[0.0], [1.0]]), torch.tensor([[3.0], [2.0]])
            >>> tot.solve(tot.Points(x, y), [None, None], eps=0.05).apply(y, average=True).round(decimals=3)
            tensor([[2.],
                    [3.]])
        """
        source, (a, b) = self._source, _read_axes((a, b), len(self._source.sizes))
        given, output = read_values(values, b, source.sizes[b], self.value), "average" if average else "apply"
        if given.ndim == 1:
            return source.conditional(output, (a, b), given[:, None])[..., 0]
        return as_columns(lambda columns: source.conditional(output, (a, b), columns), given, self.value.shape)

    def argmax(self, a: int = 0, b: int = 1) -> Tensor:
        """`marginal(a, b).argmax(-1)`, also where that underflows, and without building it. An empty bin gets -1."""
        return self._source.conditional("argmax", tuple(_read_axes((a, b), len(self._source.sizes))))

    def sample(self, count: int, *, generator: torch.Generator | None = None) -> Tensor:
        """`(*batch, count, d)`: the bins of independent tuples, each drawn with its share of the plan's mass."""
        uniforms = uniform_numbers(count, len(self._source.sizes), generator, self.value)
        return self._source.conditional("sample", (), uniforms)

    def _on_axes(self, output: str, axes: tuple[int, ...]) -> Tensor:
        asked = _read_axes(axes, len(self._source.sizes))
        ordered = sorted(asked)
        found = self._source.read(output, tuple(ordered))
        if asked == ordered:
            return found
        start = found.ndim - len(asked)
        return found.permute(*range(start), *[start + ordered.index(axis) for axis in asked])


def _read_axes(axes: tuple[int, ...], count: int) -> list[int]:
    try:
        asked = [operator.index(axis) for axis in axes]
    except TypeError:
        raise TypeError(f"axes must be integers, as in marginal(0, 2), not {axes!r}.") from None
    if not asked or any(not -count <= axis < count for axis in asked) or len({a % count for a in asked}) < len(asked):
        raise ValueError(f"axes is {axes}; expected one or more distinct axes from 0 to {count - 1}.")
    return [axis % count for axis in asked]
