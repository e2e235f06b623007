"""Each process in a network namespace of its own, on two bridges joined by one cable."""

import os
import shutil
import subprocess

import pytest
from oracles import classes_problem, pooled_classifier
from processes import read_result

pytestmark = [pytest.mark.slow, pytest.mark.forked_programs]

SIDES = {"coordinator": "west", "a": "west", "b": "west", "c": "east", "d": "east"}
PREFIX = f"anylag{os.getpid()}"


def ip(words):
    subprocess.run(["ip", *words.split()], check=True, capture_output=True, timeout=30)


def switch(words):
    ip(f"-n {PREFIX}-switch {words}")


@pytest.fixture
def hosts():
    """Everything, the bridges too, lives in namespaces that end with the test."""
    if not shutil.which("ip"):
        pytest.skip("network namespaces need iproute2")
    made = []
    try:
        try:
            for name in ("switch", *SIDES):
                ip(f"netns add {PREFIX}-{name}")
                made.append(name)
            switch("link add west up type bridge")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"network namespaces are not allowed here: {error.stderr.decode().strip()}")
        switch("link add east up type bridge")
        switch("link add cable-west type veth peer name cable-east")
        for side in ("west", "east"):
            switch(f"link set cable-{side} master {side} up")
        for number, (name, side) in enumerate(SIDES.items(), 1):
            switch(f"link add to-{name} type veth peer name eth0 netns {PREFIX}-{name}")
            switch(f"link set to-{name} master {side} up")
            for words in (
                f"addr add 10.77.0.{number}/24 dev eth0",
                "link set eth0 up",
                "link set lo up",
            ):
                ip(f"-n {PREFIX}-{name} {words}")
        yield {name: ("ip", "netns", "exec", f"{PREFIX}-{name}") for name in SIDES}
    finally:
        for name in made:
            ip(f"netns delete {PREFIX}-{name}")


@pytest.mark.parametrize(("method", "delay"), [("newton", 0.15), ("relay", 0.06)])
def test_a_network_that_is_cut_in_two_and_heals_gives_the_pooled_answer(
    hosts, cluster, sites, method, delay
):
    cluster.address = "tcp://10.77.0.1:7000"
    options = "--agents", 4, "--lost-after", 2, "--method", method, "--delay", delay
    coordinator = cluster.coordinator(*options, prefix=hosts["coordinator"])
    agents = {name: cluster.agent(name, prefix=hosts[name]) for name in sites}
    for name in sites:
        cluster.saved(name)
    switch("link set cable-west down")
    coordinator.says("Waiting for (c, d|d, c)")
    agents["c"].says("The coordinator is silent")
    agents["d"].says(r"d cannot reach a at tcp://10\.77\.0\.2")
    assert not (cluster.out / "result.json").exists()
    switch("link set cable-west up")
    assert [program.exit_code() for program in (coordinator, *agents.values())] == [0] * 5
    optimum = pooled_classifier(*classes_problem())[1]
    assert read_result(cluster.out)["objective"] == pytest.approx(optimum, abs=1e-8)
