"""Running an operator on the host though its tensors are on another device, in one trip each way."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._backends.preference import preferred_backend
from .._base.tensors import Shape, working_dtype
from .._base.transforms import without_autocast
from .._base.work import work
from .._contraction.forest import find_blocks
from .._driver.selection import visits_host
from .operands import Operands, Signature, Slot

# The host takes about so many times longer over an entry to read an output and differentiate it than to solve.
_READOUT_WEIGHT = 8


def run_where_best(
    kernel: Callable[[Operands], list[Tensor]], operands: Operands, results: Sequence[str]
) -> list[Tensor]:
    """Run a kernel on its operands' device or on the host. `results` names them, or the operands of gradients."""
    call, device, tensors = operands.call, operands.device, list(operands.tensors.values())
    if device.type == "cpu":
        return kernel(operands)
    visits = call.part is None and visits_host(call.live_options(), preferred_backend(), _entries(operands))
    place, has_halves = torch.device("cpu") if visits else device, working_dtype(device) == torch.float32
    if visits:
        tensors = _moved(tensors, place)
    if has_halves:
        tensors = [_from_halves(t) if _is_state(name) else t for name, t in zip(operands.tensors, tensors)]
    there = Operands(Signature(call, [tensor.shape for tensor in tensors], place), dict(zip(operands.tensors, tensors)))
    found = without_autocast(place, kernel, there)
    if has_halves and not call.needs:
        found = [_to_halves(t) if _is_state(name) else _at_most_single(t) for name, t in zip(results, found)]
    if not visits:
        return found
    stays = [bool(call.needs) and operands[name].is_cpu for name in results]
    # An operator's results may not share their memory.
    returned = iter([t.clone() for t in _moved([t for t, stay in zip(found, stays) if not stay], device)])
    return [tensor if stay else next(returned) for tensor, stay in zip(found, stays)]


def stored_shape(name: str, slot: Slot, device: torch.device) -> Shape:
    """That of a result. On a device without float64 a state is held as two halves, which keep the host's digits."""
    if _is_state(name) and device.type != "cpu" and slot.dtype == torch.float32:
        return *slot.batch, *slot.shape[:-1], 2 * slot.shape[-1]
    return *slot.batch, *slot.shape


def _is_state(name: str) -> bool:
    return name.endswith("state")


def _to_halves(state: Tensor) -> Tensor:
    rounded = state.float()
    return torch.cat([rounded, (state - rounded).nan_to_num_(0, 0, 0).float()], -1)


def _from_halves(state: Tensor) -> Tensor:
    rounded, rest = state.to(working_dtype(state.device)).tensor_split(2, -1)
    return rounded + rest


def _at_most_single(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype == torch.float64 else tensor


def _moved(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """The tensors on a device. Those that are elsewhere travel as one run of bytes, and stay views of it."""
    found = [tensor.to(device) if not tensor.numel() else tensor for tensor in tensors]
    # The widest entries go first, so that every tensor starts at a multiple of its own width.
    order = sorted((k for k, t in enumerate(found) if t.device != device), key=lambda k: -found[k].element_size())
    if not order:
        return found
    stored = [found[k][tuple(slice(None if stride else 1) for stride in found[k].stride())] for k in order]
    runs = [tensor.contiguous().view(-1).as_strided([tensor.numel()], [1]).view(torch.uint8) for tensor in stored]
    arrived = (torch.cat(runs) if len(runs) > 1 else runs[0]).to(device).split([len(run) for run in runs])
    for k, like, run in zip(order, stored, arrived):
        found[k] = run.view(like.dtype).view(like.shape).expand(found[k].shape)
    return found


def _entries(operands: Operands) -> int:
    """The entries of all the costs that a call sweeps over, or of its operands or its result if those are more."""
    if "weights" not in operands.call.groups:
        return math.prod((*operands.batch, *operands["pair_cost"].shape[-2:])) or 1
    call, shapes = operands.call, [operands[name].shape for name in operands.call.groups["weights"]]
    sizes, problems = tuple(shape[-1] for shape in shapes), math.prod(operands.batch)
    if call.ranks["weights.0"] == 2:
        # These are sets, whose members may meet in any pair, or the members and the weights of a barycentre.
        is_barycenter = call.ranks["weights.1"] == 1
        sizes = sizes[:1] * 2 if is_barycenter else sizes
        problems *= shapes[0][-2] * (1 if is_barycenter else shapes[1][-2])
    built = call.axes if call.output.endswith("marginal") else ()
    entries = problems * max(_cost_entries(operands, sizes), math.prod(sizes[axis] for axis in built))
    return max(entries * (_READOUT_WEIGHT if call.output else 1), *(operands[n].numel() for n in call.cost_names), 1)


def _cost_entries(operands: Operands, sizes: Shape) -> int:
    call, geometry = operands.call, operands.call.geometry
    if geometry["kind"] == "dense":
        return math.prod(operands["cost.0"].shape[-call.ranks["cost.0"] :])
    if geometry["kind"] == "grid":
        return sizes[0] * sum(geometry["shape"])
    scopes = geometry.get("scopes", ((0, 1),))
    written = [math.prod(sizes[axis] for axis in scope) for scope in scopes]
    products = sum(written) * operands["points.0"].shape[-1] if "points.0" in operands else 0
    for block in find_blocks(len(sizes), scopes).blocks:
        own = [sizes[axis] for axis in block.axes]
        if len(block.factors) > len(own):
            products += math.prod(own)
        elif len(block.factors) > 1:
            # Around a cycle, each factor is multiplied by a matrix.
            products += max(own) * sum(written[factor] for factor in block.factors)
    return work(entries=sum(written), products=products)
