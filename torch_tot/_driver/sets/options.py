"""The options that define a set distance, checked once."""

from dataclasses import dataclass
from typing import Any, get_args

from ..._base.aliases import Combine
from ..._base.checks import flag, one_of, positive_number

_COMBINES = get_args(Combine)


@dataclass(frozen=True)
class SetOptions:
    """The keyword arguments of `set_distance` that are not those of `solve`, and hold no tensor."""

    ordered: bool
    combine: str
    debias: bool
    root: float = 1

    def __post_init__(self) -> None:
        flag(self.ordered, "ordered")
        one_of(self.combine, "combine", _COMBINES)
        flag(self.debias, "debias")
        positive_number(self.root, "root")

    def literals(self) -> dict[str, Any]:
        """The options that an operator needs, as plain Python values. The root is taken outside it."""
        return {"ordered": bool(self.ordered), "combine": "".join(self.combine), "debias": bool(self.debias)}

    def refuse_unserved(self, **given: Any) -> None:
        """Refuse the arguments that only the sum over pairs of members gives a meaning."""
        served = {"sum": given, "max": ("p_mask", "q_mask"), "none": ()}[self.combine]
        for name, value in given.items():
            if value is not None and name not in served:
                raise ValueError(f'{name} is given, but combine="{self.combine}" does not take it. Use combine="sum".')
