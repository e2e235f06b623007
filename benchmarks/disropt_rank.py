"""One MPI rank of the runs of DISROPT in whole_solves.py. All agents are neighbours."""

import pickle
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import ADMM, DualSubgradientMethod
from disropt.functions import AffineForm, QuadraticForm, Variable
from disropt.problems import ConstraintCoupledProblem, Problem
from mpi4py import MPI

PRIVATE_UNIT = 1e-4


class Napping:
    """DISROPT spins while it waits, which starves the others if there are more ranks than cores."""

    def __getattr__(self, name):
        return getattr(MPI.COMM_WORLD, name)

    def Iprobe(self, **where):
        if not (has_message := MPI.COMM_WORLD.Iprobe(**where)):
            time.sleep(1e-4)
        return has_message


def in_disropt(program, basis):
    """The cost and the constraints in a variable y, where the program's x is basis @ y."""
    y, (squares, slope, _) = Variable(basis.shape[1]), program["cost"]
    cost = QuadraticForm(y, basis.T @ (squares[:, None] * basis), (slope @ basis)[:, None])

    def affine(matrix, offset):
        return AffineForm(y, (matrix @ basis).T, offset[:, None])

    rules = [affine(*program["negatives"]) <= 0]
    if len(program["zeros"][1]):
        rules.append(affine(*program["zeros"]) == 0)
    return cost, rules, affine


def dual_subgradient(agent, programs, step):
    """It takes only inequalities, so supply is at least demand, which has the same optimum."""
    program = programs[agent.id]
    matrix, offset = program["terms"]
    cost, rules, affine = in_disropt(program, np.eye(matrix.shape[1]))
    agent.set_problem(ConstraintCoupledProblem(cost, rules, affine(-matrix, -offset)))
    method = DualSubgradientMethod(agent, np.zeros((1, 1)))
    while True:
        method.stepsize_sum = 0  # the last iterate, which here converges faster than the average
        method.iterate_run(stepsize=step)
        yield method.get_result()[1].ravel()


def admm(agent, programs, rho):
    """Its agents agree on all variables. A small unit keeps private ones from holding them back."""
    keys = []
    for rank, program in enumerate(programs):
        matrix = program["terms"][0]
        shared = dict(zip(matrix.argmax(axis=1).tolist(), program["names"], strict=True))
        keys.append([shared.get(at, (rank, at)) for at in range(matrix.shape[1])])
    everything = list(dict.fromkeys(key for held in keys for key in held))
    basis = np.array([[key == other for other in everything] for key in keys[agent.id]])
    basis = basis / np.array([1.0 if isinstance(key, str) else PRIVATE_UNIT for key in everything])
    agent.set_problem(Problem(*in_disropt(programs[agent.id], basis)[:2]))
    shape = len(everything), 1
    method = ADMM(agent, {rank: np.zeros(shape) for rank in range(len(programs))}, np.zeros(shape))
    method.initialize_algorithm()
    while True:
        method.iterate_run(rho=rho)
        yield basis @ method.get_result()[0].ravel()


def main(path):
    programs, is_balance, step, optimum, goal, most_seconds = pickle.loads(path.read_bytes())
    rank, size = MPI.COMM_WORLD.rank, len(programs)
    others = [other for other in range(size) if other != rank]
    agent = Agent(others, list(others), in_weights=[1 / size] * size)
    agent.communicator.comm = Napping()
    (squares, slope, constant), (matrix, offset) = programs[rank]["cost"], programs[rank]["terms"]
    name = np.array([key for program in programs for key in program["names"]])
    started, method = time.perf_counter(), dual_subgradient if is_balance else admm
    for rounds, x in enumerate(method(agent, programs, step), 1):
        news = squares @ x**2 + slope @ x + constant, matrix @ x + offset
        news += (time.perf_counter() - started,)
        heard = agent.neighbors_exchange(news) | {rank: news}
        costs, terms, seconds = zip(*(heard[other] for other in range(size)), strict=True)
        error, terms = abs(sum(costs) / optimum - 1), np.concatenate(terms)
        apart = (terms[:, None] - terms)[name[:, None] == name]
        violation = abs(terms.sum()) if is_balance else apart.max()
        if (error <= goal[0] and violation <= goal[1]) or max(seconds) > most_seconds:
            if rank == 0:
                path.write_bytes(pickle.dumps((max(seconds), rounds, error, violation)))
            return


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
