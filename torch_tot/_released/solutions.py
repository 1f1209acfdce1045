"""The solutions that 0.1.0 and 0.2.0 pickled. They hold the objects that computed their outputs.

Those objects are taken as plain records, whatever class they unpickle as, and today's are built from them on request.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._api.solution import Solution
from .._backends.options import Options
from .._backends.torch.backend import TorchBackend
from .._base.tensors import Shape, broadcast, flatten_batch
from .._driver.conditionals import read_conditional
from .._driver.readout import Readout, check_readout_size
from .._gradients.implicit import ImplicitOutputs
from .._gradients.outputs import Outputs
from .._gradients.subgradients import ExactOutputs
from .._gradients.unbalanced import UnbalancedOutputs
from .._problem.duals import Duals
from .._problem.masses import Masses


class Record:
    """An object of a class that is gone."""


class DenseOptimum(NamedTuple):
    """An exact solution of 0.1.0."""

    plan: Tensor
    potentials: Tensor
    value: Tensor
    error: Tensor
    iterations: Tensor


@dataclass
class ReleasedSource:
    """The `Source` of such a solution. `offset` and `shifts` are what centring took out of its cost."""

    outputs: Any
    offset: Tensor
    batch: Shape
    dtype: torch.dtype
    shifts: Tensor | None = None
    value: Tensor | None = None
    backend_name: str = "torch"

    @property
    def sizes(self) -> Sequence[int]:
        return self.outputs.problem.cost.sizes

    def backend(self) -> str:
        return self.backend_name

    @torch.no_grad()
    def read(self, output: str, axes: tuple[int, ...] = ()) -> Tensor:
        check_readout_size(self.sizes, axes, self.batch)
        if isinstance(self.outputs, Record):
            shape = self.outputs.problem.weights.shape[1:] if output == "potentials" else [self.sizes[k] for k in axes]  # type: ignore[attr-defined]
            return self.offset.new_zeros((*self.batch, *shape), dtype=self.dtype)
        readout = self._readout()
        if output == "entropic_value" and self.value is not None:
            flat = self.value + readout.outputs.entropic_excess()
        else:
            flat = readout.read(output, axes, self.dtype)
        return flat.to(self.dtype).reshape((*self.batch, *flat.shape[1:]))

    def conditional(self, output: str, axes: tuple[int, ...], given: Tensor | None = None) -> Tensor:
        """Only `given` has a gradient: the problem's graph was not stored."""
        batch = self.batch if given is None else broadcast([self.batch, given.shape[:-2]])
        rows = [self.sizes[axis] for axis in axes[:1]]
        shape = (*batch, *rows, *([] if given is None else given.shape[len(rows) - 2 :]))
        dtype = torch.int64 if output in ("argmax", "sample") else self.dtype
        if 0 in batch:
            return self.offset.new_zeros(shape, dtype=dtype)
        flat = None if given is None else flatten_batch(given, batch, 2)
        return read_conditional(self._readout(), output, axes, flat, self.batch).to(dtype).reshape(shape)

    def _readout(self) -> Readout:
        infeasible = torch.zeros_like(self.offset, dtype=torch.bool) if self.value is None else self.value.isposinf()
        return Readout(_rebuilt(self.outputs, self.dtype), self.offset, self.shifts, infeasible)


class ReleasedSolution:
    """Turns into a `Solution` as it is unpickled."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        source = state["_source"]
        source.value, source.backend_name = state.pop("_flat_value"), state.pop("backend", "torch")
        self.__dict__.update(state)
        self.__class__ = Solution  # type: ignore[assignment]


def _rebuilt(old: Any, dtype: torch.dtype) -> Outputs:
    held, backend = vars(old), TorchBackend(Options(), dtype)
    if "_outcome" in held:
        return ImplicitOutputs(old.problem, _on_host(held["_outcome"]), backend)
    if "_optimum" in held:
        return ExactOutputs(old.problem, _on_host(_sparse(held["_optimum"])), backend)
    if "_found" in held:
        return ExactOutputs(old.problem, _on_host(held["_found"]), backend)
    if "_masses" in held:
        return UnbalancedOutputs(_rebuilt(held["_unit"], dtype), held["_offset"], _masses(vars(held["_masses"])))
    if "_parts" in held:
        parts = [_rebuilt(part, dtype) for part in held["_parts"]]
        return type(old)(old.problem, parts, held["_shifts"], held["_barred"])
    return old  # Unrolled outputs hold their potentials, as they still do.


def _on_host(old: Any) -> Duals:
    """All of its fields were tensors."""
    return old._replace(**{name: getattr(old, name).numpy(force=True) for name in ("value", "error", "iterations")})


def _sparse(optimum: Any) -> Duals:
    masses = optimum.plan.flatten(1)
    cells = torch.arange(masses.shape[1], device=masses.device).expand_as(masses)
    return Duals._make([*optimum[1:], optimum.error.isinf(), cells, masses])


def _masses(held: dict[str, Any]) -> Masses:
    # Only gradients read which bins were kept.
    kept = None if held["is_ordinary"] else held["given"].new_empty(0)
    return Masses(held["given"], held["usable"], held["is_void"], held["eps"], held["rho"], kept)
