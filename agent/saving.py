"""Saves a running agent's state in the background, and its model at the end."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np

from anylag.agent.core import Agent
from anylag.agent.ending import Ending, own_report
from anylag.agent.method import Iteration
from anylag.agent.setup import SavedPlan
from anylag.agent.storage import Identity, SavedIterate, StateFolder
from anylag.common.arrays import Vector
from anylag.protocol.keys import KeyPair
from anylag.runs.estimate import Estimate
from anylag.runs.folder import rescue_result
from anylag.runs.model import Model
from anylag.runs.result import RESULT_FILE, AgentReport

SAVE_SECONDS = 1.0


class StateSaver:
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
        self._saved_plan: SavedPlan | None = None
        self._tried_plan: SavedPlan | None = None
        self._saved_state: tuple[Vector, int] = np.zeros(0), -1
        self._identified = False
        self._saved_estimate: Estimate | None = None
        self._writing_estimate: Future[bool] | None = None

    def resume(self, agent: Agent, port: int, now: float) -> None:
        self._agent = agent
        self._identity = Identity(self._run, self._name, self.keys.secret, port, self.incarnation)
        if self._folder is None:
            return
        self._identified = self._folder.save(self._identity)
        plan, iterate = self._folder.load(SavedPlan), self._folder.load(SavedIterate)
        if iterate:
            agent.restore(iterate.x, iterate.memory, iterate.updates)
            self._say(f"Resuming from {self._folder.path}, after {iterate.updates:,} updates.")
        if plan and iterate:
            agent.resume(plan, iterate.x, iterate.seconds_left, now)

    def tick(self, now: float) -> None:
        self._keep_estimate_current()
        iteration = self._agent.iteration
        idle = self._writing is None or self._writing.done()
        new_plan = self._agent.saved_plan is not self._tried_plan
        if not (self._folder and iteration and idle and (new_plan or now >= self._save_at)):
            return
        self._tried_plan = self._agent.saved_plan
        state = iteration.x, self._agent.counters.updates
        same = np.array_equal(state[0], self._saved_state[0]) and state[1] == self._saved_state[1]
        self._save_at = now + SAVE_SECONDS
        if not same or self._agent.saved_plan is not self._saved_plan:
            self._saved_state = state
            self._writing = self._writer.submit(self._save, *self._records(iteration, now))

    def conclude(self, agent: Agent, notes: tuple[str, ...], now: float) -> Ending:
        """Write the agent's model. Returns its ending, made a failure if that cannot be done."""
        ending, iteration = agent.ending, agent.iteration
        assert ending is not None
        self._writer.shutdown()  # with no deadline, since the model goes to the same disk
        if iteration is None or ending.bad_input:
            return ending
        assert agent.saved_plan is not None
        if agent.saved_plan.define.problem.couplings and ending.status != "infeasible":
            allocation = iteration.allocation(ending.finish if ending.has_run_model else None)
            ending = dataclasses.replace(ending, allocation=allocation)
        if self._folder is None:
            return ending
        plan, iterate = self._records(iteration, now)
        if plan.plan.live and agent.estimate:
            self._folder.save_estimate(agent.estimate, self._name, is_running=False)
        x: Vector | None = iterate.x
        if (finish := ending.finish) and ending.has_run_model:
            x = finish.x
        elif not (iterate.updates and (iterate.x.any() or iterate.memory)):
            x, words = None, f"{ending.message} This agent made no update, so it has no model."
            ending = dataclasses.replace(ending, message=words)
        own = AgentReport(self._name, agent.rows, iterate.updates, rows_id=agent.gate.rows_id)
        report = own_report(ending, own, plan.method, notes)
        if ending.allocation:
            report = dataclasses.replace(report, **vars(ending.allocation))
        self._save(
            plan, iterate if report.provisional or x is None else dataclasses.replace(iterate, x=x)
        )
        known = plan.define.problem, x, finish.parameters if finish else ()
        model = None if ending.status == "infeasible" else Model.of(*known)
        try:
            if not plan.plan.live:  # there each result only outdates the last
                self._folder.keep_aside(RESULT_FILE)
            self._folder.write_result(report, model)
        except OSError as error:
            trouble = f"Cannot save the model in {self._folder.path}: {error.strerror}."
            trouble += rescue_result(report, model)
            return dataclasses.replace(ending, status="failed", message=trouble)
        if finish:
            self._folder.forget(SavedPlan)  # or a restarted agent would take up a run that is over
        return ending

    def close(self) -> None:
        self._writer.shutdown()
        if self._folder:
            self._folder.close()

    def _keep_estimate_current(self) -> None:
        saved, writing = self._agent.saved_plan, self._writing_estimate
        if not (self._folder and saved and saved.plan.live) or (writing and not writing.done()):
            return
        has_failed = writing and not writing.result()
        if (estimate := self._agent.estimate) and (
            estimate is not self._saved_estimate or has_failed
        ):
            self._saved_estimate = estimate
            self._writing_estimate = self._writer.submit(
                self._folder.save_estimate, estimate, self._name
            )

    def _records(self, iteration: Iteration, now: float) -> tuple[SavedPlan, SavedIterate]:
        plan, updates = self._agent.saved_plan, self._agent.counters.updates
        assert plan is not None
        return plan, SavedIterate(iteration.x, updates, iteration.deadline - now, iteration.memory)

    def _save(self, plan: SavedPlan, iterate: SavedIterate) -> None:
        assert self._folder is not None
        self._identified = self._identified or self._folder.save(self._identity)
        if plan is not self._saved_plan and self._folder.save(plan):
            self._saved_plan = plan
        if plan is self._saved_plan:
            self._folder.save(iterate)
