"""A fit or an analysis as its reader expects it: as text, CSV or a page."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

from anylag.common.errors import InputError
from anylag.common.files import write_atomically
from anylag.runs.findings import Findings
from anylag.runs.model import Model
from anylag.runs.result import Report
from anylag.runs.summary.analysis import analysis_document
from anylag.runs.summary.contents import gather
from anylag.runs.summary.document import Document
from anylag.runs.summary.fit import fit_document
from anylag.runs.summary.page import as_fragment, as_page
from anylag.runs.summary.side_by_side import side_by_side_csv, side_by_side_document
from anylag.runs.summary.spreadsheet import analysis_csv, fit_csv
from anylag.runs.summary.text import as_text


class Summary(ABC):
    """Prints as tables, and shows them with their figures in a notebook."""

    _is_private = True
    """Whether it may name categories, which are cells of the sites' files."""

    @abstractmethod
    def _document(self, *, on_page: bool) -> Document: ...

    @abstractmethod
    def as_csv(self) -> str:
        """A line for each term, record or measure, with all digits."""

    def __repr__(self) -> str:
        return as_text(self._document(on_page=False))

    def _repr_html_(self) -> str:
        return as_fragment(self._document(on_page=True))

    def as_html(self) -> str:
        """One page that needs no other file, and runs no script."""
        return as_page(self._document(on_page=True))

    def save(self, path: str | PathLike[str]) -> None:
        """As CSV or HTML, by the name's ending."""
        writers = {".csv": self.as_csv, ".html": self.as_html, ".htm": self.as_html}
        if (write := writers.get(Path(path).suffix.lower())) is None:
            raise InputError(f"A summary is saved as .csv or .html, and {path} is neither.")
        try:
            write_atomically(Path(path), write().encode(), secret=self._is_private)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from None


class FitSummary(Summary):
    """A fit's table of estimates, and its forest plot."""

    def __init__(self, report: Report, model: Model) -> None:
        self._contents = gather(report, model)
        self._is_private = model.holds_words

    def _document(self, *, on_page: bool) -> Document:
        return fit_document(self._contents, on_page=on_page)

    def as_csv(self) -> str:
        """A line for each term, with all digits."""
        return fit_csv(self._contents)


class SideBySide(Summary):
    def __init__(self, fits: Mapping[str, tuple[Report, Model]]) -> None:
        self._fits = {name: gather(*fit) for name, fit in fits.items()}
        self._is_private = any(model.holds_words for _, model in fits.values())

    def _document(self, *, on_page: bool) -> Document:
        return side_by_side_document(self._fits)

    def as_csv(self) -> str:
        return side_by_side_csv(self._fits)


class _AnalysisSummary(Summary):
    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    def _document(self, *, on_page: bool) -> Document:
        return analysis_document(self._findings)

    def as_csv(self) -> str:
        return analysis_csv(self._findings)


def summary_of(findings: Findings) -> Summary:
    """Of a Table 1, of survival curves, or of an evaluation."""
    return _AnalysisSummary(findings)
