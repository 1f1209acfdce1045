"""Writes a run's results, with the machine that they were measured on."""

import dataclasses
import importlib.metadata
import json
import os
import platform
import tempfile
import time
from pathlib import Path

import torch

import torch_tot as tot
from experiments.benchmarks.tables import Table

PACKAGES = ["torch", "numpy", "scipy", "numba", "jax", "ott-jax", "POT", "geomloss", "regot", "lap"]
SPEED_VARIABLES = ("OMP_", "MKL_", "OPENBLAS_", "XLA_")  # Prefixes of the variables that change threads or kernels.


def describe_machine() -> dict[str, str]:
    """Returns the hardware, the versions and the settings that bear on speed."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    return {
        "processor": f"{models[0] if models else platform.processor()} ({torch.backends.cpu.get_cpu_capability()})",
        "cores": str(os.cpu_count()),
        "torch threads": str(torch.get_num_threads()),
        "memory": f"{os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES') / 1e9:.0f} GB",
        "load at start": f"{os.getloadavg()[0]:.2f}",
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "torch_tot": tot.__version__,
        **{name: installed.get(name.lower(), "not installed") for name in PACKAGES},
        **{name: value for name, value in os.environ.items() if name.startswith(SPEED_VARIABLES)},
    }


def new_folder(parent: Path) -> Path:
    """Creates a folder named after the time, which no other run can share."""
    parent.mkdir(parents=True, exist_ok=True)
    return Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=parent))


def save(folder: Path, machine: dict[str, str], tables: dict[str, Table]) -> None:
    """Writes results.json and results.md."""
    results = {"machine": machine, "suites": {name: dataclasses.asdict(table) for name, table in tables.items()}}
    (folder / "results.json").write_text(json.dumps(results, indent=2, ensure_ascii=False), encoding="utf-8")
    pages = [machine_markdown(machine), *(table.markdown() for table in tables.values())]
    (folder / "results.md").write_text("\n".join(pages), encoding="utf-8")


def machine_markdown(machine: dict[str, str]) -> str:
    """Returns the machine's description as a paragraph."""
    return "; ".join(f"{name}: {value}" for name, value in machine.items()) + "\n"
