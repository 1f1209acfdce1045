"""`check`: the installation, and each route's known answer and time on each back end, in text for a bug report."""

import importlib.metadata
import platform
import time
from typing import Literal, NamedTuple

import torch

import torch_tot

from .._backends.numba.loading import import_failure, load
from .._backends.preference import backend
from .routes import KINDS, Route, Variant

_PACKAGES = ("torch", "numpy", "scipy", "numba", "llvmlite")
_BACKENDS: tuple[Literal["compiled", "torch"], ...] = ("compiled", "torch")
# Relative to the largest right number. The default `tol` of float32 leaves errors some times under this.
ALLOWED_ERROR = 2e-3


class _Verdict(NamedTuple):
    """One route on one back end."""

    text: str
    is_wrong: bool


def check(device: torch.device) -> int:
    """Print the report. Returns the exit status, which is 1 if any answer is wrong or any route raises."""
    _describe_installation(device)
    print(f"\n{'route':<32}{'back end':<10}result in float32")
    wrong = 0
    for kind, routes in KINDS.items():
        for name, route in routes.items():
            for choice in _BACKENDS:
                with backend(choice):
                    verdict = _judge(route, Variant(device=device))
                print(f"{f'{kind}: {name}':<32}{choice:<10}{verdict.text}", flush=True)
                wrong += verdict.is_wrong
    print(f"\n{_describe_core()}")
    print(f"Wrong answers: {wrong}." if wrong else "All answers are right.")
    return int(wrong > 0)


def _judge(route: Route, setting: Variant) -> _Verdict:
    try:
        route(setting)  # The first call may compile.
        start = time.perf_counter()
        answer = route(setting)
        milliseconds = 1e3 * (time.perf_counter() - start)
    except Exception as error:  # A report that stopped here would hide the other routes.
        if isinstance(error, ValueError) and "backend cannot serve" in str(error):
            return _Verdict("not run" if import_failure() else f"not run: {error}", is_wrong=False)
        return _Verdict(f"WRONG: {error!r}", is_wrong=True)
    is_right = answer.error() <= ALLOWED_ERROR
    return _Verdict(
        f"{'right' if is_right else 'WRONG'}  error {answer.error():.0e} {milliseconds:9.1f} ms", not is_right
    )


def _describe_installation(device: torch.device) -> None:
    print(f"torch_tot {torch_tot.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{package} {_version(package)}" for package in _PACKAGES))
    model = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    print(f"Device: {device}{model}. Threads: {torch.get_num_threads()}.")
    if import_failure() is None:
        store = load("runtime.store")
        print(f"Cache: {len(store.names())} kernels in {' and '.join(map(str, store.folders()))}")
        print(f"New kernels go to: {store.writable_folder() or 'nowhere, since no folder can be written'}")


def _describe_core() -> str:
    """Numba can fail at any kernel, so this is known only once all routes have run."""
    if failure := import_failure():
        return f"The compiled core is not available: {failure}."
    if load("runtime.functions").IS_TESTED:
        return "The compiled core is available."
    return "The compiled core is available. This version of Numba is untested, so its slower stock compiler serves."


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "missing"
