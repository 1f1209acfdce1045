"""`solve` over a process group: from each rank's part of the arguments to one problem, and back to its outputs.

The operator gets this rank's rows of the cost, and the first marginal in full. Every rank's rows are padded with empty
bins, so that none has no rows and all contract a structured cost in the same way. The padding comes last in axis 0.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._backends.options import Options
from .._base.ranks import Ranks
from .._base.tensors import as_tensor, as_weights, floating_dtype, padded, result_dtype, working_dtype
from .._costs.sharded import Part
from .._ops.call import Request
from .._ops.fingerprint import fingerprint
from .._problem.cost import Structured
from .._problem.reweighting import STEEPEST
from .arguments import ProblemArguments, check_bins, check_containers, device_of, read_scalar, source_of
from .solution import Source

Reader = Callable[[Any, Any, Any], ProblemArguments]
"""Reads a cost, its marginals and `init`, with all the other arguments of the call."""


def refuse_for_a_group(options: Options, eps: Any) -> None:
    """Refuse the solvers that need the whole cost in one place."""
    if read_scalar(eps, "eps") == 0:
        raise ValueError("eps=0 cannot be solved over a group. Use eps > 0, or gather the problem on one rank.")
    if options.method == "greedy":
        raise ValueError('method="greedy" cannot run over a group. Use method="auto".')


def read_part(ranks: Ranks, read: Reader, cost: Any, marginals: Any, init: Any) -> tuple[ProblemArguments, Part]:
    """The arguments of the whole problem as this rank's operator takes them."""
    check_containers(cost, marginals, "cost")
    cost_dtype, placed = source_of(cost)
    device = device_of({"cost": placed, **{f"marginals[{k}]": p for k, p in enumerate(marginals)}})
    cost = cost if isinstance(cost, Structured) else as_tensor(cost, "cost", device)
    first = None if marginals[0] is None else as_weights(marginals[0], "marginals[0]", device)
    count = _own_bins(cost, first, len(marginals))
    ranks.roll_call()
    counts = ranks.gathered(count)
    if not any(counts):
        raise ValueError("marginals[0] has no bins on any rank; expected at least 1.")
    held = [max(counts) if isinstance(cost, Structured) else max(own, 1) for own in counts]
    part = Part.of(ranks, counts, held)

    common: dict[str, Tensor] = {}
    if isinstance(cost, Structured):
        cost, common = cost._with_rows(part.rows)
    elif not count:
        cost = padded(cost, -len(marginals), part.rows, 1)
    weights = None if first is None else padded(first, -1, part.rows, 0)
    if isinstance(init, list | tuple) and init:
        start = torch.atleast_1d(as_tensor(init[0], "init[0]", device))
        check_bins("init[0]", start.shape, count, "this rank's cost")
        init = [padded(start, -1, part.rows, 0), *init[1:]]
    given = read(cost, [weights, *marginals[1:]], init)
    # What came as a list has no say in the dtype of the results, though it is a tensor by now.
    dtypes = [floating_dtype(marginal) for marginal in marginals]
    dtype = result_dtype([cost_dtype, *dtypes])
    given.request.settings.update(dtype=str(dtype), weights_dtypes=tuple(map(str, dtypes)))
    _check_agreement(ranks, given.request, common)
    _make_whole(given.request, part, sum(counts) if first is None else None)
    given.request.settings["part"] = tuple(part)
    return given._replace(dtype=dtype, sizes=(part.size, *given.sizes[1:])), part


def _own_bins(cost: Tensor | Structured, first: Tensor | None, axes: int) -> int:
    known = cost._shape(axes)[1][0] if isinstance(cost, Structured) else None
    if isinstance(cost, Tensor):
        if cost.ndim < axes:
            raise ValueError(f"cost has shape {tuple(cost.shape)}, but {axes} marginals need at least {axes} axes.")
        known = cost.shape[-axes]
    if first is None or first.ndim == 0:
        if first is not None or known is None:
            raise ValueError("marginals[0] must be this rank's histogram, or None if the cost has axis 0.")
        return known
    check_bins("marginals[0]", first.shape, first.shape[-1] if known is None else known, "this rank's cost")
    return first.shape[-1]


def _check_agreement(ranks: Ranks, request: Request, common: dict[str, Tensor]) -> None:
    """All but axis 0 must be alike, down to the last bit, or the ranks would take different steps."""
    operands = dict(zip(request.ranks, request.tensors))
    shapes: dict[str, list[Any]] = {name: list(tensor.shape) for name, tensor in operands.items()}
    for name in ("weights.0", "init.0", *(["cost.0"] if request.settings["geometry"]["kind"] == "dense" else [])):
        if name in shapes:
            shapes[name][-request.ranks[name]] = "rows"
    follows = torch.is_grad_enabled()
    facts: dict[str, Any] = {
        "The inputs that require grad": [_in_words(n) for n, t in operands.items() if follows and t.requires_grad],
        **{f"The shape of {_in_words(name)}": shape for name, shape in shapes.items()},
        **{f"The option {name}": value for name, value in request.settings["options"].items()},
        "The dtypes": [request.settings["dtype"], *request.settings["weights_dtypes"]],
        "The kind of cost": request.settings["geometry"],
        "Whether there is a callback": request.settings["has_callback"],
    }
    common = common | {_in_words(name): t for name, t in operands.items() if _is_common(name)}
    prints = {name: int(fingerprint([t.detach().to(working_dtype(t.device))], t.device)) for name, t in common.items()}
    ranks.roll_call()
    (first_facts, first_prints), *others = ranks.gathered((facts, prints))
    for rank, (own_facts, own_prints) in enumerate(others, 1):
        for name in first_facts | own_facts:
            if (own := own_facts.get(name)) != (first := first_facts.get(name)):
                raise ValueError(
                    f"{name} must be the same on every rank, but rank 0 has {first} and rank {rank} {own}."
                )
        for name in first_prints:
            if own_prints[name] != first_prints[name]:
                raise ValueError(
                    f"{name} must be the same on every rank, but ranks 0 and {rank} hold different numbers. Only axis "
                    "0 is split: gather or broadcast the rest."
                )


def _is_common(name: str) -> bool:
    role, _, axis = name.partition(".")
    return role in ("eps", "rho") or (role in ("weights", "init") and axis != "0")


def _in_words(name: str) -> str:
    role, _, axis = name.partition(".")
    return {"weights": f"marginals[{axis}]", "init": f"init[{axis}]", "eps": "eps", "rho": "rho"}.get(role, "cost")


def _make_whole(request: Request, part: Part, uniform_over: int | None) -> None:
    """Turn the operands other than the cost into tensors that are common to all ranks."""
    for position, (name, tensor) in enumerate(zip(request.ranks, request.tensors)):
        shard = part.shard(tensor.device)
        if name == "weights.0" and uniform_over is not None:
            whole = padded(tensor.new_full((uniform_over,), 1 / uniform_over), -1, part.size, 0)
        elif name in ("weights.0", "init.0"):
            whole = shard.ranks.join(shard.among_zeros(tensor.to(working_dtype(tensor.device))))
        else:
            whole = shard.ranks.as_common(tensor) if _is_common(name) else tensor
        request.tensors[position] = whole


@dataclass(frozen=True)
class OwnOutputs:
    """The outputs of the `whole` problem as this rank's user sees them. Reading one is a step that all ranks take."""

    whole: Source
    part: Part

    @property
    def sizes(self) -> Sequence[int]:
        return self.part.bins, *self.whole.sizes[1:]

    def backend(self) -> str:
        return self.whole.backend()

    def read(self, output: str, axes: tuple[int, ...] = ()) -> Tensor:
        found, part = self.whole.read(output, axes), self.part
        if 0 in axes and len(axes) > 1:
            return found.narrow(-len(axes), 0, part.bins)
        found = part.ranks.fork(found)
        if output == "potentials":
            return torch.cat([found[..., :1, :].roll(-part.start, -1), found[..., 1:, :]], -2)
        return found.narrow(-1, part.start, part.bins) if axes == (0,) else found

    def conditional(self, output: str, axes: tuple[int, ...], given: Tensor | None = None) -> Tensor:
        """From this rank's rows of the marginal on both axes. Where those are summed over, the ranks combine."""
        if output == "sample":
            raise ValueError("sample cannot draw over a group. Draw from this rank's rows of plan() instead.")
        pair = self._pair("marginal" if output == "apply" else "log_marginal", axes)
        ranks, is_split = self.part.ranks, axes[1] == 0

        def summed(own: Tensor) -> Tensor:
            return ranks.fork(ranks.join(own)) if is_split else own

        if output == "apply":
            assert given is not None
            return summed(pair @ given.to(pair.dtype))
        own_peaks, bins = padded(pair.detach(), -1, pair.shape[-1] + 1, -math.inf).max(-1)
        peaks = ranks.max(own_peaks) if is_split else own_peaks
        if given is None:
            if is_split:
                bins = -ranks.max(-(bins + self.part.start).where(own_peaks == peaks, self.part.size))
            return bins.where(peaks > -math.inf, -1)
        shares = (pair - peaks.nan_to_num(neginf=0)[..., None]).exp()
        if pair.requires_grad:
            # These masses are 0, but they have the slopes in empty bins' weights that their logarithms have lost.
            scale = (-peaks).clamp(max=STEEPEST).exp().masked_fill(peaks == -math.inf, 0)[..., None]
            shares = shares.where(pair > -math.inf, self._pair("marginal", axes) * scale)
        totals = summed(shares.sum(-1, keepdim=True))
        return summed(shares @ given.to(pair.dtype)) / totals.masked_fill(totals == 0, 1)

    def _pair(self, output: str, axes: tuple[int, ...]) -> Tensor:
        found = self.read(output, tuple(sorted(axes)))
        return found if axes[0] < axes[1] else found.mT
