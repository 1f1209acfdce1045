"""The `repr` of a result, which is one line whatever its batch."""

from collections.abc import Mapping

from torch import Tensor


def one_line(kind: str, size: str, numbers: Mapping[str, Tensor], converged: Tensor) -> str:
    """Each of the `numbers`, or its range over the batch, and how many items have `converged`."""
    parts = [size, f"batch={tuple(converged.shape)}"] if converged.ndim else [size]
    try:
        flags, lists = converged.flatten().tolist(), [tensor.flatten().tolist() for tensor in numbers.values()]
    except RuntimeError:  # Under `vmap` or in a trace, tensors have no values.
        flags = []
    if flags and isinstance(flags[0], bool):
        parts += [f"{name}={_range_of(values)}" for name, values in zip(numbers, lists)]
        parts.append(f"converged={sum(flags)}/{len(flags)}" if converged.ndim else f"converged={flags[0]}")
    return f"{kind}({', '.join(parts)})"


def _range_of(values: list[float]) -> str:
    """An item that was left out for its NaN does not hide the others."""
    known = [value for value in values if value == value] or values
    low, high = (f"{value:.4g}" if isinstance(value, float) else str(value) for value in (min(known), max(known)))
    return low if low == high else f"{low}..{high}"
