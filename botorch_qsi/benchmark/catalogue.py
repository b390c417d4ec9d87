"""The problems and methods that a benchmark can name."""

from __future__ import annotations

import runpy
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from botorch_qsi import acquisition, test_functions
from botorch_qsi.benchmark.case import Case
from botorch_qsi.benchmark.function_case import case_of
from botorch_qsi.test_functions import QSITestProblem


class PaperCase(NamedTuple):
    """One of the paper's cases, with the name, steps and stride of the authors' files."""

    function: type[QSITestProblem]
    published_name: str
    steps: int
    published_stride: int


class Method(NamedTuple):
    acquisition: Callable[..., Any]
    published_name: str | None = None


CASES = {
    "f1": PaperCase(test_functions.ModifiedBranin, "branin_mod", 30, 1),
    "f2": PaperCase(test_functions.DoubleCamel, "double_camel", 300, 5),
    "f3": PaperCase(test_functions.Hartmann4, "hart4", 100, 2),
    "volcano": PaperCase(test_functions.Volcano, "volcano", 150, 5),
}
METHODS = {
    "qsi-sur": Method(acquisition.QSISUR, "QSI_m"),
    "joint-sur": Method(acquisition.JointSUR, "joint_m"),
    "ranjan": Method(acquisition.Ranjan, "Ranjan"),
    "misclassification": Method(acquisition.Misclassification, "misclassification"),
    "ecl": Method(acquisition.ContourEntropy, "ecl"),
    "random": Method(acquisition.RandomSampling, "random"),
    "qsi-sur-variance": Method(partial(acquisition.QSISUR, measure="variance"), "QSI_v"),
    "qsi-sur-entropy": Method(partial(acquisition.QSISUR, measure="entropy"), "QSI_e"),
    "eem": Method(acquisition.EEM),
    "bichon": Method(acquisition.Bichon),
    "straddle": Method(acquisition.Straddle),
    "timse": Method(acquisition.TargetedIMSE),
}


def _run(file: str) -> dict[str, Any]:
    """A file's names. As under `python -m`, it may import from the working folder."""
    sys.path.append(".")
    try:
        return runpy.run_path(file)
    finally:
        sys.path.remove(".")


def expand(name: str) -> list[str]:
    """The problems that a name stands for: `file.py:NAME` may be a tuple or a dict of classes."""
    file, _, attribute = name.rpartition(":")
    group = _run(file).get(attribute) if Path(file).is_file() else None
    if not isinstance(group, dict | tuple | list):
        return [name]
    return [f"{file}:{own if isinstance(own, str) else own.__name__}" for own in group]


@cache
def load_problem(name: str, data: Path | None) -> QSITestProblem | type[Case]:
    """One of `CASES`, or `file.py:Name` for a `QSITestProblem` or a `Case` in a Python file."""
    if name == "volcano" and data is not None:
        measurements = data / "testcases" / "volcano-case" / "data_nonoise.csv"
        return test_functions.Volcano(measurements)
    if name in CASES:
        return CASES[name].function()  # type: ignore[call-arg]
    file, _, attribute = name.rpartition(":")
    if not Path(file).is_file():
        raise ValueError(f"Unknown problem {name!r}: use {', '.join(CASES)} or file.py:Name.")
    kind = _run(file).get(attribute, object)
    if isinstance(kind, type) and issubclass(kind, Case):
        return kind
    if not isinstance(function := kind(), QSITestProblem):
        raise ValueError(f"{file} has no QSITestProblem or Case called {attribute}.")
    return function


def load_case(name: str, data: Path | None, seed: int) -> Case:
    """The case that a study with this seed runs on."""
    source = load_problem(name, data)
    return case_of(source) if isinstance(source, QSITestProblem) else source.for_seed(seed)
