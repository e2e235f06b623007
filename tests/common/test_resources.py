"""Cores and open files, as the system hands them out."""

import os
import resource

import numpy as np
import pytest
from coupled_problems import generators
from processes import command, read_result
from simulated import network, run_until, updating
from user_code import Bowl

from anylag.common.resources import core_pool, usable_cores
from anylag.launch import simulator
from anylag.protocol.messages import Hello


def host(folder, group="0::/", **files):
    """A root with these files in /sys/fs/cgroup."""
    texts = {"proc/self/cgroup": group, "proc/sys/kernel/random/boot_id": "one kernel"}
    for name, text in files.items():
        texts["sys/fs/cgroup/" + name] = text
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text + "\n")
    return folder


@pytest.fixture
def pin(monkeypatch):
    return lambda cores: monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(cores))


@pytest.mark.parametrize(
    ("group", "files", "cores"),
    [
        ("0::/", {}, 16),
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/", {"cpu.max": "250000 100000"}, 2),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "6400000 100000"}, 16),
        ("0::/pod/job", {"pod/cpu.max": "300000 100000", "pod/job/cpu.max": "max 100000"}, 3),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
    ],
)
def test_a_containers_quota_limits_its_cores(tmp_path, pin, group, files, cores):
    pin(range(16))
    assert usable_cores(host(tmp_path, group, **files)) == cores


def test_only_agents_with_the_same_cores_share_them(tmp_path, pin, monkeypatch):
    def pool(name, cores, **files):
        pin(cores)
        monkeypatch.setattr("socket.gethostname", lambda: name)
        return core_pool(host(tmp_path / name, **files))

    assert pool("node", [0, 1]) != pool("node", [2, 3])
    assert pool("container-1", range(8)) == pool("container-2", range(8))
    quota = {"cpu.max": "200000 100000"}
    assert pool("limited-1", range(8), **quota) != pool("limited-2", range(8), **quota)


def test_a_cost_gets_its_hosts_cores_and_a_subproblem_one(monkeypatch):
    def cores_taken(problems):
        sim, taken = network(problems), []
        sim.agents["agent-0"].on_cores = taken.append
        run_until(sim, updating(sim))
        return taken

    monkeypatch.setattr(simulator, "Hello", lambda *names, host, cores: Hello(*names, host, 8))
    assert cores_taken([Bowl(np.ones(2), np.full(2, at)) for at in (1.0, 2.0)]) == [8]
    assert cores_taken(generators()) == [1]


def limited(soft, hard):
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))}


@pytest.mark.slow
def test_a_low_limit_on_open_files_is_raised(table, tmp_path):
    done = command("run", table, "--agents", 16, "--out", tmp_path, **limited(32, 512))
    assert done.returncode == 0 and read_result(tmp_path)["status"] == "converged"


@pytest.mark.slow
@pytest.mark.parametrize("program", ["run", "coordinator"])
def test_a_limit_that_cannot_be_raised_is_named_at_once(table, tmp_path, program):
    start = {"run": [table], "coordinator": ["start", "--bind", "tcp://127.0.0.1"]}[program]
    done = command(program, *start, "--agents", 100, "--out", tmp_path / "run", **limited(80, 80))
    assert done.returncode == 2 and "open files, and the limit is 80" in done.stderr
