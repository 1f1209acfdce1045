"""What a call needs to know of a structure before it runs."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any


@dataclass(slots=True)
class KernelSpec:
    """A cost, and how to lay out a thread's work on it.

    Attributes:
        structure: The class (see `pair.py`), whose first field is `numbers`.
        allocate: Makes its other fields.
        precision: That of its sweeps.
        variant: What the types of the compiled code depend on.
        shape: What the sizes of the memory depend on besides.
        entries: About how many numbers a sweep reads.
        longest: The most potentials on either side.
        memory: About how many numbers `allocate` makes room for.
    """

    structure: Callable[..., Any]
    numbers: Any
    allocate: Callable[[], tuple]
    precision: type
    variant: Hashable
    shape: Hashable
    entries: int
    longest: int
    memory: int
