"""The plan of given potentials, in exact arithmetic, for any cost."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._base.logspace import is_zero, log_sum, log_zero, safe_log
from .._base.tensors import pack, unpack
from .cost import Cost, LogKernel
from .reweighting import STEEPEST, reweight

# A probe adds up the masses of all empty bins, each of which reweighting has already cut off.
STEEPEST_SUM = STEEPEST + 15


def empty_bin_logs(weights: Tensor, potential: Tensor) -> Tensor:
    """A probe's vector: only the empty bins have mass, as if they weighed 1, and it grows with their weights."""
    return (potential.detach() + weights).masked_fill(weights > 0, log_zero(weights))


class Plan:
    """`(⊗weights)·exp(⊕potentials − C/eps)`, differentiable in all four.

    Logarithms lose the one-sided derivative in an empty bin's weight. Each axis that needs one gets a probe: the same
    kernel with only that axis's empty bins switched on. It adds zero to every result, and the missing derivative,
    which saturates before it overflows.
    """

    def __init__(self, cost: Cost, weights: Tensor, eps: Tensor, potentials: Tensor) -> None:
        self._packed_weights, self.weights = weights, unpack(weights, cost.sizes)
        self.potentials = unpack(potentials, cost.sizes)
        self._log_weights = unpack(safe_log(weights), cost.sizes)
        self._log_kernel = cost.log_kernel([h + log for h, log in zip(self.potentials, self._log_weights)], eps)
        self._probes: dict[int, LogKernel] = {}
        if weights.requires_grad and torch.is_grad_enabled():
            constant = cost.with_tensors([tensor.detach() for tensor in cost.tensors])
            for axis in self.sparse_axes():
                self._probes[axis] = constant.log_kernel(
                    [logs.detach() for logs in self._log_kernel.logs], eps.detach()
                )
                self._probes[axis].set(axis, self._empty_bins(axis))

    def sparse_axes(self) -> list[int]:
        """The axes with an empty bin in some problem."""
        counts = self._packed_weights.count_nonzero((0, 2)).tolist()
        return [axis for axis, weights in enumerate(self.weights) if counts[axis] < weights.numel()]

    def set(self, axis: int, potential: Tensor) -> None:
        """Replace one potential."""
        self.potentials[axis] = potential
        logs = potential + self._log_weights[axis]
        self._log_kernel.set(axis, logs)
        for probed, probe in self._probes.items():
            probe.set(axis, self._empty_bins(axis) if probed == axis else logs.detach())

    def set_all(self, potentials: Tensor) -> None:
        """Replace every potential."""
        for axis, weights in enumerate(self.weights):
            self.set(axis, potentials[:, axis, : weights.shape[1]])

    def sweep(self, relaxation: Tensor | None = None) -> Tensor:
        """One sweep of Sinkhorn's algorithm: fit each axis in turn. Returns the packed potentials, not reweighted."""
        fitted = []
        for axis, weights in enumerate(self.weights):
            fitted.append(potential := self.c_transform(axis))
            if relaxation is not None:
                potential = potential + reweight(weights, relaxation[:, axis], potential).logs
            self.set(axis, potential)
        return pack(fitted)

    def c_transform(self, axis: int) -> Tensor:
        """The soft c-transform: the potential that fits this axis's marginal. 0 where every tuple is forbidden."""
        return self._fitted(axis, self._log_kernel.logsumexp(axis))

    def _fitted(self, axis: int, incoming: Tensor) -> Tensor:
        unreachable = is_zero(incoming)
        for probed, probe in self._probes.items():
            if probed != axis:
                logs = self._log_weights[axis].detach()
                steepest = STEEPEST_SUM - logs.masked_fill(is_zero(logs), 0)
                extra = probe.logsumexp(axis)
                incoming = incoming + (extra - incoming).detach().minimum(steepest).exp() * (extra - extra.detach())
        return (-incoming).masked_fill(unreachable, 0)

    def unreachable_bins(self, axis: int) -> Tensor:
        """The bins whose tuples are all forbidden, or pass through an empty bin of another axis."""
        return is_zero(self._log_kernel.logsumexp(axis))

    def extended_to_empty_bins(self, packed: Tensor) -> Tensor:
        """The packed potentials that this plan was made from, with the soft c-transform at empty bins."""
        potentials = unpack(packed, [weights.shape[1] for weights in self.weights])
        axes = self.sparse_axes()
        for axis, incoming in zip(axes, self._log_kernel.all_logsumexp(axes) if axes else []):
            potentials[axis] = torch.where(self.weights[axis] > 0, potentials[axis], self._fitted(axis, incoming))
        return pack(potentials)

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        """The sum over all axes but these, which are in increasing order."""
        return self._masses(lambda log_kernel: [log_kernel.marginal(axes)])[0]

    def log_marginal(self, axes: tuple[int, ...]) -> Tensor:
        """The logarithm of `marginal`, which is `-inf`, with gradient 0, only where no tuple can have mass."""
        logs = self._log_kernel.marginal(axes)
        unreachable = is_zero(logs)
        for probed, probe in self._probes.items():
            if probed not in axes:
                extra = probe.marginal(axes)
                logs = logs + (extra - logs).detach().clamp(max=STEEPEST).exp() * (extra - extra.detach())
        return logs.masked_fill(unreachable, -math.inf)

    def marginals(self) -> Tensor:
        """All one-way marginals, packed."""
        axes = range(len(self.weights))
        return pack(
            self._masses(lambda log_kernel: list(map(torch.add, log_kernel.all_logsumexp(axes), log_kernel.logs)))
        )

    def tensor_marginals(self) -> list[Tensor]:
        """For each of the cost's tensors, the mass that pays each of its entries."""
        return self._masses(lambda log_kernel: log_kernel.tensor_marginals())

    def log_mass(self) -> Tensor:
        """The logarithm of the total mass, differentiable twice."""
        total = log_sum(self._log_kernel.logsumexp(0) + self._log_kernel.logs[0], -1)
        extra = torch.zeros_like(total)
        for axis in self._probes:
            ratio = (
                (self.potentials[axis] + self._log_kernel.logsumexp(axis) - total[:, None]).clamp(max=STEEPEST).exp()
            )
            extra = extra + torch.where(self.weights[axis] > 0, 0, self.weights[axis] * ratio).sum(-1)
        return total + extra.log1p()

    def _empty_bins(self, axis: int) -> Tensor:
        return empty_bin_logs(self.weights[axis], self.potentials[axis])

    def _masses(self, reduce: Callable[[LogKernel], Sequence[Tensor]]) -> list[Tensor]:
        masses = [logs.exp() for logs in reduce(self._log_kernel)]
        for probe in self._probes.values():
            masses = [
                mass + extra.detach().clamp(max=STEEPEST_SUM).exp() * (extra - extra.detach())
                for mass, extra in zip(masses, reduce(probe))
            ]
        return masses
