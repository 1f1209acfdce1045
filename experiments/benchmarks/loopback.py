"""Runs a function on several ranks of this machine, joined by gloo over the loopback interface."""

import datetime
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")

TIMEOUT = datetime.timedelta(minutes=2)  # A rank that is left waiting fails, and does not hang its caller.


def on_ranks(count: int, function: Callable[[], T]) -> list[T]:
    """Returns the results of a module-level function in `count` new processes of one thread, which form the world."""
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(count, mp_context=spawn) as pool:
        jobs = [pool.submit(_as_rank, function, rank, count, os.path.join(folder, "store")) for rank in range(count)]
        return [job.result() for job in jobs]


def _as_rank(function: Callable[[], T], rank: int, count: int, path: str) -> T:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store=dist.FileStore(path, count), rank=rank, world_size=count, timeout=TIMEOUT)
    try:
        return function()
    finally:
        dist.destroy_process_group()
