"""`coordinator start --live`, with each agent in a process of its own."""

import contextlib
import json
import signal

import pytest
from processes import command, read_result, wait_until

pytestmark = pytest.mark.forked_programs

TARGETS = {"a": 0.0, "b": 10.0, "c": 20.0, "d": 15.0}
FACTORY = f"""
class Cost:
    dimension = 1

    def __init__(self, name):
        self.target = {TARGETS}[name]

    def value(self, x):
        return ((x - self.target) ** 2).sum() / 2

    def gradient(self, x):
        return x - self.target
"""
RING = "--live", "--agents", 4, "--topology", "ring", "--lost-after", 1.5


def settles(cluster, names, right):
    def is_there(name):
        with contextlib.suppress(FileNotFoundError):
            estimate = json.loads((cluster.folder / name / "estimate.json").read_text())
            is_right = estimate["x"] == pytest.approx(right, rel=1e-3)
            return estimate["settled"] and is_right and set(estimate["neighbours"]) <= set(names)

    wait_until(lambda: all(map(is_there, names)), f"{names} to settle at {right}")


def optimum(names):
    return [sum(TARGETS[name] for name in names) / len(names)]


def start_agent(cluster, name, **keywords):
    if not (module := cluster.folder / "pulls.py").exists():
        module.write_text(FACTORY)
    return cluster.agent(name, "--cost", "pulls:Cost", cwd=cluster.folder, **keywords)


@pytest.mark.slow
def test_without_the_coordinator_the_survivors_of_any_death_reach_their_own_optimum(cluster):
    coordinator = cluster.coordinator(*RING)
    agents = {name: start_agent(cluster, name) for name in TARGETS}
    settles(cluster, "abcd", optimum("abcd"))
    for name in TARGETS:
        cluster.saved(name)
    coordinator.kill()
    for name in TARGETS:
        agents[name].kill()
        agents[name].exit_code()
        survivors = "abcd".replace(name, "")
        settles(cluster, survivors, optimum(survivors))
        agents[name] = start_agent(cluster, name)
        settles(cluster, "abcd", optimum("abcd"))
    assert "Leaving out d, until the link works again." in agents["c"].output


@pytest.mark.slow
def test_without_the_coordinator_each_half_of_a_cut_network_settles_and_then_the_whole(
    internet, cluster
):
    cluster.address = f"tcp://{internet.add_host('west')}:7000"
    internet.add_host("east")
    coordinator = cluster.coordinator(*RING, prefix=internet.inside("west"))
    for name in TARGETS:
        start_agent(cluster, name, prefix=internet.inside("west" if name in "ab" else "east"))
    settles(cluster, "abcd", optimum("abcd"))
    coordinator.kill()
    internet.run("core", "ip link set line2 nomaster")
    for half in ("ab", "cd"):
        settles(cluster, half, optimum(half))
    internet.run("core", "ip link set line2 master bridge0")
    settles(cluster, "abcd", optimum("abcd"))


def test_an_agent_follows_its_file_refuses_a_bad_one_and_ends_with_the_run(cluster):
    def write(name, *rows):
        (cluster.folder / f"{name}.csv").write_text("\n".join(["x,y", *rows, ""]))

    write("a", "0,1", "1,3")
    write("b", "0,3", "1,7")
    options = "--live", "--label", "y", "--loss", "squared", "--l2", 0
    coordinator, a = cluster.coordinator(*options), cluster.agent("a")
    settles(cluster, "a", [2, 1])
    b = cluster.agent("b")
    settles(cluster, "ab", [3, 2])
    write("a", "0,1", "1,oops")
    a.says("a keeps its old problem.*oops")
    write("a", "0,5", "1,11")
    settles(cluster, "ab", [5, 4])
    a.says("has changed. Going on with its 2 rows")

    cluster.progress(lambda now: [e.settled for e in now.live.estimates] == [True, True])
    status = json.loads(command("coordinator", "status", *cluster.access, "--json").stdout)
    assert [each["name"] for each in status["live"]["estimates"]] == ["a", "b"]
    coordinator.send_signal(signal.SIGINT)
    assert [program.exit_code() for program in (coordinator, a, b)] == [3, 3, 3]
    assert read_result(cluster.out)["status"] == "stopped"
    assert read_result(cluster.folder / "b")["coef"] == pytest.approx([5], rel=1e-3)


@pytest.mark.slow
def test_an_agent_with_a_policy_refuses_a_live_run_which_goes_on(cluster, sites):
    (policy := cluster.folder / "policy.toml").write_text("min_count = 3")
    coordinator, guarded = cluster.coordinator("--live"), cluster.agent("a", "--policy", policy)
    assert guarded.exit_code() == 2 and "against live runs" in guarded.output
    coordinator.says("a has left: it refused, by its rule against live runs")
    assert cluster.progress().status == "waiting"
