"""Reading the command line."""

import argparse
from collections.abc import Sequence

import torch

from .check import check
from .compile import compile_kinds
from .routes import KINDS


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="python -m torch_tot")
    commands = parser.add_subparsers(dest="command", required=True)
    compiling = commands.add_parser("compile", help="fill the cache ahead of time, so that no later call compiles")
    compiling.add_argument("kinds", nargs="*", type=_kind, metavar="KIND", help=f"{', '.join(KINDS)}; all by default")
    checking = commands.add_parser("check", help="report the installation, check known answers and time each route")
    checking.add_argument(
        "--device", type=_device, default="cpu", help="where the inputs lie, such as cuda; default cpu"
    )
    given = parser.parse_args(arguments)
    if given.command == "check":
        return check(given.device)
    return compile_kinds(list(dict.fromkeys(given.kinds or KINDS)))


def _kind(name: str) -> str:
    # Before Python 3.12, `choices` refuses an empty list.
    if name not in KINDS:
        raise argparse.ArgumentTypeError(f"there is no kind {name!r}. Choose from {', '.join(KINDS)}.")
    return name


def _device(name: str) -> torch.device:
    try:
        torch.ones(1, device=name).item()
    except Exception as error:  # The type depends on the device, and on how PyTorch was built.
        raise argparse.ArgumentTypeError(f"PyTorch cannot use {name!r}: {str(error).splitlines()[0]}") from error
    return torch.device(name)
