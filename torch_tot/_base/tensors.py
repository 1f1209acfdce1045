"""Turning what users pass into tensors of one dtype, device and flat batch."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import Same

Shape = tuple[int, ...]
Index = Tensor | np.ndarray | slice

# Entries that a chunked pass handles at once: few enough to stay in cache, enough to hide the cost of a call.
CHUNK = 2**18
WITHOUT_FLOAT64 = {"mps"}
NUMPY_DTYPES: dict[torch.dtype, type] = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.int64: np.int64,
    torch.bool: np.bool_,
}


def working_dtype(device: torch.device) -> torch.dtype:
    """The dtype of potentials, which must resolve `eps` against the whole range of the cost."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A real tensor holding `value`. Arrays and lists are copied to `device`; tensors are returned as they are."""
    if isinstance(value, Tensor):
        if value.is_complex() or value.layout != torch.strided:
            raise TypeError(f"{name} must be a real, dense tensor, but it is {value.dtype} with layout {value.layout}.")
        return value
    if isinstance(value, (list, tuple)) and any(isinstance(item, Tensor) for item in value):
        rows = [as_tensor(item, name, device) for item in value]
        if len({row.shape for row in rows}) > 1:
            raise ValueError(f"{name} is a list of tensors of different shapes; expected one rectangular tensor.")
        return torch.stack(rows)
    if _has_mask(value):
        raise TypeError(
            f"{name} is a masked array, and only weights may be. Say what its masked entries mean with "
            "array.filled(number); in a cost, np.inf forbids a tuple."
        )
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths; expected a rectangular array.") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a tensor, an array or a list of real numbers, not {_describe(value, array)}.")
    device = device or torch.device("cpu")
    single = working_dtype(device) == torch.float32 or (array.dtype.kind == "f" and array.dtype.itemsize <= 4)
    return torch.from_numpy(np.array(array, dtype=np.float32 if single else np.float64, order="C")).to(device)


def as_weights(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """`as_tensor` for histograms, whose masked entries are empty bins."""
    return as_tensor(value if isinstance(value, Tensor) else _zero_filled(value), name, device)


def _has_mask(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_has_mask(item) for item in value if not isinstance(item, (float, int)))
    return isinstance(value, np.ndarray) and type(value) is not np.ndarray and np.ma.is_masked(value)


def _zero_filled(value: Any) -> Any:
    if not _has_mask(value):
        return value
    return [_zero_filled(item) for item in value] if isinstance(value, (list, tuple)) else value.filled(0)


def _describe(value: Any, array: np.ndarray) -> str:
    return f"an array of {array.dtype}" if isinstance(value, np.ndarray) else type(value).__name__


def floating_dtype(value: Any) -> torch.dtype | None:
    """The floating dtype that `value` insists on. Integers and lists of Python numbers insist on none."""
    if isinstance(value, Tensor):
        return value.dtype if value.is_floating_point() else None
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return {2: torch.float16, 4: torch.float32}.get(value.dtype.itemsize, torch.float64)
    if isinstance(value, (list, tuple)) and value:
        return floating_dtype(value[0])
    return None


def in_dtype(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`tensor.to(dtype)`, whose overloads take longer to parse than a small tensor takes to convert."""
    return tensor if tensor.dtype == dtype else tensor.type(dtype)


def coarsest_dtype(dtypes: Iterable[torch.dtype | None]) -> torch.dtype:
    """The floating dtype with the fewest digits. `None` has as many as float64."""
    return max((dtype or torch.float64 for dtype in dtypes), key=lambda dtype: torch.finfo(dtype).eps)


def as_cost_tensor(cost: Tensor, dtype: torch.dtype) -> Tensor:
    """A cost in float32 or float64, for results in `dtype`. A large float32 cost is never copied to float64."""
    if cost.dtype in (torch.float32, torch.float64):
        return cost
    return cost.to(dtype if cost.is_floating_point() else working_dtype(cost.device))


def snapshot(tensor: Tensor) -> Tensor:
    """A copy, which the user cannot change before a backward pass or a later output reads it."""
    return tensor if is_large_view(tensor) else tensor.clone()


def is_large_view(tensor: Tensor) -> bool:
    """Whether a tensor is expanded to a size at which it must pass the limits before it is copied."""
    return not torch.compiler.is_compiling() and tensor.numel() > CHUNK and 0 in tensor.stride()


def result_dtype(dtypes: Iterable[torch.dtype | None]) -> torch.dtype:
    """The promoted dtype, at least float32; the default dtype when no input has one."""
    known = [dtype for dtype in dtypes if dtype is not None] or [torch.get_default_dtype()]
    return torch.float64 if torch.float64 in known else torch.float32


def common_device(named: Mapping[str, Any]) -> torch.device:
    """The device of the tensors among the values, or the CPU when there are none."""
    devices = {value.device: name for name, value in named.items() if isinstance(value, Tensor)}
    if len(devices) > 1:
        places = ", ".join(f"{name} is on {device}" for device, name in devices.items())
        raise ValueError(f"The inputs must be on one device, but {places}. Move them with .to(device).")
    return next(iter(devices)) if devices else torch.device("cpu")


def broadcast(shapes: Iterable[Sequence[int]]) -> Shape:
    """The broadcast of some shapes. It only compares sizes, so those that the compiler has made symbols stay so."""
    found: Shape = ()
    for shape in shapes:
        if not found:
            found = tuple(shape)
        elif shape:
            longer, shorter = (found, shape) if len(found) >= len(shape) else (shape, found)
            sizes, start = list(longer), len(longer) - len(shorter)
            for axis, size in enumerate(shorter, start):
                if sizes[axis] == 1:
                    sizes[axis] = size
                elif size != 1 and size != sizes[axis]:
                    raise ValueError("The batch axes do not broadcast.")
            found = tuple(sizes)
    return found


def broadcast_batch(named: Mapping[str, Sequence[int]]) -> Shape:
    """The broadcast of the named batch shapes."""
    try:
        return broadcast(named.values())
    except ValueError:
        shapes = {tuple(shape): name for name, shape in named.items() if len(shape)}
        found = ", ".join(f"{name} has batch shape {shape}" for shape, name in shapes.items())
        raise ValueError(f"The batch axes do not broadcast: {found}.") from None


def flatten_batch(tensor: Tensor, batch: Shape, axes: int, *, share: bool = False) -> Tensor:
    """Give `tensor` one batch axis before its last `axes`. With `share`, an unbatched one gets a batch of 1."""
    shape = tensor.shape
    own, core = shape[: len(shape) - axes], shape[len(shape) - axes :]
    if own != batch and not (share and math.prod(own) == 1):
        tensor, own = tensor.expand(*batch, *core), torch.Size(batch)
    return tensor if len(own) == 1 else tensor.reshape(math.prod(own), *core) if own else tensor.unsqueeze(0)


class SomeItems(tuple):
    """A batch shape, of which only the items at some flat `indices` are at hand.

    Messages still use the user's numbers.
    """

    indices: np.ndarray

    def __new__(cls, batch: Shape, indices: np.ndarray) -> "SomeItems":
        chosen = super().__new__(cls, batch)
        chosen.indices = indices
        return chosen


def batch_item(index: int, batch: Shape) -> str:
    """Words that place a flat index in the user's batch, with a leading space; none without a batch."""
    if not batch:
        return ""
    if isinstance(batch, SomeItems):
        index = batch.indices[index]
    position = tuple(int(i) for i in np.unravel_index(index % math.prod(batch), batch))
    return f" in batch item {position[0] if len(position) == 1 else position}"


def take(tensor: Same, index: Index) -> Same:
    """Some items of a flat batch. A batch of 1 is shared by all, and stays so."""
    return tensor if tensor.shape[0] == 1 else tensor[index]


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """One number per batch item, shaped to broadcast against `like`."""
    return values.reshape(values.shape[0], *[1] * (like.ndim - 1))


def along(vector: Tensor, axis: int, axes: int) -> Tensor:
    """A batch of vectors, shaped to lie along one of `axes` axes."""
    return vector.reshape(len(vector), *[1] * axis, vector.shape[1], *[1] * (axes - axis - 1))


def sum_except(tensor: Tensor, keep: Iterable[int]) -> Tensor:
    """Sum a batch of tensors over every axis but those in `keep`."""
    kept = set(keep)
    others = [axis + 1 for axis in range(tensor.ndim - 1) if axis not in kept]
    return tensor.sum(others) if others else tensor


def pack(vectors: Sequence[Tensor]) -> Tensor:
    """Stack `d` batches of vectors as `(batch, d, longest)`, padded with zeros."""
    longest = max(vector.shape[-1] for vector in vectors)
    padded = [v if v.shape[-1] == longest else torch.nn.functional.pad(v, (0, longest - v.shape[-1])) for v in vectors]
    return torch.stack(padded, dim=-2)


def padded(tensor: Tensor, axis: int, size: int, filler: float) -> Tensor:
    """A copy whose `axis`, counted from the end, is filled up to `size`."""
    return torch.nn.functional.pad(tensor, [0, 0] * (-1 - axis) + [0, size - tensor.shape[axis]], value=filler)


def unpack(packed: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    """The vectors that `pack` stacked, as views."""
    return [row if size == row.shape[-1] else row[..., :size] for row, size in zip(packed.unbind(-2), sizes)]


def split_cells(cells: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    """The bin on each axis of some flat indices into a tensor of these sizes."""
    bins = []
    for size in sizes[:0:-1]:
        rest = cells.div(size, rounding_mode="trunc")
        bins.append(cells - rest * size)
        cells = rest
    return [cells, *bins[::-1]]


def to_host(numbers: Tensor | np.ndarray) -> np.ndarray:
    """The numbers of a plain tensor in float64. On an accelerator this waits for all that was launched."""
    return (numbers if isinstance(numbers, np.ndarray) else numbers.numpy(force=True)).astype(np.float64, copy=False)


def to_device(array: np.ndarray, like: Tensor) -> Tensor:
    """A copy on the device of `like`, and in its precision if the array is float64."""
    is_single = array.dtype.kind == "f" and like.dtype == torch.float32
    return torch.from_numpy(np.ascontiguousarray(array, np.float32 if is_single else None)).to(like.device, copy=True)


def from_host(array: np.ndarray, like: Tensor) -> Tensor:
    """`to_device` for an array that nobody will change, which the CPU therefore need not copy."""
    is_shared = like.is_cpu and like.dtype == torch.float64 and array.flags.writeable
    return torch.from_numpy(array) if is_shared else to_device(np.array(array), like)


def to_index(rows: np.ndarray, like: Tensor) -> Tensor:
    """Integers as a tensor on the device of `like`."""
    index = torch.from_numpy(np.ascontiguousarray(rows, np.int64))
    return index if like.is_cpu else index.to(like.device)


def slices(count: int, step: int) -> list[slice]:
    """Consecutive slices of at most `step` items, and at least one, that cover `count`."""
    step = max(step, 1)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]
