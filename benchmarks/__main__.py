"""Tools for the suites. The studies themselves are run by `botorch-qsi benchmark`."""

from __future__ import annotations

import argparse
import importlib
from pathlib import Path

import pandas as pd

from benchmarks.truth import StoredCase
from botorch_qsi.benchmark.catalogue import expand, load_case
from botorch_qsi.benchmark.records import read_answers


def _show(tables: list[pd.DataFrame]) -> None:
    for table in tables:
        print(table.to_string(float_format="{:.3g}".format), end="\n\n")


def _figures(options: argparse.Namespace) -> None:
    summary = importlib.import_module(f"benchmarks.{options.suite}.summary")
    scores = read_answers(options.scores)
    if options.old is None:
        _show(summary.tables(scores))
    elif options.suite == "hard":
        _show(summary.comparison(read_answers(options.old), scores))
    else:
        raise ValueError("--old is for the hard suite. Use `botorch-qsi benchmark --compare`.")


def _truth(options: argparse.Namespace) -> None:
    for name in (own for group in options.problems for own in expand(group)):
        if not isinstance(case := load_case(name, None, 0), StoredCase):
            raise ValueError(f"{name} has no stored truth.")
        print(case.store_truth(f"python -m benchmarks truth {name}"), flush=True)


def _peer(options: argparse.Namespace) -> None:
    from benchmarks.stochastic.peer import run_suite  # hetgpy is optional
    from benchmarks.stochastic.summary import peer_errors

    scores = run_suite(options.seeds)
    scores.to_csv(options.output, index=False, float_format="%.5g")
    _show([peer_errors(scores).to_frame()])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="command")
    figures = commands.add_parser("figures", help="a suite's table in docs/benchmarks.md")
    figures.set_defaults(command=_figures)
    figures.add_argument("suite", choices=["field", "hard", "stochastic", "fidelity"])
    figures.add_argument("scores", type=Path, help="a folder of the runner, or its results.csv")
    figures.add_argument("--old", type=Path, help="earlier scores of the hard suite")
    truth = commands.add_parser("truth", help="compute and store truths")
    truth.set_defaults(command=_truth)
    truth.add_argument("problems", nargs="+", help="file.py:Name")
    peer = commands.add_parser("peer", help="score hetgpy on the stochastic suite")
    peer.set_defaults(command=_peer)
    peer.add_argument("output", type=Path, help="a CSV file")
    peer.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    options = parser.parse_args()
    try:
        options.command(options)
    except (ValueError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
