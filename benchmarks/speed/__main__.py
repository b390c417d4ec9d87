"""Print the chosen sections as Markdown tables."""

import argparse

import torch

from benchmarks.speed import growth, kernel, startup, steps

SECTIONS = {
    "steps": steps.against_the_yardstick,
    "contains": steps.contains,
    "kernel": kernel.rates,
    "growth": growth.tenfold,
    "campaign": growth.campaign,
    "startup": startup.delays,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    for name in parser.parse_args().only:
        print(f"\n## {name} ({torch.get_num_threads()} threads)\n")
        for index, row in enumerate(SECTIONS[name]()):
            print(f"| {' | '.join(row)} |" + (index == 0) * f"\n|{' --- |' * len(row)}", flush=True)
