"""Calls through proxies on loopback: a real SOCKS5 one, and scripted ones that fail."""

import base64
import contextlib
import json
import socket
import threading

import pytest
from internet import require
from oracles import classes_problem, pooled_classifier, save_csv
from processes import ENVIRONMENT, PATIENCE, command, free_port, read_result, wait_until

from anylag import InputError
from anylag.protocol.addresses import Address
from anylag.protocol.proxy import CallFailed, Proxy
from anylag.protocol.tunnel import Tunnel

TARGET = Address("analyst.invalid", 7000)


@contextlib.contextmanager
def scripted(*replies):
    """A proxy that gives the next reply to each thing that it hears. Yields its port, and those."""
    heard = []

    def serve():
        with contextlib.suppress(OSError):
            while True:
                with server.accept()[0] as call:
                    for reply in replies:
                        heard.append(call.recv(4096))
                        call.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as server:
        (thread := threading.Thread(target=serve)).start()
        try:
            yield server.getsockname()[1], heard
        finally:
            server.shutdown(socket.SHUT_RDWR)
            thread.join(PATIENCE)


def test_the_proxy_gets_the_name_and_the_password_and_an_early_greeting_is_kept():
    with scripted(b"HTTP/1.1 200 Connection established\r\n\r\n\xff!") as (port, heard):
        with Proxy.chosen(f"http://a%40b:p@s/s#@127.0.0.1:{port}/").call(TARGET) as call:
            assert call.recv(2) == b"\xff!"
        assert heard[0].startswith(b"CONNECT analyst.invalid:7000 HTTP/1.1\r\n")
        assert b"Basic " + base64.b64encode(b"a@b:p@s/s#") in heard[0]
    with scripted(b"\5\2", b"\1\0", b"\5\0\0\3\2ab\0\0\xff!") as (port, heard):
        with Proxy.chosen(f"socks5://me:pw@127.0.0.1:{port}").call(TARGET) as call:
            assert call.recv(2) == b"\xff!"
        assert heard[1:] == [b"\1\2me\2pw", b"\5\1\0\3\x0fanalyst.invalid\x1b\x58"]


@pytest.mark.parametrize(
    ("start", "replies", "words"),
    [
        ("http://", [b"HTTP/1.1 407 No\r\n\r\n"], "wants a user and a password"),
        ("http://u:hush@", [b"HTTP/1.0 407 hush\n\n"], "refused the user or the password"),
        ("http://u:hush@", [b"HTTP/1.1 407 \r\nProxy-Authenticate: NTLM\r\n\r\n"], "NTLM or"),
        ("http://", [b"HTTP/1.1 403 No\r\n\r\n"], "rules do not allow analyst.invalid:7000; many"),
        (
            "http://",
            [b"HTTP/1.1 503 \r\nX: ERR_DNS_FAIL 0\r\n\r\n"],
            "far end: its name is unknown",
        ),
        ("http://", [b"HTTP/1.1 504 Late\r\n\r\n"], "far end: nothing comes back"),
        ("http://", [b"SSH-2.0-OpenSSH\r\n"], "does not answer as an HTTP proxy"),
        ("socks5://", [b"\5\xff"], "wants a user and a password"),
        ("socks5://u:hush@", [b"\5\2", b"\1\1"], "refused the user or the password"),
        ("socks5://", [b"\5\0", b"\5\2\0\1"], "rules do not allow"),
        ("socks5://", [b"\5\0", b"\5\5\0\1"], "far end: its port is closed"),
        ("socks5://", [b"HTTP/1.1 400 Bad\r\n\r\n"], "does not answer as a SOCKS5 proxy"),
        ("socks5://", [b"\5"], "hung up"),
    ],
)
def test_a_failure_says_whether_the_proxy_or_the_far_end_refused(start, replies, words):
    with scripted(*replies) as (port, _), pytest.raises(CallFailed, match=words) as failure:
        Proxy.chosen(f"{start}127.0.0.1:{port}").call(TARGET)
    assert "hush" not in str(failure.value)


@pytest.mark.parametrize(
    "text",
    ["https://u:hush@host", "u:hush@host:1", "http://u:hush", "http://u:hush@", "socks4://hush:1"],
)
def test_a_malformed_proxy_is_refused_without_being_quoted(text, monkeypatch):
    monkeypatch.setenv("ANYLAG_PROXY", text)
    with pytest.raises(InputError, match="ANYLAG_PROXY must look like") as error:
        Proxy.chosen(None)
    assert "hush" not in str(error.value) + repr(Proxy.chosen("http://u:hush@host:1"))
    assert Proxy.chosen("") is None


def test_a_wrong_password_is_tried_once_however_often_zeromq_calls():
    with scripted(b"HTTP/1.1 407 No\r\n\r\n") as (port, heard):
        tunnel = Tunnel(Proxy.chosen(f"http://u:p@127.0.0.1:{port}"), TARGET)
        with contextlib.closing(tunnel), contextlib.ExitStack() as stack:
            for _ in range(5):
                call = stack.enter_context(socket.socket(socket.AF_UNIX))
                call.connect(tunnel.endpoint.removeprefix("ipc://"))
                wait_until(lambda: "password" in tunnel.locate().trouble, "the refusal")
        assert len(heard) == 1


@pytest.mark.slow
@pytest.mark.forked_programs
def test_agents_and_watchers_go_through_socks5_with_a_password(cluster):
    require("microsocks")
    (X, y), port = classes_problem(), free_port()
    login = "-i", "127.0.0.1", "-p", port, "-u", "me", "-P", "hush"
    socks, proxy = cluster.start(*login, program="microsocks"), f"socks5://me:hush@127.0.0.1:{port}"
    coordinator = cluster.coordinator("--agents", 3)
    for at, name in enumerate("abc"):
        save_csv(cluster.folder / f"{name}.csv", X[at::3], y[at::3])
    agents = [cluster.agent(name, "--proxy", proxy) for name in "ab"]
    cluster.progress(lambda progress: len(progress.agents) == 2)
    watching = "coordinator", "status", *cluster.access, "--json"
    shown = command(*watching, env=ENVIRONMENT | {"ANYLAG_PROXY": proxy})
    assert json.loads(shown.stdout)["status"] == "waiting"
    refused = command(*watching, "--timeout", 1, "--proxy", proxy.replace("hush", "no"))
    assert refused.returncode == 1 and "refused the user or the password" in refused.stderr
    agents.append(cluster.agent("c"))
    assert [program.exit_code() for program in (coordinator, *agents)] == [0] * 4
    result = read_result(cluster.out)
    assert result["objective"] == pytest.approx(pooled_classifier(X, y)[1], abs=1e-8)
    assert "opens no port" in agents[0].output and "hush" not in agents[0].output
    assert not any("may not have reached" in note for note in result["notes"])
    assert socks.output.count("connected to") >= 3
