"""`compile`: take every route in every precision, so that the cache holds all kernels that a call can need."""

import multiprocessing
import os
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

from .._backends.numba.loading import import_failure, load
from .._backends.numba.runtime.compilation import NumbaError, first_failure
from .._backends.preference import backend
from .routes import KINDS, SETTINGS


def compile_kinds(kinds: Sequence[str]) -> int:
    """Fill the cache for these kinds. Returns the exit status, which is 0 only if all their kernels are stored."""
    if failure := import_failure():
        return _fail(f"{failure}.")
    try:
        needed = _in_parallel(kinds)
    except NumbaError as error:
        return _fail(f"{error}.")
    store = load("runtime.store")
    if missing := needed - store.names():
        places = " or ".join(str(folder.parent) for folder in store.folders())
        return _fail(f"{len(missing)} kernels could not be written to {places}. Set NUMBA_CACHE_DIR to another folder.")
    print(f"The cache holds every kernel for {', '.join(kinds)}: {len(needed)} in all.")
    return 0


def take_routes(kind: str) -> set[str]:
    """Take one kind's routes in this process. Returns the names of all kernels that the process has used."""
    try:
        with backend("compiled"):
            for route in KINDS[kind].values():
                for setting in SETTINGS:
                    route(setting)
    except ValueError:
        if failure := first_failure():
            raise failure from failure.__cause__
        raise
    return set(load("runtime.cache").kernels_in_use)


def _in_parallel(kinds: Sequence[str]) -> set[str]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = min(cores, len(kinds))
    if workers == 1:
        return set().union(*map(take_routes, kinds))
    # Processes, since Numba compiles one function at a time in each.
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        return set().union(*pool.map(take_routes, kinds))


def _fail(message: str) -> int:
    print(message, file=sys.stderr)
    return 1
