"""What the network, and not waiting for it, cost and gain."""

import multiprocessing
import statistics
import time
from functools import partial

import msgpack
import numpy as np
import zmq

import anylag
from anylag.topologies.families import make_graph
from benchmarks.cases import covertype, libsvm, mnist
from benchmarks.harness import compare, in_turns, report, spread

SECONDS = 3.0
WIDTH = 10


def overhead():
    """updates a second on a tiny problem ÷ a bare pyzmq loop that sends the same messages"""
    rng = np.random.default_rng(0)
    rows, labels = rng.normal(size=(160, WIDTH)), rng.random(160) < 0.5

    def ours():
        options = {"method": "dgd", "topology": "paper", "step": 1e-4, "intercept": False}
        result = anylag.solve(rows, labels, max_seconds=SECONDS, **options)
        assert result.status == "budget"
        return sum(agent.updates for agent in result.agents) / SECONDS

    compare("dgd, 8 agents", *in_turns(ours, _bare_rate, repeats=15), unit="/s")


def _bare_rate():
    graph, context = make_graph("paper"), multiprocessing.get_context("fork")
    keys, ports = zmq.curve_keypair(), context.Array("i", 8)
    gate, counts = context.Barrier(8), context.Array("i", 8)
    loops = [
        context.Process(target=_bare_loop, args=(i, graph.neighbours(i), keys, ports, gate, counts))
        for i in range(8)
    ]
    for loop in loops:
        loop.start()
    for loop in loops:
        loop.join()
    return sum(counts) / SECONDS


def _bare_loop(me, neighbours, keys, ports, gate, counts):
    """Encrypted like anylag, and woken by any message. It computes and checks nothing."""
    context = zmq.Context()
    router = context.socket(zmq.ROUTER)
    router.curve_server, router.curve_secretkey = True, keys[1]
    ports[me] = router.bind_to_random_port("tcp://127.0.0.1")
    gate.wait()
    dealers = [context.socket(zmq.DEALER) for _ in neighbours]
    for dealer, other in zip(dealers, neighbours, strict=True):
        dealer.curve_serverkey, dealer.curve_publickey, dealer.curve_secretkey = keys[0], *keys
        dealer.connect(f"tcp://127.0.0.1:{ports[other]}")
    fields = dict.fromkeys(("run", "epoch", "sequence", "ack", "complete", "born"), 2**40)
    updates, until = 0, time.monotonic() + SECONDS
    while time.monotonic() < until:
        for dealer in dealers:
            dealer.send(msgpack.packb(["Value", fields | {"vector": bytes(8 * WIDTH)}]))
        updates += 1
        waiting = router.poll(100)
        while waiting:
            msgpack.unpackb(router.recv_multipart()[1])
            waiting = router.getsockopt(zmq.EVENTS) & zmq.POLLIN
    counts[me] = updates
    gate.wait()
    context.destroy(linger=0)


def stalls():
    """solve_seconds with guesses ÷ with --sync, as the mean over seeds"""
    a9a = libsvm("a9a")
    simulated = {"agents": 64, "topology": "random", "transport": "sim"}
    for case in (covertype(), a9a, a9a.but("64 simulated", options=simulated)):
        for title, trouble, seeds in (
            ("no trouble", {}, 7),
            ("5% stall 200 ms", {"stall_chance": 0.05, "stall_seconds": 0.2}, 20),
            ("links take 25 ms", {"delay": 0.025}, 3),
            ("one is 300 ms slow", {"slow": {"agent-3": 0.3}}, 5),
        ):
            runs = list(
                zip(
                    *(
                        [case.solve(sync=sync, seed=seed, **trouble) for sync in (False, True)]
                        for seed in range(seeds)
                    ),
                    strict=True,
                )
            )
            ours, theirs = (statistics.mean(r.solve_seconds for r in results) for results in runs)
            report(f"{case.name}, {title}", f"{ours:.3g} s ÷ {theirs:.3g} s = {ours / theirs:.2f}")
        jobs = (spread([r.agents[3].updates for r in results], "jobs") for results in runs)
        report("  the slow agent", " and ".join(jobs))


def transports():
    """solve_seconds over ZeroMQ ÷ over MPI"""
    for case in (covertype(), mnist()):
        runs = in_turns(*(partial(case.solve, transport=name) for name in ("zmq", "mpi")))
        compare(case.name, *([result.solve_seconds for result in results] for results in runs))
