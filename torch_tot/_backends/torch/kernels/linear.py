"""The fast kernels' common part: exponentiate the cost once, then iterate on scalings with products and quotients."""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...._base.logspace import FLOOR
from ...._base.products import single_products_are_rounded
from ...._base.tensors import Shape, pack, per_item, unpack
from ...._problem.reweighting import log_targets
from .kernel import Kernel
from .support import Support

MANY_AXES = 8
# A float32 kernel resolves masses to about this, if no bin's log weight is under the second figure.
_SINGLE_ACCURACY, _SINGLE_LIGHTEST = 2e-6, math.log(1e-9)


def single_suffices(support: Support, accuracy: float) -> bool:
    """Whether float32, where it is not the working precision anyway, can give masses good to `accuracy`."""
    if support.weights.dtype == torch.float32 or accuracy < _SINGLE_ACCURACY or single_products_are_rounded():
        return False
    return float(support.lightest.min()) >= _SINGLE_LIGHTEST


def exponentiated(exponents: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """A kernel between `exp(FLOOR)` and 1, and the logarithm of its divisor. The exponents are overwritten."""
    peak = exponents.flatten(1).amax(1)
    return exponents.sub_(per_item(peak, exponents)).to(dtype).clamp_(min=FLOOR[dtype]).exp_(), peak


class LinearKernel(Kernel):
    """The plan as `kernel·⊗scalings`, where `kernel = exp(⊕absorbed − C/eps − log_scale)` is at most 1.

    Clamping and underflow change an entry of the kernel by at most `exp(FLOOR)`, hence any mass by at most that times
    the product of the scalings' sums. A result is accurate while this is negligible beside the lightest bin.
    """

    def __init__(
        self,
        sizes: Shape,
        support: Support,
        potentials: Tensor,
        absorbed: Tensor,
        log_scale: Tensor,
        dtype: torch.dtype,
    ) -> None:
        self.absorbed, self.log_scale = absorbed, log_scale
        shift = support.logs - absorbed.nan_to_num(neginf=0)
        totals = (potentials + shift).logsumexp(-1, keepdim=True)
        # The scalings' sums have a fixed product. The first axis takes all of it, since a sweep overwrites that one
        # before reading it. Many axes share it instead, which keeps the messages along a chain near 1.
        carriers = len(sizes) if len(sizes) > MANY_AXES else 1
        product = totals.sum(1, keepdim=True).add_(log_scale[:, None, None])
        totals[:, :carriers].sub_(product, alpha=1 / carriers)
        self._logs = shift.sub_(totals)
        self._shift = self._logs.nan_to_num(math.nan, math.inf, 0)
        # Added before the logarithm: it gives empty bins a potential of 0, and keeps an underflow finite.
        self._filler = torch.threshold(1 - support.present, 0, torch.finfo(dtype).tiny)
        self.resolution = torch.finfo(dtype).eps
        self._sizes, self._support = sizes, support
        # The logarithm of the lightest bin to resolve, where a sweep has reweighted the weights.
        self.lightest_target: Tensor | None = None
        self._packed = torch.empty(shift.shape, dtype=dtype, device=shift.device)
        self._targets = unpack(support.weights.to(dtype), sizes)
        self.scalings = unpack(self._packed, sizes)

    @abstractmethod
    def messages(self) -> Iterator[tuple[int, Tensor]]:
        """Each axis with the sum over all other axes, positive. The caller may then change that axis's scaling."""

    def load(self, potentials: Tensor) -> None:
        """Set the scalings."""
        torch.exp(self._logs + potentials, out=self._packed)

    def changed(self, axis: int) -> None:
        """Called when a sweep has overwritten one scaling."""

    def underflow_bound(self) -> list[Tensor]:
        return [self._packed.sum(-1), *([] if self.lightest_target is None else [self.lightest_target])]

    def is_accurate(self, bound: np.ndarray) -> bool:
        # An overflow or a NaN fails the comparison too.
        return bool((np.log(np.maximum(bound[:, : len(self.scalings)], 1)).sum(1) <= self.budget(bound)).all())

    def budget(self, bound: np.ndarray) -> np.ndarray:
        """The logarithm of the factor by which the kernel's floor may be magnified."""
        lightest = self._support.lightest if self.lightest_target is None else bound[:, len(self.scalings)]
        return lightest + math.log(self.resolution) - FLOOR[self._packed.dtype]

    def sweep(self, potentials: Tensor, repeats: int, relaxation: Tensor | None) -> Tensor:
        self.load(potentials)
        fitted = self._packed if relaxation is None else torch.zeros_like(self._packed)
        rows, reweighted = self.scalings if relaxation is None else unpack(fitted, self._sizes), {}
        for _ in range(repeats):
            for axis, message in self.messages():
                torch.div(self._targets[axis], message, out=rows[axis])
                if relaxation is not None:
                    reweighted[axis] = self._log_targets(axis, relaxation[:, axis], rows[axis])
                    torch.div(reweighted[axis].exp(), message, out=self.scalings[axis])
                self.changed(axis)
        if reweighted:
            self.lightest_target = (
                torch.cat([*reweighted.values()], 1).nan_to_num_(math.nan, neginf=0).amin(1, keepdim=True)
            )
        return torch.add(self._filler, fitted).log_().sub_(self._shift)

    def _log_targets(self, axis: int, relaxation: Tensor, fitted: Tensor) -> Tensor:
        """The logarithm of the weights, as reweighted by the scaling that is `fitted` to them."""
        own = slice(None), axis, slice(fitted.shape[1])
        potentials = (fitted + self._filler[own]).log_().sub_(self._shift[own])
        return log_targets(self._support.logs[own], relaxation, potentials)

    def marginals(self, potentials: Tensor) -> Tensor:
        self.load(potentials)
        messages = dict(self.messages())
        packed = pack([messages[axis] for axis in range(len(messages))])
        return torch.mul(packed, self._packed, out=torch.empty_like(potentials))
