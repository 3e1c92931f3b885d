"""Prints the tables of docs/performance.md for this machine."""

import argparse
import os
import platform

import jax

from experiments.benchmarks.cold import cold_rows
from experiments.benchmarks.command import command_rows
from experiments.benchmarks.contest import contest
from experiments.benchmarks.first_calls import first_call_rows, first_call_rows_against
from experiments.benchmarks.gradient_cost import gradient_rows
from experiments.benchmarks.gradient_error import error_rows
from experiments.benchmarks.release import LAST_RELEASE, release_rows
from experiments.benchmarks.scaling import memory_rows, time_rows
from experiments.benchmarks.tables import print_table
from experiments.benchmarks.work import WORK

PARTS = [*WORK, "gradients", "gradient-error", "cold", "first-calls", "scaling", "memory"]
MOST_PROCESSES = 3  # each repeat of the first calls compiles them all again


def compare_with(commit, parts, scale, repeats):
    ratio = f"time over {commit}'s"
    if {*WORK, "gradients"} & {*parts}:
        print_table(["work", ratio], release_rows(commit, parts, scale, repeats))
    if "cold" in parts:
        print_table(["cold process", ratio], command_rows(commit))
    if "first-calls" in parts:
        rows = first_call_rows_against(commit, min(repeats, MOST_PROCESSES))
        print_table(["first call", "now, s", f"{commit}, s", ratio], rows)


def measure(parts, scale, repeats):
    if names := [name for name in WORK if name in parts]:
        ratios = ["times NumPy", "times Numba", "over the floor"]
        rows = (contest(name, scale, repeats) for name in names)
        print_table(["work", "ns per trial", *ratios, "compile, s"], rows)
    if "gradients" in parts:
        print_table(["gradient", "over its value"], gradient_rows(scale, repeats))
    if "gradient-error" in parts:
        headings = ["slope of Pf", "true", "trials", "mean error", "deviation of one key"]
        print_table(headings, error_rows(scale))
    if "cold" in parts:
        print_table(["cold process", "ratio"], cold_rows(scale, repeats))
    if "first-calls" in parts:
        print_table(["first call", "s"], first_call_rows(min(repeats, MOST_PROCESSES)))
    if "scaling" in parts:
        print_table(["time", "ratio"], time_rows(scale, repeats))
    if "memory" in parts:
        print_table(["whole process", "ratio"], memory_rows(scale))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the trials")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--against",
        nargs="?",
        const=LAST_RELEASE,
        metavar="COMMIT",
        help="time the rows against an earlier commit, by default the last release",
    )
    args = parser.parse_args()
    print(
        f"{jax.device_count()} x {jax.devices()[0].device_kind}, {os.cpu_count()} cores "
        f"({platform.machine()}), JAX {jax.__version__}; medians of {args.repeats} runs"
    )
    if args.against:
        compare_with(args.against, args.only, args.scale, args.repeats)
    else:
        measure(args.only, args.scale, args.repeats)


if __name__ == "__main__":
    main()
