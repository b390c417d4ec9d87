"""Print the chosen sections as Markdown tables."""

import argparse

import torch

from benchmarks.speed import (
    extremes,
    growth,
    kernel,
    kinds,
    real_sizes,
    startup,
    steps,
    tables,
    threads,
)

SECTIONS = {
    "steps": steps.against_the_yardstick,
    "real": lambda: real_sizes.against(options.against, options.cases),
    "kinds": lambda: kinds.each_kind(options.against),
    "extremes": extremes.extremes,
    "threads": threads.one_against_two,
    "kernel": kernel.rates,
    "growth": growth.tenfold,
    "startup": startup.delays,
    "tables": tables.loading,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--against", metavar="REVISION", help="for the sections `real` and `kinds`")
    parser.add_argument("--cases", nargs="+", default=real_sizes.CASES, help="for `real`")
    options = parser.parse_args()
    for name in options.only:
        print(f"\n## {name} ({torch.get_num_threads()} threads)\n")
        for index, row in enumerate(SECTIONS[name]()):
            print(f"| {' | '.join(row)} |" + (index == 0) * f"\n|{' --- |' * len(row)}", flush=True)
