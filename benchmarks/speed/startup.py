"""What a new process waits for: the import, and the compilation with and without a cache."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile

from benchmarks.speed.measure import Table

_PROGRAM = """
import time
from botorch import fit_gpytorch_mll
from botorch.acquisition import qLogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from scipy import stats
times = [time.perf_counter()]
from botorch_qsi import *
from botorch_qsi.test_functions import Hartmann4
times.append(time.perf_counter())
function = Hartmann4()
for _ in range(2):
    Study(function.problem, seed=0).run(function, 41)
    times.append(time.perf_counter())
print(times)
"""


def delays() -> Table:
    yield (
        "New process",
        "Import of all names, after BoTorch's and SciPy's (s)",
        "Extra time of the first step (s)",
    )
    with tempfile.TemporaryDirectory() as cache:
        for name in ("with an empty cache", "once compiled"):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            output = subprocess.check_output([sys.executable, "-c", _PROGRAM], env=environment)
            start, imported, first, second = json.loads(output)
            yield name, f"{imported - start:.2f}", f"{first - imported - (second - first):.1f}"
