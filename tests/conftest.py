import contextlib
import gc
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from internet import Internet, Unavailable
from oracles import classes_problem, save_csv
from processes import Cluster
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The workers share the cores, and idle BLAS threads spin."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def imports_out_of_the_collectors_way():
    """The simulator's many objects bring full collections, and each would walk every library."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def interrupts_reach_programs():
    """A script's background job ignores SIGINT, and so would every program that a test starts."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    folder = os.environ.get("ANYLAG_DATA")
    if not folder:
        pytest.skip("set ANYLAG_DATA to the folder of public data sets (docs/development.md)")
    return Path(folder)


@pytest.fixture(autouse=True)
def forks_if_marked(request, monkeypatch):
    monkeypatch.setattr("processes.forks", bool(request.node.get_closest_marker("forked_programs")))


@pytest.fixture
def cluster(tmp_path):
    with contextlib.closing(Cluster(tmp_path)) as cluster:
        yield cluster


@pytest.fixture
def internet():
    with Internet() as internet:
        yield internet


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    try:
        return (yield)
    except Unavailable as error:
        pytest.skip(str(error))


pytest_runtest_call = pytest_runtest_setup


@pytest.fixture
def table(tmp_path):
    """A small two-class CSV file of `classes_problem()`."""
    return save_csv(tmp_path / "table.csv", *classes_problem())


@pytest.fixture
def sites(tmp_path):
    """`classes_problem()`, sorted by label, in a.csv to d.csv. Returns each file's rows."""
    X, y = classes_problem()
    parts = dict(zip("abcd", np.array_split(np.argsort(y, kind="stable"), 4), strict=True))
    for name, part in parts.items():
        save_csv(tmp_path / f"{name}.csv", X[part], y[part])
    return {name: (X[part], y[part]) for name, part in parts.items()}
