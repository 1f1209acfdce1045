"""Programs that the tests run in processes of their own, as `python programs.py NAME ARGUMENTS`. Each prints JSON."""

import json
import logging
import os
import signal
import sys
import threading
import warnings

import torch

import torch_tot as tot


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
