"""Real anylag processes on loopback. Every process that a test starts is ended by its id."""

import asyncio
import contextlib
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

import psutil
from forking import Forked, can_fork

from anylag.coordinator.client import watch
from anylag.protocol.addresses import Address
from anylag.protocol.keys import read_token

ANYLAG = str(Path(sys.executable).with_name("anylag"))
# A pool of BLAS threads spins as it starts, which is a third of a short process's time.
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(__file__).parent), "OPENBLAS_NUM_THREADS": "1"}
PATIENCE = 90
PORTS = cycle(range(first := 10_000 + os.getpid() % 40 * 500, first + 500))


forks = False
"""Set for the tests that are marked forked_programs."""


def command(*arguments, **keywords):
    words = [ANYLAG, *map(str, arguments)]
    if not (forks and can_fork(words, keywords)):
        keywords.setdefault("env", ENVIRONMENT)
        return subprocess.run(words, capture_output=True, text=True, timeout=150, **keywords)
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        program = Forked(words, stdout, stderr, ENVIRONMENT, **keywords)
        try:
            code = program.wait(150)
        finally:
            program.child.kill()
        stdout.seek(0), stderr.seek(0)
        return subprocess.CompletedProcess(words, code, stdout.read(), stderr.read())


def wait_until(condition, what):
    give_up_at = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < give_up_at, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value


def free_port(host="127.0.0.1"):
    """Below the ports that the system hands out, or any connection could take it before its use."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for port in islice(PORTS, 1000):
        with contextlib.suppress(OSError), socket.create_server((host, port), family=family):
            return port
    raise AssertionError("no port is free")


def read_result(folder):
    return json.loads((folder / "result.json").read_text())


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Logged:
    """Gives a kind of process a log."""

    def __init__(self, arguments, log, **keywords):
        self.log = log
        # Through a pipe and `cat`, so that a limit on the program's files spares its log.
        with log.open("ab") as file:
            self.scribe = subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=file)
        keywords.setdefault("env", ENVIRONMENT)
        pipe = self.scribe.stdin
        super().__init__(list(map(str, arguments)), stdout=pipe, stderr=pipe, **keywords)
        pipe.close()

    @property
    def output(self):
        return self.log.read_text()

    def says(self, pattern):
        return wait_until(lambda: re.search(pattern, self.output), f"{pattern!r} in {self.log}")

    def exit_code(self):
        code = self.wait(PATIENCE)
        self.scribe.wait(PATIENCE)
        return code


class Program(Logged, psutil.Popen):
    pass


class ForkedProgram(Logged, Forked):
    pass


class Cluster:
    def __init__(self, folder):
        self.folder, self.out = folder, folder / "run"
        self.token = self.out / "join.token"
        self.address = f"tcp://127.0.0.1:{free_port()}"
        self.programs = []

    def start(self, *arguments, prefix=(), program=ANYLAG, **keywords):
        log = self.folder / f"{len(self.programs)}.log"
        words = [*prefix, program, *arguments]
        kind = ForkedProgram if forks and can_fork(words, keywords) else Program
        self.programs.append(kind(words, log, **keywords))
        return self.programs[-1]

    def coordinator(self, *options, **keywords):
        place = "--bind", self.address, "--out", self.out
        return self.start("coordinator", "start", *place, *options, **keywords)

    @property
    def access(self):
        return "--coordinator", self.address, "--token-file", self.token

    def agent(self, name, *options, **keywords):
        """Its rows are NAME.csv unless the options say otherwise."""
        if not {"--data", "--cost"} & set(options):
            options = "--data", self.folder / f"{name}.csv", *options
        own = "--name", name, "--state", self.folder / name
        return self.start("agent", "start", *self.access, *own, *options, **keywords)

    def site(self, name, *options, **keywords):
        """Of the study in the folder `study`. Its rows are as an agent's."""
        if "--data" not in options:
            options = "--data", self.folder / f"{name}.csv", *options
        invitation = self.folder / "study" / "invitations" / f"{name}.token"
        own = "--token-file", invitation, "--state", self.folder / name
        return self.start("agent", "start", *own, *options, **keywords)

    def progress(self, condition=lambda _: True):
        """The first progress for which `condition` holds."""
        wait_until(self.token.exists, "the token")

        async def first():
            updates = watch(Address.parse(self.address), read_token(self.token), PATIENCE)
            async with asyncio.timeout(PATIENCE), contextlib.aclosing(updates):
                async for progress in updates:
                    if condition(progress):
                        return progress
            raise AssertionError(f"the run ended first: {progress.detail}")

        return asyncio.run(first())

    def saved(self, name):
        wait_until((self.folder / name / "iterate.bin").exists, f"the state of {name}")

    def close(self):
        for program in self.programs:
            with contextlib.suppress(psutil.NoSuchProcess):
                for process in [*program.children(recursive=True), program]:
                    process.kill()
            program.exit_code()
            print(f"--- {program.args[1:]}\n{program.output}")
