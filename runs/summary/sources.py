"""The tables that say where the rows came from."""

from collections.abc import Iterator, Sequence

from anylag.runs.flow import FlowStep
from anylag.runs.inference import SiteRows
from anylag.runs.result import AgentReport
from anylag.runs.summary.document import Row, Table
from anylag.runs.summary.rounding import count


def flow_table(flow: Sequence[FlowStep]) -> Iterator[Table]:
    if len(flow) > 1:
        rows = [
            Row(step.step, [count(step.removed) if at else "", count(step.rows)])
            for at, step in enumerate(flow)
        ]
        yield Table("Flow of rows", ["step", "removed", "rows left"], rows)


def site_table(sites: Sequence[SiteRows]) -> Table:
    rows = [Row(site.name, [count(site.rows), count(site.dropped_rows)]) for site in sites]
    return Table("Sites", ["site", "rows used", "dropped"], rows)


def agent_table(agents: Sequence[AgentReport]) -> Iterator[Table]:
    if agents:
        yield Table("Sites", ["site", "rows"], [Row(a.name, [count(a.rows)]) for a in agents])
