"""Debian's Squid and PostgreSQL, each with a folder of its own. Starting them needs root."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg
from internet import Unavailable, require
from processes import PATIENCE, free_port, wait_until

PASSWORD = "s3cr:t/p@ss#word"
QUOTED = "s3cr%3At%2Fp%40ss%23word"
_SQUID = """
http_port {host}:3128
auth_param basic program /usr/lib/squid/basic_ncsa_auth {folder}/users
acl known proxy_auth REQUIRED
acl SSL_ports port 443
http_access deny CONNECT !SSL_ports
http_access allow CONNECT known
http_access deny all
hosts_file {folder}/hosts
dns_nameservers 127.0.0.1
dns_timeout 1 seconds
access_log stdio:{folder}/access.log
cache_log {folder}/cache.log
pid_filename none
netdb_filename none
pinger_enable off
visible_hostname proxy
shutdown_lifetime 0 seconds
"""


class Server(contextlib.ExitStack):
    def __init__(self, owner, prefix):
        super().__init__()
        if os.geteuid():
            raise Unavailable("the servers are started as their own users, which needs root")
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        shutil.chown(self.folder, owner)
        self.as_owner = *prefix, "setpriv", f"--reuid={owner}", f"--regid={owner}", "--clear-groups"
        self.process = None
        self.callback(self.stop)

    def launch(self, *words, ready):
        log = self.folder / "output"
        with log.open("w") as file:
            command = [*self.as_owner, *map(str, words)]
            self.process = subprocess.Popen(command, stdout=file, stderr=file, cwd=self.folder)
        wait_until(lambda: ready in log.read_text() or self.process.poll() is not None, words[0])
        assert self.process.poll() is None, log.read_text()

    def stop(self):
        if self.process:
            self.process.send_signal(signal.SIGINT)
            self.process.wait(PATIENCE)
            self.process = None


class Squid(Server):
    """With a password for the user `site`, and Debian's rule of port 443 alone."""

    def __init__(self, prefix, host, names):
        require("squid")
        super().__init__("proxy", prefix)
        hashed = subprocess.check_output(["openssl", "passwd", "-apr1", PASSWORD], text=True)
        (self.folder / "users").write_text(f"site:{hashed}")
        (self.folder / "hosts").write_text("".join(f"{v} {k}\n" for k, v in names.items()))
        (self.folder / "squid.conf").write_text(_SQUID.format(host=host, folder=self.folder))

    def start(self):
        own = "-n", f"anylag{os.getpid()}", "-f", self.folder / "squid.conf"
        self.launch("squid", "-N", "-d", 1, *own, ready="Accepting HTTP Socket connections")


class Postgres(Server):
    """On loopback. The user `owner` has the password, and may write."""

    def __init__(self, prefix=()):
        if not (found := sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))):
            raise Unavailable("postgresql is not installed")
        super().__init__("postgres", prefix)
        self.programs, self.port = found[-1].parent, free_port()
        self.url = f"postgresql://owner@127.0.0.1:{self.port}/postgres"
        (self.folder / "password").write_text(PASSWORD)
        options = ["-U", "owner", "-A", "scram-sha-256", "--pwfile=password", "-E", "UTF8"]
        command = [*self.as_owner, found[-1], "--no-sync", "--no-locale", *options, "data"]
        subprocess.run(command, cwd=self.folder, check=True, capture_output=True, timeout=PATIENCE)

    def start(self):
        place = "-h", "127.0.0.1", "-p", self.port, "-k", self.folder
        options = "-D", "data", "-F", "-c", "DateStyle=German"
        self.launch(self.programs / "postgres", *options, *place, ready="ready to accept")

    def connect(self):
        place = {"host": str(self.folder), "port": self.port, "dbname": "postgres"}
        return psycopg.connect(**place, user="owner", password=PASSWORD, autocommit=True)

    def load(self, name, columns, path):
        with self.connect() as connection:
            connection.execute(f"CREATE TABLE {name} ({columns})")
            with connection.cursor().copy(f"COPY {name} FROM STDIN CSV HEADER") as copy:
                copy.write(path.read_bytes())
