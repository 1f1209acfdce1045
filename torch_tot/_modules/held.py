"""Arguments that hold tensors, kept so that they move, save and learn with a module."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from .._base.tensors import result_dtype
from .._costs.points import Points


class Holder(nn.Module):
    """Keeps a tensor as a buffer or a parameter, and a list with tensors in it as a module of its own."""

    def _hold(self, name: str, value: Any) -> None:
        if isinstance(value, Points):
            value = HeldPoints(value)
        if isinstance(value, (list, tuple)) and any(isinstance(entry, Tensor) for entry in value):
            value = Entries(value)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            # A copy, or `load_state_dict` would write into the caller's tensor.
            self.register_buffer(name, value if value.requires_grad else value.clone())
        else:
            nn.Module.__setattr__(self, name, value)


class Entries(Holder):
    """One price for each marginal or each set."""

    def __init__(self, entries: Sequence[Any]) -> None:
        super().__init__()
        self._count = len(entries)
        for place, entry in enumerate(entries):
            self._hold(str(place), entry)

    def unpacked(self) -> list[Any]:
        """What a function takes."""
        return [getattr(self, str(place)) for place in range(self._count)]


class HeldPoints(Holder):
    """`Points` whose positions move, save and learn with their module."""

    x: Tensor
    y: Tensor | None

    def __init__(self, points: Points) -> None:
        super().__init__()
        self.power, self.metric = points.power, points.metric
        dtype = result_dtype([points._source()[0]])
        for name, cloud in (("x", points.x), ("y", points.y)):
            self._hold(name, cloud if cloud is None or isinstance(cloud, nn.Parameter) else cloud.to(dtype))

    def unpacked(self) -> Points:
        """What a function takes."""
        # A module that an earlier release pickled has no metric. One that is itself a module learns with this one.
        return Points(self.x, self.y, power=self.power, metric=getattr(self, "metric", Points.metric))
