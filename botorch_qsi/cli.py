"""The `botorch-qsi` command."""

from __future__ import annotations

import argparse
import multiprocessing
import re
import runpy
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import cast

from botorch_qsi.benchmark import published
from botorch_qsi.benchmark.catalogue import CASES, METHODS, expand, load_problem
from botorch_qsi.benchmark.function_case import FunctionCase, case_of
from botorch_qsi.benchmark.measures import highest_safe
from botorch_qsi.benchmark.records import record_paths
from botorch_qsi.benchmark.report import compare, write_report
from botorch_qsi.benchmark.run import Replay, Run, perform_all
from botorch_qsi.demo import run_demo
from botorch_qsi.models.averaging.selection import FAMILIES
from botorch_qsi.study import Study
from botorch_qsi.utils.checks import as_count, missing_extra
from botorch_qsi.utils.limits import MAX_BATCH, MAX_OBSERVATIONS

_DEFAULT_STEPS = 50
_MAX_RUNS = 10_000
_PAPER_METHODS = list(METHODS)[:6]


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        options.command(options)
    except (ValueError, OSError, ImportError) as error:
        print(f"botorch-qsi: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("botorch-qsi: interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="botorch-qsi", description="Quantile set inversion.")
    commands = parser.add_subparsers(required=True, metavar="command")

    demo = commands.add_parser("demo", help="find the quantile set of the paper's f1")
    demo.set_defaults(command=lambda o: run_demo(o.budget, o.seed, o.output))
    demo.add_argument("--budget", type=int, default=40, help="simulator runs (40)")
    demo.add_argument("--seed", type=int, default=0, help="(0)")
    demo.add_argument("--output", type=Path, default=Path("qsi-demo.png"), help="the picture")

    report = commands.add_parser("report", help="write a study's report as one HTML page")
    report.set_defaults(command=_report)
    report.add_argument("study", type=Path, help="the study's JSON file")
    report.add_argument("-o", "--output", type=Path, help="the page (the study's name, with .html)")
    report.add_argument("--cost", help="file.py:name of a cost, to choose the cheapest safe design")
    report.add_argument("--constraint", help="file.py:name of the problem's constraint, if any")

    benchmark = commands.add_parser(
        "benchmark",
        help="compare strategies as the paper does",
        description="Runs that --output already holds are kept, and the report covers them all. "
        "With QSI_PAPER_DATA set, the paper's cases start from the authors' initial designs.",
    )
    benchmark.set_defaults(command=_benchmark)
    add = benchmark.add_argument
    add("--problems", nargs="+", default=["f1"], help=f"{', '.join(CASES)} or file.py:Name (f1)")
    add("--methods", nargs="+", default=_PAPER_METHODS, choices=METHODS, metavar="METHOD",
        help=f"{', '.join(METHODS)} (the first six; the first for a suite)")  # fmt: skip
    add("--family", nargs="+", default=["auto"], choices=FAMILIES, help="of the surrogate (auto)")
    add("--runs", type=int, default=10, help="initial designs (10)")
    add("--seeds", nargs="+", help="seeds or ranges, such as 3 10-19 (1 to --runs)")
    add("--steps", type=int, help=f"points added to each (the paper's, or {_DEFAULT_STEPS})")
    add("--stride", type=int, help="steps between scores (a sixth of the steps)")
    add("--batch-size", type=int, default=1, help="points chosen together (1)")
    add("--expected-error", action="store_true", help=argparse.SUPPRESS)  # always recorded
    add("--shares", nargs="+", type=float,
        help="count all runs, and score at these shares of the budget")  # fmt: skip
    add("--budget", type=int, help="for --shares (the problem's own `budget`)")
    add("--replay", type=Path, metavar="FOLDER",
        help="score this folder's runs again with today's model and estimate")  # fmt: skip
    add("--stages", nargs="+", help="for --replay: only these, such as half all")
    add("--summary", type=Path, metavar="FOLDER", help="run nothing, and summarise this folder")
    add("--compare", type=Path, nargs=2, metavar=("OLD", "NEW"),
        help="run nothing, and compare two folders or results.csv files")  # fmt: skip
    add("--workers", type=int, default=1, help="parallel processes (1)")
    add("--scheduler", help="the address of a Dask scheduler to run on instead")
    add("--output", type=Path, default=Path("qsi-benchmark"), help="a folder (qsi-benchmark)")
    add("--quiet", action="store_true", help="show no progress bar")
    return parser


def _report(options: argparse.Namespace) -> None:
    study = Study.load(options.study, constraint=_function(options.constraint, "--constraint"))
    cost = _function(options.cost, "--cost")
    print(study.report(options.output or options.study.with_suffix(".html"), cost=cost))


def _function(place: str | None, option: str) -> Callable[..., object] | None:
    """The function that `file.py:name` names, if the option was given."""
    if place is None:
        return None
    file, _, name = place.rpartition(":")
    if not Path(file).is_file() or not callable(function := runpy.run_path(file).get(name)):
        raise ValueError(f"{option} must be file.py:name of a function, not {place!r}.")
    return cast("Callable[..., object]", function)


def _benchmark(options: argparse.Namespace) -> None:
    data = published.data_folder()
    if options.compare:
        print(compare(*options.compare))
        return
    if options.summary:
        print(write_report(options.summary, data))
        return
    runs = _replays(options, data) if options.replay else _new_runs(options, data)
    with _executor(as_count(options.workers, "--workers"), options.scheduler) as executor:
        num_failed = perform_all(runs, options.output, executor, progress=not options.quiet)
    print(write_report(options.output, data))
    print(f"Results are in {options.output}.")
    if num_failed:
        raise ValueError(f"{num_failed} studies failed. Their records hold the tracebacks.")


def _seeds(words: list[str]) -> list[int]:
    seeds: list[int] = []
    for word in words:
        match = re.fullmatch(r"(\d+)(?:-(\d+))?", word)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise ValueError(f"--seeds takes numbers and ranges such as 10-19, not {word!r}.")
        first, last = int(match[1]), int(match[2] or match[1])
        as_count(last + 1 - first, "the length of a range in --seeds", _MAX_RUNS)
        seeds += range(first, last + 1)
    return list(dict.fromkeys(seeds))


def _replays(options: argparse.Namespace, data: Path | None) -> list[Run]:
    replays = [Replay.of(path, options.stages, data) for path in record_paths(options.replay)]
    seeds = _seeds(options.seeds) if options.seeds else [replay.run for replay in replays]
    chosen = [replay for replay in replays if replay.run in seeds and replay.stages]
    if not chosen:
        raise ValueError(f"{options.replay} holds no scored study with these seeds.")
    return sorted(chosen, key=lambda replay: replay.run)


def _new_runs(options: argparse.Namespace, data: Path | None) -> list[Run]:
    if options.stages:
        raise ValueError("--stages needs --replay.")
    seeds = _seeds(options.seeds or [f"1-{as_count(options.runs, '--runs', _MAX_RUNS)}"])
    runs = []
    for problem in dict.fromkeys(own for name in options.problems for own in expand(name)):
        loaded = load_problem(problem, data)
        source = loaded if isinstance(loaded, type) else case_of(loaded)
        batch_size = max(as_count(options.batch_size, "--batch-size", MAX_BATCH), source.batch_size)
        if isinstance(source, FunctionCase):
            highest_safe(source.problem)  # refuses a problem that cannot be scored
            methods, scored = options.methods, _scored_steps(options, problem, source)
        elif options.steps or options.stride or options.shares or options.budget:
            raise ValueError(
                f"{problem} has its own budget and stages: "
                "leave out --steps, --stride, --shares and --budget."
            )
        else:
            is_default = options.methods is _PAPER_METHODS
            methods, scored = ["qsi-sur"] if is_default else options.methods, ()
        if data is not None and problem in CASES:
            published.initial_design(data, problem, max(seeds))
        counts_all = bool(options.shares) or not scored
        runs += [
            Run(problem, method, family, batch_size, seed, scored, counts_all, data)
            for seed, method, family in product(seeds, methods, options.family)
        ]
    return runs


def _scored_steps(options: argparse.Namespace, problem: str, case: FunctionCase) -> tuple[int, ...]:
    default = CASES[problem].steps if problem in CASES else _DEFAULT_STEPS
    steps = default if options.steps is None else options.steps
    steps = as_count(steps, "--steps", MAX_OBSERVATIONS - 500)
    stride = as_count(-(-steps // 6) if options.stride is None else options.stride, "--stride")
    if not options.shares:
        return (*range(0, steps, stride), steps)
    budget = options.budget or case.budget or 10 * case.problem.dim + steps
    totals = sorted({round(share * budget) for share in options.shares})
    return (0, *(as_count(total, "--shares", MAX_OBSERVATIONS, least=2) for total in totals))


@contextmanager
def _executor(workers: int, scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is not None:
        try:
            from distributed import Client
        except ImportError as error:
            raise missing_extra("dask", "Dask's distributed") from error
        with Client(scheduler, set_as_default=False) as client:
            yield client.get_executor(pure=False)
    elif workers > 1:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        yield None
