"""The test of proportional hazards as a document."""

from anylag.runs.findings import HazardRecord, Hazards
from anylag.runs.summary.document import Document, Row, Table
from anylag.runs.summary.rounding import p_value


def with_all_terms(found: Hazards) -> list[HazardRecord]:
    return [*found.records, HazardRecord("(all terms)", found.statistic, found.df, found.p_value)]


def hazards_document(found: Hazards) -> Document:
    rows = [
        Row(record.term, [f"{record.statistic:.3f}", str(record.df), p_value(record.p_value)])
        for record in with_all_terms(found)
    ]
    time = "the logarithm of time" if found.settings.transform == "log" else "time"
    footnote = (
        f"Score tests of each term's product with {time}. A small p-value says that its hazard "
        "ratio changes."
    )
    table = Table("Tests", ["term", "chi-squared", "df", "p-value"], rows, [footnote])
    return Document("Proportional hazards", [("formula", found.formula)], [table])
