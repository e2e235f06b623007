"""Power grids as subproblems, from MATPOWER's tables, and all subproblems as one CVXPY problem."""

from collections import defaultdict
from dataclasses import dataclass

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd

import anylag

BASE_MVA = 100.0


@dataclass
class Grid:
    buses: pd.DataFrame
    lines: pd.DataFrame
    generators: pd.DataFrame

    @classmethod
    def read(cls, data, case):
        def table(name):
            return pd.read_csv(data / "power" / f"{case}_{name}.csv")

        return cls(
            table("bus").astype({"bus_i": int}).set_index("bus_i"),
            table("branch").astype({"fbus": int, "tbus": int}),
            table("gen").join(table("gencost")).astype({"bus": int}),
        )

    @property
    def graph(self):
        return nx.from_pandas_edgelist(self.lines, "fbus", "tbus")

    def generation(self, buses, unit=1.0):
        """The generators at these buses, their output, its cost and its limits."""
        units = self.generators[self.generators.bus.isin(buses)]
        if units.empty:
            return units, np.zeros(0), 0.0, []
        p = cp.Variable(len(units), name="p")
        cost = units.c2.values @ cp.square(p) + units.c1.values @ p + units.c0.sum()
        return units, p, unit * cost, [p >= units.Pmin.values, p <= units.Pmax.values]

    def dispatch(self, unit=1.0, load=1.0):
        """A subproblem for each bus. Costs are multiplied by `unit`, and demands by `load`."""
        agents = {}
        for bus, demand in self.buses.Pd.items():
            units, p, cost, limits = self.generation([bus], unit)
            surplus = (0.0 if units.empty else cp.sum(p)) - load * demand
            problem = cp.Problem(cp.Minimize(cost), limits)
            agents[bus] = anylag.Subproblem(problem, balance={"power": surplus})
        return agents

    def areas(self, count=3):
        """The tables' own, or else groups of buses with few lines between them."""
        if self.buses.area.nunique() > 1:
            return [list(buses) for buses in self.buses.groupby("area").groups.values()]
        groups = nx.community.greedy_modularity_communities(self.graph, cutoff=count, best_n=count)
        return [sorted(group) for group in groups]

    def power_flow(self, buses, unit=1.0, load=1.0):
        """One area's DC power flow. It shares the angles at both ends of each line out of it."""
        lines = self.lines[self.lines.fbus.isin(buses) | self.lines.tbus.isin(buses)]
        seen = np.union1d(lines.fbus, lines.tbus)
        incidence = 1.0 * (lines.fbus.values[:, None] == seen) - (
            lines.tbus.values[:, None] == seen
        )
        angle = cp.Variable(len(seen), name="angle")
        susceptance = (BASE_MVA * lines.x / (lines.r**2 + lines.x**2)).values
        flow = (susceptance[:, None] * incidence) @ angle
        units, p, cost, limits = self.generation(buses, unit)
        inside = np.isin(seen, buses)
        supply = (seen[inside, None] == units.bus.values) @ p
        demand = load * self.buses.Pd[seen[inside]].values
        limits += [
            supply - demand == incidence.T[inside] @ flow,
            cp.abs(flow) <= lines.rateA.values,
        ]
        limits += [angle[at] == 0 for at, bus in enumerate(seen) if bus in self.reference(buses)]
        ties = lines[~(lines.fbus.isin(buses) & lines.tbus.isin(buses))]
        ends = {*ties.fbus, *ties.tbus}
        shared = {f"angle {bus}": angle[at] for at, bus in enumerate(seen) if bus in ends}
        return anylag.Subproblem(cp.Problem(cp.Minimize(cost), limits), shared=shared)

    def reference(self, buses):
        return [bus for bus in buses if self.buses.type[bus] == 3]

    def power_flow_by_areas(self, count=3, **options):
        areas = enumerate(self.areas(count), 1)
        return {f"area-{number}": self.power_flow(buses, **options) for number, buses in areas}


def solve_whole(subproblems):
    """CVXPY on one problem. Returns it, and the constraint of each balance and limit."""
    terms = {role: defaultdict(list) for role in ("shared", "balance", "limit")}
    cost, constraints = 0, []
    for part in subproblems:
        objective = part.problem.objective
        cost += objective.expr if isinstance(objective, cp.Minimize) else -objective.expr
        constraints += part.problem.constraints
        for role, by_name in terms.items():
            for name, term in (getattr(part, role) or {}).items():
                by_name[name].append(term if isinstance(term, cp.Expression) else cp.Constant(term))
    constraints += [term == first for first, *rest in terms["shared"].values() for term in rest]
    ties = {name: sum(parts) == 0 for name, parts in terms["balance"].items()}
    ties |= {name: sum(parts) <= 0 for name, parts in terms["limit"].items()}
    whole = cp.Problem(cp.Minimize(cost), [*constraints, *ties.values()])
    whole.solve(solver=cp.CLARABEL)
    return whole, ties
