"""An analysis as a document: its own results, amid what all analyses say."""

from dataclasses import replace

from anylag.runs.findings import Evaluation, Findings, Hazards, Survival, TableOne
from anylag.runs.summary.document import Document, Recipe
from anylag.runs.summary.evaluation import evaluation_document
from anylag.runs.summary.hazards import hazards_document
from anylag.runs.summary.options import repeating_command
from anylag.runs.summary.sources import agent_table, flow_table
from anylag.runs.summary.survival import survival_document
from anylag.runs.summary.table_one import table_one_document


def analysis_document(findings: Findings) -> Document:
    document = _results(findings)
    facts = [*document.facts, *(("derived", text) for text in findings.settings.derivations)]
    if findings.study is not None:
        number = "" if findings.fit is None else f", analysis {findings.fit}"
        facts.append(("study", findings.study + number))
    if findings.date:
        facts.append(("date", findings.date))
    return replace(
        document,
        facts=facts,
        notes=[*findings.notes, *document.notes],
        sources=[*flow_table(findings.flow), *agent_table(findings.agents)],
        recipe=_recipe(findings),
    )


def _results(findings: Findings) -> Document:
    if isinstance(findings, TableOne):
        return table_one_document(findings)
    if isinstance(findings, Survival):
        return survival_document(findings)
    if isinstance(findings, Hazards):
        return hazards_document(findings)
    assert isinstance(findings, Evaluation)
    return evaluation_document(findings)


def _recipe(findings: Findings) -> Recipe:
    facts = [("version", f"anylag {findings.version}" if findings.version else "not recorded")]
    facts.append(("secure sums", "yes" if findings.secure_sums else "no"))
    facts += [("rounds", f"{findings.rounds:,}")] if findings.rounds else []
    return Recipe(
        "To repeat the analysis",
        facts,
        "With the study's folder as FOLDER:",
        list(repeating_command(findings)),
        "Or give its result.json to --config.",
    )
