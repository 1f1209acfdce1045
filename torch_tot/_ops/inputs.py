"""From an operator's operands to what the driver takes, and from the driver's gradients back to the operands."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import array_if_small
from .._base.limits import check_limit
from .._base.recompute import pull_back, recording
from .._base.tensors import NUMPY_DTYPES, Shape, as_cost_tensor, flatten_batch, pack
from .._base.transforms import is_followed
from .._costs.points import Points
from .._driver.inputs import Inputs
from .._driver.prices import check_eps, check_rho
from .._driver.selection import Settings
from .._driver.solved import Seeds
from .._problem.cost import Structured
from .operands import Operands, Signature, broadcast_rows

_Result = TypeVar("_Result")


class Regularisation(NamedTuple):
    """`eps` `(batch or 1,)` and any `rho` `(batch or 1, marginals)`, in working precision, and the settings."""

    eps: Tensor
    rho: Tensor | None
    settings: Settings


def regularisation_of(operands: Operands, batch: Shape, marginals: int) -> Regularisation:
    """Checked, on a flat `batch`."""
    call, rho = operands.call, None
    eps = operands.flat("eps", batch, share=True)
    # A backward pass gets the numbers that its forward pass has checked.
    exact = eps.tolist()[0] == 0 if call.needs else check_eps(eps, is_mapped=bool(operands.batches["eps"]))
    if "rho" in call.ranks:
        rho = operands.flat("rho", batch, share=True)
        if not call.needs:
            check_rho(rho, call.options, exact=exact)
        rho = _precise(rho, operands).expand(-1, marginals)
    return Regularisation(_precise(eps, operands), rho, call.settings(operands.signature.precise, exact=exact))


def _precise(tensor: Tensor, operands: Operands) -> Tensor:
    dtype, device = operands.signature.precise, operands.device
    return tensor if tensor.dtype == dtype and tensor.device == device else tensor.to(device, dtype)


def flat_cost(operands: Operands, batch: Shape) -> Tensor | Structured:
    """The cost, whose tensors have one batch axis, of size 1 where `batch` shares them."""
    call = operands.call
    for name in call.groups.get("cost", ()):
        _check_written_out(operands.tensors[name], operands.batches[name], batch)
    tensors = [operands.flat(name, batch, share=True) for name in call.cost_names]
    return as_cost_tensor(tensors[0], call.dtype) if call.geometry["kind"] == "dense" else operands.structure(tensors)


def _check_written_out(tensor: Tensor, own: Shape, batch: Shape) -> None:
    entries = tensor.numel() if math.prod(own) == 1 else math.prod((*batch, *tensor.shape[len(own) :]))
    # A cost that the user holds in full has shown that it fits.
    if entries > tensor.numel() or 0 in tensor.stride():
        check_limit(
            "work_entries",
            entries,
            "Written out for the whole batch, this expanded or broadcast cost has {} entries",
            "Pass a shared cost without batch axes, a sum of small tensors as a FactoredCost, or a smaller batch",
        )


def sizes_of(signature: Signature) -> Shape:
    """The bins of each marginal."""
    return tuple([signature.shapes[name][-1] for name in signature.call.groups["weights"]])


def inputs_of(operands: Operands) -> Inputs:
    """A cost and its marginals, on the flat batch."""
    call, batch, device = operands.call, operands.batch, operands.device
    names, count = call.groups["weights"], math.prod(batch)
    sizes = operands.signature.derived(sizes_of)
    if "state" not in operands:  # A state holds as many numbers, and so has shown that they fit.
        entries = count * len(sizes) * max(sizes)
        check_limit("work_entries", entries, "This batch's marginals hold {} weights", "Solve fewer problems at a time")
    cost, weights = _indexed_points(operands) or flat_cost(operands, batch), packed(operands, names)
    shard = None if call.part is None else call.part.shard(device)
    return Inputs(cost, weights, call.slacks, sizes, operands.in_words(batch), call.dtype, device, shard)


def _indexed_points(operands: Operands) -> Points | None:
    """`Points` on each cloud once, if broadcasting them to the batch would copy some."""
    names, batch = operands.call.cost_names, operands.batch
    if operands.call.geometry["kind"] != "points" or operands.call.part is not None:
        return None
    if all(math.prod(operands.batches[name]) in (1, math.prod(batch)) for name in names):
        return None
    points = operands.structure([operands.flat(name, operands.batches[name]) for name in names])
    assert isinstance(points, Points)
    points._index = np.stack([broadcast_rows(operands.batches[name], batch) for name in names], 1).astype(np.int64)
    return points


def packed(operands: Operands, names: Sequence[str]) -> Tensor:
    """One vector for each marginal, as `(batch, d, longest)` in working precision."""
    vectors, batch = [operands.tensors[name] for name in names], operands.batch
    if is_followed(vectors):
        return pack([_precise(operands.flat(name, batch), operands) for name in names])
    sizes, precise = operands.signature.derived(sizes_of), operands.signature.precise
    whole = torch.zeros((math.prod(batch), len(names), max(sizes)), dtype=precise, device=operands.device)
    # Copying into place broadcasts, converts and pads in one operation for each.
    rows = array_if_small(whole).reshape(*batch, len(names), max(sizes))
    for axis, vector in enumerate(vectors):
        rows[..., axis, : sizes[axis]] = _as_array(vector) if isinstance(rows, np.ndarray) else vector
    return whole


def _as_array(vector: Tensor) -> np.ndarray:
    """NumPy lacks some of the narrow dtypes."""
    return (vector if vector.dtype in NUMPY_DTYPES else vector.double()).numpy(force=True)


class Tracked(Operands):
    """Operands that autograd follows on their way into the problems, if they need a gradient and are no weights.

    The driver differentiates in a problem's own tensors. Whatever lies between those and the operands, such as the
    distances behind a factor or a choice of rows, is left to autograd.
    """

    def __init__(self, operands: Operands) -> None:
        super().__init__(operands.signature, operands.tensors, operands.chosen)
        self._names = self.call.tracked
        self._leaves: list[_Leaf] = []

    def __getitem__(self, name: str) -> Tensor:
        return self._leaf(name, self.tensors[name], None) if name in self._names else self.tensors[name]

    def flat(self, name: str, batch: Shape, *, share: bool = False) -> Tensor:
        tensor = flatten_batch(self.tensors[name], batch, self.call.ranks[name], share=share)
        return self._leaf(name, tensor, batch) if name in self._names else tensor

    def _leaf(self, name: str, tensor: Tensor, batch: Shape | None) -> Tensor:
        self._leaves.append(_Leaf(name, tensor.detach().requires_grad_(), batch))
        return self._leaves[-1].tensor

    def run(self, function: Callable[[Operands], _Result]) -> _Result:
        """Call a `function` that poses the problems."""
        if not self._names:
            return function(self)
        with recording():
            return function(self)

    def gradients(self, seeds: Seeds) -> dict[str, Tensor]:
        """Those of the tracked operands, given those of the tensors that were made from them."""
        if not self._names:
            return {}
        leaves = self._leaves
        found: dict[str, Tensor] = {}
        pulled = pull_back([s.tensor for s in seeds], [s.gradient for s in seeds], [leaf.tensor for leaf in leaves])
        for (name, _, batch), gradient in zip(leaves, pulled):
            own = gradient if batch is None else self.unflattened(name, gradient, batch)
            found[name] = found[name] + own if name in found else own
        return {name: found[name] if name in found else torch.zeros_like(self.tensors[name]) for name in self._names}


class _Leaf(NamedTuple):
    """An operand as autograd follows it: flat on this `batch`, or without one as it came."""

    name: str
    tensor: Tensor
    batch: Shape | None
