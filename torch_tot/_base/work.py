"""One count of work, by which shapes alone choose between exact alternatives. No clock is read, so a solve repeats."""

# Starting an operation takes as long as passing over thousands of entries, on a processor and on an accelerator.
_ENTRIES_PER_OPERATION = 2**12
# A matrix product keeps its terms in registers, so it does many multiply-adds for the price of writing one entry.
_PRODUCTS_PER_ENTRY = 16


def work(*, operations: int = 0, entries: int = 0, products: int = 0) -> int:
    """So many tensor operations, entries that they pass over, and multiply-adds in matrix products, as entries."""
    return operations * _ENTRIES_PER_OPERATION + entries + products // _PRODUCTS_PER_ENTRY
