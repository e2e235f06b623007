"""The commands in deploy/ and docs/hosts.md, run on loopback with this machine's paths."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from oracles import classes_problem, pooled_classifier, save_csv
from processes import ENVIRONMENT, free_port, read_result, wait_until

import anylag
from anylag.cli.coordinator import LEFT
from anylag.coordinator.study.folder import StudyFolder
from anylag.shards.disclosure.policy import STUDY_POLICY, Policy, read_policy

ROOT = Path(__file__).parent.parent
SITES = "site-1", "site-2", "site-3"
X, Y = classes_problem()


def compose():
    services = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]
    assert 'ENTRYPOINT ["anylag"]' in (ROOT / "deploy/Dockerfile").read_text()
    return [service["command"] for service in services.values()]


def kubernetes():
    def arguments(name):
        *_, job = yaml.safe_load_all((ROOT / "deploy/kubernetes" / name).read_text())
        return " ".join(job["spec"]["template"]["spec"]["containers"][0]["args"])

    agent = arguments("agent.yaml")
    return [arguments("coordinator.yaml"), *(agent.replace("site-1", site) for site in SITES)]


def unit_arguments(name):
    unit = (ROOT / "deploy/systemd" / name).read_text().replace("\\\n", "")
    return re.search(r"^ExecStart=\S+/anylag (.*)", unit, re.MULTILINE)[1]


def systemd():
    agent = unit_arguments("anylag-agent@.service").replace("${COORDINATOR}", "tcp://host:7000")
    agent = agent.replace("${CREDENTIALS_DIRECTORY}", "/var/lib/anylag/run")
    return [unit_arguments("anylag-coordinator.service"), *(agent.replace("%i", s) for s in SITES)]


def three_hosts_page():
    page = (ROOT / "docs/hosts.md").read_text().replace("\\\n", "")
    coordinator, agent = (
        re.search(f"^anylag ({w} start .*)", page, re.M)[1] for w in ("coordinator", "agent")
    )
    agent = agent.replace("join.token", "run/join.token").replace("--state state", "--state site-1")
    return [coordinator, *(agent.replace("site-1", site) for site in SITES)]


@pytest.mark.slow
@pytest.mark.parametrize("commands", [compose, kubernetes, systemd, three_hosts_page])
def test_the_commands_fit_the_pooled_model(cluster, commands):
    for at, site in enumerate(SITES):
        save_csv(cluster.folder / f"{site}.csv", X[at::3], Y[at::3])
    (cluster.folder / "run.toml").write_text("agents = 3\n")
    environment = dict(ENVIRONMENT)
    for line in commands():
        line = re.sub(r"tcp://\S+:7000", cluster.address, line)
        line = re.sub(r"tcp://\S+:7001", f"tcp://127.0.0.1:{free_port()}", line)
        line = re.sub(r"(/var/lib/anylag|/etc/anylag|/data|/coordinator)/", "", line)
        cluster.start(*shlex.split(line), cwd=cluster.folder, env=environment)
        wait_until(cluster.token.exists, "the token")
        if commands is kubernetes:
            environment["ANYLAG_TOKEN"] = cluster.token.read_text()
    assert [program.exit_code() for program in cluster.programs] == [0] * 4
    assert read_result(cluster.out)["objective"] == pytest.approx(
        pooled_classifier(X, Y)[1], abs=1e-8
    )


@pytest.mark.forked_programs
def test_the_standing_sites_unit_serves_a_study_under_the_default_policy(cluster):
    assert read_policy(ROOT / "deploy/policy.toml", Policy(min_count=0)) == STUDY_POLICY
    folder = StudyFolder.create(cluster.folder / "study", SITES, cluster.address)
    for at, site in enumerate(SITES):
        save_csv(cluster.folder / f"{site}.csv", X[at::3], Y[at::3])
        line = unit_arguments("anylag-site@.service")
        line = line.replace("${CREDENTIALS_DIRECTORY}/invitation", str(folder.invitation_of(site)))
        line = line.replace("/etc/anylag/%i.toml", str(ROOT / "deploy/policy.toml"))
        line = re.sub("(/data|/var/lib/anylag)/%i", str(cluster.folder / site), line)
        cluster.start(*shlex.split(line))
    with anylag.Study(folder.path) as study:
        assert study.fit().objective == pytest.approx(pooled_classifier(X, Y)[1], abs=1e-8)


@pytest.mark.slow
def test_the_slurm_script_runs_with_mpiexec_standing_in_for_srun(table, tmp_path):
    (tmp_path / "srun").write_text(
        '#!/bin/sh\n[ "$1" = --mpi=pmix ] && shift 2 && exec mpiexec -n 3 "$@"\n'
    )
    (tmp_path / "srun").chmod(0o755)
    path = f"{tmp_path}:{Path(sys.executable).parent}:{ENVIRONMENT['PATH']}"
    environment = ENVIRONMENT | {"PATH": path, "SLURM_JOB_ID": "7"}
    script = ["bash", ROOT / "deploy/slurm/anylag.sbatch", table]
    subprocess.run(script, cwd=tmp_path, env=environment, check=True, timeout=120)
    result = read_result(tmp_path / "anylag-runs/7")
    assert result["objective"] == pytest.approx(pooled_classifier(X, Y)[1], abs=1e-8)


def test_the_unit_and_the_job_start_a_coordinator_again_that_left_on_sigterm():
    for commands in (compose, kubernetes, systemd):
        assert re.search("--on-sigterm[ =]leave", commands()[0])
    unit = (ROOT / "deploy/systemd/anylag-coordinator.service").read_text()
    assert f"\nRestartForceExitStatus={LEFT}\n" in unit and "KillSignal" not in unit
    *_, job = yaml.safe_load_all((ROOT / "deploy/kubernetes/coordinator.yaml").read_text())
    actions = {
        code: rule["action"]
        for rule in job["spec"]["podFailurePolicy"]["rules"]
        for code in rule.get("onExitCodes", {}).get("values", ())
    }
    assert actions == {LEFT: "Ignore", 1: "FailJob", 2: "FailJob", 3: "FailJob"}


@pytest.mark.parametrize(
    "name", ["anylag-coordinator.service", "anylag-agent@.service", "anylag-site@.service"]
)
def test_a_units_temporary_folder_outlives_it_and_it_needs_no_recent_specifier(name):
    text = (ROOT / "deploy/systemd" / name).read_text()
    unit = dict(re.findall(r"^(\w+)=(.*)", text, re.MULTILINE))
    assert unit["Environment"] == f"TMPDIR=/run/{unit['RuntimeDirectory']}"
    assert unit["RuntimeDirectoryPreserve"] == "yes" and "PrivateTmp" not in unit
    assert "%d" not in text


@pytest.mark.parametrize("name", ["agent.yaml", "coordinator.yaml"])
def test_a_pod_takes_over_only_the_top_of_its_own_volume(name):
    *_, job = yaml.safe_load_all((ROOT / "deploy/kubernetes" / name).read_text())
    pod = job["spec"]["template"]["spec"]
    assert "fsGroup" not in pod["securityContext"]
    ((first,), claims) = pod["initContainers"], {v["name"]: v for v in pod["volumes"]}
    (mount,) = first["volumeMounts"]
    assert first["command"] == ["chown", "1000:1000", mount["mountPath"]]
    del claims[mount["name"]]
    assert all(volume["persistentVolumeClaim"]["readOnly"] for volume in claims.values())
