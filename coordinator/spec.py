"""What a coordinator is started with, and the choices that wait for the agents' problems."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from anylag.optim.methods import METHODS, Method
from anylag.protocol.messages import Describe
from anylag.runs.delays import DelayFunction
from anylag.runs.history import SENT_SAMPLES, SIMULATED_SAMPLES
from anylag.runs.problem import DataSummary
from anylag.runs.setting_groups import Settings
from anylag.topologies.families import BY_NAMES, make_graph
from anylag.topologies.graph import Graph, NetworkX


@dataclass(frozen=True)
class RunSpec:
    settings: Settings
    method: Method
    graph: Graph
    restartable: bool = False
    """Whether someone can start an agent again after it has ended."""
    launch: int = 1
    members: Mapping[str, int] = field(default_factory=dict)
    earlier_seconds: float = 0.0
    """With `launch` and `members`: what is known of the run from before a restart."""
    row_arrays: tuple[str, ...] = ()
    expects_forwarding: bool = False
    """Whether a link through the coordinator is too usual for a note."""
    invited: tuple[str, ...] = ()
    """All sites of a study. A derived column may name one that takes no part."""
    open_choices: frozenset[str] = frozenset()
    """Which of `method` and `topology` the user has left out."""
    looks: bool = True
    """Whether the coordinator evaluates a rule's iterates before time is up."""
    is_simulated: bool = False
    delay_function: DelayFunction | None = None
    """It is code, so agents get it only from whoever launches them."""

    @property
    def methods(self) -> dict[str, Method]:
        """What its agents must know."""
        return METHODS | {self.method.name: self.method}

    @property
    def samples_per_agent(self) -> int:
        """The most that the history keeps. 0 if there is none."""
        usual = SIMULATED_SAMPLES if self.is_simulated else SENT_SAMPLES
        most = (self.settings.max_samples or usual) if self.settings.record else 0
        return max(1, most // len(self.graph.names)) if most else 0

    def first_request(self, clock: float, serial: int) -> Describe:
        """What each agent is asked as it is admitted."""
        settings = self.settings
        return Describe(
            settings.selection,
            moments=settings.scale == "standard",
            method=settings.method,
            clock=clock,
            checksum=self.restartable,
            sites=len(self.graph.names),
            extremes=settings.scale == "maxabs",
            secure=settings.secure_sums,
            live=settings.live,
            serial=serial,
        )

    def fitted_to(self, summaries: Collection[DataSummary]) -> "RunSpec":
        """With the open choices made."""
        method, topology = self.method, self.settings.topology
        if "method" in self.open_choices and any(held.needs_admm for held in summaries):
            method = METHODS["admm"]
        if "topology" in self.open_choices and any(h.subproblem is not None for h in summaries):
            topology = BY_NAMES
        settings = replace(self.settings, method=method.name, topology=topology)
        return replace(self, settings=settings, method=method, open_choices=frozenset())


def graph_for(
    settings: Settings, method: Method, agents: int | None, drawn: NetworkX | None = None
) -> Graph:
    """That of the settings, or the one that came as an object, if the method can run on it."""
    obstacle = None
    if not method.takes_directions:
        obstacle = "Use --method gradient-tracking or a rule that sets directed = True"
    elif settings.live or settings.patient:
        obstacle = f"Leave out {'--live' if settings.live else '--patient'}"
    spec, seed = settings.topology if drawn is None else drawn, settings.seed
    return make_graph(spec, agents, seed, directed=settings.directed, why_no_directions=obstacle)
