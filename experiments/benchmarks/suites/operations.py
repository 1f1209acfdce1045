"""What the PyTorch route would ask of an accelerator: operations to launch, and waits for their results."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_tot as tot
from experiments.benchmarks import ours, problems, released
from experiments.benchmarks.problems import clouds, relative
from experiments.benchmarks.tables import Row, Table

# Operations whose result, or its shape, the host must wait for.
WAITS = {"_local_scalar_dense", "item", "is_nonzero", "nonzero", "equal", "masked_select", "_unique2"}


class _Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations = self.waits = 0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, result = operation.overloadpacket.__name__, operation(*args, **(kwargs or {}))
        # A view or an allocation launches nothing.
        is_view = isinstance(result, torch.Tensor | list | tuple) and (operation.is_view and _shares(result, args[0]))
        self.operations += not (is_view or "empty" in name)
        self.waits += name in WAITS or (name.startswith("index") and _has_mask(args[1:2]))
        return result

    def counting(self, method: Callable[..., Any]) -> Callable[..., Any]:
        """A method that copies to the host, which the dispatcher does not see."""

        def counted(*args: Any, **kwargs: Any) -> Any:
            self.waits += 1
            return method(*args, **kwargs)

        return counted


def _shares(result: Any, source: Any) -> bool:
    first = result[0] if isinstance(result, list | tuple) else result
    return first.untyped_storage().data_ptr() == source.untyped_storage().data_ptr()


def _has_mask(indices: Any) -> bool:
    listed = [index for group in indices if isinstance(group, list | tuple) for index in group]
    return any(index is not None and index.dtype == torch.bool for index in listed)


def operations(peers: bool) -> Table:
    """Operations and host synchronisations on the PyTorch route."""
    digits, dense = problems.digit_sets((64, 2), 1.0), relative(clouds([64] * 3, 0.05)).as_dense()
    cases: dict[str, Callable[[Any], Callable[[], object]]] = {
        "set loss, 64 pairs of 2 digits": lambda library: ours.set_call(
            digits.first, digits.second, library.Grid((8, 8)), library=library, eps=digits.eps
        ),
        "dense (3, 64)": lambda library: ours.solve(dense, library=library).call,
    }
    rows = []
    for name, build in cases.items():
        with tot.backend("torch"):
            now = _count(build(tot))
        cells, met = {"Operations": f"{now.operations:,}", "Synchronisations": f"{now.waits:,}"}, None
        if peers:
            before = _count(build(released.library()))
            cells[f"In {released.VERSION}"] = f"{before.operations:,} and {before.waits:,}"
            met = 2 * now.operations <= before.operations and 2 * now.waits <= before.waits
        rows.append(Row(name, cells, "half of each", met, {"operations": now.operations, "waits": now.waits}))
    return Table(
        "The PyTorch route", "Value and gradient, counted on the CPU. Views and allocations do not count.", rows
    )


def _count(call: Callable[[], object]) -> _Counter:
    with counting() as counter:
        call()
    return counter


@contextlib.contextmanager
def counting() -> Iterator[_Counter]:
    """Counts `operations` and `waits` while it is open."""
    counter = _Counter()
    with contextlib.ExitStack() as stack:
        for name in ("numpy", "tolist"):
            stack.enter_context(mock.patch.object(torch.Tensor, name, counter.counting(getattr(torch.Tensor, name))))
        with counter:
            yield counter
