"""Prints the tables of docs/performance.md for this machine."""

import argparse
import os
import platform

import jax

from experiments.benchmarks.cold import cold_rows
from experiments.benchmarks.command import command_rows
from experiments.benchmarks.contest import contest
from experiments.benchmarks.release import FIRST_RELEASE, release_rows
from experiments.benchmarks.scaling import memory_rows, time_rows
from experiments.benchmarks.tables import print_table
from experiments.benchmarks.work import WORK

PARTS = [*WORK, "cold", "scaling", "memory"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the trials")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--against",
        nargs="?",
        const=FIRST_RELEASE,
        metavar="COMMIT",
        help="time the rows against an earlier commit, by default the first release",
    )
    args = parser.parse_args()
    print(
        f"{jax.device_count()} x {jax.devices()[0].device_kind}, {os.cpu_count()} cores "
        f"({platform.machine()}), JAX {jax.__version__}; medians of {args.repeats} runs"
    )
    if args.against:
        names = [name for name in WORK if name in args.only]
        rows = release_rows(args.against, names, args.scale, args.repeats)
        print_table(["work", f"time over {args.against}'s"], rows)
        if "cold" in args.only:
            print_table(["cold process", f"time over {args.against}'s"], command_rows(args.against))
        return
    headings = [
        "work",
        "ns per trial",
        "times NumPy",
        "times Numba",
        "over the floor",
        "compile, s",
    ]
    print_table(
        headings, (contest(name, args.scale, args.repeats) for name in WORK if name in args.only)
    )
    if "cold" in args.only:
        print_table(["cold process", "ratio"], cold_rows(args.scale, args.repeats))
    if "scaling" in args.only:
        print_table(["time", "ratio"], time_rows(args.scale, args.repeats))
    if "memory" in args.only:
        print_table(["whole process", "ratio"], memory_rows(args.scale))


if __name__ == "__main__":
    main()
