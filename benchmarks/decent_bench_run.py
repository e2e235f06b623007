"""Times decent-bench's DGD on the problem in an .npz file. It runs under its own Python."""

import json
import sys
import time

import networkx as nx
import numpy as np
from decent_array import interoperability as iop
from decent_bench.agents import Agent
from decent_bench.algorithms.p2p import DGD
from decent_bench.benchmark import configure
from decent_bench.costs import QuadraticCost
from decent_bench.networks import P2PNetwork

problem = np.load(sys.argv[1])
configure("numpy", "cpu")
agents = [
    Agent(QuadraticCost(iop.from_numpy(hessian), iop.from_numpy(-pull)))
    for hessian, pull in zip(problem["hessians"], problem["pulls"], strict=True)
]
graph = nx.empty_graph(len(agents))
graph.add_edges_from(problem["edges"].tolist())
network = P2PNetwork(graph, agents)
began = time.process_time()
DGD(step_size=float(problem["step"])).run(network, int(problem["rounds"]))
seconds = time.process_time() - began
print(json.dumps({"seconds": seconds, "x": [iop.to_numpy(a.x).tolist() for a in agents]}))
