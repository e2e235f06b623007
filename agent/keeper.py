"""Saves a running agent's state in the background, and its model at the end."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from anylag.agent.core import Agent, Ending
from anylag.agent.iteration import Iteration
from anylag.agent.storage import Identity, Iterate, StateFolder
from anylag.agent.workbench import Orders
from anylag.protocol.keys import KeyPair
from anylag.runs.model import Model
from anylag.runs.result import RESULT_FILE, AgentReport, Report

_SAVE_SECONDS = 1.0


class Keeper:
    _agent: Agent
    _identity: Identity

    def __init__(self, path: Path | None, run: int, name: str, say: Callable[[str], None]) -> None:
        """With no path, nothing is saved."""
        self._run, self._name, self._say = run, name, say
        self._folder = StateFolder(path, say) if path else None
        known = self._folder.identity(run, name) if self._folder else None
        self.keys = KeyPair(known.secret) if known else KeyPair.generate()
        self.incarnation = known.incarnation + 1 if known else 0
        self.last_port = known.port if known else 0
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        self._save_at = 0.0
        self._saved_orders: Orders | None = None
        self._saved_state: object = None
        self._identified = False

    def resume(self, agent: Agent, port: int, now: float) -> None:
        self._agent = agent
        self._identity = Identity(self._run, self._name, self.keys.secret, port, self.incarnation)
        if self._folder is None:
            return
        self._identified = self._folder.save(self._identity)
        orders, iterate = self._folder.load(Orders), self._folder.load(Iterate)
        if iterate:
            agent.tally.updates, agent.first_x = iterate.updates, iterate.x
            self._say(f"Resuming from {self._folder.path}, after {iterate.updates:,} updates.")
        if orders and iterate:
            agent.resume(orders, iterate.x, iterate.seconds_left, now)

    def tick(self, now: float) -> None:
        iteration = self._agent.iteration
        idle = self._writing is None or self._writing.done()
        news = iteration and iteration.state is not self._saved_state
        if self._folder and iteration and news and idle and now >= self._save_at:
            self._save_at, self._saved_state = now + _SAVE_SECONDS, iteration.state
            self._writing = self._writer.submit(self._save, *self._records(iteration, now))

    def conclude(self, agent: Agent, now: float) -> Ending:
        """Write the agent's model. Returns its ending, made a failure if that cannot be done."""
        ending, iteration = agent.ending, agent.iteration
        assert ending is not None
        self._writer.shutdown()
        if self._folder is None or iteration is None or ending.bad_input:
            return ending
        orders, iterate = self._records(iteration, now)
        finish, x, objective = ending.finish, iterate.x, None
        if finish and finish.x is not None and finish.definition == orders.define.serial:
            x, objective = finish.x, finish.objective
        elif finish and ending.status in ("converged", "fixed-point"):
            ending = Ending("stopped", "The run ended without this agent's rows.")
        own = AgentReport(self._name, orders.rows, iterate.updates)
        report = Report(ending.status, ending.message, orders.plan.rule, objective, agents=(own,))
        self._save(orders, dataclasses.replace(iterate, x=x))
        try:
            self._folder.keep_aside(RESULT_FILE)
            self._folder.write_result(report, Model.at(orders.define.problem, x))
        except OSError as error:
            trouble = f"Cannot save the model in {self._folder.path}: {error.strerror}."
            return dataclasses.replace(ending, status="failed", message=trouble)
        if finish:
            self._folder.forget(Orders)  # or a restarted agent would take up a run that is over
        return ending

    def close(self) -> None:
        self._writer.shutdown()
        if self._folder:
            self._folder.close()

    def _records(self, iteration: Iteration, now: float) -> tuple[Orders, Iterate]:
        # A stage with no guarantee may have gone astray, so its start is what is kept.
        x = (iteration.first_state if iteration.unguaranteed else iteration.state).x
        iterate = Iterate(x, self._agent.tally.updates, self._agent.deadline - now)
        return iteration.assignment.orders, iterate

    def _save(self, orders: Orders, iterate: Iterate) -> None:
        assert self._folder is not None
        self._identified = self._identified or self._folder.save(self._identity)
        if orders is not self._saved_orders and self._folder.save(orders):
            self._saved_orders = orders
        if orders is self._saved_orders:
            self._folder.save(iterate)
