"""Runs the suites, prints their tables and records them."""

import argparse
import sys
from pathlib import Path

from experiments.benchmarks import plot, record, timing
from experiments.benchmarks.suites import (
    barycentres,
    beside_peers,
    chains,
    clouds,
    devices,
    efficiency,
    embeddings,
    exact,
    grids,
    matching,
    plans,
    sets,
    structured,
    thresholds,
    two_marginals,
)
from experiments.benchmarks.tables import Table

SUITES = {
    suite.__name__: suite
    for suite in (
        beside_peers.points,
        beside_peers.multiview,
        sets.sets,
        sets.training,
        sets.padding,
        plans.plans,
        two_marginals.two,
        two_marginals.unbalanced,
        two_marginals.rho,
        beside_peers.approximate,
        beside_peers.tiny,
        beside_peers.others,
        beside_peers.untuned,
        beside_peers.methods,
        efficiency.sweep,
        efficiency.memory,
        efficiency.scaling,
        efficiency.debias,
        structured.structured,
        grids.grids,
        grids.growth,
        grids.lines,
        exact.exact,
        matching.matching,
        chains.chains,
        clouds.clouds,
        clouds.unbuilt,
        embeddings.embeddings,
        thresholds.thresholds,
        barycentres.barycentres,
        devices.devices,
    )
}


def main() -> None:
    """Parses the command line and runs the suites that it names."""
    parser = argparse.ArgumentParser(
        prog="python -m experiments.benchmarks",
        description="Measure torch_tot's speed and memory beside its peers.",
        epilog="suites:\n" + "\n".join(f"  {name:12} {suite.__doc__}" for name, suite in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suites", nargs="*", metavar="suite", help="the suites to run (default: all)")
    parser.add_argument("--ours-only", action="store_true", help="time torch_tot alone, without importing a peer")
    parser.add_argument(
        "--output", type=Path, default=Path("runs/benchmarks"), help="gets a new folder each run (default: %(default)s)"
    )
    args = parser.parse_intermixed_args()
    if unknown := [name for name in args.suites if name not in SUITES]:
        parser.error(f"unknown suite {unknown[0]!r}; choose from {', '.join(SUITES)}")

    machine, folder = record.describe_machine(), record.new_folder(args.output)
    print(record.machine_markdown(machine), flush=True)
    timing.warm_up()
    tables: dict[str, Table] = {}
    for name in dict.fromkeys(args.suites or SUITES):
        print(f"Running {name}", file=sys.stderr, flush=True)
        tables[name] = SUITES[name](peers=not args.ours_only)
        print(tables[name].markdown(), flush=True)
        # Saved after each suite, so that an interrupted run keeps what it has measured.
        record.save(folder, machine, tables)
    plot.draw(list(tables.values()), folder / "times.png")
    print(f"Results are in {folder}", file=sys.stderr)


if __name__ == "__main__":
    main()
