"""Programs that the tests run in processes of their own, as `python programs.py NAME ARGUMENTS`. Each prints JSON."""

import ctypes
import importlib
import json
import logging
import multiprocessing
import os
import pkgutil
import signal
import sys
import threading
import warnings
from pathlib import Path

import numpy as np
import torch

import torch_tot as tot
from torch_tot._backends.numba.runtime.compilation import on_compile
from torch_tot._command.compile import take_routes
from torch_tot._command.routes import KINDS, SETTINGS


def sets(seed):
    return torch.randn(2, 16, 3, 64, generator=torch.Generator().manual_seed(seed)).softmax(-1)


def loss(seed=0):
    return tot.set_distance(*sets(seed), tot.Grid((8, 8)), eps=1.0).mean().item()


def plain():
    """The loss, with what was logged and warned on the way."""
    lines = []
    logging.getLogger("torch_tot").addFilter(lambda record: lines.append(record.getMessage()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value, backend = loss(), tot.solve(tot.Grid((8, 8)), sets(0)[:, 0, 0].unbind(), eps=1.0).backend
    return {
        "loss": value,
        "logged": lines,
        "warned": [str(w.message) for w in caught],
        "backend": backend,
        "origin": tot.__file__,
    }


def without_numba():
    sys.modules["numba"] = None
    return plain()


def on_a_line():
    """Three steps for all the mass, whose squares are 9, by the kernel that is quickest to compile."""
    solution = tot.solve(tot.Grid(5), [[0.5, 0.5, 0, 0, 0], [0, 0, 0, 0.5, 0.5]], eps=0)
    return [solution.value.item(), solution.backend]


def on_another_numba(version):
    """A Numba whose private method, which the quicker compiler calls, has been renamed."""
    import numba
    from numba.core import codegen

    numba.__version__ = version or numba.__version__
    # Numba's own code holds on to the original class.
    codegen.JITCodeLibrary = type("JITCodeLibrary", (codegen.JITCodeLibrary,), {"_get_module_for_linking": None})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return {"found": [on_a_line(), on_a_line()], "warned": [str(w.message) for w in caught]}


def forked_while_compiling():
    """What a worker answers that is forked once another thread is inside Numba's compiler."""
    from numba.core import event

    class Watcher(event.Listener):
        def on_start(self, _):
            is_compiling.set()

        def on_end(self, _):
            pass

    is_compiling = threading.Event()
    event.register("numba:compile", Watcher())
    threading.Thread(target=on_a_line).start()
    assert is_compiling.wait(200)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(on_a_line).get(100)


def in_a_container():
    """Barycentres on another processor, in a process that obeys the modes of files even if it is the superuser's."""
    from llvmlite import binding

    linux_capabilities_3, this_process, no_capabilities = 0x20080522, 0, (ctypes.c_uint32 * 6)()
    assert ctypes.CDLL(None).capset((ctypes.c_uint32 * 2)(linux_capabilities_3, this_process), no_capabilities) == 0
    other_features = binding.get_host_cpu_features()
    other_features.popitem()
    binding.get_host_cpu_features = lambda: other_features
    root, compiled = Path(tot.__file__).parents[1], []
    with tot.backend("compiled"), on_compile(compiled.append):
        error = max(route(setting).error() for route in KINDS["barycenter"].values() for setting in SETTINGS)
    try:
        (next(root.rglob("*.nbc")).parent / "probe").touch()
    except PermissionError:
        can_write = False
    else:
        can_write = True
    return {"error": error, "compiled": compiled, "can_write": can_write, "origin": str(root)}


class NumPyOnWindows:
    """NumPy, except that its functions make int32 where nothing that they are given asks for int64."""

    def __getattr__(self, name):
        function = getattr(np, name)
        if name not in ("arange", "array", "asarray", "full", "zeros", "ones", "empty", "where", "cumsum", "tile"):
            return function

        def call(*arguments, **options):
            made = function(*arguments, **options)
            is_default = getattr(made, "dtype", None) == np.int64 and not self.has_int64(
                [*arguments, *options.values()]
            )
            return made.astype(np.int32) if is_default else made

        return call

    def has_int64(self, given):
        if isinstance(given, list | tuple):
            return any(map(self.has_int64, given))
        return given is np.int64 or str(getattr(given, "dtype", given)) in ("int64", "torch.int64")


def all_routes(integers="int64"):
    """The library's entry points, and the kernels that `compile` reaches."""
    from torch_tot._backends.numba.runtime.cache import Entry

    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(tot.__path__, "torch_tot.")]
    entries = {thing.name for module in modules for thing in vars(module).values() if isinstance(thing, Entry)}
    for module in modules if integers == "int32" else []:
        if hasattr(module, "np"):
            module.np = NumPyOnWindows()
    return {"entries": sorted(entries), "kernels": sorted(set().union(*map(take_routes, KINDS)))}


class Losses(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, seed):
        torch.set_num_threads(2 if os.environ["START"] == "spawn" else 1)
        return loss(seed)


def workers():
    torch.set_num_threads(2)
    found = {"parent": [loss(0), loss(1)]}
    for method in ("fork", "spawn"):
        os.environ["START"] = method
        found[method] = list(
            torch.utils.data.DataLoader(Losses(), None, num_workers=1, multiprocessing_context=method, timeout=100)
        )
    return found


def rank(number, store):
    """One step of two ranks, the second of which has only empty sets."""
    torch.distributed.init_process_group("gloo", init_method=f"file://{store}", rank=int(number), world_size=2)
    logits, targets = sets(0)
    module = torch.nn.Sequential(torch.nn.Linear(64, 64), torch.nn.Softmax(-1))
    parallel, mask = torch.nn.parallel.DistributedDataParallel(module), torch.full((16, 3), number == "0")

    def slope(model):
        module.zero_grad()
        tot.SetWassersteinLoss(tot.Grid((8, 8)), eps=1.0)(model(logits), targets, p_mask=mask, q_mask=mask).backward()
        return module[0].bias.grad.tolist()

    found = {"shared": slope(parallel)}
    with parallel.no_sync():
        found["own"] = slope(parallel)
    torch.distributed.destroy_process_group()
    return found


def interrupted():
    """Solves that would take days, each of which gets a Ctrl-C. They end at all only if it is seen."""
    torch.set_num_threads(2)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background starts with it ignored.
    before, ended = loss(), []
    endless = {"eps": 1e-3, "tol": 0, "max_iter": 10**12}
    for shape in [(20, 20), (6, 30, 30), (600, 600)]:
        cost = torch.rand(shape, dtype=torch.float64)
        marginals = [torch.rand(n).softmax(0) for n in shape[-2:]]
        tot.solve(cost, marginals, eps=1.0)
        threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
        try:
            tot.solve(cost, marginals, **endless)
        except KeyboardInterrupt:
            ended.append(shape)
    return {"ended": len(ended), "is_usable": loss() == before}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
