"""What an operator is told besides its tensors.

Every operator has the schema `(Tensor[] operands, str call) -> Tensor[]`. The call is a row of assignments such as
`dtype='torch.float32'; ranks={'cost.0': 2, 'eps': 0}`, whose values are Python literals. Exported programs and pickled
solutions hold this text, so a key keeps its meaning for good, and a new key needs a default.
"""

import ast
import contextlib
import contextvars
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._backends.options import Options
from .._backends.preference import preferred_backend
from .._base.tensors import coarsest_dtype
from .._costs.sharded import Part
from .._driver.selection import Settings
from .._driver.sets.options import SetOptions
from .._driver.weights import slack

_callback: contextvars.ContextVar[Callable | None] = contextvars.ContextVar("callback", default=None)


@dataclass(frozen=True, eq=False)
class Call:
    """A call, parsed.

    Attributes:
        ranks: The name of each operand, in order, with the number of its axes that are not batch axes.
        batch_rank: The number of the user's batch axes. `vmap` puts its own in front of them.
        dtype: That of the results.
        geometry: The cost's `kind`, and what else rebuilds it from its tensors.
        weights_dtypes: For each operand of weights, the floating dtype that it arrived in, if any.
        learned: For each of them, whether a gradient is expected. It only saves work.
        may_be_exact: Whether `eps` is 0, or is a tensor and so might be.
        exposed: The operands that are the user's own tensors, which may change before a solution is read.
        has_callback: Whether the solver reports to the callback that `calling` has set.
        definition: What a distance between sets, or a barycentre, is to mean.
        are_single: Whether the sets are single histograms, which messages call `p` and `q`.
        checks_bins: Whether to warn of a matrix that debiasing would wrongly take to be between the same bins.
        output: What a readout reads, on which `axes`.
        needs: For each derivative taken so far, the operands that it is taken in.
        part: Over a process group, this rank's bins of axis 0.
    """

    ranks: dict[str, int]
    batch_rank: int
    dtype: torch.dtype
    geometry: dict[str, Any]
    options: Options
    weights_dtypes: tuple[torch.dtype | None, ...] = ()
    learned: tuple[bool, ...] = ()
    may_be_exact: bool = False
    exposed: tuple[str, ...] = ()
    has_callback: bool = False
    definition: SetOptions | None = None
    are_single: bool = False
    checks_bins: bool = False
    output: str = ""
    axes: tuple[int, ...] = ()
    needs: tuple[tuple[str, ...], ...] = ()
    part: Part | None = None

    @functools.cached_property
    def groups(self) -> dict[str, list[str]]:
        """The operands that are numbered, such as `cost.0` and `cost.1`, under their common name."""
        found: dict[str, list[str]] = {}
        for name in self.ranks:
            found.setdefault(name.partition(".")[0], []).append(name)
        return found

    @functools.cached_property
    def cost_names(self) -> list[str]:
        """The operands of the cost."""
        return self.groups.get("cost") or self.groups.get("points", [])

    @functools.cached_property
    def slacks(self) -> list[float]:
        """For each operand of weights, how far from 1 it may sum."""
        return [slack(dtype) for dtype in self.weights_dtypes]

    @functools.cached_property
    def tracked(self) -> list[str]:
        """The operands other than weights that the first derivative is taken in."""
        return [name for name in self.needs[0] if name not in self.groups["weights"]]

    def settings(self, precise: torch.dtype, *, exact: bool) -> Settings:
        """How to solve it here and now."""
        if self.has_callback:
            return dataclasses.replace(
                _settings(self, precise, exact, preferred_backend()), options=self.live_options()
            )
        return _settings(self, precise, exact, preferred_backend())

    def live_options(self) -> Options:
        """The options with their callback, which no text can hold."""
        return dataclasses.replace(self.options, callback=_callback.get()) if self.has_callback else self.options


@functools.lru_cache(maxsize=1024)
def _settings(call: Call, precise: torch.dtype, exact: bool, preference: str) -> Settings:
    return Settings(
        call.options, call.dtype, precise, exact, coarsest_dtype([precise, *call.weights_dtypes]), preference
    )


class Request:
    """The operands and the call of one operator, while a public function gathers them."""

    def __init__(self) -> None:
        self.tensors: list[Tensor] = []
        self.ranks: dict[str, int] = {}
        self.settings: dict[str, Any] = {}

    def add(self, name: str, tensor: Tensor, rank: int) -> None:
        """Add an operand whose last `rank` axes are not batch axes."""
        self.tensors.append(tensor)
        self.ranks[name] = rank

    def text(self) -> str:
        """The call."""
        return written({**self.settings, "ranks": self.ranks})


def written(settings: dict[str, Any]) -> str:
    """Settings as text. Two such texts may be joined by "; "."""
    if torch.compiler.is_compiling():
        settings = _specialised(settings)
    return "; ".join([f"{key}={value!r}" for key, value in settings.items()])


def _specialised(value: Any) -> Any:
    """The compiler may treat a number as a symbol. Asking for its digits makes it a constant of the graph."""
    if isinstance(value, dict):
        return {key: _specialised(entry) for key, entry in value.items()}
    if isinstance(value, (list, tuple)):
        return tuple([_specialised(entry) for entry in value])
    if value is None or isinstance(value, (bool, str)):
        return value
    if isinstance(value, float):
        numerator, denominator = value.as_integer_ratio()
        return numerator / denominator
    return operator.index(value)


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Call:
    """The call in a text. `ranks` and `needs` may stand several times, and then add up."""
    found: dict[str, Any] = {"ranks": {}, "needs": ()}
    for statement in ast.parse(text).body:
        assert isinstance(statement, ast.Assign) and isinstance(statement.targets[0], ast.Name)
        key, value = statement.targets[0].id, ast.literal_eval(statement.value)
        found[key] = found[key] | value if key == "ranks" else (*found[key], value) if key == "needs" else value
    found["dtype"], found["options"] = _dtype(found["dtype"]), Options(**found["options"])
    found["weights_dtypes"] = tuple(map(_dtype, found.get("weights_dtypes", ())))
    if "definition" in found:
        found["definition"] = SetOptions(**found["definition"])
    if "part" in found:
        found["part"] = Part(*found["part"])
    return Call(**found)


def _dtype(name: str) -> torch.dtype | None:
    return None if name == "None" else getattr(torch, name.removeprefix("torch."))


@contextlib.contextmanager
def calling(callback: Callable) -> Iterator[None]:
    """Let the operators inside this block report to `callback`, if their call says that they have one."""
    token = _callback.set(callback)
    try:
        yield
    finally:
        _callback.reset(token)
