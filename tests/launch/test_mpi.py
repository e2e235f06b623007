"""Under a user's own launcher, and what can go wrong there."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from oracles import classes_problem, pooled_classifier
from processes import ANYLAG, ENVIRONMENT, command, read_result

import anylag

pytestmark = pytest.mark.slow

MPIEXEC = Path(sys.executable).with_name("mpiexec")
SLOW_SAVE = """
import time
from anylag.cli.main import main
from anylag.coordinator.saving import RunWriter

save = RunWriter.save
RunWriter.save = lambda *arguments: time.sleep(3) or save(*arguments)
main()
"""
LATE_FRAME = """
from anylag.launch.mpi_mailbox import MPI, Mailbox

class World:
    "Its barrier finishes while a frame is still arriving."
    barriers = 0
    def Ibarrier(self):
        self.barriers += 1
        return MPI.COMM_WORLD.Ibarrier()

mailbox, turns = Mailbox(), iter(range(9, -1, -1))
mailbox._world, mailbox.receive = World(), lambda: setattr(mailbox, "_arriving", next(turns)) or ()
mailbox.close(60)
print(mailbox._world.barriers)
"""
OPEN_MPI = f"""#!/bin/sh
cat >&2 <<END
{"-" * 74}
mpiexec has detected an attempt to run as root.

Running as root is *strongly* discouraged.
{"-" * 74}
END
exit 1
"""


def own_mpiexec(*arguments, program=(ANYLAG,)):
    words = map(str, [MPIEXEC, "-n", 4, *program, "run", *arguments, "--transport", "mpi"])
    return subprocess.run(list(words), capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize("name", ["table.csv", "{rank}.csv"])
def test_a_users_own_mpiexec_runs_one_agent_to_a_rank(table, sites, tmp_path, name):
    for rank, site in enumerate(sites):
        (tmp_path / f"{site}.csv").rename(tmp_path / f"{rank}.csv")
    done = own_mpiexec(tmp_path / name, "--out", tmp_path / "run")
    assert done.returncode == 0 and done.stdout.count("converged") == 1
    optimum = pooled_classifier(*classes_problem())[1]
    assert read_result(tmp_path / "run")["objective"] == pytest.approx(optimum, abs=1e-8)


def test_a_rank_that_cannot_read_its_file_ends_the_job_with_one_message(sites, tmp_path):
    for rank, site in enumerate("abc"):
        (tmp_path / f"{site}.csv").rename(tmp_path / f"{rank}.csv")
    done = own_mpiexec(tmp_path / "{rank}.csv", "--out", tmp_path / "run")
    assert done.returncode == 2 and done.stderr.count("error:") == 1
    assert "3.csv" in done.stderr and "rank 3" in done.stderr


@pytest.mark.parametrize(
    "variables",
    [{"SLURM_STEP_NUM_TASKS": "3", "SLURM_PROCID": "0"}, {"OMPI_COMM_WORLD_RANK": "0"}],
    ids=["srun with no PMI", "only the shards show it"],
)
def test_a_task_in_a_world_of_its_own_does_not_fit_one_shard_alone(sites, tmp_path, variables):
    for rank, site in enumerate("abc"):
        (tmp_path / f"{site}.csv").rename(tmp_path / f"{rank}.csv")
    options = "--transport", "mpi", "--out", tmp_path / "run"
    done = command("run", tmp_path / "{rank}.csv", *options, env=ENVIRONMENT | variables)
    assert done.returncode == 2 and "each in a world of its own" in done.stderr
    assert "--mpi=pmix" in done.stderr and not (tmp_path / "run").exists()


def test_the_other_ranks_wait_for_a_save_that_outlasts_lost_after(table, tmp_path):
    options = "--lost-after", 1, "--out", tmp_path / "run"
    done = own_mpiexec(table, *options, program=(sys.executable, "-c", SLOW_SAVE))
    assert done.returncode == 0 and read_result(tmp_path / "run")["status"] == "converged"


def test_a_barrier_that_has_finished_is_not_entered_again():
    done = subprocess.run([sys.executable, "-c", LATE_FRAME], capture_output=True, timeout=120)
    assert done.stdout.split() == [b"1"]


def test_open_mpis_own_error_is_shown_and_not_its_dashes(tmp_path, monkeypatch):
    (mpiexec := tmp_path / "mpiexec").write_text(OPEN_MPI)
    mpiexec.chmod(0o755)
    monkeypatch.setattr(shutil, "which", lambda *_, **__: str(mpiexec))
    with pytest.raises(anylag.RunError, match="last words: mpiexec has detected an attempt to run"):
        anylag.solve(*classes_problem(), transport="mpi")
