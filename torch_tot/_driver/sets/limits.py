"""The sizes past which a set distance is refused."""

from ..._backends.scipy.backend import check_exact_size
from ..._base.limits import check_limit
from .options import SetOptions


def is_coupled(definition: SetOptions, slots: tuple[int, int]) -> bool:
    """Whether all members are the marginals of one problem, rather than pairs that add up."""
    return definition.combine != "sum" and (slots[0] > 1 or slots[1] > 1)


def check_limits(
    definition: SetOptions,
    count: int,
    slots: tuple[int, int],
    bins: tuple[int, int],
    *,
    exact: bool,
) -> None:
    """Refuse `count` pairs of sets of so many slots and bins, before anything of their size is made."""
    fewer = "Compare fewer pairs at a time"
    if is_coupled(definition, slots) and definition.combine == "max":
        entries = bins[0] * bins[1]
        check_limit(
            "work_entries", 8 * min(slots) * entries, 'combine="max" needs {} entries a pair', 'Use combine="sum"'
        )
        check_limit("work_entries", count * entries, 'combine="max" needs {} entries', fewer)
    check_limit("work_entries", count * sum(slots) * max(bins), "These pairs of sets hold {} weights", fewer)
    if not is_coupled(definition, slots):
        if exact:
            check_exact_size(bins, count * min(slots))
        if not definition.ordered:
            entries = 2 * slots[0] * slots[1] * max(bins)
            check_limit("work_entries", entries, "The table of all members holds {} weights", "Use smaller sets")


def check_coupled_limits(
    definition: SetOptions, count: int, members: int, bins: tuple[int, int], *, exact: bool
) -> None:
    """The limits that depend on how many members the masks leave."""
    if exact:
        check_exact_size((bins[0],) * members + (bins[1],) * members, count)
    if not definition.ordered:
        check_limit(
            "permuted_members",
            members,
            f"Unordered, combine={definition.combine!r} tries every permutation of {{}} members",
            'Use ordered=True or combine="sum"',
        )
