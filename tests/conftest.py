import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

from botorch_qsi import fit_surrogate
from botorch_qsi.test_functions import ModifiedBranin

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def paper_data():
    if not os.environ.get("QSI_PAPER_DATA"):
        pytest.skip("QSI_PAPER_DATA is not set")
    return Path(os.environ["QSI_PAPER_DATA"])


@pytest.fixture(scope="session")
def f1():
    return ModifiedBranin()


@pytest.fixture(scope="session")
def f1_model(f1):
    X = f1.problem.initial_design(seed=0)
    return fit_surrogate(X, f1(X), f1.problem, family="paper")


@pytest.fixture
def dask_client():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client
