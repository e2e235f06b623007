"""Real processes in network namespaces, behind NAT, firewalls and poor name servers."""

import pytest
from internet import PRIVATE
from oracles import classes_problem, pooled_classifier
from processes import read_result

from anylag.protocol.keys import KeyPair, Token

pytestmark = [pytest.mark.slow, pytest.mark.forked_programs]


def assert_all_have_the_pooled_model(cluster, names):
    assert [program.exit_code() for program in cluster.programs] == [0] * (1 + len(names))
    result = read_result(cluster.out)
    assert result["objective"] == pytest.approx(pooled_classifier(*classes_problem())[1], abs=1e-8)
    assert all(read_result(cluster.folder / name)["coef"] == result["coef"] for name in names)
    assert not any("lost" in note or "cannot reach" in note for note in result["notes"])
    return " ".join(result["notes"])


@pytest.mark.parametrize(
    ("method", "flags"),
    [("newton", ()), ("newton", ("--outbound-only",)), ("relay", ("--outbound-only",))],
)
def test_four_sites_behind_nat_need_only_the_coordinators_port(
    internet, cluster, sites, method, flags
):
    cluster.address = f"tcp://{internet.add_host('hub')}:7000"
    options = "--agents", 4, "--method", method, "--delay", 0.1 * (method == "newton")
    cluster.coordinator(*options, prefix=internet.inside("hub"))
    for name in sites:
        internet.add_host(name, nat=True)
        agent = cluster.agent(name, *flags, prefix=internet.inside(name))
    agent.says("opens no port" if flags else f"listens on tcp://{PRIVATE}")
    assert ("LISTEN" in internet.run(name, "ss --tcp --all")) != bool(flags)
    notes = assert_all_have_the_pooled_model(cluster, sites)
    assert method == "relay" or notes.count("the coordinator forwards their link") == 3


def test_a_site_behind_nat_calls_its_open_neighbours_and_nothing_is_forwarded(
    internet, cluster, sites
):
    cluster.address = f"tcp://{internet.add_host('hub')}:7000"
    options = "--agents", 4, "--topology", "path", "--delay", 0.1
    cluster.coordinator(*options, prefix=internet.inside("hub"))
    for name in sites:
        internet.add_host(name, nat=name in "bd")
        cluster.agent(name, *["--outbound-only"] * (name == "b"), prefix=internet.inside(name))
    assert "forwards" not in assert_all_have_the_pooled_model(cluster, sites)


def test_a_link_that_a_firewall_cuts_in_mid_run_is_forwarded(internet, cluster, sites):
    cluster.address = f"tcp://{internet.add_host('hub')}:7000"
    options = "--agents", 4, "--topology", "path", "--delay", 0.15
    cluster.coordinator(*options, prefix=internet.inside("hub"))
    for name in sites:
        internet.add_host(name)
        cluster.agent(name, prefix=internet.inside(name))
    cluster.saved("a")
    rule = f"ip saddr {internet.addresses['b']} drop"
    internet.add_rule("a", "filter hook input priority 0", rule)
    assert "forwards their link" in assert_all_have_the_pooled_model(cluster, sites)


@pytest.mark.parametrize("listening", ["0.0.0.0", "[fd77::1]"])
def test_a_name_with_an_address_that_nobody_listens_on_works(internet, cluster, sites, listening):
    hosts = f"fd77::1 hub\n{internet.add_host('hub')} hub\nfd77::2 site\n"
    hosts += f"{internet.add_host('site')} site"
    cluster.address = f"tcp://{listening}:7000"
    options = "--agents", 4, "--lost-after", 2, "--on-loss", "drop", "--delay", 0.15
    cluster.coordinator(*options, prefix=internet.inside("hub"))
    cluster.address = "tcp://hub:7000"
    for name in sites:
        own = "--bind", "tcp://0.0.0.0", "--advertise", "tcp://site"
        cluster.agent(name, *own, prefix=internet.with_names("site", hosts))
    assert not assert_all_have_the_pooled_model(cluster, sites)


def test_a_silent_name_server_holds_up_no_other_link(internet, cluster, sites):
    """A look-up would take 150 s to give up, which is more than this test waits."""
    cluster.address = f"tcp://{(hub := internet.add_host('hub'))}:7000"
    internet.add_host("site")
    internet.drop_calls("hub", 53)
    options = "--agents", 4, "--topology", "path", "--delay", 0.2
    cluster.coordinator(*options, prefix=internet.inside("hub"))
    for name in sites:
        own = ["--advertise", f"tcp://{name}.example"] * (name in "ab")
        cluster.agent(name, *own, prefix=internet.with_names("site", name_server=hub))
    assert_all_have_the_pooled_model(cluster, sites)
    assert "the name server does not answer" in cluster.programs[1].output


def test_each_reason_why_no_coordinator_answers_is_told_apart(internet, cluster, sites):
    hub, _ = internet.add_host("hub"), internet.add_host("site")
    for port in (53, 7001):
        internet.drop_calls("hub", port)
    cluster.out.mkdir()
    cluster.token.write_text(Token.issue(KeyPair.generate()).text())
    expected = []
    for address, name_server, cause in [
        (f"{hub}:7000", None, "its port is closed"),
        (f"{hub}:7001", None, "a firewall drops the call"),
        ("nowhere.example:7000", None, "the name nowhere.example is unknown"),
        ("hub.example:7000", hub, "the name server does not answer"),
    ]:
        cluster.address, prefix = f"tcp://{address}", internet.with_names("site", "", name_server)
        data = "--data", cluster.folder / "a.csv", "--wait", 5
        cluster.agent(f"agent-{len(expected)}", *data, prefix=prefix)
        cluster.start("coordinator", "status", *cluster.access, "--timeout", 1, prefix=prefix)
        expected += [cause, cause]
    for program, cause in zip(cluster.programs, expected, strict=True):
        assert program.exit_code() == 1 and cause in program.output.splitlines()[-1]
