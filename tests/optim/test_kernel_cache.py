"""When kernels are compiled, and that their cache never gives old or damaged code."""

import ast
import importlib
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from processes import ENVIRONMENT, read_result
from sklearn.datasets import dump_svmlight_file

import anylag
from anylag.models.kernels import HABIT_RUNS, is_habit
from anylag.models.kernels.compiling import SOURCES, compiled
from anylag.models.linear.design import kind_of, uses_kernels

ROOT = Path(__file__).parents[2]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def double(x):
    return 2 * x


def was_cached():
    kernel = compiled(double)
    assert kernel(21) == 42
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda code: b"", id="empty"),
        pytest.param(lambda code: code[: len(code) // 2], id="truncated"),
        pytest.param(lambda code: code[::-1], id="garbage"),
        pytest.param(lambda code: code.replace(b"\x7fELF", b"\0\0\0\0") + b"\0", id="machine code"),
    ],
)
def test_a_damaged_cache_is_rebuilt(cache, damage):
    assert not was_cached() and was_cached()
    for file in cache.iterdir():
        file.write_bytes(damage(file.read_bytes()))
    assert not was_cached() and was_cached()


def test_a_cache_that_cannot_be_written_stops_nothing_and_forms_no_habit(cache):
    cache.touch()
    assert not was_cached()
    assert not any(is_habit("rows") for _ in range(2 * HABIT_RUNS))


def test_the_cache_depends_on_every_file_that_kernels_take_code_or_constants_from():
    kernels = [path for path in SOURCES if "@compiled" in path.read_text()]
    nodes = (node for path in kernels for node in ast.walk(ast.parse(path.read_text())))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    ours = {name for name in modules if name.startswith("anylag")} - {"anylag.common.arrays"}
    assert len(kernels) >= 5
    assert {Path(importlib.import_module(name).__file__) for name in ours} <= set(SOURCES)


@pytest.mark.slow
def test_a_kernel_is_renewed_when_only_its_callees_file_changes(cache, tmp_path):
    bare = shutil.ignore_patterns("__pycache__")
    for folder in ("api", "common", "models", "optim", "shards"):
        place = tmp_path / "anylag" / folder.removeprefix("api")
        shutil.copytree(ROOT / folder, place, ignore=bare)
    kernels, head = tmp_path / "anylag/models/kernels", "from .compiling import compiled\n"
    (kernels / "outer.py").write_text(
        f"{head}from .inner import inner\n@compiled\ndef outer(): return inner()"
    )
    script = "from anylag.models.kernels.outer import outer; print(outer())"
    for value in (1, 22):
        (kernels / "inner.py").write_text(f"{head}@compiled\ndef inner(): return {value}")
        assert int(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)) == value


def test_only_a_large_problem_gets_the_kernels_at_once(monkeypatch):
    monkeypatch.setattr("anylag.models.linear.design.preloaded", set())
    assert uses_kernels(np.empty((581_012 // 64, 54), np.int16), 64)  # Covertype
    assert not uses_kernels(scipy.sparse.csr_array(np.ones((32_561 // 4, 14))), 4)  # adult.data


def test_a_simulation_is_the_same_whatever_the_host_has_run(cache):
    X = np.random.default_rng(0).normal(size=(9000, 30))
    options = {"agents": 1, "transport": "sim"}
    first = anylag.solve(X, X[:, 0] + X[:, 1] ** 3 > 0, **options)
    assert not cache.exists()
    assert [is_habit(kind_of(X)) for _ in range(HABIT_RUNS + 1)] == [False] * HABIT_RUNS + [True]
    later = anylag.solve(X, X[:, 0] + X[:, 1] ** 3 > 0, **options)
    np.testing.assert_array_equal(first.coef, later.coef)


@pytest.mark.slow
def test_an_agent_that_compiles_is_not_taken_for_lost(cache, cluster, tmp_path):
    """Its passes are short enough to run on the agent's loop, once they are compiled."""
    rng = np.random.default_rng(0)
    environment = ENVIRONMENT | {"NUMBA_CACHE_DIR": str(cache)}
    coordinator = cluster.coordinator("--agents", 2, "--lost-after", 2)
    agents = []
    for name, rows in {"compiles": 60_000, "waits": 500}.items():
        X = rng.integers(1, 9, (rows, 100)) * (rng.random((rows, 100)) < 0.1)
        dump_svmlight_file(X, rng.integers(0, 2, rows), file := f"{tmp_path / name}.svm")
        agents.append(cluster.agent(name, "--data", file, env=environment))
    assert [program.exit_code() for program in (coordinator, *agents)] == [0, 0, 0]
    assert "Compiling" in agents[0].output and "Compiling" not in agents[1].output
    assert not any(word in coordinator.output for word in ("lost", "silent"))
    assert read_result(cluster.out)["status"] == "converged"
