"""A small internet of network namespaces: slow lines, firewalls, NAT and names.

Everything, the bridge too, lives in namespaces that end with it. It needs root and iproute2; NAT
and firewalls need nftables, and delay needs vde-switch and vde-wirefilter.
"""

import contextlib
import ctypes
import json
import os
import shutil
import subprocess
import tempfile
import time
from itertools import count
from pathlib import Path

NUMBERS = count()
PRIVATE = "192.168.1.2"
"""Of every host behind NAT."""


class Unavailable(Exception):
    """This machine cannot build it."""


class Internet(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        self.prefix, self.addresses = f"anylag{os.getpid()}-{next(NUMBERS)}", {}
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        try:
            self.add_namespace("core")
            self.run("core", "ip link add bridge0 up type bridge")
        except (subprocess.CalledProcessError, Unavailable) as error:
            self.close()
            raise Unavailable(f"network namespaces cannot be made here: {error}") from None

    def inside(self, name):
        """What to put before a command."""
        return "ip", "netns", "exec", f"{self.prefix}-{name}"

    @contextlib.contextmanager
    def entered(self, name):
        """This thread, and the threads and programs that it starts, are on that host."""
        setns = ctypes.CDLL(None).setns
        paths = Path("/proc/thread-self/ns/net"), Path(f"/run/netns/{self.prefix}-{name}")
        with paths[0].open() as home, paths[1].open() as host:
            assert setns(host.fileno(), 0) == 0
            try:
                yield
            finally:
                assert setns(home.fileno(), 0) == 0

    def run(self, name, *commands, text=None):
        for words in map(str.split, commands):
            require(words[0])
            done = subprocess.run(
                [*self.inside(name), *words], input=text, capture_output=True, text=True, timeout=30
            )
            assert done.returncode == 0, done.stderr
        return done.stdout

    def add_namespace(self, name):
        require("ip")
        subprocess.run(["ip", "netns", "add", f"{self.prefix}-{name}"], check=True, timeout=30)
        self.callback(
            subprocess.run, ["ip", "netns", "delete", f"{self.prefix}-{name}"], timeout=30
        )
        self.run(name, "ip link set lo up")

    def add_host(self, name, *, nat=False, megabits=None, delay_ms=0):
        """Its line has this speed and this delay in each direction. Returns its public address."""
        number = len(self.addresses) + 1
        self.addresses[name] = address = f"10.77.0.{number}"
        self.add_namespace(name)
        outer, device = (f"{name}-router", "wan") if nat else (name, "eth0")
        if nat:
            self.add_router(name, outer)
        line = f"line{number}"
        self.run(
            "core",
            f"ip link add {line} up type veth peer name {device} netns {self.prefix}-{outer}",
        )
        self.run(
            outer,
            f"ip addr add {address}/24 dev {device}",
            f"ip addr add fd77::{number}/64 dev {device} nodad",
            f"ip link set {device} up",
        )
        # One packet at a time, so that the interface counts every header.
        self.run(name, "ip link set eth0 gso_max_segs 1")
        if nat:
            self.run(outer, "ip route add default dev wan")
        upstream = self.add_delay(line, number, delay_ms) if delay_ms else None
        if upstream is None:
            self.run("core", f"ip link set {line} master bridge0")
        if megabits:
            shape = f"root tbf rate {megabits}mbit burst 4k latency 200ms"
            self.run("core", f"tc qdisc add dev {line} {shape}")
            self.run(
                "core" if upstream else outer, f"tc qdisc add dev {upstream or device} {shape}"
            )
        return address

    def add_router(self, name, router):
        self.add_namespace(router)
        self.run(
            router,
            f"ip link add lan up type veth peer name eth0 netns {self.prefix}-{name}",
            "ip addr add 192.168.1.1/24 dev lan",
        )
        self.run(router, "tee /proc/sys/net/ipv4/ip_forward", text="1")
        self.run(
            name,
            f"ip addr add {PRIVATE}/24 dev eth0",
            "ip link set eth0 up",
            "ip route add default via 192.168.1.1",
        )
        closed = 'iifname "wan" ct state new drop'
        self.add_rule(router, "nat hook postrouting priority 100", 'oifname "wan" masquerade')
        self.add_rule(router, "filter hook forward priority 0", closed)
        self.add_rule(router, "filter hook input priority 0", closed)

    def add_rule(self, name, chain, rule):
        text = f"table ip t {{\nchain c{next(NUMBERS)} {{\ntype {chain}\n{rule}\n}}\n}}\n"
        self.run(name, "nft -f -", text=text)

    def drop_calls(self, name, port):
        self.add_rule(
            name, "filter hook input priority 0", f"meta l4proto {{tcp, udp}} th dport {port} drop"
        )

    def add_delay(self, line, number, milliseconds):
        """Without netem, which not every kernel has. Returns the device that leads inwards."""
        near, far, joint, place = (
            f"near{number}",
            f"far{number}",
            f"joint{number}",
            self.folder / line,
        )
        self.run(
            "core",
            f"ip link add {joint} up type bridge",
            *(f"ip tuntap add {tap} mode tap" for tap in (near, far)),
            *(f"ip link set {port} master {joint} up" for port in (line, near)),
            f"ip link set {far} master bridge0 up",
        )
        self.start(f"vde_switch --hub --tap {near} --sock {place}")
        self.wait_until(lambda: (place / "ctl").exists())
        self.start(f"wirefilter -v {place}:tap://{far} -d {milliseconds}")
        self.wait_until(lambda: "state UP" in self.run("core", f"ip link show {far}"))
        return near

    def start(self, command):
        require((words := command.split())[0])
        pipes = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.DEVNULL,
            "stderr": subprocess.DEVNULL,
        }
        process = self.enter_context(subprocess.Popen([*self.inside("core"), *words], **pipes))
        self.callback(process.kill)

    def wait_until(self, condition):
        give_up_at = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < give_up_at
            time.sleep(0.01)

    def with_names(self, name, hosts="", name_server=None):
        """As `inside`, with this /etc/hosts. Other names go to the name server, if there is one."""
        files = {
            "hosts": hosts,
            "nsswitch.conf": "hosts: files" + " dns" * bool(name_server),
            "resolv.conf": f"nameserver {name_server or '::1'}\noptions timeout:30 attempts:5",
        }
        mounts = ""
        for file, text in files.items():
            (own := self.folder / f"{next(NUMBERS)}-{file}").write_text(text + "\n")
            mounts += f"mount --bind {own} /etc/{file} && "
        return *self.inside(name), "sh", "-c", mounts + 'exec "$@"', "sh"

    def traffic(self, name):
        """The bytes that its interface has sent and received."""
        counts = json.loads(self.run(name, "ip -json -statistics link show eth0"))[0]["stats64"]
        return counts["tx"]["bytes"], counts["rx"]["bytes"]


def require(program):
    if not shutil.which(program):
        raise Unavailable(f"{program} is not installed")
