"""anylag's commands as real processes that skip their imports, which are most of a short one's CPU.

They share one hash seed and hide a missing import, so the tests of the commands start afresh.
"""

import ctypes
import gc
import multiprocessing
import multiprocessing.forkserver
import os
import sys
from multiprocessing.connection import Connection
from pathlib import Path
from unittest import mock

import psutil

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    ["forking", "anylag.cli.main", "anylag.agent.process", "anylag.coordinator.standalone"]
)


_IN_NAMESPACE = ["ip", "netns", "exec"]


def can_fork(arguments, keywords):
    """Whether it is anylag itself, perhaps in a network namespace, with the usual environment."""
    program = arguments[4 if list(arguments[:3]) == _IN_NAMESPACE else 0]
    return Path(program).name == "anylag" and keywords.keys() <= {"cwd"}


def run_command(arguments, outputs, cwd):
    from anylag.cli.main import main

    gc.freeze()  # or the collector would copy every inherited page
    os.chdir(cwd)
    if arguments[:3] == _IN_NAMESPACE:
        with Path("/run/netns", arguments[3]).open() as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
        arguments = arguments[4:]
    for descriptor, output in enumerate(outputs, 1):
        os.dup2(output.fileno(), descriptor)
        output.close()
    sys.stdout = os.fdopen(1, "w", closefd=False)
    sys.stderr = os.fdopen(2, "w", buffering=1, closefd=False)
    sys.argv, code = arguments, 0
    try:
        main()
    except SystemExit as ending:
        code = ending.code or 0
    # multiprocessing would skip the interpreter's shutdown, and so hide a hang in it.
    ctypes.pythonapi.Py_Exit(code)


class Forked(psutil.Process):
    """What the tests use of `psutil.Popen`."""

    def __init__(self, args, stdout, stderr, env, cwd="."):
        with mock.patch.dict(os.environ, env):
            multiprocessing.forkserver.ensure_running()
        outputs = [Connection(os.dup(own.fileno()), readable=False) for own in (stdout, stderr)]
        with outputs[0], outputs[1]:
            self.child = FORKS.Process(
                target=run_command, args=(args, outputs, Path(cwd).absolute())
            )
            self.child.start()
        self.args = args
        super().__init__(self.child.pid)

    def poll(self):
        return self.child.exitcode

    def wait(self, timeout=None):
        self.child.join(timeout)
        if self.child.exitcode is None:
            raise psutil.TimeoutExpired(timeout, self.pid)
        return self.child.exitcode
