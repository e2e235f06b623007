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
from unittest import mock

import psutil

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    ["forking", "anylag.cli.main", "anylag.agent.process", "anylag.coordinator.standalone"]
)


def run_command(arguments, output):
    from anylag.cli.main import main

    gc.freeze()  # or the collector would copy every inherited page
    for descriptor in (1, 2):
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
    """What the tests use of `psutil.Popen`. Both streams go to `stdout`."""

    def __init__(self, args, stdout, stderr, env):
        assert stderr is stdout
        with mock.patch.dict(os.environ, env):
            multiprocessing.forkserver.ensure_running()
        with Connection(os.dup(stdout.fileno()), readable=False) as output:
            self.child = FORKS.Process(target=run_command, args=(args, output))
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
